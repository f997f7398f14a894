"""The nightly flow."""

import datetime as dt
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.context import FlowRunContext
from prefect.runtime import flow_run as this_run
from prefect.states import Completed

from evalqc.errors import EvalqcError, UndeliveredError
from evalqc.flows.dashboard import publish_summary, show_crashes
from evalqc.flows.runtime.progress import report_stage
from evalqc.study.settings import load_study
from evalqc.study.store.run import Run
from evalqc.tasks.alert import alert
from evalqc.tasks.detect import detect
from evalqc.tasks.fit import fit
from evalqc.tasks.guard import guarded
from evalqc.tasks.ingest import ingest
from evalqc.tasks.lifecycle import Night, load_for_a_night, run_night
from evalqc.tasks.monitoring.punctuality import has_run_since
from evalqc.tasks.report import report
from evalqc.tasks.validate import validate


class NightFailedError(EvalqcError):
    """Fails the flow run in Prefect, while the caller can still learn what was recorded."""

    def __init__(self, night: Night) -> None:
        super().__init__(str(night.error))
        self.night = night


def _name_of_run() -> str:
    file = Path(this_run.parameters["study"])
    try:
        study = load_study(file)
    except EvalqcError:  # for the flow to report
        return f"{file.name} {dt.datetime.now(dt.UTC).date()}"
    return f"{study.name} {this_run.parameters.get('as_of') or study.schedule.today()}"


@flow(name="evalqc-nightly", flow_run_name=_name_of_run, persist_result=False, retries=0)
@guarded
def nightly(study: str, extract: str | None = None, as_of: dt.date | None = None) -> Any:
    """Check one study. `study` is the path of its study file."""
    settings = load_for_a_night(Path(study))

    def steps(run: Run) -> None:
        report_stage("Reading the extract")
        ingest(run, Path(extract) if extract else None)
        report_stage("Validating")
        validate(run)
        report_stage("Fitting")
        fit(run, _fit_on_dask if settings.compute.dask_scheduler else None)
        report_stage("Looking for faults")
        detect(run)
        report_stage("Writing the report")
        report(run)
        report_stage("Sending alerts")
        alert(run)

    context = FlowRunContext.get()
    flow_run = context.flow_run if context else None
    # Runs that piled up while nothing was there to execute them collapse into the first.
    due = flow_run.expected_start_time if flow_run and flow_run.deployment_id and not (extract or as_of) else None
    night = run_night(
        settings,
        steps,
        as_of=as_of,
        prefect_flow_run=str(flow_run.id) if flow_run else None,
        is_needed=lambda store: due is None or not has_run_since(store, due),
    )
    show_crashes(settings)
    if night.summary:
        publish_summary(night.summary, settings)
    if night.error:
        raise NightFailedError(night)
    if night.summary is None:
        return Completed(name="Skipped", message=night.skipped_because)
    if night.summary["undelivered"]:
        raise NightFailedError(Night(night.summary, UndeliveredError(_describe_undelivered(night.summary))))
    return night.summary


def _fit_on_dask(run: Run) -> None:
    from evalqc.flows.dask_fit import fit_on_dask

    fit_on_dask(run.folder, run.study)


def _describe_undelivered(summary: dict[str, Any]) -> str:
    targets = sorted({target for alert in summary["alerts"] for target in alert["waiting_for"]})
    return (
        f"{summary['undelivered']} alert(s) did not reach {', '.join(targets)}. They stay in the outbox, and the next "
        "run sends them. Try the targets with `evalqc test-alert`."
    )
