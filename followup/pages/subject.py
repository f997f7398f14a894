"""The page of one evaluator, device or site, flagged or not. Printed, it is their feedback."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from evalqc.detect.calibrated.patterns import title_of
from evalqc.followup.latest import current_findings
from evalqc.followup.pages.case import line_of
from evalqc.followup.pages.subjects import Standing, last_tables, marks_of, standings_of
from evalqc.followup.pages.view import NoSuchPageError, View
from evalqc.report.cards import rows_about
from evalqc.report.chart import Chart, shortened
from evalqc.report.closeup import CLOSEUP_TABLES, by_side, closeup_of
from evalqc.report.descriptions import Line, Mark, agreement_table, means_chart, visits_table
from evalqc.report.overview import MARKS
from evalqc.report.sites import working_at
from evalqc.report.svg import draw
from evalqc.report.tabular import NOTHING, HtmlColumn, HtmlTable, signed
from evalqc.study.cases.case import NOTHING_FOUND, Case
from evalqc.study.cases.findings import Finding, findings_in, findings_to_check, when
from evalqc.study.store.artifacts import Tables
from evalqc.study.subject import WHOLE_STUDY, Subject
from evalqc.study.words import capitalised, day

_TABLES = (*CLOSEUP_TABLES, "caseloads", "means", "agreement", "pattern_checks", "pattern_shares")
_MOST_MEASURES = 6
_MOST_COLLEAGUES = 30
_SIDE_STYLES = {"right": "first", "left": "second", "": "judged"}


class _Row(NamedTuple):
    title: str
    mark: str | None
    figures: list[str]


def subject_page(view: View, subject: Subject) -> str:
    standings = standings_of(view)
    if subject not in standings:
        raise NoSuchPageError
    tables, standing = last_tables(view, *_TABLES), standings[subject]
    cases = [case for case in view.cases if case.subject == subject]
    shared = [case for case in view.cases if case.subject in standing.because_of and case.state != "closed"]
    findings, marks = _findings(view, subject, tables), list(_marks([*cases, *shared], view))
    caseloads = tables["caseloads"][tables["caseloads"][subject.kind] == subject.name]
    repairs = [case.repair.fixed_on for case in cases if case.repair]
    return view.render(
        "subject.html",
        standing=standing,
        worked_with=_worked_with(subject, caseloads, standings),
        cases=[line_of(view, case) for case in (*reversed(cases), *shared)],
        closeups=[closeup_of(finding, tables, repairs, view.wording) for finding in findings],
        charts=[draw(chart) for chart in _course_charts(view, standing, tables["means"], marks)],
        outcomes=[_outcome_row(view, row, findings) for row in _records_of(subject, tables["standings"])],
        patterns=list(_pattern_rows(view, subject, tables, findings)),
        visits=visits_table("Caseload and completeness", "Period", {"Visits\nComplete": caseloads})
        if len(caseloads)
        else None,
        agreement=_agreement(view, standing, tables["agreement"]),
        meanings=MARKS,
        most_colleagues=_MOST_COLLEAGUES,
    )


def _findings(view: View, subject: Subject, tables: Tables) -> list[Finding]:
    def by_subject() -> dict[Subject, list[Finding]]:
        found = findings_to_check(tables.__getitem__)
        for finding in findings_in(tables["watch"]):
            found.setdefault(finding.subject, []).append(finding)
        return found

    return view.remember("findings", by_subject, on_cases=False).get(subject, [])


def _marks(cases: Sequence[Case], view: View) -> Iterator[Mark]:
    for case in cases:
        findings = current_findings(view.store, case)
        first = min(filter(None, (finding.start for finding in findings)), default=case.opened_on)
        last = (case.repair and case.repair.fixed_on) or max(finding.until or view.today for finding in findings)
        if case.check_result == NOTHING_FOUND:
            yield Mark("ended", f"Case {case.number}: nothing found", case.opened_on)
        else:
            yield Mark("case", f"Case {case.number}", first, last)
        if case.repair:
            yield Mark("repair", f"Repaired {day(case.repair.fixed_on)}", case.repair.fixed_on)


def _worked_with(
    subject: Subject, caseloads: pd.DataFrame, standings: dict[Subject, Standing]
) -> dict[str, list[Standing]]:
    """For each other kind of subject, those who share this one's visits: the most pressing first."""
    others = {}
    for kind in (kind for kind in Subject._fields if kind != subject.kind):
        names = {name for _, name in working_at(caseloads, subject.kind, kind).index}
        others[kind] = [each for each in standings.values() if getattr(each.subject, kind) in names]
    return others


def _comparison(standing: Standing) -> tuple[Subject, str]:
    """Evaluators are compared within their site."""
    if standing.sites:
        return Subject(site=standing.sites[0]), f"Site {shortened(standing.sites[0], 30)}"
    return WHOLE_STUDY, "The whole study"


def _course_charts(view: View, standing: Standing, means: pd.DataFrame, marks: Sequence[Mark]) -> Iterator[Chart]:
    (others, their_name), own = _comparison(standing), rows_about(standing.subject, means)
    theirs = rows_about(others, means)
    for measure in own["measure"].unique()[:_MOST_MEASURES]:
        sides = by_side(own[own["measure"] == measure].astype({"side": object}))
        lines = [
            Line(_SIDE_STYLES[side], capitalised(view.wording.side(side)) or shortened(standing.subject.name, 30), rows)
            for side, rows in sides.items()
        ]
        usual = theirs[theirs["measure"] == measure]
        references = [Line("usual", their_name, usual)] if len(usual) else []
        yield means_chart(lines, references, marks, view.study, intervals=True)


def _records_of(subject: Subject, table: pd.DataFrame) -> list[dict[str, Any]]:
    return table[table["evaluator"] == subject.evaluator].to_dict("records") if subject.evaluator else []


def _outcome_row(view: View, row: dict[str, Any], findings: Sequence[Finding]) -> _Row:
    """A finding's own size takes the place of the average, which would hide a recent or one-sided shift."""
    outcome, mark = str(row["outcome"]), "untested" if row["status"] == "untestable" else str(row["status"])
    words, figures = view.wording.on(outcome), []
    for finding in (each for each in findings if each.kind.has_size):
        size = dict(zip(finding.outcomes, finding.shifts, strict=False)) | {finding.outcome: finding.shift}
        if pd.notna(size.get(outcome)):
            side = f", {words.side(finding.side)}" if finding.side else ""
            amount = f"{signed(size[outcome], words)} {words.unit}".strip()
            figures.append(f"{amount}{side}{when(finding.onset, finding.until)}")
    if not figures and pd.notna(row["shift"]):
        shift, lower, upper = (signed(float(row[size]), words) for size in ("shift", "lower", "upper"))
        figures.append(f"{f'{shift} {words.unit}'.strip()} ({lower} to {upper})")
    return _Row(outcome, mark, figures or [NOTHING if pd.isna(row["reason"]) else str(row["reason"])])


def _pattern_rows(view: View, subject: Subject, tables: Tables, findings: Sequence[Finding]) -> Iterator[_Row]:
    """A pattern that was found is told in its finding's own figures."""
    marks, checks = marks_of(view), {row["pattern"]: row for row in _records_of(subject, tables["pattern_checks"])}
    shares = rows_about(subject, tables["pattern_shares"]).to_dict("records") if "pattern_shares" in tables else []
    for pattern in dict.fromkeys([*checks, *(row["pattern"] for row in shares)]):
        found = [finding.seen for finding in findings if finding.pattern == pattern and finding.seen]
        figures = [_describe_share(row) for row in shares if row["pattern"] == pattern]
        reason = checks.get(pattern, {}).get("reason")
        mark = marks.loc[subject.evaluator, title_of(pattern)] if pattern in checks else "flag" if found else None
        yield _Row(title_of(pattern), mark, found or ([str(reason)] if pd.notna(reason) else figures))


def _describe_share(row: dict[str, Any]) -> str:
    shown = "{:.0%}".format if row["is_share"] else "{:,.3g}".format
    against = f", against {shown(row['expected'])}" if pd.notna(row["expected"]) else ""
    return f"{row['label']}: {shown(row['observed'])}{against}."


def _agreement(view: View, standing: Standing, agreement: pd.DataFrame) -> list[HtmlTable]:
    (others, their_name), own = _comparison(standing), rows_about(standing.subject, agreement)
    if own.empty:
        return []
    theirs = rows_about(others, agreement).merge(own[["outcome", "repeat"]])
    tables = {capitalised(shortened(view.wording.subject(*standing.subject), 40)): own, their_name: theirs}
    what = HtmlColumn("Repeat", "what")
    return [agreement_table(title, rows, what, view.wording) for title, rows in tables.items() if len(rows)]
