"""The score of a shape u at a visit with departures r of covariance C: the shift along u, given the other values.

    estimate = u'C^-1 r / u'C^-1 u

Its variance is 1 / u'C^-1 u times (NU + what is left of r'C^-1 r) / (NU + values - 1), as under a multivariate t. So a
visit that is odd in other ways counts for less. A plain shape takes the mean of its own values instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import TINY, Codes, Floats, Grouping, Mask, count_in_columns, ratio
from evalqc.detect.calibrated.scores import robust
from evalqc.detect.calibrated.scores.baselines import FIRST, PEERS, Departures
from evalqc.detect.calibrated.scores.bounds import BOUND, ORDINARY, ScoreCurve, Scores, bound_scores, skew_of
from evalqc.detect.calibrated.scores.covariates import Covariates, group_levels, predict_cautiously, prepare_regression
from evalqc.detect.calibrated.scores.residuals import Residuals
from evalqc.detect.calibrated.thresholds import LEAST_FREEDOM, t_inflation
from evalqc.detect.calibrated.visits import VISIT_NUMBERS, History, Visits
from evalqc.study.parts import by_rows, parts_of

NU = 5.0  # degrees of freedom of the multivariate t
# So many standard errors out, and so many standard deviations, an evaluator's values press against the bound.
PRESSING, PRESSING_SD = 5.0, 0.5

_ROUNDS = 2  # of the t's weights
_ENOUGH_FOR_COVARIANCE = 20_000  # visits
_LEAST_EIGENVALUE = 0.02  # of the correlations, which need not fit together where they rest on different visits
_LEAST_SCATTER = 1e-4  # of the outcome's own, however well the baseline predicts
_SCATTER_RANGE = (0.4, 3.0)  # of a visit's scatter, as multiples of the mean
_REPEAT_RANGE = (0.2, 5.0)  # of the variance of a cell, for the number of its values
_WIDE = 0.5  # with this share of the variance between evaluators, each is bounded about their own median

# A typical fault, and what servicing moves each value by: in standard deviations of one value, and in `min_shift`s.
_FAULT = (0.65, 2.0)
_SERVICE = (0.06, 0.2)


@dataclass(frozen=True, kw_only=True)
class Stratum:
    """The cells that have one kind of baseline. Arrays of cells are (slots, visits), over the visit's `scales`."""

    values: Floats
    scales: Floats  # (visits,)
    kept: Floats | float  # the share of its weight that a visit keeps, for being part of its own baseline
    covariance: Floats  # C
    pattern: Codes  # (visits,): which of the `masks`
    masks: Mask  # (patterns, slots): the cells that are present
    own: Floats | None  # (patterns, slots): the evaluator's median where it was taken off, in patterns of their own
    precisions: Floats | None  # (patterns, slots, slots): C^-1 for the joint cells present; None without such shapes
    whitened: Floats | None  # C^-1 r
    distances: Floats | None  # (visits,): r'C^-1 r


@dataclass(frozen=True, kw_only=True)
class MeasuredModel:
    strata: tuple[Stratum, ...]
    departures: Departures
    coarse: Mask  # (slots,)
    joint: Mask  # (slots,): scored given each other
    sizes: Floats  # (slots,): a typical fault
    services: Floats  # (slots,)


class Deviates(NamedTuple):
    """(shapes, visits). A shift of 1 along the shape adds its gain to a deviate."""

    values: Floats
    gains: Floats
    own: Floats | None  # the evaluator's own median along the shape


def fit_measured(
    visits: Visits,
    covariates: Covariates,
    history: History | None,
    residuals: Residuals,
    departures: Departures,
    joint: Mask,
    min_shifts: Floats,
) -> MeasuredModel:
    """`joint` are the slots that are scored given each other, and `min_shifts` are by slot, in the residuals' units."""
    strata = []
    for against in (FIRST,) if departures.against is None else range(PEERS + 1):
        present = departures.present
        if departures.against is not None:
            present = present & (departures.against == against)
        if present[:, : covariates.fitted].any():
            strata.append(_fit_stratum(visits, covariates, history, residuals, departures, against, present, joint))
    counts = np.array(
        [np.bincount(each.pattern[: covariates.fitted], minlength=len(each.masks)) @ each.masks for each in strata]
    )
    precisions = np.array([1 / each.covariance.diagonal() for each in strata])
    scatter = np.sqrt(ratio(counts.sum(axis=0), (counts * precisions).sum(axis=0)))
    return MeasuredModel(
        strata=tuple(strata),
        departures=departures,
        coarse=residuals.coarse[:, 0],
        joint=joint,
        sizes=np.maximum(_FAULT[0] * scatter, _FAULT[1] * min_shifts),
        services=np.maximum(_SERVICE[0] * scatter, _SERVICE[1] * min_shifts),
    )


def score_shapes(
    model: MeasuredModel, covariates: Covariates, slots: Mask, is_plain: Mask
) -> tuple[Scores, tuple[ScoreCurve, ...]]:
    """`slots` is (shapes, slots). A visit's cells of each stratum are scored apart, and the results added."""
    fitted, coarse = covariates.fitted, np.any(slots & model.coarse, axis=1)[:, None]
    deviates = [standardise(stratum, slots, is_plain, slice(None)) for stratum in model.strata]
    terms = np.where(is_plain, 0, model.joint.sum())[:, None]
    parts = [bound_scores(each.values, each.gains, coarse, covariates, terms) for each in deviates]
    freedom = np.max([part.freedom for part in parts], axis=0)
    weighted, weights, own, kept = [], [], [], np.zeros(freedom.shape)
    for stratum, each, part in zip(model.strata, deviates, parts, strict=True):
        # A new kind of baseline rests on few visits while the study as a whole has many.
        trust = np.minimum(t_inflation(np.maximum(freedom, LEAST_FREEDOM)) / t_inflation(part.freedom), 1)
        weighted.append(np.multiply(part.weighted, trust, out=part.weighted))
        weights.append(np.multiply(part.weights, trust, out=part.weights))
        kept = kept + (weights[-1] * stratum.kept)[:, :fitted].sum(axis=1, keepdims=True)
        own += [] if each.own is None else [weights[-1] * each.own]
    first = weights[0][:, :fitted]
    scatter = np.sqrt(ratio(np.count_nonzero(first, axis=1), first.sum(axis=1)))[:, None]
    scatter[scatter == 0] = 1
    shares = ratio(slots, slots.sum(axis=1, keepdims=True))
    # How much of an error in each slot enters the estimate.
    entering = (
        shares if model.strata[0].precisions is None else np.where(is_plain[:, None], shares, _loadings(model, slots))
    )
    total_weighted, total_weights = sum(weighted[1:], weighted[0]), sum(weights[1:], weights[0])
    scores = Scores(
        weighted=total_weighted + sum(own) if own else total_weighted,
        weights=total_weights,
        freedom=freedom,
        scatter=scatter,
        size=(shares @ model.sizes)[:, None],
        service=(entering**2 @ model.services**2)[:, None],
        skew=skew_of(total_weighted, total_weights, fitted),
        overlap=np.maximum(ratio(total_weights[:, :fitted].sum(axis=1, keepdims=True), kept), 1),
        spread=np.full(freedom.shape, np.nan),
        ordinary=ORDINARY * scatter,
        widest=np.full(freedom.shape, np.inf),
        offset_share=mean_over_cells(model.departures.offset_share, model.departures.present, slots),
        own=sum(own[1:], own[0]) if own else None,
    )
    return scores, tuple(part.curve for part in parts)


def mean_over_cells(cells: Floats | None, present: Mask, slots: Mask) -> Floats | None:
    """(shapes, visits)."""
    return None if cells is None else ratio(slots @ (cells * present), slots @ present.astype(np.float64))


def standardise(stratum: Stratum, slots: Mask, is_plain: Mask, at: Codes | slice) -> Deviates:
    pattern, scales = stratum.pattern[at], stratum.scales[at]
    values, gains = np.empty((2, len(slots), len(pattern)))
    own = None if stratum.own is None else np.empty(values.shape)
    for rows, compute in ((is_plain, _plain), (~is_plain, _given_the_others)):
        if rows.any():
            values[rows], gains[rows], medians = compute(stratum, slots[rows].astype(np.float64), at)
            if own is not None:
                own[rows] = medians
    gains /= scales
    return Deviates(values, gains, own)


def _plain(stratum: Stratum, shapes: Floats, at: Codes | slice) -> Deviates:
    used = shapes[:, None] * stratum.masks  # (shapes, patterns, slots)
    counts, pattern = used.sum(axis=2), stratum.pattern[at]
    inverse = (counts > 0) / np.sqrt(np.maximum(((used @ stratum.covariance) * used).sum(axis=2), TINY))
    own = None if stratum.own is None else ratio(shapes @ stratum.own.T, counts).take(pattern, axis=1)
    deviates = shapes @ stratum.values[:, at] * inverse.take(pattern, axis=1)
    return Deviates(deviates, (counts * inverse).take(pattern, axis=1), own)


def _given_the_others(stratum: Stratum, shapes: Floats, at: Codes | slice) -> Deviates:
    precisions, pattern = np.asarray(stratum.precisions), stratum.pattern[at]
    loadings = precisions @ shapes.T  # C^-1 u
    information = np.einsum("pks,sk->sp", loadings, shapes)  # u'C^-1 u
    inverse = ((information > 0) / np.sqrt(np.maximum(information, TINY))).take(pattern, axis=1)
    deviates = shapes @ np.asarray(stratum.whitened)[:, at]
    deviates *= inverse
    others = np.count_nonzero(precisions.diagonal(axis1=1, axis2=2), axis=1) - 1
    trust = np.sqrt((NU + others).take(pattern) / (NU + np.asarray(stratum.distances)[at] - deviates**2))
    own = None
    if stratum.own is not None:
        own = ratio(np.einsum("pks,pk->sp", loadings, stratum.own), information).take(pattern, axis=1)
    return Deviates(deviates * trust, np.sqrt(information).take(pattern, axis=1) * trust, own)


def _loadings(model: MeasuredModel, slots: Mask) -> Floats:
    """C^-1 u / u'C^-1 u at a complete visit."""
    loadings = slots @ _precisions(model.strata[0].covariance, model.joint[None])[0]
    return ratio(loadings, (loadings * slots).sum(axis=1, keepdims=True))


def _fit_stratum(
    visits: Visits,
    covariates: Covariates,
    history: History | None,
    residuals: Residuals,
    departures: Departures,
    against: int,
    present: Mask,
    joint: Mask,
) -> Stratum:
    fitted, numbers = covariates.fitted, history.number if history and against != FIRST else None
    values, present, extent, medians = by_rows(
        lambda *rows: _centre(covariates, visits.evaluator, numbers, *rows),
        present.shape,
        departures.values,
        present,
        residuals.coarse,
    )
    widths = np.ones(len(visits))
    if departures.variances is not None:
        counts = count_in_columns(present)
        widths = np.where(counts > 0, ratio((departures.variances * present).sum(axis=0), counts), 1)
    scales = _fit_scales(visits, covariates, values, present, extent, np.sqrt(widths), residuals)
    values /= scales
    has_medians = np.any(medians, axis=0)[visits.evaluator]
    pattern, example = _patterns_of_gaps(present, np.where(has_medians, visits.evaluator + 1, 0))
    masks = present[:, example].T
    covariance = _fit_covariance(values[:, :fitted], pattern[:fitted], masks, extent, joint)
    precisions = _precisions(covariance, masks & joint) if joint.any() else None
    whitened = None if precisions is None else _whiten(precisions, pattern, values)
    return Stratum(
        values=values,
        scales=scales,
        kept=np.minimum(widths, 1) if against == PEERS else 1.0,
        covariance=covariance,
        pattern=pattern,
        masks=masks,
        own=medians.T[visits.evaluator[example]] * masks if medians.any() else None,
        precisions=precisions,
        whitened=whitened,
        distances=None if whitened is None else np.einsum("kv,kv->v", values, whitened),
    )


def _centre(
    covariates: Covariates, evaluator: Codes, numbers: Codes | None, values: Floats, present: Mask, coarse: Mask
) -> tuple[Floats, Mask, robust.Range, Floats]:
    """About the median, that of the visit's number, so that practice is nobody's fault, and the evaluator's own."""
    seen = slice(covariates.fitted)
    extent = robust.range_of(values[:, seen], present[:, seen], coarse)
    values = values - extent.median
    if numbers is not None:
        clipped = values[:, seen].clip(-extent.fence, extent.fence)
        levels = group_levels(clipped, present[:, seen], Grouping(numbers[seen], VISIT_NUMBERS)).take(numbers, axis=1)
        values, present = values - np.nan_to_num(levels), present & ~np.isnan(levels)
    medians = _own_medians(values[:, seen], present[:, seen], extent, covariates.by_evaluator)
    if numbers is not None or medians.any():
        values -= medians.take(evaluator, axis=1)
        extent = robust.range_of(values[:, seen], present[:, seen], coarse)
    return values * present, present, extent, medians


def _own_medians(seen: Floats, present: Mask, extent: robust.Range, grouping: Grouping) -> Floats:
    """(slots, evaluators): the median of those whom the common bound would hide, and 0 for the rest."""
    bounded, counts = seen.clip(-BOUND * extent.sd, BOUND * extent.sd) * present, grouping.sum(present)
    totals, squares = grouping.sum(bounded), np.einsum("kv,kv->k", bounded, bounded)[:, None]
    count = counts.sum(axis=1, keepdims=True)
    means, overall = ratio(totals, counts), ratio(totals.sum(axis=1, keepdims=True), count)
    freedom = count - np.count_nonzero(counts, axis=1)[:, None]
    within = ratio(squares - (means * totals).sum(axis=1, keepdims=True), freedom)
    is_wide = within < (1 - _WIDE) * (ratio(squares, count) - overall**2)
    is_pressing = (means - overall) ** 2 * np.minimum(counts / PRESSING**2, 1 / PRESSING_SD**2) > within
    chosen = (is_pressing | is_wide) & (counts > 1) & (extent.sd > 0) & (freedom > PRESSING**2)
    if not chosen.any():
        return np.zeros(chosen.shape)
    slot, visit = np.nonzero(chosen.take(grouping.codes, axis=1) & present)
    medians = robust.medians_by(seen[slot, visit], slot * grouping.size + grouping.codes[visit], chosen.size)
    return medians.reshape(chosen.shape)


def _fit_scales(
    visits: Visits,
    covariates: Covariates,
    values: Floats,
    present: Mask,
    extent: robust.Range,
    widths: Floats,
    residuals: Residuals,
) -> Floats:
    """A visit's mean absolute departure, regressed on the covariates. `widths` are its known factors."""
    seen, totals = slice(covariates.fitted), np.zeros(covariates.fitted)
    typical, used = np.ones((len(values), 1)), present & ~residuals.coarse
    for slot, fence in enumerate(extent.fence):
        sizes = np.minimum(np.abs(values[slot, seen]) / widths[seen], fence)
        typical[slot] = np.maximum(ratio(sizes.sum(), np.count_nonzero(present[slot, seen])), _LEAST_SCATTER)
        totals += sizes * used[slot, seen] / typical[slot]
    counts = count_in_columns(used)
    regression = prepare_regression(covariates, counts[None] > 0)
    scales = predict_cautiously(regression, ratio(totals, counts[seen])[None])[0].clip(*_SCATTER_RANGE)
    scales[counts == 0] = 1
    if repeats := visits.repeats:  # the mean of several values is steadier
        scatter, repeated = np.nan_to_num(repeats.scatter[:, seen]), repeats.counts[:, seen] > 1
        limit = robust.range_of(scatter, repeated)
        errors = robust.mean_of(np.minimum(scatter, limit.median + limit.fence), repeated)
        errors = errors / residuals.units[visits.slot_outcome, None]
        inverse = present / np.maximum(repeats.counts, 1)
        excess = (errors / typical) ** 2 * (inverse - robust.mean_of(inverse[:, seen], present[:, seen])) * present
        scales *= np.sqrt((1 + ratio(excess.sum(axis=0), count_in_columns(present))).clip(*_REPEAT_RANGE))
    return scales * widths


def _patterns_of_gaps(present: Mask, pattern: Codes) -> tuple[Codes, Codes]:
    """These patterns, split by the cells that are present; and one visit of each."""
    for start in range(0, len(present), 24):  # so many slots fit one integer, beside the patterns so far
        for slot in present[start : start + 24]:
            pattern = 2 * pattern + slot
        pattern = pd.factorize(pattern)[0]
    example = np.empty(pattern.max() + 1, dtype=np.intp)
    example[pattern] = np.arange(len(pattern))
    return pattern, example


def _fit_covariance(seen: Floats, pattern: Codes, masks: Mask, extent: robust.Range, joint: Mask) -> Floats:
    """Of clipped values at first; then with the weights (NU + values) / (NU + r'C^-1 r) of a multivariate t."""
    sample = slice(None, None, max(len(pattern) // _ENOUGH_FOR_COVARIANCE, 1))
    seen, pattern = seen[:, sample].clip(-extent.fence, extent.fence), pattern[sample]
    together = (masks.T * np.bincount(pattern, minlength=len(masks))) @ masks
    trust = ratio(together, together + np.count_nonzero(together.diagonal()))

    def covariance_with(weights: Floats) -> Floats:
        products = ratio((seen * weights) @ seen.T, together)
        sds = np.sqrt(np.maximum(products.diagonal(), _LEAST_SCATTER**2))
        correlations = (products / np.outer(sds, sds)).clip(-1, 1) * trust
        np.fill_diagonal(correlations, 1)
        variances, axes = np.linalg.eigh(correlations)
        return (axes * np.maximum(variances, _LEAST_EIGENVALUE)) @ axes.T * np.outer(sds, sds)

    covariance = covariance_with(np.ones(len(pattern)))
    for _ in range(_ROUNDS if joint.any() and together.any() else 0):
        distances = np.einsum("kv,kv->v", seen, _whiten(_precisions(covariance, masks & joint), pattern, seen))
        weights = (NU + (masks & joint).sum(axis=1)[pattern]) / (NU + distances)
        covariance = covariance_with(weights / weights[np.any(masks, axis=1)[pattern]].mean())
    return covariance


def _precisions(covariance: Floats, masks: Mask) -> Floats:
    """For each mask, the inverse of the covariance of its slots, with 0 for the other slots."""
    both = masks[:, :, None] & masks[:, None, :]
    return np.linalg.inv(np.where(both, covariance, np.eye(len(covariance)))) * both


def _whiten(precisions: Floats, pattern: Codes, values: Floats) -> Floats:
    """Most visits have one pattern, for which a single product does."""
    filled = np.any(precisions, axis=(1, 2))
    commonest = (np.bincount(pattern, minlength=len(precisions)) * filled).argmax()
    whitened, rest = precisions[commonest] @ values, np.flatnonzero((pattern != commonest) & filled[pattern])
    for part in parts_of(len(rest), len(values) ** 2):
        whitened[:, rest[part]] = np.einsum("vkl,lv->kv", precisions[pattern[rest[part]]], values[:, rest[part]])
    return whitened
