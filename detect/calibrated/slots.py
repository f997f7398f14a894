"""Which slots a fault is in. One likelihood, of the shift in each slot by itself, weighs all the shapes.

Their odds cannot: each rests on its own estimate of the spread, and given the other values a left ear that reads high
looks like a right ear that reads low. With shifts s of covariance S, a shape u has the size u'S^-1 s / u'S^-1 u.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import TINY, Codes, Floats, Mask
from evalqc.detect.calibrated.scores.model import Model, slots_of
from evalqc.detect.calibrated.scores.shapes import Shape, outcome_shapes
from evalqc.detect.calibrated.sizes import Shift
from evalqc.detect.calibrated.story import DECISIVE

_TRUSTED = 0.95  # of the correlations, which bounding lessens
_UNEVEN = 0.08  # a fault's size differs from slot to slot by this share of itself
_FURTHER = 20.0  # the odds that a further shape needs
_NEGLIGIBLE = 0.25  # a slot with less than this share of the outcome's largest shift is not affected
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
        found += (
            [shape]
            if shape.family.counts_events or -1 in sides
            else [Shape(shape.outcomes, side, True) for side in sides]
        )
    return found


def place_fault(model: Model, measured: dict[Shape, Shift], at: Codes) -> Iterator[Placing]:
    """From the shifts that were `measured` in the visits `at`: with every shape that it takes, then the first alone."""
    slots = [each for each in single_slots(model) if each in measured and measured[each].deviate]
    if not slots:
        return
    shifts = [measured[each] for each in slots]
    sizes, errors, ordinary = np.array([(each.size, each.error, each.ordinary) for each in shifts]).T
    chance = _correlations(model, slots, at) * np.outer(errors, errors)
    covariance = chance + (np.outer(ordinary, ordinary) + np.diag(ordinary**2)) / 2
    precision = np.linalg.inv(covariance + np.diag((_UNEVEN * sizes) ** 2 * (len(slots) > 1)))
    outcomes, sides = np.array([each.outcomes[0] for each in slots]), [each.side for each in slots]
    shapes = np.array(
        [np.isin(outcomes, each.outcomes) & [each.side in (None, side) for side in sides] for each in model.shapes]
    )
    priors = np.log([each.prior for each in model.shapes])
    least = np.array([model.options.scale_of(model.visits.outcomes[each]).min_shift for each in outcomes])

    def fit(terms: Sequence[Mask]) -> Floats:
        """(terms, slots): what gives each term's size from the shifts."""
        design = np.array(terms, dtype=np.float64).reshape(-1, len(slots))
        return np.linalg.solve(design @ precision @ design.T, design @ precision).astype(np.float64)

    def log_odds(terms: list[Mask]) -> Floats:
        """Of each shape, as a further term. Beside another term, one that is under `min_shift` is none."""
        left = precision - precision @ np.array(terms).reshape(-1, len(slots)).T @ fit(terms)
        scores, information = shapes @ left @ sizes, ((shapes @ left) * shapes).sum(axis=1)
        is_new = information > np.sqrt(TINY) * ((shapes @ precision) * shapes).sum(axis=1)
        is_new &= (not terms) | (np.abs(scores) >= information * (shapes * least).max(axis=1))
        return np.where(is_new, priors + scores**2 / np.where(is_new, information, 1) / 2, -np.inf)

    def shift_of(term: Mask, weights: Floats) -> Shift:
        lead = shifts[int(np.where(term, [abs(each.deviate) for each in shifts], -1).argmax())]
        if lead.events:
            return lead
        size, error = weights @ sizes, np.sqrt(weights @ chance @ weights)
        margin = error * (lead.interval[1] - lead.size) / lead.error
        usual = np.sqrt(max(weights @ covariance @ weights - error**2, 0))
        return Shift(
            max(each.participants for each, has in zip(shifts, term, strict=True) if has),
            size,
            error,
            (size - margin, size + margin),
            usual,
        )

    first = log_odds([])
    terms, named = [shapes[first.argmax()]], model.shapes[first.argmax()].side
    while (further := log_odds(terms)).max() > np.log(_FURTHER):
        terms.append(shapes[further.argmax()])
    is_rival = [named is not None and each.side not in (None, named) for each in model.shapes]
    is_unsure = bool(first.max() - first[is_rival].max(initial=-np.inf) < np.log(DECISIVE))
    for kept in [terms, terms[:1]][: len(terms)]:
        fitted = np.abs(np.array(kept).T @ fit(kept) @ sizes)
        alike = (outcomes == outcomes[:, None]) | (
            model.residuals.is_profile & ~np.array([bool(each.events) for each in shifts])
        )
        affected = (fitted > _NEGLIGIBLE * (fitted * alike).max(axis=1)) & np.any(kept, axis=0)
        each_one = {each: affected & (outcomes == each) for each in np.unique(outcomes[affected]).tolist()}
        if len(kept) == 1 and len({*outcomes}) >= _ONE_SIZE_FROM:
            found = dict.fromkeys(each_one, shift_of(affected, fit(kept)[0]))
        else:
            weights = fit(list(each_one.values()))
            found = {each: shift_of(term, row) for (each, term), row in zip(each_one.items(), weights, strict=True)}
        strength = {
            each: (abs(found[each].deviate), np.abs(sizes / errors)[term].mean()) for each, term in each_one.items()
        }
        on_sides = {side for side, has in zip(sides, affected, strict=True) if has}
        side = on_sides.pop() if len(on_sides) == 1 and len({*sides} - {None}) > 1 else None
        yield Placing(
            {each: found[each] for each in sorted(found, key=strength.__getitem__, reverse=True)},
            side,
            is_unsure and side is not None,
        )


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
