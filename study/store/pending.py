"""Change sealed files so that a kill at any point loses nothing.

New files are first written to pending/. One ledger entry then decides the whole change. From that entry alone it can be
carried out any number of times, and a second entry says that it has been.
"""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from evalqc.study.store.amendments import EXTRACTS, FINISHED, Amendments
from evalqc.study.store.disk import link_file, make_folder, move_file, remove_file, replacing, sha256_of, sync_folder
from evalqc.study.store.folder import Store, remove_partial_files
from evalqc.study.store.ledger import Entry


def stage_file(store: Store, write: Callable[[BinaryIO], object]) -> str:
    """Write a file's future content to pending/, and return its hash."""
    staged = make_folder(store.pending) / "new"
    with replacing(staged) as file:
        write(file)
    digest = sha256_of(staged)
    move_file(staged, store.pending / digest)
    sync_folder(store.pending)
    return digest


def finish_amendment(store: Store) -> Entry | None:
    """Carry out the change that the ledger has decided, if any, and clear pending/. The caller holds the run lock."""
    entry = Amendments(store.ledger).unfinished
    if entry:
        _carry_out(store, entry)
    if store.pending.exists():
        shutil.rmtree(store.pending)
    if entry:
        store.ledger.append(FINISHED, entry=entry.number)
    return entry


def _carry_out(store: Store, entry: Entry) -> None:
    dropped = [
        *(store.runs / run_id / name for run_id, names in entry.data.get("runs", {}).items() for name in names),
        *(store.extracts / digest for digest in entry.data.get("extracts", ())),
    ]
    changed = []
    for path, hashes in entry.data.get("files", {}).items():
        old, new = store.path / path, hashes["new"]
        target = store.extracts / new if new and path.startswith(EXTRACTS) else old
        # If the new content is lost, the old still must not stay; `verify` then names the file.
        if not (new and _put_in_place(store.pending / new, target, new)) or target != old:
            dropped.append(old)
        changed.append(target)
    for file in dropped:
        remove_file(file)
    for folder in {file.parent for file in (*changed, *dropped)}:
        if folder.is_dir():
            if folder != store.path:  # where other commands may be writing
                remove_partial_files(folder)
            sync_folder(folder)


def _put_in_place(staged: Path, target: Path, digest: str) -> bool:
    if target.is_file() and sha256_of(target) == digest:
        return True
    if not (staged.is_file() and target.parent.is_dir() and sha256_of(staged) == digest):
        return False
    if not link_file(staged, target):
        with staged.open("rb") as content, replacing(target) as file:
            shutil.copyfileobj(content, file)
    return True
