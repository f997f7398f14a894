"""What can happen to a case, and what each event makes of it. A ledger entry holds one event."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from evalqc.study.cases.case import Case
from evalqc.study.cases.check import Check, Milestone
from evalqc.study.cases.windows import Spell
from evalqc.study.store.names import Renames, rename_finding, rename_subject
from evalqc.study.subject import Subject


class Event(NamedTuple):
    """`data` names its `case`. It states each record that it changes in full, so the fold has nothing to work out."""

    kind: str
    data: dict[str, Any]


def evidence_of(spells: Sequence[Spell]) -> dict[str, Any]:
    first, *further = (spell.as_json() for spell in spells)
    return {"evidence": first, "further_evidence": further}


def rows_in(data: dict[str, Any]) -> list[dict[str, Any]]:
    return [row for row in (data.get("evidence"), *data.get("further_evidence", ())) if row]


def subject_in(data: dict[str, Any]) -> Subject:
    return Subject(*map(data.get, Subject._fields))


def apply(case: Case | None, event: Event, day: dt.date) -> Case:
    """`case` is None for the event that opens it."""
    data = event.data
    if case is None:
        opening = {"number": data["case"], "opened_on": day, "last_step_on": day, "earlier": data.get("earlier")}
        case = Case(found_in=subject_in(data["about"]), spells=(), **opening)
    changes = _changes(case, event, day)
    if rows := rows_in(data):
        changes["spells"] = tuple(map(Spell.from_json, rows))
    if "about" in data:
        changes["found_in"] = subject_in(data["about"])
    if "check" in data:
        changes["check"] = data["check"] and Check.from_json(data["check"])
    return replace(case, **changes)


def take_over(case: Case, event: Event, day: dt.date) -> Case:
    """`case` is one that the event `takes_over` from."""
    closing = Milestone(day, event.data["run_id"])
    return replace(case, state="closed", followed_by=event.data["case"], closing=closing, last_step_on=day)


def rename(case: Case, renames: Renames) -> Case:
    def renamed(subjects: Sequence[Subject]) -> tuple[Subject, ...]:
        return tuple(rename_subject(subject, renames) for subject in subjects)

    if check := case.check:
        subject = check.subject and rename_subject(check.subject, renames)
        check = replace(check, subject=subject, also=renamed(check.also))
    return replace(
        case,
        found_in=rename_subject(case.found_in, renames),
        spells=tuple(Spell.from_json(rename_finding(spell.as_json(), renames)) for spell in case.spells),
        check=check,
        other_names=renamed(case.other_names),
    )


def _changes(case: Case, event: Event, day: dt.date) -> dict[str, Any]:
    data = event.data
    owed = None if case.owed_alert == "cleared" else case.owed_alert
    reopened = {"state": "open", "last_step_on": day, "closing": None, "followed_by": None, "cleared_on": None}
    match event.kind, data.get("action"):
        case "case_opened", _ if data.get("check"):  # by staff, who need no alert of what they have found
            return {"state": "checked", "owed_alert": None}
        case "alert_queued", _ if data["audience"] != "manager":
            return {"owed_alert": None, "last_alert_on": day}
        case "case_worsened", _:
            kind = data.get("because") or ("new_finding" if data.get("new") else "worse")
            return reopened | {"owed_alert": "flag" if owed == "flag" else kind}
        case "case_cleared", _:
            return {"cleared_on": day, "owed_alert": "cleared"}
        case "case_merged", _:
            return {"state": "closed", "merged_into": data["into"], "last_step_on": day}
        case "case_widened", _ if "check" not in data:
            return {"other_names": (*case.other_names, subject_in(data))}
        case "case_action", "note":
            return {"last_note_on": day}
        case "case_action", "acknowledge":
            taken_up = {"owner": data["owner"], "acknowledged_on": case.acknowledged_on or day}
            return {"state": "acknowledged", "last_step_on": day, **taken_up}
        case "case_action", "reopen":
            return reopened | {"owner": None, "owed_alert": owed}
        case "case_action", "close":
            return {"state": "closed", "last_step_on": day, "closing": Milestone(day, data.get("last_run"))}
        case "case_action", "check" | "fix" | "corrected":
            withdrawn = {} if data["state"] == "closed" else {"closing": None, "followed_by": None}
            return {"state": data["state"], "last_step_on": day, **withdrawn}
    return {}
