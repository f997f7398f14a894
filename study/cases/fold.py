"""Cases are a fold of the ledger's events."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from evalqc.study.cases.calendar import Calendar
from evalqc.study.cases.case import Case
from evalqc.study.cases.earlier_formats import LAST_EARLIER_FORMAT, as_event
from evalqc.study.cases.events import Event, apply, rename, take_over
from evalqc.study.store.ledger import Entry, Ledger

_WITH_EVIDENCE = ("case_opened", "case_worsened", "case_restated", "case_widened", "case_action")
CASE_CHANGES = (*_WITH_EVIDENCE, "case_cleared", "case_merged")
_KINDS = (*CASE_CHANGES, "alert_queued", "renamed", "settings_changed", "run_started")


def read_cases(ledger: Ledger, *, until: int | None = None) -> list[Case]:
    """In the order of their numbers, from 1; as they stood after the entry `until`, if that is given."""
    if until is not None:
        return fold(ledger.entries()[:until])
    return list(ledger.remember("cases", _KINDS, lambda: fold(ledger.entries())))


def fold(entries: Sequence[Entry]) -> list[Case]:
    cases: dict[int, Case] = {}
    settings: dict[str, Any] = {}
    calendar = Calendar(entries)
    for entry in entries:
        if entry.kind == "settings_changed":
            settings = entry.data["settings"]
        elif entry.kind == "renamed":
            for number, case in cases.items():
                renamed = rename(case, entry.data["names"])
                cases[number] = renamed if renamed.subject == case.subject else _with_entry(renamed, entry)
        elif entry.kind in _KINDS and entry.data.get("case"):
            number, event, day = entry.data["case"], Event(entry.kind, entry.data), calendar.day_of(entry)
            if entry.format <= LAST_EARLIER_FORMAT:
                event = as_event(entry, cases.get(number), cases.values(), settings)
            cases[number] = _with_entry(apply(cases.get(number), event, day), entry)
            cases |= {other: take_over(cases[other], event, day) for other in event.data.get("takes_over", ())}
    return list(cases.values())


def runs_needed_by_cases(ledger: Ledger) -> set[str]:
    """The runs whose tables exports, undated repairs and the following of names read."""
    entries = ledger.of_kind(*_WITH_EVIDENCE)
    named = [entry.data.get("last_run" if entry.kind == "case_action" else "run_id") for entry in entries]
    return set(filter(None, named))


def _with_entry(case: Case, entry: Entry) -> Case:
    return replace(case, entries=(*case.entries, entry))
