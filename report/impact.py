"""What the faults did to the study's answer: the figures, and their table, sentences and forest plot."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evalqc.report.axes import ratio_axis, shift_axis
from evalqc.report.chart import Axis, Chart, Curve, Points, shortened
from evalqc.study.words import capitalised, listing

AS_RECORDED, LEFT_OUT, ADJUSTED, BY_EVALUATOR = "as recorded", "left out", "adjusted", "by evaluator"

_ABOUT_CASES = {
    "allowed_for": "Confirmed faults in these measurements",
    "not_adjusted": "Could not be adjusted for, beyond their effect on the mean, since they are not a plain shift",
    "unrepaired": "Not yet repaired, so more may follow",
    "incomplete": "Warning: the window ends after the last day that the run saw, so run the check again",
    "still_flagged": "Warning: recorded as corrected, so used as they are, but still flagged",
    "intended": "Intended changes, which are not adjusted for unless a covariate marks them",
    "unchecked": "Not yet checked, so not counted as faults",
    "closed_unchecked": "Closed with no check, so not counted as faults",
}
_LEAST_RATIO_REACH = 0.1  # on the logarithmic axis


@dataclass(frozen=True, kw_only=True)
class Impact:
    effect_of: str
    reference: str | None  # the category that the others are compared with; None if the effect is per unit
    outcomes: list[str]  # of which the mean was taken
    scale: str  # difference, odds ratio or rate ratio
    unit: str | None
    covariates: list[str]
    estimates: pd.DataFrame  # a row for each analysis and term
    cases: dict[str, list[int]]
    notes: list[str]
    monitoring: str  # the paper's paragraph, up to its sentence on this effect
    run_id: str

    @property
    def heading(self) -> str:
        return f"Effect of {self.effect_of} on {self._outcome}"

    @property
    def model(self) -> str:
        allowed = f", allowing for {listing(self.covariates)}" if self.covariates else ""
        return f"{self._quantity}, by GEE clustered on the participant{allowed}. From run {self.run_id}."

    @property
    def table(self) -> pd.DataFrame:
        rows = [
            {
                "Analysis": row.analysis,
                **({"Category": self._level(row.term)} if self._has_several_terms else {}),
                "Estimate": self._number(row.estimate),
                "95% interval": self._interval(row.lower, row.upper),
                "Participants": f"{row.participants:,}",
            }
            for row in self._by_term.itertuples()
        ]
        return pd.DataFrame(rows)

    @property
    def remarks(self) -> list[str]:
        failed = self.estimates.dropna(subset="reason").drop_duplicates("analysis")
        remarks = [f"{capitalised(row.analysis)}: no estimate. {row.reason}" for row in failed.itertuples()]
        if not self.cases["allowed_for"]:
            remarks.append("No confirmed fault touches these measurements, so the first three analyses are the same.")
        for kind, label in _ABOUT_CASES.items():
            if numbers := self.cases[kind]:
                remarks.append(f"{label}: case{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}.")
        return [*remarks, *self.notes]

    @property
    def paragraph(self) -> str:
        """For the study's paper. The effects of several categories are left to its table."""
        if self._has_several_terms:
            return self.monitoring
        recorded, adjusted = (self.estimates.set_index("analysis").loc[name] for name in (AS_RECORDED, ADJUSTED))
        unit = f" {self.unit}" if self.unit else ""

        def told(row: pd.Series, label: str = "") -> str:
            return f"{self._number(row['estimate'])}{unit} ({label}{self._interval(row['lower'], row['upper'])})"

        result = told(recorded, "95% interval ")
        if self.cases["allowed_for"]:
            allowed = "could not be estimated" if math.isnan(adjusted["estimate"]) else told(adjusted)
            result += f" as recorded, and {allowed} with a term for each fault’s period"
        subject = f"{self.scale} {'in' if self.scale == 'difference' else 'of'} {self._outcome} {self._contrast}"
        return f"{self.monitoring} By generalised estimating equations, the {subject} was {result}."

    def forest_chart(self) -> Chart:
        rows = self._by_term
        figures = rows[["estimate", "lower", "upper"]].to_numpy(dtype=float)
        if self.scale == "difference":
            x = shift_axis(self._quantity, figures)
        else:
            x, figures = ratio_axis(self._quantity, figures.ravel(), reach=_LEAST_RATIO_REACH), np.log(figures)
        places = np.arange(len(rows)) + pd.factorize(rows["term"])[0] / 2
        names = [
            f"{shortened(self._level(row.term)) + ', ' if self._has_several_terms else ''}{row.analysis}: "
            + self._number(row.estimate)
            + ("" if math.isnan(row.estimate) else f" ({self._interval(row.lower, row.upper)})")
            for row in rows.itertuples()
        ]
        y = Axis("", places[-1] + 0.6, -0.6, list(zip(places.tolist(), names, strict=True)))
        estimate, lower, upper = figures.T
        return Chart(
            title=self.heading,
            caption="Bars are 95% intervals.",
            x=x,
            y=y,
            points=[Points(style="judged", legend="", x=estimate, y=places, lower=lower, upper=upper)],
            curves=[Curve("centre", "", [0.0, 0.0], [y.start, y.end])],
            sideways=True,
        )

    @property
    def _by_term(self) -> pd.DataFrame:
        return self.estimates.iloc[np.argsort(pd.factorize(self.estimates["term"])[0], kind="stable")]

    @property
    def _outcome(self) -> str:
        return self.outcomes[0] if len(self.outcomes) == 1 else f"the mean of {listing(self.outcomes)}"

    @property
    def _quantity(self) -> str:
        return f"{capitalised(self.scale)}{f' in {self.unit}' if self.unit else ''} {self._contrast}"

    @property
    def _contrast(self) -> str:
        if self.reference is None:
            return f"per unit of {self.effect_of}"
        if self._has_several_terms:
            return f"against {self.effect_of} = {self.reference}"
        return f"for {self.effect_of} = {self._level(self.estimates['term'][0])} against {self.reference}"

    @property
    def _has_several_terms(self) -> bool:
        return self.estimates["term"].nunique() > 1

    def _level(self, term: str) -> str:
        return term[len(self.effect_of) + 1 : -1] or "1"

    def _interval(self, lower: float, upper: float) -> str:
        return "" if math.isnan(lower) else f"{self._number(lower)} to {self._number(upper)}"

    def _number(self, value: float) -> str:
        """Two decimals, or as many as show two digits of the narrowest interval."""
        narrowest = (self.estimates["upper"] - self.estimates["lower"]).min()
        decimals = max(2, 1 - math.floor(math.log10(narrowest))) if 0 < narrowest < math.inf else 2
        return "none" if math.isnan(value) else f"{round(value, decimals) + 0.0:,.{decimals}f}"
