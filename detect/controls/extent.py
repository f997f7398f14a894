"""From the alert of a small shift to its fault: its shape, its start and its end."""

from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Mask
from evalqc.detect.controls.channels import Channels
from evalqc.detect.controls.faults import LogFault
from evalqc.detect.controls.levels import REFERENCES, WILD, Levels
from evalqc.detect.controls.tracks import FEWEST_MOVES, Tracks

MOST_FROM_ONE_CHECK = 5.5  # in a log likelihood ratio, so that a badly seated earphone decides nothing

_LOOK_BACK, _LOOK_AHEAD = 250, 16  # checks from the alert, for a fault's start and shape
_UNLIKELY = 4.6  # a start is ruled out when its log likelihood is so far below the best: a hundred to one
_SURELY_A_DRIFT = 3.0  # in the log likelihood, against a step
_SURELY_OVER = 9.0  # the log likelihood ratio of a return to the baseline
_LATEST = 16  # checks, which give the size of a fault that lasts or has grown


class Sighting(NamedTuple):
    check: int
    start: int  # of the stretch with the most evidence
    channel: int


class Start(NamedTuple):
    likeliest: int
    earliest: int
    is_drift: bool


def trace_fault(
    alert: Sighting, levels: Levels, channels: Channels, repairs: Codes, set_apart: Mask
) -> tuple[LogFault, slice]:
    """The fault, and its checks. It reaches across no repair, and back into no earlier fault."""
    checks, tracks = levels.checks, Tracks(levels, channels)
    opening, closing = checks.opening[alert.check], checks.closing[alert.check]
    after_repairs = opening + np.searchsorted(checks.day[opening:closing], repairs, side="right")
    after_faults = 1 + np.flatnonzero(set_apart[: alert.check, channels.members[:, alert.channel]].all(axis=1))
    bounds = np.concatenate([[alert.check - _LOOK_BACK, opening + REFERENCES[0], closing], after_repairs, after_faults])
    low, high = bounds[bounds <= alert.check].max(), bounds[bounds > alert.check].min()

    # The checks after the alert sharpen the shape, and that the start and the end.
    ahead = min(_find_end(tracks, alert._replace(start=max(alert.start, low)), high), alert.check + 1 + _LOOK_AHEAD)
    alert = alert._replace(start=_find_start(tracks, alert, low, ahead).likeliest)
    alert = alert._replace(channel=_find_shape(tracks, alert, ahead))
    start, earliest, is_drift = _find_start(tracks, alert, low, ahead)
    end = _find_end(tracks, alert._replace(start=start), closing)

    stop = min(end, high)
    latest = slice(start if stop < closing and not is_drift else max(start, stop - _LATEST), stop)
    sizes = levels.values[latest].mean(axis=0) - levels.reference[start]
    is_affected = channels.members[:, alert.channel] & levels.present[start:stop].any(axis=0)
    passing = checks.day[end : end + 1] if end == stop < closing else checks.day[:0]
    if stop == closing:
        passing = checks.day[checks.calibration > checks.calibration[alert.check]]
    fault = LogFault(
        alerts={"control": int(checks.day[alert.check])},
        sizes=np.where(is_affected, sizes, np.nan),
        first=int(checks.day[start]),
        last=int(checks.day[stop - 1]),
        last_good=int(checks.day[earliest - 1]),
        passing_since=int(passing.min()) if len(passing) else None,
        controls=frozenset([int(checks.control[alert.check])]),
        drifting=is_drift,
    )
    return fault, slice(start, stop)


def _find_shape(tracks: Tracks, alert: Sighting, stop: int) -> int:
    """The channel that best explains the stretch; the alert's own, if none can be judged on so little past."""
    past, present = tracks.past(alert.start, np.arange(len(tracks.channels.prior))), tracks.present[alert.start : stop]
    count = np.maximum(present.sum(axis=0), 1)
    mean = ((tracks.scores[alert.start : stop] - past.reference) * present).sum(axis=0) / count
    fit = mean**2 / (2 * (past.variance / count + past.wander)) + np.log(tracks.channels.prior)
    can = tracks.present[alert.check] & (past.known > 0) & (past.moves >= FEWEST_MOVES)
    return int(np.where(can, fit, -np.inf).argmax()) if can.any() else alert.channel


def _find_start(tracks: Tracks, alert: Sighting, low: int, stop: int) -> Start:
    """A step or a ramp c has the log likelihood (c . d)^2 / (2 s^2 c . c), for the departures d from the reference."""
    variance = tracks.past(alert.check, alert.channel).variance
    at = low + np.flatnonzero(tracks.present[low:stop, alert.channel])
    departures = tracks.scores[at, alert.channel] - tracks.past(alert.start, alert.channel).reference
    starts = at[at <= alert.check]
    limit = 2 * abs(np.median(departures[len(starts) - 1 :])) + WILD * np.sqrt(variance)
    departures = np.clip(departures, -limit, limit)  # a slip of the pen is no start
    ramp = np.maximum(np.arange(len(at)) - np.arange(len(starts))[:, None] + 1, 0)
    fits = np.array([(c @ departures) ** 2 / (c * c).sum(axis=1) for c in (np.minimum(ramp, 1), ramp)])
    fits = fits / (2 * variance) - [[0], [_SURELY_A_DRIFT]]
    is_drift, best = np.unravel_index(fits.argmax(), fits.shape)
    earliest = (fits.max(axis=0) >= fits.max() - _UNLIKELY).argmax()
    return Start(int(starts[best]), int(starts[earliest]), bool(is_drift))


def _find_end(tracks: Tracks, alert: Sighting, high: int) -> int:
    """The first check that is back at the reference, by Page's cumulative sum; `high` if there is none."""
    past, present = tracks.past(alert.start, alert.channel), tracks.present[alert.start : high, alert.channel]
    departures, told = tracks.scores[alert.start : high, alert.channel] - past.reference, alert.check + 1 - alert.start
    seen = departures[:told][present[:told]][-_LATEST:].mean()
    size = min(abs(seen), past.typical_fault)
    gains = size * (size / 2 - np.sign(seen) * departures[told:]) / (past.variance + past.wander)
    most = MOST_FROM_ONE_CHECK * max(abs(seen) / past.typical_fault, 1)  # bad seating does not undo a gross fault
    sums = np.append(0, np.cumsum(np.clip(gains, -most, most) * present[told:]))
    if not len(reached := np.flatnonzero(sums - np.minimum.accumulate(sums) >= _SURELY_OVER)):
        return high
    return alert.check + 1 + int(reached[0] - sums[reached[0] :: -1].argmin())
