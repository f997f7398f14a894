"""The list of a study's runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple
from urllib.parse import quote

from evalqc.report.links import link_to, listed
from evalqc.report.templating import render
from evalqc.report.wording import Wording
from evalqc.study.store.history import RunRecord
from evalqc.study.store.manifest import REPORT_FILE
from evalqc.study.troubles import describe_trouble
from evalqc.study.words import listing

_UNFINISHED = {"stopped": "Stopped by validation", "failed": "Failed", "crashed": "Crashed"}


class RunLine(NamedTuple):
    run: RunRecord
    link: str | None  # to its report, from the store or from the study's pages
    tone: str
    result: str
    remarks: list[str]


def render_index(
    study_name: str, runs: Sequence[RunRecord], has_report: Callable[[RunRecord], bool], wording: Wording
) -> str:
    """`runs` are oldest first."""
    lines = [run_line(run, wording, has_report=has_report(run)) for run in reversed(runs)]
    failures = sum(run.status in _UNFINISHED for run in runs)
    return render("index.html", study_name=study_name, lines=lines, failures=failures)


def run_line(run: RunRecord, wording: Wording, *, has_report: bool) -> RunLine:
    link = quote(f"runs/{run.run_id}/{REPORT_FILE}") if has_report else None
    if run.status == "running":
        return RunLine(run, link, "untested", "Still running", [])
    if run.status != "complete":
        return RunLine(run, link, "failed", _UNFINISHED.get(run.status, run.status), list(filter(None, [run.failure])))
    warnings = [f"{describe_trouble(kind)}." for kind in dict.fromkeys(run.warnings)]
    untested = [f"Could not be tested: {listing(run.untested_outcomes)}."] if run.untested_outcomes else []
    if flagged := [
        link_to(subject, subject.evaluator or wording.subject(*subject)) for subject in run.flagged_subjects
    ]:
        return RunLine(run, link, "flag", "Flagged: " + listed(flagged), [*untested, *warnings])
    if untested:
        return RunLine(run, link, "untested", "Not wholly tested", [*untested, *warnings])
    return RunLine(run, link, "watch" if warnings else "clear", "Nobody flagged", warnings)
