"""Which slots a fault is in. One likelihood, of the shift in each slot by itself, weighs all the shapes.

Their odds cannot: each rests on its own estimate of the spread, and given the other values a left ear that reads high
looks like a right ear that reads low. With shifts s of covariance S, a shape u has the size u'S^-1 s / u'S^-1 u.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import TINY, Codes, Floats, Mask
from evalqc.detect.calibrated.scores.model import Model, slots_of
from evalqc.detect.calibrated.scores.shapes import Shape, outcome_shapes
from evalqc.detect.calibrated.sizes import Shift
from evalqc.detect.calibrated.story import DECISIVE

_TRUSTED = 0.95  # of the correlations, which bounding lessens
_UNEVEN = 0.08  # a fault's size differs from slot to slot by this share of itself
_FURTHER_SHAPE = 20.0  # the odds that a further shape needs
_NEGLIGIBLE = 0.25  # a slot with less than this share of the largest shift in its unit is not affected
_ONE_SIZE_FROM = 4  # so many outcomes of one quantity, like an audiogram's, are told one size where it fits them


class Placing(NamedTuple):
    shifts: dict[int, Shift]  # of the outcomes that are affected, the strongest first
    side: int | None
    side_is_unsure: bool


def single_slots(model: Model) -> list[Shape]:
    """Events are counted over all sides, and so is an outcome that has values without one."""
    found = []
    for shape in outcome_shapes(model.shapes):
        sides = model.visits.slot_side[shape.slots(model.visits) & model.usable].tolist()
        is_whole = shape.family.counts_events or -1 in sides
        found += [shape] if is_whole else [Shape(shape.outcomes, side, is_plain=True) for side in sides]
    return found


def place_fault(model: Model, measured: dict[Shape, Shift], at: Codes) -> Iterator[Placing]:
    """From the shifts that were `measured` in the visits `at`: with every shape that it takes, then the first alone."""
    if not (
        shifts := {each: measured[each] for each in single_slots(model) if each in measured and measured[each].deviate}
    ):
        return
    slots = _Slots(model, shifts, at)
    first = slots.log_odds([])
    terms, named = [slots.shapes[first.argmax()]], model.shapes[first.argmax()].side
    while (further := slots.log_odds(terms)).max() > np.log(_FURTHER_SHAPE):
        terms.append(slots.shapes[further.argmax()])
    is_rival = [named is not None and each.side not in (None, named) for each in model.shapes]
    is_unsure = bool(first.max() - first[is_rival].max(initial=-np.inf) < np.log(DECISIVE))
    for kept in [terms, terms[:1]][: len(terms)]:
        affected = slots.affected_by(kept)
        sides = {slot.side for slot in compress(shifts, affected)}
        side = sides.pop() if len(sides) == 1 and len({slot.side for slot in shifts} - {None}) > 1 else None
        yield Placing(slots.by_outcome(affected, has_one_size=len(kept) == 1), side, is_unsure and side is not None)


class _Slots:
    """The shift in each, and their covariance. A term is a set of slots that share one size."""

    def __init__(self, model: Model, shifts: dict[Shape, Shift], at: Codes) -> None:
        self.model, self.shifts = model, list(shifts.values())
        self.outcomes = np.array([slot.outcomes[0] for slot in shifts])
        self.shapes = np.array(
            [
                [slot.outcomes[0] in each.outcomes and each.side in (None, slot.side) for slot in shifts]
                for each in model.shapes
            ]
        )
        self.sizes, errors, ordinary = np.array([(each.size, each.error, each.ordinary) for each in self.shifts]).T
        self.chance = _correlations(model, list(shifts), at) * np.outer(errors, errors)
        self.ordinary = (np.outer(ordinary, ordinary) + np.diag(ordinary**2)) / 2
        self.precision = np.linalg.inv(self.chance + self.ordinary + np.diag((_UNEVEN * self.sizes) ** 2))

    def fit(self, terms: Sequence[Mask]) -> Floats:
        """(terms, slots): the weights that give each term's size."""
        design = np.array(terms, dtype=np.float64).reshape(-1, len(self.sizes))
        return np.linalg.solve(design @ self.precision @ design.T, design @ self.precision).astype(np.float64)

    def log_odds(self, terms: list[Mask]) -> Floats:
        """Of each shape, as a further term. Beside another term, one that is under `min_shift` is none."""
        shapes, precision, model = self.shapes, self.precision, self.model
        left = precision - precision @ np.array(terms).reshape(-1, len(self.sizes)).T @ self.fit(terms)
        scores, information = shapes @ left @ self.sizes, ((shapes @ left) * shapes).sum(axis=1)
        least = [model.options.scale_of(model.visits.outcomes[each.outcomes[0]]).min_shift for each in model.shapes]
        is_new = information > np.sqrt(TINY) * ((shapes @ precision) * shapes).sum(axis=1)
        is_new &= (not terms) | (np.abs(scores) >= information * least)
        priors = np.log([each.prior for each in model.shapes])
        return np.where(is_new, priors + scores**2 / np.where(is_new, information, 1) / 2, -np.inf)

    def affected_by(self, terms: list[Mask]) -> Mask:
        fitted = np.abs(np.array(terms).T @ self.fit(terms) @ self.sizes)
        is_shared = np.array([self.model.residuals.is_profile and not each.events for each in self.shifts])
        has_same_unit = (self.outcomes == self.outcomes[:, None]) | (is_shared & is_shared[:, None])
        return (fitted > _NEGLIGIBLE * (fitted * has_same_unit).max(axis=1)) & np.any(terms, axis=0)

    def by_outcome(self, affected: Mask, *, has_one_size: bool) -> dict[int, Shift]:
        """The strongest first."""
        terms = {each: affected & (self.outcomes == each) for each in np.unique(self.outcomes[affected]).tolist()}
        if has_one_size and len({*self.outcomes}) >= _ONE_SIZE_FROM:
            found = dict.fromkeys(terms, self._shift(affected, self.fit([affected])[0]))
        else:
            found = dict(zip(terms, map(self._shift, terms.values(), self.fit(list(terms.values()))), strict=True))
        alone = np.abs([each.deviate for each in self.shifts])
        return dict(sorted(found.items(), key=lambda each: (-abs(each[1].deviate), -alone[terms[each[0]]].mean())))

    def _shift(self, term: Mask, weights: Floats) -> Shift:
        lead = max(compress(self.shifts, term), key=lambda each: each.participants)
        if lead.events:
            return lead
        size = weights @ self.sizes
        error, ordinary = (np.sqrt(weights @ each @ weights) for each in (self.chance, self.ordinary))
        margin = error * (lead.interval[1] - lead.size) / lead.error
        return Shift(lead.participants, size, error, (size - margin, size + margin), ordinary)


def _correlations(model: Model, slots: list[Shape], at: Codes) -> Floats:
    """Of the slots' mean scores in the visits `at`, by the kind of baseline that most of those have."""
    if model.measured is None:
        return np.eye(len(slots))
    stratum = max(model.measured.strata, key=lambda each: each.masks[each.pattern[at]].sum())
    cells = slots_of(model, slots)[0].astype(np.float64)
    present = (cells @ model.visits.present[:, at] > 0).astype(np.float64)
    covariance = (cells @ stratum.covariance @ cells.T) * (present @ present.T)
    sds = np.sqrt(covariance.diagonal())
    return _TRUSTED * covariance / np.outer(sds, sds) + (1 - _TRUSTED) * np.eye(len(slots))
