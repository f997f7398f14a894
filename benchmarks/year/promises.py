"""Hold what staff and the monitor received against what was really so."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.year.accidents import KINDS, Accident
from benchmarks.year.clinic import COORDINATOR, Clinic
from benchmarks.year.exports import Exports
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.outbox import Alert, read_alerts
from evalqc.study.store.folder import Store
from evalqc.study.store.history import read_runs
from evalqc.study.store.verification import verify_store
from evalqc.study.troubles import TROUBLE_KINDS

_STALE_AFTER = dt.timedelta(days=7)
_BLIND_AFTER = {"extract_stale": _STALE_AFTER, "site_stale": 2 * _STALE_AFTER}
_PARTICIPANT = re.compile(r"\bP\d{5}\b")
_RENAMINGS = ("evaluator is respelled", "outcome is renamed", "site is renamed")


@dataclass(frozen=True)
class Observed:
    """One night, from outside. `exit_code` is None if it was killed."""

    day: dt.date
    exit_code: int | None
    error: str
    mails: list[str]
    heartbeat: bool


class Promises:
    def __init__(self, clinic: Clinic, store: Store, nights: list[Observed]) -> None:
        self.clinic, self.store, self.nights = clinic, store, nights
        self.alerts = {alert.alert_id: alert for alert in read_alerts(store.ledger)}
        self.exports = Exports(clinic, store)
        self.runs = read_runs(store.ledger)
        self.complete = [run.as_of for run in self.runs if run.status == "complete"]

    def broken(self) -> list[str]:
        verification = verify_store(self.store)
        return [
            *verification.problems,
            *verification.notes,
            *self._untold_accidents(),
            *self._wrong_endings(),
            *self._wrong_cases(),
            *self._false_messages(),
            *self.exports.broken(),
            *self._leaks(),
        ]

    def how_told(self, accident: Accident) -> str | None:
        """A missing store has no outbox, so while mail is down as well only the monitor can tell."""
        subjects = [TROUBLE_KINDS[kind].subject for kind in accident.kind.troubles]
        during = [night for night in self.nights if accident.lasts_on(night.day)]
        for night in (night for night in self.nights if night.day >= accident.first):
            if any(subject in mail for mail in night.mails for subject in subjects):
                return "by mail"
            if night.day > accident.last and night.exit_code == 0 and not self._is_mail_down(night):
                break
        is_silent = not any(night.heartbeat for night in during)
        had_no_way = all(night.exit_code is None or self._is_mail_down(night) for night in during)
        return "by the missing heartbeat" if is_silent and had_no_way else None

    def _untold_accidents(self) -> Iterator[str]:
        for accident in self.clinic.accidents:
            if accident.kind.troubles and not self.how_told(accident):
                yield f"Never told: {accident.name}, {accident.first} to {accident.last}."
        everything = "".join(mail for night in self.nights for mail in night.mails)
        for run in self.runs:
            if run.status == "crashed" and run.run_id not in everything:
                yield f"Never told: the crash of {run.as_of}."
        for alert in self.alerts.values():
            if not alert.settled:
                yield f"Still waiting: the {alert.kind} of {alert.day}."

    def _wrong_endings(self) -> Iterator[str]:
        for night in self.nights:
            accident = self._accident_on(night.day)
            expected = accident.kind.exit_code if accident else 0
            may_stop = accident and "validation_stopped" in accident.kind.troubles and night.exit_code == 3
            if night.exit_code not in (None, expected) and not may_stop:
                yield f"{night.day}: exit {night.exit_code}, not {expected}. {night.error}"
            if night.heartbeat and accident and self._is_blind(accident, night.day):
                yield f"{night.day}: a heartbeat, though {accident.name}."
            is_sound = (
                night.exit_code == 0 and not (accident and accident.kind.troubles) and not self._is_mail_down(night)
            )
            if is_sound and not night.heartbeat and self.clinic.accidents[0].first < night.day <= self._last_visit:
                yield f"{night.day}: no heartbeat, though nothing was wrong."

    def _wrong_cases(self) -> Iterator[str]:
        for fault in self.clinic.faults:
            if len(fault.cases) != 1 and fault.start < self.nights[-1].day:
                yield f"The fault of {fault.who} from {fault.start} has the cases {fault.cases}."
        yield from (f"Case {number} has no fault." for number in self.clinic.cases_without_fault)
        for case in read_cases(self.store.ledger):
            readers = {each.reader for a in self.alerts.values() if a.case == case.number for each in a.deliveries}
            if readers and (COORDINATOR in readers) != any(site.startswith("North") for site in case.sites):
                yield f"Case {case.number}, at {case.sites}, was told to {readers}."

    def _false_messages(self) -> Iterator[str]:
        for night in self.nights:
            for mail in night.mails:
                found = re.search(r"Alert id: (\w+)", mail)
                if found:
                    is_true = self._was_true(self.alerts[found[1]], mail, night.day)
                else:
                    is_true = bool(self.clinic.lasting("store is not mounted", night.day))
                if not is_true:
                    yield f"{night.day}: false when sent: {mail[:400]!r}"

    def _was_true(self, alert: Alert, mail: str, sent_on: dt.date) -> bool:
        if alert.kind == "confirmed":
            return any(alert.case in fault.cases for fault in self.clinic.faults)
        if alert.case:
            return sent_on <= self.clinic.closed_on.get(alert.case, dt.date.max)
        if alert.kind == "run_crashed":
            return any(night.day == alert.day and night.exit_code is None for night in self.nights)
        if alert.kind == "renamed":
            return any(self.clinic.begun(name, alert.day) for name in _RENAMINGS)
        now = self._accident_on(sent_on)
        if alert.kind == "all_clear":
            return not (mail.startswith("All clear") and now and now.kind.troubles and self._is_blind(now, sent_on))
        if alert.kind == "extract_stale" and sent_on >= self._last_visit + _STALE_AFTER:
            return True
        # A refused study file is dated by the clock, not by the simulated night.
        cause = self._accident_on(alert.day) if alert.run_id else self.clinic.begun("study file is broken", sent_on)[-1]
        if cause is None or alert.kind not in cause.kind.troubles:
            return False
        return not any(cause.last < day <= sent_on for day in self.complete)  # else it was known to be over

    def _leaks(self) -> Iterator[str]:
        texts = {f"The mail of {night.day}": night.error + "".join(night.mails) for night in self.nights}
        for pattern in ("*.jsonl", "*.html", "runs/*/*.html", "runs/*/*.json"):
            texts |= {str(file): file.read_text() for file in self.store.path.glob(pattern)}
        leaking = [name for name, text in texts.items() if _PARTICIPANT.search(text)]
        if leaking:
            yield f"{leaking[0]} and {len(leaking) - 1} more hold a participant's id."

    def _is_blind(self, accident: Accident, day: dt.date) -> bool:
        """Whether the runs so far have had the chance to see that nothing is being checked."""
        waits = [wait for kind, wait in _BLIND_AFTER.items() if kind in accident.kind.troubles]
        if not waits:
            return bool(accident.kind.exit_code)
        return any(accident.first <= seen <= day - waits[0] for seen in self.complete)

    def _accident_on(self, day: dt.date) -> Accident | None:
        return next(filter(None, (self.clinic.lasting(name, day) for name in KINDS)), None)

    def _is_mail_down(self, night: Observed) -> bool:
        return bool(self.clinic.lasting("mail is down", night.day))

    @property
    def _last_visit(self) -> dt.date:
        return self.clinic.visits["test_date"].max().date()
