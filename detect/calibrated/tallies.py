"""Running sums of the scores for each evaluator, or each device: any stretch of nights costs one subtraction."""

from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, sums
from evalqc.detect.calibrated.adjustment import Adjusted
from evalqc.detect.calibrated.scores import Scores
from evalqc.detect.calibrated.tails import Tails
from evalqc.detect.calibrated.visits import Kind

_MIN_REPEATS = 10  # fewer repeat visits say too little about their correlation to be used
_REPEAT_CLIP = 3.0


class Sums(NamedTuple):
    """Each has the shape (..., channels, subjects)."""

    visits: Floats
    weights: Floats
    scores: Floats  # weighted


class Totals(NamedTuple):
    """Since the start: (channels, subjects)."""

    sums: Sums
    squares: Floats
    participants: Floats
    leverage: Floats  # the variance that the covariate adjustment adds to a contrast, for scores of variance 1


class Tallies:
    def __init__(self, scores: Scores, kind: Kind, without: Mask | None = None) -> None:
        visits, size = scores.visits, len(scores)
        self.kind, self._scores = kind, scores
        codes = visits.codes(kind)[:size]
        used = codes >= 0 if without is None else (codes >= 0) & ~without
        keys = codes * len(visits.dates) + visits.night[:size]
        self._order = np.flatnonzero(used)[np.argsort(keys[used], kind="stable")]
        self._keys = keys[self._order]
        self._origins = np.arange(len(visits.names(kind))) * len(visits.dates)
        self._firsts = np.searchsorted(self._keys, self._origins)
        self._running = np.zeros((5, len(scores.series), len(self._order) + 1))
        pairs = visits.pairs(kind)[:size]
        repeats = pairs.max() + 1 < size  # pairs are numbered in order of appearance
        samples = []
        for at, series in enumerate(scores.series):
            values, weights = series.scores, series.weights * used
            fresh = weights > 0
            if repeats:
                values, weights, fresh = _innovations(values, weights, pairs, scores.fitted)
            seen = np.flatnonzero(weights[: scores.fitted])
            samples.append(_chance_part(values[seen], weights[seen], codes[seen] if scores.random_spread else None))
            for field, entries in enumerate((weights > 0, weights, weights * values, weights * values**2, fresh)):
                np.cumsum(entries[self._order], out=self._running[field, at, 1:])
        self.tails = Tails.of(samples)
        self._case_mix = self._running_case_mix()

    def since(self, starts: Codes, night: int) -> Sums:
        """From each of the nights `starts` to `night`: (starts, channels, subjects)."""
        begins = np.searchsorted(self._keys, self._origins + starts[:, None])
        running = self._running[:3]
        stretches = running.take(self._ends(night), axis=2)[:, :, None] - running.take(begins, axis=2)
        return Sums(*stretches.transpose(0, 2, 1, 3))

    def totals(self, night: int) -> Totals:
        ends = self._ends(night)
        visits, weights, scores, squares, participants = self._running[:, :, ends] - self._running[:, :, self._firsts]
        return Totals(Sums(visits, weights, scores), squares, participants, self._leverage(ends))

    def _ends(self, night: int) -> Codes:
        return np.searchsorted(self._keys, self._origins + night, side="right")

    def _running_case_mix(self) -> Floats:
        """(outcomes, 1 + covariates, visits + 1): running counts, then running sums of the covariates."""
        outcomes = self._scores.adjusted.values()
        running = np.zeros((len(outcomes), 1 + max(len(rows.slopes.root) for rows in outcomes), len(self._order) + 1))
        for sums_of_outcome, rows in zip(running, outcomes, strict=True):
            entries = _case_mix(rows, len(self._scores))
            np.cumsum(entries.take(self._order, axis=1), axis=1, out=sums_of_outcome[: len(entries), 1:])
        return running

    def _leverage(self, ends: Codes) -> Floats:
        totals = self._case_mix.take(ends, axis=2) - self._case_mix.take(self._firsts, axis=2)
        means, weights = totals[:, 1:] / np.maximum(totals[:, :1], 1), totals[:, :1]
        for _ in range(2):  # the second time, a subject with a case mix all their own is no part of the usual one
            usual = (means * weights).sum(axis=2, keepdims=True) / (weights.sum(axis=2, keepdims=True) + 1e-300)
            leverage = ((means - usual) ** 2).sum(axis=1)
            weights = weights / (1 + leverage[:, None]) ** 2
        measured = totals[:, 0] > 0
        by_outcome = dict(zip(self._scores.adjusted, leverage, strict=True))
        pooled = (leverage * measured).sum(axis=0) / np.maximum(measured.sum(axis=0), 1)
        return np.array([pooled if outcome is None else by_outcome[outcome] for outcome, _ in self._scores.channels])


def _chance_part(scores: Floats, weights: Floats, subject: Codes | None) -> Floats:
    """Standardised; given the subjects, about each one's own mean, since the rest is their ordinary spread."""
    if subject is not None:
        scores = scores - np.bincount(subject, weights * scores)[subject] / np.bincount(subject, weights)[subject]
    return scores * np.sqrt(weights)


def _case_mix(rows: Adjusted, size: int) -> Floats:
    """Whether each visit has the outcome, then its covariates, on a scale where squared distance is leverage."""
    counts = np.bincount(rows.visit, minlength=size)
    means = sums(rows.visit, rows.slopes.covariates, size) / np.maximum(counts, 1)
    return np.vstack([counts > 0, np.sqrt(rows.rows_each) * rows.slopes.root.T @ means])


def _innovations(scores: Floats, weights: Floats, pairs: Codes, fitted: int) -> tuple[Floats, Floats, Mask]:
    """What a repeat visit adds to the earlier ones of that participant and subject, so that visits are uncorrelated.

    With correlation r and k earlier visits, the share a = k r / (1 + (k - 1) r) of their mean is predictable. It is
    taken out and the rest divided by 1 - a, which keeps a constant shift at its size: generalised least squares.
    """
    order = np.flatnonzero(weights > 0)
    order = order[np.argsort(pairs[order], kind="stable")]
    opening = np.searchsorted(pairs[order], pairs[order])
    earlier = np.arange(len(order)) - opening
    before = np.cumsum(scores[order]) - scores[order]
    again = earlier > 0
    at, count, mean = order[again], earlier[again], (before - before[opening])[again] / earlier[again]
    scores, weights, fresh = scores.copy(), weights.copy(), weights > 0
    fresh[at] = False
    seen = at < fitted
    if seen.sum() < _MIN_REPEATS:
        weights[at] = 0
        return scores, weights, fresh
    unshared = np.mean((scores[at] - mean)[seen] ** 2 / (1 + 1 / count[seen])) * (1 + seen.sum() ** -0.5)
    correlation = np.clip(1 - unshared, 0, 0.98)
    share = count * correlation / (1 + (count - 1) * correlation)
    variance = 1 - share * correlation
    reach = _REPEAT_CLIP * np.sqrt(variance) + (1 - share) * np.abs(scores[:fitted]).max()
    scores[at] = (scores[at] - share * mean).clip(-reach, reach) / (1 - share)
    weights[at] *= (1 - share) ** 2 / variance
    return scores, weights, fresh
