"""The subjects that stand out: a card for each, with their findings and their cases."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.report.chart import shortened
from evalqc.report.context import ReportContext
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import NOTHING_FOUND
from evalqc.study.cases.findings import Finding, findings_in, findings_to_check
from evalqc.study.cases.matching import seen_again
from evalqc.study.subject import WHOLE_STUDY, Subject
from evalqc.study.words import day

MOST_PICTURED = 24

_HAS_LEFT_AFTER = dt.timedelta(days=90)  # in which the others measured, and they did not

# In the order of the page. A pattern flags its subject nightly; in one look it is only listed.
STANDINGS = {
    "flag": "needs a check",
    "checked": "already checked",  # or in no need of a check for another reason, which the card's `excuse` gives
    "pattern": "shows a pattern",
    "watch": "watched",
}


class Excuse(NamedTuple):
    """Why someone who is flagged needs no check."""

    label: str
    remark: str


@dataclass(frozen=True)
class Card:
    subject: Subject
    findings: tuple[Finding, ...]  # the most pressing first
    standing: str
    cases: tuple[Case, ...]  # oldest first
    anchor: str | None  # of its pictures, if it has any
    wording: Wording
    excuse: Excuse | None = None

    @property
    def name(self) -> str:
        return self.wording.subject(*self.subject)

    @property
    def short_name(self) -> str:
        return shortened(self.subject.evaluator or self.name, 40)

    @property
    def others(self) -> dict[str, list[str]]:
        """The evaluators, devices and sites of the same measurements, by kind."""
        kinds = [kind for kind in Subject._fields if kind != self.subject.kind and self.subject != WHOLE_STUDY]
        names = {kind: [name for each in self.findings for name in getattr(each, f"{kind}s")] for kind in kinds}
        return {kind: list(dict.fromkeys(some)) for kind, some in names.items() if some}

    @property
    def open_cases(self) -> list[Case]:
        return [case for case in self.cases if case.state != "closed"]

    @property
    def label(self) -> str:
        return self.excuse.label if self.excuse else STANDINGS[self.standing]

    @property
    def action(self) -> str:
        return call_to_action(self.wording, replace(self.findings[0], **self.subject._asdict()))

    @property
    def why(self) -> str:
        """The evidence in brief."""
        first, *others = self.findings
        words = self.wording
        also = [words.gist(other) if other.kind.has_size else f"{words.headline(other)}." for other in others]
        return " ".join([words.gist(first), *(f"Also {each[:1].lower()}{each[1:]}" for each in also)])


def cards_of(tables: Mapping[str, pd.DataFrame], context: ReportContext) -> list[Card]:
    to_check: dict[Subject, list[Finding]] = {}
    for subject, findings in findings_to_check(tables.__getitem__).items():
        theirs = _cases_of(subject, context)
        for finding in (each for each in findings if not _is_history(each, theirs)):
            # One fault has one card, although the log may see it in a device and the participants in a person.
            case = next((case for case in theirs if case.state != "closed" and seen_again(case, [finding])), None)
            to_check.setdefault(case.subject if case else subject, []).append(finding)
    watched: dict[Subject, list[Finding]] = {}
    for finding in findings_in(tables["watch"]):
        if finding.subject not in to_check:
            watched.setdefault(finding.subject, []).append(finding)
    cases = {subject: _cases_of(subject, context) for subject in (*to_check, *watched)}
    excuses: dict[Subject, Excuse | None] = {}
    for subject, findings in to_check.items():  # a second fault needs a check, whatever became of the first
        findings.sort(key=lambda each: (bool(_excuse(each, cases[subject], context)), bool(each.until)))
        excuses[subject] = _excuse(findings[0], cases[subject], context)
    standings = {subject: _standing(findings, excuses[subject], context) for subject, findings in to_check.items()}
    standings |= dict.fromkeys(watched, "watch")
    ranked = sorted(standings, key=lambda each: (list(STANDINGS).index(standings[each]), each != WHOLE_STUDY))
    wording = Wording.of(context.study)
    return [
        Card(
            subject=subject,
            findings=tuple(to_check.get(subject) or watched[subject]),
            standing=standings[subject],
            cases=cases[subject],
            anchor=f"finding-{place}" if place <= MOST_PICTURED else None,
            wording=wording,
            excuse=excuses.get(subject),
        )
        for place, subject in enumerate(ranked, start=1)
    ]


def call_to_action(wording: Wording, finding: Finding) -> str:
    """A fault that is over needs no repair, but somebody has to find out what it was."""
    if finding.until:
        return f"Review past measurements of {wording.subject(*finding.subject)}"
    return wording.action(finding)


def rows_about(subject: Subject, table: pd.DataFrame) -> pd.DataFrame:
    """A row is about the first of its evaluator, device and site that has a name; with none, about the whole study."""
    chosen = np.ones(len(table), dtype=bool)
    for kind, name in subject._asdict().items():
        if name is not None:
            return table[chosen & (table[kind] == name).to_numpy(dtype=bool, na_value=False)]
        chosen &= (table[kind].isna() | (table[kind] == "")).to_numpy()
    return table[chosen]


def rows_of_fault(finding: Finding, table: pd.DataFrame) -> pd.DataFrame:
    """Those about its subject, less those of the subject's other faults."""
    rows = rows_about(finding.subject, table)
    return rows[rows["fault"].fillna(finding.fault) == finding.fault] if "fault" in rows else rows


def about_evaluators(table: pd.DataFrame) -> pd.Series:
    return table["evaluator"].fillna("") != ""


def _is_history(finding: Finding, cases: tuple[Case, ...]) -> bool:
    """The device log keeps every past fault. One is done with when the first case that opened after its start is."""
    since = [case for case in cases if finding.start and case.opened_on >= finding.start]
    own = [case for case in since if case.opened_on == min(each.opened_on for each in since)]
    is_over = finding.kind.source == "log" and finding.until is not None
    return is_over and bool(own) and all(case.state == "closed" or case.repaired_on for case in own)


def _standing(findings: list[Finding], excuse: Excuse | None, context: ReportContext) -> str:
    if context.run_id is None and not any(finding.kind.has_profile for finding in findings):
        return "pattern"
    return "checked" if excuse else "flag"


def _excuse(finding: Finding, cases: tuple[Case, ...], context: ReportContext) -> Excuse | None:
    def closeness(case: Case) -> tuple[bool, bool, int]:
        return bool(seen_again(case, [finding])), case.state != "closed", case.number

    case = max(cases, key=closeness, default=None)
    if case and case.is_intended:
        return Excuse("meant", "still stands out, but the change was meant.")
    if case and case.state in ("checked", "closed") and case.check_result == NOTHING_FOUND:
        return Excuse("already checked", "still flagged, but the check found nothing.")
    if case and case.corrected_on:
        return Excuse("corrected", "still flagged, so the corrected records have not reached the extract yet.")
    if case and case.state == "closed":
        how = "is closed" if case.check_result else "was closed with no check recorded"
        return Excuse("case closed", f"still flagged, but the case {how}. The case keeps the figures of that day.")
    last = finding.last_date if finding.evaluator and not finding.until else None
    if context.latest_date and last and context.latest_date - last > _HAS_LEFT_AFTER:
        return Excuse("no longer measuring", f"still flagged, but has measured nobody since {day(last)}.")
    return None


def _cases_of(subject: Subject, context: ReportContext) -> tuple[Case, ...]:
    return tuple(case for case in context.cases if subject in case.concerns)
