"""The columns that stand beside a result and say how to read it: its start, its qualifier, its unit, its exposure."""

import re

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Floats
from evalqc.extract.names import label_key, loose
from evalqc.extract.values import cells, durations, notations
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.numerals import to_floats
from evalqc.study.settings.outcomes import OutcomeValues

Statuses = NDArray[np.int8]

_BELOW = re.compile(r"[<≤].*|lt|u|nd|bdl|blq|bql|lod|loq|lloq|below.*|less.*|no[nt]-?detect.*|1")
_ABOVE = re.compile(r"[>≥].*|gt|alq|uloq|above.*|greater.*")
_EXACT = re.compile(r"=|eq|0")
_MOST_DECIMALS = 6


def numbers_in(column: Cells | Floats) -> Floats:
    if isinstance(column, np.ndarray):
        return column
    return cells.per_row(column, to_floats(column.categories), np.nan)


def subtract_starts(starts: Cells, numbers: Floats, status: Statuses, values: OutcomeValues) -> None:
    """Turn the moments in `numbers` into the time since `starts`. An end before its start is unreadable."""
    numbers -= numbers_in(starts)
    numbers /= durations.seconds_in(values.unit) or durations.MINUTE
    numbers[numbers < 0] = np.nan
    status[(starts.codes < 0) & (status == notations.MEASURED)] = notations.NOT_MEASURED


def read_qualifier(text: str) -> np.int8 | None:
    """What a qualifier says of its result. A yes, as in a column called `below_limit`, is below."""
    word, answer = loose(text), notations.answer(text)
    if _BELOW.fullmatch(word) or answer == 1:
        return notations.BELOW_LIMIT
    if _ABOVE.fullmatch(word):
        return notations.ABOVE_LIMIT
    return notations.MEASURED if _EXACT.fullmatch(word) or answer == 0 or notations.is_empty(text) else None


def mark_censored(place: str, qualifiers: Cells, numbers: Floats, status: Statuses, values: OutcomeValues) -> list[str]:
    """Give the results that are limits their status."""
    meanings = [read_qualifier(text) for text in cells.spellings(qualifiers)]
    marked = cells.per_row(qualifiers, [meaning or notations.MEASURED for meaning in meanings], notations.MEASURED)
    has_number = (status == notations.MEASURED) & ~np.isnan(numbers)
    if values.censored == "set_aside":
        numbers[has_number & (marked != notations.MEASURED)] = np.nan
    else:
        status[has_number] = marked[has_number]
    unknown = np.count_nonzero(has_number & cells.per_row(qualifiers, [each is None for each in meanings], False))
    if not unknown:
        return []
    return [f"{place} has {unknown:,} result(s) whose qualifier means neither < nor >. They were used as they are."]


def factors_of(units: Cells, values: OutcomeValues) -> Floats:
    """What each row's result is multiplied by; NaN where the study does not know its unit."""
    known = {label_key(values.unit): 1.0} if values.unit else {}
    known |= {label_key(unit): factor for unit, factor in values.unit_factors.items()}
    return cells.per_row(
        units, [known.get(label_key(text), np.nan) for text in cells.spellings(units)], known.get("", np.nan)
    )


def convert_units(place: str, factors: Floats, numbers: Floats, status: Statuses) -> list[str]:
    """Converted results are rounded as the others are, so that their digits do not set a laboratory apart."""
    is_result = np.isin(status, (notations.MEASURED, notations.BELOW_LIMIT, notations.ABOVE_LIMIT)) & ~np.isnan(numbers)
    as_written = numbers[is_result & (factors == 1)]
    decimals = next(
        (count for count in range(_MOST_DECIMALS) if len(as_written) and (as_written.round(count) == as_written).all()),
        _MOST_DECIMALS,
    )
    other = is_result & (factors != 1)
    numbers[other] = (numbers[other] * factors[other]).round(decimals)
    unknown = other & np.isnan(factors)
    status[unknown] = notations.MEASURED
    counts = {
        "were converted from another unit": np.count_nonzero(other & ~unknown),
        "have no unit, or one that `unit_factors` does not list, and were marked unreadable": np.count_nonzero(unknown),
    }
    return [f"{place}: {count:,} result(s) {what}." for what, count in counts.items() if count]


def blank_impossible_exposures(exposures: Floats, counts: Floats, status: Statuses) -> list[str]:
    """Blank the exposures that cannot be right. No event in no time is not wrong: nothing has been observed yet."""
    unobserved = (exposures == 0) & (counts == 0)
    counts[unobserved], status[unobserved] = np.nan, notations.NOT_MEASURED
    exposures[exposures <= 0] = np.nan
    if not unobserved.any():
        return []
    return [f"{np.count_nonzero(unobserved):,} count(s) of 0 have an exposure of 0, and are taken as not yet measured."]
