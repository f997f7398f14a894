"""The variance between subjects beyond chance, estimated so that a few outliers hardly move it."""

import numpy as np

from evalqc.detect.arrays import Floats, Mask

_CAP = 1.5**2  # Huber's scale: no squared deviate counts for more than this,
_EXPECTED = 0.7785  # which leaves this mean under normality,
_EFFICIENCY = 0.7  # and this share of the information in the plain variance
_CENTRE_COST = 0.48  # what measuring from an estimated centre takes from the sum
_LEAST_FREEDOM = 2.0


def between_variance(contrasts: Floats, variances: Floats, members: Mask) -> Floats:
    """For each row, the t at which contrasts^2 / (variances + t), capped, has its normal mean; or 0."""
    squares = np.where(members, contrasts, 0) ** 2
    variances = np.where(members, variances, 1)
    target = _EXPECTED * np.maximum(members.sum(axis=1), 2) - _CENTRE_COST
    estimate = np.zeros(len(squares))
    for _ in range(100):
        totals = variances + estimate[:, None]
        ratios = squares / totals
        excess = np.minimum(ratios, _CAP).sum(axis=1) - target
        slope = (np.minimum(ratios, _CAP) / totals).sum(axis=1)  # steeper than the true one, so it never overshoots
        step = np.maximum(excess, 0) / np.maximum(slope, 1e-300)
        estimate += step
        if (step <= 1e-4 * estimate).all():
            break
    return estimate


def information_on_spread(variances: Floats, members: Mask) -> Floats:
    """(K, 1): twice the inverse variance of that estimate, from the members' whole variances."""
    count = np.maximum(members.sum(axis=1, keepdims=True), 2)
    freedom = np.minimum(_EFFICIENCY * (count - 1) + 1, count - 1)  # among few, the cap is seldom reached
    return np.where(members, variances**-2.0, 0).sum(axis=1, keepdims=True) / count * freedom


def degrees_of_freedom(variances: Floats, information: Floats) -> Floats:
    """Satterthwaite's, for whole variances of which the estimate is a part."""
    return np.maximum(information * variances**2, _LEAST_FREEDOM)
