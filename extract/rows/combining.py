"""From the sources to one set of records: files stacked, corrections applied, other tables joined."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.errors import MissingColumnsError
from evalqc.extract import limits
from evalqc.extract.formats import Request, Table, read_table
from evalqc.extract.names import header_key, nearest
from evalqc.extract.rows import longitudinal
from evalqc.extract.rows.dictionary import apply_dictionary
from evalqc.extract.rows.fields import FieldReader
from evalqc.extract.rows.joins import join_table, key_of
from evalqc.extract.rows.layout import Field, Layout, join_key, lay_out, possible_columns
from evalqc.extract.rows.records import Account, Records, stacked
from evalqc.extract.sources import Source
from evalqc.extract.values import cells, identifiers, sides
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.notations import SIDE_NAMES
from evalqc.study.settings import Study
from evalqc.study.settings.extract import id_columns


class File(NamedTuple):
    request: Request
    table: Table


def read_source(source: Source, study: Study) -> File:
    """One extract or joined table, with every column that the study might use."""
    wanted = possible_columns(study)
    if join := study.extract.joins.get(source.role):
        key = [field.column for field in join_key(join, study).values()]
        names = dict.fromkeys([*key, *id_columns(join.participant), *wanted])
        request = Request(source.path, source.name, join, list(names), "[extract.join]")
    else:
        wanted.extend(longitudinal.STRUCTURE_COLUMNS)
        if study.columns.side is None and not all(study.settings_of(name).sides for name in study.outcomes):
            wanted.extend(SIDE_NAMES)
        request = Request(source.path, source.name, study.extract, wanted)
    return File(request, read_table(request))


def read_sources(sources: Sequence[Source], study: Study) -> list[tuple[str, File]]:
    """Each table with its role, the extract's labelled by REDCap's dictionary if there is one."""
    dictionary = next((source for source in sources if source.role == "dictionary"), None)
    files, rows = [], 0
    for source in sources:
        if source.role == "extract" or source.role in study.extract.joins:
            file = read_source(source, study)
            if source.role == "extract":
                rows += len(file.table.row_numbers)
                limits.check_count("The extract", rows, limits.ROWS, "rows")
                if dictionary:
                    apply_dictionary(dictionary.path, file.table)
            files.append((source.role, file))
    return files


def combine(tables: Sequence[tuple[str, File]], study: Study, account: Account) -> tuple[Records, Layout]:
    return longitudinal.measurement_rows(*stack_and_join(tables, study, account, {}), study, account)


def stack_and_join(
    tables: Sequence[tuple[str, File]], study: Study, account: Account, also: Mapping[str, Field]
) -> tuple[Records, Layout]:
    """Every row that no later file replaced. `also` has, by a join's role, one more field to take from its table."""
    files = [file for role, file in tables if role == "extract"]
    joined = {role: file for role, file in tables if role != "extract"}
    for _, table in files:
        account.rows_read += len(table.row_numbers) + sum(table.skipped.values())
        account.skipped.update(table.skipped)
    account.notes.extend(note for _, file in tables for note in file.table.notes)
    table_of = _find_tables_of_columns(files, joined, study)
    ear_column = _ear_column(files, study)
    layout = lay_out(study, table_of, ear_column)
    if ear_column and "side" in layout.roles:
        account.notes.append(f"Column `{ear_column}` was taken as the side; `side` under [columns] names another.")
    own = [field for field in layout.fields if table_of.get(field.column, "extract") == "extract"]
    parts = []
    for file in files:
        _require([field.column for field in own], file, [name for _, table in joined.values() for name in table.header])
        structure = longitudinal.structure_fields(file.table.columns)
        records = FieldReader(file.table, file.request, study, layout, account).read([*own, *structure])
        parts.append(longitudinal.with_standard_names(records))
    records = _without_superseded(parts, layout, study, account)
    for role, (request, table) in joined.items():
        added = [field for field in layout.fields if table_of.get(field.column) == role]
        added += [also[role]] if role in also else []
        reader = FieldReader(table, request, study, layout, account)
        records = join_table(records, reader, study.extract.joins[role], added, layout)
    return records, layout


def participants_in(source: Source, table: Table, study: Study) -> Cells | None:
    """Each row's participant as the measurements spell them; None for a table that is not about participants."""
    names = id_columns(study.columns.participant)
    if not names or source.role == "dictionary":
        return None
    if join := study.extract.joins.get(source.role):
        key = {header_key(own.column): their.column for own, their in join_key(join, study).items()}
        is_keyed_by_them = all(header_key(name) in key for name in names)
        names = (
            tuple(key[header_key(name)] for name in names)
            if is_keyed_by_them
            else id_columns(join.participant) or names
        )
        if not is_keyed_by_them and not table.columns.keys() >= set(names):
            return None
    _require(names, File(Request(source.path, source.name, study.extract, None), table))
    return identifiers.compose([identifiers.tidy(table.columns[name]) for name in names])


def join_keys(source: Source, table: Table, study: Study) -> dict[str, Cells]:
    """For each join whose key this table holds, by its role: each row's key, spelled alike on both sides."""
    options = study.extract.joins.get(source.role, study.extract)
    reader = FieldReader(table, Request(source.path, source.name, options, None), study, lay_out(study, ()), Account())
    keys = {}
    for role, join in study.extract.joins.items():
        key = join_key(join, study)
        fields = list(key.values() if role == source.role else key)
        if all(field.column in table.columns for field in fields):
            keys[role] = key_of(reader.read(fields), fields)
    return keys


def _find_tables_of_columns(files: Sequence[File], joined: dict[str, File], study: Study) -> dict[str, str]:
    """The role of the first table that has each column. A join's key must come from a table before it."""
    table_of = {name: "extract" for _, table in files for name in table.columns}
    for role, file in joined.items():
        key = join_key(study.extract.joins[role], study)
        _require([field.column for field in key.values()], file)
        table_of = {field.column: "extract" for field in key} | table_of
        table_of = dict.fromkeys(file.table.columns, role) | table_of
    return table_of


def _ear_column(files: Sequence[File], study: Study) -> str | None:
    if study.columns.side is None:
        for name in SIDE_NAMES:
            columns = [table.columns[name] for _, table in files if name in table.columns]
            labels = {code: label for _, table in files for code, label in table.labels.get(name, {}).items()}
            labels |= study.columns.side_aliases
            if len(columns) == len(files):
                column = cells.concatenate(columns)
                if sides.holds_ears(cells.respell(column, [labels.get(text, text) for text in column.categories])):
                    return name
    return None


def _require(names: Collection[str], file: File, other_header: Collection[str] = ()) -> None:
    request, table = file
    absent = tuple(name for name in dict.fromkeys(names) if name not in table.columns)
    if not absent:
        return
    used = set(map(header_key, table.columns))
    unused = [name for name in (*table.header, *table.not_exported, *other_header) if header_key(name) not in used]
    described = [f"`{name}`" + (f" (is it `{near}`?)" if (near := nearest(name, unused)) else "") for name in absent]
    remedy = "Correct the name in the settings, or add the column to the export."
    if set(map(header_key, absent)) & set(map(header_key, table.not_exported)):
        remedy = (
            "REDCap did not export it: give the token's user the Full Data Set export right, or add it to the report."
        )
        described = [f"`{name}`" for name in absent]
    if not table.header:
        remedy = "It seems to have no row of column names. Export it with one."
    raise MissingColumnsError(f"{request.name} has no column {', '.join(described)}.", absent, remedy)


def _without_superseded(parts: Sequence[Records], layout: Layout, study: Study, account: Account) -> Records:
    """A row replaces the rows of earlier files that have its key. Repeats within one file are left for validation."""
    records = stacked(parts)
    keys = list(layout.keys)
    if study.extract.row_key is None and layout.participant:
        roles = [layout.roles[role] for role in ("date", "side") if role in layout.roles]
        keys = [*layout.participant, *roles, *layout.occasions, *layout.conditions, *longitudinal.STRUCTURE]
    keys = [key for key in keys if key in records.fields]
    if len(parts) < 2 or not keys:
        return records
    file_number = pd.Series(np.repeat(np.arange(len(parts)), [len(part) for part in parts]))
    last_file = file_number.groupby(records.groups(keys)).transform("max")
    identifying = [key for key in keys if key == keys[0] or key.role == keys[0].role == "participant"]
    superseded = (file_number < last_file).to_numpy() & records.are_filled(identifying)
    if superseded.any():
        account.notes.append(
            f"{superseded.sum():,} row(s) were replaced by a later file's row with the same "
            f"{', '.join(dict.fromkeys(f'`{key.column}`' for key in keys))}; `row_key` sets these columns."
        )
    return account.skip(records, superseded, "superseded by a later file")
