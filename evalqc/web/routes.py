"""Each address beneath a study's root, and the page or action that it stands for."""

import datetime as dt
from collections.abc import Callable, Mapping
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import Response

from evalqc.errors import SettingsError
from evalqc.followup.actions import StaleActionError
from evalqc.followup.pages.case import ReadOnlyError, case_page, submit_form
from evalqc.followup.pages.evaluators import evaluator_page, evaluators_page
from evalqc.followup.pages.home import home_page
from evalqc.followup.pages.runs import report_page, runs_page
from evalqc.followup.pages.view import View
from evalqc.tasks.monitoring.punctuality import OVERDUE_AFTER, missed_run
from evalqc.web.responses import notice, page, redirect
from evalqc.web.sign_in import keep_key

Reader = Callable[[View, Request], str]
Writer = Callable[[View, Request, Mapping[str, str]], Response]


def _home(view: View, request: Request) -> str:
    return home_page(view, missed_run(view.store, view.study, dt.datetime.now(dt.UTC) - OVERDUE_AFTER))


def _case(view: View, request: Request) -> str:
    return case_page(view, request.path_params["number"], done=request.query_params.get("done", ""))


def _act(view: View, request: Request, form: Mapping[str, str]) -> Response:
    number = request.path_params["number"]
    try:
        submit_form(view, number, form)
    except SettingsError as error:
        fresh = View(view.study, view.viewer, view.form_token)
        status = {StaleActionError: 409, ReadOnlyError: 403}.get(type(error), 400)
        return page(case_page(fresh, number, problem=str(error), form=form), status)
    return redirect(f"{view.root}/cases/{number}?{urlencode({'done': form['action']})}")


def _sign_out(view: View, request: Request, form: Mapping[str, str]) -> Response:
    response = notice(200, "You are signed out", "The link in your alert signs you in again.")
    keep_key(response, view.study, request, "")
    return response


READERS: dict[str, Reader] = {
    "/": _home,
    "/cases/{number:int}": _case,
    "/report": lambda view, request: report_page(view, None),
    "/runs": lambda view, request: runs_page(view),
    "/runs/{run}/report.html": lambda view, request: report_page(view, request.path_params["run"]),
    "/evaluators": lambda view, request: evaluators_page(view),
    "/evaluator": lambda view, request: evaluator_page(view, request.query_params.get("name", "")),
}
WRITERS: dict[str, Writer] = {"/cases/{number:int}": _act, "/sign-out": _sign_out}
