"""Name the confirmed windows in which each row lies, as one category that a model can be given."""

import datetime as dt
from collections.abc import Sequence

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes
from evalqc.followup.exports.affected import Affected, Exporter
from evalqc.study.cases.case import Case


def standing_faults(exporter: Exporter) -> list[Affected]:
    """The confirmed faults whose records have not been corrected."""
    confirmed = (exporter.affected_by(case) for case in exporter.cases if case.is_confirmed)
    return [affected for affected in confirmed if affected.is_fault]


def name_windows(exporter: Exporter, faults: Sequence[Affected], row_of: Codes, rows: int) -> pd.Series:
    """Such as `case 1; case 3 (uncertain)`, and missing outside every window.

    Where a fault changed its size, the days from then on have a name of their own: `case 1 from 2025-06-02`.
    `row_of` gives each measurement's row, or -1 if it counts for none.
    """
    names = np.full(rows, "", dtype=object)
    for fault in faults:
        own = np.full(len(fault.rows), f"; case {fault.case.number}", dtype=object)
        days = exporter.measurements["date"].take(fault.rows)
        for change in _changes_of_size(fault.case):
            own[(days >= pd.Timestamp(change)).to_numpy()] = f"; case {fault.case.number} from {change}"
        own[fault.uncertain] += " (uncertain)"
        at, first = np.unique(row_of[fault.rows], return_index=True)
        names[at[at >= 0]] += own[first[at >= 0]]
    return pd.Series(names, dtype="str").str.removeprefix("; ").replace("", None)


def _changes_of_size(case: Case) -> list[dt.date]:
    shifts = (window for finding, window in zip(case.findings, case.windows, strict=True) if finding.kind.has_size)
    return sorted({window.likely_first or dt.date.min for window in shifts})[1:]
