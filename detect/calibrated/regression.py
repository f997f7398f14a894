"""Least squares on the covariates within evaluators, for many columns at once.

Everything is estimated on the first `fitted` visits and applied to all, so a visit's result never depends on a visit
that came after the checkpoint.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import TINY, Codes, Floats, Grouping, Mask, count_in_rows, ratio
from evalqc.detect.calibrated import robust
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.parts import by_rows
from evalqc.detect.remembering import Remembering
from evalqc.detect.untestable import UntestableError

_RIDGE = 0.05  # a slope that no evaluator's own participants reveal gets a large variance, not an infinite one
_COLLINEAR = 1e-11  # an eigenvalue of the covariates' correlations below this is rounding error
_NEW_LEVEL = 1e-3  # a visit this far outside what the fitted ones span has a level that they lack
_ROUNDS = 3  # each leaves a typing error about 1 / n of its pull
LEAST_IN_GROUP = 5  # visits from which the level of a site, or of a visit number, is taken


class Covariates(Remembering):
    """Uncorrelated, of variance 1. They remember what holds for every channel at their checkpoint."""

    def __init__(self, visits: Visits, fitted: int, size: int, matrix: Floats | None = None) -> None:
        if visits.reason:
            raise UntestableError(visits.reason)
        self.visits, self.fitted, self.size = visits, fitted, size
        known = visits.measured[:size]
        self.values, self.usable = _whiten((visits.covariates if matrix is None else matrix)[:, :size], known, fitted)
        self._known = known
        self.by_evaluator = Grouping(visits.evaluator[:fitted], len(visits.evaluators))
        seen, known = self.values[:, :fitted], known[:fitted]
        means = ratio(self.by_evaluator.sum(seen), np.bincount(self.by_evaluator.codes, known, self.by_evaluator.size))
        self.within = (seen - self.by_evaluator.broadcast(means)) * known
        self.products = self.within @ self.within.T

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def case_mix(self) -> Floats:
        """1 for a visit with a value; then the covariates, scaled so that squared distance is what adjusting adds."""
        variances, axes = np.linalg.eigh(self.products)
        participants = np.count_nonzero(np.bincount(self.visits.participant[: self.fitted]))
        scaled = (axes * np.sqrt(self.fitted / participants / (variances + _RIDGE))).T @ self.values
        return np.vstack([self._known, scaled]) * self.usable


class Prediction(NamedTuple):
    slopes: Floats  # (columns, covariates)
    intercepts: Floats  # (columns, 1)

    def of(self, covariates: Covariates, at: Codes | slice = slice(None)) -> Floats:
        predicted = self.slopes @ covariates.values[:, at]
        predicted += self.intercepts
        return predicted


class Regression:
    """For columns of which the cells `present`, (columns, fitted), are used. Other cells have to hold 0."""

    def __init__(self, covariates: Covariates, present: Mask) -> None:
        self.covariates, self.present = covariates, present
        self.is_complete = bool(present.all())
        self.counts = _count_by_evaluator(covariates, present[:1] if self.is_complete else present)
        self.totals = count_in_rows(present)[:, None]
        products = covariates.products[None] if self.is_complete else self._products()
        self._inverses = np.linalg.inv(products + _RIDGE * np.eye(len(covariates)))

    def __getitem__(self, columns: slice) -> "Regression":
        part = copy.copy(self)
        part.present, part.totals = self.present[columns], self.totals[columns]
        if not self.is_complete:
            part.counts, part._inverses = self.counts[columns], self._inverses[columns]
        return part

    def masked(self, values: Floats) -> Floats:
        """The fitted visits' values, with 0 for the cells that are not used."""
        seen = values[:, : self.covariates.fitted]
        return seen if self.is_complete else seen * self.present

    def within_evaluators(self, seen: Floats) -> Floats:
        grouping = self.covariates.by_evaluator
        return self.masked(seen - grouping.broadcast(ratio(grouping.sum(seen), self.counts)))

    def slopes(self, seen: Floats) -> tuple[Floats, Floats]:
        """(columns, covariates), and the sum of squares that each column's explain."""
        products = (seen if self.is_complete else self.within_evaluators(seen)) @ self.covariates.within.T
        slopes = (self._inverses @ products[:, :, None])[:, :, 0]
        return slopes, (slopes * products).sum(axis=1, keepdims=True)

    def predict(self, seen: Floats) -> Prediction:
        """With the mean of `seen`. The slopes are shrunk, and vanish where chance explains them."""
        slopes, explained = self.slopes(seen)
        mean = ratio(seen.sum(axis=1, keepdims=True), self.totals)
        variance = ratio(np.einsum("kv,kv->k", seen, seen)[:, None], self.totals) - mean**2
        slopes = slopes * np.maximum(1 - ratio(len(self.covariates) * variance, explained), 0)
        predicted = self.masked(slopes @ self.covariates.values[:, : self.covariates.fitted])
        return Prediction(slopes, mean - ratio(predicted.sum(axis=1, keepdims=True), self.totals))

    def leave_residuals(self, values: Floats, coarse: Mask) -> robust.Range:
        """Turn `values` into residuals about their median. The slopes are fitted in rounds on clipped residuals."""
        seen = values[:, : self.covariates.fitted]
        for _ in range(_ROUNDS if len(self.covariates) else 0):
            by_rows(
                Regression._take_out_slopes, values.shape, self, values, robust.range_of(seen, self.present, coarse)
            )
        found = robust.range_of(seen, self.present, coarse)
        values -= found.median
        return found._replace(median=0 * found.median)

    def _take_out_slopes(self, values: Floats, extent: robust.Range) -> None:
        clipped = self.masked(extent.clipped(values[:, : self.covariates.fitted]))
        values -= self.slopes(clipped)[0] @ self.covariates.values

    def _products(self) -> Floats:
        within, whole = self.covariates.within, self.covariates.products
        products = np.tile(whole, (len(self.present), 1, 1))
        for column in np.flatnonzero(self.totals < self.present.shape[1]):
            few_absent = 2 * self.totals[column, 0] > self.present.shape[1]
            part = within.take(np.flatnonzero(self.present[column] != few_absent), axis=1)
            total = part.sum(axis=1)  # either part's, but for its sign: together they make 0
            products[column] = whole - part @ part.T if few_absent else part @ part.T
            products[column] -= np.outer(total, total) / max(self.totals[column, 0], 1)
        return products


def _count_by_evaluator(covariates: Covariates, present: Mask) -> Floats:
    return by_rows(covariates.by_evaluator.sum, present.shape, present)


def group_levels(seen: Floats, present: Mask, groups: Grouping) -> Floats:
    """(columns, groups): the mean of each; NaN for a group too small to have one yet."""
    counts = groups.sum(present)
    return np.where(counts >= LEAST_IN_GROUP, ratio(groups.sum(seen * present), counts), np.nan)


def _whiten(matrix: Floats, known: Mask, fitted: int) -> tuple[Floats, Mask]:
    """Also the visits that the result can express: one with a new level has to wait for the next fit."""
    count = max(np.count_nonzero(known[:fitted]), 1)
    with np.errstate(over="ignore", invalid="ignore"):
        centred = np.where(known, matrix - matrix[:, [known.argmax()]], 0)  # so that a constant becomes exactly zero
        centred = (centred - centred[:, :fitted].sum(axis=1, keepdims=True) / count) * known
        products = centred[:, :fitted] @ centred[:, :fitted].T / count
    if not np.isfinite(products).all():
        raise UntestableError("A covariate is too large to compute with. Rescale it, or lower its power.")
    scales = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    variances, axes = np.linalg.eigh(products / np.outer(scales, scales))
    kept, axes = variances > _COLLINEAR, (axes / scales[:, None]).T
    usable = np.ones(matrix.shape[1], dtype=bool)
    usable[fitted:] = (np.abs(axes[~kept] @ centred[:, fitted:]) < _NEW_LEVEL).all(axis=0)
    return (axes[kept] / np.sqrt(np.maximum(variances[kept, None], TINY))) @ centred, usable
