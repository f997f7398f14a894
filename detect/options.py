"""What an analysis is told besides its rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from evalqc.study.settings.options import DetectionOptions, SpreadName


class Scale(NamedTuple):
    """What the study says about one outcome's values."""

    min_shift: float = 0.0
    step: float | None = None
    minimum: float | None = None
    maximum: float | None = None
    unit: str | None = None
    kind: str | None = None  # yes-no or count, where the study says so
    agreement_limit: float | None = None


@dataclass(frozen=True, kw_only=True)
class Options(DetectionOptions):
    """`nightly` makes alpha the chance of any false flag in a year of nightly looks; otherwise, in this one look."""

    covariates: tuple[str, ...] = ()
    scales: Mapping[str, Scale] = field(default_factory=dict)  # by outcome
    bands: tuple[tuple[str, ...], ...] = ()  # sets of outcomes that the preset expects to go wrong together
    side_word: str | None = None  # such as `ear`, for the sentences of patterns
    nightly: bool = False
    entry_days: int = 28  # how late a result may be entered, before its blank counts as missing
    compact_covariance: bool = False  # factors in place of pairs, where the fit has them

    @property
    def spread_in_force(self) -> SpreadName | float:
        return self.spread if self.spread is not None else "auto" if self.nightly else "none"

    def scale_of(self, outcome: str) -> Scale:
        return self.scales.get(outcome) or Scale(self.min_shift or 0.0)
