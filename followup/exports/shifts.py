"""The shift that each measurement carries, estimated from the exported measurements and the cases' windows."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.design import build_design, compact_codes
from evalqc.detect.fault_sizes import FaultSizes, estimate_fault_sizes
from evalqc.detect.untestable import UntestableError
from evalqc.expectations.blanks import complete_covariates
from evalqc.followup.exports.affected import Affected, Exporter
from evalqc.followup.exports.marks import NO_SPELL
from evalqc.study.subject import Subject


def estimate_shifts(exporter: Exporter, cases: Sequence[Affected], leading: Codes) -> tuple[Floats, Floats]:
    """For each measurement, the shift and its standard error; `leading` is the place in `cases` of its first case.

    It is the sum of the confirmed faults that show there. Where none does, it is the leading case's own.
    """
    rows = exporter.measurements
    shifts, errors = np.full((2, len(rows)), np.nan)
    marks = _list_marks(cases)
    is_faulty = marks["is_fault"] & marks["shown"]
    has_fault = marks["row"].isin(marks["row"][is_faulty])
    summed = marks[np.where(has_fault, is_faulty, leading[marks["row"]] == marks["case"])]
    summed = summed[~summed["row"].isin(summed["row"][summed["spell"] == NO_SPELL])]
    marks = marks[marks["spell"] != NO_SPELL]
    if summed.empty:
        return shifts, errors

    columns = pd.MultiIndex.from_frame(marks[["case", "spell"]]).unique()
    every, certain, wanted = (
        _as_matrix(some, columns, len(rows)) for some in (marks, marks[marks["is_certain"] & marks["shown"]], summed)
    )
    is_fitted = exporter.is_usable & rows["value"].notna().to_numpy()
    is_fitted[marks["row"][marks["uncertain"] & marks["shown"]]] = False  # some of these are sound, and would dilute it
    for (outcome, _), slot in rows.groupby(["outcome", "side"], observed=True, dropna=False).indices.items():
        fitted = slot[is_fitted[slot]]
        if outcome not in exporter.event_outcomes and wanted[slot].nnz and len(fitted):
            with suppress(UntestableError):
                sizes = _estimate(exporter, rows.take(fitted), every[fitted], certain[slot].sum(axis=0) == 0)
                is_seen = (wanted[slot] @ (every[fitted].sum(axis=0) == 0)) == 0
                shifts[slot], errors[slot] = np.where(is_seen, sizes.total(wanted[slot]), np.nan)
    return shifts, errors


def _list_marks(cases: Sequence[Affected]) -> pd.DataFrame:
    """A row for each measurement and each case whose shift it may carry. Corrected values carry none."""
    types: dict[str, type] = {"row": np.intp, "case": np.intp, "spell": np.intp}
    types |= dict.fromkeys(["shown", "uncertain", "is_fault", "is_certain"], np.bool_)
    parts = [
        (
            each.rows,
            place,
            each.spell,
            each.shown,
            each.uncertain,
            each.is_fault,
            each.is_fault or each.case.is_intended,
        )
        for place, each in enumerate(cases)
        if not each.is_corrected
    ]
    return pd.DataFrame(
        {
            name: np.concatenate([np.empty(0, kind), *(np.broadcast_to(part[at], len(part[0])) for part in parts)])
            for at, (name, kind) in enumerate(types.items())
        }
    )


def _as_matrix(marks: pd.DataFrame, columns: pd.MultiIndex, count: int) -> sparse.csr_array:
    at = columns.get_indexer(pd.MultiIndex.from_frame(marks[["case", "spell"]]))
    return sparse.csr_array((np.ones(len(marks)), (marks["row"], at)), shape=(count, len(columns)))


def _estimate(exporter: Exporter, rows: pd.DataFrame, faults: sparse.csr_array, is_doubted: Mask) -> FaultSizes:
    columns = exporter.settings["columns"]
    design = build_design(complete_covariates(rows), [*columns["covariates"], *columns["measurement_covariates"]])
    groupings = [compact_codes(rows[kind]) for kind in Subject._fields]
    groupings.append(compact_codes(12 * rows["date"].dt.year + rows["date"].dt.month))
    return estimate_fault_sizes(rows["value"].to_numpy(float), design.matrix, groupings, faults, is_doubted)
