"""A run's report: one self-contained page."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd
from markupsafe import Markup

from evalqc.detect.families import FAMILIES, YES_OR_NO
from evalqc.report.cards import Card, cards_of
from evalqc.report.chart import Chart, shortened
from evalqc.report.closeup import Closeup, closeup_of
from evalqc.report.comparison import drawable, effects_chart, funnel_chart, ratio_funnel_chart
from evalqc.report.context import ReportContext
from evalqc.report.controls import log_section
from evalqc.report.coverage import applicable_standings, detectable_sentence, detectable_table, untested_table
from evalqc.report.downloads import downloads
from evalqc.report.first_screen import first_screen
from evalqc.report.heatmap import heat_map
from evalqc.report.methods import methods_paragraph
from evalqc.report.overview import overview_of
from evalqc.report.paper import paper_section
from evalqc.report.privacy import withhold_sizes
from evalqc.report.quality import applicable_counts, quality_tables
from evalqc.report.statistician import decisions, evidence_tables
from evalqc.report.svg import draw
from evalqc.report.templating import render
from evalqc.report.wording import Wording
from evalqc.study.cases.status import describe_status

_MOST_OUTCOMES = 16


class _OutcomeView(NamedTuple):
    name: str
    short_name: str
    standing: str  # flag, watch or empty
    charts: list[Markup]
    detectable: str


def render_report(tables: Mapping[str, pd.DataFrame], context: ReportContext) -> str:
    """The page, from the tables of validate, fit and detect. Any of them may be empty."""
    tables = {**withhold_sizes(tables), "quality": applicable_counts(tables["quality"], context)}
    tables["standings"] = applicable_standings(tables["standings"], context.study)
    wording, outcomes = Wording.of(context.study), list(context.study.outcomes)
    cards = cards_of(tables, context)
    by_interest = _by_interest(tables["standings"], cards, outcomes)
    shown = [outcome for outcome in outcomes if outcome in by_interest[:_MOST_OUTCOMES]]
    spreads = _ordinary_spreads(tables["outcomes"], context)
    coverage = [untested_table(tables["standings"], wording)]
    coverage += [detectable_table(tables["standings"], outcome, wording.on(outcome)) for outcome in by_interest[:1]]
    return render(
        "page.html",
        context=context,
        wording=wording,
        describe_status=describe_status,
        screen=first_screen(tables, context, cards),
        cards=cards,
        closeups={card.anchor: _closeups(card, tables) for card in cards if card.anchor},
        overview=overview_of(tables, nightly=context.run_id is not None),
        log=log_section(tables, context, wording),
        outcomes=[_outcome_view(tables, outcome, spreads[outcome], wording.on(outcome)) for outcome in shown],
        by_interest=by_interest,
        heat=heat_map(tables, cards, spreads, wording),
        coverage=[table for table in coverage if table.rows],
        methods=methods_paragraph(tables, context),
        evidence=[table for table in evidence_tables(tables, wording) if table.rows],
        paper=paper_section(tables, shown, context.study.detection.alpha, wording),
        decisions=decisions(tables),
        quality=[table for table in quality_tables(tables, context) if table.rows],
        downloads=downloads(tables),
    )


def _by_interest(standings: pd.DataFrame, cards: Sequence[Card], outcomes: Sequence[str]) -> list[str]:
    """The tested outcomes: those of the findings, then the rest in the study's order."""
    tested = set(standings.loc[standings["status"] != "untestable", "outcome"].unique())
    shifts = [finding for card in cards for finding in card.findings if finding.kind.has_profile]
    strongest, affected = [each.outcome for each in shifts], [name for each in shifts for name in each.outcomes]
    return [outcome for outcome in dict.fromkeys([*strongest, *affected, *outcomes]) if outcome in tested]


def _closeups(card: Card, tables: Mapping[str, pd.DataFrame]) -> list[Closeup]:
    repairs = [case.repaired_on for case in card.cases if case.repaired_on]
    return [closeup_of(finding, tables, repairs, card.wording) for finding in card.findings]


def _ordinary_spreads(outcomes: pd.DataFrame, context: ReportContext) -> dict[str, float]:
    """How far evaluators may differ on each outcome before the test takes notice."""
    if not isinstance(context.spread, str):
        return dict.fromkeys(context.study.outcomes, context.spread)
    estimates = {} if context.spread == "none" else outcomes.set_index("outcome")["spread"].dropna()
    return {outcome: float(estimates.get(outcome, 0)) for outcome in context.study.outcomes}


def _funnel(fits: pd.DataFrame, rows: pd.DataFrame, spread: float, wording: Wording) -> Chart:
    if not (rows["expected"] > 0).all():
        return funnel_chart(rows, wording, spread)
    kind = fits.set_index("outcome")["kind"][rows["outcome"].iloc[0]]  # zeros and ones are judged as events without one
    return ratio_funnel_chart(rows, YES_OR_NO if pd.isna(kind) else FAMILIES[kind], wording, spread)


def _outcome_view(tables: Mapping[str, pd.DataFrame], outcome: str, spread: float, wording: Wording) -> _OutcomeView:
    rows = drawable(tables["standings"], outcome)
    return _OutcomeView(
        name=outcome,
        short_name=shortened(outcome, 24),
        standing=next((status for status in ("flag", "watch") if rows["status"].eq(status).any()), ""),
        charts=[draw(effects_chart(rows, wording)), draw(_funnel(tables["fits"], rows, spread, wording))]
        if len(rows)
        else [],
        detectable=detectable_sentence(tables["standings"], outcome, wording),
    )
