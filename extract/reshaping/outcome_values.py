"""One outcome's values, once its cells are read: stand-ins for censored results, and what is far outside the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Floats, Mask
from evalqc.detect.wrapping import period_of
from evalqc.extract.values import notations
from evalqc.extract.values.wild_values import describe_wild, find_wild
from evalqc.study.settings.outcomes import Values

_FEWEST_TO_BORROW = 20


def replace_censored(place: str, numbers: Floats, status: NDArray[np.int8], values: Values) -> str | None:
    """`numbers` holds each censored result's limit, and is given its stand-in. Returns a note that ends in a clause."""
    below, above = status == notations.BELOW_LIMIT, status == notations.ABOVE_LIMIT
    if not (count := np.count_nonzero(below | above)):
        return None
    halved = below & (numbers > 0) & (values.censored != "limit")
    measured = numbers[(status == notations.MEASURED) & ~np.isnan(numbers)]
    if values.censored == "auto" and len(measured):
        # Half of a detection limit is a fair guess. Half of `<90`, among values near 97, would be a wild one.
        lower_quartile, upper_quartile = np.percentile(measured, [25, 75])
        halved &= (measured.min() >= 0) & (numbers / 2 < max(upper_quartile - lower_quartile, lower_quartile / 4))
    floor = -np.inf if values.minimum is None else values.minimum
    limits = numbers.copy()
    numbers[halved] = np.minimum(np.maximum(numbers[halved] / 2, floor), numbers[halved])
    borrowed = _borrow_means(numbers, limits, status) if values.censored == "auto" else np.zeros_like(halved)
    rules = {
        "the limit itself": (below | above) & ~halved & ~borrowed,
        "half the limit": halved & ~borrowed,
        "the mean of the other results beyond their limit": borrowed,
    }
    applied = " or ".join(rule for rule, rows in rules.items() if rows.any())
    return f"{place} has {count:,} censored result(s), marked < or >, which count as {applied}"


def _borrow_means(numbers: Floats, limits: Floats, status: NDArray[np.int8]) -> Mask:
    """Where others can measure beyond a laboratory's limit, they show what its `<3` is. Returns the rows given that."""
    borrowed, is_measured = np.zeros(len(numbers), bool), status == notations.MEASURED
    for side, sign in ((notations.BELOW_LIMIT, 1), (notations.ABOVE_LIMIT, -1)):
        is_censored = status == side
        if not is_censored.any():
            continue
        known = np.flatnonzero((is_measured | is_censored) & ~np.isnan(numbers))
        known = known[np.argsort(sign * limits[known], kind="stable")]
        own = known[is_censored[known]]
        beyond = np.searchsorted(sign * limits[known], sign * limits[own])
        measured, total = (np.append(0, np.cumsum(each[known]))[beyond] for each in (is_measured, numbers))
        enough = measured >= _FEWEST_TO_BORROW
        # Rounded, so that it does not change with every night's rows.
        numbers[own[enough]] = [float(f"{mean:.3g}") for mean in total[enough] / beyond[enough]]
        borrowed[own[enough]] = True
    return borrowed


def remove_likely_codes(
    place: str,
    numbers: Floats,
    status: NDArray[np.int8],
    values: Values | None,
    participants: Any,
    first_row: Callable[[int], str],
) -> list[str]:
    """Take likely codes out of `numbers`, and return notes on them and on other wild values.

    A declared range settles the matter at its end. A caller's frame has no `values` to set.
    """
    low, high = (values.minimum, values.maximum) if values else (None, None)
    if low is not None and high is not None:
        return []
    measured = np.where(status == notations.MEASURED, numbers, np.nan)
    wild = find_wild(measured)
    if not wild:
        return []
    middle = np.nanmedian(np.where(np.isin(measured, np.concatenate(wild)), np.nan, measured))
    codes, others = (each[np.where(each < middle, low is None, high is None)] for each in wild)
    notes = []
    if len(codes):
        seen, named = describe_wild(place, codes, measured, participants, first_row)
        setting = f"missing = [{', '.join(named)}]" if named else "`missing`"
        remedy = f"Declare them with {setting}, or set `minimum` and `maximum` to have them used."
        notes.append(f"{seen} They look like codes, and were left out. {remedy if values else _IN_THE_FRAME}")
        is_code = np.isin(measured, codes)
        numbers[is_code], status[is_code] = np.nan, notations.LIKELY_CODE
    if len(others) and not period_of(measured):  # of which the verdict speaks
        seen, _ = describe_wild(place, others, measured, participants, first_row)
        remedy = (
            "List a code under `missing`; `minimum` and `maximum` say what is possible, and `decimal` what 1,234 is."
        )
        notes.append(f"{seen} They were used as they are. {remedy if values else _IN_THE_FRAME}")
    return notes


_IN_THE_FRAME = "If they are codes or slips, make them missing in the frame, with Series.mask or Series.replace."
