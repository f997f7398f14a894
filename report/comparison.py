"""Pictures of all evaluators on one outcome: their effects, and the funnel against caseload."""

import numpy as np
import pandas as pd

from evalqc.detect.families import Family, Sums
from evalqc.report.axes import caseload_axis, ratio_axis, shift_axis
from evalqc.report.chart import Axis, Chart, Curve, Label, Numbers, Points, place_labels, shortened, zero_line
from evalqc.report.privacy import FEWEST_PARTICIPANTS
from evalqc.report.wording import Wording
from evalqc.study.subject import WHOLE_STUDY, Subject
from evalqc.study.words import capitalised, counted

Z_95 = 1.959964
_LIMITS = (("inner", "95% limits", Z_95), ("outer", "99.9% limits", 3.290527))
_LEGENDS = {"clear": "Not flagged", "watch": "Watched", "flag": "Flagged"}
_MOST_LABELS = 10
_MOST_TICKS = 10
_MOST_TIPS = 100


def drawable(standings: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """The outcome's tested evaluators, lowest shift first."""
    shown = (standings["status"] != "untestable") & (standings["participants"] >= FEWEST_PARTICIPANTS)
    rows = standings[shown & (standings["outcome"] == outcome) & np.isfinite(standings["shift"].astype(float))]
    return rows.sort_values(["shift", "evaluator"], ignore_index=True)


def effects_chart(rows: pd.DataFrame, wording: Wording) -> Chart:
    """Everyone's shift with its interval, lowest first. `rows` come from `drawable`."""
    ranks = np.arange(len(rows), dtype=float)
    named = len(rows) <= _MOST_TICKS and rows["evaluator"].str.len().max() <= 40 // len(rows)
    margin = max(0.6, 0.025 * len(rows))
    ticks = [(rank, shortened(name)) for rank, name in zip(ranks, rows["evaluator"], strict=True)] if named else []
    x = Axis(f"{counted(len(rows), wording.evaluator)}, lowest to highest", -margin, len(rows) - 1 + margin, ticks)
    y = shift_axis(shift_title(wording), rows[["shift", "lower", "upper"]])
    return Chart(
        title=f"Each {wording.evaluator} against the rest",
        caption="Bars are 95% intervals. About one in twenty misses the line by chance alone.",
        x=x,
        y=y,
        points=_by_status(rows, ranks, wording, intervals=True),
        curves=[zero_line(x, "Trimmed mean")],
        labels=[] if named else _labels(rows, x.share(ranks), y.share(rows["shift"])),
    )


def funnel_chart(rows: pd.DataFrame, wording: Wording, spread: float = 0.0) -> Chart:
    """Shift against caseload, inside the limits that chance alone would give an evaluator of typical precision.

    `spread` is the standard deviation between evaluators that the study accepts as ordinary.
    """
    caseloads = rows["participants"].to_numpy(dtype=float)
    x = caseload_axis(caseloads)
    grid = np.linspace(x.start, x.end, 40)
    errors = standard_errors(rows) * np.sqrt(caseloads)
    typical = np.hypot(float(errors.median()) / np.sqrt(np.exp(grid)), spread)
    y = shift_axis(shift_title(wording), rows["shift"], reach=np.nan_to_num(max(Z_95 * typical[0], 4 * typical[-1])))
    reach = "chance and ordinary spread" if spread else "chance"
    there_and_back = np.r_[grid, np.nan, grid]
    limits = [Curve(style, text, there_and_back, z * np.r_[typical, np.nan, -typical]) for style, text, z in _LIMITS]
    return Chart(
        title="Shift against caseload",
        caption=f"Small caseloads scatter more. The limits show the reach of {reach}; they do not decide a flag.",
        x=x,
        y=y,
        points=_by_status(rows, np.log(caseloads), wording, intervals=False),
        curves=[zero_line(x, ""), *limits],
        labels=_labels(rows, x.share(np.log(caseloads)), y.share(rows["shift"])),
    )


def ratio_funnel_chart(rows: pd.DataFrame, family: Family, wording: Wording, spread: float = 0.0) -> Chart:
    """For events: the odds ratio or rate ratio against the events expected. `spread` is in the outcome's units."""
    expected, ratios = (rows[name].to_numpy(dtype=float) for name in ("expected", "ratio"))
    x = caseload_axis(expected, "Events expected")
    grid = np.linspace(x.start, x.end, 40)
    limits = _ratio_limits(rows, family, np.exp(grid), spread)
    y = ratio_axis(
        f"{capitalised(str(family.ratio))} (log scale)", ratios, reach=np.nan_to_num(1.2 * limits[1, 1, -1], nan=1)
    )
    with np.errstate(divide="ignore"):
        heights = np.log(ratios)
    heights = np.nan_to_num(heights, neginf=y.ticks[0][0], posinf=y.ticks[-1][0])
    # A limit stops short of the ticks for 0 and infinity, which are not to scale.
    gap = 0.1 * (y.end - y.start)
    limits[limits < heights[ratios == 0].max(initial=-np.inf) + gap] = np.nan
    limits[limits > heights[np.isinf(ratios)].min(initial=np.inf) - gap] = np.nan
    there_and_back, reach = np.r_[grid, np.nan, grid], "chance and ordinary spread" if spread else "chance"
    curves = [
        Curve(style, text, there_and_back, np.r_[upper, np.nan, lower])
        for (style, text, _), (lower, upper) in zip(_LIMITS, limits, strict=True)
    ]
    return Chart(
        title="Events against those expected",
        caption=f"A ratio of 1 is as expected. The limits show the reach of {reach}; they do not decide a flag.",
        x=x,
        y=y,
        points=_by_status(rows.assign(height=heights), np.log(expected), wording, intervals=False),
        curves=[zero_line(x, ""), *curves],
        labels=_labels(rows, x.share(np.log(expected)), y.share(heights)),
    )


def _ratio_limits(rows: pd.DataFrame, family: Family, expected: Numbers, spread: float) -> Numbers:
    """(limits, lower and upper, expected): the log ratios that are so surprising; NaN where none is.

    They follow the deviance, widened by as much as the evaluators' own intervals exceed the exact ones.
    """
    # A shift is the events beyond those expected, for each measurement.
    usual = (rows["expected"] * rows["shift"] / (rows["observed"] - rows["expected"])).where(lambda mean: mean > 0)
    mean = np.array(usual.fillna(rows["expected"] / rows["participants"]).median())
    if not 0 < family.variance(mean) < np.inf:
        return np.full((len(_LIMITS), 2, len(expected)), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        exact = [
            np.ptp(family.link(family.limits(*pair)))
            for pair in zip(rows["observed"], rows["expected"] / mean, strict=True)
        ]
        widths = (np.log(rows["ratio_upper"] / rows["ratio_lower"]) / exact).dropna()
    dispersion = max(float(widths.median()) ** 2, 1) if len(widths) else 1
    tried, limits = np.linspace(-8, 8, 641), []
    for events in expected:
        trials = events / mean
        seen = trials * family.mean(family.link(mean) + tried)
        found = family.estimate(Sums(seen - events, trials * family.variance(mean), events, trials), 0, 0)
        deviates = found.mean / np.sqrt(dispersion * found.variance + (spread / family.variance(mean)) ** 2)
        ends = [(-z, z) for *_, z in _LIMITS]
        limits.append(np.interp(ends, np.maximum.accumulate(deviates), tried, left=np.nan, right=np.nan))
    return np.stack(limits, axis=-1)


def reference_of(subject: Subject) -> str:
    """What a shift is measured from. The whole study has no others."""
    return "before" if subject == WHOLE_STUDY else "the others"


def shift_title(wording: Wording, reference: str = "the others") -> str:
    return f"Shift from {reference}{f' ({wording.unit})' if wording.unit else ''}"


def standard_errors(rows: pd.DataFrame) -> pd.Series:
    return (rows["upper"] - rows["lower"]) / (2 * Z_95)


def _by_status(rows: pd.DataFrame, x: Numbers, wording: Wording, *, intervals: bool) -> list[Points]:
    groups = {status: rows[rows["status"] == status] for status in _LEGENDS}
    return [
        Points(
            style=status,
            legend=_LEGENDS[status],
            x=x[group.index],
            y=group.get("height", group["shift"]).to_numpy(),
            lower=group["lower"].to_numpy() if intervals else None,
            upper=group["upper"].to_numpy() if intervals else None,
            tips=_tips(group, wording) if len(group) <= _MOST_TIPS else (),
        )
        for status, group in groups.items()
        if len(group)
    ]


def _tips(rows: pd.DataFrame, wording: Wording) -> list[str]:
    if "expected" in rows and rows["expected"].notna().all():
        return [
            f"{shortened(name, 60)}: {counted(round(seen), 'event')}, {expected:,.1f} expected"
            for name, seen, expected in zip(rows["evaluator"], rows["observed"], rows["expected"], strict=True)
        ]
    return [
        f"{shortened(name, 60)}: {wording.amount(shift)}, {counted(participants, 'participant')}"
        for name, shift, participants in zip(rows["evaluator"], rows["shift"], rows["participants"], strict=True)
    ]


def _labels(rows: pd.DataFrame, x: Numbers, y: Numbers) -> list[Label]:
    """Name the flagged first, then the watched, each by size."""
    marked = rows.assign(size=rows["shift"].abs())[rows["status"] != "clear"]
    chosen = marked.sort_values(["status", "size"], ascending=[True, False]).head(_MOST_LABELS)
    return place_labels(list(chosen["evaluator"]), x[chosen.index], y[chosen.index])
