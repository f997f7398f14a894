"""The first page: whether the last check ran, and the cases as they stand now."""

import datetime as dt
from typing import NamedTuple

from evalqc.followup.pages.case import line_of
from evalqc.followup.pages.paging import sheet_of
from evalqc.followup.pages.view import View
from evalqc.report.index import run_line
from evalqc.study.store.life import read_pauses
from evalqc.study.words import day

_CASES_A_PAGE = 20


class Punctuality(NamedTuple):
    missed: dt.datetime | None  # when a run was due that has not happened
    is_overdue: bool  # it is too late for a slow start to explain that
    was_cut_off: bool  # the last run has not finished, and its process is gone


class Health(NamedTuple):
    tone: str
    headline: str
    lines: list[str]


_NO_RUN = Health("untested", "No nightly check has run yet", ["Nobody’s measurements have been looked at."])


def home_page(view: View, punctuality: Punctuality, page: str = "") -> str:
    """The open cases come first, those that nobody has taken up at their head; then the closed ones, newest first."""
    still_open = sorted((case for case in view.cases if case.state != "closed"), key=lambda case: case.state != "open")
    closed = [case for case in reversed(view.cases) if case.state == "closed"]
    sheet = sheet_of([*still_open, *closed], page, _CASES_A_PAGE)
    return view.render(
        "home.html",
        health=_health(view, punctuality),
        is_cut_off=_has_no_data(view),
        pauses=[
            pause.describe()
            for pause in view.remember("pauses", lambda: read_pauses(view.store.ledger), on_cases=False)
            if pause.until >= view.today and (pause.site is None or view.viewer.covers([pause.site]))
        ],
        sheet=sheet,
        open_count=len(still_open),
        open_cases=[line_of(view, case) for case in sheet.items if case.state != "closed"],
        closed_cases=[line_of(view, case) for case in sheet.items if case.state == "closed"],
    )


def page_before_any_run(view: View) -> str:
    """For a link that is opened before there is a store."""
    return view.render("no_run.html", health=_NO_RUN)


def _has_no_data(view: View) -> bool:
    return view.limit is not None and view.last_complete_run is not None and not view.limit.evaluators


def _health(view: View, punctuality: Punctuality) -> Health:
    if view.end:
        return Health(
            "checked", "The study has been closed out", [f"No check has run since {view.moment(view.end.at)}."]
        )
    if view.last_run is None:
        return _NO_RUN
    last, complete = view.limited(view.last_run), view.last_complete_run
    began = f"It began on {view.moment(last.started_at)}{f', on the data as of {day(last.as_of)}' * last.is_backdated}."
    since = f"The last that finished began on {view.moment(complete.started_at)}." if complete else "None has finished."
    if punctuality.was_cut_off:
        cause = "Its process was killed, or the machine stopped. Tell the data manager."
        return Health("failed", "The last nightly check was cut off", [f"{began} {cause}", since])
    if last.status not in ("complete", "running"):
        return Health("failed", "The last nightly check did not finish", [f"{began} {last.failure or ''}", since])
    if last.status == "running" and not punctuality.is_overdue:
        return Health("untested", "A nightly check has begun and not yet finished", [began, since])
    if punctuality.missed:
        due = f"It was due on {view.moment(punctuality.missed)}, so newer measurements are unchecked."
        if not punctuality.is_overdue:
            return Health("watch", "A nightly check is due, and has not begun", [due, since])
        what = "has still not finished" if last.status == "running" else "did not run"
        return Health("failed", f"The last nightly check {what}", [f"{due} Tell the data manager.", since])
    if _has_no_data(view):
        why = "If there should be some, ask the data manager to check how your site is spelt in the study file."
        return Health("untested", "The last nightly check had no data from your site", [began, why])
    remarks = run_line(last, view.wording, has_report=True).remarks
    if last.flagged_study and view.limit:
        remarks.append("The whole study is flagged, and the data manager has that case.")
    if remarks:
        return Health("watch", "The last nightly check ran, but needs attention", [began, *remarks])
    return Health("clear", "The last nightly check ran", [began])
