"""The flow's steps as the participants grow."""

import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.nights import simulated_study
from benchmarks.speed.audiograms import simulate_audiograms, steps_of, write_study
from benchmarks.speed.measuring import Row, compare_growth, peak_bytes, scaled, timed
from evalqc.study.settings import load_study
from evalqc.study.store.run import Run
from evalqc.tasks.lifecycle import run_night


def measure(scale: float) -> Iterator[Row]:
    sizes = scaled(30_000, scale), 10 * scaled(30_000, scale)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        studies: dict[str, Callable[[int], Path]] = {
            "one frequency": lambda n: simulated_study(folder / f"one-{n}", n, 50, one_outcome=True),
            "seven frequencies": lambda n: write_study(folder / f"seven-{n}", simulate_audiograms(n, 50)),
        }
        for kind, write in studies.items():
            small, large = (_step_costs(write(participants)) for participants in sizes)
            for name in small:
                work = f"Step {name}, {sizes[0]:,} to {sizes[1]:,} participants, {kind}"
                yield compare_growth(work, small[name], large[name])


def _step_costs(file: Path) -> dict[str, tuple[float, int]]:
    costs = {}

    def measured(run: Run) -> None:
        """Each round takes every step in turn, since a step repeated by itself would find its input decoded."""
        steps = steps_of(run)
        rounds = [{name: timed(work)[0] for name, work in steps.items()} for _ in range(5)]
        for name, work in steps.items():
            costs[name] = statistics.median(seconds[name] for seconds in rounds), peak_bytes(work)

    if error := run_night(load_study(file), measured).error:
        raise error
    return costs
