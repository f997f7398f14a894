"""The grid that an outcome's values lie on, and their last digits."""

from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, count_in_columns, ratio
from evalqc.detect.calibrated.patterns.view import PatternView, where_applicable
from evalqc.detect.calibrated.visits import Repeats, Visits
from evalqc.detect.parts import by_visits

_ON_GRID = 0.9  # the study's grid is the coarsest that holds this share of its values
_GRIDS = np.outer(10.0 ** np.arange(3, -7, -1), [5, 2.5, 2, 1]).ravel()
_TOLERANCE = 1e-3  # of a grid: numbers that came through single precision are only so exact
_VISITS_FOR_GRID = 256
_LEAST_LEVELS = 6  # a scale with fewer points has answers, not digits


class Digits(NamedTuple):
    """By slot. The last digit of 125 is 5 if values go in steps of 1 to 5, and that of 12.5 if in steps of 0.1."""

    places: tuple[float, ...]  # what a last digit of 1 stands for; NaN where there is no grid
    steps: tuple[float, ...]  # the grid, in last digits


def find_digits(view: PatternView) -> Digits:
    return view.visits.remember(("grid", _sample_size(view), *view.outcomes), lambda: _find_grids(view))


def share_ending_in(view: PatternView, slots: Codes, last: tuple[int, ...]) -> Floats:
    """For each visit, of its values in those slots that have a grid; NaN where it has none."""
    digits = find_digits(view)
    slots = slots[~np.isnan(np.array(digits.places)[slots])]
    key = "digits", str(digits), last, *slots.tolist()
    return view.visits.remember(key, lambda: _count_endings(view, slots, digits, last))[: view.size]


def _count_endings(view: PatternView, slots: Codes, digits: Digits, last: tuple[int, ...]) -> Floats:
    visits, places = view.visits, np.array(digits.places)
    if repeats := visits.repeats:
        chosen = np.flatnonzero(_recorded(visits, repeats, slots))
        ending = _ends_in(repeats.values[chosen], places[repeats.slot[chosen]], last)
        hits, counts = (np.bincount(repeats.visit[chosen], each, len(visits)) for each in (ending, None))
        return where_applicable(ratio(hits, counts), counts > 0)

    def share(at: slice) -> Floats:
        recorded = visits.present[slots, at] & ~visits.censored[slots, at]
        ending = _ends_in(np.where(recorded, visits.values[slots, at], 0), places[slots, None], last)
        hits, counts = count_in_columns(ending & recorded), count_in_columns(recorded)
        return where_applicable(ratio(hits, counts), counts > 0)

    return by_visits(share, visits.values.shape)


def _ends_in(values: Floats, places: Floats, last: tuple[int, ...]) -> Mask:
    counted = np.abs(values) / places
    nearest = np.rint(counted)
    whole = nearest.astype(np.int64)
    return np.isin(np.arange(10), last)[whole - whole // 10 * 10] & (np.abs(counted - nearest) < _TOLERANCE)


def _single_values(visits: Visits, slots: Codes, at: Codes) -> Floats:
    """As they were recorded, less the stand-ins for values beyond the range."""
    if repeats := visits.repeats:
        return repeats.values[_recorded(visits, repeats, slots) & np.isin(repeats.visit, at)]
    cells = np.ix_(slots, at)
    return visits.values[cells][visits.present[cells] & ~visits.censored[cells]]


def _recorded(visits: Visits, repeats: Repeats, slots: Codes) -> Mask:
    return np.isin(repeats.slot, slots) & ~visits.censored[repeats.slot, repeats.visit]


def _sample_size(view: PatternView) -> int:
    """It changes seldom, so that one finding of the grid serves many checkpoints."""
    return 4 ** ((view.fitted.bit_length() - 1) // 2) if view.fitted > _VISITS_FOR_GRID else view.fitted


def _find_grids(view: PatternView) -> Digits:
    grids, size = np.full(len(view.values), np.nan), _sample_size(view)
    sample = np.arange(0, size, max(size // _VISITS_FOR_GRID, 1))
    for outcome in view.outcomes:
        slots = view.slots_of(outcome)
        values = _single_values(view.visits, slots, sample)
        if len(np.unique(values)) >= _LEAST_LEVELS:
            grids[slots] = view.scale_of(outcome).step or coarsest_grid(values)
    places = place_of_last_digit(grids)
    return Digits(tuple(places.tolist()), tuple(np.round(grids / places, 3).tolist()))


def place_of_last_digit(grids: Floats) -> Floats:
    return 10 ** np.floor(np.log10(grids) + _TOLERANCE)


def coarsest_grid(values: Floats) -> float:
    """NaN if there is none."""
    grids = _GRIDS[(np.ptp(values) / (_LEAST_LEVELS - 1) >= _GRIDS) & (np.abs(values).max() * _TOLERANCE**2 < _GRIDS)]
    distinct, counts = np.unique(values, return_counts=True)
    counted = distinct / grids[:, None]
    holds: Mask = (np.abs(counted - np.rint(counted)) < _TOLERANCE) @ counts >= _ON_GRID * len(values)
    return float(grids[holds.argmax()]) if holds.any() else np.nan
