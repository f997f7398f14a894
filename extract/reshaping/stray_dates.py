"""Dates that lie many years before the rest, as from a clock that has started again at 1970 or 1980.

Left as they are, they would be compared with nobody, and a fault in those rows would go unseen.
"""

import datetime as dt
from typing import Any

import numpy as np

from evalqc.detect.arrays import Mask
from evalqc.extract.names import some_of
from evalqc.extract.values import cells
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.days import Days

_YEAR = np.timedelta64(8766, "h")
_LEAST_GAP = 9 * _YEAR  # under ten, so that 2016 for 2026 is seen
_LARGEST_SHARE = 0.25  # of the rows; more are an earlier wave
_IN_ORDER = 0.9  # of the steps from one date to another go forward


def mend_stray_dates(days: Days, evaluators: Cells, earliest: dt.date) -> tuple[Days, str | None]:
    """Where the rows are in the order of their dates, a stray one gets the day before it. Otherwise it has no day."""
    whole = days.whole
    is_possible = whole >= np.datetime64(earliest)
    is_stray = _find_strays(whole, is_possible)
    if not is_stray.any():
        return days, None
    is_sound = is_possible & ~is_stray
    steps = np.sign(np.diff(whole[is_sound]).astype(np.int64))
    last_sound = np.maximum.accumulate(np.where(is_sound, np.arange(len(whole)), -1))
    is_placed = is_stray & (last_sound >= 0) & (np.sum(steps > 0) > _IN_ORDER * np.count_nonzero(steps))
    years = (whole[is_sound].min() - whole[is_stray].max()) / _YEAR
    names = sorted(cells.spellings(cells.without_unused(evaluators[is_stray])))
    whose = f", all of {some_of(names)}," if 0 < len(names) < len(evaluators.categories) else ""
    done = (
        "The other rows are in the order of their dates, so each was given the date of the row before it."
        if is_placed.any()
        else "They are used, except where the day matters."
    )
    mended = days._replace(
        first=np.where(is_placed, whole[last_sound], days.first),
        length=np.where(is_stray & ~is_placed, 1, days.length),
    )
    seen = f"{is_stray.sum():,} row(s){whose} are dated {years:.0f} years before the rest, as when a clock is reset."
    return mended, f"{seen} {done}"


def _find_strays(days: Any, is_possible: Mask) -> Mask:
    """The few that a gap sets apart which is longer than the study has lasted."""
    dated = days[is_possible]
    if not len(dated) or dated.max() - dated.min() < _LEAST_GAP:
        return np.zeros(len(days), bool)
    ordered = np.sort(dated)
    early, late = ordered[: int(_LARGEST_SHARE * len(ordered)) + 1], ordered[-1 - len(ordered) // 20]
    gaps = np.flatnonzero(np.diff(early) > np.maximum(_LEAST_GAP, late - early[1:]))
    return is_possible & (days <= early[gaps[-1]]) if len(gaps) else np.zeros(len(days), bool)
