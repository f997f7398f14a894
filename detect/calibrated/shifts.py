"""Shifts in the outcome's own units: Huber's location of the residuals, against the evaluators who are not flagged."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from evalqc.detect.arrays import Codes, Floats, Mask, sums
from evalqc.detect.calibrated import robust
from evalqc.detect.calibrated.adjustment import Adjusted
from evalqc.detect.calibrated.scores import Scores, Series
from evalqc.detect.calibrated.steps import NOISY, trimmed_means
from evalqc.detect.calibrated.visits import Visits, is_first
from evalqc.detect.options import Options

_LEAST_SLOPE = 0.25


class Shift(NamedTuple):
    participants: int
    size: float
    error: float  # standard error

    @property
    def deviate(self) -> float:
        return self.size / self.error if self.participants and self.error > 0 else 0.0


class _Located(NamedTuple):
    """By group."""

    participants: Codes
    locations: Floats
    precisions: Floats  # the sum of 1 / spread^2
    squares: Floats  # of the clipped, scaled residuals about the location
    unclipped: Floats


class Gauge:
    """Measures shifts on one outcome, on one side or on all. The visits `suspect` are no part of the reference."""

    def __init__(self, scores: Scores, outcome: int, side: int | None, suspect: Mask, options: Options) -> None:
        self._visits = visits = scores.visits
        rows, size = scores.adjusted[outcome], len(scores)
        chosen = slice(None) if side is None else rows.side == side
        counts = np.bincount(rows.visit[chosen], minlength=size)
        self.measured = counts > 0
        self._residuals = sums(
            rows.visit[chosen], _among_sound_peers(rows, visits, suspect)[chosen], size
        ) / np.maximum(counts, 1)
        self._spreads = np.where(
            counts, sums(rows.visit[chosen], rows.spreads[chosen], size) / np.maximum(counts, 1), 1
        )
        scaled = (self._residuals / self._spreads)[self.measured]
        self._reach = np.inf if rows.coarse else robust.limit(scaled - robust.median(scaled))
        everyone = self._locate(np.flatnonzero(self.measured), visits.evaluator, len(visits.evaluators))
        freedom = max(int(np.maximum(everyone.participants - 1, 0).sum()), 1)
        self._slope = max(everyone.unclipped.sum() / everyone.participants.sum(), _LEAST_SLOPE)
        self._variance = everyone.squares.sum() / freedom / self._slope**2
        self.half_width = float(stdtrit(freedom, 0.975))  # of a 95% interval, in standard errors
        self._usual = self.measured & ~suspect if (self.measured & ~suspect).any() else self.measured
        self._centre, self._centre_variance = self._reference(everyone, options)
        self.participants = everyone.participants
        self.sizes = np.where(everyone.participants > 0, everyone.locations - self._centre, np.nan)
        self.own_variances = self._variances(everyone)
        self.errors = np.sqrt(self.own_variances + self._centre_variance)
        self._by_night = self._pulls(np.flatnonzero(self._usual))

    def shift(self, own: Codes, nights: tuple[int, int] | None = None) -> Shift:
        """Of the visits `own`; or of those from one night to another, against the others over the same nights."""
        own = own[self.measured[own]]
        centre, variance = self._centre, self._centre_variance
        if nights is not None:
            others = self._by_night - self._pulls(own[self._usual[own]])
            pull, precision = others[:, nights[0] : nights[1] + 1].sum(axis=1)
            if precision > 1e-9 * self._by_night[1].sum():
                centre += (pull / precision - others[0].sum() / others[1].sum()) / self._slope
                variance = max(variance, self._variance / precision)
            own = own[(self._visits.night[own] >= nights[0]) & (self._visits.night[own] <= nights[1])]
        if not len(own):
            return Shift(0, np.nan, np.nan)
        found = self._locate(own, None, 1)
        error = np.sqrt(self._variances(found)[0] + variance)
        return Shift(int(found.participants[0]), float(found.locations[0] - centre), float(error))

    def _reference(self, everyone: _Located, options: Options) -> tuple[float, float]:
        usual = everyone
        if self._usual.sum() < self.measured.sum():
            usual = self._locate(np.flatnonzero(self._usual), self._visits.evaluator, len(everyone.locations))
        members = usual.participants >= min(options.min_participants, usual.participants.max())
        centre = trimmed_means(usual.locations[None], members[None], options)[0]
        return float(centre), float(np.mean(self._variance / usual.precisions[members]) / members.sum())

    def _locate(self, at: Codes, groups: Codes | None, size: int) -> _Located:
        """A participant counts once in a group, with the mean of their visits."""
        residuals, spreads = self._residuals[at], self._spreads[at]
        if groups is None:
            group, unit = (
                np.zeros(len(at), dtype=np.intp),
                np.unique(self._visits.participant[at], return_inverse=True)[1],
            )
        else:
            group, unit = groups[at], self._visits.pairs("evaluator")[at]
        counts = np.bincount(unit)
        if counts.max() > 1:
            first = is_first(unit)
            residuals, spreads = (
                (np.bincount(unit, each)[unit] / counts[unit])[first] for each in (residuals, spreads)
            )
            group = group[first]
        locations = _huber(residuals, spreads, group, size, self._reach)
        scaled = (residuals - locations[group]) / spreads
        return _Located(
            np.bincount(group, minlength=size),
            locations,
            sums(group, spreads**-2.0, size),
            sums(group, scaled.clip(-self._reach, self._reach) ** 2, size),
            sums(group, (np.abs(scaled) < self._reach).astype(float), size),
        )

    def _variances(self, found: _Located) -> Floats:
        """From the pooled scatter, or from a group's own where that is clearly the larger."""
        freedom = np.maximum(found.participants - 1, 1)
        own = (
            found.squares / freedom / np.maximum(found.unclipped / np.maximum(found.participants, 1), _LEAST_SLOPE) ** 2
        )
        noisy = own > self._variance * (1 + NOISY * np.sqrt(2 / freedom))
        return np.where(noisy, own, self._variance) / np.where(found.participants > 0, found.precisions, np.nan)

    def _pulls(self, at: Codes) -> Floats:
        """(2, nights): the sums whose ratio is one Newton step from the centre to the location of those visits."""
        spreads = self._spreads[at]
        clipped = ((self._residuals[at] - self._centre) / spreads).clip(-self._reach, self._reach)
        return sums(self._visits.night[at], np.array([clipped / spreads, spreads**-2.0]), len(self._visits.dates))


def rough_shift(series: Series, at: Codes, centre: float, fitted: int) -> float:
    """Of the visits `at` from a centre given as a score. Cheap enough for every night of a replay."""
    seen = series.weights[:fitted] > 0
    scaled = series.residuals[:fitted][seen] / series.spreads[:fitted][seen]
    reach = np.inf if series.coarse else robust.limit(scaled)
    location = _huber(series.residuals[at], series.spreads[at], np.zeros(len(at), dtype=np.intp), 1, reach)[0]
    return float(location - centre * scaled.clip(-reach, reach).std() * series.spreads[at].mean())


def _among_sound_peers(rows: Adjusted, visits: Visits, suspect: Mask) -> Floats:
    """A flagged evaluator's own vote in a participant's median would hide part of their shift."""
    if not (rows.by_peers & suspect[rows.visit]).any():
        return rows.residuals
    participant, sound = visits.participant[rows.visit], rows.by_peers & ~suspect[rows.visit]
    medians = pd.Series(rows.residuals[sound]).groupby(participant[sound]).median()
    return rows.residuals - medians.reindex(participant, fill_value=0.0).to_numpy()


def _huber(residuals: Floats, spreads: Floats, group: Codes, size: int, reach: float) -> Floats:
    """Each group's location, by reweighted least squares."""
    locations, precisions = np.zeros(size), spreads**-2.0
    for _ in range(30):
        left = residuals - locations[group]
        weights = precisions / np.maximum(np.abs(left) / (spreads * reach), 1)
        step = sums(group, weights * left, size) / np.maximum(sums(group, weights, size), 1e-300)
        locations += step
        if np.abs(step).max() <= 1e-4 * reach * spreads.min():
            break
    return locations
