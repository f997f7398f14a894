"""The simulated study as it really is: its faults, what its export writes each night, and what its staff do."""

import datetime as dt
import functools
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
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.retests import list_retests
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import DATA_ENTRY, NOTHING_FOUND
from evalqc.study.cases.fold import read_cases
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.settings import load_study
from evalqc.study.store.folder import Store
from evalqc.study.store.life import read_pauses
from evalqc.study.subject import Subject
from evalqc.tasks.monitoring.losses import accept_loss
from evalqc.tasks.store.upkeep import pause_study

COORDINATOR = "North clinic"

_LOSES_COVARIATE = "A05"
_THRESHOLDS = ["R1000", "L1000", "R8000", "L8000"]
_HIGHEST, _LOWEST = 120, -10
_REMOVED_SHARE = 0.15
_LAST_IN_THE_NORTH = "A07"
_SHARES_A_DEVICE = {"D13": "D12", "D14": "D12"}
_STARTS = ((60, 90), (120, 200), (230, 270), (90, 280), (60, 90), (220, 260), (100, 200), (80, 120))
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
site = "clinic"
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
[[alerts.recipients]]
name = "{coordinator}"
to = "{coordinator_mail}"
sites = ["North"]
"""


@dataclass
class PlantedFault:
    """Without an `end`, it lasts until staff repair it or correct the records."""

    who: str  # an audiologist, or an audiometer
    check_result: str
    start: dt.date
    end: dt.date = dt.date.max
    last_calibration: dt.date | None = None  # if the check can tell
    shift: int = 15
    columns: tuple[str, ...] = tuple(_THRESHOLDS)
    first_answer: str | None = None  # a wrong result, which staff take back some days later
    has_repair_recorded: bool = True
    is_corrected: bool = False
    cases: list[int] = field(default_factory=list)


class Clinic:
    def __init__(self, folder: Path, accidents: list[Accident], seed: int, **addresses: str) -> None:
        self.file, self.accidents, self.addresses = folder / "study.toml", accidents, addresses
        self.draws = random.Random(seed)
        (pause,), (silence,) = self._of_kind("study is paused"), self._of_kind("one site is silent")
        visits = simulate_extract(seed=seed, participants=4050, audiologists=18)
        visits["audiometer"] = visits["audiometer"].replace(_SHARES_A_DEVICE)
        visits["clinic"] = np.where(visits["audiologist"] <= _LAST_IN_THE_NORTH, "North", "South")
        self.visits = visits[~visits["test_date"].dt.date.between(pause.first, pause.last)]
        starts = [night_number(self.draws.randint(*span)) for span in _STARTS]
        self.faults = [
            PlantedFault("A03", "device-fault", starts[0]),
            PlantedFault("A06", "technique", starts[1], first_answer=NOTHING_FOUND),
            PlantedFault("A03", "device-fault", starts[2], last_calibration=starts[2] - dt.timedelta(days=10)),
            PlantedFault("A08", DATA_ENTRY, starts[3]),
            # It is over before its rows arrive.
            PlantedFault("A11", "room", silence.first, end=silence.first + dt.timedelta(days=24)),
            # A case that is closed with no repair on record, and then a second fault.
            PlantedFault("A02", "device-fault", starts[4], has_repair_recorded=False),
            PlantedFault("A02", "device-fault", starts[5], shift=25, columns=("L8000",)),
            # A shared device's fault begins while one of its users has their own.
            PlantedFault("A13", "technique", starts[6], columns=("R1000", "L1000")),
            PlantedFault("D12", "device-fault", starts[6] + dt.timedelta(days=10), shift=20, columns=("L8000",)),
            PlantedFault("A16", "device-fault", starts[7], first_answer=DATA_ENTRY),
        ]
        self.ever_listed: set[str] = set()
        self.repair_due: dict[int, dt.date] = {}
        self.closed_on: dict[int, dt.date] = {}
        self.second_look: dict[int, dt.date] = {}

    def lasting(self, name: str, day: dt.date) -> Accident | None:
        return next((accident for accident in self.begun(name, day) if accident.lasts_on(day)), None)

    def begun(self, name: str, day: dt.date) -> list[Accident]:
        return [accident for accident in self._of_kind(name) if accident.first <= day]

    def touched_by(self, fault: PlantedFault) -> set[str]:
        return self._seen_by(fault.who, fault.start, fault.end)

    def could_be_listed(self) -> set[str]:
        """Those seen between the earliest start of a fault that staff know of and its case's closing."""
        return {
            name
            for fault in self.faults
            for number in fault.cases
            if not fault.is_corrected
            for name in self._seen_by(
                fault.who, fault.last_calibration or dt.date.min, self.closed_on.get(number, dt.date.max)
            )
        }

    def prepare_night(self, day: dt.date) -> None:
        high = "8000 Hz" if self.begun("outcome is renamed", day) else "8 kHz"
        typo = "[detection]\nalhpa = 0.1\n" if self.lasting("study file is broken", day) else ""
        self.file.write_text(_STUDY.format(high=high, coordinator=COORDINATOR, **self.addresses) + typo)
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
        store = ScreenedStore.open_for_writing(study)
        if any(accident.last == day for accident in self.begun("old rows are removed on purpose", day)):
            with suppress(SettingsError):  # every run since was killed; the promises then show the stops that follow
                accept_loss(store, study, "The pilot was taken out")
        for pause in self._of_kind("study is paused"):
            if 0 < (pause.first - day).days <= 7 and not read_pauses(store.ledger):
                pause_study(store, study, until=pause.last, site=None, why="Closed for the holidays", by=None)
        for case in read_cases(store.ledger):
            self._take_up(case, day)
            if day >= self.second_look.get(case.number, dt.date.max):
                del self.second_look[case.number]
                self._check_and_close(store, case, day)
            elif case.state != "closed" and day >= self.repair_due[case.number] and case.number not in self.second_look:
                self._answer(store, case, day)
            elif case.state == "open" and self.draws.random() < 0.1:
                record_action(store, case.number, "acknowledge", today=day)

    @property
    def cases_without_fault(self) -> list[int]:
        return sorted(self.repair_due.keys() - {number for fault in self.faults for number in fault.cases})

    def _of_kind(self, name: str) -> list[Accident]:
        return [accident for accident in self.accidents if accident.name == name]

    def _seen_by(self, who: str, first: dt.date, last: dt.date) -> set[str]:
        theirs = self.visits[_made_by(self.visits, who)]
        return set(theirs.loc[theirs["test_date"].dt.date.between(first, last), "participant"])

    def _take_up(self, case: Case, day: dt.date) -> None:
        """Each finding stands for the latest fault that touched its subject's values on its outcome."""
        if case.number not in self.repair_due:
            self.repair_due[case.number] = day + dt.timedelta(days=self.draws.randint(2, 30))
        for finding in case.findings if case.number not in self.closed_on else ():
            name = finding.subject.name.replace("-", "").replace("96", "06")
            theirs, column = _made_by(self.visits, name), "L1000" if finding.outcome == "1 kHz" else "L8000"
            faults = [
                fault
                for fault in self.faults
                if fault.start <= (finding.last_date or day)
                and column in fault.columns
                and (theirs & _made_by(self.visits, fault.who)).any()
            ]
            if faults and case.number not in faults[-1].cases:
                faults[-1].cases.append(case.number)

    def _faults_of(self, case: Case) -> list[PlantedFault]:
        return [fault for fault in self.faults if case.number in fault.cases[:1]]

    def _answer(self, store: Store, case: Case, day: dt.date) -> None:
        record = functools.partial(record_action, store, case.number, today=day, why="Simulated step")
        mistake = next((fault.first_answer for fault in self._faults_of(case)), None)
        if mistake is None:
            self._check_and_close(store, case, day)
            return
        record("check", finding=mistake)
        record("corrected" if mistake == DATA_ENTRY else "close")
        self.second_look[case.number] = day + dt.timedelta(days=self.draws.randint(2, 6))

    def _check_and_close(self, store: Store, case: Case, day: dt.date) -> None:
        record = functools.partial(record_action, store, case.number, today=day, why="Simulated step")
        faults = self._faults_of(case)
        fault = max(faults, key=lambda fault: fault.who in _SHARES_A_DEVICE.values(), default=None)
        if fault is None:
            case = record("check", finding=NOTHING_FOUND)
        elif fault.check_result == DATA_ENTRY:
            case = record("corrected")
            fault.is_corrected = True
        else:
            fixed_on = day if fault.end > day and fault.has_repair_recorded else None
            whose = Subject(device=fault.who) if fault.who.startswith("D") else None
            case = record(
                "check", finding=fault.check_result, fixed_on=fixed_on, began=fault.last_calibration, subject=whose
            )
        if case.state != "closed":
            record("close")
        self.closed_on[case.number] = day
        for fault in faults:
            fault.end = min(fault.end, day)
            self.ever_listed.update(list_retests(Exporter(store, "latest"))["participant"])

    def _as_recorded(self, day: dt.date) -> pd.DataFrame:
        rows = self.visits.loc[
            self.visits["test_date"] <= str(day), [*self.visits.columns[:6], "clinic", *_THRESHOLDS]
        ].copy()
        dates = rows["test_date"].dt.date
        for fault in (fault for fault in self.faults if not fault.is_corrected):
            during, columns = _made_by(rows, fault.who) & dates.between(fault.start, fault.end), list(fault.columns)
            values = rows.loc[during, columns]
            rows.loc[during, columns] = np.where(
                values > _HIGHEST, values, (values + fault.shift).clip(_LOWEST, _HIGHEST)
            )
        for accident in self.begun("evaluator moves to a new device", day):
            rows.loc[(rows["audiologist"] == "A06") & (dates >= accident.first), "audiometer"] = "D96"
        for accident in self.begun("participant id is typed as evaluator", day):
            row = rows.index[dates <= accident.first][-1]
            rows.loc[row, "audiologist"] = rows.loc[row, "participant"]
        for name, _ in zip(("A03", "A06"), self.begun("evaluator is respelled", day), strict=False):
            rows["audiologist"] = rows["audiologist"].replace(name, f"A-{name[1:]}")
        if self.begun("site is renamed", day):
            rows["clinic"] = rows["clinic"].replace("North", "Northgate")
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
        if accident := self.lasting("one site is silent", day):
            rows = rows[(rows["clinic"] != "South") | (rows["test_date"] < str(accident.first))]
        return rows.head(len(rows) // 6) if self.lasting("export is cut", day) else rows


def _made_by(visits: pd.DataFrame, who: str) -> pd.Series:
    return (visits["audiologist"] == who) | (visits["audiometer"] == who)
