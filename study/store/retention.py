"""Drop the bulky files of old runs, and the files that were refused. Manifests and verdicts stay."""

import datetime as dt
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from evalqc.errors import AuditError, StoreError
from evalqc.study.settings.sections import StoreSettings
from evalqc.study.store.amendments import PRUNED, Amendments
from evalqc.study.store.artifacts import PERSONAL_TABLES
from evalqc.study.store.folder import Store
from evalqc.study.store.history import RunRecord, last_complete_run, read_runs
from evalqc.study.store.manifest import REPORT_FILE, Manifest
from evalqc.study.store.pending import finish_amendment
from evalqc.study.store.verification import verify_run

_BULKY_TABLES = (
    *PERSONAL_TABLES,
    *("dispositions", "quality", "effects", "covariance", "covariance_factors"),
    *("profile", "course", "pattern_checks", "pattern_figures", "pattern_shares", "pattern_values"),
    *("caseloads", "means", "agreement"),
)


@dataclass
class Pruning:
    keep_days: int | None
    runs: dict[str, list[str]] = field(default_factory=dict)  # the files to drop from each
    extracts: list[str] = field(default_factory=list)
    kept_for_cases: list[str] = field(default_factory=list)
    damaged: list[str] = field(default_factory=list)  # left alone: dropping their files would hide an edit
    bytes_freed: int = 0


def plan_pruning(
    store: Store, settings: StoreSettings, for_cases: Collection[str], *, tonight: str | None = None
) -> Pruning:
    """`for_cases` are the runs that cases need. `tonight` applies retention, and is spared; None when a person asks."""
    pruning, amendments = Pruning(settings.keep_days), Amendments(store.ledger)
    unpruned = [run for run in read_runs(store.ledger) if not amendments.pruning_of(run.run_id)]
    latest = last_complete_run(store.ledger)
    for run in unpruned:
        if run == latest or run.run_id == tonight or not _is_due(store, run, settings, latest, asked=tonight is None):
            continue
        if run.run_id in for_cases:
            pruning.kept_for_cases.append(run.run_id)
            continue
        try:
            files = amendments.files_of(run.run_id, verify_run(store, run).files)
        except AuditError:
            pruning.damaged.append(run.run_id)
        except StoreError:  # its files are recorded as lost
            continue
        else:
            pruning.runs[run.run_id] = sorted(files.keys() & _bulky_files(run))
    if pruning.runs:
        named = {run.run_id: _extracts_named(store, amendments, run.run_id) for run in unpruned}
        needed = {digest for run_id in named.keys() - pruning.runs for digest in named[run_id]}
        pruning.extracts = sorted({digest for run_id in pruning.runs for digest in named[run_id]} - needed)
        files_of_runs = [store.runs / run_id / name for run_id, names in pruning.runs.items() for name in names]
        pruning.bytes_freed = _bytes_freed([*files_of_runs, *(store.extracts / name for name in pruning.extracts)])
    return pruning


def prune_runs(store: Store, pruning: Pruning) -> None:
    """The caller has held the run lock since before the plan was made."""
    if pruning.runs:
        store.ledger.append(PRUNED, keep_days=pruning.keep_days, runs=pruning.runs, extracts=pruning.extracts)
        finish_amendment(store)


def _is_due(store: Store, run: RunRecord, settings: StoreSettings, latest: RunRecord | None, *, asked: bool) -> bool:
    if run.finished_at is None:
        return False
    age = (dt.datetime.now(dt.UTC) - run.started_at) / dt.timedelta(days=1)
    is_old = settings.keep_days is not None and age >= settings.keep_days
    if run.status == "complete":
        return is_old
    is_superseded = asked and latest is not None and latest.started_at > run.started_at
    if not (is_old or is_superseded or age >= settings.keep_refused_days):
        return False
    with suppress(AuditError):
        manifest = Manifest.read(store.runs / run.run_id)
        # What format 1 stored was stored for good, so an upgrade alone drops none of it.
        return bool(manifest.sources) and (manifest.format > 1 or asked or settings.keep_days is not None)
    return False


def _bulky_files(run: RunRecord) -> set[str]:
    """The report of a run that did not complete is small, and says why."""
    return {f"{name}.parquet" for name in _BULKY_TABLES} | ({REPORT_FILE} if run.status == "complete" else set())


def _extracts_named(store: Store, amendments: Amendments, run_id: str) -> set[str]:
    try:
        sources = Manifest.read(store.runs / run_id).sources
    except AuditError:
        return set()
    return {now for source in sources if (now := amendments.extract_of(run_id, source.sha256))}


def _bytes_freed(files: list[Path]) -> int:
    """A file that runs share is freed only with its last name."""
    states = [file.stat() for file in files]
    names = Counter((state.st_ino, state.st_nlink, state.st_size) for state in states)
    return sum(size * (count // max(links, 1)) for (_, links, size), count in names.items())
