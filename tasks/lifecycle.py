"""A run from its start to its seal. However it ends, the ledger says so and staff hear of it."""

import datetime as dt
import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import Timeout

from evalqc.detect.rule import RULE_VERSION
from evalqc.errors import (
    AuditError,
    EvalqcError,
    ExtractCutError,
    ExtractMissingError,
    SettingsError,
    StoreError,
    ValidationStoppedError,
)
from evalqc.followup.alerts.delivery import call_heartbeat, deliver, send_unrecorded
from evalqc.followup.alerts.planning import queue_case_alerts, queue_trouble
from evalqc.followup.alerts.run_copy import deliver_and_keep
from evalqc.followup.alerts.targets import target_doubts, target_problems
from evalqc.report.run_pages import publish, publish_index, write_failure_report
from evalqc.study.cases.fold import runs_needed_by_cases
from evalqc.study.cases.judgement import read_repairs
from evalqc.study.privacy.redaction import public_settings, settings_changes
from evalqc.study.settings import Study, load_study
from evalqc.study.settings.loading import salvage_study
from evalqc.study.settings.network import check_ca_file
from evalqc.study.store.artifacts import SCHEMAS, empty_table
from evalqc.study.store.disk import link_file, make_folder, sha256_of
from evalqc.study.store.folder import INDEX_PAGE, LATEST_REPORT, RUN_LOCK, Store, is_transient, remove_partial_files
from evalqc.study.store.history import LISTED, is_look_back, last_complete_run, read_runs
from evalqc.study.store.life import why_it_rests
from evalqc.study.store.manifest import MANIFEST_FILE, Manifest, Status, Trouble, software_versions
from evalqc.study.store.ownership import where_study_lies
from evalqc.study.store.pending import finish_amendment
from evalqc.study.store.retention import plan_pruning, prune_runs
from evalqc.study.store.run import INCOMING, Run
from evalqc.study.store.verification import verify_run
from evalqc.study.words import listing
from evalqc.tasks.guard import safe_error
from evalqc.tasks.summary import Summary, summarise

_LOCK_WAIT_SECONDS = 2 * 3600


@dataclass(frozen=True)
class Night:
    """`summary` is None when no run could be recorded, or when none was needed: `skipped_because` then says why."""

    summary: Summary | None
    error: EvalqcError | None = None
    skipped_because: str | None = None


def run_night(
    study: Study,
    steps: Callable[[Run], None],
    *,
    as_of: dt.date | None = None,
    prefect_flow_run: str | None = None,
    is_needed: Callable[[Store], bool] = lambda store: True,
) -> Night:
    refuse_future_date(study, as_of)
    try:
        store = Store.open_for_writing(study)
        with store.lock(RUN_LOCK).acquire(timeout=_LOCK_WAIT_SECONDS):
            if reason := why_it_rests(store.ledger):
                return Night(None, skipped_because=reason)
            recover_crashed_runs(store, study)
            if not is_needed(store):
                return Night(None, skipped_because="A later run has already covered this night.")
            return _run_steps(start_run(store, study, as_of, prefect_flow_run), steps)
    except Timeout:
        error: EvalqcError = StoreError(
            "Another run has held the store for two hours. End that process; then run again."
        )
    except Exception as unexpected:
        error = safe_error(unexpected)
    send_unrecorded(study, str(error))
    return Night(None, error)


def resting_because(study: Study) -> str | None:
    with suppress(EvalqcError, OSError):  # a store that does not open is for the run to report
        return why_it_rests(Store.open(study).ledger)
    return None


def refuse_future_date(study: Study, as_of: dt.date | None) -> None:
    """This machine's date counts too, for a study that leaves its time zone at UTC."""
    today = max(study.schedule.today(), dt.datetime.now().astimezone().date())
    if as_of and as_of > today:
        raise SettingsError(f"A run cannot be made as of {as_of}, which has not come. Give {today} or an earlier day.")


def record_failed_start(study: Study, error: EvalqcError, as_of: dt.date | None = None) -> Night:
    """For a night on which the flow could not even begin."""

    def fail(run: Run) -> None:
        raise error

    return run_night(study, fail, as_of=as_of)


def load_for_a_night(path: Path) -> Study:
    """Read the study file. If that fails for a study that has run before, staff hear of it."""
    try:
        study = load_study(path)
        check_ca_file(study)
        Store.refuse_foreign(study)
    except SettingsError as error:
        if (salvaged := salvage_study(path)) and Store.exists(salvaged) and not Store.is_foreign(salvaged):
            _report_bad_settings(salvaged, error)
        raise
    return study


def _report_bad_settings(study: Study, error: SettingsError) -> None:
    if resting_because(study):
        return
    with suppress(EvalqcError, OSError):
        store = Store.open_for_writing(study)
        store.ledger.append("settings_refused", reason=str(error))
        queue_trouble(store, study, "run_failed", str(error), day=study.schedule.today(), run_id=None)
        deliver(store, study)


def _run_steps(run: Run, steps: Callable[[Run], None]) -> Night:
    try:
        prepare_run(run)
        steps(run)
    except Exception as unexpected:
        error = safe_error(unexpected)
    else:
        warning = seal_run(run, "complete")
        summary = summarise(run)
        summary["warnings"] += [*target_doubts(run.study), *filter(None, [warning])]
        if not summary["heartbeat_withheld"] and not call_heartbeat(run.store, run.study, run.id):
            summary["warnings"].append("The heartbeat URL did not answer. Check alerts.heartbeat.")
        return Night(summary)
    return _close_failed(run, error)


def _close_failed(run: Run, error: EvalqcError) -> Night:
    stopped = isinstance(error, ValidationStoppedError)
    is_told = not run.manifest.looks_back
    if is_told:
        queue_trouble(run.store, run.study, _trouble_kind(error), str(error), day=run.manifest.as_of, run_id=run.id)
    try:
        if is_told:
            if run.has("flags"):  # a failure after the verdict must not hold its alerts back
                queue_case_alerts(run)
            deliver_and_keep(run)
        seal_run(run, "stopped" if stopped else "failed", str(error))
    except OSError:  # the outbox has the alert, and the next run seals this one
        return Night(None, error)
    return Night(summarise(run), error)


def _trouble_kind(error: EvalqcError) -> str:
    if isinstance(error, ExtractCutError):
        return "extract_cut"
    if isinstance(error, ValidationStoppedError):
        return "validation_stopped"
    return "extract_missing" if isinstance(error, ExtractMissingError) else "run_failed"


def start_run(store: Store, study: Study, as_of: dt.date | None, prefect_flow_run: str | None) -> Run:
    """The caller holds the store's run lock."""
    ledger, now, today = store.ledger, dt.datetime.now(dt.UTC), study.schedule.today()
    manifest = Manifest(
        run_id=_unused_run_id(store, now),
        started_at=now,
        as_of=as_of or today,
        today=today,
        looks_back=is_look_back(ledger, as_of, today),
        prefect_flow_run=prefect_flow_run,
        versions=software_versions(),
        rule_version=RULE_VERSION,
        settings=public_settings(study),
        fixes=read_repairs(ledger, as_of or today + dt.timedelta(days=1)),
    )
    _record_settings(store, manifest)
    ledger.append(
        "run_started", **manifest.model_dump(include={"run_id", "as_of", "looks_back"}), **where_study_lies(study)
    )
    return Run(study, store, manifest)


def _unused_run_id(store: Store, now: dt.datetime) -> str:
    """Two runs in one second, or a clock that was set back, must never share a folder."""
    taken = {entry.data["run_id"] for entry in store.ledger.of_kind("run_started")}
    while (run_id := f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(2)}") in taken:
        pass
    return run_id


def prepare_run(run: Run) -> None:
    make_folder(run.folder)
    run.save_manifest()
    if run.manifest.looks_back:  # what came after its day is nothing to compare it with
        return
    if previous := last_complete_run(run.store.ledger):
        try:
            run.previous, run.manifest.previous_run = verify_run(run.store, previous), previous.run_id
        except AuditError as error:  # a damaged past is no reason to stop watching the devices
            message = f"This run could not be compared with the last. {error}"
            run.manifest.warnings.append(Trouble(kind="store_damaged", message=message))
    _record_rule(run)
    _warn_of_set_up(run)


def _warn_of_set_up(run: Run) -> None:
    troubles = {
        "target_unusable": "\n".join(target_problems(run.study)),
        "store_open": run.store.open_to_others_because(run.study.store.group),
    }
    run.manifest.warnings += [Trouble(kind=kind, message=message) for kind, message in troubles.items() if message]


def _record_rule(run: Run) -> None:
    """Once, however many runs fail before one completes under the new rule."""
    ledger, version = run.store.ledger, run.manifest.rule_version
    if run.previous and run.previous.rule_version != version:
        change = {"from": run.previous.rule_version, "to": version}
        if not any(e.at > run.previous.started_at and e.data["to"] == version for e in ledger.of_kind("rule_changed")):
            ledger.append("rule_changed", run_id=run.id, **change)


def _record_settings(store: Store, manifest: Manifest) -> None:
    recorded = store.ledger.of_kind("settings_changed")
    changes = settings_changes(recorded[-1].data["settings"], manifest.settings) if recorded else {}
    if changes or not recorded:
        store.ledger.append("settings_changed", changes=changes, settings=manifest.settings)


def seal_run(run: Run, status: Status, failure: str | None = None) -> str | None:
    """A run counts only once it is sealed. Returns a warning if what follows went wrong, which does not fail it."""
    manifest = run.manifest
    manifest.status, manifest.failure, manifest.finished_at = status, failure, dt.datetime.now(dt.UTC)
    run.held.clear()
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
        warned_sites=_warned_sites(manifest.warnings),
        **manifest.model_dump(mode="json", include=LISTED),
    )
    return " ".join(filter(None, [_apply_retention(run), _refresh_pages(run)])) or None


def _warned_sites(warnings: list[Trouble]) -> dict[str, list[str]]:
    sites: dict[str, list[str]] = {}
    for trouble in warnings:
        sites.setdefault(trouble.kind, []).extend(trouble.sites)
    return {kind: sorted(set(names)) for kind, names in sites.items() if names}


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
            manifest.looks_back = record.looks_back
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
        pruning = plan_pruning(run.store, run.study.store, runs_needed_by_cases(run.store.ledger), tonight=run.id)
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
