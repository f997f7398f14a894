"""The first screen: the verdict, and what a coordinator must know beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from evalqc.tasks.report.context import ReportContext
from evalqc.tasks.report.coverage import Coverage, coverage_of
from evalqc.tasks.report.subjects import Subject, case_status
from evalqc.tasks.wording import Wording, counted, listing

_MOST_REASONS = 3


class Fact(NamedTuple):
    label: str
    lines: Sequence[str]
    tone: str = ""
    link: str | None = None


@dataclass(frozen=True)
class Summary:
    tone: str  # flag, watch, clear, untested or failed
    verdict: str
    explanation: str
    facts: list[Fact]


def summarise(tables: Mapping[str, pd.DataFrame], context: ReportContext, subjects: Sequence[Subject]) -> Summary:
    coverage = coverage_of(tables)
    facts = [
        _news(context),
        _open_cases(context),
        _named("Already checked", subjects, "checked", "still flagged, but the check found nothing."),
        _named("Watched", subjects, "watch", "unusual, but not enough to call for a check."),
        _not_tested(coverage, context),
        _soundness(tables, context),
    ]
    return Summary(*_verdict(coverage, context, subjects), facts=[fact for fact in facts if fact])


def _verdict(coverage: Coverage, context: ReportContext, subjects: Sequence[Subject]) -> tuple[str, str, str]:
    wording = Wording.of(context.study)
    tested, everyone = len(coverage.tested), len(coverage.tested) + len(coverage.untested)
    reach = f"{f'{tested:,} of ' if coverage.untested else ''}{counted(everyone, wording.evaluator)} tested"
    if coverage.untested_outcomes:
        reach += ", but not on every outcome"
    if due := [subject for subject in subjects if subject.standing == "flag"]:
        return "flag", _checks_due(due, wording), f"{reach}."
    if context.failure:
        return "failed", "This run did not finish", "It gives no verdict on anyone. Mend the cause below and run again."
    if not tested:
        return "untested", "Nobody could be tested yet", "This is not a pass: a fault would not have been seen."
    if still_open := sum(case.state != "closed" for case in context.cases):
        return "watch", f"No new check, but {counted(still_open, 'case')} still open", f"{reach}."
    if context.warnings:
        return "watch", "No check is due, but the data needs attention", f"{reach}."
    if coverage.untested or coverage.untested_outcomes:
        tone = "untested" if coverage.untested_outcomes or 2 * tested < everyone else "clear"
        return tone, "No check is due among those tested", f"{reach}."
    return "clear", "No check is due", f"{reach}."


def _checks_due(due: Sequence[Subject], wording: Wording) -> str:
    devices = sum(subject.finding.evaluator is None for subject in due)
    counts = [(len(due) - devices, wording.evaluator), (devices, wording.device)]
    who = listing([counted(count, noun) for count, noun in counts if count])
    return f"{who} {'needs' if len(due) == 1 else 'need'} a check"


def _news(context: ReportContext) -> Fact | None:
    if context.run_id is None or (context.failure and not context.news):
        return None
    lines = list(context.news)
    if context.unchanged:
        lines.append("The extract and the settings are the same as in the last run.")
    elif changes := context.changes:
        lines = lines or ["No new flag."]
        lines.append(
            f"{counted(changes.added, 'row')} added, {changes.changed:,} changed, {changes.removed:,} removed."
        )
    return Fact("New", lines or ["This is the first complete run."])


def _open_cases(context: ReportContext) -> Fact | None:
    if context.run_id is None:
        return None
    wording = Wording.of(context.study)
    lines = [
        f"Case {case.number}, {wording.subject(case.evaluator, case.device)}: {case_status(case, context.as_of)}."
        for case in sorted(context.cases, key=lambda case: (case.opened_on, case.number))
        if case.state != "closed"
    ]
    return Fact("Open cases", lines or ["None."])


def _named(label: str, subjects: Sequence[Subject], standing: str, remark: str) -> Fact | None:
    chosen = [subject for subject in subjects if subject.standing == standing]
    if not chosen:
        return None
    return Fact(label, [f"{listing([subject.short_name for subject in chosen])}: {remark}"], link=chosen[0].anchor)


def _not_tested(coverage: Coverage, context: ReportContext) -> Fact | None:
    reasons = list(coverage.untested_outcomes.items())
    lines = [f"{listing(outcomes)}: {_sentence(reason)}" for reason, outcomes in reasons[:_MOST_REASONS]]
    if others := [outcome for _, outcomes in reasons[_MOST_REASONS:] for outcome in outcomes]:
        lines.append(f"Nor could {listing(others)} be tested.")
    if coverage.untested:
        who = counted(len(coverage.untested), Wording.of(context.study).evaluator)
        lines.append(f"{who} could not be tested yet: {listing(coverage.untested)}.")
    if coverage.partly_tested:
        lines.append(f"Tested on only some outcomes: {listing(coverage.partly_tested)}.")
    return (
        Fact("Not tested", lines, "untested", "coverage" if coverage.untested or coverage.partly_tested else None)
        if lines
        else None
    )


def _soundness(tables: Mapping[str, pd.DataFrame], context: ReportContext) -> Fact:
    accounting, validation = tables["accounting"], tables["validation"]
    failed = validation[~validation["success"].astype(bool)]
    if accounting.empty:
        return Fact("Data", ["Not sound." if len(failed) else "Not checked."], "failed" if len(failed) else "untested")
    read = int(accounting["measurements"].sum())
    unsound = int(accounting.loc[accounting["quarantined"].astype(bool), "measurements"].sum())
    set_aside = f"{unsound:,} of {counted(read, 'measurement')} set aside" if unsound else "nothing was set aside"
    if (failed["severity"] == "stop").any() or (
        context.failure and unsound > context.study.validation.max_bad_share * read
    ):
        return Fact("Data", [f"Not sound{f': {set_aside}' if unsound else ''}."], "failed", "quality")
    doubts = int((failed["severity"] == "warning").sum())
    remarks = f"{set_aside}; {counted(doubts, 'warning')}." if doubts else f"{set_aside}."
    if context.warnings:
        return Fact("Data", [f"See the warning above. Of the rows that came, {remarks}"], "watch", "quality")
    if unsound or doubts:
        return Fact("Data", [f"Usable: {remarks}"], "watch", "quality")
    return Fact("Data", [f"Sound: {counted(context.rows_read, 'row')} read, and {remarks}"], "clear", "quality")


def _sentence(text: str) -> str:
    return f"{text.rstrip('.') or 'could not be tested'}."
