"""The channels of shifts: each outcome's level and the difference between its sides, and both pooled over outcomes."""

from functools import cached_property

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, count_in_rows
from evalqc.detect.calibrated import robust
from evalqc.detect.calibrated.baselines import Departures, History
from evalqc.detect.calibrated.channels import ASYMMETRY, LEVEL, Channel, Scores
from evalqc.detect.calibrated.curves import RepeatErrors
from evalqc.detect.calibrated.regression import Covariates, Regression
from evalqc.detect.calibrated.scoring import Residuals, Scorer, take_out_covariates
from evalqc.detect.options import Options
from evalqc.detect.parts import by_rows, by_visits

_POOLED_PORTION = 2.0  # against all single outcomes together: a faulty device seldom spares a frequency
_LEAST_PAIRS = 10  # visits with both sides
_EXACT = 1e-7  # residuals this much smaller than the values' own range are rounding error
_ALIKE = 4.0  # outcomes whose scatters lie within this factor are taken to share a unit, unless the study says not
_MEAN_SD_TO_VARIANCE = np.pi / 2  # for the standard deviation of two values


class ShiftModel:
    """A column is a slot, or the first side of an outcome less its second."""

    def __init__(self, covariates: Covariates, history: History | None, options: Options) -> None:
        self.covariates, visits, fitted = covariates, covariates.visits, covariates.fitted
        self.reasons: dict[int, str] = {}  # why an outcome has no scores
        values = _less_cell_covariates(visits.values[:, : covariates.size], covariates)
        seen = visits.present[:, :fitted]
        self.pairs = _pairs_of_sides(visits.slot_outcome, visits.slot_side, seen)
        columns = by_visits(lambda at: _with_differences(values[:, at], self.pairs), values.shape)
        self.outcome = np.concatenate([visits.slot_outcome, visits.slot_outcome[self.pairs[:, 0]]])
        self.is_slot = np.arange(len(columns)) < len(values)
        counts, ranges = by_rows(_count_and_range, columns.shape, columns[:, :fitted])
        residuals = take_out_covariates(columns, covariates)
        self.usable = self._find_usable(counts, ranges, residuals)
        self.is_profile, self.units = self._choose_units(residuals, options)
        self.scorer = Scorer(_in_units(residuals, self.units, self.usable), covariates, history, self._repeat_errors())
        self._drop_exact_agreement()

    @cached_property
    def scores(self) -> "ShiftScores":
        members: dict[Channel, Codes] = {}
        for kind, chosen in ((LEVEL, self.usable & self.is_slot), (ASYMMETRY, self.usable & ~self.is_slot)):
            outcomes = np.unique(self.outcome[chosen]).tolist()
            members |= {Channel(kind, each): np.flatnonzero(chosen & (self.outcome == each)) for each in outcomes}
            if len(outcomes) > 1:
                members[Channel(kind, portion=_POOLED_PORTION * len(outcomes))] = np.flatnonzero(chosen)
        return ShiftScores(self, members)

    def score_by_side(self) -> "ShiftScores":
        """A channel for each slot. They describe a finding, and never decide one."""
        sides = self.covariates.visits.slot_side
        return ShiftScores(
            self,
            {
                Channel(LEVEL, int(self.outcome[slot]), int(sides[slot]) if sides[slot] >= 0 else None): np.array(
                    [slot]
                )
                for slot in np.flatnonzero(self.usable & self.is_slot)
            },
        )

    def sides_of(self, outcome: int) -> tuple[int, int] | None:
        """The two whose difference is the outcome's asymmetry."""
        visits = self.covariates.visits
        for first, second in self.pairs[visits.slot_outcome[self.pairs[:, 0]] == outcome]:
            return int(visits.slot_side[first]), int(visits.slot_side[second])
        return None

    def _find_usable(self, counts: Codes, ranges: Floats, residuals: Residuals) -> Mask:
        visits, fitted = self.covariates.visits, self.covariates.fitted
        widest = np.zeros(len(visits.outcomes))
        np.maximum.at(widest, self.outcome, ranges)
        left = np.maximum(residuals.values[:, :fitted].max(axis=1), -residuals.values[:, :fitted].min(axis=1))
        usable = (ranges > _EXACT * widest[self.outcome]) & (left > _EXACT * widest[self.outcome])
        waiting = count_in_rows(residuals.present[:, :fitted]) < 2
        for outcome in range(len(visits.outcomes)):
            slots = (self.outcome == outcome) & self.is_slot
            if not usable[slots].any():
                self.reasons[outcome] = _why_unusable(counts[slots].sum(), widest[outcome], waiting[slots].all())
        return usable & ~np.isin(self.outcome, list(self.reasons))

    def _choose_units(self, residuals: Residuals, options: Options) -> tuple[bool, Floats]:
        """Whether the outcomes are one quantity, like an audiogram's; and what counts as 1 in each column."""
        fitted, names = self.covariates.fitted, self.covariates.visits.outcomes
        seen, fence = residuals.values[:, :fitted], residuals.extent.fence
        sizes = by_rows(lambda seen, fence: np.minimum(np.abs(seen), fence).sum(axis=1), seen.shape, seen, fence)
        slots = self.usable & self.is_slot
        totals = np.bincount(self.outcome, sizes * slots, len(names))
        counts = np.bincount(self.outcome, count_in_rows(residuals.present[:, :fitted]) * slots, len(names))
        scatters = np.where(totals > 0, totals / np.maximum(counts, 1), 1)
        used = np.flatnonzero(totals > 0)
        one_unit = len({options.scale_of(names[outcome]).unit for outcome in used}) == 1
        alike = one_unit and scatters[used].max() <= _ALIKE * scatters[used].min()
        if alike:
            scatters[:] = scatters[used].mean()
        return bool(alike), scatters[self.outcome]

    def _repeat_errors(self) -> RepeatErrors | None:
        repeats, (fitted, size) = self.covariates.visits.repeats, (self.covariates.fitted, self.covariates.size)
        if repeats is None:
            return None
        scatter, repeated = np.nan_to_num(repeats.scatter[:, :fitted]), repeats.counts[:, :fitted] > 1
        extent = robust.range_of(scatter, repeated)
        variances = (
            _MEAN_SD_TO_VARIANCE * robust.mean_of(np.minimum(scatter, extent.median + extent.fence), repeated) ** 2
        )
        inverse = 1 / np.maximum(repeats.counts[:, :size], 1)
        first, second = self.pairs.T
        return RepeatErrors(
            np.vstack([inverse, inverse[first] + inverse[second]]),
            np.vstack([variances, variances[first]]) / self.units[:, None] ** 2,
        )

    def _drop_exact_agreement(self) -> None:
        departures, seen = self.scorer.departures, slice(self.covariates.fitted)
        values, present = departures.values[:, seen], departures.present[:, seen]
        self.usable &= (((values > _EXACT) | (values < -_EXACT)) & present).any(axis=1)
        for outcome in {*self.outcome.tolist()} - {*self.outcome[self.usable & self.is_slot].tolist(), *self.reasons}:
            self.reasons[outcome] = "The evaluators agree exactly on every participant, so there is nothing to test."
            self.usable &= self.outcome != outcome


class ShiftScores:
    """Channels of a model, each a set of its columns."""

    def __init__(self, model: ShiftModel, members: dict[Channel, Codes]) -> None:
        self.model, self.channels = model, tuple(members)
        self.pooling = model.scorer.pooling(list(members.values()))
        self._columns = np.zeros((len(members), len(model.outcome)))
        for row, columns in zip(self._columns, members.values(), strict=True):
            row[columns] = 1 / len(columns)
        self.is_single = np.array([channel.outcome is not None for channel in members], dtype=bool)

    @cached_property
    def whole(self) -> Scores:
        return self._score(self.model.scorer.departures)

    def by_column(self, by_channel: Floats) -> Floats:
        """Each column gets the entry of its own outcome's channel."""
        return (self._columns[self.is_single] > 0).T @ by_channel[self.is_single]

    def by_channel(self, by_column: Floats) -> Floats:
        return self._columns @ by_column

    def _score(self, departures: Departures) -> Scores:
        scorer, covariates = self.model.scorer, self.model.covariates
        pooled, levels = scorer.score(self.pooling, departures), scorer.residuals.site_levels
        site = covariates.visits.codes["site"][: covariates.size] + 1
        crossed = scorer.baselines is not None and scorer.baselines.history.is_crossed
        return Scores(
            channels=self.channels,
            covariates=covariates,
            values=pooled.scores,
            weights=pooled.weights,
            against=scorer.against,
            steady=pooled.steady,
            own=pooled.own,
            kept=pooled.kept,
            expected=None if levels is None else self.by_channel(levels).take(site, axis=1),
            is_share=np.zeros(len(self.channels), dtype=bool),
            rates=np.zeros(len(self.channels)),
            overlaps=np.ones(len(self.channels)),
            units=self.by_channel(self.model.units),
            rescored_without=(lambda visits: self._score(scorer.without(visits))) if crossed else None,
        )


def _less_cell_covariates(values: Floats, covariates: Covariates) -> Floats:
    """Take out what differs between the cells of a visit, slot by slot."""
    visits, fitted, size = covariates.visits, covariates.fitted, covariates.size
    if visits.cell_covariates is None:
        return values
    values = values.copy()
    for row, differences in zip(values[:, None], visits.cell_covariates[:, :, :size], strict=True):
        present = ~np.isnan(row)
        if present[0, :fitted].any() and np.ptp(differences[:, :fitted][:, present[0, :fitted]], axis=1).any():
            both = Covariates(visits, fitted, size, np.vstack([visits.covariates[:, :size], differences]))
            filled = np.nan_to_num(row)
            coarse = robust.is_coarse(filled[:, :fitted], present[:, :fitted])
            Regression(both, present[:, :fitted]).leave_residuals(filled, coarse)
            row[:] = np.where(present & both.usable, filled, np.nan)
    return values


def _with_differences(values: Floats, pairs: Codes) -> Floats:
    return np.vstack([values, values[pairs[:, 0]] - values[pairs[:, 1]]])


def _count_and_range(seen: Floats) -> tuple[Codes, Floats]:
    highest, lowest = np.fmax.reduce(seen, axis=1, initial=-np.inf), np.fmin.reduce(seen, axis=1, initial=np.inf)
    return count_in_rows(~np.isnan(seen)), highest - lowest


def _pairs_of_sides(outcome: Codes, side: Codes, seen: Mask) -> Codes:
    """(pairs, 2): the slots of each outcome that has exactly two sides."""
    sided = seen.any(axis=1) & (side >= 0)
    candidates = (np.flatnonzero(sided & (outcome == each)) for each in np.unique(outcome[sided]))
    pairs = [pair for pair in candidates if len(pair) == 2 and seen[pair].all(axis=0).sum() >= _LEAST_PAIRS]
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)


def _in_units(residuals: Residuals, units: Floats, usable: Mask) -> Residuals:
    factor = (usable / units)[:, None]
    np.multiply(residuals.values, factor, out=residuals.values)
    return residuals._replace(
        extent=residuals.extent._replace(sd=residuals.extent.sd * factor),
        site_levels=None if residuals.site_levels is None else residuals.site_levels * factor,
    )


def _why_unusable(count: int, width: float, waiting: bool) -> str:
    if not count:
        return "There is no usable measurement of this outcome yet."
    if count == 1:
        return "There is only one usable measurement of this outcome so far."
    if not width:
        return "The outcome is constant, so there is nothing to compare."
    if waiting:
        return "No site has enough measurements of this outcome yet."
    return "The covariates give the outcome exactly, so nothing is left to compare. Check them."
