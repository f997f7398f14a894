"""The columns that each file has, and those that the study needs of it."""

from collections.abc import Sequence

import pandas as pd

from evalqc.extract.names import header_key
from evalqc.extract.rows.combining import File, read_sources
from evalqc.extract.rows.layout import join_key, lay_out
from evalqc.extract.sources import Source
from evalqc.extract.values.notations import SIDE_NAMES
from evalqc.study.settings import Study


def list_columns(tables: Sequence[tuple[str, File]]) -> pd.DataFrame:
    """The `extract_columns` table."""
    rows = []
    for role, (request, table) in tables:
        used = set(map(header_key, table.columns))
        others = [name.strip() for name in table.header if header_key(name) not in used and name.strip()]
        # A file with no known column must still have a row.
        rows += [(request.name, role, name) for name in dict.fromkeys([*table.columns, *others]) or [None]]
    return pd.DataFrame(rows, columns=["source_file", "role", "column"], dtype="str")


def find_columns(sources: Sequence[Source], study: Study) -> pd.DataFrame:
    """The same table, for an extract that gives no measurements because it lacks a column."""
    return list_columns(read_sources(sources, study))


def headers_and_needs(found: pd.DataFrame, study: Study) -> list[tuple[tuple[str, ...], tuple[str, ...]]]:
    """Each distinct header in `extract_columns`, with the columns that the study needs a file of its role to have."""
    columns = found.dropna(subset="column")
    in_extract = set(columns.loc[columns["role"] == "extract", "column"])
    joined = set(columns["column"]) - in_extract
    layout = lay_out(study, in_extract | joined, next((name for name in SIDE_NAMES if name in in_extract), None))
    needs = {
        role: [field.column for field in join_key(join, study).values()] for role, join in study.extract.joins.items()
    }
    first_key = [field.column for join in list(study.extract.joins.values())[:1] for field in join_key(join, study)]
    named = [field for field in layout.fields if field.role != "side" or study.columns.side]
    needs["extract"] = [*(field.column for field in named if field.column not in joined), *first_key]
    pairs = [
        (tuple(file["column"].dropna()), tuple(dict.fromkeys(needs[role])))
        for (role, _), file in found.groupby(["role", "source_file"], sort=False)
    ]
    return list(dict.fromkeys(pairs))
