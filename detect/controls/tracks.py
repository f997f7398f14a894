"""A device's course in some channels, and what its past shows of their scatter."""

from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.controls.channels import Channels
from evalqc.detect.controls.checks import count_before
from evalqc.detect.controls.levels import Levels

FEWEST_MOVES = 5  # between successive checks, for their scatter to be known

# In units of min_shift, or of one reading's scatter if that is larger.
_TYPICAL_FAULT = 2.0
_WANDER_OF_A_SLOT, _WANDER_IN_COMMON = 0.3, 1 / 6

_ENOUGH_SLOTS = 0.75  # of a channel's, for a check to count in it
_LAG = 4  # checks, over which a series' own wander is measured
_WILD_MOVE = 8  # times the geometric mean of the moves so far; a larger one counts as that much


class Past(NamedTuple):
    reference: Floats
    known: Floats  # N, the checks in the reference
    variance: Floats  # s^2, of one check
    moves: Codes  # on which that rests
    wander: Floats  # H
    typical_fault: Floats


class Tracks:
    """The arrays are (checks, channels). A calibration moves the reference, but the scatter stays the control's."""

    def __init__(self, levels: Levels, channels: Channels) -> None:
        self.checks, self.channels = levels.checks, channels
        slots = np.flatnonzero(channels.members.any(axis=1))
        weights, steps, values = channels.weights[slots], levels.steps[slots], levels.values[:, slots]
        self.scores, self.present = values @ weights, levels.present[:, slots] @ weights >= _ENOUGH_SLOTS
        self._reference, self._known = levels.reference[:, slots] @ weights, levels.known[:, slots] @ weights
        self._rounding = steps**2 / 12 @ weights**2

        since = np.searchsorted(self.checks.control, self.checks.control)
        is_move = levels.present[:, slots] & (levels.earlier[:, slots] > 0)
        moves = _tamed_moves(values, is_move, steps, since)
        self._slot_variance = np.maximum(_half_mean_square(moves, is_move, since), steps**2 / 12) @ weights
        moves, earlier = moves @ weights, count_before(self.present, self.checks.opening)
        totals = np.cumsum(moves, axis=0)
        self._moves = count_before(self.present & (earlier > 0), since)
        self._near = _half_mean_square(moves, self.present & (earlier > 0), since)
        self._far = _half_mean_square(totals - np.roll(totals, _LAG, axis=0), self.present & (earlier >= _LAG), since)

    def past(self, start: Codes | int, channel: Codes | int) -> Past:
        """What the checks before `start` show. If those far apart differ by more than neighbours do, they wander."""
        near, slot_count = self._near[start, channel], self.channels.members.sum(axis=0)[channel]
        unit = np.maximum(self.channels.min_shift[channel], np.sqrt(self._slot_variance[start, channel]))
        return Past(
            reference=self._reference[start, channel],
            known=self._known[start, channel],
            variance=np.maximum(near, self._rounding[channel]),
            moves=self._moves[start, channel],
            wander=np.maximum(usual_wander(unit, slot_count), self._far[start, channel] - near),
            typical_fault=_TYPICAL_FAULT * unit,
        )


def usual_wander(unit: Floats, slot_count: Codes) -> Floats:
    """On a grid, a slow move of a fraction of a step can change one slot's reading by a whole step for weeks."""
    return unit**2 * (_WANDER_OF_A_SLOT**2 / slot_count + _WANDER_IN_COMMON**2)


def _tamed_moves(values: Floats, is_move: Mask, steps: Floats, since: Codes) -> Floats:
    """Each slot's change since its last reading in the series."""
    moves = np.diff(values, axis=0, prepend=0) * is_move
    logarithms = np.log(np.abs(moves) + steps / 2) * is_move
    limit = _WILD_MOVE * np.exp((_sums_before(logarithms, since) + logarithms) / (count_before(is_move, since) + 1))
    return np.clip(moves, -limit, limit)


def _half_mean_square(moves: Floats, counts: Mask, since: Codes) -> Floats:
    """Of the moves before each check: von Neumann's estimate of the variance, which a shift hardly touches."""
    return _sums_before(moves**2 * counts, since) / (2 * np.maximum(count_before(counts, since), 1))


def _sums_before(values: Floats, since: Codes) -> Floats:
    before = np.cumsum(values, axis=0) - values
    return before - before.take(since, axis=0)
