"""The kinds of outcome, each one record: measured, yes or no, and counts. Nothing else asks which kind it has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, expit, gammaincinv, logit

from evalqc.detect.arrays import Floats

EMPTY = 1e-7  # a summed weight below this is the rounding error of running sums

_LEAST_EXPECTED = 0.25  # of what the model expects, however few events the others have on the same days


class Sums(NamedTuple):
    """Of the scores of some visits. For events, `weighted` is seen less expected, and `weights` its variance."""

    weighted: Floats
    weights: Floats
    expected: Floats | None = None
    trials: Floats | None = None


class Estimate(NamedTuple):
    mean: Floats
    variance: Floats


@dataclass(frozen=True, kw_only=True)
class Family:
    name: str | None  # the outcome's `kind`
    # From sums, the mean score of the others on the same days, and an offset on the link's scale: how far the visits
    # lie from that offset, and the variance at which a normal mean would be as surprising.
    estimate: Callable[[Sums, Any, Any], Estimate]
    link: Callable[[Floats], Floats] = np.asarray
    mean: Callable[[Floats], Floats] = np.asarray  # the link's inverse
    variance: Callable[[Floats], Floats] = np.ones_like  # of one value, given its mean
    limits: Callable[[float, float], Floats] = lambda seen, trials: np.full(2, np.nan)  # exact, 95%, of the mean
    # Rare events say little of the spread, or of the colleagues' centre. Then this quantile of the spread's posterior
    # is caution enough, and the model's own rate stands for the centre, with this precision.
    quantile: float | None = None
    centre_precision: float = 0.0
    typical_fault: float = 0.0  # on the link's scale, for events
    ratio: str | None = None  # what exp(shift on the link's scale) is called; None for measured outcomes
    regression: str = "linear"  # what stage I is called
    link_name: str = ""  # and its coefficients
    has_trials: bool = False  # whether a value cannot exceed 1, and so varies no more than `variance` says

    @property
    def counts_events(self) -> bool:
        return self.ratio is not None

    def sums_of(self, seen: float, expected: float, trials: float) -> Sums:
        """Of so many independent values."""
        return Sums(
            *map(np.array, (seen - expected, trials * self.variance(np.array(expected / trials)), expected, trials))
        )


def _estimate_mean(sums: Sums, level: Any, offset: Any) -> Estimate:
    variance = 1 / np.maximum(sums.weights, EMPTY)
    return Estimate(sums.weighted * variance - (level + offset), variance)


def _events(sums: Sums, level: Any) -> tuple[Floats, Floats]:
    """Those seen, and those expected if the subject's days were as the others' were."""
    expected = np.maximum(np.asarray(sums.expected), EMPTY)
    return np.maximum(expected + sums.weighted, 0), np.maximum(
        expected + sums.weights * level, _LEAST_EXPECTED * expected
    )


def _log_ratio(seen: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """log(seen / expected), and what stands for `seen` in it: up to half an event where there was none."""
    floored = np.maximum(seen, expected / (np.e + 2 * expected))
    return np.log(floored / expected), floored


def _as_normal(mean: Floats, deviance: Floats, information: Floats) -> Estimate:
    is_clear = deviance > 1e-6
    return Estimate(
        mean, np.where(is_clear, mean**2 / np.where(is_clear, deviance, 1), 1 / np.maximum(information, EMPTY))
    )


def _estimate_log_rate(sums: Sums, level: Any, offset: Any) -> Estimate:
    """mean = log(O / E), and variance = mean^2 / deviance, where deviance = 2 (O log(O / E) - (O - E))."""
    seen, expected = _events(sums, level)
    expected = expected * np.exp(offset)
    mean, floored = _log_ratio(seen, expected)
    return _as_normal(mean, 2 * (seen * mean - (floored - expected)), expected)


def _estimate_log_odds(sums: Sums, level: Any, offset: Any) -> Estimate:
    """The same with the binomial deviance 2 (O log(O / E) + (n - O) log((n - O) / (n - E)))."""
    seen, expected = _events(sums, level)
    trials, usual = np.maximum(np.asarray(sums.trials), 2 * EMPTY), np.asarray(sums.expected)
    yes, no = (
        expected * np.exp(offset),
        np.maximum(trials - expected, _LEAST_EXPECTED * np.maximum(trials - usual, EMPTY)),
    )
    scale, seen = trials / (yes + no), np.minimum(seen, trials)
    yes, no = yes * scale, no * scale
    more, fewer = _log_ratio(seen, yes)[0], _log_ratio(trials - seen, no)[0]
    return _as_normal(more - fewer, 2 * (seen * more + (trials - seen) * fewer), yes * no / trials)


def _limits_of_share(seen: float, trials: float) -> Floats:
    """Clopper and Pearson's."""
    low = betaincinv(seen, trials - seen + 1, 0.025) if seen > 0 else 0
    return np.array([low, betaincinv(seen + 1, trials - seen, 0.975) if seen < trials else 1])


def _limits_of_rate(seen: float, trials: float) -> Floats:
    """Garwood's."""
    return np.array([gammaincinv(seen, 0.025) if seen > 0 else 0, gammaincinv(seen + 1, 0.975)]) / trials


MEASURED = Family(name=None, estimate=_estimate_mean)
YES_OR_NO = Family(
    name="yes-no",
    estimate=_estimate_log_odds,
    link=logit,
    mean=expit,
    variance=lambda mean: mean * (1 - mean),
    limits=_limits_of_share,
    quantile=0.8,
    centre_precision=4.0,
    typical_fault=1.5,
    ratio="odds ratio",
    regression="logistic",
    link_name="log odds",
    has_trials=True,
)
COUNT = Family(
    name="count",
    estimate=_estimate_log_rate,
    link=np.log,
    mean=np.exp,
    variance=np.asarray,
    limits=_limits_of_rate,
    quantile=0.8,
    centre_precision=4.0,
    typical_fault=0.7,
    ratio="rate ratio",
    regression="Poisson",
    link_name="log rates",
)

FAMILIES = {family.name: family for family in (MEASURED, YES_OR_NO, COUNT)}
