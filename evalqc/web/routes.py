"""Each address beneath a study's root, and the page or action that it stands for."""

import datetime as dt
import functools
from collections.abc import Callable, Mapping
from typing import get_args
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import Response

from evalqc.errors import SettingsError
from evalqc.followup.actions import StaleActionError
from evalqc.followup.pages.case import case_page, submit_form
from evalqc.followup.pages.forms import ReadOnlyError
from evalqc.followup.pages.home import Punctuality, home_page
from evalqc.followup.pages.open_case import open_case_page, submit_report
from evalqc.followup.pages.runs import report_page, runs_page
from evalqc.followup.pages.subject import subject_page
from evalqc.followup.pages.subjects import subjects_page
from evalqc.followup.pages.view import View
from evalqc.followup.summary.page import summary_page
from evalqc.followup.summary.period import SummaryPeriod
from evalqc.study.subject import Kind, Subject
from evalqc.tasks.descriptions import describe_run
from evalqc.tasks.monitoring.punctuality import OVERDUE_AFTER, last_due, missed_run, was_cut_off
from evalqc.web.responses import notice, page, redirect
from evalqc.web.sign_in import keep_key

Reader = Callable[[View, Request], str]
Writer = Callable[[View, Request, Mapping[str, str]], Response]


def _home(view: View, request: Request) -> str:
    now = dt.datetime.now(dt.UTC)

    def missed_by(moment: dt.datetime) -> dt.datetime | None:
        key = "missed", last_due(view.study, moment)
        return view.remember(key, lambda: missed_run(view.store, view.study, moment), on_cases=False)

    is_running = view.last_run is not None and view.last_run.status == "running"
    overdue = missed_by(now - OVERDUE_AFTER)
    punctuality = Punctuality(overdue or missed_by(now), bool(overdue), is_running and was_cut_off(view.store))
    return home_page(view, punctuality, request.query_params.get("page", ""))


def _subjects(kind: Kind, view: View, request: Request) -> str:
    return subjects_page(view, kind, request.query_params.get("find", ""), request.query_params.get("page", ""))


def _subject(kind: Kind, view: View, request: Request) -> str:
    return subject_page(view, Subject(**{kind: request.query_params.get("name", "")}))


def _summary(view: View, request: Request) -> str:
    days, describe = (
        (request.query_params.get(end, "") for end in SummaryPeriod._fields),
        functools.partial(describe_run, view.study),
    )
    try:
        period = SummaryPeriod(*(dt.date.fromisoformat(day) if day else None for day in days))
    except ValueError:
        return summary_page(view, SummaryPeriod(), describe, "That date cannot be read. Write it as YYYY-MM-DD.")
    return summary_page(view, period, describe)


def _case(view: View, request: Request) -> str:
    query = request.query_params
    return case_page(view, request.path_params["number"], done=query.get("done", ""), seen=query.get("seen", ""))


def _act(view: View, request: Request, form: Mapping[str, str]) -> Response:
    number = request.path_params["number"]
    try:
        submit_form(view, number, form)
    except SettingsError as error:
        fresh = View(view.study, view.viewer, view.form_token)
        return page(case_page(fresh, number, error=error, form=form), _status_of(error))
    return redirect(f"{view.root}/cases/{number}?{urlencode({'done': form['action'], 'seen': form['version']})}")


def _report_fault(view: View, request: Request, form: Mapping[str, str]) -> Response:
    try:
        number = submit_report(view, form)
    except SettingsError as error:
        return page(open_case_page(view, error=error, form=form), _status_of(error))
    return redirect(f"{view.root}/cases/{number}?done=open")


def _status_of(error: SettingsError) -> int:
    return {StaleActionError: 409, ReadOnlyError: 403}.get(type(error), 400)


def _sign_out(view: View, request: Request, form: Mapping[str, str]) -> Response:
    response = notice(200, "You are signed out", "The link in your alert signs you in again.")
    keep_key(response, view.study, request, "")
    return response


READERS: dict[str, Reader] = {
    "/": _home,
    "/cases/{number:int}": _case,
    "/cases/new": lambda view, request: open_case_page(view),
    "/summary": _summary,
    "/report": lambda view, request: report_page(view, None),
    "/runs": lambda view, request: runs_page(view, request.query_params.get("page", "")),
    "/runs/{run}/report.html": lambda view, request: report_page(view, request.path_params["run"]),
    **{f"/{kind}s": functools.partial(_subjects, kind) for kind in get_args(Kind)},
    **{f"/{kind}": functools.partial(_subject, kind) for kind in get_args(Kind)},
}
WRITERS: dict[str, Writer] = {"/cases/{number:int}": _act, "/cases/new": _report_fault, "/sign-out": _sign_out}
