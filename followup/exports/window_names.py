"""Name the confirmed windows in which each row lies, as one category that a model can be given."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes
from evalqc.followup.exports.affected import Affected, Exporter


def standing_faults(exporter: Exporter) -> list[Affected]:
    """The confirmed faults whose records have not been corrected."""
    confirmed = (exporter.affected_by(case) for case in exporter.cases if case.is_confirmed)
    return [affected for affected in confirmed if affected.is_fault]


def name_windows(faults: Sequence[Affected], row_of: Codes, rows: int) -> pd.Series:
    """Such as `case 1; case 3 (uncertain)`, and missing outside every window.

    `row_of` gives each measurement's row, or -1 if it counts for none.
    """
    names = np.full(rows, "", dtype=object)
    for fault in faults:
        within, uncertain = (np.setdiff1d(row_of[rows], -1) for rows in (fault.rows, fault.rows[fault.uncertain]))
        names[within] += f"; case {fault.case.number}"
        names[uncertain] += " (uncertain)"
    return pd.Series(names, dtype="str").str.removeprefix("; ").replace("", None)
