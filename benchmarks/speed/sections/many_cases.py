"""Ten times the cases, in a study with ten times the evaluators and participants. Measured in CPU time."""

import datetime as dt
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from benchmarks.nights import workspace
from benchmarks.speed.measuring import GROWTH, DisagreementError, Row, duration, scaled
from evalqc.detect.simulation.hearing_study import STUDY_FILE, simulate_extract
from evalqc.followup.actions import record_action
from evalqc.followup.documents import case_document
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.analysis_data import build_analysis_data
from evalqc.followup.exports.coverage import sort_cases
from evalqc.followup.exports.retests import list_retests
from evalqc.followup.tracking import update_cases
from evalqc.study.cases.fold import read_cases
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.settings import Study, load_study
from evalqc.study.store.manifest import REPORT_FILE
from evalqc.study.store.run import Run
from evalqc.tasks import ingest, pipeline
from evalqc.tasks.lifecycle import run_night

_YEARS_END = dt.date(2025, 12, 31)
_PARTICIPANTS_EACH = 40
_WORK: dict[str, Callable[[ScreenedStore], object]] = {
    "`cases`": lambda store: [case_document(store, case) for case in read_cases(store.ledger)],
    "`retest-list`": lambda store: (list_retests(exporter := Exporter(store)), sort_cases(exporter)),
    "`analysis-data`": lambda store: (build_analysis_data(exporter := Exporter(store)), sort_cases(exporter)),
}


def measure(scale: float) -> Iterator[Row]:
    count = scaled(20, scale, at_least=2)
    with workspace() as folder:
        few, many = _study_with(count, folder / "few"), _study_with(10 * count, folder / "many")
        for name, work in _WORK.items():
            small, large = _cpu_seconds(work, few), _cpu_seconds(work, many)
            measured = f"{duration(small)} to {duration(large)}: {large / small:.1f} times the CPU time"
            yield Row(
                f"{name}, from {count} to {10 * count} cases", measured, large > GROWTH * small and f"{GROWTH} times"
            )


def _cpu_seconds(work: Callable[[ScreenedStore], object], study: Study) -> float:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        work(ScreenedStore.open(study))
        seconds.append(time.process_time() - start)
    return min(seconds)


def _study_with(cases: int, folder: Path) -> Study:
    """Every evaluator is given a finding. Half of the cases are confirmed, and half of those repaired."""
    (folder / "extracts").mkdir(parents=True)
    (folder / "study.toml").write_text(STUDY_FILE)
    extract = simulate_extract(seed=1, participants=_PARTICIPANTS_EACH * cases, audiologists=cases)
    extract.to_csv(folder / "extracts" / "extract.csv", index=False)
    onset, last = pd.Timestamp("2025-06-01"), pd.Timestamp(_YEARS_END)
    flags = pd.DataFrame({"evaluator": extract["audiologist"].unique()}).assign(
        outcome="1 kHz",
        shift=10.0,
        lower=8.0,
        upper=12.0,
        participants=20,
        onset=onset,
        first_date=onset,
        last_date=last,
    )

    def night(run: Run) -> None:
        ingest.ingest.fn(run, None)
        run.write(pipeline.screen(run.read("measurements"), run.study, pipeline.Moment.of_run(run.manifest)).tables)
        run.write({"flags": flags})
        update_cases(run)
        (run.folder / REPORT_FILE).write_text("")

    study = load_study(folder / "study.toml")
    if error := run_night(study, night, as_of=_YEARS_END).error:
        raise error
    store = ScreenedStore.open_for_writing(study)
    for number in range(1, cases + 1, 2):
        fixed_on = _YEARS_END if number % 4 == 1 else None
        record_action(store, number, "check", today=_YEARS_END, why="Checked", finding="room", fixed_on=fixed_on)
    if error := run_night(study, night, as_of=_YEARS_END).error:
        raise error
    if len(read_cases(store.ledger)) != cases:
        raise DisagreementError("The study has not one case for each evaluator.")
    return study
