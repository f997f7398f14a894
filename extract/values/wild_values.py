"""Values far outside the rest of their column: undeclared codes such as 999.9, slips, and other units.

Distances are measured among a column's distinct values, so a code is found even where most rows hold it.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Floats, Mask

SHARED_BY = 5  # participants; a value that fewer have could give one of them away, and is never named

_CODE_LIKE = re.compile(r"-?([6-9])\1*\.?\1+|-?9{2,}\.?9*[5-8]|-?99\d{2,5}|-[1789]|-9+\d|-([3-5])\2|-([1-5])\3\3+")
_NEAR_A_CODE = re.compile(r"9+[0-8]")  # 95 to 98 are codes only beside one such as 99
_WILD = 5  # times the range of the rest
_WILD_FOR_A_CODE = 2
_OTHER_UNIT = 50  # times as large
_FEWEST_VALUES = 15
_FEWEST_FOR_A_SIGN = 30
_LARGEST_FAMILY = 10
_SMALL = 10  # a slip or a real value can be -1 or -9; not so -88


class Wild(NamedTuple):
    codes: Floats  # written as codes are, and where no measurement would be
    others: Floats

    def __bool__(self) -> bool:
        return bool(len(self.codes) or len(self.others))


def is_code_like(value: float) -> bool:
    return bool(_CODE_LIKE.fullmatch(f"{value:.10g}"))


def find_wild(values: Floats, *, times: float = _WILD) -> Wild:
    """The distinct values that a gap of `times` the range of the rest sets apart."""
    values = values[~np.isnan(values)]
    distinct = np.sort(pd.unique(values))
    if len(values) < _FEWEST_VALUES or len(distinct) < 2:
        return Wild(distinct[:0], distinct[:0])
    if len(distinct) == 2:  # there is no range to go by
        is_code = [
            is_code_like(one) and abs(one) > _OTHER_UNIT * max(abs(other), 1)
            for one, other in (distinct, distinct[::-1])
        ]
        return Wild(distinct[is_code], distinct[:0])
    with np.errstate(over="ignore", invalid="ignore"):
        apart = _beyond_gap(distinct, _WILD_FOR_A_CODE)
        codes = [value for value in distinct[apart].tolist() if is_code_like(value)]
        codes = _far_from_measurements(codes, distinct) + _negative_codes(distinct, values) + _highest_codes(distinct)
        rest = distinct[~np.isin(distinct, codes)] if codes else distinct
        wild = _beyond_gap(rest, times) if apart.any() else np.zeros(len(rest), bool)
        return Wild(np.unique(codes), rest[wild if wild.any() else _in_another_unit(rest, values)])


def describe_wild(
    place: str, chosen: Floats, values: Floats, participants: Any, first_row: Callable[[int], str]
) -> tuple[str, list[str]]:
    """A sentence on where the chosen values are, and the spellings of those that may be named."""
    rows = np.flatnonzero(np.isin(values, chosen))
    holders = pd.Series(participants[rows]).groupby(values[rows]).nunique()
    shared = holders[holders >= SHARED_BY].nlargest(3).index.sort_values()
    named = [f"{value:.10g}" for value in shared]
    which = "" if not named else f" ({'among them ' if len(named) < len(chosen) else ''}{', '.join(named)})"
    return f"{place} has {len(rows):,} value(s) far outside the rest{which}, first in {first_row(int(rows[0]))}.", named


def _beyond_gap(distinct: Floats, times: float) -> Mask:
    """Start from the shortest half of the values, and take in more until a gap is too wide."""
    beyond = np.zeros(len(distinct), bool)
    if len(distinct) < 3:
        return beyond
    width = len(distinct) // 2
    low = int(np.argmin(distinct[width:] - distinct[:-width]))
    high, gaps = low + width, np.diff(distinct)
    for _ in range(2):  # each end is judged again once the other has been taken in
        above = np.flatnonzero(gaps[high:] > times * (distinct[high:-1] - distinct[low]))
        high = high + int(above[0]) if len(above) else len(distinct) - 1
        below = np.flatnonzero(gaps[:low] > times * (distinct[high] - distinct[1 : low + 1]))
        low = int(below[-1]) + 1 if len(below) else 0
    beyond[:low] = beyond[high + 1 :] = True
    return beyond


def _far_from_measurements(codes: list[float], distinct: Floats) -> list[float]:
    """A 999 among 985 and 1010 is a measurement, of an evaluator who may be using another unit."""
    ordinary = distinct[~np.isin(distinct, codes)] if codes else distinct
    return [code for code in codes if np.count_nonzero(np.abs(ordinary - code) < 0.25 * abs(code)) < 2]


def _negative_codes(distinct: Floats, values: Floats) -> list[float]:
    """-9 and -88 are not far from 0, but they lie well below weights or counts, which are never negative."""
    negative, rest = distinct[distinct < 0], distinct[distinct >= 0]
    if not 0 < len(negative) <= _LARGEST_FAMILY or len(rest) < 2 or np.count_nonzero(values >= 0) < _FEWEST_FOR_A_SIGN:
        return []
    is_code, is_small = np.array([is_code_like(value) for value in negative.tolist()]), negative > -_SMALL
    if not is_code.any() or not (is_code | is_small).all():
        return []
    small = negative[is_small]
    are_small_codes = (
        is_code[is_small].any()
        and (small % 1 == 0).all()
        and rest[0] - small[-1] > 3 * np.median(np.diff(rest))
        and np.count_nonzero(np.isin(values, small)) > len(small)
    )
    return (negative if are_small_codes else negative[~is_small]).tolist()


def _highest_codes(distinct: Floats) -> list[float]:
    """A family such as 96 to 99 above a scale of 0 to 5, which can have more distinct values than the scale has."""
    family: list[float] = []
    for value in distinct[: -_LARGEST_FAMILY - 1 : -1].tolist():
        if value < 0 or not (is_code_like(value) or _NEAR_A_CODE.fullmatch(f"{value:.10g}")) or value % 1:
            break
        family.append(value)
    rest = distinct[: len(distinct) - len(family)]
    rest = rest[rest >= 0]
    is_apart = len(family) > 1 and len(rest) > 1 and family[-1] - rest[-1] > _WILD_FOR_A_CODE * rest[-1]
    return family if is_apart and any(map(is_code_like, family)) else []


def _in_another_unit(distinct: Floats, values: Floats) -> Mask:
    """Kilograms among grams are near each other and near zero, so only their ratio to the rest shows them."""
    none = np.zeros(len(distinct), bool)
    if len(distinct) < _FEWEST_VALUES or distinct[0] <= 0:
        return none
    ratios = distinct[1:] / distinct[:-1]
    at = int(np.argmax(ratios))
    # Values that range over orders of magnitude have such gaps of themselves.
    if ratios[at] < max(_OTHER_UNIT, distinct[at] / distinct[0], distinct[-1] / distinct[at + 1]):
        return none
    is_lower = distinct <= distinct[at]
    return is_lower if np.mean(values <= distinct[at]) < 0.5 else ~is_lower
