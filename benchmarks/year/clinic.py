"""The simulated study as it really is: its faults, what its export writes each night, and what its staff do."""

import datetime as dt
import random
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.year.accidents import Accident, night_number
from evalqc.detect.simulation.hearing_study import simulate_extract
from evalqc.errors import SettingsError
from evalqc.followup.actions import record_action
from evalqc.study.cases import Case, read_cases
from evalqc.study.settings import load_study
from evalqc.study.store import Store
from evalqc.tasks.losses import accept_loss

_LOSES_COVARIATE = "A05"
_THRESHOLDS = ["R1000", "L1000", "R8000", "L8000"]
_HIGHEST, _LOWEST = 120, -10
_REMOVED_SHARE = 0.15
_STUDY = """\
name = "Simulated year"
[extract]
path = "extract.csv"
settle_seconds = 0
[columns]
participant = "participant"
evaluator = "audiologist"
date = "test_date"
device = "audiometer"
covariates = ["age", "age^2", "sex"]
[outcomes]
"1 kHz" = {{ right = "R1000", left = "L1000" }}
"{high}" = {{ right = "R8000", left = "L8000" }}
[values]
preset = "audiometry"
no_response = [666]
missing = [888]
[alerts]
to = ["{mail}"]
heartbeat = "{heartbeat}"
attempts = 1
"""


@dataclass
class PlantedFault:
    """It lasts until staff repair it."""

    audiologist: str
    check_result: str
    start: dt.date
    end: dt.date = dt.date.max
    cases: list[int] = field(default_factory=list)


class Clinic:
    def __init__(self, folder: Path, accidents: list[Accident], seed: int, **addresses: str) -> None:
        self.file, self.accidents, self.addresses = folder / "study.toml", accidents, addresses
        self.draws = random.Random(seed)
        self.visits = simulate_extract(seed=seed, participants=1800, audiologists=8)
        self.faults = [
            PlantedFault("A03", "device-fault", night_number(self.draws.randint(60, 90))),
            PlantedFault("A06", "technique", night_number(self.draws.randint(120, 200))),
            PlantedFault("A03", "device-fault", night_number(self.draws.randint(230, 270))),
        ]
        self.repair_due: dict[int, dt.date] = {}
        self.closed_on: dict[int, dt.date] = {}
        self.cases_without_fault: list[int] = []

    def lasting(self, name: str, day: dt.date) -> Accident | None:
        return next((accident for accident in self.begun(name, day) if accident.lasts_on(day)), None)

    def begun(self, name: str, day: dt.date) -> list[Accident]:
        return [accident for accident in self.accidents if accident.name == name and accident.first <= day]

    def prepare_night(self, day: dt.date) -> None:
        high = "8000 Hz" if self.begun("outcome is renamed", day) else "8 kHz"
        typo = "[detection]\nalhpa = 0.1\n" if self.lasting("study file is broken", day) else ""
        self.file.write_text(_STUDY.format(high=high, **self.addresses) + typo)
        extract = self.file.with_name("extract.csv")
        if self.lasting("extract is missing", day):
            extract.unlink(missing_ok=True)
        elif not self.lasting("export is frozen", day):
            self._damage(self._as_recorded(day), day).to_csv(extract, index=False)

    def work(self, day: dt.date) -> None:
        """Staff look at the list of cases each day, so they can be ahead of the mail."""
        if self.lasting("study file is broken", day) or not self.file.with_name("qc").exists():
            return
        study = load_study(self.file)
        store = Store.open_for_writing(study)
        if any(accident.last == day for accident in self.begun("old rows are removed on purpose", day)):
            with suppress(SettingsError):  # every run since was killed; the promises then show the stops that follow
                accept_loss(store, study, "The pilot was taken out")
        for case in read_cases(store.ledger):
            if case.number not in self.repair_due:
                self._take_up(case, day)
            elif case.state != "closed" and day >= self.repair_due[case.number]:
                self._check_and_close(store, case, day)
            elif case.state == "open" and self.draws.random() < 0.1:
                record_action(store, case.number, "acknowledge", today=day)

    def _take_up(self, case: Case, day: dt.date) -> None:
        self.repair_due[case.number] = day + dt.timedelta(days=self.draws.randint(2, 30))
        number = case.subject.name[-2:].replace("96", "06")
        faults = [fault for fault in self.faults if fault.audiologist[-2:] == number and fault.start <= day]
        (faults[-1].cases if faults else self.cases_without_fault).append(case.number)

    def _check_and_close(self, store: Store, case: Case, day: dt.date) -> None:
        fault = next((fault for fault in self.faults if case.number in fault.cases and fault.end > day), None)
        result = {"finding": fault.check_result, "fixed_on": day} if fault else {"finding": "nothing-found"}
        record_action(store, case.number, "check", today=day, why="Simulated check", **result)
        record_action(store, case.number, "close", today=day, why="Done")
        self.closed_on[case.number] = day
        if fault:
            fault.end = day

    def _as_recorded(self, day: dt.date) -> pd.DataFrame:
        rows = self.visits.loc[self.visits["test_date"] <= str(day), [*self.visits.columns[:6], *_THRESHOLDS]].copy()
        dates = rows["test_date"].dt.date
        for fault in self.faults:
            during = (rows["audiologist"] == fault.audiologist) & dates.between(fault.start, fault.end)
            values = rows.loc[during, _THRESHOLDS]
            rows.loc[during, _THRESHOLDS] = np.where(values > _HIGHEST, values, (values + 15).clip(_LOWEST, _HIGHEST))
        for accident in self.begun("evaluator moves to a new device", day):
            rows.loc[(rows["audiologist"] == "A06") & (dates >= accident.first), "audiometer"] = "D96"
        for accident in self.begun("participant id is typed as evaluator", day):
            row = rows.index[dates <= accident.first][-1]
            rows.loc[row, "audiologist"] = rows.loc[row, "participant"]
        for name, _ in zip(("A03", "A06"), self.begun("evaluator is respelled", day), strict=False):
            rows["audiologist"] = rows["audiologist"].replace(name, f"A-{name[1:]}")
        for accident in self.begun("old rows are removed on purpose", day):
            rows = rows.iloc[int(_REMOVED_SHARE * (dates <= accident.first).sum()) + self._arriving(accident) :]
        return rows

    def _arriving(self, accident: Accident) -> int:
        """As many more are removed as come in meanwhile, so that the loss stays large until it is accepted."""
        return int(self.visits["test_date"].between(str(accident.first), str(accident.last)).sum())

    def _damage(self, rows: pd.DataFrame, day: dt.date) -> pd.DataFrame:
        rows = rows.astype(dict.fromkeys(["age", *_THRESHOLDS], "Int64"))
        for name, columns, whose in (
            ("new rows are blank", _THRESHOLDS, True),
            ("one outcome is blank", _THRESHOLDS[2:], True),
            ("one evaluator loses a covariate", ["age"], rows["audiologist"] == _LOSES_COVARIATE),
        ):
            if accident := self.lasting(name, day):
                rows.loc[(rows["test_date"] >= str(accident.first)) & whose, columns] = pd.NA
        return rows.head(len(rows) // 6) if self.lasting("export is cut", day) else rows
