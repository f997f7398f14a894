"""What a pattern is made of: features of a visit, of which too much is the sign."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from evalqc.detect.families import MEASURED, YES_OR_NO, Family

if TYPE_CHECKING:
    from evalqc.detect.arrays import Codes, Floats, Mask
    from evalqc.detect.calibrated.patterns.planting import Planting
    from evalqc.detect.calibrated.patterns.span import Span
    from evalqc.detect.calibrated.patterns.view import PatternView
    from evalqc.detect.calibrated.visits import Visits

FEWEST_PARTICIPANTS = 3  # behind a figure, whatever `min_participants` says: fewer could be given away
# A share has to be large as well as certain: a big study would otherwise report every change of habit.
LEAST_ODDS_RATIO = 2.0
LEAST_SHARE_EXCESS = 0.05

# For some visits, their values (slots, visits), changed so that it makes no difference who had a certain fault.
Levelling = Callable[["Codes"], "Floats"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Feature:
    """`values` has an entry for each visit, NaN where the feature does not apply. None may depend on a later night."""

    name: str
    values: "Floats"
    is_share: bool = True  # from 0 to 1; otherwise a size
    outcomes: tuple[int, ...] = ()  # all, if none are named
    side: int | None = None
    # How it is told:
    headline: str = ""  # follows the subject's name; says what the records show, and never why
    label: str = ""  # what the figure is
    sentence: str = ""  # with {observed} and {expected}
    caveat: str | None = None
    unit: str | None = None  # of a size, where it is not the outcome's
    span: "Span | None" = None  # the part of the scale that it is about
    is_shown: bool = False  # for every subject, whatever the test says
    # How it is tested:
    portion: float = 1.0  # of the pattern's prior, against its other features; 0 for one that is only shown
    has_rivals: bool = False  # one of many that overlap, of which only those that show a subject best are tested
    low_is_the_sign: bool = False  # for a size
    is_personal: bool = False  # a participant who shows it once tends to show it again, whoever measures
    overlap: float = 1.0  # by how much a sum varies more than the steps between visits say
    widest_spread: float = math.inf  # of the log odds: evaluators who differ by more do not make each other ordinary
    # What a flag has to pass besides:
    share_range: tuple[float, float] = (0.0, 1.0)  # the shares that can mean this pattern
    is_easily_moved: bool = False  # by other faults, so that it is told only as a subject's strongest finding
    stricter: Callable[[int], "Floats"] | None = None  # values for a night, without those that are in doubt
    # From the subject's visits and the others': the feature to tell, or None where a simpler fault would do.
    confirm: Callable[["Codes", "Codes"], "Feature | None"] | None = None
    levelled: "Levelling | None" = None  # for a fault that can pass for others
    # Filled in when a study's features are listed:
    pattern: str = ""
    prior: float = 0.0
    first_night: int = 0  # on which it could flag anybody

    @property
    def family(self) -> Family:
        return YES_OR_NO if self.is_share else MEASURED

    def applies(self, visits: "Visits") -> "Mask":
        return ~np.isnan(self.values)


@dataclass(frozen=True, kw_only=True)
class Pattern:
    title: str
    share: float = 1.0  # of the patterns' prior, against the others
    features: Callable[["PatternView"], Iterable[Feature]]
    needs: str  # why there is no feature to test, where there is none
    checklist: tuple[str, ...]
    passes_for: tuple[str, ...] = ()  # patterns that always come with this one, and are not told beside it
    plant: Callable[["Planting"], "Floats"]  # a typical fault of this kind, for simulations
    planted: str  # what that fault is
