"""Assemble the tables of the detect step."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import pandas as pd

from evalqc.detect.arrays import one_thread
from evalqc.detect.dataset import Dataset
from evalqc.detect.options import Options
from evalqc.detect.results import details, patterns, standings
from evalqc.detect.results.evidence import evidence_of
from evalqc.detect.results.findings import ShiftFinding, shift_findings
from evalqc.detect.results.frames import Record, table_of
from evalqc.study.store.artifacts import Tables
from evalqc.study.store.artifacts.statistics import DETECT_SCHEMAS


class Results:
    """Each table comes at the cost of only what it needs."""

    def __init__(self, dataset: Dataset, options: Options, fit: Callable[[], Tables]) -> None:
        self.evidence = evidence_of(dataset, fit, options)

    def tables(self) -> dict[str, pd.DataFrame]:
        self.evidence.let_go_of_rows()
        flags = self.table("flags")  # first, since the others then find most of their work done
        return {name: flags if name == "flags" else self.table(name) for name in DETECT_SCHEMAS}

    @cached_property
    def findings(self) -> list[ShiftFinding]:
        return shift_findings(self.evidence)

    def table(self, name: str) -> pd.DataFrame:
        evidence = self.evidence
        records: dict[str, Callable[[], Iterable[Record]]] = {
            "outcomes": lambda: standings.outcome_records(evidence),
            "steps": lambda: standings.step_records(evidence),
            "alphas": lambda: standings.alpha_records(evidence),
            "standings": lambda: standings.standing_records(evidence, self.findings, self._everyone),
            "signals": lambda: (row for each in self.findings for row in details.signal_records(evidence, each)),
            "flags": lambda: self._findings("flag"),
            "watch": lambda: self._findings("watch"),
            "profile": lambda: details.profile_records(evidence, self.findings),
            "course": lambda: details.course_records(evidence, self.findings),
            "patterns": lambda: patterns.pattern_records(evidence),
            "pattern_checks": lambda: patterns.check_records(evidence, self._everyone),
            "pattern_shares": lambda: patterns.share_records(evidence),
            "pattern_values": lambda: patterns.value_records(evidence),
            "pattern_figures": lambda: patterns.figure_records(evidence),
        }
        with one_thread():
            return table_of(DETECT_SCHEMAS[name], records[name]())

    @cached_property
    def _everyone(self) -> list[str]:
        evidence = self.evidence
        return sorted({*evidence.visits.evaluators, *evidence.repaired_evaluators, *evidence.dataset.roster})

    def _findings(self, status: str) -> Iterator[Record]:
        return (details.finding_record(self.evidence, each) for each in self.findings if each.status == status)
