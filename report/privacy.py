"""Take out of the tables whatever would amount to one participant's value."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from evalqc.study.cases.findings import Finding
from evalqc.study.store.artifacts.descriptions import DESCRIPTION_SCHEMAS

FEWEST_PARTICIPANTS = 2
_SIZES = (
    *("shift", "shifts", "lower", "upper", "effect", "standard_error", "statistic"),  # a statistic is a shift, rescaled
    *("observed", "fitted", "ratio", "ratio_lower", "ratio_upper", "seen"),
)
_PATTERN_SIZES = ("observed", "seen", "statistic")


def withhold_size(finding: Finding) -> Finding:
    """The finding without its figures, if they rest on one participant."""
    if finding.participants >= FEWEST_PARTICIPANTS or finding.kind.source != "participants":
        return finding
    return dataclasses.replace(
        finding, shift=math.nan, lower=math.nan, upper=math.nan, observed=math.nan, ratio=math.nan, shifts=(), seen=None
    )


def withhold_sizes(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The tables with no size for an evaluator who could not be tested, nor any that rests on one participant."""
    standings = tables["standings"]
    is_hidden = (standings["status"] == "untestable") | (standings["participants"] < FEWEST_PARTICIPANTS)
    hidden = set(itertools.compress(_pairs(standings), is_hidden))
    # The descriptions have no figure that rests on fewer than five participants.
    return {name: table if name in DESCRIPTION_SCHEMAS else _withheld(table, hidden) for name, table in tables.items()}


def _withheld(table: pd.DataFrame, hidden: set[tuple[str, str]]) -> pd.DataFrame:
    is_pattern = "pattern" in table  # whose test does not depend on that of the shift
    sizes = [column for column in (_PATTERN_SIZES if is_pattern else _SIZES) if column in table]
    if not sizes or "evaluator" not in table or table.empty:
        return table
    shown = np.ones(len(table), bool) & (table.get("participants", FEWEST_PARTICIPANTS) >= FEWEST_PARTICIPANTS)
    if hidden and not is_pattern:
        shown &= np.array([pair not in hidden for pair in _pairs(table)])
    return table if shown.all() else table.assign(**{column: table[column].where(shown, None) for column in sizes})


def _pairs(table: pd.DataFrame) -> Iterator[tuple[str, str]]:
    return zip(table["outcome"].tolist(), table["evaluator"].tolist(), strict=True)
