"""The whole flow, with Prefect, on a million participants."""

import json
from collections.abc import Iterator
from pathlib import Path

from benchmarks.nights import EVALQC, cost_of, simulated_study, workspace
from benchmarks.speed.measuring import DisagreementError, Row, duration, scaled


def measure(scale: float) -> Iterator[Row]:
    with workspace() as folder:
        yield from _registry(folder / "registry", scaled(1_000_000, scale), scaled(2000, scale, at_least=20))


def _registry(folder: Path, participants: int, evaluators: int) -> Iterator[Row]:
    from prefect.client.orchestration import get_client

    file = simulated_study(folder, participants, evaluators, one_outcome=True)
    cost_of(EVALQC, "run", file)
    with (file.parent / "extracts" / "extract.csv").open("a") as extract:  # so that the rows have to be compared
        extract.write("P0,2025-12-21,A01,D01,50,male,20,20\n")
    cost = cost_of(EVALQC, "run", file, "--json")
    if "A07" not in json.loads(cost.output)["flagged"]:
        raise DisagreementError("The planted fault is not flagged at registry size.")
    work = f"Whole flow, {participants:,} participants × 2 ears, {evaluators:,} evaluators"
    yield Row(
        work,
        f"{duration(cost.seconds)}, {cost.peak_bytes / 1e9:.2f} GB resident",
        missed=cost.peak_bytes > 4e9 and "4 GB",
    )

    with get_client(sync_client=True) as client:
        tasks = sorted(client.read_task_runs(), key=lambda task: task.start_time or 0)
    seconds = {task.name.split("-")[0]: task.total_run_time.total_seconds() for task in tasks}
    stages, reading = seconds["fit"] + seconds["detect"], seconds["ingest"] + seconds["validate"]
    measured = f"{duration(stages)} against {duration(reading)}"
    yield Row("In that run, fit and detect against ingest and validate", measured, missed=stages >= reading and "less")
