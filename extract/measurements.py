"""From an extract's files to one row per measurement."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Mask
from evalqc.extract import limits
from evalqc.extract.reshaping.long_table import LongTable
from evalqc.extract.reshaping.own_dates import split_by_date
from evalqc.extract.rows.combining import combine, read_sources
from evalqc.extract.rows.filters import Filter
from evalqc.extract.rows.headers import list_columns
from evalqc.extract.rows.layout import Field
from evalqc.extract.rows.records import Account, Records
from evalqc.extract.sources import Source, fetch
from evalqc.extract.values import cells, notations
from evalqc.study.settings import Study

_NOTES_KEPT = 50


@dataclass(frozen=True)
class Ingested:
    measurements: pd.DataFrame
    rows_read: int
    rows_skipped: dict[str, int]  # rows that yield no measurement, by reason
    notes: tuple[str, ...]  # what was decided on the way; never a participant id or a measurement
    extract_columns: pd.DataFrame = field(default_factory=pd.DataFrame)


def load(study: Study, extract: Path | None = None) -> Ingested:
    with fetched(study, extract) as sources:
        return read_measurements(sources, study)


@contextmanager
def fetched(study: Study, extract: Path | None = None) -> Iterator[list[Source]]:
    """The sources, leaving nothing behind. Someone is waiting, so a fresh file is not left to settle."""
    at_once = study.model_copy(update={"extract": study.extract.model_copy(update={"settle_seconds": 0})})
    with tempfile.TemporaryDirectory(prefix="evalqc-") as folder:
        yield fetch(at_once, Path(folder), extract=extract)


def read_measurements(sources: Sequence[Source], study: Study) -> Ingested:
    """Every outcome cell of the sources, in their order. The result depends on the arguments alone."""
    account, tables = Account(), read_sources(sources, study)
    records, layout = combine(tables, study, account)
    passes = select_rows(layout.where, records, layout.values)
    if len(records) and not passes.any():
        account.notes.append("No row matches `where` under [extract].")
    records = account.skip(records, ~passes, "left out by the study's `where`")
    selected = np.column_stack([select_rows(one.where, records, [one.value]) for one in layout.series])
    limits.check_count("The extract", int(np.count_nonzero(selected)), limits.MEASUREMENTS, "measurements")
    unmatched = [
        one.outcome for one, rows in zip(layout.series, selected.T, strict=True) if one.where and not rows.any()
    ]
    wanted = np.asarray(selected.any(axis=1))
    records = account.skip(records, ~wanted, "matches no outcome's `where`")
    records, selected = split_by_date(records, selected[wanted], layout)
    measurements = LongTable(records, selected, layout, study, account).build()
    account.notes.extend(f"No row matches the `where` of outcome `{outcome}`." for outcome in unmatched)
    account.notes.extend(
        f"{count:,} measurement(s) with no response count as {amount}; `no_response_value` sets this."
        for amount, count in account.no_responses.items()
    )
    notes = list(dict.fromkeys(account.notes))
    if len(notes) > _NOTES_KEPT:  # the notes on single files come first, and can run to one for every night
        notes = [f"{len(notes) - _NOTES_KEPT:,} earlier notes are left out.", *notes[-_NOTES_KEPT:]]
    return Ingested(measurements, account.rows_read, dict(account.skipped), tuple(notes), list_columns(tables))


def select_rows(where: Sequence[Filter], records: Records, values: Sequence[Field]) -> Mask:
    selected = np.ones(len(records), bool)
    for one in where:
        selected &= one.select(records.fields[Field("where", one.column)])
    if where:  # a row whose cells do not line up may belong here, and must reach validation
        column = records.fields[values[0]]
        selected |= cells.per_row(column, column.categories == notations.UNREADABLE_CELL, False)
    return selected
