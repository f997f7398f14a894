"""Axes with ticks from matplotlib's locators, few enough for a phone."""

import datetime as dt
import math
from collections.abc import Sequence

import numpy as np
from matplotlib import dates, ticker
from numpy.typing import ArrayLike

from evalqc.report.chart import Axis, Numbers

_MARGIN = 0.06  # of an axis's span, at each end
_MOST_DATE_TICKS = 6
_NARROW_RATIO = 6  # a logarithmic axis that spans less has too few powers for ticks of its own kind
_WIDE_RATIO = 200  # and one that spans more has room for the powers of ten alone


def shift_axis(title: str, values: ArrayLike, *, reach: float = 0.0) -> Axis:
    """With signed ticks. It holds every value, and at least `reach` either side of zero."""
    low, high = _span(values, reach)
    return Axis(title, low, high, [(tick, _abbreviated(tick, plus="+")) for tick in _round_numbers(low, high)])


def figure_axis(title: str, values: ArrayLike, *, shares: bool) -> Axis:
    """From zero, so that the distance between two figures is not exaggerated."""
    low, high = _span(values, 0.0)
    ticks = [tick for tick in _round_numbers(low, high) if not shares or 0 <= tick <= 1]
    return Axis(title, low, high, [(tick, f"{100 * tick:.4g}%" if shares else _abbreviated(tick)) for tick in ticks])


def level_axis(title: str, values: ArrayLike) -> Axis:
    """Around the values, for a measurement whose zero is of no interest."""
    middle = float(np.nanmedian(np.asarray(values, dtype=float)))
    low, high = (middle + end for end in _span(np.asarray(values, dtype=float) - middle, 0.0))
    return Axis(title, low, high, [(tick, _abbreviated(tick)) for tick in _round_numbers(low, high)])


def ratio_axis(title: str, ratios: Numbers, *, reach: float) -> Axis:
    """Logarithmic, and at least `reach` either side of 1. 0 and infinity get a tick of their own at the ends."""
    with np.errstate(divide="ignore"):
        low, high = _span(np.log(ratios), reach)
    ticks = _log_ticks(math.exp(low), math.exp(high))
    step = 0.15 * (high - low)
    if (ratios == 0).any():
        ticks, low = [(low - step, "0"), *ticks], low - 1.3 * step
    if np.isinf(ratios).any():
        ticks, high = [*ticks, (high + step, "∞")], high + 1.3 * step
    return Axis(title, low, high, ticks)


def caseload_axis(caseloads: Numbers, title: str = "Participants") -> Axis:
    low, high = caseloads.min() / 1.15, caseloads.max() * 1.15
    ticks = _log_ticks(low, high, integer=high > 2)
    return Axis(f"{title} (log scale)", math.log(low), math.log(high), ticks)


def date_axis(days: Sequence[dt.date]) -> Axis:
    """Its coordinates are the days' ordinals."""
    first, last = min(days), max(days)
    margin = dt.timedelta(max(2, (last - first).days // 50))
    start, end = (dt.datetime.combine(day, dt.time(), dt.UTC) for day in (first - margin, last + margin))
    locator = dates.AutoDateLocator(dt.UTC, minticks=2, maxticks=_MOST_DATE_TICKS)
    locator.intervald[dates.DAILY] = [1, 2, 4, 7, 14, 21]
    ticks = [tick.date() for tick in dates.num2date(locator.tick_values(start, end), dt.UTC) if start <= tick <= end]
    by_month = all(tick.day == 1 for tick in ticks)

    def label(tick: dt.date) -> str:
        if not by_month:
            return f"{tick.day} {tick:%b}"
        return f"{tick:%Y}" if tick.month == 1 and first.year < last.year else f"{tick:%b}"

    years = str(first.year) if first.year == last.year else f"{first.year} to {last.year}"
    return Axis(years, start.toordinal(), end.toordinal(), [(float(tick.toordinal()), label(tick)) for tick in ticks])


def _span(values: ArrayLike, reach: float) -> tuple[float, float]:
    finite = np.asarray(values, dtype=float).ravel()
    finite = finite[np.isfinite(finite)]
    low, high = finite.min(initial=-reach), finite.max(initial=reach)
    margin = _MARGIN * (high - low) or 1.0
    return float(low - margin), float(high + margin)


def _round_numbers(low: float, high: float) -> list[float]:
    power = 10.0 ** math.floor(math.log10(high - low))  # the locator takes a very short span for none
    ticks = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low / power, high / power)
    return [tick for tick in (round(float(each), 9) * power for each in ticks) if low <= tick <= high]


def _log_ticks(low: float, high: float, *, integer: bool = False) -> list[tuple[float, str]]:
    if high / low < _NARROW_RATIO:
        locator: ticker.Locator = ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=1)
    else:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high / low < _WIDE_RATIO else (1,), numticks=10)
    return [(math.log(tick), f"{tick:,.10g}") for tick in locator.tick_values(low, high) if low <= tick <= high]


def _abbreviated(tick: float, plus: str = "") -> str:
    unit, suffix = next((pair for pair in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if abs(tick) >= pair[0]), (1.0, ""))
    return f"{plus if tick > 0 else '−'}{abs(tick) / unit:.4g}{suffix}" if tick else "0"
