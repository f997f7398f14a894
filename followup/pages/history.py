"""A case's ledger entries, as its page tells them."""

import datetime as dt
from collections.abc import Callable
from typing import Any

from evalqc.followup.pages.view import View
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import CHECK_RESULTS
from evalqc.study.cases.events import subject_in
from evalqc.study.cases.narration import describe_retest_change, describe_withdrawal, narrate
from evalqc.study.store.ledger import Entry
from evalqc.study.words import day

_DONE = {
    "open": "Reported",
    "acknowledge": "Acknowledged",
    "note": "Noted",
    "check": "Checked",
    "fix": "Repair recorded",
    "corrected": "Correction of the records recorded",
    "close": "Closed",
    "reopen": "Reopened",
    "export": "Affected measurements exported",
}
_DAYS = {"began": "It began on {}.", "ended": "It ended on {}.", "fixed_on": "Repaired on {}."}
_ALERTS = {
    "reminder": "A reminder",
    "chase": "A reminder",
    "escalation": "An escalation",
    "cleared": "Word that it no longer stands out",
    "confirmed": "Word to the data manager",
}
_RETURNS = {
    "moved": "Clearly stronger evidence points elsewhere.",
    "returned": "It stands out again.",
    "uncorrected": "It still stands out, so the correction was withdrawn.",
}


def history_of(view: View, case: Case) -> list[tuple[str, str]]:
    """Each entry's time and sentence, newest first."""
    history = []
    for entry in reversed(case.entries):
        # An entry's own words may name another site's people.
        if text := tell_entry(entry, view.masked) or (view.viewer.sites is None and f"{narrate(entry)}."):
            history.append((view.moment(entry.at), text))
    return history


def tell_entry(entry: Entry, mask: Callable[[str], str]) -> str | None:
    """In words for anyone who may see the case, if there are such. `mask` is applied to what was typed."""
    data = entry.data
    match entry.kind:
        case "case_action":
            return _tell_action(data, entry.actor, mask)
        case "case_opened" if data.get("check"):
            return _tell_action(data | {"action": "open"}, entry.actor, mask)
        case "alert_queued":
            return f"{_ALERTS.get(data['kind'], 'An alert')} was raised."
        case "case_opened":
            return f"Opened, on the data as of {_day(data['day'])}."
        case "case_cleared":
            return "The records have changed, and it no longer stands out."
        case "case_worsened":
            worse = "A further finding was added." if data.get("new") else "The evidence has clearly worsened."
            return _RETURNS.get(data.get("because", ""), worse)
    return None


def _tell_action(data: dict[str, Any], actor: str, mask: Callable[[str], str]) -> str:
    recorder = data.get("signed_in_as") or actor
    who = f"{mask(data['by'])} ({recorder})" if data.get("by") else recorder
    when = f" on {_day(data['on'])}" if data["action"] in ("open", "check", "corrected", "close") else ""
    sentences = [f"{_DONE[data['action']]} by {who}{when}."]
    if data.get("finding"):
        sentences.append(f"{CHECK_RESULTS[data['finding']]}.")
    sentences += [form.format(_day(data[name])) for name, form in _DAYS.items() if data.get(name)]
    if data.get("whose"):
        sentences.append(f"It was put down to {subject_in(data['whose']).name}.")
    sentences += filter(None, [describe_withdrawal(data), describe_retest_change(data)])
    return "\n".join(filter(None, [" ".join(sentences), data.get("why") and f"“{mask(data['why'])}”"]))


def _day(text: str) -> str:
    return day(dt.date.fromisoformat(text))
