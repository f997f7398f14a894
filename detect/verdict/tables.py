"""Assemble the verdict's tables."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import pandas as pd

from evalqc.detect.options import Options
from evalqc.detect.verdict import details, standings
from evalqc.detect.verdict.evidence import Evidence, Tables
from evalqc.detect.verdict.findings import Finding, findings_of
from evalqc.detect.verdict.frames import COLUMNS, Record, typed_frame


def judge_study(
    rows: pd.DataFrame, fit_tables: Tables, options: Options, *, roster: Iterable[str] = ()
) -> dict[str, pd.DataFrame]:
    """Every table of the detect step. Evaluators on the `roster` are listed even if they have no usable row."""
    verdict = Verdict(Evidence(rows, lambda: fit_tables, options), roster)
    return {name: verdict.table(name) for name in COLUMNS}


class Verdict:
    """The same tables one at a time, each at the cost of only what it needs."""

    def __init__(self, evidence: Evidence, roster: Iterable[str] = ()) -> None:
        self.evidence, self._roster = evidence, tuple(roster)

    @cached_property
    def findings(self) -> list[Finding]:
        return findings_of(self.evidence)

    def table(self, name: str) -> pd.DataFrame:
        evidence = self.evidence
        records: dict[str, Callable[[], Iterable[Record]]] = {
            "outcomes": lambda: standings.outcome_records(evidence),
            "steps": self._steps,
            "alphas": lambda: standings.alpha_records(evidence),
            "standings": lambda: standings.standing_records(evidence, self.findings, self._roster),
            "signals": lambda: (row for each in self.findings for row in details.signal_records(evidence, each)),
            "flags": lambda: self._findings("flag"),
            "watch": lambda: self._findings("watch"),
            "profile": lambda: details.profile_records(evidence, self.findings),
            "course": lambda: details.course_records(evidence, self.findings),
        }
        return typed_frame(COLUMNS[name], records[name]())

    def _steps(self) -> Iterator[Record]:
        for method in dict.fromkeys((self.evidence.options.method, "paper")):
            yield from standings.step_records(self.evidence, method)

    def _findings(self, status: str) -> Iterator[Record]:
        return (details.finding_record(self.evidence, each) for each in self.findings if each.status == status)
