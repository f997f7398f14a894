"""The level of the whole study at the time of each visit, so that a drift or a season is nobody's fault."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, ratio
from evalqc.detect.calibrated.channels import Scores
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.parts import by_rows

_PERIOD_VISITS = 100  # a period goes back from its night until it holds this many,
_MOST_FROM_ONE_DAY = 10  # of which one evaluator's day makes up at most this many


@dataclass(frozen=True)
class Periods:
    """The mean score of the reference visits of each visit's period and kind of baseline."""

    levels: Floats  # (channels, places)
    place: Codes  # (visits,)

    def __getitem__(self, channels: slice | int) -> "Periods":
        return Periods(self.levels[channels], self.place)

    def of(self, at: Codes | slice = slice(None)) -> Floats:
        """(channels, visits)."""
        return self.levels.take(self.place[at], axis=-1)


def period_levels(scores: Scores, reference: Mask) -> Periods:
    visits, size = scores.covariates.visits, len(scores)
    night, nights, dated = visits.night[:size], int(visits.night[size - 1]) + 1, visits.dated[:size]
    levels, place = [np.zeros((len(scores.channels), nights))], night.copy()  # a visit without a date has no period
    for against in range(scores.against.max() + 1):
        if (alike := dated & (scores.against == against)).any():
            counted, first, trust = _periods(visits, alike & reference, nights)
            average = partial(_period_means, counted, visits.counts_before[:nights], first)
            place += alike * (len(levels) * nights)
            levels.append(by_rows(average, scores.values.shape, scores.values, scores.own, scores.weights) * trust)
    return Periods(np.hstack(levels), place)


def _period_means(
    counted: Floats, dawns: Codes, first: Codes, values: Floats, own: Floats | None, weights: Floats
) -> Floats:
    weights, totals = weights * counted, np.zeros((2, len(weights), len(dawns) + 1))
    for running, entries in zip(totals, (weights * (values if own is None else values - own), weights), strict=True):
        np.cumsum(np.add.reduceat(entries, dawns, axis=1), axis=1, out=running[:, 1:])
    return ratio(*(totals[:, :, 1:] - totals[:, :, first]))


def _periods(visits: Visits, used: Mask, nights: int) -> tuple[Floats, Codes, Floats]:
    """How much each visit counts, the first night of each night's period, and how far its mean is to be trusted.

    A period that one evaluator fills alone says nothing about the study, and one that is short says little.
    """
    evaluators = len(visits.evaluators)
    day = visits.night[: len(used)] * evaluators + visits.evaluator[: len(used)]
    sizes = np.bincount(day, used, nights * evaluators)
    counted = used * np.minimum(_MOST_FROM_ONE_DAY / np.maximum(sizes[day], 1), 1)
    running = np.zeros((nights + 1, evaluators))
    np.cumsum(np.minimum(sizes, _MOST_FROM_ONE_DAY).reshape(nights, evaluators), axis=0, out=running[1:])
    passed = running.sum(axis=1)
    first = np.maximum(np.searchsorted(passed, passed[1:] - _PERIOD_VISITS, side="right") - 1, 0)
    shares, held = running[1:] - running[first], passed[1:] - passed[first]
    effective_evaluators = ratio(held**2, np.einsum("ne,ne->n", shares, shares))
    return counted, first, (effective_evaluators - 1).clip(0, 1) * np.minimum(held / _PERIOD_VISITS, 1)
