"""Pictures of one finding over time: a shift's course, or a pattern's figure beside the others'."""

import datetime as dt
from collections.abc import Sequence

import numpy as np
import pandas as pd

from evalqc.report.axes import date_axis, figure_axis, shift_axis
from evalqc.report.chart import Axis, Chart, Curve, Points, shortened, zero_line
from evalqc.report.comparison import reference_of, shift_title
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import Finding
from evalqc.study.words import capitalised, day

_Event = tuple[str, str, dt.date]  # its style, legend and day


def course_chart(finding: Finding, course: pd.DataFrame, repairs: Sequence[dt.date], wording: Wording) -> Chart:
    words, events = wording.on(finding.outcome), _events(finding, repairs)
    x = _time_axis(course, events)
    y = shift_axis(shift_title(words, reference_of(finding.subject)), course[["shift", "lower", "upper"]])
    earlier = course["before_fix"].astype(bool)
    groups = [
        ("earlier", "Before the repair", course[earlier]),
        ("judged", "Judged" * earlier.any().item(), course[~earlier]),
    ]
    side = f", {words.side(finding.side)}" if finding.side else ""
    return Chart(
        title=f"Over time: {finding.outcome}{side}",
        caption="Each point is a period of at least five participants, with its 95% interval.",
        x=x,
        y=y,
        points=[
            Points(
                style=style,
                legend=legend,
                x=_middles(rows),
                y=rows["shift"].to_numpy(dtype=float),
                lower=rows["lower"].to_numpy(dtype=float),
                upper=rows["upper"].to_numpy(dtype=float),
                tips=_tips(rows, [words.amount(shift) for shift in rows["shift"]]),
                joined=True,
            )
            for style, legend, rows in groups
            if len(rows)
        ],
        curves=[zero_line(x, capitalised(reference_of(finding.subject))), *_event_lines(events, y)],
    )


def pattern_chart(finding: Finding, periods: pd.DataFrame, repairs: Sequence[dt.date], wording: Wording) -> Chart:
    """`periods` are the finding's rows of `pattern_figures`. A single one has no course, and is drawn as two points."""
    title, shares = str(periods["label"].iloc[0]), bool(periods["is_share"].iloc[0])
    figures = figure_axis("", periods[["observed", "expected"]], shares=shares)
    series = [
        ("judged", capitalised(shortened(wording.subject(*finding.subject), 40)), periods["observed"]),
        ("earlier", "The others", periods["expected"]),
    ]
    shown = "{:.0%}".format if shares else "{:,.3g}".format
    if len(periods) == 1 or periods["start"].isna().any():
        names = Axis("", 1.5, -0.5, [(0, shortened(finding.subject.name, 15)), (1, "The others")])
        points = [
            Points(style=style, legend="", x=values.to_numpy(dtype=float), y=np.full(len(values), float(place)))
            for place, (style, _, values) in enumerate(series)
        ]
        caption = f"{shown(periods['observed'].iloc[-1])}, against {shown(periods['expected'].iloc[-1])}."
        return Chart(title=title, caption=caption, x=figures, y=names, points=points, sideways=True)
    events = _events(finding, repairs)
    return Chart(
        title=title,
        caption="Each point is a period of at least five participants, so single points scatter.",
        x=_time_axis(periods, events),
        y=figures,
        points=[
            Points(
                style=style,
                legend=legend,
                x=_middles(periods[values.notna()]),
                y=values.dropna().to_numpy(dtype=float),
                tips=_tips(periods[values.notna()], list(map(shown, values.dropna()))),
                joined=True,
            )
            for style, legend, values in reversed(series)  # the subject on top
        ],
        curves=_event_lines(events, figures),
    )


def _events(finding: Finding, repairs: Sequence[dt.date]) -> list[_Event]:
    ends = ("onset", "Drift began" if finding.drifting else "Onset", finding.onset), ("ended", "Ended", finding.until)
    estimated = [(style, f"{what}, about {day(date)}", date) for style, what, date in ends if date]
    return [*estimated, *(("repair", f"Repaired {day(date)}", date) for date in repairs)]


def _event_lines(events: Sequence[_Event], y: Axis) -> list[Curve]:
    return [Curve(style, legend, [date.toordinal()] * 2, [y.start, y.end]) for style, legend, date in events]


def _time_axis(periods: pd.DataFrame, events: Sequence[_Event]) -> Axis:
    return date_axis([periods["start"].min().date(), periods["end"].max().date(), *(date for *_, date in events)])


def _middles(periods: pd.DataFrame) -> np.ndarray:
    middles = periods["start"] + (periods["end"] - periods["start"]) / 2
    return np.array([middle.toordinal() for middle in middles], dtype=float)


def _tips(periods: pd.DataFrame, figures: Sequence[str]) -> list[str]:
    return [
        f"{day(start)} to {day(end)}: {figure}"
        for start, end, figure in zip(periods["start"], periods["end"], figures, strict=True)
    ]
