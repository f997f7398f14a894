"""The picture of values that are avoided: how a subject's values are spread, over how the others' are."""

import numpy as np
import pandas as pd

from evalqc.report.axes import figure_axis, level_axis
from evalqc.report.chart import Band, Chart, Curve, Points, shortened
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import Finding
from evalqc.study.words import capitalised

_BAR = 0.45  # half of a bar's width, in bins


def distribution_chart(finding: Finding, bins: pd.DataFrame, wording: Wording) -> Chart:
    """`bins` are the finding's rows of `pattern_values`, in their order."""
    lows, highs, values = (bins[name].to_numpy(dtype=float) for name in ("low", "high", "value"))
    width = highs[1] - lows[1] if len(bins) > 2 else 1.0
    places = np.where(np.isnan(lows), highs - width, lows) + (width / 2 if np.isnan(values).all() else 0)
    unit = bins["unit"].fillna("").iloc[0]
    title = finding.outcome if len(finding.outcomes) == 1 else "Value"
    x = level_axis(f"{title} ({unit})" if unit else title, [places[0] - width / 2, places[-1] + width / 2])
    y = figure_axis("Share of values", bins[["observed", "expected"]], shares=True)
    shown = bins["observed"].notna().to_numpy()
    avoided, shares = places[bins["is_avoided"].to_numpy(dtype=bool)], bins["observed"].to_numpy(dtype=float)
    bands = [
        Band("usual", "" if at else "The others", (place - _BAR * width, place + _BAR * width), (0, share))
        for at, (place, share) in enumerate(zip(places, bins["expected"].fillna(0), strict=True))
    ]
    if len(avoided):
        bands.append(Band("case", "Avoided", (avoided[0] - width / 2, avoided[-1] + width / 2), (y.start, 0)))
    theirs = Points(
        style="judged",
        legend=capitalised(shortened(wording.subject(*finding.subject), 40)),
        x=places[shown],
        y=shares[shown],
        tips=[f"{_name(lows[at], highs[at], values[at])}: {shares[at]:.0%}" for at in np.flatnonzero(shown)],
    )
    withheld = " A share that rests on one or two participants is left out."
    return Chart(
        title="Which values are recorded",
        caption="The first and the last bar also hold all values beyond them."
        + withheld * bool(bins[["observed", "expected"]].isna().any(axis=None)),
        x=x,
        y=y,
        points=[theirs],
        curves=[Curve("judged", "", np.repeat(theirs.x, 3), np.outer(theirs.y, [0, 1, np.nan]).ravel())],
        bands=bands,
    )


def _name(low: float, high: float, value: float) -> str:
    if np.isnan(low + high):
        return f"Below {high:.5g}" if np.isnan(low) else f"From {low:.5g}"
    return f"{low:.5g} to under {high:.5g}" if np.isnan(value) else f"{value:.5g}"
