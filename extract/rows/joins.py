"""Bring the columns of another table to the extract's rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.errors import InputError
from evalqc.extract.names import loose
from evalqc.extract.rows.fields import FieldReader
from evalqc.extract.rows.layout import Field, Layout, join_key
from evalqc.extract.rows.records import Records
from evalqc.extract.values import cells, identifiers
from evalqc.extract.values.cells import Cells
from evalqc.study.settings.extract import Join


def join_table(records: Records, reader: FieldReader, join: Join, added: Sequence[Field], layout: Layout) -> Records:
    """`added` are the fields that come from the table. Every row of the extract stays, once."""
    name, notes = reader.request.name, reader.account.notes
    key = join_key(join, reader.study)
    table, ids = _keyed_rows(reader, key, added)
    if not ids.is_unique and join.on is None and (visit := _visit_key(records, reader, layout)):
        key |= visit
        table, ids = _keyed_rows(reader, key, added)
        notes.append(f"{name} was joined on {_columns_of(key)}; `on` under [extract.join] names other columns.")
    unit = "participant" if all(field.role == "participant" for field in key) else "key"
    if not ids.is_unique:
        rows = table.row_numbers[ids == ids[ids.duplicated()][0]]
        raise InputError(
            f"Joining {name} would multiply rows: {ids[ids.duplicated()].nunique():,} {unit}(s) have rows that "
            f"disagree there, first rows {rows[0]} and {rows[1]}. Keep one row for each {_columns_of(key)}, or add "
            "the column that tells them apart, such as the visit, to `on` under [extract.join]."
        )
    own = key_of(records, list(key))
    places = ids.get_indexer(own.categories)
    if len(places) and (places < 0).all():
        raise InputError(
            f"No {unit} of the extract is in {name}. Check `participant` and `on` under [extract.join], "
            f"and that both files write {_columns_of(key)} alike, leading zeros included."
        )
    if (places < 0).any():
        by = "" if unit == "participant" else f" of {_columns_of(key)}"
        notes.append(f"{(places < 0).sum():,} {unit}(s){by} have no row in {name}.")
    if not added:
        notes.append(f"Nothing was taken from {name}: the extract has every column itself.")
    positions: NDArray[np.int64] = cells.per_row(own, places, -1)
    taken = {field: cells.without_unused(table.fields[field].take(positions, allow_fill=True)) for field in added}
    return replace(records, fields=records.fields | taken)


def key_of(records: Records, fields: Sequence[Field]) -> Cells:
    """Each row's key as one text. Only a participant's id depends on case and spaces."""
    columns = [records.fields[field] for field in fields]
    return identifiers.compose(
        [c if f.role == "participant" else cells.rewrite(c, loose) for f, c in zip(fields, columns, strict=True)]
    )


def _keyed_rows(reader: FieldReader, key: Mapping[Field, Field], added: Sequence[Field]) -> tuple[Records, pd.Index]:
    """The table's rows that have a key, without copies, and their keys."""
    table = reader.read([*key.values(), *added])
    ids = key_of(table, list(key.values()))
    is_copy = pd.DataFrame({"key": ids.codes, "content": table.groups(added)}).duplicated().to_numpy()
    kept = ~is_copy & (ids.codes >= 0)
    return table.take(kept), pd.Index(ids[kept]).astype("str")


def _visit_key(records: Records, reader: FieldReader, layout: Layout) -> dict[Field, Field]:
    """The occasion or else the date, where both tables have it."""
    for fields in (layout.occasions, [layout.roles["date"]] if "date" in layout.roles else []):
        if shared := [field for field in fields if field in records.fields and field.column in reader.table.columns]:
            return {field: field for field in shared}
    return {}


def _columns_of(key: Mapping[Field, Field]) -> str:
    return " and ".join(f"`{field.column}`" for field in key)
