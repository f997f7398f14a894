"""Shifts and drifts that are too small to fail a check. A device is compared with its own past on the same control.

In each channel, m is the mean of the latest n checks, without the most extreme, less the mean of the series' first N.
Its variance is V = s^2 (1 / n + 1 / N) + H, where s is the scatter of single checks and H is harmless wander. The odds
of a fault add up the likelihood ratios over channels and over n, as for participants.
"""

from collections.abc import Iterator

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.calibrated.evidence import Contrast, log_likelihood_ratio
from evalqc.detect.calibrated.thresholds import t_inflation
from evalqc.detect.controls.channels import Channels
from evalqc.detect.controls.checks import Checks
from evalqc.detect.controls.extent import MOST_FROM_ONE_CHECK, Sighting, trace_fault
from evalqc.detect.controls.faults import LogFault
from evalqc.detect.controls.levels import REFERENCES, Levels
from evalqc.detect.controls.tracks import Tracks, usual_wander

LENGTHS = np.array([3, 4, 5, 6, 8, 11, 16, 23, 32])  # n

_STARTS = np.diff(LENGTHS, prepend=LENGTHS[0] - 1)  # a length stands for those back to the next shorter
_FREEDOM_OF_A_MOVE = 2 / 3  # successive differences overlap
_GLANCED_LENGTHS = (3, 8, 32)  # the odds are worked out only where one of these has some evidence,
_GLANCE_SHARE = 0.8  # which is this share of what an alert needs
_CHECKS_AT_ONCE = 64


def find_shifts(
    checks: Checks, values: Floats, channels: Channels, steps: Floats, needed: Floats, repairs: Codes
) -> Iterator[LogFault]:
    """Each fault's checks are set apart in its slots, and the search begins again.

    `needed` is what the sum of likelihood ratios, each times its prior, has to reach at each check.
    """
    channels, set_apart = channels.within(np.asarray(~np.isnan(values).all(axis=0))), np.zeros(values.shape, bool)
    while alert := _first_alert(levels := Levels(checks, values, steps), channels, needed):
        fault, stretch = trace_fault(alert, levels, channels, repairs, set_apart)
        set_apart[stretch, fault.slots] = True
        values = np.where(set_apart, np.nan, values)
        yield fault


def _first_alert(levels: Levels, channels: Channels, needed: Floats) -> Sighting | None:
    check, channel = np.divmod(np.flatnonzero(_glance(levels, channels, needed)), len(channels.prior))
    if not len(check):
        return None
    chosen, column = np.unique(channel, return_inverse=True)
    tracks, heads = Tracks(levels, channels.take(chosen)), np.flatnonzero(np.diff(check, prepend=-1))
    for part in np.split(np.arange(len(check)), heads[_CHECKS_AT_ONCE::_CHECKS_AT_ONCE]):
        evidence, count = _weigh(tracks, check[part, None], column[part, None])
        terms = np.exp(np.minimum(evidence, MOST_FROM_ONE_CHECK * count)) @ _STARTS * channels.prior[channel[part]]
        own, owner = np.unique(check[part], return_inverse=True)
        if len(reached := own[np.bincount(owner, terms) >= needed[own]]):
            evidence[check[part] != reached[0]] = -np.inf
            pair, length = np.unravel_index(evidence.argmax(), evidence.shape)
            return Sighting(int(reached[0]), int(reached[0] + 1 - LENGTHS[length]), int(channel[part][pair]))
    return None


def _weigh(tracks: Tracks, check: Codes, channel: Codes) -> tuple[Floats, Codes]:
    """(pairs, LENGTHS): the log likelihood ratio of each stretch that ends with the check, and its n."""
    back, at = np.maximum(check - np.arange(LENGTHS[-1]), 0), np.s_[:, LENGTHS - 1]
    scores, present, past = tracks.scores[back, channel], tracks.present[back, channel], tracks.past(back[at], channel)
    count, total = np.cumsum(present, axis=1, dtype=np.intp)[at], np.cumsum(scores * present, axis=1)[at]
    highest = np.maximum.accumulate(np.where(present, scores, -np.inf), axis=1)[at]
    lowest = np.minimum.accumulate(np.where(present, scores, np.inf), axis=1)[at]
    extreme = np.where(total > count * past.reference, highest, lowest)
    mean = (total - extreme) / np.maximum(count - 1, 1) - past.reference
    variance = past.variance * t_inflation(_FREEDOM_OF_A_MOVE * past.moves)

    has_past = (back[at] > tracks.checks.opening[check]) & (past.known > REFERENCES[0] - 1) & np.isfinite(variance)
    can = has_past & present[:, :1] & (count >= LENGTHS[0]) & (np.abs(mean) >= tracks.channels.min_shift[channel])
    chance = variance[can] * (1 / count[can] + 1 / past.known[can])
    contrast, evidence = Contrast(mean[can], chance, past.wander[can], past.reference[can]), np.full(can.shape, -np.inf)
    evidence[can] = log_likelihood_ratio(contrast, past.typical_fault[can], one_sided=False)
    return evidence, count


def _glance(levels: Levels, channels: Channels, needed: Floats) -> Mask:
    """(checks, channels): where the odds may reach what is `needed`. A log likelihood ratio is below m^2 / 2V."""
    checks, weights = levels.checks, channels.weights.astype(np.float32)
    ends, known = np.arange(len(checks)), np.maximum(levels.known.max(axis=1), 1)
    # s^2 is taken low: that of rounding or, once the reference is whole, half its variance.
    low = np.maximum(levels.steps**2 / 12, [0 * levels.first_variance, levels.first_variance / 2]) @ weights**2
    variance = low.astype(np.float32)[(known == REFERENCES[-1]).astype(np.intp), checks.series]
    wander = usual_wander(channels.min_shift, channels.members.sum(axis=0)).astype(np.float32)
    deviate = np.sqrt(2 * _GLANCE_SHARE * np.log(needed))[:, None]
    totals, found = np.cumsum(levels.values, axis=0), np.zeros(variance.shape, bool)
    for length in _GLANCED_LENGTHS:
        start = np.minimum(np.maximum(ends + 1 - length, checks.opening + REFERENCES[0]), ends)
        count = (ends + 1 - start)[:, None]
        means = (totals - totals.take(start - 1, axis=0)) / count - levels.reference.take(start, axis=0)
        squares = (means / deviate).astype(np.float32) @ weights
        squares *= squares
        squares -= variance * (1 / count + 1 / known[start, None]).astype(np.float32)
        found |= squares > wander
    found[ends + 1 - checks.opening < REFERENCES[0] + LENGTHS[0]] = False
    return found
