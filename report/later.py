"""What has happened since a run's report was written. The report never changes, so this is put above it."""

from collections.abc import Sequence

from markupsafe import Markup

from evalqc.report.templating import render
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case
from evalqc.study.cases.status import describe_status
from evalqc.study.store.history import RunRecord

_NO_MOVES = ("export", "note")


def notice_of_changes(run: RunRecord, latest: RunRecord, cases: Sequence[Case], wording: Wording) -> Markup:
    """Empty for the latest run, until a case moves. `cases` are as they stand now."""
    moved = [case for case in cases if _has_moved(case, run)]
    if run == latest and not moved:
        return Markup()
    still_open = [case for case in cases if case.state != "closed"]
    lines = [(case, describe_status(case)) for case in (moved if run == latest else still_open)]
    return Markup(render("later.html", run=run, latest=latest, lines=lines, wording=wording))


def _has_moved(case: Case, run: RunRecord) -> bool:
    """Between runs, only staff move a case."""
    steps = [entry for entry in case.entries if entry.number > run.first_entry and entry.kind.startswith("case_")]
    return any(step.data.get("run_id") != run.run_id and step.data.get("action") not in _NO_MOVES for step in steps)
