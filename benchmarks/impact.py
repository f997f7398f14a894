"""How often each interval of `impact` covers the true effect: `python -m benchmarks.impact`.

Each simulated study has 2,000 visits, 16 audiologists and 8 shared audiometers, which all differ a little. Three in
five of those first seen on the faulty audiometer have the risk factor, against one in five of the others. A run at the
year's end opens the cases, and another follows their checks. A check confirms what is true and records no dates, so
the windows are the runs' own estimates, and a fault that they missed stays in every analysis.
"""

import argparse
import datetime as dt
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import evalqc
from evalqc.detect.paper.gee import fit_gee
from evalqc.detect.simulation.hearing_study import FREQUENCIES, NO_RESPONSE, STUDY_FILE, simulate_extract
from evalqc.followup.actions import record_action
from evalqc.followup.tracking import update_cases
from evalqc.study.cases.fold import read_cases
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.settings import load_study
from evalqc.study.store.manifest import REPORT_FILE
from evalqc.study.store.run import Run
from evalqc.study.subject import Subject
from evalqc.tasks import ingest, pipeline
from evalqc.tasks.lifecycle import load_for_a_night, run_night

_COLUMNS = [f"{ear}{frequency}" for frequency in FREQUENCIES for ear in "RL"]
_AUDIOLOGISTS, _AUDIOMETERS = 16, 8
_FAULTY_DEVICE, _USERS = "D0", ("A08", "A16")
_YEARS_END = dt.date(2025, 12, 31)


class Scenario(NamedTuple):
    studies: int
    effect: float
    device_shift: float
    days: int  # from a start drawn at random
    ears: str = "RL"
    person_shift: float = 0.0  # of the first of its users, all year


_SCENARIOS = {
    "10 dB for six months": Scenario(120, 2, 10, 182),
    "5 dB for six months": Scenario(40, 2, 5, 182),
    "15 dB in one ear for four months, and a person 10 dB high; effect 8 dB": Scenario(60, 8, 15, 122, "L", 10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, help="of each kind, in place of its own number")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    for number, (name, scenario) in enumerate(_SCENARIOS.items()):
        seeds = np.random.default_rng([given.seed, number]).integers(2**32, size=given.studies or scenario.studies)
        rows = pd.DataFrame(row for seed in seeds.tolist() for row in _follow(scenario, seed))
        rows = rows.assign(
            covered=(rows["lower"] <= scenario.effect) & (scenario.effect <= rows["upper"]),
            covered_if_found=lambda rows: rows["covered"].astype(float).where(rows["found"]),
            bias=rows["estimate"] - scenario.effect,
            width=rows["upper"] - rows["lower"],
        )
        print(f"\n{name}: {len(seeds)} studies; the device's fault was confirmed in {rows['found'].mean():.0%}")
        print(
            rows.groupby("analysis", sort=False)[["covered", "covered_if_found", "bias", "width"]]
            .mean()
            .round(3)
            .to_string(),
            flush=True,
        )


def _follow(scenario: Scenario, seed: int) -> Iterator[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "study.toml"
        file.write_text(STUDY_FILE.replace("extracts/*", "extract"))
        _simulate(scenario, seed).to_csv(Path(folder) / "extract.csv", index=False)
        study, found = evalqc.open_study(file), _run_and_check(file, scenario)
        if not study.cases().empty:  # a confirmed fault may have hidden another
            found |= _run_and_check(file, scenario)
        estimates = study.impact("exposed", outcome=["2 kHz", "4 kHz"]).estimates.to_dict("records")
        for row in [*estimates, _plain_fit(study.analysis_data(layout="extract"))]:
            yield {**row, "found": found}


def _run_and_check(file: Path, scenario: Scenario) -> bool:
    """Returns whether the audiometer's fault was found. A case about one of its two usual users leads to it too."""
    if error := run_night(load_for_a_night(file), _steps, as_of=_YEARS_END).error:
        raise error
    store, found = ScreenedStore.open_for_writing(load_study(file)), False
    for case in (case for case in read_cases(store.ledger) if not case.check):
        said: dict[str, Any] = {"finding": "nothing-found"}
        if scenario.person_shift and case.evaluator == _USERS[0]:
            said = {"finding": "technique"}
        elif case.device == _FAULTY_DEVICE or case.evaluator in _USERS:
            said, found = {"finding": "device-fault", "subject": Subject(device=_FAULTY_DEVICE)}, True
        record_action(store, case.number, "check", today=_YEARS_END, why="Checked", **said)
    return found


def _simulate(scenario: Scenario, seed: int) -> pd.DataFrame:
    extract = simulate_extract(seed=seed, participants=2000, audiologists=_AUDIOLOGISTS, returning=0.2)
    random, size = np.random.default_rng([seed, 2]), len(extract)
    person = extract["audiologist"].str[1:].astype(int).to_numpy()
    device = (person + np.where(random.random(size) < 0.2, random.integers(1, _AUDIOMETERS, size), 0)) % _AUDIOMETERS
    extract["audiometer"] = [f"D{number}" for number in device]
    on_faulty = extract["audiometer"] == _FAULTY_DEVICE
    drawn = pd.Series(random.random(size) < np.where(on_faulty, 0.6, 0.2))
    extract["exposed"] = drawn.groupby(extract["participant"]).transform("first").astype(int)
    day = extract["test_date"].dt.day_of_year - random.integers(20, 340 - scenario.days)
    ordinary = random.normal(0, 1, _AUDIOLOGISTS + 1)[person] + random.normal(0, 0.5, _AUDIOMETERS)[device]
    added = scenario.effect * extract["exposed"] + ordinary
    added += scenario.person_shift * (extract["audiologist"] == _USERS[0])
    for column in _COLUMNS:
        fault = scenario.device_shift * (on_faulty & day.between(0, scenario.days)) * (column[0] in scenario.ears)
        on_grid = (5 * np.floor((extract[column] + added + fault) / 5 + random.random(size))).clip(-10, 120)
        extract[column] = extract[column].mask(extract[column] < NO_RESPONSE, on_grid)
    return extract[["participant", "test_date", "audiologist", "audiometer", "age", "sex", "exposed", *_COLUMNS]]


def _steps(run: Run) -> None:
    """Of a night, only what opens cases."""
    ingest.ingest.fn(run, None)
    run.write(pipeline.screen(run.read("measurements"), run.study, pipeline.Moment.of_run(run.manifest)).tables)
    results = pipeline.judge(pipeline.run_dataset(run), pipeline.options_for(run.study, nightly=True))
    run.write({name: results.table(name) for name in ("flags", "patterns")})
    update_cases(run)
    (run.folder / REPORT_FILE).write_text("")


def _plain_fit(table: pd.DataFrame) -> dict[str, Any]:
    """What a user gets from the exported adjusted values, taking the run's shifts as known."""
    ears = (table.assign(y=(table[f"{ear}2000_adjusted"] + table[f"{ear}4000_adjusted"]) / 2) for ear in "RL")
    rows = pd.concat(ears).dropna(subset="y")
    design = np.column_stack([rows["age"], rows["age"] ** 2, rows["sex"] == "male", rows["exposed"]]).astype(float)
    fitted = fit_gee(rows["y"].to_numpy(), np.zeros(len(rows), np.intp), pd.factorize(rows["participant"])[0], design)
    estimate, margin = fitted.coefficients[-1], NormalDist().inv_cdf(0.975) * fitted.coefficient_errors[-1]
    return {"analysis": "adjusted values", "estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}


if __name__ == "__main__":
    main()
