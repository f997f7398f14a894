"""A run's end: its seal in the ledger. A run counts as complete only once it is sealed as such."""

import datetime as dt
import shutil
from contextlib import suppress

from evalqc.errors import AuditError
from evalqc.followup.alerts.planning import queue_trouble
from evalqc.report.run_pages import publish, publish_index, write_failure_report
from evalqc.study.artifacts import SCHEMAS, empty_table
from evalqc.study.artifacts.held import held
from evalqc.study.disk import link_file, make_folder, sha256_of
from evalqc.study.history import LISTED, read_runs
from evalqc.study.manifest import MANIFEST_FILE, Manifest, Status
from evalqc.study.pending import finish_amendment
from evalqc.study.retention import plan_pruning, prune_runs
from evalqc.study.run import INCOMING, Run
from evalqc.study.settings import Study
from evalqc.study.store import INDEX_PAGE, LATEST_REPORT, Store, is_transient, remove_partial_files
from evalqc.study.words import listing


def seal_run(run: Run, status: Status, failure: str | None = None) -> str | None:
    """Returns a warning if what follows the seal went wrong, which does not fail the run."""
    manifest = run.manifest
    manifest.status, manifest.failure, manifest.finished_at = status, failure, dt.datetime.now(dt.UTC)
    held.follow(None)
    _tidy(run)
    _drop_covariance_pairs(run)
    run.write({name: empty_table(name) for name in SCHEMAS if not run.has(name)})
    if failure:
        write_failure_report(run)
    files = sorted(file for file in run.folder.iterdir() if file.name != MANIFEST_FILE and not is_transient(file))
    manifest.files = {file.name: sha256_of(file) for file in files}
    _share_unchanged_files(run)
    run.save_manifest()
    run.store.ledger.append(
        "run_finished",
        run_id=run.id,
        manifest_sha256=sha256_of(run.folder / MANIFEST_FILE),
        warnings=[trouble.kind for trouble in manifest.warnings],
        **manifest.model_dump(mode="json", include=LISTED),
    )
    return " ".join(filter(None, [_apply_retention(run), _refresh_pages(run)])) or None


def redraw_index(store: Store, study: Study) -> None:
    with suppress(OSError):  # the next run redraws it
        publish_index(store, study)


def recover_crashed_runs(store: Store, study: Study) -> int:
    """Seal what a dead process left, and queue word of it. The caller holds the run lock, so no run is under way."""
    finish_amendment(store)
    crashed = [record for record in read_runs(store.ledger) if record.manifest_sha256 is None]
    for record in crashed:
        try:
            manifest = Manifest.read(make_folder(store.runs / record.run_id))
        except AuditError:
            manifest = Manifest(
                run_id=record.run_id, started_at=record.started_at, as_of=record.as_of, today=record.as_of
            )
        reason = (
            f"Run {record.run_id} did not finish: its process was killed, the machine stopped, or the disk was "
            "full. Its results do not count, and the next run does its work. If this repeats, check memory and disk."
        )
        queue_trouble(store, study, "run_crashed", reason, day=record.as_of, run_id=record.run_id)
        seal_run(Run(study, store, manifest), "crashed", reason)
    return len(crashed)


def _tidy(run: Run) -> None:
    make_folder(run.folder)
    shutil.rmtree(run.folder / INCOMING, ignore_errors=True)
    remove_partial_files(run.folder)
    run.manifest.sources = [s for s in run.manifest.sources if (run.store.extracts / s.sha256).exists()]


def _drop_covariance_pairs(run: Run) -> None:
    """Where participants cross evaluators, fit hands detect the whole matrix even in a compact store."""
    if run.manifest.settings.get("store", {}).get("covariance") == "compact":
        run.write({"covariance": empty_table("covariance")})


def _share_unchanged_files(run: Run) -> None:
    """A file that the last run, or the last complete one, has already becomes a second name for it."""
    sealed = [record for record in read_runs(run.store.ledger) if record.manifest_sha256]
    complete = [record for record in sealed if record.status == "complete"]
    folders = dict.fromkeys(run.store.runs / record.run_id for record in (*complete[-1:], *sealed[-1:]))
    for name, digest in run.manifest.files.items():
        file = run.folder / name
        for twin in (folder / name for folder in folders):
            with suppress(OSError):
                if twin.stat().st_size == file.stat().st_size and sha256_of(twin) == digest and link_file(twin, file):
                    break


def _apply_retention(run: Run) -> str | None:
    try:
        pruning = plan_pruning(run.store, run.study.store, tonight=run.id)
        prune_runs(run.store, pruning)
    except OSError as error:
        return f"Old runs could not be pruned: {error.strerror}. The next run tries again."
    if pruning.damaged:
        return f"These runs do not verify, and so were not pruned: {listing(pruning.damaged)}. See `evalqc verify`."
    return None


def _refresh_pages(run: Run) -> str | None:
    try:
        publish(run)
    except OSError as error:
        return (
            f"{LATEST_REPORT} or {INDEX_PAGE} could not be refreshed: {error.strerror}. The run is sealed, and its "
            "report is in its own folder. Close any program that holds those pages open."
        )
    return None
