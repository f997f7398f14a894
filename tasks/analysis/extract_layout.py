"""The analysis data in the extract's own layout: its rows and columns, with an adjusted value and a mark added."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Mask
from evalqc.expectations.screening import WITHOUT_VALUE
from evalqc.extract.whole_table import WholeTable, read_whole_table
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.analysis_data import build_analysis_data
from evalqc.followup.exports.statistical_files import Codebook
from evalqc.followup.exports.window_names import name_windows, standing_faults
from evalqc.study.settings import Study
from evalqc.tasks.analysis.run_extract import RunExtract


@dataclass(frozen=True)
class MarkedExtract:
    table: WholeTable
    added: pd.DataFrame
    uncertain_rows: int
    notes: list[str]

    def rows(self, *, as_spelled: bool = False) -> pd.DataFrame:
        return pd.concat([self.table.spelled() if as_spelled else self.table.typed(), self.added], axis=1)

    @property
    def codebook(self) -> Codebook:
        return Codebook(self.table.labels, self.table.declared_missing())


def mark_extract(study: Study, exporter: Exporter) -> MarkedExtract:
    run = RunExtract(study, exporter.store, exporter.run.run_id)
    with run.with_every_column() as sources:
        table = read_whole_table(sources, run.settings)
    data, size = build_analysis_data(exporter), len(table.row_numbers)
    row_of = _find_rows(table, data)
    if (row_of < 0).any():
        raise run.read_differently()
    is_usable = exporter.is_usable
    adjusted, marks = _adjust(data, is_usable)
    added: dict[str, pd.Series] = {}
    for column, own in _measurements_by_column(table, data).items():
        for suffix, values in (("adjusted", adjusted), ("mark", marks)):
            at_rows = values[own].set_axis(row_of[own])
            added[f"{column}_{suffix}"] = at_rows[~at_rows.index.duplicated()].reindex(range(size))
    added["fault_window"] = name_windows(exporter, standing_faults(exporter), np.where(is_usable, row_of, -1), size)
    names = {name: _free_name(name, table) for name in added}
    notes = [
        f"The extract has a column `{name}`, so the added one is `{new}`." for name, new in names.items() if new != name
    ]
    uncertain = len(np.unique(row_of[data["window_uncertain"].to_numpy(dtype=bool)]))
    return MarkedExtract(table, pd.DataFrame(added).rename(columns=names), uncertain, [*table.notes, *notes])


def _adjust(data: pd.DataFrame, is_usable: Mask) -> tuple[pd.Series, pd.Series]:
    """Each measurement's adjusted value, and its mark: the first of these that applies."""
    is_faulty = data["in_fault_window"] & data["shift_seen"]
    is_adjusted = is_faulty & data["estimated_shift"].notna()
    marks = {
        None: data["disposition"].isin(WITHOUT_VALUE),
        "not used": ~is_usable,
        "adjusted": is_adjusted,
        "not adjusted": is_faulty,
        "in window": data["in_fault_window"],
        "intended": data["intended"],
        "unchecked": data["case"].notna() & data["check_result"].isna() & ~data["corrected"],
    }
    applies = [pd.Series(each).fillna(False).to_numpy(dtype=bool) for each in marks.values()]
    chosen = np.select(applies, range(len(marks)), len(marks))
    adjusted = (data["value"] - data["estimated_shift"].where(is_adjusted, 0)).where(is_usable)
    return adjusted, pd.Series(pd.array([*marks, "as recorded"], dtype="str")[chosen], index=data.index)


def _find_rows(table: WholeTable, data: pd.DataFrame) -> Codes:
    own = pd.MultiIndex.from_arrays([table.files, table.row_numbers])
    return own.get_indexer(pd.MultiIndex.from_frame(data[["source_file", "source_row"]]))


def _measurements_by_column(table: WholeTable, data: pd.DataFrame) -> dict[str, Mask]:
    """In a long extract, one column holds several outcomes."""
    masks = {name: np.zeros(len(data), bool) for name in table.columns if name in table.outcome_columns.values()}
    for (outcome, side), column in table.outcome_columns.items():
        masks[column] |= ((data["outcome"] == outcome) & (side is None or data["side"] == side)).to_numpy()
    return masks


def _free_name(name: str, table: WholeTable) -> str:
    taken = {column.casefold() for column in table.columns}
    candidates = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(each for each in candidates if each.casefold() not in taken)
