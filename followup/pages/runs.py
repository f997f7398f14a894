"""The list of runs, and each run's report."""

import dataclasses

from markupsafe import Markup

from evalqc.followup.pages.view import FOR_THE_DATA_MANAGER, NoSuchPageError, View
from evalqc.report.context import CaseView, RunListing
from evalqc.report.index import run_lines
from evalqc.report.page import render_report
from evalqc.report.run_pages import REPORT_TABLES, context_of
from evalqc.study.settings import parse_study
from evalqc.study.store.manifest import REPORT_FILE, Manifest
from evalqc.study.store.run import Run

_WAY_BACK = Markup('<main>\n<nav class="study" aria-label="Pages"><a href="{}/">Back to the cases</a></nav>')


def runs_page(view: View) -> str:
    return view.render("runs.html", lines=run_lines(view.runs, view.wording))


def report_page(view: View, run_id: str | None) -> str:
    """The page that the run stored; for a viewer limited to sites, one drawn afresh. None is the latest run."""
    runs = [run for run in view.runs if run.report and run_id in (None, run.run_id)]
    if not runs:
        raise NoSuchPageError
    stored = view.store.runs / runs[-1].run_id / REPORT_FILE
    page = stored.read_bytes().decode() if view.viewer.sites is None else _limited_report(view, runs[-1])
    return page.replace("<main>", _WAY_BACK.format(view.root), 1)


def _limited_report(view: View, listing: RunListing) -> str:
    manifest = Manifest.read(view.store.runs / listing.run_id)
    study = parse_study(manifest.settings, view.study.file) if listing.status == "complete" else view.study
    whole = context_of(Run(study, view.store, manifest))
    context = dataclasses.replace(
        whole,
        sites=view.viewer.sites,
        created_at=manifest.finished_at or manifest.started_at,
        cases=tuple(CaseView.of(case) for case in view.cases if case.opened_on <= manifest.as_of),
        failure=listing.failure,
        warnings=(f"This run gave a warning. {FOR_THE_DATA_MANAGER}",) if whole.warnings else (),
        notes=(),
        news=(),
        extract_hashes={},
        rows_skipped={},
        ledger_head=None,
    )
    return render_report(view.tables(listing.run_id, REPORT_TABLES), context)
