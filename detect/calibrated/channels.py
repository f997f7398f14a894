"""What is tested: a channel gives each visit one score, and a kind of channel is a record. A pattern makes its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from evalqc.detect.arrays import Floats, Mask
from evalqc.detect.calibrated.baselines import Against
from evalqc.detect.calibrated.regression import Covariates


@dataclass(frozen=True)
class ChannelKind:
    name: str
    detector: str | None  # what a signal is called; None for `cumulative` or `recent`, by its window
    nightly_share: float  # of its family's alpha. Any shares keep the promise; these say where power matters most
    look_share: float


LEVEL = ChannelKind("level", None, nightly_share=0.85, look_share=0.9)
ASYMMETRY = ChannelKind("asymmetry", "asymmetry", nightly_share=0.15, look_share=0.1)


class Channel(NamedTuple):
    kind: ChannelKind
    outcome: int | None = None  # None when pooled over outcomes
    side: int | None = None
    portion: float = 1.0  # of its kind's share, against the kind's other channels


@dataclass(frozen=True, kw_only=True)
class Scores:
    """A family of channels; arrays are (channels, visits).

    Where nobody is at fault, a score has mean 0 and variance 1 / weight. Weight 0 means not measured.
    """

    channels: tuple[Channel, ...]
    covariates: Covariates
    values: Floats
    weights: Floats
    against: Against  # (visits,): what kind of baseline each has
    steady: Floats | None = None  # how much of a shift that the evaluator has always had shows; None for all of it
    own: Floats | None = None  # the part of the score that is its evaluator's own median
    kept: Floats | None = None  # the share of its weight that a score keeps, for being part of its own baseline
    expected: Floats | None = None  # what was taken off: the site's level; for a share, all that was expected
    is_share: Mask  # (channels,): whether the score is a share from 0 to 1, less the expected one
    rates: Floats  # (channels,): the study's mean share
    overlaps: Floats  # (channels,): by how much a sum varies more than if visits shared nothing
    one_sided: bool = False  # whether only high scores count
    units: Floats  # (channels,): what a score of 1 comes to in the outcome's units
    rescored_without: Callable[[Mask], "Scores"] | None = None  # where visits enter other evaluators' baselines

    def __len__(self) -> int:
        return self.covariates.size

    def __getitem__(self, channels: slice) -> "Scores":
        fields = "channels", "values", "weights", "steady", "own", "kept", "expected", "is_share", "rates", "overlaps"
        part = {name: whole[channels] for name in (*fields, "units") if (whole := getattr(self, name)) is not None}
        return replace(self, **part, rescored_without=None)

    @property
    def share_variances(self) -> Floats:
        return self.rates * (1 - self.rates)

    def find(self, kind: ChannelKind, outcome: int | None, side: int | None = None) -> int | None:
        return next((at for at, channel in enumerate(self.channels) if channel[:3] == (kind, outcome, side)), None)
