"""Critical values: the 1 - alpha quantile of max Z_j^2, for standard normal Z with a given correlation matrix.

Sidak's inequality bounds it above and Chung and Erdos's below. With weak correlations, Sidak's value corrected for each
pair is accurate. Otherwise the union of the tail events is importance-sampled, always from the same draws.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from evalqc.detect.arrays import Floats
from evalqc.detect.sidak import sidak
from evalqc.detect.untestable import UntestableError

_SMALL_CORRECTION = 0.04  # the terms that the pairwise correction omits are a fraction of it
_BINS = 128
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def critical_value(correlation: Floats, alpha: float) -> float:
    return LargestSquare.of(correlation).critical_value(alpha)


class LargestSquare:
    """The null distribution of one step's statistic.

    The (count, count) correlations, and the sum of their `squares`, are asked for only if needed.
    """

    def __init__(self, count: int, correlation: Callable[[], Floats], squares: Callable[[], float]) -> None:
        self._count = count
        self._squares = squares
        self._correlation = correlation
        self._known: dict[float, float] = {}

    @classmethod
    def of(cls, correlation: Floats) -> "LargestSquare":
        return cls(len(correlation), lambda: correlation, lambda: float(np.square(correlation).sum()))

    def is_exceeded_by(self, statistic: float, alpha: float) -> bool:
        """Always the same as `statistic > critical_value(alpha)`, which it seldom has to compute."""
        if statistic > sidak(self._count, alpha):
            return True
        if statistic <= _threshold(alpha) or statistic <= self._lower_bound(alpha):
            return False
        return statistic > self.critical_value(alpha)

    def critical_value(self, alpha: float) -> float:
        if alpha not in self._known:
            upper = float(sidak(self._count, alpha))
            lower = min(self._lower_bound(alpha), upper)
            value = self._pairwise(alpha, upper)
            if value is None:
                value = _sampled(self._correlation(), alpha, lower, upper)
            self._known[alpha] = min(max(value, lower), upper)
        return self._known[alpha]

    @cached_property
    def _dependence(self) -> float:
        """The sum of the squared correlations off the diagonal."""
        return max(self._squares() - self._count, 0.0)

    def _lower_bound(self, alpha: float) -> float:
        # P(any) >= E[S]^2 / E[S^2] for the number S of exceedances, and two of them have covariance <= r^2 p (1 - p).
        count, dependence = self._count, self._dependence
        tail = alpha * (count + dependence) / (count**2 - alpha * (count * (count - 1) - dependence))
        return _threshold(min(tail, alpha))

    @cached_property
    def _pairs(self) -> tuple[Floats, Floats]:
        """A histogram of the absolute correlations: each bin's root mean square, and its number of pairs."""
        count = self._count
        if self._dependence < 0.002 * count:  # however these are spread, they move the value by 0.002 at most
            pairs = max(count * (count - 1), 1)
            return np.sqrt([self._dependence / pairs]), np.array([pairs / 2])
        sizes = np.abs(self._correlation()[~np.tri(count, dtype=bool)])
        bins = (sizes * _BINS).astype(np.intp)
        counts, squares = np.bincount(bins), np.bincount(bins, sizes**2)
        filled = counts > 0
        return np.sqrt(np.minimum(squares[filled] / counts[filled], 1)), counts[filled].astype(np.float64)

    def _pairwise(self, alpha: float, upper: float) -> float | None:
        """Solve log(1 - alpha) = m log(1 - p) + sum over pairs of log(1 + cov / (1 - p)^2); None if too far out."""
        correlations, counts = self._pairs
        half_angles = np.arcsin(correlations) / 2
        sines = np.sin(np.outer(half_angles, _NODES + 1))
        value = upper
        for _ in range(4):
            # Plackett's identity gives the covariance of two exceedances as an integral over the correlation.
            slope = np.exp(-value / (1 + sines)) - np.exp(-value / (1 - sines))
            covariances = half_angles * (slope @ _WEIGHTS) / np.pi
            gain = counts @ np.log1p(covariances / (1 - _tail(value)) ** 2)
            value = _threshold(-np.expm1((np.log1p(-alpha) - gain) / self._count))
            if upper - value > _SMALL_CORRECTION:
                return None
        return value


def _sampled(correlation: Floats, alpha: float, lower: float, upper: float) -> float:
    """P(any) = m p E[1 / S], where one statistic in turn is drawn from its tail and S counts all that exceed."""
    from scipy.optimize import brentq

    count = len(correlation)
    rounds = -(-int(np.clip(4_000_000 // count, 4096, 32768)) // count)
    normals = _normals(1 << (rounds * count**2).bit_length())[: rounds * count**2].reshape(-1, count)
    free = (normals @ _root(correlation).T).reshape(rounds, count, count)
    slopes = correlation.astype(np.float32)
    free -= np.einsum("rjj->rj", free)[:, :, None] * slopes  # what is left of each draw once statistic j is given
    # Stratified, and densest just past the threshold, where a lone exceedance is likeliest.
    strata = (np.arange(rounds)[:, None] + (np.arange(count) * _GOLDEN_RATIO + 0.5) % 1) / rounds
    depths, weights = 1 - strata**2, strata.ravel() / strata.sum()
    draws = np.empty_like(free)

    @lru_cache
    def excess(value: float) -> float:
        tail = _tail(value)
        np.multiply(-ndtri(depths * tail / 2).astype(np.float32)[:, :, None], slopes, out=draws)
        np.abs(np.add(draws, free, out=draws), out=draws)
        np.greater(draws, np.float32(value**0.5), out=draws)
        exceeding = draws.reshape(-1, count) @ np.ones(count, dtype=np.float32)
        return float(np.log(count * tail * (weights / np.maximum(exceeding, 1)).sum() / alpha))

    if excess(upper) >= 0:
        return upper
    if excess(lower) <= 0:
        return lower
    return float(brentq(excess, lower, upper, xtol=1e-3))


def _root(correlation: Floats) -> NDArray[np.float32]:
    try:  # the ridge is there because contrasts about their own mean are singular
        return np.linalg.cholesky(correlation + 1e-8 * np.eye(len(correlation))).astype(np.float32)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-3 * values[-1]:
        raise UntestableError("The covariance of the effects is not positive semi-definite. Check how it was made.")
    return ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T).astype(np.float32)


@lru_cache(maxsize=3)
def _normals(size: int) -> NDArray[np.float32]:
    # NumPy has frozen RandomState's stream, so a stored run replays to the same digits after an upgrade.
    return np.random.RandomState(0).standard_normal(size).astype(np.float32)


def _tail(threshold: float) -> float:
    return float(2 * ndtr(-(threshold**0.5)))


def _threshold(tail: float) -> float:
    return float(ndtri(tail / 2) ** 2)
