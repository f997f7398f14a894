"""One finding close up: its evidence, its pictures and its checklist."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from evalqc.detect.descriptions.repeats import retested_outcomes
from evalqc.report.axes import shift_axis
from evalqc.report.cards import rows_about, rows_of_fault
from evalqc.report.chart import Axis, Chart, Curve, Numbers, Points, shortened, zero_line
from evalqc.report.comparison import reference_of, shift_title
from evalqc.report.controls import CONTROL_TABLES, charts_of_finding
from evalqc.report.distribution import distribution_chart
from evalqc.report.svg import draw
from evalqc.report.timeline import course_chart, pattern_chart
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import Finding
from evalqc.study.settings.frequencies import hertz
from evalqc.study.words import capitalised

CLOSEUP_TABLES = ("course", "profile", "fits", "pattern_figures", "pattern_values", *CONTROL_TABLES)

_SIDE_STYLES = ("first", "second", "third", "fourth")
_MOST_OUTCOMES = 16
_ALIKE_SCALES = 3  # outcomes share an axis in their own unit if their scatter is within this factor


class Closeup(NamedTuple):
    headline: str
    evidence: str
    pictures: list[Markup]
    checklist: tuple[str, ...]


def closeup_of(
    finding: Finding, tables: Mapping[str, pd.DataFrame], repairs: Sequence[dt.date], wording: Wording
) -> Closeup:
    checks = charts_of_finding(finding, tables, repairs, wording) if finding.device_checks else []
    return Closeup(
        headline=capitalised(wording.headline(finding)),
        evidence=" ".join(wording.evidence(finding)),
        pictures=list(map(draw, [*charts_of(finding, tables, repairs, wording), *checks])),
        checklist=wording.checklist(finding),
    )


def charts_of(
    finding: Finding, tables: Mapping[str, pd.DataFrame], repairs: Sequence[dt.date], wording: Wording
) -> list[Chart]:
    if finding.kind.source == "log":
        return charts_of_finding(finding, tables, repairs, wording)
    if not finding.kind.has_profile:
        figures = rows_about(finding.subject, tables["pattern_figures"])
        periods = figures[figures["pattern"] == finding.pattern].dropna(subset="observed").sort_values("start")
        bins = rows_about(finding.subject, tables["pattern_values"])
        bins = bins[bins["pattern"] == finding.pattern]
        return [
            *([distribution_chart(finding, bins, wording)] if len(bins) else []),
            *([pattern_chart(finding, periods, repairs, wording)] if len(periods) else []),
        ]
    course = rows_of_fault(finding, tables["course"]).dropna(subset=["start", "end", "shift"]).sort_values("start")
    charts = [course_chart(finding, course, repairs, wording)] if len(course) > 1 else []
    profile, is_audiogram = _profile(finding, tables["profile"], wording), wording.preset.picture == "audiogram"
    if is_audiogram:  # which has no place for events, and says nothing about them
        profile = profile[
            ~profile["outcome"].isin(tables["fits"].dropna(subset="kind")["outcome"]) & (finding.outcome_kind is None)
        ]
        profile = profile[~profile["outcome"].isin(retested_outcomes(list(wording.units)).keys() - {finding.outcome})]
    if len(profile) <= 1:
        return charts
    when = (", while it lasted" if finding.until else ", since the onset") if profile["since_onset"].any() else ""
    reference = reference_of(finding.subject)
    if is_audiogram:
        return [*charts, _audiogram(profile, when, reference, wording)]
    return [
        *charts,
        _neutral_profile(profile, tables["fits"].set_index("outcome")["residual_sd"], when, reference, wording),
    ]


def by_side(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Right before left, as audiograms have it; the empty name for outcomes without sides."""
    groups = dict(iter(rows.groupby(rows["side"].fillna(""))))
    return {side: groups[side] for side in sorted(groups, key=lambda side: (side != "right", side != "left", side))}


def _profile(finding: Finding, profile: pd.DataFrame, wording: Wording) -> pd.DataFrame:
    """The subject's shifts while the fault lasted, in the study's order of outcomes."""
    rows, outcomes = rows_of_fault(finding, profile).dropna(subset="shift"), list(wording.units)
    recent = rows["since_onset"].astype(bool)
    rows = rows[recent] if (finding.onset or finding.until) and recent.any() else rows[~recent]
    present = set(rows["outcome"])
    affected_first = sorted(filter(present.__contains__, outcomes), key=lambda name: name not in finding.outcomes)
    kept = set(affected_first[:_MOST_OUTCOMES])
    places = {name: place for place, name in enumerate(filter(kept.__contains__, outcomes))}
    rows = rows.assign(place=rows["outcome"].map(places)).dropna(subset="place").sort_values("place")
    tips = [
        f"{name}: {wording.on(name).amount(shift)}" for name, shift in zip(rows["outcome"], rows["shift"], strict=True)
    ]
    return rows.assign(tip=tips)


def _audiogram(profile: pd.DataFrame, when: str, reference: str, wording: Wording) -> Chart:
    """Higher thresholds go down, frequencies go by octaves, the right ear is a circle and the left a cross."""
    names = list(profile["outcome"].unique())
    kilohertz = [each / 1000 for name in names if (each := hertz(name, small_is_kilohertz=True))]
    if len(set(kilohertz)) == len(names):
        places, labels, title = np.log2(kilohertz), [f"{each:g}" for each in kilohertz], "Frequency (kHz)"
    else:
        places, title = np.arange(len(names), dtype=float), "Outcome"
        labels = [shortened(name, max(3, 44 // len(names))) for name in names]
    x = Axis(title, places.min() - 0.3, places.max() + 0.3, list(zip(places, labels, strict=True)))
    y = shift_axis(shift_title(wording.on(names[0]), reference), profile[["shift", "lower", "upper"]], reach=10)
    profile = profile.assign(place=profile["outcome"].map(dict(zip(names, places, strict=True)))).sort_values("place")
    return Chart(
        title=f"The shift as an audiogram{when}",
        caption=f"Below the line, thresholds read higher (worse) than {reference}. Bars are 95% intervals.",
        x=x,
        y=Axis(y.title, y.end, y.start, y.ticks),
        points=_sides(profile, wording, 0.014 * (x.end - x.start), sideways=False),
        curves=[zero_line(x, capitalised(reference))],
    )


def _neutral_profile(profile: pd.DataFrame, scatters: pd.Series, when: str, reference: str, wording: Wording) -> Chart:
    title, sizes = shift_title(wording, reference), ["shift", "lower", "upper"]
    scatter = profile["outcome"].map(scatters)
    unlike_units = len({wording.on(outcome).unit for outcome in profile["outcome"]}) > 1
    if (scatter > 0).all() and (unlike_units or scatter.max() > _ALIKE_SCALES * scatter.min()):
        title = "Shift, in residual standard deviations"
        profile = profile.assign(**{size: profile[size] / scatter for size in sizes})
    names = list(profile["outcome"].unique())
    y = Axis("", len(names) - 0.5, -0.5, [(place, shortened(name, 15)) for place, name in enumerate(names)])
    return Chart(
        title=f"The shift by outcome{when}",
        caption="Bars are 95% intervals.",
        x=shift_axis(title, profile[sizes]),
        y=y,
        points=_sides(profile, wording, 0.25, sideways=True),
        curves=[Curve("centre", capitalised(reference), [0.0, 0.0], [y.start, y.end])],
        sideways=True,
    )


def _sides(profile: pd.DataFrame, wording: Wording, apart: float, *, sideways: bool) -> list[Points]:
    """A series for each side, set a little apart so that their intervals do not hide each other."""
    sides = list(by_side(profile).items())[: len(_SIDE_STYLES)]
    conventional = {"right": "first", "left": "second"} if wording.preset.side else {}
    spare = iter(_SIDE_STYLES[len(conventional) :] + _SIDE_STYLES)
    return [
        _points(
            conventional.get(side) or next(spare) if side else "judged",
            capitalised(wording.side(side)),
            rows.assign(place=rows["place"] + apart * (order - (len(sides) - 1) / 2)),
            sideways=sideways,
        )
        for order, (side, rows) in enumerate(sides)
    ]


def _points(style: str, legend: str, rows: pd.DataFrame, *, sideways: bool) -> Points:
    def numbers(column: str) -> Numbers:
        return rows[column].to_numpy(dtype=float)

    x, y = (numbers("shift"), numbers("place")) if sideways else (numbers("place"), numbers("shift"))
    return Points(
        style=style,
        legend=legend,
        x=x,
        y=y,
        lower=numbers("lower"),
        upper=numbers("upper"),
        tips=list(rows["tip"]),
        joined=not sideways,
    )
