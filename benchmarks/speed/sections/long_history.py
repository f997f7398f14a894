"""A store of 1,000 runs beside one of 10."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.nights import EVALQC, cost_of, simulated_study, workspace
from benchmarks.speed.measuring import Row, scaled
from benchmarks.speed.sections.whole_run import compare
from evalqc.study.settings import load_study
from evalqc.study.store.manifest import MANIFEST_FILE, Manifest
from evalqc.study.store.run import Run
from evalqc.tasks.lifecycle import run_night


def measure(scale: float) -> Iterator[Row]:
    runs = scaled(1000, scale, at_least=10)
    with workspace() as folder:
        short, long = str(_study_with(10, folder / "short")), str(_study_with(runs, folder / "long"))
        for name in ("history", "run"):
            work = f"`evalqc {name}` after {runs:,} runs"
            yield compare(work, [EVALQC, name, long], [EVALQC, name, short], "10 runs", 1.5, scaled(5, scale))


def _study_with(runs: int, folder: Path) -> Path:
    """One real run; the others go through the real ledger and seal, but copy its tables in place of computing them."""
    file = simulated_study(folder, 4000, 20)
    cost_of(EVALQC, "run", file)
    (first,) = (folder / "qc" / "runs").iterdir()
    results = Manifest.read(first).model_dump(include={"rows_read", "flagged", "measurements_due"})

    def copy_first(run: Run) -> None:
        shutil.copytree(first, run.folder, ignore=shutil.ignore_patterns(MANIFEST_FILE), dirs_exist_ok=True)
        run.manifest = run.manifest.model_copy(update={**results, "sources": Manifest.read(first).sources})

    for _ in range(runs - 1):
        if error := run_night(load_study(file), copy_first).error:
            raise error
    return file
