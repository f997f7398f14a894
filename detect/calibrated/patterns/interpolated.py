"""An outcome that is not measured, but filled in from its neighbours, as 3 kHz from 2 and 4 kHz."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.calibrated.patterns.digits import find_digits
from evalqc.detect.calibrated.patterns.feature import Feature, Pattern
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.view import PatternView, mean_of_known, where_applicable
from evalqc.study.words import listing

_FINEST_STEP = 0.05  # of the outcome's scatter, for values that lie on a finer grid or on none
_SLOPE = 1.5  # steps between the neighbours, on some side: on a flat profile every value is halfway
_NEARLY = 1.001  # twice the distance from halfway, in steps, that rounding can leave
_LEAST_SHARE = 0.6  # of visits
_AS_OFTEN = 0.8


class Neighbours(NamedTuple):
    """Of an outcome with its neighbours, by visit: whether on some side they differ, and on some it is not halfway."""

    is_sloped: Mask
    is_off: Mask


def find_features(view: PatternView) -> Iterator[Feature]:
    """Each outcome, and each two that have a neighbour in common, as 3 and 6 kHz do."""
    triples = _list_triples(view)
    compared = {outcome: _compare(view, slots) for outcome, slots in triples.items()}
    pairs = [pair for pair in combinations(triples, 2) if np.isin(triples[pair[0]][2], triples[pair[1]][0]).any()]
    for outcomes in (*zip(triples), *pairs):
        yield Feature(
            name=f"{listing([view.visits.outcomes[each] for each in outcomes])} halfway",
            values=_all_halfway([compared[each] for each in outcomes]),
            outcomes=outcomes,
            share_range=(_LEAST_SHARE, 1.0),
            confirm=partial(_as_told, view, triples, compared),
        )
    if triples:
        shares = mean_of_known(np.array([_all_halfway([each]) for each in compared.values()]))
        label = "Outcomes halfway between their neighbours"
        yield Feature(name=label.lower(), values=shares, label=label, is_shown=True, portion=0)


def _list_triples(view: PatternView) -> dict[int, Codes]:
    """By outcome, (3, sides): the slots before it, its own and those after it, where its values lie about halfway."""
    found, slots = dict[int, list[Codes]](), np.setdiff1d(view.slots, view.retests[:, 1])
    for side in view.sides if view.model.residuals.is_profile else ():
        in_order = slots[view.visits.slot_side[slots] == side]
        for triple in np.column_stack([in_order[:-2], in_order[1:-1], in_order[2:]]):
            errors = np.array([-1 / 2, 1, -1 / 2]) @ view.values[triple, view.sampled]
            errors = errors[~np.isnan(errors)]
            if len(errors) and np.quantile(errors, 0.02) <= 0 <= np.quantile(errors, 0.98):
                found.setdefault(int(view.visits.slot_outcome[triple[1]]), []).append(triple)
    return {outcome: np.transpose(each) for outcome, each in found.items()}


def _compare(view: PatternView, triples: Codes) -> Neighbours:
    before, values, after = (view.values[slots] for slots in triples)
    scatter = view.model.residuals.units[view.visits.slot_outcome[triples[1, 0]]]
    step = np.fmax(find_digits(view).grid_of(triples[1]), _FINEST_STEP * scatter)
    is_sloped = (np.abs(after - before) > _SLOPE * step) & view.present[triples[1]]
    return Neighbours(is_sloped.any(axis=0), (np.abs(2 * values - before - after) > _NEARLY * step).any(axis=0))


def _all_halfway(compared: Sequence[Neighbours]) -> Floats:
    is_sloped, is_off = np.any(compared, axis=0)
    return where_applicable(~is_off, is_sloped)


def _as_told(
    view: PatternView, triples: dict[int, Codes], compared: dict[int, Neighbours], own: Codes, others: Codes
) -> Feature:
    """Every outcome that is halfway about as often as any, unless it is the neighbour of one that is more often so."""
    shares, chosen = dict[int, float](), list[int]()
    for outcome, (is_sloped, is_off) in compared.items():
        # One more visit that is not halfway, so that a few visits do not outweigh many.
        shares[outcome] = np.count_nonzero((is_sloped & ~is_off)[own]) / (np.count_nonzero(is_sloped[own]) + 1)
    for outcome in sorted(shares, key=lambda each: -shares[each]):
        is_neighbour = any(np.isin(triples[outcome][1], triples[each]).any() for each in chosen)
        if shares[outcome] > _AS_OFTEN * max(shares.values()) and not is_neighbour:
            chosen.append(outcome)
    chosen.sort()
    names = listing([view.visits.outcomes[each] for each in chosen])
    halfway_between = f"halfway between {'their' if len(chosen) > 1 else 'its'} neighbours"
    return Feature(
        name=f"{names} {halfway_between}",
        values=_all_halfway([compared[each] for each in chosen]),
        outcomes=tuple(chosen),
        headline=f"records {names} {halfway_between} unusually often",
        label=f"Visits with {names} {halfway_between}",
        sentence=f"Where the neighbours differ, {names} {'are' if len(chosen) > 1 else 'is'} halfway between them "
        "at {observed} of visits, against {expected} for the others",
        levelled=partial(_filled_in, view, np.hstack([triples[each] for each in chosen])),
    )


def _filled_in(view: PatternView, triples: Codes, at: Codes) -> Floats:
    values = view.values[:, at]
    values[triples[1]] = (values[triples[0]] + values[triples[2]]) / 2
    return values


def plant(planting: Planting) -> Floats:
    values = planting.values.copy()
    for side in np.unique(planting.side):
        slots = np.flatnonzero(planting.side == side)
        values[slots[1:-1:2]] = (values[slots[:-2:2]] + values[slots[2::2]]) / 2
    return np.where(np.isnan(values + planting.values), planting.values, planting.on_grid(values))


PATTERN = Pattern(
    title="Filled in",
    features=find_features,
    needs="It needs three or more outcomes of one quantity, in their order, such as an audiogram's frequencies.",
    plant=plant,
    planted="every second outcome is the mean of its neighbours",
    checklist=(
        "Ask whether these outcomes are measured at every visit, or only when their neighbours are far apart.",
        "Check whether the device, the form or the export fills in values that were not measured.",
        "Compare a few of the records with the device's own output or the paper form.",
        "Make sure that the form has a way to say that a value was not measured.",
    ),
)
