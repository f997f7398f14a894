"""Each subject's mean over time, adjusted for who was measured.

A value y with covariates x becomes y - b'(x - mean of x). b is the least-squares slope within evaluators, so that an
evaluator who reads high and sees older people does not bend it. Nothing is taken off for the time, the site or the
colleagues: a site that has always read high, and a drift of the whole study, stay in the picture.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Floats, distinct_members, ratio, sums
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.descriptions.repeats import retested_outcomes
from evalqc.detect.descriptions.subjects import FEWEST_PARTICIPANTS, months_of, subject_column, subjects_by_kind
from evalqc.detect.options import Options
from evalqc.study.words import listing

_SIDES = ("right", "left")
_BY_SIDE = ("evaluator", "device")
_PERIOD_MONTHS = np.array([1, 2, 3, 6, 12])
# The visits that a period should have, and the most periods. A site and the study keep to months where they can.
_OWN_PERIODS, _SHARED_PERIODS = (10, 18), (6, np.inf)


def mean_frames(visits: Visits, options: Options) -> Iterator[pd.DataFrame]:
    if not (is_dated := ~np.isnat(months := months_of(visits))).any():
        return
    month = np.where(is_dated, months.view(np.int64), -1)  # counted from January 1970
    periods = {
        kind: _Periods(
            visits,
            np.where(is_dated, codes, -1),
            count,
            month,
            wanted=_OWN_PERIODS if kind in _BY_SIDE else _SHARED_PERIODS,
        )
        for kind, codes, count in subjects_by_kind(visits)
    }
    for outcomes in _measures(visits.outcomes, options.bands):
        slots = np.flatnonzero(np.isin(visits.slot_outcome, [visits.outcomes.index(name) for name in outcomes]))
        if not visits.present[slots].any():
            continue
        series = _adjusted_visits(visits, slots)
        for kind, own in periods.items():
            sides: list[str | None] = [side for side in _SIDES if side in series and kind in _BY_SIDE]
            for side in sides or [None]:
                columns = own.average(*series[side])
                columns |= subject_column(visits, kind, columns.pop("subject"))
                yield pd.DataFrame(columns).assign(measure=listing(outcomes), outcome=outcomes[0], side=side)


def _measures(outcomes: list[str], bands: tuple[tuple[str, ...], ...]) -> list[list[str]]:
    """The widest bands that do not overlap, and each other outcome by itself. Retests are left out."""
    free, measures = set(outcomes) - retested_outcomes(outcomes).keys(), []
    for band in sorted(bands, key=len, reverse=True):
        if members := [name for name in band if name in free]:
            measures.append(members)
            free -= set(members)
    return sorted([*measures, *([name] for name in free)], key=lambda names: outcomes.index(names[0]))


def _adjusted_visits(visits: Visits, slots: Codes) -> dict[str | None, tuple[Floats, Floats]]:
    """Each visit's adjusted mean and its weight: over all the slots, and over those of each side.

    Every slot is moved to the level of them all, so that a visit which lacks one is neither high nor low for that.
    """
    totals: dict[str | None, Floats] = {}  # the weighted departures, the weights, and the number of values
    levels = []
    for slot in filter(lambda slot: visits.present[slot].any(), slots):
        weights = visits.present[slot] * (1.0 if visits.exposure is None else visits.exposure[slot])
        values = ratio(np.nan_to_num(visits.values[slot]), weights)  # a count becomes a rate
        level, departures = _adjust(values, weights, visits)
        levels.append(level)
        for side in {None, visits.sides[visits.slot_side[slot]] if visits.slot_side[slot] >= 0 else None}:
            totals[side] = totals.get(side, 0.0) + np.stack([weights * departures, weights, visits.present[slot]])
    return {
        side: (np.mean(levels) + ratio(departures, weights), ratio(weights, counts))
        for side, (departures, weights, counts) in totals.items()
    }


def _adjust(values: Floats, weights: Floats, visits: Visits) -> tuple[float, Floats]:
    """The values' mean, and how far each is from it once its covariates are allowed for."""
    level = float(values @ weights / weights.sum())
    if not len(visits.covariates):
        return level, values - level
    rows = np.nan_to_num(np.vstack([visits.covariates, values]), copy=False)
    rows -= (rows @ weights / weights.sum())[:, None]
    weighted, count = rows * weights, len(visits.evaluators)
    by_evaluator = sums(visits.evaluator, weighted, count)
    total = weighted @ rows.T
    within = total - ratio(by_evaluator, sums(visits.evaluator, weights, count)) @ by_evaluator.T
    scale = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))[:-1]
    # A covariate that is constant within evaluators, or repeats others, gets no slope.
    variances, directions = np.linalg.eigh(within[:-1, :-1] / np.outer(scale, scale))
    directions, variances = directions[:, variances > 1e-9], variances[variances > 1e-9]
    slopes = directions @ (directions.T @ (within[:-1, -1] / scale) / variances) / scale
    return level, rows[-1] - slopes @ rows[:-1]


class _Periods:
    """The visits of each subject, by calendar month or by a longer period."""

    def __init__(self, visits: Visits, codes: Codes, count: int, month: Codes, wanted: tuple[float, float]) -> None:
        self.at = np.flatnonzero(codes >= 0)
        subject, month = codes[self.at], month[self.at]
        lengths = _period_lengths(subject, count, month, *wanted)
        start = month - month % lengths[subject]
        self.period, keys = pd.factorize(start * count + subject, sort=True)
        first_month, self.subject = np.divmod(keys, count)
        first_day, last_day = visits.dates[~np.isnat(visits.dates)][[0, -1]]
        self.start = np.maximum(_first_day(first_month), first_day)
        self.end = np.minimum(_first_day(first_month + lengths[self.subject]) - 1, last_day)
        self.participant = visits.participant[self.at]

    def average(self, values: Floats, weights: Floats) -> dict[str, Any]:
        values, weights, size = values[self.at], weights[self.at], len(self.subject)
        is_measured = weights > 0
        participants = distinct_members(self.period[is_measured], self.participant[is_measured], size)
        total, count = sums(self.period, weights, size), np.bincount(self.period[is_measured], minlength=size)
        mean = ratio(sums(self.period, weights * values, size), total)
        squares = sums(self.period, (weights * (values - mean[self.period])) ** 2, size)
        columns = {
            "subject": self.subject,
            "start": self.start.astype("datetime64[s]"),
            "end": self.end.astype("datetime64[s]"),
            "participants": participants,
            "mean": mean,
            "standard_error": ratio(np.sqrt(squares * ratio(count, count - 1)), total),
        }
        return {name: column[participants >= FEWEST_PARTICIPANTS] for name, column in columns.items()}


def _period_lengths(subject: Codes, count: int, month: Codes, visits: float, most: float) -> Codes:
    """For each subject, the fewest months in which they make enough visits, and that give few enough periods."""
    spans = pd.Series(month).groupby(subject).agg(["min", "max", "size"]).reindex(range(count), fill_value=1)
    months = (spans["max"] - spans["min"] + 1).to_numpy()
    needed = np.maximum(visits * months / spans["size"].to_numpy(), months / most)
    return _PERIOD_MONTHS[np.searchsorted(_PERIOD_MONTHS[:-1], needed)]


def _first_day(months: Codes) -> np.ndarray:
    return months.astype("datetime64[M]").astype("datetime64[D]")
