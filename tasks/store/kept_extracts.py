"""What the store keeps of an extract: no erased participant and, if the study says so, only the columns in use."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from evalqc.detect.arrays import Mask
from evalqc.errors import InputError
from evalqc.extract.formats import Request, Table, read_table
from evalqc.extract.formats.kept import write_kept_table
from evalqc.extract.measurements import Ingested, fetched, read_measurements
from evalqc.extract.names import header_key
from evalqc.extract.rows.combining import join_keys, participants_in, read_source
from evalqc.extract.sources import Source
from evalqc.extract.values import cells
from evalqc.extract.values.cells import Cells
from evalqc.study.privacy.erased_list import ErasedList
from evalqc.study.privacy.mentions import SHARED_BY_STAFF, Mentions, is_distinctive
from evalqc.study.settings import Study
from evalqc.study.settings.controls import Controls
from evalqc.study.store.disk import sha256_of
from evalqc.study.store.folder import Store
from evalqc.study.store.manifest import Manifest, StoredSource

SKIPPED_AS_ERASED = "erased participant"

_FACTS_OF_COLUMNS = ("labels", "missing_codes", "choice_columns", "text_columns")
_CONTAINERS = (b"PK", b"\xd0\xcf\x11\xe0")  # workbooks and archives, whose other sheets and members nobody reads


@dataclass(frozen=True)
class Reduction:
    """`table` is what to keep in the file's place, or None if the file can stay as it is."""

    name: str
    table: Table | None = None
    rows: Sequence[int] = ()  # the numbers of those left out
    ids: Collection[str] = ()  # the erased ids that had rows here
    is_mentioned: bool = False


class ErasedRows:
    """Takes erased participants out of sources, which have to come in the order of their roles.

    `recognise` picks the erased ones from a list of ids. `named` are those that are being erased now: since their
    spelling is known, they are also looked for where no id belongs.
    """

    def __init__(self, recognise: Callable[[list[str]], Collection[str]], named: Mentions | None = None) -> None:
        self._recognise, self._named = recognise, named
        self._their_keys: dict[str, set[str]] = defaultdict(set)  # by the role of the join
        self._other_keys: dict[str, set[str]] = defaultdict(set)

    def take_out(self, source: Source, study: Study) -> Reduction:
        if source.role == "dictionary":
            return Reduction(source.name)
        request, table = read_source(source, study)
        theirs, ids = self._find_rows(source, table, study)
        if any(join.on for join in study.extract.joins.values()):
            theirs = self._follow_keys(join_keys(source, table, study), source.role, theirs)
        mentions = (self._named or Mentions(ids)).sparing(_devices_and_sites(table, study))
        must_go = theirs.any() or _is_container(source.path) or _has_in_its_bytes(source.path, mentions)
        if not (must_go or mentions.ids or study.store.columns == "used"):
            return Reduction(source.name)
        if self._named or study.store.columns == "all":
            table = _with_unused_columns(request, table)
        rest = _without_rows(table, theirs) if theirs.any() else table
        cleared = _without_mentions(source, rest, study, mentions)
        is_changed = must_go or cleared is not rest or (study.store.columns == "used" and not self._named)
        rows = table.row_numbers[theirs].tolist()
        return Reduction(
            mentions.remove_from(source.name), cleared if is_changed else None, rows, ids, cleared is not rest
        )

    def _find_rows(self, source: Source, table: Table, study: Study) -> tuple[Mask, set[str]]:
        theirs, ids = np.zeros(len(table.row_numbers), bool), set()
        if (participants := participants_in(source, table, study)) is not None:
            ids = set(self._recognise(cells.spellings(participants)))
            theirs |= _is_among(participants, ids)
            for column in table.columns.values() if table.misshapen else ():  # the id may be in any of their cells
                shifted = cells.without_unused(column[table.misshapen])
                strays = self._recognise(list(filter(is_distinctive, cells.spellings(shifted))))
                theirs[table.misshapen] |= _is_among(shifted, strays)
                ids.update(strays)
        return theirs, ids

    def _follow_keys(self, keys: dict[str, Cells], own_role: str, theirs: Mask) -> Mask:
        """A joined row is theirs if nobody else's row leads to it, as with a table of visits."""
        if own_role in keys:
            theirs = theirs | _is_among(keys[own_role], self._their_keys[own_role] - self._other_keys[own_role])
        for role in keys.keys() - {own_role}:
            self._their_keys[role].update(cells.spellings(cells.without_unused(keys[role][theirs])))
            self._other_keys[role].update(cells.spellings(cells.without_unused(keys[role][~theirs])))
        return theirs


def describe_source(source: Source, received_sha256: str | None = None) -> StoredSource:
    return StoredSource(
        role=source.role,
        name=source.name,
        sha256=sha256_of(source.path),
        size=source.path.stat().st_size,
        modified_at=source.modified_at,
        received_sha256=received_sha256,
    )


def people_among(names: Iterable[str], controls: Controls | None) -> set[str]:
    """Of the names of controls. Lot 7 is not participant 7, but a name that is like an id could be a listener's."""
    return {name for name in names if (controls and controls.are_people) or is_distinctive(name)}


def reduce_sources(
    sources: Sequence[Source], study: Study, erased: ErasedList, *, of_log: Controls | None = None
) -> tuple[list[Source], set[int]]:
    """The sources as they may be kept, written beside the fetched ones, and the erased participants that they held.

    Those are given by their places in the list.
    """
    if not erased.fingerprints and study.store.columns == "all":
        return list(sources), set()

    def recognise(names: list[str]) -> Collection[str]:
        return erased.recognise(sorted(people_among(names, of_log)) if of_log else names)

    erased_rows, kept, ids = ErasedRows(recognise), [], set[str]()
    for source in sources:
        if erased.fingerprints or source.role == "dictionary":
            reduction = erased_rows.take_out(source, study)
        else:
            reduction = Reduction(source.name, read_source(source, study)[1])
        path = source.path
        if reduction.table:
            path = path.with_name(f"{path.name}.kept")
            with path.open("wb") as file:
                write_kept_table(reduction.table, file)
        kept.append(dataclasses.replace(source, name=reduction.name, path=path))
        ids.update(reduction.ids)
    return kept, set(erased.recognise(sorted(ids)).values())


def kept_sources(store: Store, manifest: Manifest) -> list[Source]:
    """The extract that a run kept."""
    paths = store.extracts_of(manifest.run_id, [source.sha256 for source in manifest.sources])
    return [
        Source(role=source.role, name=source.name, path=path, modified_at=source.modified_at)
        for source, path in zip(manifest.sources, paths, strict=True)
    ]


def load_without_erased(study: Study, extract: Path | None = None) -> Ingested:
    """The extract as a run would read it, for commands that store nothing."""
    erased = ErasedList.read(Store.open(study), study)
    only_used = study.model_copy(update={"store": study.store.model_copy(update={"columns": "used"})})
    with fetched(study, extract) as sources:
        return read_measurements(reduce_sources(sources, only_used, erased)[0], study)


def _is_among(column: Cells, texts: Collection[str]) -> Mask:
    return cells.per_row(column, column.categories.isin(list(texts)), False)


def _devices_and_sites(table: Table, study: Study) -> Iterator[str]:
    keys = {header_key(name) for name in (study.columns.device, study.columns.site) if name}
    for name, column in table.columns.items():
        if header_key(name) in keys:
            yield from (text.strip() for text in cells.spellings(column))


def _is_container(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4).startswith(_CONTAINERS)


def _has_in_its_bytes(path: Path, mentions: Mentions) -> bool:
    """Finds what lies outside the table, such as a remark under it. Dropping zero bytes lets UTF-16 through."""
    return bool(mentions.ids) and mentions.occur_in(path.read_bytes().replace(b"\0", b"").decode(errors="replace"))


def _with_unused_columns(request: Request, table: Table) -> Table:
    """As far as they can be read: a column with no name, with another's name or with nested cells is not kept."""
    keys = [header_key(name) for name in table.header]
    used = set(map(header_key, table.columns))
    unused = [name.strip() for name, key in zip(table.header, keys, strict=True) if key and keys.count(key) == 1]
    if unused := [name for name in unused if header_key(name) not in used]:
        with suppress(InputError):
            whole = read_table(dataclasses.replace(request, wanted=[*(request.wanted or ()), *unused]))
            if np.array_equal(whole.row_numbers, table.row_numbers):
                facts = {fact: getattr(whole, fact) for fact in _FACTS_OF_COLUMNS}
                return dataclasses.replace(table, columns=whole.columns | table.columns, **facts)
    return table


def _without_rows(table: Table, theirs: Mask) -> Table:
    columns = {name: cells.without_unused(column[~theirs]) for name, column in table.columns.items()}
    labels = dict(table.labels)
    for name in labels.keys() & columns.keys():  # a label of an id, or of a value that only they had, can be their name
        gone = set(table.columns[name].categories.difference(columns[name].categories))
        labels[name] = {code: label for code, label in labels[name].items() if code not in gone}
    is_misshapen = np.isin(np.arange(len(theirs)), table.misshapen)
    return dataclasses.replace(
        table,
        columns=columns,
        row_numbers=table.row_numbers[~theirs],
        misshapen=np.flatnonzero(is_misshapen[~theirs]).tolist(),
        labels=labels,
        skipped={**table.skipped, SKIPPED_AS_ERASED: table.skipped.get(SKIPPED_AS_ERASED, 0) + int(theirs.sum())},
    )


def _without_mentions(source: Source, table: Table, study: Study, mentions: Mentions) -> Table:
    """The same object if there is none."""
    if not mentions.ids:
        return table
    participants = participants_in(source, table, study)
    for name, column in table.columns.items():
        found = mentions.find_among(pa.array(column.categories, pa.large_string()))
        if participants is not None:  # an evaluator can have the name that a participant has
            found = {text for text in found if len(participants[column == text].unique()) < SHARED_BY_STAFF}
        if found:
            spellings = [mentions.remove_from(text) if text in found else text for text in cells.spellings(column)]
            cleared = dataclasses.replace(table, columns=table.columns | {name: cells.respell(column, spellings)})
            if participants is None or _are_same(participants, participants_in(source, cleared, study)):
                table = cleared  # otherwise this is the column of ids, and P0042-B is someone other than P0042
    for fact in ("labels", "picked", "notes"):
        if (cleared_fact := mentions.remove_from(getattr(table, fact))) != getattr(table, fact):
            table = dataclasses.replace(table, **{fact: cleared_fact})
    return table


def _are_same(ids: Cells, others: Cells | None) -> bool:
    return others is not None and ids.categories.equals(others.categories)
