"""Whether what a subject shows began mid-study, and when."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from evalqc.detect.arrays import Floats, ratio, sums
from evalqc.detect.calibrated.comparisons import UNKNOWN
from evalqc.detect.calibrated.detectors import Signal
from evalqc.detect.calibrated.scan import Scan

# Twice the log Bayes factor of "since one of their nights" to "all along". Where it was there all along, the factor
# passes c with a chance under exp(-c / 2), and far under for a shift that is plain.
_DECISIVE = 4.0
_SUGGESTIVE = 0.0  # enough where only a window gave a signal


class Onset(NamedTuple):
    night: int  # the posterior median, if it began at all
    is_clear: bool


def find_onset(scan: Scan, signals: tuple[Signal, ...], night: int) -> Onset | None:
    """None if the subject has no past to have changed from."""
    signal, visits = signals[0], scan.visits
    kind, code = signal.subject
    tallies, known = scan.tallies(kind), slice(visits.count_by(night))
    at = np.flatnonzero(tallies.codes[known] == code)
    values, own = tallies.values(signal.channel, at), tallies.weighed.weights[signal.channel, at]
    steady = 1.0 if tallies.weighed.steady is None else tallies.weighed.steady[signal.channel, at]
    fields = np.array([own, own * values, own * steady, own * steady**2, own * steady * values])
    by_night = sums(visits.night[at], fields, night + 1)
    nights = np.flatnonzero(by_night[0])
    if len(nights) < 2:
        return None
    whole = by_night.sum(axis=1)
    past = np.cumsum(by_night[:, nights[:-1]], axis=1)
    weight, score, showing = whole[:3, None] - past[:3]

    comparer = scan.detectors(kind).comparer
    has_no_reference = scan.visits.names["site"] or scan.options.spread_in_force == "random"
    prior = UNKNOWN if has_no_reference else float(comparer.spread_variance[signal.channel, 0])
    learned = prior / (1 + prior * past[3])
    moved = (score - showing * learned * past[4]) * signal.contrast > 0
    evidence = np.where(moved, ratio(score**2, weight) + learned * past[4] ** 2, 0)
    lead = 2 * (logsumexp(evidence / 2) - np.log(len(evidence))) - ratio(whole[4] ** 2, whole[3])
    is_clear = lead > (_SUGGESTIVE if all(each.start for each in signals) else _DECISIVE)
    return Onset(int(nights[1 + _posterior_median(evidence)]), bool(is_clear))


def _posterior_median(evidence: Floats) -> int:
    chances = np.cumsum(np.exp((evidence - evidence.max()) / 2))
    return int(np.searchsorted(chances, chances[-1] / 2))
