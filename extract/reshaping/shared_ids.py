"""Notice when one participant id seems to stand for several people."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Mask
from evalqc.extract.names import words_of
from evalqc.extract.values import cells
from evalqc.extract.values.cells import Cells

AGE_NAME = r"^age|age$|ridageyr|ageyrs?"
SEX_NAME = r"sex|gender|riagendr"

_YEARS_OF_ROUNDING = 2
_YEARS_OF_FOLLOW_UP = 15  # what one person's ages may span where no date says when they were seen
_OTHER_UNITS = r"months?|mo|mos|days?|weeks?|wks?|group|band|cat|category"
_SEEN_AT_SEVERAL_SITES = 0.5


def find_shared_ids(participants: Cells, days: Any, sites: Cells | None, covariates: Mapping[str, Any]) -> str | None:
    """A sentence on the ids that have two ages or sexes, or that every site uses. It ends before the remedy."""
    if len(participants.categories) >= np.count_nonzero(participants.codes >= 0):
        return None
    signs = [
        f"{differ.sum():,} participant id(s) have values of `{name}` that one person cannot have"
        for name, differ in find_clashes(participants, days, covariates).items()
        if differ.any()
    ]
    if sites is not None and (several := _spans(_as_numbers(sites), participants) > 0).mean() > _SEEN_AT_SEVERAL_SITES:
        signs.append(f"{several.sum():,} participant id(s) occur at several sites")
    return "; ".join(signs) + "." if signs else None


def find_clashes(participants: Cells, days: Any, covariates: Mapping[str, Any]) -> dict[str, Mask]:
    """For each covariate that is a sex or an age: which ids have values that one person cannot have."""
    clashes = {}
    for name, column in covariates.items():
        if _is_named(name, SEX_NAME):
            clashes[name] = _spans(_as_numbers(column), participants) > 0
        elif _is_named(name, AGE_NAME) and not _is_named(name, _OTHER_UNITS) and isinstance(column, np.ndarray):
            clashes[name] = _ages_differ(column, days, participants)
    return clashes


def _ages_differ(ages: Any, days: Any, participants: Cells) -> Mask:
    spans = _spans(ages, participants)
    if days is None or not (spans > _YEARS_OF_ROUNDING).any():
        return spans > _YEARS_OF_FOLLOW_UP
    years = (days - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") / 365.25
    # The age may be the one at enrolment, which stays, or the one on the day, which keeps step with the date.
    return (spans > _YEARS_OF_ROUNDING) & (spans - _spans(years, participants) > _YEARS_OF_ROUNDING)


def _spans(values: Any, participants: Cells) -> Any:
    lowest, highest = cells.extremes(values, participants)
    return highest - lowest


def _as_numbers(column: Any) -> Any:
    return np.where(column.codes < 0, np.nan, column.codes) if isinstance(column, pd.Categorical) else column


def _is_named(name: str, pattern: str) -> bool:
    return bool(re.search(rf"\b(?:{pattern})\b", words_of(name)))
