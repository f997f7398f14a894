"""Whom or what a finding and its case are about."""

from typing import Literal, NamedTuple

Kind = Literal["evaluator", "device", "site"]  # each is a column of the measurements


class Subject(NamedTuple):
    """An evaluator, a device or a whole site, if one of the three has a name; otherwise the whole study."""

    evaluator: str | None = None
    device: str | None = None
    site: str | None = None

    @property
    def kind(self) -> Kind | Literal["study"]:
        if self.evaluator is not None:
            return "evaluator"
        if self.device is not None:
            return "device"
        return "study" if self.site is None else "site"

    @property
    def name(self) -> str:
        return str(getattr(self, self.kind, "the whole study"))


WHOLE_STUDY = Subject()
