"""What is known about a study, each piece computed when it is first asked for."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Mask
from evalqc.detect.calibrated.arranging import visits_in
from evalqc.detect.calibrated.channels import LEVEL
from evalqc.detect.calibrated.comparisons import Eligibility, subjects_needed
from evalqc.detect.calibrated.decision import Flag, Monitor
from evalqc.detect.calibrated.patterns.description import PatternFlag
from evalqc.detect.calibrated.scan import Explained, Scan
from evalqc.detect.calibrated.shifts import ShiftMeter
from evalqc.detect.calibrated.visits import SubjectCode, Visits
from evalqc.detect.dataset import Dataset
from evalqc.detect.options import Options
from evalqc.detect.paper.fitting import effects_of
from evalqc.detect.remembering import Remembering
from evalqc.detect.results.paper import PaperTest, caution_about, paper_test
from evalqc.detect.untestable import UntestableError
from evalqc.study.subject import Kind

Tables = Mapping[str, pd.DataFrame]


class Evidence(Remembering):
    def __init__(self, dataset: Dataset, fit: Callable[[], Tables], options: Options) -> None:
        self.dataset, self.options, self._fit = dataset, options, fit
        self.outcomes = [str(name) for name in dataset.rows["outcome"].astype("category").cat.categories]
        self.calibrated = options.method == "calibrated"

    @cached_property
    def fit_tables(self) -> Tables:
        return self._fit()

    @cached_property
    def visits(self) -> Visits:
        return visits_in(self.dataset.since_repairs(), self.options.covariates)

    @cached_property
    def repaired_evaluators(self) -> set[str]:
        rows = self.dataset.rows
        return set(map(str, rows["evaluator"][rows["before_fix"]].unique()))

    def let_go_of_rows(self) -> None:
        """Once the visits are arranged and the fit is made, only what came before a repair is read from the rows."""
        rows, fits, _ = self.dataset.rows, self.fit_tables, self.visits
        if not rows["before_fix"].any():
            self.dataset, self._fit = Dataset(rows[:0].copy(), roster=self.dataset.roster), lambda: fits

    @property
    def night(self) -> int:
        return self.visits.last_night

    @cached_property
    def monitor(self) -> Monitor:
        return Monitor.of_last_night(self.visits, self.options)

    def adopt(self, monitor: Monitor) -> None:
        """Spare fitting the model again, if this one reaches the last night."""
        if self.night in monitor.nights:
            self.monitor = monitor

    @property
    def scan(self) -> Scan:
        """Of shifts, with nobody set aside."""
        return self.monitor.shift_family.first

    @cached_property
    def flags(self) -> list[Flag]:
        """The calibrated rule's."""
        return self.monitor.flags(self.night)

    @cached_property
    def pattern_flags(self) -> list[PatternFlag]:
        return self.monitor.pattern_flags(self.night, shifts=self.flags) if self.calibrated else []

    @cached_property
    def flagged_subjects(self) -> list[SubjectCode]:
        """For a shift, by the method in force."""
        if self.calibrated:
            return [flag.suspect.subject for flag in self.flags]
        return [self.subject(name) for name in self.paper_flags]

    def flagged(self, kind: Kind = "evaluator") -> list[str]:
        if not self.calibrated:
            return list(self.paper_flags) if kind == "evaluator" else []
        return [self.visits.name(subject) for subject in self.flagged_subjects if subject.kind == kind]

    def subject(self, evaluator: str) -> SubjectCode:
        return SubjectCode("evaluator", self.visits.evaluators.index(evaluator))

    def apart(self, kind: Kind) -> Explained:
        """The flagged subjects of one kind, who are no part of what the others of that kind are measured against."""
        return frozenset(subject for subject in self.flagged_subjects if subject.kind == kind)

    def meter(self, kind: Kind, *, by_side: bool = False) -> ShiftMeter:
        return self.monitor.meter(self.apart(kind), self.night, by_side=by_side)

    def level(self, outcome: int) -> int | None:
        """The channel of an outcome's level, if it has scores."""
        return self.scan.scores.find(LEVEL, outcome) if self.monitor.shifts else None

    @cached_property
    def eligibility(self) -> Eligibility:
        return self.scan.detectors("evaluator").comparer.eligibility_on(self.night)

    @cached_property
    def _paper(self) -> list[PaperTest | str]:
        return [self._test_by_the_paper(outcome) for outcome in self.outcomes]

    @property
    def paper(self) -> dict[int, PaperTest]:
        """By outcome, for those that the paper's method could test."""
        return {outcome: test for outcome, test in enumerate(self._paper) if isinstance(test, PaperTest)}

    def paper_caution(self, outcome: int) -> str | None:
        return caution_about(self.paper[outcome], self.fit_tables["fits"]["variance"].iloc[outcome])

    def paper_reason(self, outcome: int) -> str | None:
        test = self._paper[outcome]
        return test if isinstance(test, str) else None

    @cached_property
    def paper_flags(self) -> dict[str, list[int]]:
        """The outcomes on which the paper's method flags each evaluator; the strongest first, in both."""
        found = [(test.evidence(name)[0], at, name) for at, test in self.paper.items() for name in test.flagged]
        if len(self.paper) > 1:  # one outcome keeps the order of its steps
            found.sort(reverse=True)
        flags: dict[str, list[int]] = {}
        for _, outcome, name in found:
            flags.setdefault(name, []).append(outcome)
        return flags

    def reason(self, outcome: int) -> str | None:
        """Why the method in force cannot test the outcome."""
        if not self.calibrated:
            return self.paper_reason(outcome)
        channel, needed = self.level(outcome), subjects_needed("evaluator", self.options)
        if channel is None:
            return self.monitor.reasons[outcome]
        eligible = self.eligibility
        enough, separable = eligible.enough[channel], eligible.separable[channel]
        if eligible.testable[channel].any():
            if self.night > 0 or self.is_compared_since_start(channel).any():
                return None
            return "No site has two evaluators to compare, and there are no dates to show a change. Leave `site` out."
        if enough.sum() < needed:
            purpose = ' for spread = "random"' if self.options.spread == "random" else ""
            return (
                f"There are too few evaluators to compare: {enough.sum()} with at least "
                f"{self.options.min_participants} participants, where {needed} are needed{purpose}."
            )
        if (enough & separable).sum() < needed:
            return self.paper_reason(outcome) or "The covariates cannot be told apart from the evaluators. Use fewer."
        return "There are too few measurements to estimate their ordinary scatter."

    def is_compared_since_start(self, channel: int) -> Mask:
        """For each evaluator: testable, and not alone at their site."""
        return self.scan.detectors("evaluator").comparer.compare(self.night, 0, np.array([channel])).candidates[0]

    @cached_property
    def untestable(self) -> dict[str, str]:
        return {name: reason for outcome, name in enumerate(self.outcomes) if (reason := self.reason(outcome))}

    def explain_untestable(self) -> str:
        reasons = self.untestable
        if len(set(reasons.values())) == 1:
            return next(iter(reasons.values()))
        return " ".join(f"{name}: {reason}" for name, reason in reasons.items())

    def _test_by_the_paper(self, outcome: str) -> PaperTest | str:
        fits, effects = self.fit_tables["fits"], self.fit_tables["effects"]
        fit = fits[fits["outcome"] == outcome].iloc[0]
        if not fit["testable"]:
            return str(fit["reason"])
        caseloads = effects["participants"][effects["outcome"] == outcome].tolist()
        try:
            return paper_test(effects_of(self.fit_tables, outcome), caseloads, self.options)
        except UntestableError as error:
            return str(error)
