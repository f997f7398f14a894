"""Stage II: the stepwise test of effects b with covariance V about their trimmed mean.

With w the weights of that mean, evaluator j's contrast is (e_j - w)'b and its variance V_jj - 2 (Vw)_j + w'Vw.
"""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.paper.critical import LargestSquare
from evalqc.detect.trimming import TIE, kept_after_trimming, trimmed_from_each_end
from evalqc.detect.untestable import UntestableError

MIN_EVALUATORS = 3
_ROUNDING = 1e-13  # a contrast variance below this share of the effects' own is rounding error


@dataclass(frozen=True)
class Contrasts:
    """Every evaluator's distance from the trimmed mean."""

    centre: float
    shifts: Floats
    standard_errors: Floats
    weights: Floats  # of the trimmed mean


@dataclass(frozen=True)
class Stepwise:
    """The candidates (indices into the effects) and their statistics, in step order. Neither depends on alpha."""

    candidates: Codes
    statistics: Floats
    notes: tuple[str, ...]
    nulls: tuple[LargestSquare, ...] = field(repr=False, compare=False)

    def critical_values(self, alpha: float) -> Floats:
        return np.array([null.critical_value(alpha) for null in self.nulls])

    def flagged(self, alpha: float) -> Codes:
        """The candidates up to the last step that exceeds its critical value. Far cheaper than `critical_values`."""
        for step in reversed(range(len(self.nulls))):
            if self.nulls[step].is_exceeded_by(float(self.statistics[step]), alpha):
                return self.candidates[: step + 1]
        return self.candidates[:0]


def stepwise(
    effects: Floats, covariance: Floats, *, max_outliers: int = 10, trim: float = 0.2, trim_count: int | None = None
) -> Stepwise:
    """Take the steps on (M,) effects with their (M, M) covariance. Raises UntestableError, naming the cause."""
    total = len(effects)
    if total < MIN_EVALUATORS:
        raise UntestableError(f"There are too few evaluators to compare: {total}, where {MIN_EVALUATORS} are needed.")
    steps = min(max_outliers, total // 2)  # more than half cannot be the outliers
    remaining = np.ones(total, dtype=bool)
    candidates, statistics, nulls = np.empty(steps, dtype=np.intp), np.empty(steps), []
    every_offset, precisions = np.zeros((2, steps, total))
    sums_of_squares = cache(partial(_sums_of_squared_correlations, covariance, every_offset, precisions))
    for step in range(steps):
        weights = _trimmed_weights(effects, remaining, trim, trim_count)
        members = np.flatnonzero(remaining)
        offsets, variances = _contrast_variances(covariance, weights, members)
        squares = (effects[members] - weights @ effects) ** 2 / variances
        largest = np.argmax(squares >= squares.max() * (1 - TIE))
        candidates[step], statistics[step] = members[largest], squares[largest]
        every_offset[step, members], precisions[step, members] = offsets, 1 / variances
        correlation = partial(_correlation, covariance, members, offsets, variances)
        nulls.append(LargestSquare(len(members), correlation, partial(lambda at: float(sums_of_squares()[at]), step)))
        remaining[members[largest]] = False
    return Stepwise(candidates, statistics, _notes(total, steps, max_outliers, trim_count), tuple(nulls))


def contrasts(
    effects: Floats,
    covariance: Floats,
    *,
    trim: float = 0.2,
    trim_count: int | None = None,
    without: Codes | None = None,
) -> Contrasts:
    """All the contrasts about the trimmed mean; the evaluators `without` get one too, but are no part of the mean."""
    members = np.ones(len(effects), dtype=bool)
    if without is not None:
        members[without] = False
    weights = _trimmed_weights(effects, members, trim, trim_count)
    centre = float(weights @ effects)
    _, variances = _contrast_variances(covariance, weights, np.arange(len(effects)))
    return Contrasts(centre, effects - centre, np.sqrt(variances), weights)


def _trimmed_weights(effects: Floats, members: Mask, trim: float, trim_count: int | None) -> Floats:
    kept = kept_after_trimming(effects, members, trim, trim_count)
    return kept / kept.sum()


def _contrast_variances(covariance: Floats, weights: Floats, members: Codes) -> tuple[Floats, Floats]:
    """Offsets a, such that two contrasts have covariance V_ij - a_i - a_j, and the contrasts' variances."""
    with_mean = covariance @ weights
    offsets = with_mean[members] - weights @ with_mean / 2
    own = covariance.diagonal()[members]
    variances = own - 2 * offsets
    if not (variances > _ROUNDING * np.abs(own)).all():
        raise UntestableError(
            "The variance of an evaluator's distance from the others is zero or negative, so it cannot be tested. "
            'With few participants, try variance = "model".'
        )
    return offsets, variances


def _correlation(covariance: Floats, members: Codes, offsets: Floats, variances: Floats) -> Floats:
    correlation = covariance.take(members, axis=0).take(members, axis=1)
    scales = variances**-0.5
    correlation -= offsets
    correlation -= offsets[:, None]
    correlation *= scales
    correlation *= scales[:, None]
    return correlation


def _sums_of_squared_correlations(covariance: Floats, offsets: Floats, precisions: Floats) -> Floats:
    """For every step at once: the sum of p_i p_j (V_ij - a_i - a_j)^2, expanded so that no step needs its own matrix.

    The first step's offsets are taken out beforehand, or the terms could be far larger than their sum.
    """
    centred = covariance - offsets[0]
    centred -= offsets[0, :, None]
    offsets = offsets - offsets[0]
    moved = precisions * offsets
    crossed = ((moved @ centred) * precisions).sum(axis=1)
    squared = ((precisions @ np.square(centred, out=centred)) * precisions).sum(axis=1)
    return (
        squared - 4 * crossed + 2 * (moved * offsets).sum(axis=1) * precisions.sum(axis=1) + 2 * moved.sum(axis=1) ** 2
    )


def _notes(total: int, steps: int, max_outliers: int, trim_count: int | None) -> tuple[str, ...]:
    notes = []
    if steps < max_outliers:
        notes.append(f"max_outliers was lowered from {max_outliers} to {steps}, half of the {total} evaluators.")
    if trim_count is not None and trimmed_from_each_end(total - steps + 1, 0, trim_count) < trim_count:
        notes.append(f"trim_count was lowered from {trim_count} at the steps where it would leave under two effects.")
    return tuple(notes)
