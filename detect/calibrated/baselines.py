"""A participant's other visits as the baseline of a visit.

With correlation r between two visits of one participant, the mean of k others predicts the share
a = k r / (1 + (k - 1) r) of itself. What is left, the departure, is independent of those visits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, ratio
from evalqc.detect.calibrated import robust
from evalqc.detect.calibrated.regression import group_levels
from evalqc.detect.calibrated.visits import Visits

# What a cell is judged against: nothing, the participant's earlier visits, or other evaluators on the same day.
FIRST, RETURN, PEERS = 0, 1, 2
Against = NDArray[np.int8]

VISIT_NUMBERS = 8  # later visits share the last number
_LEAST_FITTED = 10  # fewer visits with a baseline say too little about their correlation


class Sequences:
    """Sums over the visits that share a code, such as a participant's. `night` must not fall."""

    def __init__(self, codes: Codes, night: Codes) -> None:
        self._size = len(codes)
        shared = np.flatnonzero(np.bincount(codes)[codes] > 1)
        self._order = shared[np.argsort(codes[shared], kind="stable")]
        codes = codes[self._order]
        days = codes * (night.max(initial=0) + 1) + night[self._order]
        self._opening = np.searchsorted(codes, codes)
        self._dawn, self._dusk = np.searchsorted(days, days), np.searchsorted(days, days, side="right")

    def earlier(self, values: Floats | Mask) -> Floats:
        """Over earlier nights."""
        running = self._running(values)
        sums = np.zeros(values.shape)
        sums[..., self._order] = running.take(self._dawn, axis=-1) - running.take(self._opening, axis=-1)
        return sums

    def same_night(self, values: Floats | Mask) -> Floats:
        """Over the same night, the visit itself included."""
        running = self._running(values)
        sums = values.astype(np.float64)
        sums[..., self._order] = running.take(self._dusk, axis=-1) - running.take(self._dawn, axis=-1)
        return sums

    def latest(self) -> Codes:
        """The last visit on an earlier night; -1 for none."""
        latest = np.full(self._size, -1)
        latest[self._order] = np.where(self._dawn > self._opening, self._order[self._dawn - 1], -1)
        return latest

    def _running(self, values: Floats | Mask) -> Floats:
        running = np.zeros((*values.shape[:-1], len(self._order) + 1))
        np.cumsum(values.take(self._order, axis=-1), axis=-1, out=running[..., 1:])
        return running


class History:
    """Which of the first `size` visits are of one participant."""

    def __init__(self, visits: Visits, size: int) -> None:
        self._visits, self._size = visits, size
        self.of_participant = Sequences(visits.participant[:size], visits.night[:size])
        measured = visits.measured[:size]
        self.earlier = self.of_participant.earlier(measured)
        self.number = np.minimum(self.earlier, VISIT_NUMBERS - 1).astype(np.intp)
        self.has_peers = self.of_participant.same_night(measured) > 1
        self.is_crossed = visits.uncrossed < size

    @cached_property
    def with_evaluator(self) -> Sequences:
        return Sequences(self._visits.pairs("evaluator")[: self._size], self._visits.night[: self._size])


def history_of(visits: Visits, size: int) -> History | None:
    """None while nobody has had two visits."""
    if not visits.has_returns or np.bincount(visits.participant[:size]).max(initial=0) < 2:
        return None
    return History(visits, size)


class Departures(NamedTuple):
    """(columns, visits). All but the first two are None where no visit has a baseline."""

    values: Floats
    present: Mask
    against: Against | None = None  # FIRST, RETURN or PEERS
    shares: Floats | None = None  # the share of each visit of the baseline that was taken off: a / k
    variances: Floats | None = None  # relative to those of other departures against the same kind of baseline
    steady: Floats | None = None  # how much is left of a shift that the evaluator has always had


@dataclass(frozen=True)
class Baselines:
    history: History
    residuals: Floats
    bounded: Floats  # as they enter a baseline, so that one typing error does not spoil a participant's every visit
    present: Mask
    correlations: dict[int, Floats]  # by RETURN and PEERS: (columns, 1); NaN where there are too few yet

    @classmethod
    def fit(
        cls, history: History, residuals: Floats, present: Mask, extent: robust.Range, coarse: Mask, fitted: int
    ) -> "Baselines":
        bounded, seen = extent.clipped(residuals) * present, slice(fitted)
        total = robust.mean_of(bounded[:, seen] ** 2, present[:, seen])
        total -= robust.mean_of(bounded[:, seen], present[:, seen]) ** 2
        sequences, correlations = history.of_participant, {}
        numbers = Grouping(history.number[seen], VISIT_NUMBERS)
        for against, sum_over, own in ((RETURN, sequences.earlier, 0), (PEERS, sequences.same_night, 1)):
            if against == PEERS and not history.has_peers.any():
                continue
            others = (sum_over(present) - own * present)[:, seen]
            differences = bounded[:, seen] - ratio((sum_over(bounded) - own * bounded)[:, seen], others)
            used = present[:, seen] & (others > 0)
            differences -= np.nan_to_num(numbers.broadcast(group_levels(differences, used, numbers)))
            differences /= np.sqrt(1 + 1 / np.maximum(others, 1))
            unshared = robust.mean_of(robust.range_of(differences, used, coarse).clipped(differences) ** 2 * used, used)
            count = np.count_nonzero(used, axis=1)[:, None]
            unshared *= 1 + 1 / np.sqrt(np.maximum(count, 1))  # a correlation too high costs more than one too low
            correlations[against] = np.where(count >= _LEAST_FITTED, (1 - ratio(unshared, total)).clip(0, 1), np.nan)
        return cls(history, residuals, bounded, present, correlations)

    def departures(self, without: Mask | None = None) -> Departures:
        """The visits `without` are no part of anyone's baseline."""
        sequences = self.history.of_participant
        sources = self.present if without is None else self.present & ~without
        bounded = self.bounded * sources
        counts, totals = sequences.earlier(sources), sequences.earlier(bounded)
        against = (counts > 0).astype(np.int8)
        correlation = np.broadcast_to(self.correlations[RETURN], counts.shape)
        if PEERS in self.correlations:
            peers = sequences.same_night(sources)
            chosen = (peers > 1) & ~np.isnan(self.correlations[PEERS])
            against[chosen] = PEERS
            counts, totals = np.where(chosen, peers, counts), np.where(chosen, sequences.same_night(bounded), totals)
            correlation = np.where(chosen, self.correlations[PEERS], correlation)
        usable = (against == FIRST) | ~np.isnan(correlation)
        correlation = np.where(usable & (against != FIRST), correlation, 0)
        shares = correlation / (1 + np.maximum(counts - 1, 0) * correlation)
        own = self.history.with_evaluator.earlier(sources) if self.history.is_crossed else counts
        return Departures(
            values=self.residuals - shares * totals,
            present=self.present & usable,
            against=against,
            shares=shares,
            variances=1 + np.where(against == PEERS, -shares, shares),
            steady=1 - shares * own * (against == RETURN),
        )

    def sensitivity(self, departures: Departures, shifted: Mask) -> Floats:
        """How much of a shift in those visits is left in their departures."""
        sequences, cells = self.history.of_participant, self.present & shifted
        in_baseline = np.where(departures.against == PEERS, sequences.same_night(cells), sequences.earlier(cells))
        return 1 - np.asarray(departures.shares) * in_baseline
