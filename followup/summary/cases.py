"""Every case of a period: its result, how long it took, and whom it affected."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from evalqc.errors import EvalqcError
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.retests import count_retests
from evalqc.followup.latest import current_findings
from evalqc.followup.pages.view import View
from evalqc.followup.summary.period import SummaryPeriod
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import CHECK_RESULTS
from evalqc.study.subject import Subject
from evalqc.study.words import capitalised


class CaseRow(NamedTuple):
    number: int
    subject: Subject
    sites: list[str]
    seen: str
    opened_on: dt.date
    result: str | None
    status: str
    days_to_acknowledge: int | None
    days_to_repair: int | None  # or to the correction of the records
    affected: int | None  # None where that is not known, or no fault is confirmed
    retested: int | None


class CasesOfPeriod(NamedTuple):
    rows: list[CaseRow]
    confirmed: int
    still_open: int
    is_counted: bool  # whether the people affected could be counted


def cases_of_period(view: View, period: SummaryPeriod) -> CasesOfPeriod:
    """Those that were open on any of its days, as they stand now."""
    cases = [
        case
        for case in view.cases
        if period.overlaps(case.opened_on, (case.closed_on or case.last_step_on) if case.state == "closed" else None)
    ]
    people = _count_people(view, cases)
    return CasesOfPeriod(
        rows=[_row(view, case, people) for case in cases],
        confirmed=sum(case.is_confirmed for case in cases),
        still_open=sum(case.state != "closed" for case in cases),
        is_counted=people is not None,
    )


def _count_people(view: View, cases: Sequence[Case]) -> dict[int, tuple[int, int]] | None:
    """As on the retest list."""
    if not any(case.is_confirmed for case in cases):
        return {}
    try:
        exporter = Exporter(view.store, "latest")
        return count_retests(exporter) if exporter.has_participants else None
    except EvalqcError:
        return None


def _row(view: View, case: Case, people: Mapping[int, tuple[int, int]] | None) -> CaseRow:
    def days_until(step: dt.date | None) -> int | None:
        return max((step - case.opened_on).days, 0) if step else None

    is_listed = case.is_confirmed and not case.corrected_on
    affected, retested = people.get(case.number, (0, 0)) if people is not None and is_listed else (None, None)
    taken_over_by = case.merged_into or case.followed_by
    return CaseRow(
        number=case.number,
        subject=case.subject,
        sites=[site for site in case.sites if site != case.site and view.viewer.covers([site])],
        seen=capitalised(", and ".join(map(view.wording.headline, current_findings(view.store, case)))),
        opened_on=case.opened_on,
        result=CHECK_RESULTS.get(case.check_result or ""),
        status=f"case {taken_over_by} took over" if taken_over_by else case.status.words,
        days_to_acknowledge=days_until(case.acknowledged_on),
        days_to_repair=days_until(case.repaired_on or case.corrected_on),
        affected=affected,
        retested=retested,
    )
