"""What staff do with a case. Each action is one ledger entry; none changes an earlier one."""

import datetime as dt
from functools import partial
from typing import Any, NamedTuple

from evalqc.errors import SettingsError
from evalqc.study.cases.case import (
    CHECK_RESULTS,
    DATA_ENTRY,
    NOTHING_FOUND,
    Case,
    evidence_of,
    latest_by_subject,
    merge_rows,
    read_cases,
    rows_in,
)
from evalqc.study.cases.findings import Finding, findings_to_check
from evalqc.study.cases.windows import Window
from evalqc.study.store.artifacts import empty_table, read_table
from evalqc.study.store.folder import Store
from evalqc.study.store.history import last_complete_run, read_runs
from evalqc.study.store.manifest import Manifest
from evalqc.study.store.names import rename_finding, rename_subject, renames_since
from evalqc.study.subject import Subject
from evalqc.study.words import day

_ALLOWED_FROM = {
    "acknowledge": ("open",),
    "note": ("open", "acknowledged", "checked", "closed"),
    "check": ("open", "acknowledged", "checked", "closed"),
    "fix": ("checked", "closed"),
    "corrected": ("open", "acknowledged", "checked", "closed"),
    "close": ("open", "acknowledged", "checked"),
    "reopen": ("checked", "closed"),
}
_DECISIONS = ("check", "fix", "corrected", "close", "reopen")
# A routine check can come before the alert that it answers. One from so long before is a slip in the year.
_LONGEST_LEAD = dt.timedelta(days=180)


class _Dates(NamedTuple):
    fixed_on: dt.date | None
    began: dt.date | None
    ended: dt.date | None


class StaleActionError(SettingsError):
    """The case has moved on since the person who acts last saw it. Nothing was recorded."""


def find_case(store: Store, number: int) -> Case:
    cases = read_cases(store.ledger)
    if not 1 <= number <= len(cases):
        raise SettingsError(f"There is no case {number}. `evalqc cases --all` lists them.")
    return cases[number - 1]


def allowed_actions(store: Store, case: Case) -> list[str]:
    if case.merged_into:
        return ["note"]
    ruled_out = {
        "fix": not case.is_confirmed,
        "corrected": case.check_result == NOTHING_FOUND or bool(case.corrected_on),
        "reopen": not _is_latest(store, case),
    }
    return [action for action, states in _ALLOWED_FROM.items() if case.state in states and not ruled_out.get(action)]


def current_findings(store: Store, case: Case, tonight: Manifest | None = None) -> list[Finding]:
    """The case's findings, with the latest run's figures while the case is live and that run shows them.

    The latest run is the last complete one, or `tonight` for the run that asks.
    """
    return [Finding.from_row(row) for row in current_rows(store, case, tonight)]


def current_rows(store: Store, case: Case, tonight: Manifest | None = None) -> list[dict[str, Any]]:
    run = tonight or last_complete_run(store.ledger)
    if run is None or case.is_put_right or case.state == "closed" or not _is_latest(store, case):
        return case.rows
    origin = {"run_id": run.run_id, "rule_version": (tonight or Manifest.read(store.runs / run.run_id)).rule_version}
    found = flagged_in(store, run.run_id).get(case.subject, [])
    known = {finding.pattern for finding in case.findings}
    return merge_rows(case.rows, [row | origin for row in found if row["pattern"] in known])


def age_of_figures(store: Store, case: Case) -> str | None:
    """Why the case's size may differ from the latest report's; None if it is the latest run's."""
    runs = {run.run_id: run for run in read_runs(store.ledger)}
    latest, source = last_complete_run(store.ledger), runs.get(current_rows(store, case)[0]["run_id"])
    if source is None or source == latest:
        return None
    why = "the latest did not flag it"
    if case.is_put_right or case.state == "closed":
        why = f"they were kept when it was {'put right' if case.is_put_right else 'closed'}"
    return f"These figures are from an earlier run, of {day(source.as_of)}; {why}."


def flagged_in(store: Store, run_id: str) -> dict[Subject, list[dict[str, Any]]]:
    """A run's findings as the ledger would keep them, under today's names."""
    folder = store.runs / run_id
    renames = renames_since(store.ledger, run_id)
    found = findings_to_check(
        lambda name: read_table(folder, name) if (folder / f"{name}.parquet").exists() else empty_table(name)
    )
    return {
        rename_subject(subject, renames): [rename_finding(finding.as_json(), renames) for finding in findings]
        for subject, findings in found.items()
    }


def record_action(
    store: Store,
    number: int,
    action: str,
    *,
    today: dt.date,
    by: str | None = None,
    why: str | None = None,
    on: dt.date | None = None,
    finding: str | None = None,
    fixed_on: dt.date | None = None,
    began: dt.date | None = None,
    ended: dt.date | None = None,
    signed_in_as: str | None = None,
    seen_version: int | None = None,
) -> Case:
    """`finding` is the check result. A web page gives who is signed in, and the `Case.version` that its form showed.

    The same form sent twice is then recorded once, and one that events have overtaken raises StaleActionError.
    """
    why, by = (why or "").strip() or None, (by or "").strip() or None
    dates = _Dates(fixed_on, began, ended)
    said = {"action": action, "by": by, "why": why, "finding": finding}
    said |= {name: date and date.isoformat() for name, date in dates._asdict().items()}
    if signed_in_as:
        said["signed_in_as"] = signed_in_as
    with store.ledger.writing():
        case = find_case(store, number)
        if seen_version is not None:
            if _is_repeat(case, seen_version, said):
                return case
            _check_is_current(case, action, seen_version)
        _check_state(store, case, action)
        _check_details(case, action, why=why, result=finding, dates=dates, has_flags=signed_in_as is None)
        rows = current_rows(store, case)
        _check_dates(case, today, on or today, dates)
        _check_window(case, [Finding.from_row(row) for row in rows], dates)
        if action == "corrected" and not case.is_confirmed:  # records that needed correcting are what was found
            said["finding"] = DATA_ENTRY
        evidence = {}
        if action in ("check", "fix", "corrected", "close"):
            last_run = last_complete_run(store.ledger)
            evidence = evidence_of(rows) | {"last_run": last_run and last_run.run_id}
        store.ledger.append("case_action", case=number, on=on or today, **said, **evidence)
        return find_case(store, number)


def _is_latest(store: Store, case: Case) -> bool:
    return (
        latest_by_subject(read_cases(store.ledger)).get(case.subject, case).number == case.number
        and not case.merged_into
    )


def _is_repeat(case: Case, seen_version: int, said: dict[str, Any]) -> bool:
    since = [entry.data for entry in case.entries if entry.number > seen_version]
    implied = {"finding"} if said["action"] == "corrected" else set()
    return any(all(data.get(name) == said[name] for name in said.keys() - implied) for data in since)


def _check_is_current(case: Case, action: str, seen_version: int) -> None:
    """A note is never stale, and neither notes nor an acknowledgement make a decision so."""
    since = [entry for entry in case.entries if entry.number > seen_version]
    decided = any(entry.kind == "case_worsened" or entry.data.get("action") in _DECISIONS for entry in since)
    if action != "note" and (decided or (since and case.state not in _ALLOWED_FROM.get(action, ()))):
        raise StaleActionError(
            f"Case {case.number} has changed since you opened it, and is now {case.state}. Nothing was recorded. "
            "Read what is new, and try again if it is still needed."
        )


def _check_state(store: Store, case: Case, action: str) -> None:
    if action not in _ALLOWED_FROM:
        raise SettingsError(f"That is not an action. Choose one of: {', '.join(_ALLOWED_FROM)}.")
    if case.merged_into and action != "note":
        raise SettingsError(f"Case {case.number} was merged into case {case.merged_into}. Use that one.")
    if case.state not in _ALLOWED_FROM[action]:
        remedy = {"fix": "Record the check first", "reopen": "It needs no reopening"}.get(action, "Add a note instead")
        remedy = "Reopen it first" if case.state == "closed" else remedy
        raise SettingsError(f"Case {case.number} is {case.state}, so `{action}` does not apply. {remedy}.")
    if action == "reopen" and not _is_latest(store, case):
        later = latest_by_subject(read_cases(store.ledger))[case.subject]
        raise SettingsError(f"A later case has taken over from case {case.number}. Use case {later.number}.")


def _check_details(
    case: Case, action: str, *, why: str | None, result: str | None, dates: _Dates, has_flags: bool
) -> None:
    mistake = partial(_mistake, has_flags)
    if action not in ("acknowledge", "fix") and not why:
        raise mistake(
            f'`{action}` needs its reason for the record. Add --why "…".', "Write a few words for the record."
        )
    if action != "close" and (action == "check") != (result is not None):
        raise mistake("`check` needs --finding, and only `close` takes it too.", "Choose what the check found.")
    if result is not None and result not in CHECK_RESULTS:
        raise SettingsError(f"That is not a check result. Choose one of: {', '.join(CHECK_RESULTS)}.")
    if action == "fix" and dates.fixed_on is None:
        raise mistake("`fix` needs the day of the repair. Add --fixed-on YYYY-MM-DD.", "Give the day of the repair.")
    if dates.fixed_on and action != "fix" and result is None:
        raise mistake(
            "--fixed-on goes with `check` or `fix`, or with `close --finding`.",
            "The day of a repair goes with a check that found a fault. Choose what it found.",
        )
    if (dates.began or dates.ended) and result in (None, NOTHING_FOUND):
        raise mistake(
            "--began and --ended go with a --finding that is a fault.",
            "Only a fault has a first and a last day. Choose what the check found, or leave those days empty.",
        )
    is_put_right = dates.fixed_on or action == "corrected" or (case.is_put_right and result)
    if is_put_right and (result or case.check_result) == NOTHING_FOUND:
        raise SettingsError(
            "A repair or a correction needs a check that found a fault. To withdraw a recorded one, reopen the case."
        )
    if action == "fix" and case.check_result is None:
        raise SettingsError("A repair needs a check that found a fault. Record the check first.")


def _mistake(has_flags: bool, on_the_command_line: str, on_a_page: str) -> SettingsError:
    return SettingsError(on_the_command_line if has_flags else on_a_page)


def _check_dates(case: Case, today: dt.date, on: dt.date, dates: _Dates) -> None:
    if max(filter(None, [on, *dates])) > today + dt.timedelta(days=1):
        raise SettingsError("That date lies in the future. Record a check or a repair once it has happened.")
    # A case that was opened on old data could have been checked when that data was made.
    seen_on = min(
        filter(None, [case.opened_on, *(Finding.from_row(row).last_date for row in rows_in(case.entries[0]))])
    )
    if on < seen_on - _LONGEST_LEAD:
        raise SettingsError(
            f"That is dated {day(on)}, long before this case opened on {day(case.opened_on)}. Check the year. "
            "An earlier check that passed says when the fault began at the earliest: give it as that day."
        )
    first_date = min(filter(None, (finding.first_date for finding in case.findings)), default=None)
    if dates.fixed_on and first_date and dates.fixed_on < first_date:
        raise SettingsError(
            f"The day of the repair lies before the first measurement of this case ({first_date}). Check the date."
        )


def _check_window(case: Case, findings: list[Finding], dates: _Dates) -> None:
    began, ended = dates.began or case.began, dates.ended or case.ended
    if not (any(dates) and (began or ended)):
        return
    if not case.has_dates:
        raise SettingsError("The measurements have no dates, so a fault's first and last day cannot be placed.")
    fixed_on = dates.fixed_on or (case.repair.fixed_on if case.repair else None)
    days = list(filter(None, [began, ended, fixed_on]))
    if days != sorted(days):
        raise SettingsError("A fault begins, then ends, and is over by the day of its repair. Check the dates.")
    first = min(Window.estimated_by(finding).first or finding.first_date or dt.date.min for finding in findings)
    last = max(finding.last_date or dt.date.max for finding in findings)
    if (began and began > last) or (ended and ended < first):
        raise SettingsError(
            "Those days hold none of the measurements in which the fault showed, so nobody would be listed for a "
            "retest. Check the dates."
        )
