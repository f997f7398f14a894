"""A case's page, and what its forms do."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from evalqc.errors import SettingsError
from evalqc.followup.actions import record_action
from evalqc.followup.alerts.case_messages import action_for, meanwhile
from evalqc.followup.latest import age_of_figures, current_findings
from evalqc.followup.pages.forms import (
    LONGEST,
    NOT_CHECKED,
    Problem,
    ReadOnlyError,
    marking_texts,
    options_for,
    read_step,
    value_of,
)
from evalqc.followup.pages.history import history_of, tell_entry
from evalqc.followup.pages.view import View
from evalqc.report.closeup import CLOSEUP_TABLES, Closeup, closeup_of
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import CHECK_CHOICES, NOTHING_FOUND, is_fault
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.narration import describe_retest_change, describe_withdrawal
from evalqc.study.cases.status import describe_status, describe_window
from evalqc.study.cases.steps import DECISIONS, StepError, offered_steps
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.store.names import rename_table, renames_since
from evalqc.study.subject import WHOLE_STUDY, Subject
from evalqc.study.words import capitalised

_TONES = {"open": "flag", "acknowledged": "watch", "checked": "watch", "closed": "checked"}
_CONFIRMATIONS = {
    "open": "The fault is recorded.",
    "acknowledge": "Acknowledged. Come back here to record what the check finds.",
    "note": "The note is recorded.",
    "check": "The check is recorded.",
    "fix": "The repair is recorded.",
    "corrected": "The correction is recorded.",
    "close": "The case is closed.",
    "reopen": "The case is open again.",
}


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
        status=capitalised(describe_status(case)),
        owner=case.owner and view.masked(case.owner),
        sites=[site for site in case.sites if view.viewer.covers([site])],
    )


def case_page(
    view: View,
    number: int,
    *,
    done: str = "",
    seen: str = "",
    error: SettingsError | None = None,
    form: Mapping[str, str] | None = None,
) -> str:
    """`done` is the step just recorded, from a page that showed the version `seen`.

    After an `error`, the `form` comes back as it was typed.
    """
    case, typed = view.case(number), defaultdict(str, form or {})
    findings, may_record = findings_of(view, case), view.viewer.may_record(case.sites)
    same_subject = [other for other in view.cases if other.subject == case.subject]
    repairs = [other.repaired_on for other in same_subject if other.repaired_on and other.number <= number]
    is_lasting = not (case.cleared_on or all(each.until for each in findings))
    allowed = offered_steps(case) if may_record else []
    return view.render(
        "case.html",
        case=case,
        line=line_of(view, case),
        action=action_for(view.wording, case, min(findings, key=lambda finding: finding.until is not None)),
        gists=[view.wording.gist(finding) for finding in findings],
        age_of_figures=age_of_figures(view.store, case),
        window=describe_window(case),
        closeups=[closeup_in_its_run(view, finding, repairs) for finding in findings],
        meanwhile=is_lasting and not view.end and meanwhile(view.study, findings),
        allowed=allowed,
        next_step=case.status.next_step if may_record else None,
        not_checked=NOT_CHECKED,
        results=CHECK_CHOICES,
        subjects=options_for(_choices(view, case, findings), view.wording),
        recorded=_recorded(case),
        passing_since=_suggested_repair(findings),
        history=history_of(view, case),
        other_cases=[line_of(view, other) for other in same_subject if other.number != number],
        confirmation=_confirmation(case, done),
        notes_meanwhile=_notes_meanwhile(view, case, typed["version"] or seen, done),
        problem=error and Problem(error),
        typed=typed,
        longest=LONGEST,
    )


def submit_form(view: View, number: int, form: Mapping[str, str]) -> None:
    """Raises SettingsError if nothing was recorded."""
    case = view.case(number)
    if not view.viewer.may_record(case.sites):
        raise ReadOnlyError
    said = read_step(form, _choices(view, case, findings_of(view, case)))
    if (version := _read_version(form.get("version", ""))) is None:
        raise StepError("The form was incomplete. Fill it in again below.")
    if is_whole := "whole" in form:
        said = _less_what_the_result_withdraws(said, case)
    with marking_texts(said):
        record_action(
            ScreenedStore.open_for_writing(view.study),
            number,
            form.get("action", ""),
            today=view.today,
            signed_in_as=view.viewer.name,
            seen_version=version,
            is_whole=is_whole,
            **said,
        )


def _less_what_the_result_withdraws(said: dict[str, Any], case: Case) -> dict[str, Any]:
    """The form came filled in with the recorded fault's details. Finding no fault need not mean emptying each."""
    if case.check is None or is_fault(said["finding"]):
        return said
    recorded: dict[str, object] = {"fixed_on": case.repaired_on}
    if said["finding"] == NOTHING_FOUND:
        recorded |= {"began": case.began, "ended": case.check.ended, "subject": case.check.subject}
    return said | {name: None for name, value in recorded.items() if said[name] == value}


def _recorded(case: Case) -> dict[str, str]:
    """What the check's form starts with."""
    if case.check is None:
        return {}
    days = {"began": case.began, "ended": case.check.ended, "repaired_on": case.repaired_on}
    values = {name: date.isoformat() for name, date in days.items() if date}
    return values | {"result": case.check.result, "whose": value_of(case.check.subject) if case.check.subject else ""}


def _choices(view: View, case: Case, findings: Sequence[Finding]) -> list[Subject]:
    """Whose fault a check can find it to be: anyone who had a part in its measurements."""
    named = [
        Subject(**{kind: name}) for kind in Subject._fields for each in findings for name in getattr(each, f"{kind}s")
    ]
    return [subject for subject in dict.fromkeys([case.subject, *named]) if subject != WHOLE_STUDY]


def _suggested_repair(findings: Sequence[Finding]) -> dt.date | None:
    """The last day before a witness, such as the device's own checks, was sound again."""
    return max((each.latest_until for each in findings if each.kind.is_witness and each.latest_until), default=None)


def _confirmation(case: Case, done: str) -> str | None:
    """Only while nothing has overtaken that step."""
    for entry in reversed(case.entries):
        action = "open" if entry.kind == "case_opened" and entry.data.get("check") else entry.data.get("action")
        if action == done and done in _CONFIRMATIONS:
            effects = [describe_withdrawal(entry.data), describe_retest_change(entry.data)]
            return " ".join(filter(None, [_CONFIRMATIONS[done], *effects]))
        if action in DECISIONS or entry.kind == "case_worsened":
            break
    return None


def _notes_meanwhile(view: View, case: Case, seen: str, done: str) -> list[str]:
    version = _read_version(seen)
    notes = [each for each in case.entries if version and each.number > version and each.data.get("action") == "note"]
    if done == "note":  # the viewer's own is among them
        own = [each for each in notes if each.data.get("signed_in_as") == view.viewer.name]
        notes = [each for each in notes if each not in own[-1:]]
    return [str(tell_entry(each, view.masked)) for each in notes]


def _read_version(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 16 else None


def findings_of(view: View, case: Case) -> list[Finding]:
    return [view.limit.trim(each) if view.limit else each for each in current_findings(view.store, case)]


def closeup_in_its_run(view: View, finding: Finding, repairs: list[dt.date]) -> Closeup:
    """Pictured from the run that the finding is from, under today's names and in that run's units."""
    run_id = finding.run_id or ""
    tables, renames = view.tables(run_id, CLOSEUP_TABLES), renames_since(view.store.ledger, run_id)
    renamed = {
        name: rename_table(tables[name], renames).astype(tables[name].dtypes) for name in CLOSEUP_TABLES if renames
    }
    return closeup_of(finding, tables | renamed, repairs, view.wording.as_of(finding))
