"""Share alpha among the detectors, and turn each share into a threshold for a squared normal deviate.

The nightly thresholds come from the rate at which a Gaussian process crosses a high level (Siegmund 1985; Siegmund and
Venkatraman 1995). The chances are added up as if no two detectors ever fired together, which errs on the safe side.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from evalqc.detect.arrays import Codes, Floats
from evalqc.detect.calibrated.scores import Channel
from evalqc.detect.calibrated.visits import Visits

# Any shares keep the promise; these say only where power matters most.
DEVICE_SHARE = 0.3
_RECENT_SHARE = {True: 0.75, False: 0.1}  # nightly or not
_ASYMMETRY_SHARE = {True: 0.2, False: 0.1}
_POOLED_SHARE = 0.5

_HALF_SPENT = 4.0  # a subject has used half of the cumulative share when their caseload has grown by exp(this)
_WINDOWS_PER_DOUBLING = 4
_WINDOW_STEP = math.log(2) / _WINDOWS_PER_DOUBLING
_SHORT_WINDOW = 12  # visits
_YEAR, _MONTH = 365, 30
_LOG_STEP = 0.1  # of the sum over window lengths


def channel_shares(channels: tuple[Channel, ...], usable: ArrayLike, nightly: bool) -> Floats:
    """Each channel's share; they add up to 1 over the usable ones."""
    asymmetry = np.array([channel.asymmetry for channel in channels])
    pooled = np.array([channel.outcome is None for channel in channels])
    shares = np.zeros(len(channels))
    for kind, share in ((False, 1 - _ASYMMETRY_SHARE[nightly]), (True, _ASYMMETRY_SHARE[nightly])):
        alike = (asymmetry == kind) & np.asarray(usable)
        for part, portion in ((alike & pooled, _POOLED_SHARE), (alike & ~pooled, 1 - _POOLED_SHARE)):
            shares[part] = portion / max(part.sum(), 1)
        if alike.any():
            shares[alike] *= share / shares[alike].sum()
    return shares / (shares.sum() or 1)


def recent_share(nightly: bool) -> float:
    return _RECENT_SHARE[nightly]


def window_starts(night: int) -> Codes:
    """The first nights of the recent windows: each of the last eight, then four for each doubling of the length."""
    starts, step = set(range(night - _WINDOWS_PER_DOUBLING + 1, night + 1)), 1
    while step * _WINDOWS_PER_DOUBLING <= night:
        newest = (night // step - _WINDOWS_PER_DOUBLING) * step
        starts.update(range(newest, newest - _WINDOWS_PER_DOUBLING * step, -step))
        step *= 2
    return np.array(sorted(start for start in starts if start > 0), dtype=np.intp)


def short_window_penalty(visits: Floats) -> Floats:
    """Short windows are the most numerous, and show only gross shifts that need no help: they get less of alpha."""
    return 4 * np.log(np.maximum(_SHORT_WINDOW / np.maximum(visits, 1), 1))


def one_look_threshold(alpha: ArrayLike, subjects: ArrayLike) -> Floats:
    """Sidak's, which holds whatever the correlation between the subjects."""
    return ndtri(-np.expm1(np.log1p(-np.asarray(alpha)) / subjects) / 2) ** 2


def cumulative_threshold(alpha: Floats, counts: Floats, least: int) -> Floats:
    """For a subject with `counts` visits, tested after each one since the `least`: `alpha` in all, for ever.

    On the clock u = log(count / least) the standardised mean crosses z at the rate z phi(z) nu(z / sqrt(count)). The
    threshold sets that rate to alpha H / (H + u)^2, whose integral is alpha. The calendar plays no part in it.
    """
    counts = np.maximum(counts, least)
    rate = alpha * _HALF_SPENT / (_HALF_SPENT + np.log(counts / least)) ** 2
    squares = once = ndtri(alpha / 2) ** 2 + np.zeros_like(counts)
    for _ in range(3):
        z = np.sqrt(squares)
        looks = z * _overshoot(z / np.sqrt(counts)) + 2 / (z * _HALF_SPENT)  # the last term pays for the first look
        squares = np.maximum(2 * np.log(looks / (rate * math.sqrt(2 * math.pi))), once)
    return squares


def yearly_visits(visits: Visits, night: int) -> float:
    """A year's visits at the pace of the last month or of the last year, whichever is faster."""
    dated = int(np.isnat(visits.dates[0]))
    days = visits.dates[dated : night + 1].view(np.int64)
    paces = []
    for span in (_MONTH, _YEAR):
        before = dated + int(np.searchsorted(days, days[-1] - span, side="right")) - 1
        paces.append((visits.count_by(night) - visits.count_by(before)) / min(span, days[-1] - days[0] + 1))
    return float(max(paces) * _YEAR)


def recent_threshold(alpha: float, subjects: int, caseload: float, yearly: float, least: int) -> float:
    """For the best of all windows of all subjects: tonight, and over the `yearly` visits of a year (0 for one look).

    `caseload` is that of the subject of an average visit, and bounds the length of a window.
    """
    return _recent_threshold(float(f"{alpha:.6g}"), subjects, _rounded_up(caseload / least), _rounded_up(yearly), least)


@lru_cache(maxsize=4096)
def _recent_threshold(alpha: float, subjects: int, growth: float, yearly: float, least: int) -> float:
    batch = max(yearly / (_YEAR * subjects), 1)  # visits that reach a subject between two looks
    shortest = max(least, batch)
    lengths = shortest * np.exp(np.arange(_LOG_STEP / 2, math.log(max(least * growth / shortest, 2)), _LOG_STEP))
    shares = np.exp(-short_window_penalty(lengths) / 2) / lengths

    def excess(z: float) -> float:
        density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        windows = math.log(max(growth, 1)) * z * density * float(_overshoot(np.array(z * math.sqrt(_WINDOW_STEP))))
        ends = _overshoot(z * np.sqrt(batch / lengths))
        starts = _overshoot(z * np.sqrt(np.maximum(batch / lengths, _WINDOW_STEP)))
        # Windows of the least length lie on the edge of the range, and so count for more.
        edge = z * density * float(_overshoot(z * np.sqrt(2 * batch / lengths[:1]))[0]) * shares[0]
        each_visit = z**3 * density / 2 * _LOG_STEP * float(starts * ends @ shares) + edge
        return subjects * (2 * float(ndtr(-z)) + windows) + yearly * each_visit - alpha

    return float(brentq(excess, 1, 37, xtol=1e-6) ** 2) if excess(1) > 0 else 1.0


def _overshoot(x: Floats) -> Floats:
    """Siegmund's nu: how much less often a walk in steps crosses a level than a continuous one."""
    half = x / 2
    below = ndtr(half)
    return (below - 0.5) / half / (half * below + np.exp(-(half**2) / 2) / math.sqrt(2 * math.pi))


def _rounded_up(value: float) -> float:
    """To a step of 10%, so that a threshold can be reused from night to night."""
    return float(1.1 ** math.ceil(math.log(value, 1.1))) if value > 0 else 0.0
