"""Scaled, bounded scores for each visit, in channels: each outcome's level and asymmetry, and both pooled.

Where nobody is at fault, a score has mean 0 and a variance in proportion to 1 / weight. Weight 0 means not measured.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, sums
from evalqc.detect.calibrated import robust
from evalqc.detect.calibrated.adjustment import Adjusted, adjust
from evalqc.detect.calibrated.bounds import bounded
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.options import Options
from evalqc.detect.untestable import UntestableError

_MIN_PAIRS = 10


class Channel(NamedTuple):
    outcome: int | None  # None when pooled over outcomes
    asymmetry: bool


class Series(NamedTuple):
    """One channel's entries for every visit."""

    scores: Floats
    weights: Floats
    residuals: Floats  # in the outcome's units, unclipped
    spreads: Floats  # the scale of each residual
    coarse: bool
    reach: float = np.inf  # where a row's residual over its spread was clipped
    unit: float = 1.0  # what that was then divided by


@dataclass(frozen=True)
class Scores:
    visits: Visits
    fitted: int  # the visits that the model was fitted on
    channels: tuple[Channel, ...]
    series: tuple[Series, ...]
    adjusted: dict[int, Adjusted]  # by outcome
    obstacles: dict[int, str]  # why the other outcomes have no scores
    random_spread: bool

    def level(self, outcome: int) -> int:
        """The channel of an outcome's level."""
        return self.channels.index(Channel(outcome, False))

    def __len__(self) -> int:
        return len(self.series[0].scores) if self.series else 0


def score(visits: Visits, checkpoint: int, night: int, options: Options) -> Scores:
    """Scores of the visits up to `night`, from a model of those up to `checkpoint`."""
    fitted, size = visits.count_by(checkpoint), visits.count_by(night)
    series: dict[Channel, Series] = {}
    adjusted, obstacles = {}, {}
    for outcome, measured in enumerate(visits.outcomes):
        try:
            rows = adjust(measured, visits, fitted, size)
        except UntestableError as error:
            obstacles[outcome] = str(error)
            continue
        evaluator = visits.evaluator if options.spread == "random" else None
        series[Channel(outcome, False)], residuals = _level(rows, fitted, size, evaluator)
        adjusted[outcome] = replace(rows, residuals=residuals)
        if asymmetry := _asymmetry(rows, fitted, size, evaluator):
            series[Channel(outcome, True)] = asymmetry
    for kind in (False, True):
        if len(alike := [entries for channel, entries in series.items() if channel.asymmetry == kind]) > 1:
            series[Channel(None, kind)] = _pooled(alike, fitted)
    return Scores(
        visits, fitted, tuple(series), tuple(series.values()), adjusted, obstacles, options.spread == "random"
    )


def two_sides(rows: Adjusted) -> Codes | None:
    sides = np.flatnonzero(np.bincount(rows.side[: rows.fitted] + 1)[1:])
    return sides if len(sides) == 2 else None


def _level(rows: Adjusted, fitted: int, size: int, evaluator: Codes | None) -> tuple[Series, Floats]:
    """The mean over a visit's rows, and each row's residual about the level at which its score is zero on average."""
    scaled = rows.residuals / rows.spreads
    owners = None if evaluator is None else evaluator[rows.visit]
    scores, reach = bounded(scaled, slice(rows.fitted), rows.coarse, owners, rows.rows_each)
    expected = rows.slopes.fit(scores)  # clipping skewed values leaves a little of the covariates behind
    for group in (rows.by_peers, ~rows.by_peers):
        if (seen := group[: rows.fitted]).any():
            expected[group] += (scores - expected)[: rows.fitted][seen].mean()
    scores -= expected
    residuals = rows.residuals - expected * rows.spreads
    counts = np.bincount(rows.visit, minlength=size).astype(np.float64)
    totals, squares = sums(rows.visit, scores, size), sums(rows.visit, scores**2, size)
    correlation = _correlation(totals[:fitted], squares[:fitted], counts[:fitted])
    each = np.maximum(counts, 1)
    weights = counts / (1 + (each - 1) * correlation)
    in_units = sums(rows.visit, residuals, size) / each, sums(rows.visit, rows.spreads, size) / each
    return _standardised(Series(totals / each, weights, *in_units, rows.coarse, reach), fitted), residuals


def _asymmetry(rows: Adjusted, fitted: int, size: int, evaluator: Codes | None) -> Series | None:
    """The first side less the second, in which most of the participant cancels."""
    sides = two_sides(rows)
    if sides is None:
        return None
    first, second = rows.side == sides[0], rows.side == sides[1]
    firsts, seconds = sums(rows.visit, first * 1.0, size), sums(rows.visit, second * 1.0, size)
    paired = (firsts > 0) & (seconds > 0)
    seen = np.flatnonzero(paired[:fitted])
    if len(seen) < _MIN_PAIRS:
        return None
    signs = first / np.maximum(firsts, 1)[rows.visit] - second / np.maximum(seconds, 1)[rows.visit]
    signs *= paired[rows.visit]
    raw = sums(rows.visit, signs * rows.values, size)[seen]
    if np.ptp(raw) <= 1e-12 * np.abs(rows.values[: rows.fitted]).max():
        return None
    spreads = np.where(paired, sums(rows.visit, np.abs(signs) * rows.spreads, size) / 2, 1)
    scaled = sums(rows.visit, signs * rows.residuals, size) / spreads
    scaled -= robust.median(scaled[seen])
    coarse = rows.coarse or robust.is_coarse(raw)
    scores = bounded(scaled, seen, coarse, None if evaluator is None else evaluator[:size])[0] * paired
    expected = sums(rows.visit, np.abs(signs) * rows.slopes.fit(scores[rows.visit]), size) / 2
    expected += (scores - expected)[seen].mean()
    return _standardised(
        Series(scores - expected, paired.astype(float), (scaled - expected) * spreads, spreads, coarse), fitted
    )


def _pooled(parts: list[Series], fitted: int) -> Series:
    """The mean over the outcomes measured at each visit."""
    weights = np.array([part.weights for part in parts])
    present = weights > 0
    counts = present.sum(axis=0).astype(np.float64)
    scores = np.array([part.scores for part in parts]) * present
    standard = scores[:, :fitted] * np.sqrt(weights[:, :fitted])
    correlation = _correlation(standard.sum(axis=0), (standard**2).sum(axis=0), counts[:fitted])
    sds = present / np.sqrt(np.where(present, weights, 1))
    variances = (1 - correlation) * (sds**2).sum(axis=0) + correlation * sds.sum(axis=0) ** 2
    each = np.maximum(counts, 1)
    residuals = (np.array([part.residuals for part in parts]) * present).sum(axis=0) / each
    spreads = (np.array([part.spreads for part in parts]) * present).sum(axis=0) / each
    pooled_weights = counts**2 / np.where(counts > 0, variances, 1)
    coarse = all(part.coarse for part in parts)
    return _standardised(Series(scores.sum(axis=0) / each, pooled_weights, residuals, spreads, coarse), fitted)


def _correlation(totals: Floats, squares: Floats, counts: Floats) -> float:
    """Between two entries of a group, from each group's sum and sum of squares. With few pairs it is taken as 1."""
    pairs = counts @ (counts - 1)
    if pairs < 2 * _MIN_PAIRS or not squares.any():
        return 1.0
    return float(np.clip((totals @ totals - squares.sum()) / pairs / (squares.sum() / counts.sum()), 0, 1))


def _standardised(series: Series, fitted: int) -> Series:
    """Scaled so that the fitted visits have mean weight 1 and variance 1."""
    count = np.count_nonzero(series.weights[:fitted])
    weights = series.weights * (count / series.weights[:fitted].sum())
    variance = weights[:fitted] @ series.scores[:fitted] ** 2 / count
    unit = float(np.sqrt(variance)) if variance > 1e-20 else np.inf
    return series._replace(scores=series.scores / unit, weights=weights, unit=unit)
