"""What a run left out of its judgement, as its manifest keeps it: a repair, or a confirmed window that has ended."""

import datetime as dt

from pydantic import BaseModel

from evalqc.study.subject import Subject


class Repair(BaseModel, frozen=True):
    """Its subject goes by the name in the run's own extract.

    Without dates in the data, what `last_run` had read counts as made before the repair. `renamed` then leads from
    that run's names to this one's, by column.
    """

    case: int
    evaluator: str | None
    device: str | None
    site: str | None = None
    since: dt.date | None = None  # the first day that is left out; None for all that came before
    fixed_on: dt.date  # the last
    is_repair: bool = True
    last_run: str | None
    renamed: dict[str, dict[str, str]] = {}

    @property
    def subject(self) -> Subject:
        return Subject(self.evaluator, self.device, self.site)
