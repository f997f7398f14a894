"""Hold everything in a store against the ledger."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from evalqc.errors import AuditError, SettingsError
from evalqc.study.disk import sha256_of
from evalqc.study.history import RunRecord, read_runs
from evalqc.study.manifest import MANIFEST_FILE, REPORT_FILE, Manifest
from evalqc.study.store import LATEST_REPORT, OWN_NAMES, SYSTEM_LITTER, Store, is_transient

_HEAD = re.compile(r"\d+-[0-9a-f]{64}")


@dataclass
class Verification:
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    entries: int = 0
    runs: int = 0
    files: int = 0
    head: str | None = None


def verify_store(store: Store, heads: Iterable[str] = ()) -> Verification:
    """`heads` come from outside the store, such as from an alert; the chain has to pass through each."""
    if not all(map(_HEAD.fullmatch, heads)):
        raise SettingsError("A head is a number, a hyphen and 64 hex digits. Copy it whole from an alert or heartbeat.")
    # Listed before the ledger is read: a run that starts meanwhile enters the ledger before it makes a file.
    run_folders, extracts = _names_in(store.runs), _names_in(store.extracts)
    latest = sha256_of(store.path / LATEST_REPORT) if (store.path / LATEST_REPORT).is_file() else None
    try:
        runs = read_runs(store.ledger)
    except AuditError as error:
        return Verification(problems=[str(error).split(". Restore")[0] + "."])
    except (KeyError, ValueError, TypeError):
        return Verification(problems=["The ledger holds an entry that evaluator-qc did not write."])

    result = Verification(entries=len(store.ledger.entries()), runs=len(runs), head=store.ledger.head())
    problems = result.problems
    problems += [
        f"The ledger does not pass through head {h}: it was cut or rewritten."
        for h in heads
        if not store.ledger.holds(h)
    ]
    if store.ledger.torn_bytes:
        result.notes.append("The ledger ends in an unfinished line, which the next entry will record and drop.")

    manifests = [manifest for run in runs if (manifest := _verify_run(store, run, result))]
    sealed = [manifest for manifest in manifests if manifest.status != "running"]
    kept = {source.sha256: source.sha256 for manifest in sealed for source in manifest.sources}
    problems += _differences(store, store.extracts, kept)
    result.files += len(kept) + sum(len(manifest.files) + 1 for manifest in sealed)

    referenced = {source.sha256 for manifest in manifests for source in manifest.sources}
    added = [
        *(name for name in _names_in(store.path) - OWN_NAMES if not is_transient(store.path / name)),
        *(f"runs/{name}" for name in run_folders - {run.run_id for run in runs}),
        *(f"extracts/{name}" for name in extracts - referenced),
    ]
    problems += [f"{name} is not accounted for by any run." for name in sorted(added)]
    if latest and latest not in {manifest.files.get(REPORT_FILE) for manifest in sealed}:
        problems.append(f"{LATEST_REPORT} is not the report of any run.")
    return result


def verify_run(store: Store, run: RunRecord) -> Manifest:
    """The manifest of a sealed run whose files and extracts are as they were left."""
    result = Verification()
    manifest = _verify_run(store, run, result)
    if manifest:
        result.problems += _differences(store, store.extracts, {s.sha256: s.sha256 for s in manifest.sources})
    if result.problems or not manifest:
        raise AuditError(f"{' '.join(result.problems + result.notes)} Restore the store from a copy.")
    return manifest


def _verify_run(store: Store, run: RunRecord, result: Verification) -> Manifest | None:
    folder = store.runs / run.run_id
    if run.manifest_sha256 is None:
        result.notes.append(f"Run {run.run_id} is under way or was cut off; its files are not sealed yet.")
        try:
            return Manifest.read(folder).model_copy(update={"status": "running"})
        except AuditError:
            return None
    if problems := list(_differences(store, folder, {MANIFEST_FILE: run.manifest_sha256})):
        result.problems += problems
        return None
    manifest = Manifest.read(folder)
    result.problems += _differences(store, folder, manifest.files)
    added = _names_in(folder) - {MANIFEST_FILE, *manifest.files}
    result.problems += [f"runs/{run.run_id}/{name} has been added." for name in sorted(added)]
    return manifest


def _differences(store: Store, folder: Path, expected: dict[str, str]) -> Iterator[str]:
    for name, digest in expected.items():
        shown = (folder / name).relative_to(store.path).as_posix()
        if not (folder / name).is_file():
            yield f"{shown} has been removed."
        elif sha256_of(folder / name) != digest:
            yield f"{shown} has been edited."


def _names_in(folder: Path) -> set[str]:
    return {item.name for item in folder.iterdir()} - SYSTEM_LITTER if folder.is_dir() else set()
