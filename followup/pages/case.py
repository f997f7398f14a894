"""A case's page, and what its forms do."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from evalqc.errors import SettingsError
from evalqc.followup.actions import age_of_figures, allowed_actions, current_findings, current_rows, record_action
from evalqc.followup.alerts.case_messages import meanwhile
from evalqc.followup.pages.history import history_of
from evalqc.followup.pages.view import View
from evalqc.report.cards import call_to_action, case_status
from evalqc.report.closeup import CLOSEUP_TABLES, Closeup, closeup_of
from evalqc.report.context import CaseView
from evalqc.study.cases.case import CHECK_RESULTS, DATA_ENTRY, Case
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.windows import describe_window
from evalqc.study.store.folder import Store
from evalqc.study.store.names import rename_table, renames_since
from evalqc.study.words import capitalised

LONGEST = {"why": 2000, "by": 100}  # characters

_NOT_CHECKED = "not-checked"
_TONES = {"open": "flag", "acknowledged": "watch", "checked": "watch", "closed": "checked"}
_CONFIRMATIONS = {
    "acknowledge": "Acknowledged. Come back here to record what the check finds.",
    "note": "The note is recorded.",
    "check": "The check is recorded.",
    "fix": "The repair is recorded.",
    "corrected": "The correction is recorded.",
    "close": "The case is closed.",
    "reopen": "The case is open again.",
}


class ReadOnlyError(SettingsError):
    """The viewer may record nothing on this case."""


class CaseLine(NamedTuple):
    number: int
    tone: str
    title: str
    headline: str
    status: str
    owner: str | None
    sites: list[str]


def line_of(view: View, case: Case) -> CaseLine:
    headlines = ", and ".join(map(view.wording.headline, current_findings(view.store, case)))
    return CaseLine(
        number=case.number,
        tone=_TONES[case.state],
        title=capitalised(view.wording.subject(*case.subject)),
        headline=capitalised(headlines),
        status=capitalised(case_status(CaseView.of(case), view.today)),
        owner=case.owner and view.masked(case.owner),
        sites=[site for site in case.sites if view.viewer.covers([site])],
    )


def case_page(
    view: View, number: int, *, done: str = "", problem: str = "", form: Mapping[str, str] | None = None
) -> str:
    """`done` is the action just recorded. After a `problem`, the `form` comes back as it was typed."""
    case = view.case(number)
    rows = current_rows(view.store, case)
    findings, may_record = [_finding(view, row) for row in rows], view.viewer.may_record(case.sites)
    same_subject = [other for other in view.cases if other.subject == case.subject]
    repairs = [other.repair.fixed_on for other in same_subject if other.repair and other.number <= number]
    is_done = any(entry.data.get("action") == done for entry in case.entries)
    return view.render(
        "case.html",
        case=case,
        line=line_of(view, case),
        action=call_to_action(view.wording, min(findings, key=lambda finding: finding.until is not None)),
        gists=[view.wording.gist(finding) for finding in findings],
        age_of_figures=age_of_figures(view.store, case),
        window=describe_window(case),
        closeups=[_closeup(view, row, repairs) for row in rows],
        meanwhile=not (case.cleared_on or all(finding.until for finding in findings)) and meanwhile(view.study),
        allowed=allowed_actions(view.store, case) if may_record else [],
        next_step=_next_step(case, findings) if may_record else None,
        not_checked=_NOT_CHECKED,
        results=CHECK_RESULTS,
        history=history_of(view, case),
        other_cases=[line_of(view, other) for other in same_subject if other.number != number],
        has_history=case.evaluator is not None and not view.has_cases_elsewhere(case.subject),
        confirmation=_CONFIRMATIONS.get(done) if is_done else None,
        problem=problem,
        typed=defaultdict(str, form or {}),
        longest=LONGEST,
    )


def submit_form(view: View, number: int, form: Mapping[str, str]) -> None:
    """Raises SettingsError, in words for the page, if nothing was recorded."""
    if not view.viewer.may_record(view.case(number).sites):
        raise ReadOnlyError("You may read these pages, but not record anything. Ask the study’s data manager.")
    texts = {name: form.get(name, "").replace("\r\n", "\n") for name in LONGEST}
    for name, text in texts.items():
        if len(text) > LONGEST[name]:
            raise SettingsError(f"That text is too long. Keep it to {LONGEST[name]:,} characters.")
    version = form.get("version", "")
    if not (version.isascii() and version.isdigit() and len(version) < 16):
        raise SettingsError("The form was incomplete. Fill it in again below.")
    record_action(
        Store.open_for_writing(view.study),
        number,
        form.get("action", ""),
        today=view.today,
        by=" ".join(texts["by"].split()),
        why=texts["why"],
        on=_read_day(form.get("on", "")),
        finding=None if form.get("result") in ("", _NOT_CHECKED) else form.get("result"),
        began=_read_day(form.get("began", "")),
        ended=_read_day(form.get("ended", "")),
        fixed_on=_read_day(form.get("repaired_on", "")),
        signed_in_as=view.viewer.name,
        seen_version=int(version),
    )


def _next_step(case: Case, findings: list[Finding]) -> str | None:
    if case.state == "closed":
        return None
    if case.is_put_right or case.is_dismissed or (case.cleared_on and case.check_result != DATA_ENTRY):
        return "close"
    if case.state != "checked":
        return "acknowledge" if case.state == "open" else "check"
    if case.check_result == DATA_ENTRY:
        return "corrected"
    return "close" if case.ended or all(finding.until for finding in findings) else "fix"


def _closeup(view: View, row: dict[str, Any], repairs: list[dt.date]) -> Closeup:
    """Pictured from the run that the finding is from, under today's names."""
    run_id = row.get("run_id") or ""
    tables, renames = view.tables(run_id, CLOSEUP_TABLES), renames_since(view.store.ledger, run_id)
    pictured = {name: rename_table(tables[name], renames).astype(tables[name].dtypes) for name in CLOSEUP_TABLES}
    return closeup_of(_finding(view, row), pictured, repairs, view.wording)


def _finding(view: View, row: dict[str, Any]) -> Finding:
    finding = Finding.from_row(row)
    return view.limit.trim(finding) if view.limit else finding


def _read_day(text: str) -> dt.date | None:
    try:
        return dt.date.fromisoformat(text.strip()) if text.strip() else None
    except ValueError:
        raise SettingsError("That date cannot be read. Write it as YYYY-MM-DD, such as 2025-09-01.") from None
