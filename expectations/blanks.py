"""Keeping the measurements whose covariate is blank: when that is safe, and how the statistics are given them."""

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Mask
from evalqc.study.store.artifacts.data import BLANK_SUFFIX, COVARIATE_PREFIX

BLANK_LEVEL = "(blank)"

_MORE_THAN_USUAL = 0.5  # share of an evaluator's measurements, beyond the median evaluator's
_MOST_BLANKS = 2 / 3
_TIMES_THE_OTHERS = 3
_FEWEST_PARTICIPANTS = 10


def evaluators_who_leave_blank(rows: pd.DataFrame, checked: Mask, column: str) -> tuple[str, ...]:
    """Those whose blanks cannot be kept: adjusting for being blank would adjust away a fault of theirs."""
    if not (rows[column].isna() & checked).any():
        return ()
    rows = rows.loc[checked, ["participant", "evaluator", column]]
    blank = rows[column].isna()
    counts = blank.groupby(rows["evaluator"], observed=True).agg(["sum", "size"])
    own, sizes = counts["sum"], counts["size"]
    share, others_share = own / sizes, (own.sum() - own) / (sizes.sum() - sizes)
    participants = rows["participant"][blank].groupby(rows["evaluator"][blank], observed=True).nunique()
    has_most = (own > _MOST_BLANKS * own.sum()) & (share > _TIMES_THE_OTHERS * others_share)
    has_enough = participants.reindex(counts.index, fill_value=0) >= _FEWEST_PARTICIPANTS
    habitual = (share > share.median() + _MORE_THAN_USUAL) | (has_most & has_enough)
    return tuple(sorted(map(str, counts.index[habitual])))


def complete_covariates(rows: pd.DataFrame) -> pd.DataFrame:
    """A blank category becomes a category of its own. A blank number becomes the median, and a new column marks it."""
    filled = {}
    for name in rows.columns:
        if not name.startswith(COVARIATE_PREFIX) or not (blank := rows[name].isna()).any():
            continue
        column = rows[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories.union([BLANK_LEVEL], sort=False)
            filled[name] = column.cat.set_categories(levels).fillna(BLANK_LEVEL)
        else:
            filled[name] = column.fillna(0.0 if blank.all() else column.median())
            filled[name + BLANK_SUFFIX] = blank.astype(np.float64)
    return rows.assign(**filled) if filled else rows
