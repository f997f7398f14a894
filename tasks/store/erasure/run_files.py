"""A run's tables, manifest and texts without the erased participants."""

import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evalqc.detect.arrays import Mask
from evalqc.study.privacy.mentions import Mentions

_FIXED_IN_MANIFEST = ("run_id", "settings", "versions", "files")


def find_rows(table: pa.Table, ids: Collection[str], source_rows: Mapping[str, Sequence[int]]) -> Mask:
    """By id or, since a row that could not be read has none here, by its place in the extract."""
    theirs = np.zeros(len(table), bool)
    if "participant" in table.column_names:
        theirs |= _is_among(table["participant"], pa.array(list(ids), pa.string()))
    if {"source_file", "source_row"} <= set(table.column_names):
        for name, rows in source_rows.items():
            in_file = _is_among(table["source_file"], pa.array([name]))
            theirs |= in_file & _is_among(table["source_row"], pa.array(rows, pa.int64()))
    return theirs


def remove_rows(table: pa.Table, theirs: Mask) -> pa.Table:
    """Parquet stores a column's whole dictionary, so each is made anew from the rows that stay."""
    rest = table.filter(pa.array(~theirs))
    for position, field in enumerate(rest.schema):
        if pa.types.is_dictionary(field.type):
            column = rest[position].combine_chunks()
            used = column.indices.unique().drop_null().sort()
            compact = pa.DictionaryArray.from_arrays(pc.index_in(column.indices, used), column.dictionary.take(used))
            rest = rest.set_column(position, field, compact.cast(field.type))
    return rest


def remove_mentions(table: pa.Table, mentions: Mentions) -> pa.Table:
    """The same object if there is none."""
    for position, field in enumerate(table.schema if mentions.ids else ()):
        column = table[position].combine_chunks()
        is_label = pa.types.is_dictionary(field.type)
        texts = column.dictionary if is_label else column.flatten() if pa.types.is_list(field.type) else column
        if field.name != "participant" and pa.types.is_string(texts.type) and mentions.find_among(texts):
            if is_label:
                cleared = pa.array(mentions.remove_from(texts.to_pylist())).take(column.indices).cast(field.type)
            else:
                cleared = pa.array(mentions.remove_from(column.to_pylist()), field.type)
            table = table.set_column(position, field, cleared)
    return table


def clear_manifest(file: Path, mentions: Mentions) -> bytes | None:
    """None if it has no mention."""
    manifest: dict[str, Any] = json.loads(file.read_bytes())
    cleared = {
        key: value if key in _FIXED_IN_MANIFEST else mentions.remove_from(value) for key, value in manifest.items()
    }
    return None if cleared == manifest else (json.dumps(cleared, indent=2) + "\n").encode()


def clear_text(file: Path, mentions: Mentions) -> bytes | None:
    text = file.read_bytes().decode(errors="replace")
    return mentions.remove_from(text).encode() if mentions.occur_in(text) else None


def _is_among(column: pa.ChunkedArray, values: pa.Array) -> Mask:
    return pc.is_in(column, values).to_numpy(zero_copy_only=False)
