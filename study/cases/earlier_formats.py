"""Entries of store formats 1 to 3, as today's events.

Those formats kept one finding of each pattern and one open case for a subject, and a step recorded only what it added.
"""

import datetime as dt
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from evalqc.study.cases.case import Case
from evalqc.study.cases.check import DATA_ENTRY, Check, Milestone, is_fault, read_day
from evalqc.study.cases.comparison import began_since
from evalqc.study.cases.events import Event, evidence_of, rows_in, subject_in
from evalqc.study.cases.findings import Finding, with_origin
from evalqc.study.cases.windows import Spell
from evalqc.study.store.ledger import Entry

LAST_EARLIER_FORMAT = 3


def as_event(entry: Entry, case: Case | None, cases: Iterable[Case], settings: dict[str, Any]) -> Event:
    """`settings` are those that were in force."""
    data, check = dict(entry.data), case.check if case else None
    if rows := rows_in(data):
        data |= evidence_of([_spell(case, _finding(row, data, settings)) for row in rows])
    if entry.kind == "case_opened" or data.get("changed") == "subject":
        subject = subject_in(data["evidence"])
        data["about"] = subject._asdict()
        if case is None or case.state != "closed":
            same = (other for other in cases if other.subject == subject and other.state != "closed")
            data["takes_over"] = [other.number for other in same if other is not case]
        if case and check and check.confirms and subject != case.subject:
            data["check"] = replace(check, also=(*check.also, case.subject)).as_json()
    elif entry.kind == "case_worsened" and check:
        data["check"] = replace(check, correction=None).as_json()
    elif entry.kind == "case_widened" and case and check and subject_in(data).kind != case.subject.kind:
        data["check"] = replace(check, also=(*check.also, subject_in(data))).as_json()
    elif entry.kind == "case_action" and case and data["action"] != "export":
        check = _check_after(check, data)
        data["check"] = check and check.as_json()
        data["state"] = "checked" if data.get("finding") and case.state != "closed" else case.state
        data["owner"] = data.get("by") or data.get("signed_in_as") or entry.actor
    return Event(entry.kind, data)


def _finding(row: dict[str, Any], data: dict[str, Any], settings: dict[str, Any]) -> Finding:
    run_id = row.get("run_id") or data.get("run_id") or data.get("last_run")
    return with_origin(Finding.from_row(row), run_id, row.get("rule_version", 1), settings)


def _spell(case: Case | None, finding: Finding) -> Spell:
    known = next((spell for spell in case.spells if spell.finding.pattern == finding.pattern), None) if case else None
    if case is None or known is None:
        return Spell.of(finding)
    if finding.run_id == known.finding.run_id:  # restated, perhaps after a change of settings
        finding = replace(finding, units=known.finding.units, method=known.finding.method)
    spell, start = known.with_days_of(finding, is_confirmed=case.is_confirmed), known.window.likely_first
    if spell.estimate and known.finding.onset != start and began_since(finding, start or dt.date.min):
        spell = replace(spell, estimate=replace(spell.estimate, likely_first=start))  # still the onset of a worsening
    return replace(spell, finding=finding)


def _check_after(check: Check | None, data: dict[str, Any]) -> Check | None:
    """A second check kept the days of the first, unless it gave others or found nothing."""
    on, last_run = dt.date.fromisoformat(data["on"]), data.get("last_run")
    if result := data.get("finding"):
        if check is None or not is_fault(result):
            check = Check(result=result, on=on)
        days: dict[str, Any] = {name: read_day(data.get(name)) or getattr(check, name) for name in ("began", "ended")}
        is_corrected = result in (check.result, DATA_ENTRY)
        check = replace(check, result=result, on=on, correction=check.correction if is_corrected else None, **days)
    if check is None or data["action"] == "reopen":
        return None
    if fixed_on := read_day(data.get("fixed_on")):
        check = replace(check, repair=Milestone(fixed_on, last_run))
    return replace(check, correction=Milestone(on, last_run)) if data["action"] == "corrected" else check
