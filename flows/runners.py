"""Run many calls of one task side by side: in this machine's processes, or on a Dask cluster."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from prefect import Task
from prefect.task_runners import ProcessPoolTaskRunner, TaskRunner, ThreadPoolTaskRunner

from evalqc.errors import SettingsError
from evalqc.flows.progress import report_progress

Result = TypeVar("Result")


def run_all(
    task: Task[..., Result],
    calls: Sequence[dict[str, Any]],
    *,
    workers: int | None = None,
    dask_scheduler: str | None = None,
    shared_folder: Path | None = None,
) -> list[Result]:
    """The results, in the order of the calls. `shared_folder` is where the tasks read or write."""
    report_progress(0, len(calls))
    if dask_scheduler:
        require_dask()
        from evalqc.flows.cluster import run_on_cluster

        return run_on_cluster(task, calls, dask_scheduler, shared_folder)
    results = []
    with _local_runner(min(workers or _cores(), len(calls))) as runner:
        for future in [runner.submit(task, call) for call in calls]:
            results.append(future.result())
            report_progress(len(results), len(calls))
    return results


def require_dask() -> None:
    if find_spec("prefect_dask") is None:
        raise SettingsError(
            "A Dask scheduler is set, but the dask extra is not installed. "
            'Run pip install "evaluator-qc[dask]" here and on the workers, or leave the scheduler out.'
        )


def _local_runner(workers: int) -> TaskRunner[Any]:
    # The statistics are many short NumPy calls, which hold the interpreter's lock: more threads would gain nothing.
    return ProcessPoolTaskRunner(max_workers=workers) if workers > 1 else ThreadPoolTaskRunner(max_workers=1)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
