"""The exports of ODK, KoboToolbox, SurveyCTO and Survey Solutions: their own columns, and their linked tables."""

import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from evalqc.errors import InputError
from evalqc.extract.formats import Request, Table, read_table
from evalqc.extract.names import header_key
from evalqc.extract.values import cells, identifiers
from evalqc.study.settings.extract import FileOptions

# Each platform: the columns by which it is known, and what parts its groups' names from a field's.
_PLATFORMS = (
    ({"_uuid", "_submission_time", "_parent_index"}, "/"),  # KoboToolbox
    ({"KEY", "PARENT_KEY", "SubmissionDate", "meta-instanceID"}, "-"),  # ODK and SurveyCTO
    ({"__id", "meta/instanceID"}, "/"),  # ODK through OData
    ({"interview__key", "interview__id"}, None),  # Survey Solutions
)
# What a platform adds that has no role. Who sent a form, when, and its review may have one.
_BOOKKEEPING = re.compile(
    r"_(id|index|status|notes|tags|version_*|parent_index|parent_table_name|submission__(?!submitted_by|validation)\w+)"
    r"|__version__|PARENT_KEY|SET-OF-.*|(meta[-/])?(instance(ID|Name)|rootUuid|deprecatedID|audit)|isValidated"
    r"|SubmitterID|Attachments(Present|Expected)|Status|Edits|FormVersion|formdef_(version|id)|device_info"
    r"|subscriberid|simid|simserial|(device)?phonenum(ber)?|imei|review_(comments|corrections|quality)|text_audit"
    r"|interview__id|assignment__id|sssys_irnd|has__errors|entities__errors|questions__comments|rejections__\w+"
    r"|interviewers|n_questions_unanswered|\w+__id",
    re.IGNORECASE,
)
_TABLET = re.compile(r"device_?id", re.IGNORECASE)
# A repeat's column, and the parent's column that it points to.
_LINKS = {"PARENT_KEY": "KEY", "_parent_index": "_index", "interview__key": "interview__key"}
_MOST_TABLES = 30


def recognise(header: Collection[str]) -> tuple[bool, str | None]:
    """Whether a survey platform made the export, and its mark between groups."""
    return next(((True, mark) for known, mark in _PLATFORMS if known.intersection(header)), (False, None))


def is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(name) or _TABLET.fullmatch(name))


def join_parents(request: Request, table: Table) -> tuple[list[tuple[Path, dict[str, Any]]], set[str]]:
    """Add to a repeat's table the columns of its parent, which says who measured and when.

    Returns each file that was joined, with the other settings of its [extract.join]; and the columns whose cells are
    now repeated over several rows.
    """
    own = next((name for name in _LINKS if name in table.columns), None)
    if own is None:
        return [], set()
    joins, keys, before = [], identifiers.tidy(table.columns[own]), set(table.columns)
    for path, options, other in _tables_beside(request, table, _LINKS[own]):
        ids = identifiers.tidy(other.columns[_LINKS[own]])
        is_parent = len(ids.categories) == len(ids) and keys.categories.isin(ids.categories).mean() > 0.9
        # Survey Solutions keys every table by the interview. Of those, the questionnaire and the diagnostics help.
        if not is_parent or (own == _LINKS[own] and not other.columns.keys() & {"sssys_irnd", "responsible"}):
            continue
        row_of = dict(zip(ids, range(len(ids)), strict=True))
        rows = cells.per_row(keys, [row_of.get(key, -1) for key in cells.spellings(keys)], -1)
        known = set(map(header_key, table.columns))
        for name in (name for name in other.columns if header_key(name) not in known):
            table.columns[name] = cells.without_unused(other.columns[name].take(rows, allow_fill=True))
            table.labels[name], table.missing_codes[name] = (
                other.labels.get(name, {}),
                other.missing_codes.get(name, set()),
            )
        joins.append((path, options | {"on": {own: _LINKS[own]}}))
        if own != _LINKS[own]:
            break
    return joins, table.columns.keys() - before if len(keys.categories) < len(keys) else set()


def _tables_beside(request: Request, table: Table, key: str) -> Iterator[tuple[Path, dict[str, Any], Table]]:
    """The tables that have this column: the first sheet, an archive's other members, or the files beside this one."""
    path, places = request.path, list[tuple[Path, dict[str, Any]]]()
    if member := table.picked.get("member", request.options.member):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            places = [(path, {"member": name}) for name in _related(member, archive.namelist())]
    elif "sheet" in table.picked or request.options.sheet is not None:
        places = [(path, {"sheet": 1})]
    else:
        places = [
            (path.with_name(name), {}) for name in _related(path.name, [each.name for each in path.parent.iterdir()])
        ]
    for other, options in places:
        with suppress(InputError, OSError):
            found = read_table(replace(request, path=other, name=other.name, options=FileOptions(**options)))
            if key in found.columns and found.header != table.header:
                yield other, options, found


def _related(own: str, names: list[str]) -> list[str]:
    """Files of the same format, those first whose name this one's begins with: `form.csv` for `form-children.csv`."""
    own_path = PurePosixPath(own)
    paths = [PurePosixPath(name) for name in sorted(names) if name != own and name.endswith(own_path.suffix)]
    paths.sort(key=lambda path: (not own_path.stem.startswith(path.stem), -len(path.stem)))
    return list(map(str, paths[:_MOST_TABLES]))
