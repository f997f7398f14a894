"""Put a period's summary together. The same page is written to a file, and served among the staff's pages."""

import datetime as dt
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from markupsafe import Markup

from evalqc.errors import SettingsError
from evalqc.extract.names import natural_key
from evalqc.followup.pages.view import View, render_page
from evalqc.followup.summary.cases import CasesOfPeriod, cases_of_period
from evalqc.followup.summary.nights import Nights, count_nights
from evalqc.followup.summary.period import SummaryPeriod, usual_periods
from evalqc.report.cards import rows_about
from evalqc.report.chart import Chart, shortened
from evalqc.report.controls import checks_table
from evalqc.report.descriptions import (
    Line,
    Mark,
    agreement_table,
    completeness,
    means_chart,
    same_visit_first,
    visits_table,
)
from evalqc.report.links import link_to
from evalqc.report.svg import draw
from evalqc.report.tabular import HtmlColumn, HtmlTable, subject_column
from evalqc.study.store.artifacts import Tables
from evalqc.study.store.history import RunRecord
from evalqc.study.subject import WHOLE_STUDY, Subject
from evalqc.study.words import counted

_SITE_STYLES = ("first", "second", "third", "fourth")
_MOST_SITES_DRAWN = 24
_MOST_MEASURES = 8
_MOST_EVALUATORS = 24  # in the table of agreement

Describe = Callable[[RunRecord, SummaryPeriod], Tables]  # a run's descriptions, of the visits in that period


@dataclass(frozen=True, kw_only=True)
class Summary:
    first: dt.date
    last: dt.date
    run: RunRecord
    is_undated: bool  # then its visits are those of the whole study
    visits: int
    completeness: str
    sites: int
    by_site: HtmlTable | None
    charts: list[Markup]
    measures: int
    cases: CasesOfPeriod
    agreement: list[HtmlTable]
    by_evaluator: list[HtmlTable]
    device_checks: HtmlTable | None
    nights: Nights


def summarise_period(view: View, period: SummaryPeriod, describe: Describe) -> Summary:
    period.check(view.today)
    if (run := view.last_complete_run) is None:
        raise SettingsError("No run has finished yet, so there is nothing to summarise. Run the check first.")

    def described(days: SummaryPeriod) -> Tables:
        return view.remember(
            ("described", days), lambda: view.restricted(run.run_id, describe(run, days)), on_cases=False
        )

    whole = described(SummaryPeriod())
    is_undated = len(whole["caseloads"]) > 0 and bool(whole["caseloads"]["month"].isna().all())
    tables, means = whole if is_undated else described(period), whole["means"]
    caseloads, whole_study = tables["caseloads"], _days_of_study(view, run, whole["caseloads"])
    first, last = period.within(*whole_study, today=view.today)
    means = means[means["start"] <= pd.Timestamp(last)]
    ends = (
        []
        if is_undated
        else [max(day, whole_study[0]) for day, given in zip((first, last), period, strict=True) if given]
    )
    marks = [Mark("usual", "This period", first, last)] if (means["end"] < pd.Timestamp(first)).any() else []
    return Summary(
        first=first,
        last=last,
        run=run,
        is_undated=is_undated,
        visits=int(caseloads["visits"].sum()),
        completeness=completeness(caseloads),
        sites=caseloads["site"].nunique(),
        by_site=_visits_by_site(caseloads, ends),
        charts=[draw(chart) for chart in _means_by_site(view, means[means["evaluator"].isna()], marks)],
        measures=means["measure"].nunique(),
        cases=cases_of_period(view, period),
        agreement=_agreement(view, tables["agreement"]),
        by_evaluator=_agreement_by_evaluator(view, tables["agreement"]),
        device_checks=_device_checks(view, view.tables(run.run_id, ["device_days"])["device_days"], period),
        nights=count_nights(view.runs, view.store.ledger, view.study.schedule.cron, first, last, view.today),
    )


def summary_file(view: View, summary: Summary) -> str:
    """One self-contained page, whose names are no links."""
    return render_page("summary_file.html", view=view, wording=view.wording, summary=summary)


def summary_page(view: View, period: SummaryPeriod, describe: Describe, problem: str = "") -> str:
    def content() -> Markup:
        summary = summarise_period(view, period, describe)
        return Markup(render_page("summary.html", view=view, wording=view.wording, summary=summary))

    try:
        body = Markup() if problem else view.remember(("summary", period), content)
    except SettingsError as error:
        body, problem = Markup(), str(error)
    choices = usual_periods(_usual_end(view, view.last_complete_run)) if view.last_complete_run else {}
    return view.render("summary_page.html", body=body, problem=problem, period=period, choices=choices)


def _days_of_study(view: View, run: RunRecord, caseloads: pd.DataFrame) -> tuple[dt.date, dt.date]:
    months = [month.date() for month in caseloads["month"].dropna().nsmallest(1)]
    return min([view.runs[0].as_of, *months]), _usual_end(view, run)


def _usual_end(view: View, run: RunRecord) -> dt.date:
    """Today, so that nights which were missed lately count. But a study may be lived through with `--as-of`."""
    return run.as_of if run.is_backdated else view.end.at.date() if view.end else view.today


def _visits_by_site(caseloads: pd.DataFrame, ends: list[dt.date]) -> HtmlTable | None:
    if caseloads.empty:
        return None
    sites = dict(iter(caseloads.groupby("site", observed=True)))
    rows: dict[str, pd.DataFrame] = {
        link_to(Subject(site=name)): sites[name] for name in sorted(sites, key=natural_key)
    }
    if sites and caseloads["site"].isna().any():
        rows["Not recorded"] = caseloads[caseloads["site"].isna()]
    if len(rows) != 1:
        rows = {"Together" if rows else "The whole study": caseloads, **rows}
    return visits_table("Visits and completeness", "Site" if sites else "Where", rows, ends)


def _means_by_site(view: View, means: pd.DataFrame, marks: list[Mark]) -> Iterator[Chart]:
    """Where there are many sites, those furthest from the rest are named."""
    means = means[means["device"].isna()]
    for measure in means["measure"].unique()[:_MOST_MEASURES]:
        rows = means[means["measure"] == measure]
        sites, study = dict(iter(rows.groupby("site", observed=True))), rows_about(WHOLE_STUDY, rows)
        if not sites:
            yield means_chart([Line("judged", "The whole study", study)], [], marks, view.study, intervals=True)
            continue
        departures = rows["mean"] - np.average(rows["mean"], weights=rows["participants"])
        furthest = list(
            (departures**2 * rows["participants"])
            .groupby(rows["site"], observed=True)
            .mean()
            .nlargest(_MOST_SITES_DRAWN)
            .index
        )
        named, rest = sorted(furthest[: len(_SITE_STYLES)], key=natural_key), furthest[len(_SITE_STYLES) :]
        lines = [Line(style, shortened(name), sites[name]) for style, name in zip(_SITE_STYLES, named, strict=False)]
        references = [Line("other", "Other sites" if name == rest[0] else "", sites[name]) for name in rest]
        references += [Line("usual", "The whole study", study)] if len(study) else []
        yield means_chart(lines, references, marks, view.study, intervals=False)


def _device_checks(view: View, days: pd.DataFrame, period: SummaryPeriod) -> HtmlTable | None:
    """The totals, and a row for each device with a check that was missed or failed."""
    within = days[period.holds(days["date"])]
    if within.empty:
        return None
    troubled = within.loc[within["missed"] | within["failed"], "device"]
    table = checks_table({"device_days": days[days["device"].isin(troubled)]}, *period, view.wording)
    made, missed, failed = (int(within[name].sum()) for name in ("checked", "missed", "failed"))
    devices = counted(within["device"].nunique(), view.wording.device)
    totals = f"On {devices}, {counted(made, 'check')} made, {failed:,} of them out of tolerance, and {missed:,} missed."
    return replace(table, note=f"{totals} {table.note}")


def _agreement(view: View, agreement: pd.DataFrame) -> list[HtmlTable]:
    """The whole study's; for a site's staff, their sites'."""
    own = agreement.dropna(subset="site")["site"].unique() if view.limit else []
    subjects = [Subject(site=name) for name in own] if view.limit else [WHOLE_STUDY]
    return [
        agreement_table(view.wording.subject(*subject), rows, HtmlColumn("Repeat", "what"), view.wording)
        for subject in subjects
        if len(rows := rows_about(subject, agreement))
    ]


def _agreement_by_evaluator(view: View, agreement: pd.DataFrame) -> list[HtmlTable]:
    """On one repeat, in two halves. Of many evaluators, those at both ends."""
    rows = agreement.dropna(subset="evaluator")
    if rows.empty:
        return []
    outcome, repeat = same_visit_first(rows)[["outcome", "repeat"]].iloc[0]
    rows = rows[(rows["outcome"] == outcome) & (rows["repeat"] == repeat)].sort_values("within_sd", kind="stable")
    shown = min(len(rows), _MOST_EVALUATORS)
    halves = {"closest": rows.head(shown - shown // 2), "widest": rows.tail(shown // 2)}
    column = subject_column("evaluator", view.wording)
    return [
        agreement_table(f"{outcome}, {repeat}: the {len(half)} {which} of {len(rows):,}", half, column, view.wording)
        for which, half in halves.items()
        if len(half)
    ]
