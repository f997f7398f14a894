"""Add to each flag the hint that a column which the study leaves out explains it."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from evalqc.detect.explaining import Explanation, UnusedColumn, explain
from evalqc.detect.terms import columns_in
from evalqc.detect.untestable import UntestableError
from evalqc.errors import InputError
from evalqc.expectations.blanks import complete_covariates
from evalqc.expectations.screening import USED
from evalqc.extract import limits
from evalqc.extract.names import header_key, header_keys
from evalqc.extract.rows.layout import possible_columns
from evalqc.extract.values import cells, numerals
from evalqc.extract.whole_table import WholeTable
from evalqc.study.cases.findings import Finding, findings_in
from evalqc.study.settings import Study
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX
from evalqc.study.words import listing

ReadTable = Callable[[str], pd.DataFrame]  # one of a run's tables, by its name


def with_hints(
    flags: pd.DataFrame, study: Study, read: ReadTable, read_whole: Callable[[], WholeTable]
) -> pd.DataFrame:
    """The `flags` table, with a sentence added to each `caveat` that has an explanation."""
    found = find_explanations(flags, study, read, read_whole)
    if not any(found):
        return flags
    caveats = (
        " ".join(filter(None, [finding.caveat, explanation and _as_hint(explanation, study)])) or None
        for finding, explanation in zip(findings_in(flags), found, strict=True)
    )
    return flags.assign(caveat=pd.Series(caveats, flags.index, flags["caveat"].dtype))


def find_explanations(
    flags: pd.DataFrame, study: Study, read: ReadTable, read_whole: Callable[[], WholeTable]
) -> list[Explanation | None]:
    """For each flag. The extract is read again only if somebody is flagged, and it has a column to spare."""
    used = header_keys(possible_columns(study))
    if len(flags) and set(map(header_key, read("extract_columns")["column"].dropna())) - used:
        with suppress(InputError, UntestableError):  # the other columns need not be readable
            table = read_whole()
            spare = {
                name: column
                for name, column in table.columns.items()
                if header_keys([name]).isdisjoint(used) and 0 < len(column.categories) <= limits.CATEGORY_LEVELS
            }
            rows = read("measurements")[(read("dispositions")["disposition"] == USED).to_numpy()]
            return [_explain(finding, rows, table, spare, study) for finding in findings_in(flags)]
    return [None] * len(flags)


def _explain(
    finding: Finding, rows: pd.DataFrame, table: WholeTable, spare: Mapping[str, cells.Cells], study: Study
) -> Explanation | None:
    rows = rows[(rows["outcome"] == finding.outcome) & ((rows["side"] == finding.side) if finding.side else True)]
    rows = complete_covariates(rows)
    places = pd.MultiIndex.from_arrays([table.files, table.row_numbers]).get_indexer(
        pd.MultiIndex.from_frame(rows[["source_file", "source_row"]])
    )
    if (places < 0).any():  # the file has changed since it was read
        return None
    columns = {
        name: UnusedColumn(
            column.codes[places].astype(np.intp) + 1, not np.isnan(numerals.to_floats(column.categories)).all()
        )
        for name, column in spare.items()
    }
    covariates = [name.removeprefix(COVARIATE_PREFIX) for name in rows if name.startswith(COVARIATE_PREFIX)]
    within = (rows[COVARIATE_PREFIX + name] for name in columns_in(study.columns.measurement_covariates, covariates))
    materials = cells.groups([each.array for each in within if each.dtype == "category"], len(rows))
    return explain(finding, rows, study.columns.terms, materials, columns)


def advice_on(column: str, study: Study) -> str:
    """A new lot may move each material by another amount."""
    materials = [name for name in study.columns.measurement_covariates if name in study.columns.categorical]
    terms = listing([column, *(f"{material}:{column}" for material in materials[:1])])
    return (
        f"Unless it is worked out from the results, add {terms} to measurement_covariates, and {column} to categorical."
    )


def _as_hint(explanation: Explanation, study: Study) -> str:
    column = f'The column "{explanation.column}", which the study file does not use,'
    if not explanation.is_seen_in_others:
        return f"{column} changed just when this shift began, and may be its cause."
    return (
        f"{column} explains most of this shift: others read the same way when it has the same values. "
        f"{advice_on(explanation.column, study)}"
    )
