"""The columns of other tables, brought to the extract's rows so that they can be given roles too."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

from evalqc.errors import EvalqcError, InputError
from evalqc.extract.formats import Request, Table, read_table
from evalqc.extract.names import header_key, locate
from evalqc.extract.proposal.relations import MOST, NEARLY_ALL
from evalqc.extract.values import cells, identifiers
from evalqc.study.settings.extract import FileOptions, Join

# A survey's repeat has the first column, which points to the second in its parent form.
_LINKS = {"PARENT_KEY": "KEY", "_parent_index": "_index", "interview__key": "interview__key"}
_MOST_TABLES = 30
_SAMPLED = 100


@dataclass
class Joined:
    settings: list[tuple[Path, dict[str, Any]]] = field(default_factory=list)  # of each parent form that was found
    on: dict[str, str] | None = None  # for the user's one join, if that does not say
    inherited: set[str] = field(default_factory=set)  # columns whose cells are now repeated over several rows
    is_whole: bool = True  # whether the table has every column that a run will have
    problems: list[str] = field(default_factory=list)


def join_parents(request: Request, table: Table) -> Joined:
    """Add to a repeat's table the columns of its parent, which says who measured and when."""
    own, joined = next((name for name in _LINKS if name in table.columns), None), Joined()
    for path, options, other in _tables_beside(request, table, _LINKS[own]) if own else ():
        assert own
        is_keyed_alike = own == _LINKS[own]
        # Survey Solutions keys every table by the interview. Of those, the questionnaire and the diagnostics help.
        helps = not is_keyed_alike or other.columns.keys() & {"sssys_irnd", "responsible"}
        if helps and _share_found(table, own, other, _LINKS[own]) > NEARLY_ALL:
            added = _attach(table, own, other, _LINKS[own])
            joined.inherited |= added if len(table.columns[own].categories) < len(table.row_numbers) else set()
            joined.settings.append((path, options | {"on": {own: _LINKS[own]}}))
            if not is_keyed_alike:
                break
    return joined


def join_given(request: Request, table: Table, joins: list[Join], folder: Path) -> Joined:
    """Add the columns of the user's joins, where one column links the tables. The dry run judges the others."""
    joined = Joined()
    for join in joins:
        path = folder / Path(join.path).expanduser()
        try:
            other = read_table(Request(path, path.name, join, None, "[extract.join]"))
        except (EvalqcError, OSError):
            joined.is_whole = False
            continue
        links = _possible_links(table, other, join)
        if link := next((each for each in links if _share_found(table, each[0], other, each[1]) > MOST), None):
            _attach(table, link[0], other, link[1])
            if len(joins) == 1 and not join.on and not join.participant:
                joined.on = dict([link])
        else:
            joined.is_whole = False
            joined.problems += _ids_within_longer_names(table, other, request.name, path.name)
    return joined


def _possible_links(table: Table, other: Table, join: Join) -> list[tuple[str, str]]:
    """Pairs of the extract's column and the other table's. Without `on`, the same name or else an id's."""
    if join.on:
        named = join.on if isinstance(join.on, dict) else {join.on: join.on} if isinstance(join.on, str) else {}
        own, theirs = list(table.columns), list(other.columns)
        found = [locate(own, named, "The extract").values(), locate(theirs, named.values(), join.path).values()]
        return [(own[at], theirs[to]) for at, to in zip(*found, strict=False)] if len(named) == 1 else []
    pairs = [
        (own, theirs) for own in table.columns for theirs in other.columns if header_key(own) == header_key(theirs)
    ]
    return [*pairs, *((own, theirs) for own in list(table.columns)[:1] for theirs in list(other.columns)[:1])]


def _share_found(table: Table, own: str, other: Table, theirs: str) -> float:
    """Of the extract's keys. None is found in a table that has several rows for one."""
    keys, ids = identifiers.tidy(table.columns[own]), identifiers.tidy(other.columns[theirs])
    return (
        float(keys.categories.isin(ids.categories).mean())
        if len(ids.categories) == len(ids) and len(keys.categories)
        else 0.0
    )


def _attach(table: Table, own: str, other: Table, theirs: str) -> set[str]:
    keys, ids = identifiers.tidy(table.columns[own]), identifiers.tidy(other.columns[theirs])
    row_of = dict(zip(ids, range(len(ids)), strict=True))
    rows = cells.per_row(keys, [row_of.get(key, -1) for key in cells.spellings(keys)], -1)
    known = set(map(header_key, table.columns))
    added = [name for name in other.columns if header_key(name) not in known]
    for name in added:
        table.columns[name] = cells.without_unused(other.columns[name].take(rows, allow_fill=True))
        table.labels[name] = other.labels.get(name, {})
        table.missing_codes[name] = other.missing_codes.get(name, set())
    return set(added)


def _ids_within_longer_names(table: Table, other: Table, file: str, other_file: str) -> Iterator[str]:
    """As `sub-01` is within BIDS' `sub-01_ses-02_T1w`."""
    keys = {
        name: set(column.categories) for name, column in other.columns.items() if len(column.categories) == len(column)
    }
    for own, column in table.columns.items():
        texts = column.categories[:_SAMPLED]
        beginnings = [{text[: mark.start()] for mark in re.finditer(r"[-_/ ]", text)} for text in texts]
        for theirs, ids in keys.items():
            if sum(not ids.isdisjoint(each) for each in beginnings) > MOST * len(texts):
                yield (
                    f"{other_file} cannot be joined: `{own}` of {file} holds its `{theirs}` with a suffix. "
                    f"Add a column `{theirs}` to {file}, with the id alone."
                )


def _tables_beside(request: Request, table: Table, key: str) -> Iterator[tuple[Path, dict[str, Any], Table]]:
    """The tables that have this column: the first sheet, an archive's other members, or the files beside this one."""
    path, places = request.path, list[tuple[Path, dict[str, Any]]]()
    if member := table.picked.get("member", request.options.member):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            places = [(path, {"member": name}) for name in _likely_parents(member, archive.namelist())]
    elif "sheet" in table.picked or request.options.sheet is not None:
        places = [(path, {"sheet": 1})]
    else:
        places = [
            (path.with_name(name), {})
            for name in _likely_parents(path.name, [each.name for each in path.parent.iterdir()])
        ]
    for other, options in places:
        with suppress(InputError, OSError):
            found = read_table(replace(request, path=other, name=other.name, options=FileOptions(**options)))
            if key in found.columns and found.header != table.header:
                yield other, options, found


def _likely_parents(own: str, names: list[str]) -> list[str]:
    """Files of the same format, those first whose name this one's begins with: `form.csv` for `form-children.csv`."""
    own_path = PurePosixPath(own)
    paths = [PurePosixPath(name) for name in sorted(names) if name != own and name.endswith(own_path.suffix)]
    paths.sort(key=lambda path: (not own_path.stem.startswith(path.stem), -len(path.stem)))
    return list(map(str, paths[:_MOST_TABLES]))
