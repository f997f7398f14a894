"""What the rule for the device log is told besides its rows."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from evalqc.detect.options import Scale
from evalqc.study.settings.controls import Limits


@dataclass(frozen=True, kw_only=True)
class Protocol:
    scales: Mapping[str, Scale]  # by outcome, in the study's order
    limits: Sequence[Limits]  # earliest first
    alpha: float  # the chance of any false alert of a small shift in a year
    bands: tuple[tuple[str, ...], ...] = ()
    repairs: Mapping[str, Sequence[dt.date]] = field(default_factory=dict)  # by device
