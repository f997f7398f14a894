"""The list of runs, and each run's report."""

import dataclasses
import functools
from importlib import resources

from markupsafe import Markup

from evalqc.followup.pages.paging import sheet_of
from evalqc.followup.pages.view import FOR_THE_DATA_MANAGER, NoSuchPageError, View
from evalqc.report.index import run_line
from evalqc.report.later import notice_of_changes
from evalqc.report.page import render_report
from evalqc.report.run_pages import REPORT_TABLES, context_of, has_report
from evalqc.report.templating import content_security_policy
from evalqc.study.settings import parse_study
from evalqc.study.store.history import RunRecord
from evalqc.study.store.manifest import REPORT_FILE, Manifest
from evalqc.study.store.run import Run
from evalqc.study.troubles import describe_trouble

_RUNS_A_PAGE = 31


def runs_page(view: View, page: str = "") -> str:
    sheet = sheet_of(view.runs[::-1], page, _RUNS_A_PAGE)
    lines = [run_line(view.limited(run), view.wording, has_report=has_report(view.store, run)) for run in sheet.items]
    return view.render("runs.html", sheet=sheet, lines=lines)


def report_page(view: View, run_id: str | None) -> str:
    """The page that the run stored, under the site's navigation and whatever has happened since. None is the latest."""
    latest = next((run for run in reversed(view.runs) if not run.looks_back and has_report(view.store, run)), None)
    run = latest if run_id is None else next((run for run in view.runs if run.run_id == run_id), None)
    if run is None or not has_report(view.store, run):
        raise NoSuchPageError
    if view.viewer.sites is None:
        page = (view.store.runs / run.run_id / REPORT_FILE).read_bytes().decode()
    else:
        page = view.remember(("report", run.run_id), lambda: _limited_report(view, run))
    style = _between(page, "<style>", "</style>") + _frame_style()  # its own, which may be an earlier release's
    return view.render(
        "record.html",
        section="report" if run == latest else None,
        run=run,
        notice=notice_of_changes(run, latest or run, view.cases, view.wording),
        title=_between(page, "<title>", "</title>") if run == latest else f"An earlier run · {view.study.name}",
        content=_between(page, "<main>", "</main>"),
        style=style,
        policy=Markup(content_security_policy(style, forms=False)),
    )


def _between(page: str, opening: str, closing: str) -> Markup:
    return Markup(page.partition(opening)[2].partition(closing)[0])


@functools.cache
def _frame_style() -> Markup:
    return Markup(resources.files(__package__).joinpath("frame.css").read_text(encoding="utf-8"))


def _limited_report(view: View, run: RunRecord) -> str:
    """Drawn afresh from that run's tables, with the cases as they stood."""
    manifest, run = Manifest.read(view.store.runs / run.run_id), view.limited(run)
    study = parse_study(manifest.settings, view.study.file) if run.status == "complete" else view.study
    troubles = [
        *map(describe_trouble, dict.fromkeys(run.warnings)),
        *["The whole study is flagged"] * run.flagged_study,
    ]
    whole, shown = context_of(Run(study, view.store, manifest), run.last_entry), {case.number for case in view.cases}
    context = dataclasses.replace(
        whole,
        sites=view.viewer.sites,
        created_at=manifest.finished_at or manifest.started_at,
        cases=tuple(case for case in whole.cases if case.number in shown),
        failure=run.failure,
        warnings=tuple(f"{trouble}. {FOR_THE_DATA_MANAGER}" for trouble in troubles),
        notes=(),
        news=(),
        extract_hashes={},
        rows_skipped={},
        ledger_head=None,
    )
    return render_report(view.tables(run.run_id, REPORT_TABLES), context)
