"""Shifts and drifts that are too small to fail a check. A device is compared with its own past on the same control.

In each channel, m is the mean of the latest n checks, without the most extreme, less the mean of the series' first N.
Its variance is s^2 (1 / n + 1 / N) + H, where s is the scatter of single checks and H is harmless wander. The odds of a
fault add up the likelihood ratios over channels and over n, as for participants.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import TINY, Codes, Floats, Mask
from evalqc.detect.calibrated.evidence import Contrast, log_likelihood_ratio
from evalqc.detect.calibrated.thresholds import t_inflation
from evalqc.detect.controls.channels import Channels
from evalqc.detect.controls.checks import Checks, count_before
from evalqc.detect.controls.faults import Fault

REFERENCES = np.array([3, 4, 6, 9, 13, 20, 30, 45, 60])  # N: the most of these that a series has had
LENGTHS = np.array([3, 4, 5, 6, 8, 11, 16, 23, 32])  # n
MOST_FROM_ONE_CHECK = 5.5  # in the log likelihood ratio, so that a badly seated earphone flags nobody
FEWEST_MOVES = 5  # between successive checks, for their scatter to be known

# In units of min_shift, or of one reading's scatter if that is larger.
_TYPICAL_FAULT = 2.0
_WANDER_OF_A_SLOT, _WANDER_IN_COMMON = 0.3, 1 / 6

_REFERENCE_AFTER = np.searchsorted(REFERENCES, np.arange(REFERENCES[-1] + 1), side="right")  # so many checks
_WILD_READING = 6  # times the median distance from the median, or a step of the grid
_ENOUGH_SLOTS = 0.75  # of a channel's, for a check to count in it
_FREEDOM_OF_A_STEP = 2 / 3  # successive differences overlap
_LAG = 4  # checks, over which a series' own wander is measured
_WILD_STEP = 8  # times the geometric mean of the steps so far; a larger one counts as that much
_GLANCE = {3: 9.0, 8: 9.0, 32: 9.0}  # for each n, the m^2 / variance below which the odds are not worth working out
_CHECKS_AT_ONCE = 64
_LOOK_BACK, _LOOK_AHEAD = 250, 16  # checks from the alert, for a fault's start and shape
_UNLIKELY = 4.6  # a start is ruled out when the log likelihood is so far below the best: a hundred to one
_SURELY_A_DRIFT = 3.0  # in the log likelihood, against a step
_SURELY_OVER = 9.0  # the log likelihood ratio of a return to the baseline
_LATEST = 16  # checks, which give the size of a fault that lasts or has grown

Threshold = Callable[[Codes], Floats]  # by day: what the sum of likelihood ratios, each times its prior, has to reach


class Alert(NamedTuple):
    check: int
    start: int  # of the stretch with the most evidence
    channel: int


class Past(NamedTuple):
    reference: Floats
    variance: Floats  # s^2
    wander: Floats  # H
    typical_fault: Floats


def find_shifts(
    checks: Checks, values: Floats, channels: Channels, steps: Floats, threshold: Threshold, repairs: Codes
) -> Iterator[Fault]:
    """Each fault's checks are set apart in its slots, and the search begins again."""
    values, channels = values.copy(), channels.among(np.asarray(~np.isnan(values).all(axis=0)))
    set_apart = np.zeros(values.shape, bool)
    while alert := (course := Course(checks, values, channels, steps)).first_alert(threshold):
        fault, stretch = course.describe(alert, repairs, set_apart)
        values[stretch, fault.slots], set_apart[stretch, fault.slots] = np.nan, True
        yield fault


class Course:
    """A device's checks in every slot. `steps` are those of the grid on which each slot is read."""

    def __init__(self, checks: Checks, values: Floats, channels: Channels, steps: Floats) -> None:
        self.checks, self.channels, self.weights, self.steps = checks, channels, channels.weights, steps
        self.present = ~np.isnan(values)
        self.earlier = count_before(self.present, checks.opening)
        self.levels = _filled_and_centred(values, self.present, self.earlier, checks)
        place = _REFERENCE_AFTER[np.minimum(self.earlier, REFERENCES[-1])]
        first = checks.first_readings(np.where(self.present, self.levels, np.nan), self.earlier, REFERENCES[-1])
        means = np.stack(
            [np.zeros(first.shape[:2]), *(_tamed_mean(first[..., :n], steps) for n in REFERENCES)], axis=-1
        )
        self.known, self.reference = np.append(0.0, REFERENCES)[place], checks.look_up(means, place)

    def first_alert(self, threshold: Threshold) -> Alert | None:
        check, channel = np.nonzero(self._glance())
        tracks = Tracks(self, np.unique(channel))
        column, heads = np.searchsorted(tracks.chosen, channel), np.flatnonzero(np.diff(check, prepend=-1))
        for part in np.split(np.arange(len(check)), heads[_CHECKS_AT_ONCE::_CHECKS_AT_ONCE]) if len(check) else ():
            evidence, capped = tracks.weigh(check[part], column[part])
            terms = np.exp(capped) @ np.diff(LENGTHS, prepend=LENGTHS[0] - 1) * self.channels.prior[channel[part]]
            own, owner = np.unique(check[part], return_inverse=True)
            if len(reached := own[np.bincount(owner, terms) >= threshold(self.checks.day[own])]):
                evidence[check[part] != reached[0]] = -np.inf
                pair, length = np.unravel_index(evidence.argmax(), evidence.shape)
                return Alert(int(reached[0]), int(reached[0] + 1 - LENGTHS[length]), int(channel[part][pair]))
        return None

    def _glance(self) -> Mask:
        """(checks, channels): where there may be a fault. It goes by the slots, which are far fewer."""
        checks, reference = self.checks, self.reference.astype(np.float32)
        weights, sums = self.weights.astype(np.float32), _sums_before(self.levels).astype(np.float32)
        chance = self.slot_variance.astype(np.float32) @ weights**2
        wander = _usual_wander(self.channels.min_shift, self.channels.members.sum(axis=0)).astype(np.float32)
        totals, found = sums + self.levels.astype(np.float32), np.zeros(chance.shape, bool)
        for length, rarity in _GLANCE.items():
            start = np.maximum(
                np.arange(len(checks)) + 1 - length, np.minimum(checks.opening + REFERENCES[0], len(checks) - 1)
            )
            count = np.maximum(np.arange(len(checks)) + 1 - start, 1).astype(np.float32)[:, None]
            means = ((totals - sums[start]) / count - reference[start]) @ weights
            means *= means
            means -= chance * np.float32(rarity / length)
            found |= means > np.maximum(rarity * wander, np.float32(TINY))
        return found

    @cached_property
    def moves(self) -> Floats:
        """Each slot's change since its last reading in the series. A wild one is cut down."""
        is_move = self.present & (self.earlier > 0)
        moves = np.diff(self.levels, axis=0, prepend=0) * is_move
        logarithms = np.log(np.abs(moves) + self.steps / 2) * is_move
        usual = (_sums_before(logarithms, self.control_opening) + logarithms) / np.maximum(self.moves_before + 1, 1)
        limit = _WILD_STEP * np.exp(usual)
        return np.clip(moves, -limit, limit)

    @cached_property
    def control_opening(self) -> Codes:
        """A calibration moves the baseline, but the scatter stays that of the device and its control."""
        return np.searchsorted(self.checks.control, self.checks.control)

    @cached_property
    def moves_before(self) -> Codes:
        return count_before(self.present & (self.earlier > 0), self.control_opening)

    @cached_property
    def slot_variance(self) -> Floats:
        """Of one reading, from the checks before each. It is at least that of rounding to the grid."""
        squares = _sums_before(self.moves**2, self.control_opening) / (2 * np.maximum(self.moves_before, 1))
        return np.maximum(squares, self.steps**2 / 12)

    def describe(self, alert: Alert, repairs: Codes, set_apart: Mask) -> tuple[Fault, slice]:
        """The fault, and its checks. Those after the alert sharpen its shape and its start."""
        checks, tracks = self.checks, Tracks(self, np.arange(len(self.channels.prior)))
        opening, closing = checks.opening[alert.check], checks.closing[alert.check]
        days = checks.day[opening:closing]
        # Days of repairs count as before them.
        bounds = np.concatenate([[opening], opening + np.searchsorted(days, repairs, side="right"), [closing]])
        low, high = bounds[bounds <= alert.check].max(), bounds[bounds > alert.check].min()
        in_earlier_fault = set_apart[: alert.check, self.channels.members[:, alert.channel]].all(axis=1)
        low = max(
            low, opening + REFERENCES[0], alert.check - _LOOK_BACK, np.flatnonzero(in_earlier_fault).max(initial=0) + 1
        )
        channel, start = alert.channel, max(alert.start, low)
        stop = tracks.find_end(channel, start, alert.check, high)
        ahead = min(stop, alert.check + 1 + _LOOK_AHEAD)
        start = tracks.find_start(channel, alert.start, low, alert.check, ahead)[0]
        channel = tracks.likeliest(channel, start, ahead, alert.check)
        start, earliest, drifting = tracks.find_start(channel, start, low, alert.check, ahead)
        stop = tracks.find_end(channel, start, alert.check, high)

        latest = slice(start if stop < high and not drifting else max(start, stop - _LATEST), stop)
        sizes = self.levels[latest].mean(axis=0) - self.reference[start]
        is_affected = self.channels.members[:, channel] & self.present[start:stop].any(axis=0)
        recalibrated = checks.day[checks.calibration > checks.calibration[alert.check]]
        is_back = stop < high or (high < closing and tracks.find_end(channel, start, alert.check, closing) == high)
        fault = Fault(
            alerts={"control": int(checks.day[alert.check])},
            sizes=np.where(is_affected, sizes, np.nan),
            first=int(checks.day[start]),
            last=int(checks.day[stop - 1]),
            last_good=int(checks.day[earliest - 1]),
            passing_since=int(checks.day[stop]) if is_back else int(recalibrated.min()) if len(recalibrated) else None,
            controls=frozenset([int(checks.control[alert.check])]),
            drifting=drifting,
        )
        return fault, slice(start, stop)


class Tracks:
    """Some of a course's channels. The arrays are (checks, chosen channels), and tell of the checks before each."""

    def __init__(self, course: Course, chosen: Codes) -> None:
        self.chosen, self.checks, weights = chosen, course.checks, course.weights[:, chosen]
        self.prior, self.min_shift = course.channels.prior[chosen], course.channels.min_shift[chosen]
        self.slot_count, opening = course.channels.members[:, chosen].sum(axis=0), course.checks.opening
        self.present = course.present @ weights >= _ENOUGH_SLOTS
        self.scores = course.levels @ weights
        earlier = count_before(self.present, opening)
        self.known, self._reference = course.known @ weights, course.reference @ weights
        moves, self._rounding = course.moves @ weights, course.steps**2 / 12 @ weights**2
        self._slot_variance = course.slot_variance @ weights
        # Half the mean square of differences, one check apart and several.
        totals = np.cumsum(moves, axis=0)
        far = totals - np.roll(totals, _LAG, axis=0)
        self._moves, self._near = _mean_squares(moves, self.present & (earlier > 0), course.control_opening)
        self._far = _mean_squares(far, self.present & (earlier >= _LAG), course.control_opening)[1]

    def past(self, start: Codes | int, column: Codes | int) -> Past:
        """What the checks before `start` show. Where they wander by more than is usual, that is allowed for."""
        near = self._near[start, column]
        unit = np.maximum(self.min_shift[column], np.sqrt(self._slot_variance[start, column]))
        return Past(
            reference=self._reference[start, column],
            variance=np.maximum(near, self._rounding[column]),
            wander=np.maximum(_usual_wander(unit, self.slot_count[column]), self._far[start, column] - near),
            typical_fault=_TYPICAL_FAULT * unit,
        )

    def weigh(self, check: Codes, column: Codes) -> tuple[Floats, Floats]:
        """(pairs, LENGTHS): the log likelihood ratio of the stretches that end with each check, and the same capped."""
        check, column = check[:, None], column[:, None]
        back = np.maximum(check - np.arange(LENGTHS[-1]), 0)
        scores, present = self.scores[back, column], self.present[back, column]
        start, at = back[:, LENGTHS - 1], np.s_[:, LENGTHS - 1]
        count, total = np.cumsum(present, axis=1)[at], np.cumsum(scores * present, axis=1)[at]
        highest = np.maximum.accumulate(np.where(present, scores, -np.inf), axis=1)[at]
        lowest = np.minimum.accumulate(np.where(present, scores, np.inf), axis=1)[at]
        reference, variance, wander, typical = self.past(start, column)
        known = self.known[start, column]
        variance = variance * t_inflation(_FREEDOM_OF_A_STEP * self._moves[start, column])
        has_past = (start > self.checks.opening[check]) & (known > REFERENCES[0] - 1) & np.isfinite(variance)
        can = has_past & present[:, :1] & (count >= LENGTHS[0])
        evidence = np.full(can.shape, -np.inf)
        extreme = np.where(total > count * reference, highest, lowest)[can]
        mean = (total[can] - extreme) / (count[can] - 1) - reference[can]
        chance = variance[can] * (1 / count[can] + 1 / known[can])
        ratio = log_likelihood_ratio(Contrast(mean, chance, wander[can], mean), typical[can], one_sided=False)
        evidence[can] = np.where(
            np.abs(mean) >= np.broadcast_to(self.min_shift[column], can.shape)[can], ratio, -np.inf
        )
        return evidence, np.minimum(evidence, MOST_FROM_ONE_CHECK * count)

    def likeliest(self, column: int, start: int, stop: int, alert: int) -> int:
        """The channel that best explains a stretch; `column` if none can be judged on so little past."""
        every, present = np.arange(len(self.chosen)), self.present[start:stop]
        (reference, variance, wander, _), count = self.past(start, every), np.maximum(present.sum(axis=0), 1)
        mean = ((self.scores[start:stop] - reference) * present).sum(axis=0) / count
        fit = mean**2 / (2 * (variance / count + wander)) + np.log(self.prior)
        can = self.present[alert] & (self.known[start] > 0) & (self._moves[start] >= FEWEST_MOVES)
        return int(np.where(can, fit, -np.inf).argmax()) if can.any() else column

    def find_start(self, column: int, past: int, low: int, alert: int, stop: int) -> tuple[int, int, bool]:
        """The likeliest first check of a fault, the earliest possible one, and whether it is a drift.

        A course c that begins with a check has the log likelihood (c . d)^2 / (2 s^2 c . c), for the departures d.
        """
        reference, variance = self.past(past, column).reference, self.past(alert, column).variance
        at = low + np.flatnonzero(self.present[low:stop, column])
        departures, starts = self.scores[at, column] - reference, at[at <= alert]
        limit = 2 * abs(np.median(departures[len(starts) - 1 :])) + _WILD_READING * np.sqrt(variance)
        departures = np.clip(departures, -limit, limit)  # a slip of the pen is no start
        ramp = np.maximum(np.arange(len(at)) - np.arange(len(starts))[:, None] + 1, 0)
        step_fit, ramp_fit = ((c @ departures) ** 2 / (c * c).sum(axis=1) for c in (np.minimum(ramp, 1), ramp))
        fits = np.array([step_fit, ramp_fit]) / (2 * variance) - [[0], [_SURELY_A_DRIFT]]
        drifting, best = np.unravel_index(fits.argmax(), fits.shape)
        return int(starts[best]), int(starts[(fits.max(axis=0) >= fits.max() - _UNLIKELY).argmax()]), bool(drifting)

    def find_end(self, column: int, start: int, alert: int, high: int) -> int:
        """The first check that is back at the baseline, by Page's cumulative sum; `high` if there is none."""
        reference, variance, wander, typical = self.past(start, column)
        departures = (self.scores[start:high, column] - reference) * self.present[start:high, column]
        seen = (
            departures[: alert + 1 - start][-_LATEST:].sum() / self.present[start : alert + 1, column][-_LATEST:].sum()
        )
        size, variance = min(abs(seen), typical), variance + wander
        gains = size * (size / 2 - np.sign(seen) * departures[alert + 1 - start :]) / variance
        most = MOST_FROM_ONE_CHECK * abs(seen) / size  # bad seating does not undo a gross fault
        gains = np.clip(gains, -most, most) * self.present[alert + 1 : high, column]
        sums = np.append(0, np.cumsum(gains))
        if not len(reached := np.flatnonzero(sums - np.minimum.accumulate(sums) >= _SURELY_OVER)):
            return high
        return alert + 1 + int(reached[0] - sums[reached[0] :: -1].argmin())


def _usual_wander(unit: Floats, slot_count: Codes) -> Floats:
    """On a grid, a slow move of a fraction of a step can change one slot's reading by a whole step for weeks."""
    return unit**2 * (_WANDER_OF_A_SLOT**2 / slot_count + _WANDER_IN_COMMON**2)


def _tamed_mean(readings: Floats, steps: Floats) -> Floats:
    """Along the last axis, with a slip of the pen cut down. It is NaN where a reading is lacking."""
    half = readings.shape[-1] // 2
    middle = np.sort(readings)[..., half, None]
    limit = _WILD_READING * np.maximum(np.sort(np.abs(readings - middle))[..., half, None], steps[:, None])
    return np.clip(readings, middle - limit, middle + limit).mean(axis=-1)


def _mean_squares(moves: Floats, counts: Mask, opening: Codes) -> tuple[Codes, Floats]:
    """How many moves came before each check, and half their mean square."""
    before = count_before(counts, opening)
    return before, _sums_before(moves**2 * counts, opening) / (2 * np.maximum(before, 1))


def _filled_and_centred(values: Floats, present: Mask, earlier: Codes, checks: Checks) -> Floats:
    """Less the first reading of their series. A missing one is taken to be as the one before it."""
    if present.all():
        return values - values[checks.opening]
    rows, columns = np.arange(len(values))[:, None], np.arange(values.shape[1])
    latest, first = (np.maximum.accumulate(rows * each, axis=0) for each in (present, present & (earlier == 0)))
    return np.where(present | (earlier > 0), values[latest, columns] - values[first, columns], 0)


def _sums_before(values: Floats, opening: Codes | None = None) -> Floats:
    """In each column, the sum of the earlier rows, or of those since `opening`."""
    before = np.cumsum(values, axis=0)
    before -= values
    return before if opening is None else before - before[opening]
