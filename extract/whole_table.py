"""The extract as the study's own table: every row and column, with files stacked, corrected and joined as in a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evalqc.errors import InputError
from evalqc.extract.formats import Table, read_table
from evalqc.extract.names import header_key, locate, some_of
from evalqc.extract.rows.combining import File, read_sources, stack_and_join
from evalqc.extract.rows.dictionary import apply_dictionary
from evalqc.extract.rows.layout import Field, Layout, lay_out
from evalqc.extract.rows.records import Account, Records
from evalqc.extract.sources import Source
from evalqc.extract.values import cells, notations, numerals
from evalqc.extract.values.cells import Cells
from evalqc.study.settings import Study

_JOINED_ROW = "\0joined row"  # no header is spelled so
_WHOLE_NUMBER = r"-?[0-9]+"
_CHANGED_AS_A_NUMBER = r"-?0[0-9].*|\+.*|-?[0-9]{16,}"  # 007, +4420…, and more digits than a float keeps
_ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?)?"
_ID_ROLES = ("participant", "evaluator", "device", "site")


@dataclass(frozen=True)
class WholeTable:
    """Cells are spelled as their files have them, except that the decimal mark is a point."""

    columns: dict[str, Cells]
    files: Cells
    row_numbers: np.ndarray
    labels: dict[str, dict[str, str]]
    missing_codes: dict[str, set[str]]  # those that a file itself declares
    text_columns: set[str]  # stored as text, or holding ids that are not whole numbers
    outcome_columns: dict[tuple[str, str | None], str]  # by outcome, and by side where each side has a column
    notes: list[str]

    def spelled(self) -> pd.DataFrame:
        return pd.DataFrame({name: pd.Series(column).astype("str") for name, column in self.columns.items()})

    def typed(self) -> pd.DataFrame:
        """A column becomes numbers, dates or truth values only if every cell can, with nothing lost."""
        return pd.DataFrame({name: self._typed(name) for name in self.columns})

    def declared_missing(self) -> dict[str, pd.Series]:
        """By column, the code in each row that its file declares missing. `typed` has a blank there."""
        columns = {name: pd.Series(self.columns[name]) for name, codes in self.missing_codes.items() if codes}
        return {name: each[each.isin(self.missing_codes[name])].astype(object) for name, each in columns.items()}

    def _typed(self, name: str) -> pd.Series:
        column = self.columns[name]
        if name in self.text_columns:
            return pd.Series(column).astype("str")
        filled = cells.without(column, _is_blank(column) | column.categories.isin(self.missing_codes[name]))
        texts = filled.categories
        numbers = numerals.to_floats(texts)
        if not (np.isnan(numbers).any() or texts.str.fullmatch(_CHANGED_AS_A_NUMBER).any()):
            kind = "Int64" if texts.str.fullmatch(_WHOLE_NUMBER).all() else "float64"
            return pd.Series(cells.per_row(filled, numbers, np.nan)).astype(kind)
        if texts.isin(["true", "false"]).all():
            return pd.Series(cells.per_row(filled, texts == "true", np.nan)).astype("boolean")
        if texts.str.fullmatch(_ISO_DATE).all():
            moments = pd.to_datetime(texts, format="ISO8601", errors="coerce")
            if moments.notna().all():
                return pd.Series(moments.take(filled.codes, fill_value=pd.NaT))
        return pd.Series(column).astype("str")


def read_whole_table(sources: Sequence[Source], study: Study) -> WholeTable:
    """Rows that a later file replaced are left out. A joined table adds the columns that the extract lacks."""
    used, notes = read_sources(sources, study), list[str]()
    dictionary = next((source for source in sources if source.role == "dictionary"), None)
    id_keys = {header_key(field.column) for field in lay_out(study, ()).fields if field.role in _ID_ROLES}
    whole = [_with_decimal_points(_read_every_column(file, dictionary, notes), file, id_keys) for _, file in used]
    try:
        records, layout = _join_by_content(used, whole, study)
    except InputError:
        whole = [
            table if role == "extract" else _only(table, file.table.columns)
            for (role, file), table in zip(used, whole, strict=True)
        ]
        records, layout = _join_by_content(used, whole, study)
        notes.append("A joined table has several rows for one of the extract's, so only its columns in use were taken.")

    names: dict[str, str] = {}  # by key, as the first file to have the column spells it
    tables = [_renamed(table, names) for table in whole]
    own = {file.request.name: table for (role, file), table in zip(used, tables, strict=True) if role == "extract"}
    columns = _stacked(own, records)
    for (role, _), table in zip(used, tables, strict=True):
        if role != "extract":
            joined = records.fields[Field("key", _JOINED_ROW + role)]
            places = cells.per_row(joined, joined.categories.astype(int), -1)
            added = {name: column for name, column in table.columns.items() if name not in columns}
            columns |= {name: cells.without_unused(each.take(places, allow_fill=True)) for name, each in added.items()}

    def name_of(field: Field) -> str:
        return list(columns)[locate(list(columns), [field.column], "The extract")[field.column]]

    return WholeTable(
        columns=columns,
        files=records.files,
        row_numbers=records.row_numbers,
        labels={name: labels for name in columns if (labels := _labels_of(name, tables, notes))},
        missing_codes={name: set().union(*(each.missing_codes.get(name, ()) for each in tables)) for name in columns},
        text_columns={name for table in tables for name in table.text_columns}
        | {name for name in columns if header_key(name) in id_keys and not _holds_whole_numbers(columns[name])},
        outcome_columns={(series.outcome, series.side): name_of(series.value) for series in layout.series},
        notes=list(dict.fromkeys(notes)),
    )


def _read_every_column(file: File, dictionary: Source | None, notes: list[str]) -> Table:
    """In the file's order, and under its names."""
    request, used = file
    names = list(locate(used.header or list(used.columns), None, request.name))
    try:  # the names in use tell where the header is
        table = read_table(replace(request, wanted=[*used.columns, *names]))
    except InputError:  # a column holds lists, and is passed over unless it is asked for
        table = read_table(replace(request, wanted=None))
    if not np.array_equal(table.row_numbers, used.row_numbers):
        raise InputError(f"The columns of {request.name} cannot all be read. Give it one header row, above the data.")
    table = replace(table, columns={name: table.columns[name] for name in names if name in table.columns})
    if dictionary:
        apply_dictionary(dictionary.path, table)
    if lost := [name for name in names if name not in table.columns]:
        notes.append(f"Left out, since they could not be read or kept: {some_of(lost)} of {request.name}.")
    if unnamed := len(used.header or names) - len(names):
        notes.append(f"Left out, since they have no name: {unnamed:,} column(s) of {request.name}.")
    return table


def _with_decimal_points(whole: Table, file: File, id_keys: set[str]) -> Table:
    """Other text in a column of numbers, such as NR among thresholds, stays as it is."""
    if not _has_decimal_commas(file, whole):
        return whole
    used = set(map(header_key, file.table.columns))
    respelled = {
        name: cells.rewrite(column, lambda text: numerals.plain_spelling(text, ",") or text)
        for name, column in whole.columns.items()
        if header_key(name) not in id_keys
        and (header_key(name) in used or _could_be_numbers(column))
        and "." not in numerals.marks_in([column], ())  # as in the fields that REDCap calculates
    }
    return replace(whole, columns=whole.columns | respelled)


def _has_decimal_commas(file: File, whole: Table) -> bool:
    """Between commas, `1,2` in a column that the study does not use is as likely a list."""
    if whole.delimiter is None or file.request.options.decimal:
        return whole.delimiter is not None and file.request.options.decimal == ","
    telling = file.table if whole.delimiter == "," else whole
    return numerals.marks_in(filter(_could_be_numbers, telling.columns.values()), ()) == {","}


def _could_be_numbers(column: Cells) -> bool:
    return bool((column.categories.str.fullmatch(r"-?[0-9.,]+") | _is_blank(column)).all())


def _join_by_content(used: Sequence[tuple[str, File]], whole: Sequence[Table], study: Study) -> tuple[Records, Layout]:
    """Each joined row is named by the first that has the same cells, so that the join refuses rows that disagree."""
    tables, also = [], {}
    for (role, file), table in zip(used, whole, strict=True):
        if role != "extract":
            content = cells.groups(list(table.columns.values()), len(table.row_numbers))
            first = np.unique(content, return_index=True)[1]
            also[role] = Field("key", _JOINED_ROW + role)
            named = {also[role].column: cells.from_texts(list(map(str, first)))[content]}
            file = File(file.request, replace(file.table, columns=file.table.columns | named))
        tables.append((role, file))
    return stack_and_join(tables, study, Account(), also)


def _only(table: Table, names: Mapping[str, Cells]) -> Table:
    keys = set(map(header_key, names))
    return replace(table, columns={name: each for name, each in table.columns.items() if header_key(name) in keys})


def _renamed(table: Table, names: dict[str, str]) -> Table:
    """`Test date` in one file is `test_date` in another. Two such columns in one file stay two."""
    keys = list(map(header_key, table.columns))
    new = {
        name: names.setdefault(key, name) if keys.count(key) == 1 else name
        for name, key in zip(table.columns, keys, strict=True)
    }
    return replace(
        table,
        columns={new[name]: column for name, column in table.columns.items()},
        labels={new[name]: labels for name, labels in table.labels.items() if name in new},
        missing_codes={new[name]: codes for name, codes in table.missing_codes.items() if name in new},
        text_columns=[new[name] for name in table.text_columns if name in new],
    )


def _stacked(tables: Mapping[str, Table], records: Records) -> dict[str, Cells]:
    """A column is blank in the rows of a file that lacks it."""
    is_kept = np.concatenate(
        [np.isin(table.row_numbers, records.row_numbers[records.files == file]) for file, table in tables.items()]
    )
    columns = {}
    for name in dict.fromkeys(name for table in tables.values() for name in table.columns):
        parts = [table.columns.get(name, cells.blank(len(table.row_numbers))) for table in tables.values()]
        columns[name] = cells.without_unused(cells.concatenate(parts)[is_kept])
    return columns


def _labels_of(name: str, tables: Sequence[Table], notes: list[str]) -> dict[str, str]:
    pairs = dict.fromkeys(pair for table in tables for pair in table.labels.get(name, {}).items())
    if len(labels := dict(list(pairs))) < len(pairs):
        notes.append(f"Column `{name}` has lost its labels, since the files give one code different ones.")
        return {}
    return labels


def _holds_whole_numbers(column: Cells) -> bool:
    return bool((column.categories.str.fullmatch(rf"{_WHOLE_NUMBER}(\.0+)?") | _is_blank(column)).all())


def _is_blank(column: Cells) -> np.ndarray:
    texts, is_blank = column.categories, np.zeros(len(column.categories), bool)
    words = np.flatnonzero(np.isnan(numerals.to_floats(texts)))
    is_blank[words] = [notations.is_empty(text) or notations.is_special_missing(text) for text in texts[words].tolist()]
    return is_blank
