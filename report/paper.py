"""The paper's analysis as it was published: its models and estimates, its Figure 1, its steps and its Table 5."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from evalqc.detect.families import FAMILIES
from evalqc.extract.names import natural_key
from evalqc.report.axes import level_axis
from evalqc.report.chart import Axis, Chart, Curve, Points, place_labels
from evalqc.report.svg import draw
from evalqc.report.tabular import HtmlColumn, HtmlTable, count, decimal, estimate, subject_column, table
from evalqc.report.wording import Wording
from evalqc.study.words import capitalised, counted, listing

_MOST_LABELS = 10


class PaperOutcome(NamedTuple):
    name: str
    outliers: str  # at the study's alpha; empty for none
    figure: Markup | None
    tables: list[HtmlTable]


class PaperSection(NamedTuple):
    models: HtmlTable
    outcomes: list[PaperOutcome]
    estimates: list[HtmlTable]


def paper_section(
    tables: Mapping[str, pd.DataFrame], outcomes: Sequence[str], alpha: float, wording: Wording
) -> PaperSection:
    steps, alphas = (tables[name][tables[name]["method"] == "paper"] for name in ("steps", "alphas"))
    centres = tables["outcomes"].set_index("outcome")["centre"].dropna()
    sections = []
    for outcome in filter(set(steps["outcome"]).__contains__, outcomes):
        effects, own_steps, own_alphas = (
            rows[rows["outcome"] == outcome] for rows in (tables["effects"], steps, alphas)
        )
        by_alpha = {row.alpha: list(row.flagged) for row in own_alphas.sort_values("alpha").itertuples()}
        outliers = own_steps.sort_values("step").query("flagged")["evaluator"].tolist()
        figure = None
        if outcome in centres and effects["effect"].notna().any():
            figure = draw(figure_1(effects, centres[outcome], {alpha: outliers} | by_alpha, alpha, wording))
        own = [_table_5(by_alpha), _steps(own_steps, wording)]
        sections.append(PaperOutcome(outcome, listing(outliers), figure, own))
    shown = [section.name for section in sections]
    effects = tables["effects"].rename(columns={"effect": "estimate"})
    effects = effects.sort_values("evaluator", key=lambda names: names.map(natural_key), kind="stable")
    estimates = [
        _estimates("Estimated effects", effects, subject_column("evaluator", wording), shown),
        _estimates("Covariate coefficients", tables["coefficients"], HtmlColumn("Term", "term"), shown),
    ]
    return PaperSection(_models(tables["fits"], centres, wording), sections, estimates)


def figure_1(
    effects: pd.DataFrame, centre: float, outliers: Mapping[float, Sequence[str]], alpha: float, wording: Wording
) -> Chart:
    """Stage I's effects by evaluator, around their trimmed mean. `outliers` are by alpha."""
    rows = effects.dropna(subset="effect").sort_values("evaluator", key=lambda names: names.map(natural_key))
    names, heights, places = rows["evaluator"], rows["effect"].to_numpy(dtype=float), np.arange(len(rows), dtype=float)
    is_outlier, is_marked = (names.isin(outliers[each]).to_numpy() for each in (alpha, max(outliers)))
    groups = [
        ("clear", "", ~is_marked & ~is_outlier),
        ("flag", f"Outlier at alpha = {alpha:g}", is_outlier),
        ("plus", f"Only at alpha = {max(outliers):g}", is_marked & ~is_outlier),
    ]
    margin = max(0.6, 0.025 * len(rows))
    x = Axis(f"{counted(len(rows), wording.evaluator)}, by name", -margin, len(rows) - 1 + margin)
    y = level_axis("Estimated effect", np.append(heights, centre))
    named = np.concatenate([np.flatnonzero(chosen) for *_, chosen in groups[1:]])[:_MOST_LABELS]
    return Chart(
        title="Estimated effects (the paper’s Figure 1)",
        caption="",
        x=x,
        y=y,
        points=[
            Points(style=style, legend=legend, x=places[chosen], y=heights[chosen])
            for style, legend, chosen in groups
            if chosen.any()
        ],
        curves=[Curve("centre", "Trimmed mean", [x.start, x.end], [centre, centre])],
        labels=place_labels(names.iloc[named].tolist(), x.share(places[named]), y.share(heights[named])),
    )


def _table_5(outliers: Mapping[float, Sequence[str]]) -> HtmlTable:
    """Neighbouring alphas with the same outliers share a row."""
    rows = []
    for names, alike in itertools.groupby(outliers, key=outliers.__getitem__):
        first, *rest = alike
        rows.append((f"{first:g} to {rest[-1]:g}" if rest else f"{first:g}", ", ".join(names) or "nobody"))
    frame = pd.DataFrame(rows, columns=["alpha", "names"])
    columns = [HtmlColumn("Alpha", "alpha"), HtmlColumn("Outliers", "names")]
    return table("Outliers by alpha (the paper’s Table 5)", frame, columns)


def _steps(steps: pd.DataFrame, wording: Wording) -> HtmlTable:
    columns = [
        HtmlColumn("Step", "step"),
        subject_column("evaluator", wording),
        decimal("Statistic", "statistic"),
        decimal("Critical value", "critical_value"),
        HtmlColumn("Outlier", "flagged", lambda flagged: "Yes" if flagged else "no"),
    ]
    shown = steps.sort_values("step").head(int(steps["flagged"].sum()) + 1)
    note = f"The first {len(shown)} of {len(steps)}; no later one passes." if len(shown) < len(steps) else ""
    return table("Steps", shown, columns, note)


def _estimates(title: str, rows: pd.DataFrame, first: HtmlColumn, outcomes: Sequence[str]) -> HtmlTable:
    """A column for each outcome."""
    rows = rows[rows["outcome"].isin(outcomes)].dropna(subset="estimate")
    figures = zip(rows["estimate"], rows["standard_error"], strict=True)
    cells = [f"{value:.4g}\N{NO-BREAK SPACE}({error:.2g})".replace("-", "−") for value, error in figures]
    wide = rows.assign(cell=cells).pivot(index=first.source, columns="outcome", values="cell")
    wide = wide.reindex(index=rows[first.source].unique(), columns=outcomes).add_prefix("of ")
    columns = [first, *(HtmlColumn(name, f"of {name}", numeric=True) for name in outcomes)]
    return table(title, wide.rename_axis(first.source).reset_index(), columns, "Standard errors are in brackets.")


def _models(fits: pd.DataFrame, centres: pd.Series, wording: Wording) -> HtmlTable:
    regressions = [FAMILIES[None if pd.isna(kind) else kind].regression for kind in fits["kind"]]
    rows, has_link = (
        fits.assign(centre=fits["outcome"].map(centres), regression=regressions),
        fits["kind"].notna().any(),
    )
    columns = [
        HtmlColumn("Outcome", "outcome"),
        count("Measurements", "measurements"),
        count("Participants", "participants"),
        count(f"{capitalised(wording.evaluator)}s", "evaluators"),
        *([HtmlColumn("Regression", "regression")] if has_link else []),
        HtmlColumn("Variance", "variance"),
        estimate("Residual SD", "residual_sd"),
        decimal("Working correlation", "working_correlation", 3),
        estimate("Trimmed mean", "centre"),
    ]
    note = "A logistic or Poisson model’s effects and trimmed mean are on the link’s scale." if has_link else ""
    return table("Models", rows, columns, note)
