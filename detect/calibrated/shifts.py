"""Shifts in the outcome's own units: what has to be taken off a subject's values for them to score like the others'."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, ratio
from evalqc.detect.calibrated.baselines import PEERS, Departures
from evalqc.detect.calibrated.comparisons import Comparisons
from evalqc.detect.calibrated.scan import Scan
from evalqc.detect.calibrated.shift_model import ShiftScores
from evalqc.detect.calibrated.statistics import contrast
from evalqc.detect.calibrated.visits import SubjectCode
from evalqc.study.subject import Kind

_ROUNDS = 40
_SETTLED = 0.003  # of the scores' unit
_NEARLY_LINEAR = 0.3  # a mean score below this, in the same unit, is the shift itself


class Shift(NamedTuple):
    participants: int
    size: float
    error: float  # standard error
    half_width: float  # of a 95% interval, in standard errors

    @property
    def deviate(self) -> float:
        return self.size / self.error if self.participants and self.error > 0 else 0.0

    @property
    def interval(self) -> tuple[float, float]:
        return self.size - self.half_width * self.error, self.size + self.half_width * self.error


class Shifts(NamedTuple):
    """(channels, subjects)."""

    participants: Floats
    sizes: Floats
    errors: Floats
    half_widths: Floats

    def of(self, channel: int) -> list[Shift]:
        return list(
            map(Shift, self.participants[channel].astype(int).tolist(), *(each[channel].tolist() for each in self[1:]))
        )


class ShiftMeter:
    """Measures shifts on the channels of single outcomes, against the subjects that a scan has not explained."""

    def __init__(self, source: ShiftScores, scan: Scan, night: int) -> None:
        self.source, self.scan, self.night = source, scan, night
        self._known = scan.visits.count_by(night)
        self._channels = np.arange(len(source.channels))

    def of_everyone(self, kind: Kind) -> Shifts:
        """Since the start."""
        data, tallies, in_baseline = self._compare(kind, 0), self.scan.tallies(kind), self._own_part_of_baseline()
        contrasts, reference = self._contrasts(data)
        sizes, chance = contrasts, data.chance
        far = np.any(np.abs(contrasts) > _NEARLY_LINEAR, axis=0) | (in_baseline is not None)
        if len(at := np.flatnonzero(tallies.counted[: self._known] & far[tallies.codes[: self._known]])):
            subjects, steady = Grouping(tallies.codes[at], len(tallies)), self._steady(at)
            showing = steady if in_baseline is None else steady - in_baseline[:, at]
            targets = steady * subjects.broadcast(data.means - contrasts)
            solved, precisions = self._solve(kind, at, subjects, showing, targets, contrasts)
            sizes, chance = np.where(far, solved, sizes), chance if in_baseline is None else ratio(1, precisions)
        variances = chance * data.noise + data.extra - data.ordinary + reference
        participants = self.scan.detectors(kind).comparer.eligibility_on(self.night).participants
        return self._in_units(kind, participants, sizes, variances)

    def of_subject(self, subject: SubjectCode, onset: int | None) -> list[Shift]:
        """For each channel: since the start, or since the onset against the subject's own past."""
        data, (kind, code) = self._compare(subject.kind, onset or 0), subject
        contrasts, reference = (each[:, [code]] for each in self._contrasts(data))
        at = self._visits_of(subject, onset or 0, self.night)
        steady, centres = self._steady(at), data.means[:, [code]] - contrasts
        targets = steady * data.past[:, [code]] + centres if onset else steady * centres
        variances = (data.extra - data.ordinary)[:, [code]] + reference
        return self._measure(kind, at, targets, contrasts, variances, data.noise[:, [code]])

    def of_period(self, subject: SubjectCode, first: int, last: int, onset: int | None) -> list[Shift]:
        """For each channel: against the others over the same nights."""
        tallies, visits = self.scan.tallies(subject.kind), self.scan.visits
        during, at = slice(visits.count_by(first - 1), visits.count_by(last)), self._visits_of(subject, first, last)
        others = tallies.usual[during] & (tallies.codes[during] != subject.code)
        weights = tallies.weighed.weights[:, during] * others
        total = weights.sum(axis=1, keepdims=True)
        centres = ratio((weights * tallies.values(at=during)).sum(axis=1, keepdims=True), total)
        if onset and visits.names["site"]:  # a site's level was taken from all its visits, the shifted ones too
            centres = centres + self._compare(subject.kind, onset).past[:, [subject.code]]
        return self._measure(subject.kind, at, centres, 0 * centres, np.where(total > 0, ratio(1, total), 0), 1.0)

    def _measure(
        self, kind: Kind, at: Codes, targets: Floats, guesses: Floats, variances: Floats, noise: Floats | float
    ) -> list[Shift]:
        visits, baselines = self.scan.visits, self.source.model.scorer.baselines
        showing = np.ones((len(self._channels), len(at)))
        if baselines:
            shifted = np.zeros(len(self.scan.scores), dtype=bool)
            shifted[at] = True
            showing = self.source.by_channel(baselines.sensitivity(self._departures, shifted)[:, at])
        sizes, precisions = self._solve(kind, at, Grouping(0 * at, 1), showing, targets, guesses)
        people, who = np.unique(visits.participant[at], return_inverse=True)
        measured = Grouping(who, len(people)).sum(self.scan.tallies(kind).weighed.weights[:, at]) > 0
        shifts = self._in_units(kind, measured.sum(axis=1)[:, None], sizes, ratio(noise, precisions) + variances)
        return [shifts.of(channel)[0] for channel in range(len(self._channels))]

    def _solve(
        self, kind: Kind, at: Codes, groups: Grouping, showing: Floats, targets: Floats, guesses: Floats
    ) -> tuple[Floats, Floats]:
        """(channels, groups): the shifts at which the visits `at` score their `targets`, and their precisions."""
        source, weights = self.source, self.scan.tallies(kind).weighed.weights[:, at] * showing
        targets, precisions = targets + self.scan.periods.of(at), groups.sum(weights * showing)
        sizes, strides, last = guesses * source.is_single[:, None], np.ones(guesses.shape), np.zeros(guesses.shape)
        for _ in range(_ROUNDS):
            less = source.by_column(groups.broadcast(sizes) * showing)
            scores = source.model.scorer.rescore(source.pooling, self._departures, at, less).scores
            left = ratio(groups.sum(weights * (scores - targets)), precisions) * source.is_single[:, None]
            # Beyond the bound a score no longer says how far off it is, so the stride doubles until it does.
            strides = np.where(left * last < 0, strides / 4, np.where(left * last > last**2 * 0.75, 2 * strides, 1))
            strides = np.where(last == 0, 1, strides.clip(1 / 2))
            sizes, last = sizes + strides * left, left
            if np.abs(left).max(initial=0) < _SETTLED:
                break
        return sizes, precisions

    def _in_units(self, kind: Kind, participants: Floats, sizes: Floats, variances: Floats) -> Shifts:
        units = np.where(participants > 0, self.scan.scores.units[:, None], np.nan)
        half_widths = stdtrit(self.scan.tallies(kind).weighed.freedom.clip(1), 0.975)[:, None] + np.zeros(sizes.shape)
        return Shifts(participants, sizes * units, np.sqrt(variances) * units, half_widths)

    def _compare(self, kind: Kind, start: int) -> Comparisons:
        comparer = self.scan.comparer(kind, np.array([self.night]), np.array([start]))
        return comparer.compare(self.night, start, self._channels)

    def _contrasts(self, data: Comparisons) -> tuple[Floats, Floats]:
        """Whoever has nobody at their site to be compared with is compared with its level, which is 0."""
        contrasts, reference = contrast(data, self._channels, data.members, self.scan.options)
        alone: Mask = contrasts == 0
        return np.where(alone, data.means, contrasts), np.where(alone, 0, reference)

    def _visits_of(self, subject: SubjectCode, first: int, last: int) -> Codes:
        tallies, visits = self.scan.tallies(subject.kind), self.scan.visits
        during = slice(visits.count_by(first - 1), visits.count_by(last))
        return during.start + np.flatnonzero((tallies.codes[during] == subject.code) & tallies.counted[during])

    def _steady(self, at: Codes) -> Floats:
        steady = self.scan.scores.steady
        return np.ones((len(self._channels), len(at))) if steady is None else steady[:, at]

    def _own_part_of_baseline(self) -> Floats | None:
        """(channels, visits), where participants are judged against their evaluators of the same day."""
        _, _, against, shares, *_ = self._departures
        if against is None or shares is None or not (against == PEERS).any():
            return None
        return self.source.by_channel(shares * (against == PEERS))

    @cached_property
    def _departures(self) -> Departures:
        scorer = self.source.model.scorer
        return scorer.without(self.scan.is_explained) if self.scan.explained else scorer.departures
