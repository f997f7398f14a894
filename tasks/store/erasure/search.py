"""Go through a store, and find what each file has to become.

It goes by the files that are there, not by those that should be: an edited or stray file loses the participant too, and
`verify` names it afterwards as it did before.
"""

import functools
import json
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from evalqc.errors import AuditError, InputError, SettingsError
from evalqc.extract.device_log import as_extract, sources_of_log
from evalqc.extract.formats.kept import write_kept_table
from evalqc.extract.names import loose
from evalqc.extract.sources import Source
from evalqc.study.privacy.mentions import SHARED_BY_STAFF, Mentions
from evalqc.study.settings import Study, parse_study
from evalqc.study.store.amendments import Amendments
from evalqc.study.store.artifacts.controls import LOG_SCHEMAS
from evalqc.study.store.artifacts.files import write_parquet
from evalqc.study.store.disk import FileHashes
from evalqc.study.store.folder import LATEST_REPORT, Store, is_transient
from evalqc.study.store.manifest import MANIFEST_FILE, REPORT_FILE, Manifest
from evalqc.tasks.store.erasure import run_files
from evalqc.tasks.store.kept_extracts import ErasedRows, Reduction, people_among

Write = Callable[[BinaryIO], object]
Stage = Callable[[Write], str]

_UNREADABLE = "dropped: it cannot be read, so it might hold them"
_SHOWS_ID = "dropped: it shows the id"
_ROLES = ("evaluator", "device", "site", "batch", "occasion")
_MEASUREMENTS, _DISPOSITIONS = "measurements.parquet", "dispositions.parquet"


class TouchedFile(NamedTuple):
    """`new` is None for a file that is dropped."""

    path: str
    old: str
    new: str | None
    rows: int
    what: str


@dataclass
class Erasure:
    files: list[TouchedFile] = field(default_factory=list)
    found: set[str] = field(default_factory=set)  # those of the ids that have rows
    is_mentioned: bool = False
    alike: set[str] = field(default_factory=set)  # other participants' ids that differ only in case or spaces
    unreadable_of_complete_runs: list[str] = field(default_factory=list)
    ledger_mentions: list[int] = field(default_factory=list)


class _Rewrite(NamedTuple):
    """What a file becomes: its new hash, or None if it is dropped."""

    new: str | None
    rows: int = 0
    is_mentioned: bool = False


def search_store(store: Store, study: Study, ids: Collection[str], stage: Stage) -> Erasure:
    """`stage` is given each new file to write, and returns its hash."""
    return _Search(store, study, ids, stage).run()


class _Search:
    def __init__(self, store: Store, study: Study, ids: Collection[str], stage: Stage) -> None:
        self.store, self.study, self.ids, self.stage = store, study, set(ids), stage
        self.mentions = _mentions_of(self.ids, store, study)
        self.listeners = people_among(ids, study.controls)
        self.extract_rows = ErasedRows(self.ids.intersection, self.mentions)
        self.log_rows = ErasedRows(self.listeners.intersection, self.mentions)
        self.erasure, self.hashes = Erasure(), FileHashes()
        self.source_rows: dict[str, dict[str, Sequence[int]]] = defaultdict(dict)  # by run, then by file name
        self.rewrites: dict[tuple[str | None, ...], _Rewrite | None] = {}  # of tables, which runs often share

    def run(self) -> Erasure:
        folders = sorted(folder for folder in self.store.runs.glob("*") if folder.is_dir() and not is_transient(folder))
        self._search_extracts(folders)
        for folder in folders:
            self._search_run(folder)
        latest = self.store.path / LATEST_REPORT
        if self.hashes.hash_file(latest) in {file.old for file in self.erasure.files}:
            self._touch(latest, _Rewrite(None), _SHOWS_ID)
        self.erasure.ledger_mentions = [
            entry.number
            for entry in self.store.ledger.entries()
            if self.mentions.ids and self.mentions.remove_from(entry.data) != entry.data
        ]
        return self.erasure

    def _search_extracts(self, folders: list[Path]) -> None:
        uses, amendments = defaultdict(list), Amendments(self.store.ledger)
        for folder in folders:
            with suppress(AuditError):
                manifest = Manifest.read(folder)
                for stored in manifest.sources:
                    if now := amendments.extract_of(folder.name, stored.sha256):
                        uses[now].append((manifest, Source(stored.role, stored.name, self.store.extracts / now, None)))
        files = _files_in(self.store.extracts)
        for file in sorted(files, key=lambda file: max((source.role for _, source in uses[file.name]), default="")):
            reduction = self._reduce(file, uses[file.name])
            if reduction is None:
                self._touch(file, _Rewrite(None), _UNREADABLE)
                if any(manifest.status == "complete" for manifest, _ in uses[file.name]):
                    self.erasure.unreadable_of_complete_runs.append(file.name)
            elif reduction.table:
                new = self.stage(functools.partial(write_kept_table, reduction.table))
                rewrite = _Rewrite(new, len(reduction.rows), reduction.is_mentioned)
                self._touch(file, rewrite, None if any(rewrite[1:]) else "reduced to the table that was read")
                self.erasure.found.update(reduction.ids)
                for manifest, source in uses[file.name]:
                    if source.role == "extract" and reduction.rows:
                        self.source_rows[manifest.run_id][source.name] = reduction.rows

    def _reduce(self, file: Path, uses: list[tuple[Manifest, Source]]) -> Reduction | None:
        """With the settings that the file was read with, a complete run's first, or else with today's."""
        ranked = sorted(uses, key=lambda use: use[0].status == "complete")
        manifest, source = ranked[-1] if ranked else (None, Source("extract", file.name, file, None))
        studies = [self.study]
        with suppress(SettingsError):
            studies[:0] = [parse_study(manifest.settings, self.study.file)] if manifest else []
        of_log = sources_of_log([source])
        for study in (study for study in studies if (study.controls if of_log else study.columns.participant)):
            with suppress(InputError, SettingsError):
                if of_log:
                    return self.log_rows.take_out(of_log[0], as_extract(study))
                return self.extract_rows.take_out(source, study)
        return None

    def _search_run(self, folder: Path) -> None:
        is_shown = False
        for file in _files_in(folder):
            if file.name == REPORT_FILE:
                continue
            rewrite = self._search_table(file) if file.suffix == ".parquet" else self._search_text(file)
            if rewrite:
                self._touch(file, rewrite, None if rewrite.new else _UNREADABLE)
                is_shown |= rewrite.is_mentioned and file.name != _MEASUREMENTS
        if is_shown:  # the page also holds its tables in encoded form, so it cannot be corrected in place
            self._touch(folder / REPORT_FILE, _Rewrite(None), _SHOWS_ID)

    def _search_table(self, file: Path) -> _Rewrite | None:
        # Dispositions have no ids: their rows are those of the measurements.
        guide = file.with_name(_MEASUREMENTS) if file.name == _DISPOSITIONS else file
        source_rows = self.source_rows[file.parent.name]
        key = (self.hashes.hash_file(file), self.hashes.hash_file(guide), json.dumps(source_rows))
        if key not in self.rewrites:
            try:
                self.rewrites[key] = self._rewrite_table(file, guide, source_rows)
            except (pa.ArrowInvalid, FileNotFoundError):
                self.rewrites[key] = _Rewrite(None) if file == guide else None
        return self.rewrites[key]

    def _rewrite_table(self, file: Path, guide: Path, source_rows: dict[str, Sequence[int]]) -> _Rewrite | None:
        table, ids = _read_whole(file), self.listeners if file.stem in LOG_SCHEMAS else self.ids
        theirs = run_files.find_rows(table if file == guide else _read_whole(guide), ids, source_rows)
        if len(theirs) != len(table):  # the run was stopped before it had judged any row
            return None
        in_dictionary = self._note_ids(table, ids)
        rest = run_files.remove_rows(table, theirs) if theirs.any() or in_dictionary else table
        cleared = run_files.remove_mentions(rest, self.mentions)
        if cleared is table:
            return None
        return _Rewrite(self.stage(functools.partial(write_parquet, cleared)), int(theirs.sum()), cleared is not rest)

    def _note_ids(self, table: pa.Table, ids: set[str]) -> bool:
        """Whether the column of ids knows them. Its dictionary can, although no row is theirs."""
        if "participant" not in table.column_names:
            return False
        column = table["participant"].combine_chunks()
        known = column.dictionary if pa.types.is_dictionary(column.type) else column.unique()
        squeezed = pc.utf8_lower(pc.replace_substring(known, " ", ""))
        similar = set(known.filter(pc.is_in(squeezed, pa.array([*map(loose, ids), *ids], known.type))).to_pylist())
        exact = set(known.filter(pc.is_in(known, pa.array(list(ids), known.type))).to_pylist())
        self.erasure.found |= exact
        self.erasure.alike |= similar - exact
        return bool(exact)

    def _search_text(self, file: Path) -> _Rewrite | None:
        try:
            clear = run_files.clear_manifest if file.name == MANIFEST_FILE else run_files.clear_text
            content = clear(file, self.mentions)
        except (ValueError, AttributeError):  # a manifest that is no longer JSON
            content = run_files.clear_text(file, self.mentions)
        return _Rewrite(self.stage(lambda new: new.write(content)), 0, True) if content else None

    def _touch(self, file: Path, rewrite: _Rewrite, what: str | None) -> None:
        old = self.hashes.hash_file(file)
        if old and old != rewrite.new:
            what = what or ("rows removed" if rewrite.rows else "the id removed")
            path = file.relative_to(self.store.path).as_posix()
            self.erasure.files.append(TouchedFile(path, old, rewrite.new, rewrite.rows, what))
            self.erasure.is_mentioned |= rewrite.is_mentioned


def _mentions_of(ids: set[str], store: Store, study: Study) -> Mentions:
    """Erasure changes no other name, in any run. An id that is a whole name stays too, where many share that name."""
    names, shared = set[str](), {study.name, *study.outcomes}
    # Runs share a file that has not changed.
    for file in {(file.stat().st_ino or file): file for file in store.runs.glob(f"*/{_MEASUREMENTS}")}.values():
        with suppress(pa.ArrowInvalid, KeyError), pq.ParquetFile(file) as opened:  # as it is, even if edited
            roles = [role for role in _ROLES if role in opened.schema_arrow.names]
            measurements = opened.read(columns=["participant", *roles]).to_pandas()
            for role in roles:
                caseloads = measurements.groupby(role, observed=True)["participant"].nunique()
                shared.update(caseloads.index[caseloads >= SHARED_BY_STAFF])
                names.update(caseloads.index if role in ("device", "site") else ())
    return Mentions(ids - shared, names | shared)


def _read_whole(file: Path) -> pa.Table:
    with pq.ParquetFile(file) as opened:
        return opened.read()


def _files_in(folder: Path) -> Iterator[Path]:
    return (file for file in sorted(folder.glob("*")) if file.is_file() and not is_transient(file))
