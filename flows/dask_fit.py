"""Fit a study's outcomes on a Dask cluster, one task each."""

from pathlib import Path

from prefect import task
from prefect.cache_policies import NO_CACHE

from evalqc.detect.options import Options
from evalqc.detect.paper.fitting import fit_outcome, join_fits
from evalqc.flows.runtime.runners import run_all
from evalqc.study.settings import Study
from evalqc.study.store.artifacts import Tables, write_table
from evalqc.tasks.guard import guarded
from evalqc.tasks.pipeline import options_for, stored_dataset


def fit_on_dask(run_dir: Path, study: Study) -> None:
    """Write the tables that `fit_study` would. Workers only read, so one that dies leaves nothing in the store."""
    run_dir, options = run_dir.absolute(), options_for(study, nightly=True)
    calls = [{"run_dir": run_dir, "outcome": outcome, "options": options} for outcome in study.outcomes]
    parts = run_all(fit_one_outcome, calls, dask_scheduler=study.compute.dask_scheduler, shared_folder=run_dir)
    for name, table in join_fits(parts).items():
        write_table(run_dir, name, table)


@task(name="fit-outcome", cache_policy=NO_CACHE, persist_result=False)
@guarded
def fit_one_outcome(run_dir: Path, outcome: str, options: Options) -> Tables:
    return fit_outcome(stored_dataset(run_dir).rows, outcome, options)
