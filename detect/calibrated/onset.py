"""Whether a shift began mid-study, and when."""

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, sums
from evalqc.detect.calibrated.scores import Scores

# Twice the log likelihood ratio of "since some night" to "all along". Where the shift was there all along, it passes
# c with a chance under exp(-c / 2), whatever the size of the shift or the study.
_DECISIVE = 8.0
_NEIGHBOURS = 200  # visits of others on either side, at least, that give the study's level at a time


def onset_of(scores: Scores, channel: int, own: Codes, suspect: Mask) -> int | None:
    """The first night of the shift in the visits `own`, or None if it is as likely to have been there all along."""
    visits, series = scores.visits, scores.series[channel]
    size, dated = len(visits.dates), ~np.isnat(visits.dates)
    if dated.sum() < 2:
        return None
    others = series.weights * ~suspect
    others[own] = 0
    level = _level_by_night(*sums(visits.night, np.array([others, others * series.scores]), size))
    weights = sums(visits.night[own], series.weights[own], size) * dated
    excess = sums(visits.night[own], (series.weights * series.scores)[own], size) * dated - weights * level
    nights = np.flatnonzero(weights > 0)
    if len(nights) < 2:
        return None
    evidence = np.cumsum(excess[nights][::-1])[::-1] ** 2 / np.cumsum(weights[nights][::-1])[::-1]
    if evidence.max() - evidence[0] <= _DECISIVE:
        return None
    chances = np.cumsum(np.exp((evidence[1:] - evidence.max()) / 2))
    return int(nights[1 + np.searchsorted(chances, chances[-1] / 2)])  # the posterior median


def _level_by_night(weights: Floats, totals: Floats) -> Floats:
    passed, summed = np.cumsum([0, *weights]), np.cumsum([0, *totals])
    reach = max(_NEIGHBOURS, passed[-1] / 10)
    first = np.maximum(np.searchsorted(passed, passed[:-1] - reach, side="right") - 1, 0)
    after = np.minimum(np.searchsorted(passed, passed[1:] + reach), len(weights))
    return (summed[after] - summed[first]) / np.maximum(passed[after] - passed[first], 1e-9)
