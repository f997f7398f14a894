"""A simulated study of whole audiograms, and its nights in a process of their own.

`python -m benchmarks.speed.audiograms STUDY` runs one night without a Prefect server, and prints what each step took.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.nights import cost_of
from benchmarks.speed.measuring import DisagreementError
from evalqc.detect.simulation.hearing_study import NO_RESPONSE, NOT_OBTAINED, STUDY_FILE, Fault, simulate_extract
from evalqc.flows.runtime.imports import lasting_objects
from evalqc.study.settings import load_study
from evalqc.study.store.run import Run

FAULTY = "A07"
NEW_SHARE = 0.003

_BETWEEN_OCTAVES = {3000: (2000, 4000), 6000: (4000, 8000)}


class NightCost(NamedTuple):
    seconds: dict[str, float]  # by step; "seal" is all that the night does around its steps
    system_seconds: float  # of processor time, nearly all for fresh memory
    peak_bytes: int  # resident, of the whole process
    folder: Path
    processor_seconds: float  # of the whole night


def simulate_audiograms(participants: int, evaluators: int) -> pd.DataFrame:
    """Seven frequencies in both ears, in the order of their dates. One evaluator reads 15 dB high."""
    extract = simulate_extract(seed=0, participants=participants, audiologists=evaluators, faults=[Fault(FAULTY, 15)])
    random = np.random.default_rng(1)
    for frequency, octaves in _BETWEEN_OCTAVES.items():
        for ear in "RL":
            beside = extract[[f"{ear}{octave}" for octave in octaves]].replace({NO_RESPONSE: 115, NOT_OBTAINED: np.nan})
            threshold = 5 * np.round((beside.mean(axis=1) + random.normal(0, 4, participants)) / 5)
            extract[f"{ear}{frequency}"] = threshold.clip(-10, 120).fillna(NOT_OBTAINED).astype(int)
    return extract


def write_study(folder: Path, extract: pd.DataFrame, store: str = 'covariance = "compact"') -> Path:
    """`store` is the study file's [store] section; by default, as `init` writes it."""
    added = "".join(f'"{hz // 1000} kHz" = {{ right = "R{hz}", left = "L{hz}" }}\n' for hz in _BETWEEN_OCTAVES)
    (folder / "extracts").mkdir(parents=True, exist_ok=True)
    extract.to_csv(folder / "extracts" / "extract.csv", index=False)
    file = folder / "study.toml"
    file.write_text(STUDY_FILE.replace("[outcomes]\n", f"[outcomes]\n{added}") + f"\n[store]\n{store}\n")
    return file


def without_last_night(extract: pd.DataFrame) -> pd.DataFrame:
    return extract.head(round(len(extract) / (1 + NEW_SHARE)))


def steps_of(run: Run) -> dict[str, Callable[[], None]]:
    from evalqc.tasks import alert, detect, fit, ingest, report, validate

    later = (validate.validate, fit.fit, detect.detect, report.report, alert.alert)
    return {"ingest": partial(ingest.ingest.fn, run, None)} | {step.name: partial(step.fn, run) for step in later}


def measure_night(study_file: Path) -> NightCost:
    cost = cost_of(sys.executable, "-m", "benchmarks.speed.audiograms", study_file)
    night = json.loads(cost.output)
    if FAULTY not in night["flagged"]:
        raise DisagreementError("The night does not flag the planted fault.")
    return NightCost(night["seconds"], night["system"], cost.peak_bytes, Path(night["run_dir"]), night["processor"])


def _run_night(study_file: Path) -> None:
    with lasting_objects():  # as `evalqc run` imports them. That is not timed
        from evalqc.expectations import suite  # noqa: F401
        from evalqc.tasks import alert, detect, fit, ingest, report, validate  # noqa: F401
        from evalqc.tasks.lifecycle import run_night

    seconds = {}

    def time_steps(run: Run) -> None:
        for name, work in steps_of(run).items():
            start = time.perf_counter()
            work()
            seconds[name] = time.perf_counter() - start

    start, system, processor = time.perf_counter(), os.times().system, time.process_time()
    night = run_night(load_study(study_file), time_steps)
    if night.error or not night.summary:
        sys.exit(str(night.error))
    seconds["seal"] = time.perf_counter() - start - sum(seconds.values())
    told = {"flagged": night.summary["flagged"], "run_dir": night.summary["run_dir"]}
    told["processor"] = time.process_time() - processor
    print(json.dumps({"seconds": seconds, "system": os.times().system - system, **told}))


if __name__ == "__main__":
    _run_night(Path(sys.argv[1]))
