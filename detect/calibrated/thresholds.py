"""From alpha to the odds that a fault has to reach.

Where nobody is at fault, a likelihood ratio has mean 1. So odds whose priors add up to 1 over a year reach 1 / alpha in
at most a share alpha of years. That bound is met only by odds that rise without steps. Real ones overshoot, which makes
false flags rarer by a factor nu, and the threshold is nu / alpha.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from evalqc.detect.arrays import Floats
from evalqc.detect.calibrated.visits import SubjectKind, Visits
from evalqc.detect.options import Options

LEAST_FREEDOM = 3  # of an estimate of variance that anyone is judged by

# Any shares keep the promise; these say only where power matters most.
_PATTERN_SHARE = 0.12  # of a nightly study's alpha. In one look, patterns have an alpha of their own
_STEPWISE_SHARE = 0.9  # of one look's alpha
_SUBJECT_SHARES: dict[SubjectKind, float] = {"evaluator": 0.7, "device": 0.25, "site": 0.1, "study": 0.025}

_CALIBRATION = 0.25
_LEAST_OVERSHOOT = 0.2  # nu where the evidence comes all at once, as in one look
SQUARED_DEVIATE_AT_FLAG = 20.0  # about the squared deviate at which a nightly flag is raised
_YEAR, _MONTH = 365, 30


class Budget(NamedTuple):
    """The alpha of each test."""

    shifts: float
    stepwise: float
    patterns: float


class Timing(NamedTuple):
    """The prior of when a fault lasts."""

    always: float
    since: float
    ended: float


_NIGHTLY, _ONE_LOOK, _UNDATED = Timing(0.12, 0.86, 0.02), Timing(0.5, 0.35, 0.15), Timing(1.0, 0.0, 0.0)


def share_alpha(options: Options, *, is_stepwise_enough: bool) -> Budget:
    """`is_stepwise_enough` where a study has no dates, and no shape but those of the stepwise test."""
    alpha = options.alpha
    if options.nightly:
        patterns = alpha * _PATTERN_SHARE * bool(options.patterns)
        return Budget(alpha - patterns, 0.0, patterns)
    stepwise = alpha if is_stepwise_enough else alpha * _STEPWISE_SHARE
    return Budget(alpha - stepwise, stepwise, alpha)


def subject_share(kind: SubjectKind, kinds: Collection[SubjectKind]) -> float:
    return _SUBJECT_SHARES[kind] / sum(_SUBJECT_SHARES[each] for each in kinds)


def timing_of(visits: Visits, options: Options, refit: int) -> Timing:
    return _UNDATED if not refit and not visits.dated[0] else _NIGHTLY if options.nightly else _ONE_LOOK


def visits_at_risk(visits: Visits, options: Options) -> Floats:
    """For each night, the visits among which one fault is expected to begin.

    They are a year's, at the last month's pace or the last year's if that is faster. In one look they are all.
    """
    paces = np.full(len(visits.dates), float(len(visits)))
    if options.nightly:
        first = int(np.isnat(visits.dates[0]))
        days, counts = visits.dates[first:].view(np.int64), visits.counts_before[first:]
        made = [counts[1:] - counts[np.searchsorted(days, days - span, side="right")] for span in (_MONTH, _YEAR)]
        passed = days - days[:1] + 1
        paces[first:] = _YEAR * np.maximum(made[0] / np.minimum(passed, _MONTH), made[1] / np.minimum(passed, _YEAR))
    return paces


def odds_threshold(alpha: float, priors: Floats, steps: Floats, options: Options) -> float:
    """`steps` are each channel's typical fault, in standard errors of what one night adds to a subject's evidence."""
    if alpha <= 0:
        return math.inf
    nu = float(priors @ _overshoot(steps) / priors.sum()) if options.nightly else 0.0
    return (max(nu, _LEAST_OVERSHOOT) * (_CALIBRATION if options.nightly else 1)) / alpha


def t_inflation(freedom: Any, squared_deviate: float = SQUARED_DEVIATE_AT_FLAG) -> Floats:
    """By how much a variance with so many degrees of freedom is raised, for Student's t to pass as normal.

    At that squared normal deviate it is more than it takes for the two tails to be equal.
    """
    bounded = np.maximum(freedom, LEAST_FREEDOM)
    return np.where(
        freedom >= LEAST_FREEDOM, bounded * np.expm1(squared_deviate / (bounded - 1 / 2)) / squared_deviate, np.inf
    )


def _overshoot(steps: Floats) -> Floats:
    """nu(x) = (2 / x) (Phi(x / 2) - 1 / 2) / ((x / 2) Phi(x / 2) + phi(x / 2))."""
    half = np.clip(steps / 2, 1e-6, 10)
    below = ndtr(half)
    return (below - 1 / 2) / half / (half * below + np.exp(-(half**2) / 2) / math.sqrt(2 * math.pi))
