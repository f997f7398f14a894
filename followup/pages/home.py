"""The home page: whether the last check ran, and the cases that are open."""

import datetime as dt
from typing import NamedTuple

from evalqc.followup.pages.case import line_of
from evalqc.followup.pages.view import View
from evalqc.report.index import run_lines
from evalqc.study.store.life import closing_out, read_pauses
from evalqc.study.words import day


class Health(NamedTuple):
    tone: str
    headline: str
    lines: list[str]


def home_page(view: View, missed: dt.datetime | None) -> str:
    """`missed` is when a run was due that has not happened."""
    waiting_first = sorted(view.cases, key=lambda case: (case.state != "open", case.number))
    return view.render(
        "home.html",
        health=_health(view, missed),
        is_cut_off=_has_no_data(view),
        pauses=[
            pause.describe()
            for pause in read_pauses(view.store.ledger)
            if pause.until >= view.today and (pause.site is None or view.viewer.covers([pause.site]))
        ],
        open_cases=[line_of(view, case) for case in waiting_first if case.state != "closed"],
        closed_cases=[line_of(view, case) for case in reversed(view.cases) if case.state == "closed"],
    )


def _has_no_data(view: View) -> bool:
    return view.limit is not None and view.last_complete_run is not None and not view.limit.evaluators


def _health(view: View, missed: dt.datetime | None) -> Health:
    if end := closing_out(view.store.ledger):
        return Health("checked", "The study has been closed out", [f"No check has run since {view.moment(end.at)}."])
    if not view.runs:
        return Health("untested", "No nightly check has run yet", ["Nobody’s measurements have been looked at."])
    last, complete = view.runs[-1], view.last_complete_run
    is_backdated = (last.started_at.date() - last.as_of).days > 1
    when = view.moment(last.started_at) + (f", on the data as of {day(last.as_of)}" if is_backdated else "")
    since = f"The last that finished began on {view.moment(complete.started_at)}." if complete else "None has finished."
    if last.status not in ("complete", "running"):
        return Health(
            "failed", "The last nightly check did not finish", [f"It began on {when}. {last.failure or ''}", since]
        )
    if missed:
        due = f"It was due on {view.moment(missed)}, so newer measurements are unchecked. Tell the data manager."
        return Health("failed", "The last nightly check did not run", [due, since])
    if last.status == "running":
        return Health("untested", "A nightly check has begun and not yet finished", [f"It began on {when}.", since])
    if _has_no_data(view):
        why = "If there should be some, ask the data manager to check how your site is spelt in the study file."
        return Health("untested", "The last nightly check had no data from your site", [f"It began on {when}.", why])
    (line,) = run_lines([last], view.wording)
    lines = [f"It began on {when}. {line.result}.", *([f"{line.detail}."] if line.detail else [])]
    return (
        Health("watch", "The last nightly check ran, but needs attention", lines)
        if line.detail
        else Health("clear", "The last nightly check ran", lines)
    )
