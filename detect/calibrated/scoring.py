"""From columns of values to one score a visit in each channel: residuals, baselines, curves, and pooling."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from evalqc.detect.arrays import TINY, Codes, Floats, Grouping, Mask, ratio
from evalqc.detect.calibrated import robust
from evalqc.detect.calibrated.baselines import FIRST, PEERS, Against, Baselines, Departures, History
from evalqc.detect.calibrated.curves import RepeatErrors, ScoreCurve
from evalqc.detect.calibrated.regression import Covariates, Regression, group_levels
from evalqc.detect.parts import by_rows, by_visits, in_parallel, parts_of

_PRIOR_VISITS = 10
_POOLING_RIDGE = 0.1  # keeps the pooling weights from chasing chance correlations
_EVEN_SHARE = 0.1  # of the pooling weights is spread evenly, so that no outcome is ignored


class Residuals(NamedTuple):
    """(columns, visits), less the covariates and the site; 0 where absent."""

    values: Floats
    present: Mask
    coarse: Mask  # (columns, 1)
    extent: robust.Range
    site_levels: Floats | None  # (columns, 1 + sites)


class Pooled(NamedTuple):
    """(channels, visits). Where nobody is at fault a score has mean 0 and variance 1 / weight."""

    scores: Floats  # a shift of 1 adds 1
    weights: Floats  # 0 where not measured
    steady: Floats | None  # how much of a shift that the evaluator has always had shows; None for all of it
    own: Floats | None  # the part of the score that is its evaluator's own median
    kept: Floats | None  # the share of its weight that a score keeps, for being part of its own baseline


def take_out_covariates(values: Floats, covariates: Covariates) -> Residuals:
    """`values` are NaN where absent, and become the residuals."""
    visits, fitted = covariates.visits, covariates.fitted
    present = ~np.isnan(values) & covariates.usable
    np.copyto(values, 0, where=~present)
    seen = present[:, :fitted]
    coarse = robust.is_coarse(values[:, :fitted], seen)
    extent = Regression(covariates, seen).leave_residuals(values, coarse)
    levels = None
    if sites := visits.names["site"]:
        site = visits.codes["site"][: covariates.size] + 1
        by_site = Grouping(site[:fitted], len(sites) + 1)

        def take_out_sites(values: Floats, present: Mask, extent: robust.Range) -> Floats:
            levels = group_levels(extent.clipped(values[:, :fitted]), present[:, :fitted], by_site)
            present &= ~np.isnan(levels).take(site, axis=1)
            values -= np.nan_to_num(levels).take(site, axis=1)
            return np.nan_to_num(levels)

        levels = by_rows(take_out_sites, values.shape, values, present, extent)
    np.copyto(values, 0, where=~present)
    return Residuals(values, present, coarse, extent, levels)


class Scorer:
    """The model of some columns, which are scaled to the order of 1, as fitted at a checkpoint."""

    def __init__(
        self,
        residuals: Residuals,
        covariates: Covariates,
        history: History | None,
        repeats: RepeatErrors | None = None,
    ) -> None:
        self.residuals, self.covariates, fitted = residuals, covariates, covariates.fitted
        self.baselines = None
        self.departures = Departures(residuals.values, residuals.present)
        if history:
            values, present, coarse, extent, _ = residuals
            self.baselines = Baselines.fit(history, values, present, extent, coarse, fitted)
            self.departures = self.baselines.departures()
        self.curves: dict[int, ScoreCurve] = {}
        for against, chosen in _by_baseline(self.departures.present, self.departures.against):
            if against == FIRST or chosen[:, :fitted].any():
                variances = None if against == FIRST else self.departures.variances
                self.curves[against] = ScoreCurve(
                    self.departures.values,
                    Regression(covariates, chosen[:, :fitted]),
                    residuals.coarse,
                    history.number if history and against != FIRST else None,
                    repeats,
                    None if variances is None else np.sqrt(variances),
                )
        self._cells = by_visits(lambda at: self._score_cells(self.departures, at), residuals.values.shape)
        self.against = np.zeros(covariates.size, dtype=np.int8)  # of each visit: the most that any of its cells has
        if self.departures.against is not None:
            self.against = (self.departures.against * self._cells.present).max(axis=0)
        kinds = np.flatnonzero(np.bincount(self.against[:fitted])).tolist()
        self._moments = {against: self._moments_of(against) for against in kinds}

    def pooling(self, members: Sequence[Codes]) -> dict[int, Floats]:
        """(channels, columns) for each kind of baseline: generalised least squares over each channel's columns."""
        weights = {}
        for against, moments in self._moments.items():
            weights[against] = np.zeros((len(members), len(moments.gains)))
            for row, columns in zip(weights[against], members, strict=True):
                row[columns] = moments.pooling(columns)
        return weights

    def without(self, visits: Mask) -> Departures:
        """With those visits no part of another's baseline. They keep the baselines that they had."""
        if self.baselines is None or not self.baselines.history.is_crossed:
            return self.departures
        pairs: Iterable[tuple[Any, Any]] = zip(self.departures, self.baselines.departures(visits), strict=True)
        fields: list[Any] = [np.where(visits, had, clean) for had, clean in pairs]
        return Departures(*fields)

    def score(self, pooling: dict[int, Floats], departures: Departures) -> Pooled:
        def pool(at: slice) -> Pooled:
            cells = self._cells.of(at) if departures is self.departures else self._score_cells(departures, at)
            return self._pool(cells, pooling, self.against[at])

        return by_visits(pool, departures.values.shape)

    def rescore(self, pooling: dict[int, Floats], departures: Departures, at: Codes, less: Floats) -> Pooled:
        """The visits `at` as they would score with `less` taken off each cell."""
        return self._pool(self._score_cells(departures, at, less), pooling, self.against[at])

    def _score_cells(self, departures: Departures, at: Codes | slice, less: Floats | None = None) -> "_Cells":
        values = departures.values[:, at] if less is None else departures.values[:, at] - less
        against = None if departures.against is None else departures.against[:, at]
        parts = []
        for kind, curve in self.curves.items():
            used = departures.present[:, at] & (curve.usable if curve.usable.shape[1] == 1 else curve.usable[:, at])
            used = used if against is None else used & (against == kind)
            scores, gains, own = curve.score(values, at, recentred=less is None)
            parts.append((used, scores * used, gains * used, None if own is None else own * used))
        present, scores, gains, own = (_total([part[field] for part in parts]) for field in range(4))
        steady = None if departures.steady is None else departures.steady[:, at]
        # A departure from a baseline that holds the visit itself is too small, and its peers' cancel it.
        kept = None if against is None else np.where(against == PEERS, np.asarray(departures.variances)[:, at], 1)
        return _Cells(present, scores, gains, own, steady, kept)

    def _moments_of(self, against: int) -> "_Moments":
        fitted, grouping = self.covariates.fitted, self.covariates.by_evaluator
        present, scores, gains = (each[:, :fitted] for each in self._cells[:3])
        if self.departures.against is not None:
            present = present & (self.against[:fitted] == against)
            scores, gains = scores * present, gains * present
        counts = by_rows(grouping.sum, present.shape, present)
        means, totals = ratio(by_rows(grouping.sum, scores.shape, scores), counts), counts.sum(axis=1)

        def multiply(at: slice) -> Floats:
            seen = present[:, at].astype(np.float64)
            within = (scores[:, at] - means.take(grouping.codes[at], axis=1)) * seen
            return np.array([within @ within.T, seen @ seen.T])

        products, together = np.sum(in_parallel(multiply, parts_of(fitted, len(scores))), axis=0)
        kept = np.sqrt(ratio(totals - np.count_nonzero(counts, axis=1), totals))  # what the evaluators' means leave
        covariance = ratio(products, together * np.outer(kept, kept))
        bound = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        # Until there are enough visits to say otherwise, the scores have variance 1 and are perfectly correlated.
        freedom = totals * kept**2
        trust = np.sqrt(freedom / (freedom + _PRIOR_VISITS))
        covariance = covariance.clip(-bound, bound) * np.outer(trust, trust)
        covariance += np.sqrt(np.outer(1 - trust**2, 1 - trust**2))
        return _Moments(ratio(gains.sum(axis=1), totals), covariance, max(totals.max(), 1))

    def _pool(self, cells: "_Cells", pooling: dict[int, Floats], against: Against) -> Pooled:
        parts = []
        for kind, weights in pooling.items():
            part = _pool_alike(cells, weights, self._moments[kind].covariance)
            if self.departures.against is None:
                return part
            parts.append([None if field is None else field * (against == kind) for field in part])
        return Pooled(*(_total([part[field] for part in parts]) for field in range(len(Pooled._fields))))


class _Cells(NamedTuple):
    present: Mask
    scores: Floats
    gains: Floats
    own: Floats | None
    steady: Floats | None
    kept: Floats | None

    def of(self, at: slice) -> "_Cells":
        return _Cells._make(None if field is None else field[:, at] for field in self)


@dataclass(frozen=True)
class _Moments:
    gains: Floats  # (columns,)
    covariance: Floats  # of the scores, within evaluators
    count: float

    def pooling(self, columns: Codes) -> Floats:
        gains, covariance = self.gains[columns], self.covariance[columns[:, None], columns]
        even = np.maximum(gains, TINY) / covariance.diagonal()
        even /= even.sum()
        if len(columns) <= 2:
            return even
        ridge = np.diag(covariance.diagonal() * (_POOLING_RIDGE + len(columns) / self.count))
        variances, axes = np.linalg.eigh(covariance + ridge)
        roots = np.sqrt(np.maximum(variances, ridge.diagonal().min()))
        best = nnls((axes * roots).T, axes.T @ gains / roots)[0]
        return (1 - _EVEN_SHARE) * ratio(best, best.sum()) + _EVEN_SHARE * even


def _pool_alike(cells: _Cells, weights: Floats, covariance: Floats) -> Pooled:
    gains = weights @ cells.gains
    variances = np.einsum("ck,ck->c", weights @ covariance, weights)[:, None]
    if len(partial := np.flatnonzero(~cells.present.all(axis=0))):
        variances = np.repeat(variances, gains.shape[1], axis=1)
        present = cells.present[:, partial]
        for row, channel in zip(variances, weights, strict=True):
            columns = np.flatnonzero(channel)
            used, among = channel[columns, None] * present[columns], covariance[columns[:, None], columns]
            apart = among.diagonal() @ used**2
            # Covariances from different visits need not fit together, and none is trusted to cancel the rest.
            row[partial] = np.maximum(np.einsum("kv,kv->v", among @ used, used), apart / len(columns))
    inverse = 1 / np.maximum(gains, TINY)
    precisions = gains**2 / np.maximum(variances, TINY)
    return Pooled(
        scores=weights @ cells.scores * inverse,
        weights=precisions,
        steady=None if cells.steady is None else weights @ (cells.gains * cells.steady) * inverse,
        own=None if cells.own is None else weights @ cells.own * inverse,
        kept=None if cells.kept is None else weights @ (cells.gains * cells.kept) * inverse,
    )


def _by_baseline(present: Mask, against: Against | None) -> list[tuple[int, Mask]]:
    if against is None:
        return [(FIRST, present)]
    return [(kind, present & (against == kind)) for kind in range(int(against.max(initial=0)) + 1)]


def _total(parts: list[Any]) -> Any:
    """None if there is nothing to add up."""
    given = [part for part in parts if part is not None]
    return sum(given[1:], given[0]) if given else None
