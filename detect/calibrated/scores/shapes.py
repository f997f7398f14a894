"""The shapes that a shift can have: which outcomes, on which sides. A table says how likely each is."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from evalqc.detect.arrays import Codes, Mask
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.families import MEASURED, Family

Outcomes = tuple[int, ...]

_BOTH_SIDES = 0.6  # of an outcome set's prior; its single sides share the rest
_PROFILE = range(4, 18)  # so many outcomes of one quantity have neighbours, like the frequencies of an audiogram
_MOST_SLOTS = 40  # beyond this, each pattern of gaps would need too large a matrix of its own


class Slotted(Protocol):
    """Visits, or the checks of a device log."""

    @property
    def outcomes(self) -> Sequence[str]: ...
    @property
    def slot_outcome(self) -> Codes: ...
    @property
    def slot_side(self) -> Codes: ...


@dataclass(frozen=True)
class Shape:
    outcomes: Outcomes
    side: int | None = None  # None for all
    is_plain: bool = False  # scored by its own values alone, and not given the visit's other values
    prior: float = field(default=0.0, compare=False)
    family: Family = field(default=MEASURED, compare=False)

    def slots(self, visits: Slotted) -> Mask:
        chosen = np.zeros(len(visits.outcomes), dtype=bool)
        chosen[list(self.outcomes)] = True
        return chosen[visits.slot_outcome] & (self.side is None or visits.slot_side == self.side)

    def applies(self, visits: Visits) -> Mask:
        return np.any(visits.present[self.slots(visits)], axis=0)


class Measured(NamedTuple):
    """What a study measures."""

    outcomes: Outcomes  # all that can be scored
    joint: Outcomes  # those that are scored given each other
    profile: Outcomes  # the same, if they are one quantity; otherwise none
    bands: Sequence[Outcomes]  # the preset's


class ShapeSet(NamedTuple):
    """Its members share its prior equally. The priors of the sets that a study has are scaled to add up to 1."""

    prior: float
    members: Callable[[Measured], Sequence[Outcomes]]
    is_plain: bool = False


def _runs(layout: Measured, *, to_an_end: bool) -> list[Outcomes]:
    profile = layout.profile if len(layout.profile) in _PROFILE else ()
    ranges = [(first, last) for first, last in combinations(range(len(profile)), 2) if last - first + 1 < len(profile)]
    return [
        profile[first : last + 1] for first, last in ranges if (first == 0 or last == len(profile) - 1) == to_an_end
    ]


SHAPE_SETS = {
    "all outcomes": ShapeSet(0.47, lambda layout: [layout.profile] if len(layout.profile) > 1 else []),
    "one outcome, given the others": ShapeSet(0.26, lambda layout: [(each,) for each in layout.joint]),
    "one outcome by itself": ShapeSet(0.02, lambda layout: [(each,) for each in layout.outcomes], is_plain=True),
    "neighbours up to either end": ShapeSet(0.2, lambda layout: _runs(layout, to_an_end=True)),
    "other neighbours": ShapeSet(0.05, lambda layout: _runs(layout, to_an_end=False)),
    "the preset's bands": ShapeSet(0.1, lambda layout: layout.bands),
}


def list_shapes(
    visits: Slotted,
    usable: Mask,
    joint: Mask,
    families: Mapping[int, Family],
    *,
    is_profile: bool,
    bands: Sequence[Outcomes],
) -> list[Shape]:
    """`usable` are the slots that can be scored, and `joint` those that can be scored given each other."""
    outcomes, together = (tuple(np.unique(visits.slot_outcome[each]).tolist()) for each in (usable, joint))
    profile = together if is_profile else ()
    layout = Measured(outcomes, together, profile, [band for band in bands if band and set(band) <= set(profile)])
    priors: dict[Shape, float] = defaultdict(float)
    for shape_set in SHAPE_SETS.values():
        for member in (members := shape_set.members(layout)):
            for shape, share in _by_side(visits, usable, joint, Shape(member, None, shape_set.is_plain)):
                priors[shape] += shape_set.prior * share / len(members)
    given_the_others = SHAPE_SETS["one outcome, given the others"].prior / max(len(together), 1)
    for outcome in set(outcomes) - set(together):  # it has no score but its own, which must not leave it worse off
        priors[Shape((outcome,), None, is_plain=True)] += given_the_others
    total = sum(priors.values())
    return [
        Shape(shape.outcomes, shape.side, shape.is_plain, prior / total, families[shape.outcomes[0]])
        for shape, prior in priors.items()
    ]


def _by_side(visits: Slotted, usable: Mask, joint: Mask, whole: Shape) -> Iterator[tuple[Shape, float]]:
    """With its share of the prior. A shape that leaves no other value to be given, or little to gain, is plain."""
    slots = whole.slots(visits) & usable
    sides = [] if whole.is_plain else sorted(set(visits.slot_side[slots].tolist()) - {-1})
    too_many = joint.sum() > _MOST_SLOTS
    is_plain = whole.is_plain or too_many or (len(whole.outcomes) == 1 and slots.sum() == joint.sum())
    yield Shape(whole.outcomes, None, bool(is_plain)), _BOTH_SIDES if len(sides) > 1 else 1.0
    for side in sides if len(sides) > 1 else ():
        yield Shape(whole.outcomes, side, bool(too_many)), (1 - _BOTH_SIDES) / len(sides)


def outcome_shapes(shapes: Sequence[Shape]) -> list[Shape]:
    """Each outcome by itself, in the study's order."""
    return sorted(
        (shape for shape in shapes if shape.is_plain and len(shape.outcomes) == 1 and shape.side is None),
        key=lambda shape: shape.outcomes,
    )


def stepwise_shares(shapes: Sequence[Shape]) -> dict[Shape, float]:
    """Of the alpha of one look's stepwise test: each outcome by itself, and twice as much for all together."""
    singles = outcome_shapes(shapes)
    widest = max((shape for shape in shapes if shape.side is None), key=lambda shape: len(shape.outcomes), default=None)
    pooled = [widest] if widest and len(widest.outcomes) > 1 else []
    return dict.fromkeys(pooled, 2 / 3) | {shape: (1 / 3 if pooled else 1) / len(singles) for shape in singles}
