"""A study's store: a folder that is private, holds no absolute path, and says which format it is in."""

import functools
import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from filelock import BaseFileLock, FileLock, Timeout

from evalqc.errors import AuditError, InputError, SettingsError, StoreError
from evalqc.study.settings import Study
from evalqc.study.store.amendments import Amendments
from evalqc.study.store.disk import (
    FORMAT_VERSION,
    PARTIAL_SUFFIX,
    file_mode,
    make_folder,
    move_file,
    remove_file,
    set_mode,
    sha256_of,
    sync_folder,
    write_text,
)
from evalqc.study.store.ledger import HEAD_FILE, LEDGER_FILE, Ledger
from evalqc.study.store.ownership import find_other_owner, refuse_foreign_store
from evalqc.study.store.restores import ROLLED_BACK
from evalqc.study.store.witness import refuse_missing_store, witness_head, witnessed_head

FORMAT_FILE = "store.json"
LATEST_REPORT = "latest.html"
INDEX_PAGE = "index.html"
ERASED_FILE = "erased.json"
OWN_NAMES = {
    *(FORMAT_FILE, LEDGER_FILE, HEAD_FILE, LATEST_REPORT, INDEX_PAGE, ERASED_FILE),
    *("runs", "extracts", "pending", "locks"),
}
RUN_LOCK = "run"

_WAIT_FOR_RUN_SECONDS = 60
_LITTER = re.compile(
    r"\.DS_Store|\._.+|\.AppleDouble|Thumbs\.db|desktop\.ini"  # of whoever looks into the folder
    r"|lost\+found|\.snapshot|@eaDir"  # of the disk or file server
    r"|(\.nfs|\.smbdelete|\.fuse_hidden)[0-9A-Za-z.]+"  # a removed file that somebody still has open
)


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.runs = path / "runs"
        self.extracts = path / "extracts"
        self.pending = path / "pending"  # an erasure's new files, until they are in place
        self._locks: dict[str, BaseFileLock] = {}

    @functools.cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.path, self.lock("ledger"), self.screen)

    def screen(self, texts: Sequence[str]) -> None:
        """This store does not know the participants' ids, so its ledger takes nothing that a person typed."""
        raise RuntimeError("What people type is recorded through a ScreenedStore.")

    @classmethod
    def exists(cls, study: Study) -> bool:
        return (study.store_path / FORMAT_FILE).exists()

    @classmethod
    def is_foreign(cls, study: Study) -> bool:
        """Whether the study file points at another study's store."""
        return cls.exists(study) and find_other_owner(study, cls(study.store_path).ledger) is not None

    @classmethod
    def refuse_foreign(cls, study: Study) -> None:
        """As `open` does, for a server or a flow that starts whether or not there is a store that opens."""
        if cls.exists(study):
            refuse_foreign_store(study, cls(study.store_path).ledger)

    @classmethod
    def open(cls, study: Study) -> Self:
        """Open for reading; this changes nothing on disk. Every command and page comes through here."""
        path = study.store_path
        if not cls.exists(study):
            if _has_history(path):
                raise AuditError(f"{FORMAT_FILE} has been removed from {path}. Restore the store from a copy.")
            refuse_missing_store(study)
            raise StoreError(f"There is no store at {path}. `evalqc run` makes it; if it has moved, set store.path.")
        _check_format(path)
        store = cls(path)
        refuse_foreign_store(study, store.ledger)
        return store

    @classmethod
    def open_for_writing(cls, study: Study, *, afresh: bool = False) -> Self:
        """Create the store if need be, and close it to others again if a copy or restore opened it.

        A study that has run before is given a new store only with `afresh`.
        """
        path = study.store_path
        if cls.exists(study) or _has_history(path):
            cls.open(study)
        else:
            if not afresh:
                refuse_missing_store(study)
            _make_root(path)
        _restrict(path, study.store.group)
        for name in ("locks", "runs", "extracts"):
            make_folder(path / name)
        store = cls(path)
        with store.ledger.writing():
            if not cls.exists(study):
                store.ledger.create()
            if not cls.exists(study) or _check_format(path) < FORMAT_VERSION:
                write_text(path / FORMAT_FILE, json.dumps({"format": FORMAT_VERSION}) + "\n")
            store.ledger.tell_head = functools.partial(witness_head, study)
            head = None if afresh else witnessed_head(study)
            if head and store.ledger.entries() and not store.ledger.holds(head):
                store.ledger.append(ROLLED_BACK, head=head)
        return store

    def lock(self, name: str) -> BaseFileLock:
        """A lock between processes, which the system frees when its holder dies."""
        if name not in self._locks:
            path = self.path / "locks" / name
            self._locks[name] = FileLock(path, mode=file_mode(self.path), thread_local=False)
        return self._locks[name]

    @contextmanager
    def between_runs(self) -> Iterator[None]:
        """Hold runs off, for a command that changes what they have stored."""
        try:
            held = self.lock(RUN_LOCK).acquire(timeout=_WAIT_FOR_RUN_SECONDS)
        except Timeout:
            raise StoreError("A run is under way, so nothing was changed. Try again when it has finished.") from None
        with held:
            yield

    def open_to_others_because(self, group: str | None) -> str | None:
        """For a store that was opened for writing, and so has been closed as far as its disk allows."""
        if os.name != "posix" or not self.path.stat().st_mode & (0o007 if group else 0o077):
            return None
        folders, files = ("0770", "0660") if group else ("0700", "0600")
        return (
            "The store holds participants' data, and its disk ignores the permissions that would close it to other "
            f"users of this machine. Move it to another disk, or mount the share with dir_mode={folders},"
            f"file_mode={files}."
        )

    def keep_extract(self, file: Path, digest: str) -> bool:
        """Move a file in under its hash, unless that content is here already. Returns whether it is new."""
        kept = self.extracts / digest
        if kept.exists():
            if sha256_of(kept) != digest:
                raise AuditError(f"The stored extract {digest} has been edited. Restore it from a copy.")
            return False
        with file.open("rb+") as content:
            os.fsync(content.fileno())
        set_mode(file, file_mode(self.extracts))
        move_file(file, kept)
        sync_folder(self.extracts)
        return True

    def extracts_of(self, run_id: str, digests: list[str]) -> list[Path]:
        """Where the extracts that a run's manifest names are kept now: an erasure gives them other hashes."""
        amendments = Amendments(self.ledger)
        paths = [self.extracts / now for digest in digests if (now := amendments.extract_of(run_id, digest))]
        if len(paths) < len(digests):
            raise InputError(f"The extract of run {run_id} is no longer kept. Choose a later run.")
        return paths


def is_litter(name: str) -> bool:
    """Whether a system put it there by itself. Nothing reads such a file, so it is no part of the record."""
    return bool(_LITTER.fullmatch(name))


def is_transient(path: Path) -> bool:
    return is_litter(path.name) or (path.name.startswith(".") and path.name.endswith(PARTIAL_SUFFIX))


def remove_partial_files(folder: Path) -> None:
    for item in folder.glob(f".*{PARTIAL_SUFFIX}"):
        remove_file(item)


def _has_history(path: Path) -> bool:
    ledger = path / LEDGER_FILE
    return (ledger.is_file() and ledger.stat().st_size > 0) or any((path / "runs").glob("*/manifest.json"))


def _make_root(path: Path) -> None:
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise StoreError(f"The store {path} cannot be made: {error.strerror}. Change store.path.") from None
    if any(item.name not in OWN_NAMES and not is_transient(item) for item in path.iterdir()):
        raise StoreError(f"{path} holds other files, and is not a store. Set store.path to a new or empty folder.")


def _check_format(path: Path) -> int:
    try:
        version = json.loads((path / FORMAT_FILE).read_bytes())["format"]
        if version < 1:
            raise ValueError
    except (ValueError, KeyError, TypeError):
        raise AuditError(f"{FORMAT_FILE} in {path} has been edited. Restore it from a copy.") from None
    if version > FORMAT_VERSION:
        raise StoreError(
            f"The store {path} has format {version}, and this evaluator-qc reads up to format {FORMAT_VERSION}. "
            "Upgrade evaluator-qc; the store has not been touched."
        )
    return version


def _restrict(path: Path, group: str | None) -> None:
    if os.name != "posix":
        return
    folder_mode = 0o2770 if group else 0o700
    if path.stat().st_mode & 0o2777 == folder_mode and (not group or path.stat().st_gid == _group_id(group)):
        return
    group_id = _group_id(group) if group else None

    def restrict(item: Path) -> bool:
        if group_id is not None:
            shutil.chown(item, group=group_id)
        return set_mode(item, folder_mode if item.is_dir() else folder_mode & 0o660)

    for item in path.rglob("*"):
        is_own = not (item.is_symlink() or any(map(is_litter, item.relative_to(path).parts)))
        if is_own and not restrict(item):
            break  # the disk keeps no modes, and every command would go through the whole store in vain
    restrict(path)  # the root last: it marks the work as done


def _group_id(group: str) -> int:
    import grp

    try:
        return grp.getgrnam(group).gr_gid
    except KeyError:
        raise SettingsError(f"store.group: this machine has no group called {group}. Check its spelling.") from None
