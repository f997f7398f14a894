"""The tables and pictures of caseloads, adjusted means and agreement, for a subject's page and for the summary."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.descriptions.agreement import SAME_VISIT
from evalqc.report.axes import date_axis, level_axis
from evalqc.report.chart import Axis, Band, Chart, Curve, Points
from evalqc.report.comparison import Z_95
from evalqc.report.tabular import NOTHING, HtmlColumn, HtmlTable, count, percentage, table
from evalqc.report.wording import Wording
from evalqc.study.settings import Study
from evalqc.study.words import capitalised, day

_MOST_PERIODS = 12
_MEANS = {None: "mean", "yes-no": "share", "count": "rate"}  # by the kind of outcome
_PERIOD_TITLES = {"M": "%b %Y", "Q": "Q%q %Y", "Y": "%Y"}


class Mark(NamedTuple):
    """A day, or a stretch of days, to be marked on a picture over time."""

    style: str
    legend: str
    first: dt.date
    last: dt.date | None = None


class Line(NamedTuple):
    style: str
    legend: str
    rows: pd.DataFrame  # of `means`, for one subject, measure and side


def means_chart(
    lines: Sequence[Line], references: Sequence[Line], marks: Sequence[Mark], study: Study, *, intervals: bool
) -> Chart:
    """`references` are drawn behind, without points. All the rows are of one measure."""
    own = [line.rows for line in lines]
    outcome, measure = own[0][["outcome", "measure"]].iloc[0]
    x = date_axis([min(rows["start"].min() for rows in own).date(), max(rows["end"].max() for rows in own).date()])
    curves = [_curve(line, x) for line in references]
    points = [_points(line, Wording.of(study).on(outcome), intervals=intervals) for line in lines]
    heights = [*(curve.y for curve in curves), *(each for p in points for each in (p.y, p.lower, p.upper))]
    values = study.values_of(outcome)
    title = f"Adjusted {_MEANS[values.kind]}{f' ({values.unit})' if values.unit else ''}"
    y = level_axis(title, np.concatenate([each for each in heights if each is not None]))
    days, bands = place_marks(marks, x, y)
    return Chart(title=measure, caption="", x=x, y=y, points=points, curves=[*curves, *days], bands=bands)


def place_marks(marks: Sequence[Mark], x: Axis, y: Axis) -> tuple[list[Curve], list[Band]]:
    """The days and the stretches that lie in the picture. Those of one name share a place in the legend."""
    days: dict[tuple[str, str], list[int]] = {}
    bands: list[Band] = []
    for mark in marks:
        first, last = mark.first.toordinal(), (mark.last or mark.first).toordinal()
        if first > x.end or last < x.start:
            continue
        if mark.last:
            legend = "" if any(band.legend == mark.legend for band in bands) else mark.legend
            bands.append(Band(mark.style, legend, (first - 0.5, last + 0.5), (y.start, y.end)))
        else:
            days.setdefault((mark.style, mark.legend), []).append(first)
    return [Curve(*name, np.repeat(own, 3), [y.start, y.end, np.nan] * len(own)) for name, own in days.items()], bands


def _points(line: Line, wording: Wording, *, intervals: bool) -> Points:
    means, margin = line.rows["mean"].to_numpy(), Z_95 * line.rows["standard_error"].to_numpy()
    periods = zip(line.rows["start"], line.rows["end"], means, strict=True)
    return Points(
        style=line.style,
        legend=line.legend,
        x=_middles(line.rows),
        y=means,
        lower=means - margin if intervals else None,
        upper=means + margin if intervals else None,
        tips=[f"{day(start)} to {day(end)}: {wording.number(mean)}" for start, end, mean in periods],
        joined=True,
    )


def _curve(line: Line, x: Axis) -> Curve:
    places = _middles(line.rows)
    is_inside = (places >= x.start) & (places <= x.end)
    return Curve(line.style, line.legend, places[is_inside], line.rows["mean"].to_numpy()[is_inside])


def _middles(rows: pd.DataFrame) -> np.ndarray:
    start, end = (rows[name].to_numpy("datetime64[D]").view(np.int64) for name in ("start", "end"))
    return (start + end) / 2 + dt.date(1970, 1, 1).toordinal()


def visits_table(title: str, who: str, rows: Mapping[str, pd.DataFrame], ends: Sequence[dt.date] = ()) -> HtmlTable:
    """Two lines in each cell: the visits, and their completeness. `rows` are parts of `caseloads`, by their headings.

    The columns are months; or quarters or years, if there would be too many. They reach to the `ends`, so that a month
    without visits shows there too.
    """
    days = pd.concat([own["month"] for own in rows.values()]).dropna()
    titles, starts = _periods([*map(pd.Timestamp, ends), *(days.agg(["min", "max"]) if len(days) else ())])
    cells = []
    for name, own in rows.items():
        months, counts = own["month"].to_numpy("datetime64[D]"), own[["visits", "usable", "due"]].to_numpy().T
        column = np.where(np.isnat(months), 0, np.searchsorted(starts, months, side="right"))  # 0 for no date
        by_period = np.array([np.bincount(column, each, len(titles) + 1) for each in counts])
        cells.append([name, *map(_visits_cell, *by_period[:, 1:]), _visits_cell(*by_period.sum(axis=1))])
    frame = pd.DataFrame(cells, columns=["name", *titles, "All"], dtype=object)
    columns = [HtmlColumn(each.replace(" ", "\n"), each, numeric=True) for each in [*titles, "All"]]
    note = "Each cell has the visits, and the share of their values that can be used."
    return table(title, frame, [HtmlColumn(who, "name", lambda name: name), *columns], note)


def _periods(days: Sequence[pd.Timestamp]) -> tuple[list[str], np.ndarray]:
    """The titles and first days of those that span these days."""
    titles, starts = [], np.empty(0, "datetime64[D]")
    for length, form in _PERIOD_TITLES.items() if days else ():
        periods = pd.period_range(min(days), max(days), freq=length)
        titles, starts = list(periods.strftime(form)), periods.start_time.to_numpy("datetime64[D]")
        if len(titles) <= _MOST_PERIODS:
            break
    return titles, starts


def _visits_cell(visits: float, usable: float, due: float) -> str:
    return f"{visits:,.0f}\n{percentage(usable / due) if due else NOTHING}" if visits else "0"


def completeness(caseloads: pd.DataFrame) -> str:
    due = caseloads["due"].sum()
    return percentage(caseloads["usable"].sum() / due) if due else NOTHING


def same_visit_first(agreement: pd.DataFrame) -> pd.DataFrame:
    return agreement.sort_values("repeat", key=lambda repeats: repeats != SAME_VISIT, kind="stable")


def agreement_table(
    title: str, rows: pd.DataFrame, first: HtmlColumn, wording: Wording, beside: pd.DataFrame | None = None
) -> HtmlTable:
    """`first` says whose each row is, or takes `what`: its outcome and repeat. `beside` goes in brackets."""
    others = {} if beside is None else {(row.outcome, row.repeat): row for row in beside.itertuples()}
    records = []
    for row in same_visit_first(rows).itertuples():
        words, alike = wording.on(row.outcome), filter(None, [row, others.get((row.outcome, row.repeat))])
        figures = [
            (f"{each.share_within:.0%}", words.number(each.within_sd), f"{each.icc:.{3 if each.icc > 0.99 else 2}f}")
            for each in alike
        ]
        within, sd, icc = (_in_brackets(*each) for each in zip(*figures, strict=True))
        has_limit = not np.isnan(row.limit)
        records.append(
            {
                **{"evaluator": row.evaluator, "what": f"{row.outcome}, {row.repeat}", "pairs": row.pairs},
                **{"limit": f"{row.limit:g} {words.unit}".strip() if has_limit else None},
                **{"within": within if has_limit else None, "sd": sd, "icc": icc},
            }
        )
    frame = pd.DataFrame(records, dtype=object)
    limits, units = set(frame["limit"]), {wording.on(outcome).unit for outcome in rows["outcome"]}
    columns = [
        first,
        count("Pairs", "pairs"),
        *([HtmlColumn("Limit", "limit", numeric=True)] if len(limits) > 1 else []),
        HtmlColumn(f"Within {limits.pop() if len(limits) == 1 else 'it'}", "within", numeric=True),
        HtmlColumn(f"SD, {units.pop()}".removesuffix(", ") if len(units) == 1 else "SD", "sd", numeric=True),
        HtmlColumn("ICC", "icc", numeric=True),
    ]
    return table(capitalised(title), frame, columns)


def _in_brackets(own: str, other: str | None = None) -> str:
    """An ICC has no value where every reading is the same."""
    return (own if other is None else f"{own} ({other})").replace("nan", NOTHING).replace("-", "−")
