"""What has rightly become of stored files since their runs were sealed, as the ledger tells it.

A manifest keeps the hashes that it was sealed with. An erasure, a pruning or a recorded loss amends them.
"""

from collections import defaultdict
from typing import NamedTuple

from evalqc.study.store.ledger import Entry, Ledger

ERASED = "participant_erased"
PRUNED = "runs_pruned"
RESTORED = "store_restored"
FINISHED = "amendment_finished"

EXTRACTS = "extracts/"


class FileChange(NamedTuple):
    """`old` is None for a file that the entry made, and `new` for one that it dropped."""

    entry: Entry
    path: str
    old: str | None
    new: str | None

    @property
    def is_rewritten_extract(self) -> bool:
        return self.path.startswith(EXTRACTS) and self.new is not None


class Amendments:
    """Paths are relative to the store. With `finished_only`, as things stood before an amendment that was cut off."""

    def __init__(self, ledger: Ledger, *, finished_only: bool = False) -> None:
        entries = ledger.of_kind(ERASED, PRUNED, RESTORED, FINISHED)
        self.unfinished = entries[-1] if entries and entries[-1].kind in (ERASED, PRUNED) else None
        self._started = {entry.data["run_id"]: entry.number for entry in ledger.of_kind("run_started")}
        self._changes: dict[str, list[FileChange]] = defaultdict(list)
        self._pruned_by: dict[str, Entry] = {}
        self._pruned_files: dict[str, set[str]] = defaultdict(set)
        for entry in entries[:-1] if finished_only and self.unfinished else entries:
            if entry.kind == PRUNED:
                for run_id, names in entry.data["runs"].items():
                    self._pruned_by.setdefault(run_id, entry)
                    self._pruned_files[run_id].update(names)
            for path, hashes in entry.data.get("files", {}).items():
                self._changes[path].append(FileChange(entry, path, hashes["old"], hashes["new"]))

    def hash_of(self, path: str, sealed: str | None = None) -> str | None:
        """What a file should hash to now; None if it should not be there."""
        for change in self._changes.get(path, ()):
            if change.old == sealed:  # an amendment to a file that had been edited does not make it sound
                sealed = change.new
        return sealed

    def files_of(self, run_id: str, sealed: dict[str, str]) -> dict[str, str]:
        """Those of a run's files that should still be there, each with its hash."""
        pruned = self._pruned_files.get(run_id, ())
        now = {name: self.hash_of(f"runs/{run_id}/{name}", digest) for name, digest in sealed.items()}
        return {name: digest for name, digest in now.items() if digest and name not in pruned}

    def extract_of(self, run_id: str, sealed: str) -> str | None:
        """The hash under which a run's extract is kept now; None if it no longer is."""
        if run_id in self._pruned_by:
            return None
        changes = self._changes_to_extract(run_id, sealed)
        return changes[-1].new if changes else sealed

    def pruning_of(self, run_id: str) -> Entry | None:
        return self._pruned_by.get(run_id)

    def changes_to_run(self, run_id: str, names: list[str], extracts: list[str]) -> list[FileChange]:
        """What erasures and recorded losses did to these files and extracts of a run, oldest first."""
        changes = [change for name in names for change in self._changes.get(f"runs/{run_id}/{name}", ())]
        changes += [change for digest in extracts for change in self._changes_to_extract(run_id, digest)]
        return sorted(changes, key=lambda change: change.entry.number)

    def _changes_to_extract(self, run_id: str, digest: str) -> list[FileChange]:
        """A later run can bring a dropped file back, so only what happened after this run began counts."""
        chain: list[FileChange] = []
        since = self._started.get(run_id, 0)
        while later := [change for change in self._changes.get(EXTRACTS + digest, ()) if change.entry.number > since]:
            chain.append(later[0])
            since, digest = later[0].entry.number, later[0].new or ""
        return chain
