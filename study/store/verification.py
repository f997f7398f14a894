"""Hold everything in a store against the ledger."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from evalqc.errors import AuditError, StoreError
from evalqc.study.store.amendments import ERASED, EXTRACTS, Amendments
from evalqc.study.store.disk import FileHashes
from evalqc.study.store.folder import ERASED_FILE, LATEST_REPORT, OWN_NAMES, Store, is_litter, is_transient
from evalqc.study.store.history import RunRecord, read_runs
from evalqc.study.store.ledger import check_heads
from evalqc.study.store.manifest import MANIFEST_FILE, REPORT_FILE, Manifest
from evalqc.study.store.restores import restore_that_lost, unrecorded_rollbacks
from evalqc.study.words import day

_ATTEMPTS = 3


@dataclass
class Verification:
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    entries: int = 0
    runs: int = 0
    files: int = 0
    head: str | None = None
    removed: dict[str, str] = field(default_factory=dict)  # the files among the problems that are gone, with hashes


def verify_store(store: Store, heads: Collection[str] = ()) -> Verification:
    """`heads` come from outside the store, such as from an alert; the chain has to pass through each."""
    check_heads(heads)
    for _ in range(_ATTEMPTS):
        result = _verify_once(store, heads)
        # A run that prunes meanwhile removes files that the ledger still named when it was read.
        if not result.problems or result.head is None or result.head == store.ledger.head():
            break
    return result


def verify_run(store: Store, run: RunRecord) -> Manifest:
    """The manifest of a sealed run whose files and extracts are as the ledger says they should be."""
    inspection = _Inspection(store)
    manifest = inspection.check_run(run)
    if manifest:
        inspection.check_extracts([manifest])
    result = inspection.result
    if not (manifest or result.problems or result.notes):
        raise StoreError(f"The files of run {run.run_id} are recorded as lost. Choose another run.")
    if result.problems or not manifest:
        raise AuditError(f"{' '.join(result.problems + result.notes)} Restore the store from a copy.")
    return manifest


def _verify_once(store: Store, heads: Collection[str]) -> Verification:
    # Listed before the ledger is read: a run that starts meanwhile enters the ledger before it makes a file.
    run_folders, extracts = _names_in(store.runs), _names_in(store.extracts)
    latest = FileHashes().hash_file(store.path / LATEST_REPORT)
    try:
        runs, inspection = read_runs(store.ledger), _Inspection(store)
    except AuditError as error:
        return Verification(problems=[str(error).split(". Restore")[0] + "."])
    except (KeyError, ValueError, TypeError):
        return Verification(problems=["The ledger holds an entry that evaluator-qc did not write."])

    result = inspection.result
    result.entries, result.runs, result.head = len(store.ledger.entries()), len(runs), store.ledger.head()
    inspection.check_ledger(heads)
    inspection.check_file(ERASED_FILE, [view.hash_of(ERASED_FILE) for view in inspection.views])
    manifests = [manifest for run in runs if (manifest := inspection.check_run(run))]
    sealed = [manifest for manifest in manifests if manifest.status != "running"]
    kept = inspection.check_extracts(sealed)
    arriving = {source.sha256 for manifest in manifests if manifest.status == "running" for source in manifest.sources}
    added = [
        *(name for name in _names_in(store.path) - OWN_NAMES if not is_transient(store.path / name)),
        *(f"runs/{name}" for name in run_folders - {run.run_id for run in runs}),
        *(EXTRACTS + name for name in inspection.without_partial(extracts - kept - arriving)),
    ]
    result.problems += [f"{name} is not accounted for by any run." for name in sorted(added)]
    if latest and latest not in {manifest.files.get(REPORT_FILE) for manifest in sealed}:
        result.problems.append(f"{LATEST_REPORT} is not the report of any run.")
    return result


class _Inspection:
    """While an erasure or a pruning is unfinished, each of its files may be as it was before, or as it will be."""

    def __init__(self, store: Store) -> None:
        self.store, self.result, self.hashes = store, Verification(), FileHashes()
        self.views = [Amendments(store.ledger)]
        self.unfinished = self.views[0].unfinished
        if self.unfinished:
            self.views.append(Amendments(store.ledger, finished_only=True))

    def check_ledger(self, heads: Collection[str]) -> None:
        ledger, notes = self.store.ledger, self.result.notes
        for head in (head for head in heads if not ledger.holds(head)):
            if restore := restore_that_lost(ledger, head):
                notes.append(
                    f"Head {head} is among the entries lost in the restore recorded on {day(restore.at.date())} "
                    f"(entry {restore.number}). It vouches for nothing that is here."
                )
            else:
                self.result.problems.append(f"The ledger does not pass through head {head}: it was cut or rewritten.")
        if ledger.torn_bytes:
            notes.append("The ledger ends in an unfinished line, which the next entry will record and drop.")
        for entry in unrecorded_rollbacks(ledger):
            notes.append(
                f"The store had gone back in time before entry {entry.number}, and nobody has said why. If it was "
                "restored from a backup, record that with `evalqc restore`."
            )
        if self.unfinished:
            what = "erasure" if self.unfinished.kind == ERASED else "pruning"
            notes.append(
                f"The {what} in entry {self.unfinished.number} is under way or was cut off: some old files may "
                "still be here. The next run, `erase` or `prune` finishes it."
            )
        elif self.store.pending.exists():
            notes.append("An erasure is being prepared, or was cut off before it changed anything: give it again.")

    def check_run(self, run: RunRecord) -> Manifest | None:
        folder, place = self.store.runs / run.run_id, f"runs/{run.run_id}/"
        if run.manifest_sha256 is None:
            self.result.notes.append(f"Run {run.run_id} is under way or was cut off; its files are not sealed yet.")
            try:
                return Manifest.read(folder).model_copy(update={"status": "running"})
            except AuditError:
                return None
        allowed = [view.hash_of(place + MANIFEST_FILE, run.manifest_sha256) for view in self.views]
        if not self.check_file(place + MANIFEST_FILE, allowed):
            return None
        manifest = Manifest.read(folder) if any(allowed) else None
        # Earlier releases sealed some litter with the run's own files.
        sealed = {name: digest for name, digest in (manifest.files if manifest else {}).items() if not is_litter(name)}
        expected = [view.files_of(run.run_id, sealed) for view in self.views]
        for name in sorted({*sealed, *self.without_partial(_names_in(folder))} - {MANIFEST_FILE}):
            self.check_file(place + name, [files.get(name) for files in expected])
        return manifest

    def check_extracts(self, manifests: list[Manifest]) -> set[str]:
        """Returns the hashes of those that may be here."""
        named = [(manifest.run_id, source.sha256) for manifest in manifests for source in manifest.sources]
        expected = [{now for pair in named if (now := view.extract_of(*pair))} for view in self.views]
        for digest in sorted(set().union(*expected)):
            self.check_file(EXTRACTS + digest, [digest if digest in kept else None for kept in expected])
        return set().union(*expected)

    def check_file(self, path: str, allowed: list[str | None]) -> bool:
        """None among the allowed hashes allows the file to be absent."""
        file = self.store.path / path
        digest = self.hashes.hash_file(file)
        if digest in allowed and (digest or not file.exists()):
            self.result.files += digest is not None
            return True
        if not any(allowed):
            self.result.problems.append(f"{path} has been added.")
        elif digest is None:
            self.result.problems.append(f"{path} has been removed.")
            self.result.removed[path] = next(filter(None, allowed))
        else:
            self.result.problems.append(f"{path} has been edited.")
        return False

    def without_partial(self, names: set[str]) -> set[str]:
        return {name for name in names if not (self.unfinished and is_transient(Path(name)))}


def _names_in(folder: Path) -> set[str]:
    return {item.name for item in folder.iterdir() if not is_litter(item.name)} if folder.is_dir() else set()
