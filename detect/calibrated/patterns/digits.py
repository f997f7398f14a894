"""The grid that an outcome's values lie on, and their last digits."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes, Floats, Mask, count_in_columns, ratio
from evalqc.detect.calibrated.patterns.view import PatternView, where_applicable
from evalqc.detect.calibrated.visits import Repeats, Visits
from evalqc.study.parts import by_visits

_ON_GRID = 0.9  # the study's grid is the coarsest that holds this share of its values
_GRIDS = np.outer(10.0 ** np.arange(3, -7, -1), [5, 2.5, 2, 1]).ravel()
_TOLERANCE = 1e-3  # of a grid: numbers that came through single precision are only so exact
_VISITS_FOR_GRID = 256
_OFF_GRID, _NO_DIGIT = 10, 11
_LEAST_LEVELS = 6  # a scale with fewer points has answers, not digits


class Digits(NamedTuple):
    """By slot. The last digit of 125 is 5 if values go in steps of 1 to 5, and that of 12.5 if in steps of 0.1."""

    places: tuple[float, ...]  # what a last digit of 1 stands for; NaN where there is no grid
    steps: tuple[float, ...]  # the grid, in last digits

    def grid_of(self, slots: Codes) -> float:
        """The coarsest of theirs; NaN if one has none."""
        return float(np.multiply(self.places, self.steps)[slots].max())


def find_digits(view: PatternView) -> Digits:
    return view.shared(_find_grids)


def share_ending_in(view: PatternView, slots: Codes, last: tuple[int, ...]) -> Floats:
    """For each visit, of its values in those slots that have a last digit; NaN where it has none."""
    digits, visits = view.shared(_last_digits), view.visits
    digits = digits if visits.repeats else digits[slots]
    is_hit, has_digit = reduce(np.logical_or, (digits == each for each in last)), digits != _NO_DIGIT
    if repeats := visits.repeats:
        chosen = np.isin(repeats.slot, slots) & has_digit
        hits, counts = (np.bincount(repeats.visit[chosen], each, len(visits)) for each in (is_hit[chosen], None))
    else:
        hits, counts = (count_in_columns(each).astype(np.intp) for each in (is_hit, has_digit))
    return where_applicable(ratio(hits, counts), counts > 0)


def _last_digits(view: PatternView) -> NDArray[np.int8]:
    """Of each cell; or of each single value, in a study with repeats."""
    visits, places = view.visits, np.array(find_digits(view).places)
    if repeats := visits.repeats:
        return _digits_of(repeats.values, places[repeats.slot], visits.censored[repeats.slot, repeats.visit])
    return by_visits(
        lambda at: _digits_of(visits.values[:, at], places[:, None], visits.censored[:, at]), visits.values.shape
    )


def _digits_of(values: Floats, places: Floats, censored: Mask) -> NDArray[np.int8]:
    """The value 0 has none: it says that there was nothing, and is no rounded number."""
    counted = np.abs(values) / places
    has_digit = (counted > _TOLERANCE) & ~censored
    nearest = np.rint(np.where(has_digit, counted, 0))
    digits = np.where(np.abs(counted - nearest) < _TOLERANCE, nearest - np.floor(nearest / 10) * 10, _OFF_GRID)
    return np.where(has_digit, digits, _NO_DIGIT).astype(np.int8)


def _single_values(visits: Visits, slots: Codes, at: Codes) -> Floats:
    """As they were recorded, less the stand-ins for values beyond the range."""
    if repeats := visits.repeats:
        return repeats.values[_recorded(visits, repeats, slots) & np.isin(repeats.visit, at)]
    cells = np.ix_(slots, at)
    return visits.values[cells][visits.present[cells] & ~visits.censored[cells]]


def _recorded(visits: Visits, repeats: Repeats, slots: Codes) -> Mask:
    return np.isin(repeats.slot, slots) & ~visits.censored[repeats.slot, repeats.visit]


def _find_grids(view: PatternView) -> Digits:
    grids, size = np.full(len(view.values), np.nan), view.fitted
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


def roundest_between(low: float, high: float) -> float:
    """From `low` up to, and without, `high`."""
    candidates = _GRIDS * np.ceil(low / _GRIDS - _TOLERANCE)
    return float(np.append(candidates[candidates < high - _TOLERANCE * (high - low)], low)[0])


def finest_round_step(least: float, grid: float) -> float:
    """That is at least so wide, and a multiple of the grid unless that is 0."""
    fits = (max(least, grid * (1 - _TOLERANCE)) <= _GRIDS) & (not grid or is_on(grid, _GRIDS))
    return float(_GRIDS[fits][-1]) if fits.any() else max(least, grid)


def is_on(grids: Floats | float, values: Floats | float) -> Mask:
    counted = np.divide(values, grids)
    return np.abs(counted - np.rint(counted)) < _TOLERANCE


def coarsest_grid(values: Floats) -> float:
    """NaN if there is none."""
    grids = _GRIDS[(np.ptp(values) / (_LEAST_LEVELS - 1) >= _GRIDS) & (np.abs(values).max() * _TOLERANCE**2 < _GRIDS)]
    distinct, counts = np.unique(values, return_counts=True)
    holds: Mask = is_on(grids[:, None], distinct) @ counts >= _ON_GRID * len(values)
    return float(grids[holds.argmax()]) if holds.any() else np.nan
