"""The page of one evaluator, device or site, flagged or not. Printed, it is their feedback."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from evalqc.detect.calibrated.patterns import title_of
from evalqc.followup.pages.case import closeup_in_its_run, findings_of, line_of
from evalqc.followup.pages.subjects import Standing, last_tables, marks_of, sharing, standings_of
from evalqc.followup.pages.view import NoSuchPageError, View
from evalqc.report.cards import rows_about
from evalqc.report.chart import Chart, shortened
from evalqc.report.closeup import CLOSEUP_TABLES, by_side
from evalqc.report.controls import checks_table, control_charts, devices_of
from evalqc.report.descriptions import Line, Mark, agreement_table, means_chart, visits_table
from evalqc.report.overview import MARKS
from evalqc.report.sites import working_at
from evalqc.report.svg import draw
from evalqc.report.tabular import NOTHING, HtmlColumn, HtmlTable, signed
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import NOTHING_FOUND
from evalqc.study.cases.findings import Finding, findings_in, findings_to_check, when
from evalqc.study.cases.matching import seen_again
from evalqc.study.store.artifacts import Tables
from evalqc.study.subject import WHOLE_STUDY, Subject
from evalqc.study.words import capitalised, day

_TABLES = (*CLOSEUP_TABLES, "caseloads", "means", "agreement", "pattern_checks", "pattern_shares")
_MOST_MEASURES = 6
_MOST_COLLEAGUES = 30
_MOST_SHARED = 6
_SIDE_STYLES = {"right": "first", "left": "second", "": "judged"}


class _Row(NamedTuple):
    title: str
    mark: str | None
    figures: list[str]


class _Pattern(NamedTuple):
    title: str
    mark: str | None
    remark: str
    figures: list[tuple[str, str, str]]  # what it is, the subject's, and the others'


def subject_page(view: View, subject: Subject) -> str:
    standings = standings_of(view)
    if subject.device and subject not in standings:  # a device log may name each device after its user
        subject = Subject(subject.device)
    if subject not in standings:
        raise NoSuchPageError
    tables, standing = last_tables(view, *_TABLES), standings[subject]
    cases = [case for case in view.cases if subject in case.concerns]
    shared = [case for case in _cases_shared(view).get(subject, ()) if subject not in case.concerns][-_MOST_SHARED:]
    findings = _findings(view, subject, cases, tables)
    marks = list(_marks(subject, [*cases, *shared], view))
    caseloads = tables["caseloads"][tables["caseloads"][subject.kind] == subject.name]
    repairs = [case.repaired_on for case in cases if case.repaired_on]
    visits = {"Visits\nComplete": caseloads}
    devices = devices_of(subject, tables)
    checked = tables["device_days"]["site" if subject.kind == "site" else "device"].isin(devices or [subject.name])
    return view.render(
        "subject.html",
        standing=standing,
        worked_with=_worked_with(subject, caseloads, standings),
        cases=[line_of(view, case) for case in reversed(cases)],
        shared_cases=[line_of(view, case) for case in reversed(shared)],
        closeups=[closeup_in_its_run(view, finding, repairs) for finding in findings],
        charts=[draw(chart) for chart in _course_charts(view, standing, tables["means"], marks)],
        control_charts=[draw(chart) for each in devices for chart in control_charts(tables, each, view.wording, marks)],
        checks=checks_table({"device_days": tables["device_days"][checked]}, None, None, view.wording)
        if checked.any()
        else None,
        outcomes=_alike_together(
            [_outcome_row(view, row, findings) for row in _records_of(subject, tables["standings"])]
        ),
        patterns=list(_pattern_rows(view, subject, tables, findings)),
        visits=visits_table("Caseload and completeness", "Period", visits) if len(caseloads) else None,
        agreement=_agreement(view, standing, tables["agreement"]),
        meanings=MARKS | {"shared": "Shares a finding"},
        most_colleagues=_MOST_COLLEAGUES,
    )


def _cases_shared(view: View) -> dict[Subject, list[Case]]:
    """For each subject, the cases whose measurements are partly theirs. Those explain a bump in their picture."""

    def by_subject() -> dict[Subject, list[Case]]:
        cases: dict[Subject, list[Case]] = {}
        for case in (case for case in view.cases if case.check_result != NOTHING_FOUND):
            for subject in {subject for finding in case.findings for subject in sharing(finding)}:
                cases.setdefault(subject, []).append(case)
        return cases

    return view.remember("cases shared", by_subject)


def _findings(view: View, subject: Subject, cases: Sequence[Case], tables: Tables) -> list[Finding]:
    """Those of their open cases, just as the cases' pages have them; then whatever else the last run saw."""

    def by_subject() -> dict[Subject, list[Finding]]:
        found, run = findings_to_check(tables.__getitem__), view.last_complete_run
        for finding in findings_in(tables["watch"]):
            found.setdefault(finding.subject, []).append(finding)
        return {whose: [replace(each, run_id=run.run_id if run else None) for each in found[whose]] for whose in found}

    def is_told(finding: Finding) -> bool:
        return any(seen_again(case, [finding]) for case in cases if case.state != "closed" or finding.until)

    followed = [finding for case in cases if case.state != "closed" for finding in findings_of(view, case)]
    seen = view.remember("findings", by_subject, on_cases=False).get(subject, [])
    return [*followed, *(finding for finding in seen if not is_told(finding))]


def _marks(subject: Subject, cases: Sequence[Case], view: View) -> Iterator[Mark]:
    for case in cases:
        window, first_seen = case.window, min(filter(None, (each.start for each in case.findings)), default=None)
        if case.check_result == NOTHING_FOUND:
            yield Mark("ended", f"Case {case.number}: nothing found", case.opened_on)
        else:
            first = window.likely_first or first_seen or case.opened_on
            whose = "" if subject in case.concerns else f", {shortened(view.wording.subject(*case.subject), 30)}"
            yield Mark(
                "usual" if whose else "case",
                f"Case {case.number}{whose}",
                first,
                window.likely_last or window.last or view.today,
            )
        if case.repaired_on:
            yield Mark("repair", f"Repaired {day(case.repaired_on)}", case.repaired_on)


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
    for finding in (each for each in findings if each.kind.has_profile and each.evaluator == row["evaluator"]):
        size = dict(zip(finding.outcomes, finding.shifts, strict=False)) | {finding.outcome: finding.shift}
        if pd.notna(size.get(outcome)):
            side = f", {words.side(finding.side)}" if finding.side else ""
            amount = f"{signed(size[outcome], words)} {words.unit}".strip()
            figures.append(f"{amount}{side}{when(finding.onset, finding.until)}")
    if not figures and pd.notna(row["shift"]):
        shift, lower, upper = (signed(float(row[size]), words) for size in ("shift", "lower", "upper"))
        figures.append(f"{f'{shift} {words.unit}'.strip()} ({lower} to {upper})")
    return _Row(outcome, mark, figures or [NOTHING if pd.isna(row["reason"]) else str(row["reason"])])


def _alike_together(rows: Sequence[_Row]) -> list[_Row]:
    """A shift of one size on seven outcomes is said once."""
    titles: dict[tuple[str | None, tuple[str, ...]], list[str]] = {}
    for row in rows:
        titles.setdefault((row.mark, tuple(row.figures)), []).append(row.title)
    return [_Row(", ".join(alike), mark, list(figures)) for (mark, figures), alike in titles.items()]


def _pattern_rows(view: View, subject: Subject, tables: Tables, findings: Sequence[Finding]) -> Iterator[_Pattern]:
    """A pattern that was found is told in its finding's own figures. Patterns that share a figure give it once."""
    marks, checks = marks_of(view), {row["pattern"]: row for row in _records_of(subject, tables["pattern_checks"])}
    shares, given_under = rows_about(subject, tables["pattern_shares"]).to_dict("records"), dict[str, str]()
    for pattern in dict.fromkeys([*checks, *(row["pattern"] for row in shares)]):
        title, reason = title_of(pattern), checks.get(pattern, {}).get("reason")
        found = [finding.seen for finding in findings if finding.pattern == pattern and finding.seen]
        own = [row for row in shares if row["pattern"] == pattern and not found]
        figures = [_figures_of(row) for row in own if given_under.setdefault(row["label"], title) == title]
        remarks = found or ([str(reason)] if pd.notna(reason) else [])
        remarks += [f"See the figures under “{given_under[own[0]['label']]}”."] if own and not figures else []
        mark = marks.loc[subject.evaluator, title] if pattern in checks else "flag" if found else None
        yield _Pattern(title, mark, " ".join(remarks), figures)


def _figures_of(row: dict[str, Any]) -> tuple[str, str, str]:
    shown = "{:.0%}".format if row["is_share"] else "{:,.3g}".format
    theirs, others = (NOTHING if pd.isna(row[whose]) else shown(row[whose]) for whose in ("observed", "expected"))
    return row["label"], theirs, others


def _agreement(view: View, standing: Standing, agreement: pd.DataFrame) -> HtmlTable | None:
    (others, their_name), own = _comparison(standing), rows_about(standing.subject, agreement)
    if own.empty:
        return None
    theirs = rows_about(others, agreement)
    table = agreement_table("Agreement of repeats", own, HtmlColumn("Repeat", "what"), view.wording, theirs)
    return replace(table, note=f"{their_name}’s figures are in brackets." if len(theirs) else "")
