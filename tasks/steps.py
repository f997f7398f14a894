"""One Prefect task for each step. Each reads what earlier steps stored, and stores its own tables."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE

from evalqc.detect.fitting import fit_study
from evalqc.tasks.alert.step import alert_staff
from evalqc.tasks.analysis import options_for, stored_rows
from evalqc.tasks.guard import guarded
from evalqc.tasks.intake.freshness import compare_with_last_run
from evalqc.tasks.intake.keeping import store_measurements, take_extract
from evalqc.tasks.judging import judge_run
from evalqc.tasks.publishing import write_report
from evalqc.tasks.run import Run
from evalqc.tasks.validate.step import validate_measurements


def step(function: Callable[..., None]) -> Task[..., Any]:
    """Prefect is given nothing to hash, pickle or quote."""
    return task(name=function.__name__, cache_policy=NO_CACHE, persist_result=False, retries=0)(guarded(function))


@step
def ingest(run: Run, extract: Path | None) -> None:
    take_extract(run, extract)
    store_measurements(run)
    if not run.manifest.missing_columns:
        compare_with_last_run(run)
    run.save_manifest()


@step
def validate(run: Run) -> None:
    validate_measurements(run)


@step
def fit(run: Run, on_cluster: Callable[[Run], None] | None = None) -> None:
    if on_cluster:
        on_cluster(run)
    else:
        run.write(fit_study(stored_rows(run.folder), options_for(run.study, nightly=True)))


@step
def detect(run: Run) -> None:
    judge_run(run)


@step
def report(run: Run) -> None:
    write_report(run)


@step
def alert(run: Run) -> None:
    alert_staff(run)
