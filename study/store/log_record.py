"""What a run's manifest keeps of the device log."""

import datetime as dt

from pydantic import BaseModel

from evalqc.study.settings import Study
from evalqc.study.settings.controls import Controls, Limits


class LogRecord(BaseModel):
    failure: str | None = None  # why it could not be used
    limits: list[Limits] = []  # the tolerances and targets that have applied, earliest first
    has_listeners: bool = False  # its controls are people
    rows_read: int = 0
    rows_set_aside: int = 0
    outcomes: list[str] = []
    untested: dict[str, str] = {}  # the devices, each with the reason
    told: list[str] = []  # what staff have heard, and are not to hear again

    def carried_on(self, study: Study, today: dt.date) -> "LogRecord":
        """The start of the next run's. New limits apply from `limits_since`, or else from that run's day."""
        controls = study.controls or Controls()
        now, since, limits = study.log_limits, controls.limits_since, self.limits
        if since or not limits or limits[-1].outcomes != now.outcomes:
            limits = [each for each in limits if each.since < (since or today)]
            if not limits or limits[-1].outcomes != now.outcomes:
                limits.append(now.model_copy(update={"since": since or today}))
        fresh = {"limits": limits, "has_listeners": controls.are_people}
        return self.model_copy(update={**fresh, "failure": None, "untested": {}})
