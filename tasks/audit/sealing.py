"""Start a run in the ledger, and seal it there. A run counts as complete only once it is sealed as such."""

import datetime as dt
import platform
import secrets
import shutil
from importlib.metadata import version

from evalqc.errors import AuditError
from evalqc.study.artifacts import SCHEMAS, empty_table
from evalqc.study.cases import fixes_by, read_cases
from evalqc.study.disk import make_folder, sha256_of
from evalqc.study.history import LISTED, last_complete_run, read_runs
from evalqc.study.manifest import MANIFEST_FILE, Manifest, Status, Trouble
from evalqc.study.redaction import public_settings, settings_changes
from evalqc.study.settings import Study
from evalqc.study.store import Store, is_transient
from evalqc.study.verification import verify_run
from evalqc.tasks.alert.planning import queue_trouble
from evalqc.tasks.intake.keeping import INCOMING
from evalqc.tasks.publishing import publish, write_failure_report
from evalqc.tasks.run import Run

_PACKAGES = ("evaluator-qc", "prefect", "great-expectations", "pandas", "pyarrow", "numpy", "scipy", "statsmodels")


def software_versions() -> dict[str, str]:
    return {**{name: version(name) for name in _PACKAGES}, "python": platform.python_version()}


def start_run(store: Store, study: Study, as_of: dt.date | None, prefect_flow_run: str | None) -> Run:
    """The caller holds the store's run lock."""
    ledger, now, today = store.ledger, dt.datetime.now(dt.UTC), study.schedule.today()
    manifest = Manifest(
        run_id=f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(2)}",
        started_at=now,
        as_of=as_of or today,
        today=today,
        prefect_flow_run=prefect_flow_run,
        versions=software_versions(),
        settings=public_settings(study),
        fixes=fixes_by(read_cases(ledger), as_of or today + dt.timedelta(days=1)),
    )
    _record_settings(store, manifest)
    ledger.append("run_started", run_id=manifest.run_id, as_of=manifest.as_of, study_file=study.file.name)
    return Run(study, store, manifest)


def prepare_run(run: Run) -> None:
    make_folder(run.folder)
    run.save_manifest()
    if previous := last_complete_run(run.store.ledger):
        try:
            run.previous, run.manifest.previous_run = verify_run(run.store, previous), previous.run_id
        except AuditError as error:  # a damaged past is no reason to stop watching the devices
            message = f"This run could not be compared with the last. {error}"
            run.manifest.warnings.append(Trouble(kind="store_damaged", message=message))


def seal_run(run: Run, status: Status, failure: str | None = None) -> None:
    manifest = run.manifest
    manifest.status, manifest.failure, manifest.finished_at = status, failure, dt.datetime.now(dt.UTC)
    _tidy(run)
    run.write({name: empty_table(name) for name in SCHEMAS if not run.has(name)})
    if failure:
        write_failure_report(run)
    files = sorted(file for file in run.folder.iterdir() if file.name != MANIFEST_FILE and not is_transient(file))
    manifest.files = {file.name: sha256_of(file) for file in files}
    run.save_manifest()
    run.store.ledger.append(
        "run_finished",
        run_id=run.id,
        manifest_sha256=sha256_of(run.folder / MANIFEST_FILE),
        warnings=[trouble.kind for trouble in manifest.warnings],
        **manifest.model_dump(mode="json", include=LISTED),
    )
    publish(run)


def recover_crashed_runs(store: Store, study: Study) -> int:
    """Seal what a dead process left, and queue word of it. The caller holds the run lock, so no run is under way."""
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


def _record_settings(store: Store, manifest: Manifest) -> None:
    recorded = store.ledger.of_kind("settings_changed")
    changes = settings_changes(recorded[-1].data["settings"], manifest.settings) if recorded else {}
    if changes or not recorded:
        store.ledger.append("settings_changed", changes=changes, settings=manifest.settings)


def _tidy(run: Run) -> None:
    make_folder(run.folder)
    shutil.rmtree(run.folder / INCOMING, ignore_errors=True)
    for partial in run.folder.glob(".*"):
        if is_transient(partial):
            partial.unlink()
    run.manifest.sources = [s for s in run.manifest.sources if (run.store.extracts / s.sha256).exists()]
