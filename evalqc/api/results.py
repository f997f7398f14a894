"""What the API returns. A table is computed when it is first asked for."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from evalqc.api.printing import Printable, Printout
from evalqc.detect.paper.fitting import effects_of
from evalqc.detect.results import Results
from evalqc.detect.results.frames import table_of
from evalqc.detect.results.paper import HALF_WIDTH, PaperTest
from evalqc.detect.results.standings import step_records
from evalqc.detect.untestable import UntestableError
from evalqc.errors import SettingsError
from evalqc.study.cases.findings import Finding, findings_in
from evalqc.study.settings import Study
from evalqc.study.store.artifacts import SCHEMAS
from evalqc.study.store.artifacts.statistics import DETECT_SCHEMAS
from evalqc.study.subject import WHOLE_STUDY
from evalqc.study.words import counted, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from evalqc.api.plots import FindingPlots
    from evalqc.report.wording import Wording

_STEP_COLUMNS = ["step", "evaluator", "statistic", "critical_value", "flagged"]


class Outliers(Printable):
    """The result of one look. An empty `flagged` always means that a test was made."""

    def __init__(self, results: Results, study: Study, dropped: dict[str, int], notes: Sequence[str] = ()) -> None:
        self._results, self._evidence, self._study = results, results.evidence, study
        if len(self._evidence.untestable) == len(self._evidence.outcomes):
            message = f"Nobody could be tested. {self._evidence.explain_untestable()} {describe_dropped(dropped)}"
            raise UntestableError(message.strip())
        self.flagged: list[str] = self._evidence.flagged()
        self.flagged_devices: list[str] = self._evidence.flagged("device")
        self.flagged_sites: list[str] = self._evidence.flagged("site")
        self.untestable: dict[str, str] = self._evidence.untestable
        self.dropped, self.notes = dropped, list(notes)

    @cached_property
    def steps(self) -> pd.DataFrame:
        """Each step of the stepwise test under the method chosen."""
        steps = table_of(SCHEMAS["steps"], step_records(self._evidence, with_second_opinion=False))
        return steps[[*_STEP_COLUMNS, "outcome"]]

    @cached_property
    def effects(self) -> pd.DataFrame:
        """Each evaluator's stage I effect, shift from the others and status, indexed by evaluator."""
        fitted = self._evidence.fit_tables["effects"][["outcome", "evaluator", "effect", "standard_error"]]
        table = self._standings.merge(fitted, on=["outcome", "evaluator"], how="left")
        first = ["evaluator", "participants", "effect", "standard_error", "shift", "lower", "upper", "status"]
        table = table[[*first, "detectable_shift", "paper_flag", "reason", "outcome"]]
        return table.set_axis(table["evaluator"].rename(None))

    @cached_property
    def findings(self) -> pd.DataFrame:
        """What was seen in each flagged evaluator or device: size, onset, side and outcomes."""
        return self._results.table("flags")

    @property
    def flagged_study(self) -> bool:
        """Whether the whole study has moved."""
        return any(finding.subject == WHOLE_STUDY for finding in findings_in(self.findings))

    @cached_property
    def watch(self) -> list[str]:
        """Evaluators who stand out, but too little for a flag: by the paper's method only, or within the spread."""
        return self._results.table("watch")["evaluator"].dropna().tolist()

    @cached_property
    def patterns(self) -> pd.DataFrame:
        """A row for each pattern found, such as rounding or copied values. They leave `flagged` as it is."""
        return self._results.table("patterns")

    @cached_property
    def pattern_checks(self) -> pd.DataFrame:
        """Where each evaluator stands on each pattern, and why if it could not be tested."""
        return self._results.table("pattern_checks")

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The covariates' stage I coefficients."""
        return self._evidence.fit_tables["coefficients"][["term", "estimate", "standard_error", "outcome"]]

    @cached_property
    def alphas(self) -> pd.DataFrame:
        """Who would be flagged at a range of alphas, outcome by outcome."""
        return self._results.table("alphas")

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """Each outcome's trimmed mean, the spread between its evaluators, and what its test had to decide."""
        table, fits = self._results.table("outcomes"), self._evidence.fit_tables["fits"]
        return table.assign(
            notes=[[*first, *second] for first, second in zip(fits["notes"], table["notes"], strict=True)]
        )

    def covariance(self, outcome: str | None = None) -> pd.DataFrame:
        """Of the stage I effects, labelled by evaluator."""
        evaluators, _, matrix = effects_of(self._evidence.fit_tables, self._chosen(outcome))
        return pd.DataFrame(matrix, index=evaluators, columns=evaluators)

    def plot(self, outcome: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Each evaluator's shift with its interval, like the paper's Figure 1."""
        from evalqc.report.figures import effects_figure

        chosen = self._chosen(outcome)
        return effects_figure(self._standings, self._wording.on(chosen), chosen, ax)

    def plot_course(self, subject: str, *, ax: "Axes | None" = None) -> "Figure":
        """How the finding about an evaluator, a device or a site went over time."""
        if not (finding := self._finding_about(subject)):
            known = listing(list(dict.fromkeys(each.subject.name for each in self._every_finding))) or "nobody"
            raise SettingsError(f"Only a finding has a course, and {subject} has none. There is one for: {known}.")
        return self._plots_of(finding).course(ax)

    def plot_profile(self, subject: str, *, ax: "Axes | None" = None) -> "Figure":
        """The shift by frequency, or other outcome, and side: of any evaluator, or a device or site with a finding."""
        finding = self._finding_about(subject)
        if not (finding and finding.kind.has_profile):
            finding = Finding.from_row({"evaluator": str(subject), "participants": 0})
        return self._plots_of(finding).profile(ax)

    def _plots_of(self, finding: Finding) -> "FindingPlots":
        from evalqc.api.plots import FindingPlots

        def read(name: str) -> pd.DataFrame | None:
            return self._results.table(name) if name in DETECT_SCHEMAS else self._evidence.fit_tables.get(name)

        return FindingPlots(finding, read, self._wording)

    def _finding_about(self, subject: str) -> Finding | None:
        return next((each for each in self._every_finding if each.subject.name == str(subject)), None)

    @cached_property
    def _every_finding(self) -> list[Finding]:
        tables = self.findings, self.patterns, self._results.table("watch")
        return [finding for table in tables for finding in findings_in(table)]

    @cached_property
    def _wording(self) -> "Wording":
        from evalqc.report.wording import Wording

        return Wording.of(self._study)

    @cached_property
    def _standings(self) -> pd.DataFrame:
        return self._results.table("standings")

    def _chosen(self, outcome: str | None) -> str:
        known = self._evidence.outcomes
        if outcome is None:
            return next(name for name in known if name not in self.untestable)
        if str(outcome) not in known:
            raise SettingsError(f"There is no outcome {outcome!r} in this result. Choose from: {', '.join(known)}.")
        return str(outcome)

    def _printout(self) -> Printout:
        options = self._evidence.options
        untested = (self._standings["status"] == "untestable").groupby(self._standings["evaluator"]).all()
        flagged = [*self.flagged, *(f"device {name}" for name in self.flagged_devices)]
        flagged += [f"site {name}" for name in self.flagged_sites]
        flagged += [WHOLE_STUDY.name] * self.flagged_study
        heading = (
            f"Flagged: {listing(flagged) or 'nobody'} ({counted(int((~untested).sum()), 'evaluator')} tested; "
            f"{options.method} method, alpha {options.alpha:g})"
        )
        lines = [
            *(
                " ".join(self._wording.evidence(finding))
                for finding in (*findings_in(self.findings), *findings_in(self.patterns))
            ),
            *([f"On watch: {listing(self.watch)}."] if self.watch else []),
            *([f"Could not be tested: {listing(untested.index[untested].tolist())}."] if untested.any() else []),
            *(f"{name} could not be tested. {reason}" for name, reason in self.untestable.items()),
            *([describe_dropped(self.dropped)] if self.dropped else []),
            *(f"Note: {note}" for note in self.notes),
            *dict.fromkeys(f"Note: {note}" for notes in self.outcomes["notes"] for note in notes),
            "The stepwise test of each evaluator's overall mean, which is one part of the evidence:",
        ]
        if len(self._evidence.outcomes) == 1:
            return Printout(heading, lines, self.steps[_STEP_COLUMNS])
        shown = self.steps["flagged"] | (self.steps["step"] == 1)
        return Printout(heading, lines, self.steps.loc[shown, ["outcome", *_STEP_COLUMNS]])


class StepwiseResult(Printable):
    """The result of `stepwise_test`."""

    def __init__(self, test: PaperTest) -> None:
        self._test = test
        self.flagged: list[str] = list(test.flagged)
        self.steps = pd.DataFrame(test.step_columns())
        self.notes: list[str] = list(test.steps.notes)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """Each effect, and its shift from the trimmed mean with a 95% interval, indexed by evaluator."""
        (evaluators, effects, covariance), contrasts = self._test.fit, self._test.contrasts
        margins = HALF_WIDTH * contrasts.standard_errors
        table = {
            "evaluator": evaluators,
            "effect": effects,
            "standard_error": covariance.diagonal() ** 0.5,
            "shift": contrasts.shifts,
            "lower": contrasts.shifts - margins,
            "upper": contrasts.shifts + margins,
            "status": ["flag" if name in self.flagged else "clear" for name in evaluators],
        }
        return pd.DataFrame(table, index=evaluators)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each evaluator's shift with its interval, like the paper's Figure 1."""
        from evalqc.report.figures import effects_figure
        from evalqc.report.wording import Wording

        # The caseloads are unknown here, and nobody is to be left out of the picture for a small one.
        standings = self.effects.assign(outcome="Effects", participants=float("inf"))
        return effects_figure(standings, Wording(), "Effects", ax)

    def _printout(self) -> Printout:
        tested = f"{len(self._test.fit.evaluators):,} evaluators tested; alpha {self._test.options.alpha:g}"
        heading = f"Flagged: {listing(self.flagged) or 'nobody'} ({tested})"
        return Printout(heading, [f"Note: {note}" for note in self.notes], self.steps)


def describe_dropped(dropped: Mapping[str, int]) -> str:
    counts = ", ".join(f"{count:,} without {name}" for name, count in dropped.items())
    return f"Measurements left out for a missing value: {counts}." if dropped else ""
