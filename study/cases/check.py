"""What staff have established about a case's fault: one frozen record, which a new result replaces."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from evalqc.study.subject import Subject

DEVICE_FAULT = "device-fault"
DATA_ENTRY = "data-entry"
INTENDED = "intended"
NOTHING_FOUND = "nothing-found"
CAUSE_NOT_GIVEN = "cause-not-given"  # of a fault that staff reported; no check can give this result
CHECK_CHOICES = {
    DEVICE_FAULT: "A fault in the device",
    "technique": "A difference in technique",
    "room": "A problem with the room",
    DATA_ENTRY: "An error in data entry",
    INTENDED: "A change that was meant",
    NOTHING_FOUND: "Nothing found",
}
CHECK_RESULTS = CHECK_CHOICES | {CAUSE_NOT_GIVEN: "A fault whose cause is not recorded"}


class Milestone(NamedTuple):
    """A repair, a correction or a closing. In a study without dates, what `last_run` had read came before it."""

    on: dt.date
    last_run: str | None

    @classmethod
    def from_json(cls, data: dict[str, Any] | None) -> Self | None:
        return cls(dt.date.fromisoformat(str(data["on"])), data["last_run"]) if data else None


@dataclass(frozen=True, kw_only=True)
class Check:
    result: str
    on: dt.date
    subject: Subject | None = None  # whose fault it was, if staff said so
    also: tuple[Subject, ...] = ()  # whom else this result covers, such as a device that the evaluator shares
    began: dt.date | None = None
    ended: dt.date | None = None
    repair: Milestone | None = None
    correction: Milestone | None = None  # of the records themselves

    @property
    def confirms(self) -> bool:
        return is_fault(self.result)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        return cls(
            result=data["result"],
            on=dt.date.fromisoformat(str(data["on"])),
            subject=data["subject"] and Subject(**data["subject"]),
            also=tuple(Subject(**subject) for subject in data["also"]),
            began=read_day(data["began"]),
            ended=read_day(data["ended"]),
            repair=Milestone.from_json(data["repair"]),
            correction=Milestone.from_json(data["correction"]),
        )

    def as_json(self) -> dict[str, Any]:
        records = {name: getattr(self, name) for name in ("subject", "repair", "correction")}
        return vars(self) | {
            **{name: record and record._asdict() for name, record in records.items()},
            "also": [subject._asdict() for subject in self.also],
        }


def is_fault(result: str | None) -> bool:
    return result not in (None, NOTHING_FOUND, INTENDED)


def read_day(value: str | dt.date | None) -> dt.date | None:
    return dt.date.fromisoformat(str(value)) if value else None
