"""A step that staff take in a case: whether it can be right, and the event that records it."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from evalqc.errors import SettingsError
from evalqc.study.cases.case import Case, State
from evalqc.study.cases.check import (
    CAUSE_NOT_GIVEN,
    CHECK_CHOICES,
    DATA_ENTRY,
    NOTHING_FOUND,
    Check,
    Milestone,
    is_fault,
)
from evalqc.study.cases.events import Event, evidence_of
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.kinds import REPORTED
from evalqc.study.cases.matching import refreshed
from evalqc.study.cases.windows import Spell, Window, windows_of
from evalqc.study.subject import Subject
from evalqc.study.words import day

ALLOWED_FROM = {
    "acknowledge": ("open",),
    "note": ("open", "acknowledged", "checked", "closed"),
    "check": ("open", "acknowledged", "checked", "closed"),
    "fix": ("checked", "closed"),
    "corrected": ("open", "acknowledged", "checked", "closed"),
    "close": ("open", "acknowledged", "checked"),
    "reopen": ("checked", "closed"),
}
DECISIONS = ("check", "fix", "corrected", "close", "reopen")

# A routine check can come before the alert that it answers. One from so long before is a slip in the year.
_LONGEST_LEAD = dt.timedelta(days=180)
# The last good calibration can come before a study's first measurement, but not by more than this.
_LONGEST_CALIBRATION = dt.timedelta(days=3 * 365)


class StepError(SettingsError):
    """Nothing was recorded. `field` is the part of the step that is at fault; `on_a_page` names no command's flag."""

    def __init__(self, message: str, field: str | None = None, on_a_page: str | None = None) -> None:
        super().__init__(message)
        self.field, self.on_a_page = field, on_a_page or message


@dataclass(frozen=True, kw_only=True)
class Statement:
    """What someone says. A check that repeats the recorded result amends the record, unless it `is_whole`."""

    action: str
    on: dt.date
    why: str | None = None
    by: str | None = None
    result: str | None = None
    subject: Subject | None = None
    began: dt.date | None = None
    ended: dt.date | None = None
    fixed_on: dt.date | None = None
    is_whole: bool = False  # its form showed all that is recorded, so what it leaves empty is withdrawn

    def as_json(self) -> dict[str, Any]:
        days = {name: getattr(self, name) for name in ("on", "fixed_on", "began", "ended")}
        return {
            **{"action": self.action, "by": self.by, "why": self.why, "finding": self.result},
            **{name: date and date.isoformat() for name, date in days.items()},
            "whose": self.subject and self.subject._asdict(),
        }


@dataclass(frozen=True, kw_only=True)
class Occasion:
    """What is known when a step is taken."""

    today: dt.date
    actor: str
    last_run: str | None = None  # the last complete one
    findings: Sequence[Finding] = ()  # of that run
    first_day: dt.date | None = None  # of the study's measurements


def offered_steps(case: Case) -> list[str]:
    """Those that make sense now. A command takes a correction after any fault."""
    if case.merged_into:
        return ["note"]
    may_be_entry_error = case.check_result == DATA_ENTRY or (case.check is None and case.cleared_on)
    ruled_out = {"fix": not case.is_confirmed, "corrected": bool(case.corrected_on) or not may_be_entry_error}
    return [action for action, states in ALLOWED_FROM.items() if case.state in states and not ruled_out.get(action)]


def take_step(case: Case, step: Statement, occasion: Occasion) -> Event:
    _refuse_wrong_state(case, step.action)
    _refuse_wrong_details(case, step)
    data = {"case": case.number, **step.as_json()}
    is_live = not (case.has_ended or (case.is_dismissed and not is_fault(step.result)))
    spells = refreshed(case, occasion.findings) if is_live else case.spells
    check = _check_after(case, step, occasion.last_run)
    _refuse_wrong_days(case, step, occasion)
    if step.action == "acknowledge":
        data["owner"] = step.by or occasion.actor
    if step.action in DECISIONS:
        data |= {"check": check and check.as_json(), "withdrawn": _withdrawn(case.check, check)}
    if step.action in DECISIONS and step.action != "reopen":
        if check and (step.result or step.fixed_on):
            _refuse_wrong_window(spells, check, step)
        if step.action == "corrected" and not case.is_confirmed:
            data["finding"] = DATA_ENTRY
        data |= {"state": _state_after(case, step, check, spells), "last_run": occasion.last_run, **evidence_of(spells)}
    return Event("case_action", data)


def report_fault(
    number: int, step: Statement, occasion: Occasion, measured: dict[str, Any], earlier: int | None
) -> Event:
    """Open a case for a fault that staff found. `measured` says, as a finding would, what its subject has measured."""
    if not step.why:
        raise StepError('Say what was found, for the record. Add --why "…".', "why", "Write what was found.")
    if step.result is not None and (step.result not in CHECK_CHOICES or not is_fault(step.result)):
        raise StepError("A case is opened for a fault. Give its cause, or leave that out.", "result")
    _refuse_impossible_days(step, occasion)
    subject, days = step.subject or Subject(), {"onset": step.began, "earliest_onset": step.began}
    about = {"pattern": REPORTED, "headline": "has a fault that staff reported", "run_id": occasion.last_run}
    spell = Spell.of(Finding.from_row({**measured, **subject._asdict(), **days, **about}))
    repair = Milestone(step.fixed_on, occasion.last_run) if step.fixed_on else None
    check = Check(result=step.result or CAUSE_NOT_GIVEN, on=step.on, ended=step.ended, repair=repair)
    _refuse_unordered_days(replace(check, began=step.began), step, has_dates=spell.finding.first_date is not None)
    said = {name: value for name, value in step.as_json().items() if name not in ("action", "whose")}
    data = {"case": number, "about": subject._asdict(), "earlier": earlier, "because": REPORTED, "day": step.on}
    return Event(
        "case_opened", {**data, "run_id": occasion.last_run, **said, "check": check.as_json(), **evidence_of([spell])}
    )


def _check_after(case: Case, step: Statement, last_run: str | None) -> Check | None:
    check = case.check
    if step.action == "reopen":
        return None
    if step.result:
        check = _restated(check, step, step.result)
    elif step.action == "corrected" and not case.is_confirmed:  # records that needed correcting are what was found
        check = Check(result=DATA_ENTRY, on=step.on)
    if check and step.fixed_on and not (step.is_whole and check.repair and check.repair.on == step.fixed_on):
        check = replace(check, repair=Milestone(step.fixed_on, last_run))
    if check and step.action == "corrected":
        check = replace(check, correction=Milestone(step.on, last_run))
    return check


def _restated(old: Check | None, step: Statement, result: str) -> Check:
    said = Check(result=result, on=step.on, subject=step.subject, began=step.began, ended=step.ended)
    if old is None or not (old.result == result or (old.result == CAUSE_NOT_GIVEN and is_fault(result))):
        return said
    if not step.is_whole:
        kept = {name: getattr(said, name) or getattr(old, name) for name in ("subject", "began", "ended")}
        said = replace(said, **kept)
    return replace(
        said,
        also=() if said.subject else old.also,
        repair=None if step.is_whole and not step.fixed_on else old.repair,
        correction=old.correction if result == DATA_ENTRY else None,
    )


def _withdrawn(old: Check | None, new: Check | None) -> list[str]:
    parts = ("subject", "began", "ended", "repair", "correction")
    return [name for name in parts if getattr(old, name, None) and not getattr(new, name, None)]


def _state_after(case: Case, step: Statement, check: Check | None, spells: Sequence[Spell]) -> State:
    if step.action == "close":
        return "closed"
    if case.state != "closed":
        return "checked" if step.result or not case.is_confirmed else case.state
    if check is None or not check.confirms or check.result == case.check_result:
        return "closed"
    # The closing belonged to another result, and says nothing of when this fault ended.
    has_end = check.repair or check.correction or Window.spanning(windows_of(spells, check, None)).last
    return "closed" if has_end else "checked"


def _refuse_wrong_state(case: Case, action: str) -> None:
    if action not in ALLOWED_FROM:
        raise StepError(f"That is not an action. Choose one of: {', '.join(ALLOWED_FROM)}.")
    if case.merged_into and action != "note":
        raise StepError(f"Case {case.number} was merged into case {case.merged_into}. Use that one.")
    if case.state not in ALLOWED_FROM[action]:
        remedy = {"fix": "Record the check first", "reopen": "It needs no reopening"}.get(action, "Add a note instead")
        remedy = "Reopen it first" if case.state == "closed" else remedy
        raise StepError(f"Case {case.number} is {case.state}, so `{action}` does not apply. {remedy}.")


def _refuse_wrong_details(case: Case, step: Statement) -> None:
    action, result = step.action, step.result
    if action not in ("acknowledge", "fix") and not step.why:
        message = f'`{action}` needs its reason for the record. Add --why "…".'
        raise StepError(message, "why", "Write a few words for the record.")
    if action != "close" and (action == "check") != (result is not None):
        message = "`check` needs --finding, and only `close` takes it too."
        raise StepError(message, "result", "Choose what the check found.")
    if result is not None and result not in CHECK_CHOICES:
        raise StepError(f"That is not a check result. Choose one of: {', '.join(CHECK_CHOICES)}.", "result")
    if action == "fix" and step.fixed_on is None:
        message = "`fix` needs the day of the repair. Add --fixed-on YYYY-MM-DD."
        raise StepError(message, "fixed_on", "Give the day of the repair.")
    if step.fixed_on and action != "fix" and result is None:
        raise StepError(
            "--fixed-on goes with `check` or `fix`, or with `close --finding`.",
            "result",
            "The day of a repair goes with a check that found a fault. Choose what it found.",
        )
    given = [name for name in ("began", "ended", "subject") if getattr(step, name)]
    if given and result in (None, NOTHING_FOUND):
        raise StepError(
            "--began, --ended, --evaluator, --device and --site go with a --finding that is a fault, or is intended.",
            given[0],
            "Only a fault has days and a subject. Choose what the check found, or leave those empty.",
        )
    stands = result or case.check_result
    if (step.fixed_on or action == "corrected") and stands and not is_fault(stands):
        message = "A repair or a correction needs a check that found a fault."
        raise StepError(message, "fixed_on" if step.fixed_on else None, f"{message} Leave that day empty.")
    if action == "fix" and stands is None:
        raise StepError("A repair needs a check that found a fault. Record the check first.")


def _refuse_impossible_days(step: Statement, occasion: Occasion) -> None:
    for name in ("on", "fixed_on", "began", "ended"):
        if (getattr(step, name) or dt.date.min) > occasion.today + dt.timedelta(days=1):
            raise StepError("That date lies in the future. Record a check or a repair once it has happened.", name)
    if step.began and occasion.first_day and step.began < occasion.first_day - _LONGEST_CALIBRATION:
        first_day = day(occasion.first_day)
        raise StepError(
            f"The fault cannot have begun years before the first measurement, of {first_day}. Check the year.", "began"
        )


def _refuse_wrong_days(case: Case, step: Statement, occasion: Occasion) -> None:
    first_date = min(filter(None, (spell.seen_from for spell in case.spells)), default=None)
    _refuse_impossible_days(step, replace(occasion, first_day=occasion.first_day or first_date))
    # A case that was opened on old data could have been checked when that data was made.
    first_seen = (Finding.from_row(entry.data["evidence"]).last_date for entry in case.entries[:1])
    if step.on < min(filter(None, [case.opened_on, *first_seen])) - _LONGEST_LEAD:
        raise StepError(
            f"That is dated {day(step.on)}, long before this case opened on {day(case.opened_on)}. Check the year. "
            "An earlier check that passed says when the fault began at the earliest: give it as that day.",
            "on",
        )
    began = step.began or case.began
    if step.fixed_on and first_date and step.fixed_on < first_date and not (began and step.subject):
        message = (
            f"The day of the repair lies before the first measurement of this case ({first_date}). Check the date."
        )
        raise StepError(message, "fixed_on")


def _refuse_unordered_days(check: Check, step: Statement, *, has_dates: bool) -> None:
    if (check.began or check.ended) and not has_dates:
        message = "The measurements have no dates, so a fault's first and last day cannot be placed."
        raise StepError(message, "began" if check.began else "ended")
    days = list(filter(None, [check.began, check.ended, check.repair and check.repair.on]))
    if days != sorted(days):
        field = next((name for name in ("fixed_on", "ended") if getattr(step, name)), "began")
        raise StepError("A fault begins, then ends, and is over by the day of its repair. Check the dates.", field)
    if check.began and check.confirms and check.on < check.began:
        raise StepError(
            f"A check of {day(check.on)} cannot have found a fault that began on {day(check.began)}. Check the dates.",
            "began",
        )


def _refuse_wrong_window(spells: Sequence[Spell], check: Check, step: Statement) -> None:
    findings = [spell.finding for spell in spells]
    _refuse_unordered_days(check, step, has_dates=any(finding.start for finding in findings))
    first = min(spell.window.first or spell.seen_from or dt.date.min for spell in spells)
    if check.confirms and step.result and not check.began and check.on < first:
        raise StepError(
            f"A check of {day(check.on)} cannot have found a fault that began on {day(first)} at the earliest. "
            "Check the date, or give the day on which the fault began.",
            "on",
        )
    if any(finding.kind.source == "staff" for finding in findings):
        return
    last = max(finding.last_date or dt.date.max for finding in findings)
    if (check.began and check.began > last) or (check.ended and check.ended < first):
        raise StepError(
            "Those days hold none of the measurements in which the fault showed, so nobody would be listed for a "
            "retest. Check the dates.",
            "began" if check.began and check.began > last else "ended",
        )
