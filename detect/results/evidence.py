"""What is known about a study, each piece computed when it is first asked for."""

from collections.abc import Callable
from functools import cached_property

from evalqc.detect.calibrated.arranging import visits_in
from evalqc.detect.calibrated.patterns.finding import PatternFlag
from evalqc.detect.calibrated.scores.shapes import Shape
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.visits import THE_STUDY, SubjectCode, SubjectKind, Visits
from evalqc.detect.dataset import Dataset
from evalqc.detect.options import Options
from evalqc.detect.results.paper import PaperTest, caution_about, paper_test_of
from evalqc.detect.results.ruling import Ruling
from evalqc.detect.untestable import UntestableError
from evalqc.study.store.artifacts import Tables


class Evidence:
    """With the calibrated method in force."""

    method = "calibrated"
    opinions: tuple[str, ...] = ("calibrated", "paper")  # the methods whose steps are stored

    def __init__(self, dataset: Dataset, fit: Callable[[], Tables], options: Options) -> None:
        self.dataset, self.options, self._fit = dataset, options, fit
        self.outcomes = [str(name) for name in dataset.rows["outcome"].astype("category").cat.categories]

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
    def ruling(self) -> Ruling:
        """The calibrated rule's, whichever method is in force."""
        return Ruling(self.visits, self.options)

    @cached_property
    def flagged_subjects(self) -> list[SubjectCode]:
        """For a shift, by the method in force."""
        return list(dict.fromkeys(fault.subject for fault in self.ruling.judgement.shifts))

    @property
    def pattern_flags(self) -> list[PatternFlag]:
        return self.ruling.judgement.patterns

    def flagged(self, kind: SubjectKind = "evaluator") -> list[str]:
        return [self.visits.name(subject) for subject in self.flagged_subjects if subject.kind == kind]

    def level(self, outcome: int) -> Track[Shape] | None:
        """The outcome's track, if it is judged by one."""
        return self.ruling.level(outcome)

    def count_steps(self, outcome: int) -> int:
        return len(self.ruling.steps(outcome))

    def subject(self, evaluator: str) -> SubjectCode:
        return SubjectCode("evaluator", self.visits.evaluators.index(evaluator))

    def measuring(self, kind: SubjectKind) -> list[Track[Shape]]:
        """The flagged subjects of a kind are no part of what the others of that kind are measured against."""
        return self.ruling.measuring(
            kind, frozenset(subject for subject in self.flagged_subjects if subject.kind == kind) - {THE_STUDY}
        )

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
        return self.ruling.reason(outcome, self.paper_reason)

    @cached_property
    def untestable(self) -> dict[str, str]:
        return {name: reason for outcome, name in enumerate(self.outcomes) if (reason := self.reason(outcome))}

    def explain_untestable(self) -> str:
        reasons = self.untestable
        if len(set(reasons.values())) == 1:
            return next(iter(reasons.values()))
        return " ".join(f"{name}: {reason}" for name, reason in reasons.items())

    def _test_by_the_paper(self, outcome: str) -> PaperTest | str:
        fits = self.fit_tables["fits"]
        fit = fits[fits["outcome"] == outcome].iloc[0]
        if not fit["testable"]:
            return str(fit["reason"])
        try:
            return paper_test_of(self.fit_tables, outcome, self.options)
        except UntestableError as error:
            return str(error)


class PaperEvidence(Evidence):
    """With the paper's method in force."""

    method, opinions = "paper", ("paper",)

    @cached_property
    def flagged_subjects(self) -> list[SubjectCode]:
        return [self.subject(name) for name in self.paper_flags]

    @property
    def pattern_flags(self) -> list[PatternFlag]:
        return []

    def flagged(self, kind: SubjectKind = "evaluator") -> list[str]:
        return list(self.paper_flags) if kind == "evaluator" else []

    def level(self, outcome: int) -> None:
        return None

    def count_steps(self, outcome: int) -> int:
        return len(self.paper[outcome].steps.candidates)

    def reason(self, outcome: int) -> str | None:
        return self.paper_reason(outcome)


def evidence_of(dataset: Dataset, fit: Callable[[], Tables], options: Options) -> Evidence:
    return (PaperEvidence if options.method == "paper" else Evidence)(dataset, fit, options)
