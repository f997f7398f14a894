"""The values of measured outcomes, less what the covariates and the site explain."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from evalqc.detect.arrays import Floats, Grouping, Mask, count_in_rows
from evalqc.detect.calibrated.scores import robust
from evalqc.detect.calibrated.scores.covariates import (
    Covariates,
    fit_covariates,
    group_levels,
    prepare_regression,
    regress,
)
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.options import Options
from evalqc.study.parts import by_rows

EXACT = 1e-7  # residuals this much smaller than the values' own range are rounding error

_ROUNDS = 3  # each leaves a typing error about 1 / n of its pull
_ALIKE = 4.0  # outcomes whose scatters lie within this factor may be one quantity


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """Arrays are (slots, visits) or (slots, 1), in `units`. An absent cell holds 0."""

    values: Floats
    present: Mask
    coarse: Mask  # one value makes up half of the slot, so that clipping would erase the rest
    extent: robust.Range
    site_levels: Floats  # (slots, 1 + sites): what was taken off for the site
    units: Floats  # (outcomes,): what counts as 1
    is_profile: bool  # whether the outcomes are one quantity, like an audiogram's
    reasons: dict[int, str]  # why an outcome has no residuals


def fit_residuals(visits: Visits, covariates: Covariates, slots: Mask, options: Options) -> Residuals:
    """Of the chosen `slots`."""
    fitted, outcome = covariates.fitted, visits.slot_outcome
    values = visits.values if visits.cell_covariates is None else _less_cell_covariates(visits, fitted)
    values, present, coarse, extent, levels = by_rows(
        partial(_take_out, visits, covariates), values.shape, values, slots[:, None]
    )
    seen = visits.values[:, :fitted]
    ranges = np.fmax.reduce(seen, axis=1, initial=-np.inf) - np.fmin.reduce(seen, axis=1, initial=np.inf)
    left = np.maximum(values[:, :fitted].max(axis=1), -values[:, :fitted].min(axis=1))
    usable = slots & (ranges > 0) & (left > EXACT * ranges)
    reasons = {
        each: _why_unusable(visits.present[outcome == each, :fitted], ranges[outcome == each], present[outcome == each])
        for each in set(outcome[slots].tolist()) - set(outcome[usable].tolist())
    }
    present &= usable[:, None]

    sizes = [np.minimum(np.abs(row[:fitted]), fence).sum() for row, fence in zip(values, extent.fence, strict=True)]
    totals = np.bincount(outcome, sizes * usable, len(visits.outcomes))
    counts = np.bincount(outcome, count_in_rows(present[:, :fitted]), len(visits.outcomes))
    units, used = np.where(totals > 0, totals / np.maximum(counts, 1), 1), np.flatnonzero(totals > 0)
    declared = {options.scale_of(visits.outcomes[each]).unit for each in used}
    is_profile = len(declared) == 1 and bool(units[used].max() <= _ALIKE * units[used].min())
    if is_profile := is_profile and (None not in declared or _overlap(seen[usable], visits.present[usable, :fitted])):
        units[used] = units[used].mean()
    factor = (usable / units[outcome])[:, None]
    values *= factor
    return Residuals(
        values=values,
        present=present,
        coarse=coarse,
        extent=robust.Range(0 * extent.median, extent.sd * factor),
        site_levels=levels * factor,
        units=units,
        is_profile=is_profile,
        reasons=reasons,
    )


def _overlap(values: Floats, present: Mask) -> bool:
    """Whether the slots' usual ranges leave no gap between them, as those of millimetres and grams mostly would."""
    low, high = (each[:, 0] for each in robust.quantiles(np.nan_to_num(values), present, (0.1, 0.9)))
    order = np.argsort(low)
    return bool((low[order][1:] <= np.maximum.accumulate(high[order])[:-1]).all())


def _take_out(
    visits: Visits, covariates: Covariates, values: Floats, chosen: Mask
) -> tuple[Floats, Mask, Mask, robust.Range, Floats]:
    present, fitted = ~np.isnan(values) & covariates.usable & chosen, covariates.fitted
    values = np.where(present, values, 0)
    coarse = robust.is_coarse(values[:, :fitted], present[:, :fitted])
    values, extent = _less_covariates(values, present, coarse, covariates)
    levels = np.zeros((len(values), 1))
    if sites := visits.names["site"]:
        site = visits.codes["site"] + 1
        by_site = Grouping(site[:fitted], len(sites) + 1)
        levels = group_levels(extent.clipped(values[:, :fitted]), present[:, :fitted], by_site)
        present &= ~np.isnan(levels).take(site, axis=1)
        levels = np.nan_to_num(levels)
        values -= levels.take(site, axis=1)
    return values * present, present, coarse, extent, levels


def _less_covariates(
    values: Floats, present: Mask, coarse: Mask, covariates: Covariates
) -> tuple[Floats, robust.Range]:
    """About their median. The slopes are fitted in rounds on clipped residuals, so a typing error cannot bend them."""
    regression, seen = prepare_regression(covariates, present), slice(covariates.fitted)
    for _ in range(_ROUNDS if covariates.terms else 0):
        clipped = robust.range_of(values[:, seen], present[:, seen], coarse).clipped(values[:, seen])
        values = values - regress(regression, clipped)[:, 1:] @ covariates.design[1:]
    extent = robust.range_of(values[:, seen], present[:, seen], coarse)
    return values - extent.median, extent._replace(median=0 * extent.median)


def _less_cell_covariates(visits: Visits, fitted: int) -> Floats:
    """Take out what differs between the cells of a visit, slot by slot."""
    values = visits.values.copy()
    for row, differences in zip(values[:, None], np.asarray(visits.cell_covariates), strict=True):
        present = ~np.isnan(row)
        if present[0, :fitted].any() and np.ptp(differences[:, :fitted][:, present[0, :fitted]], axis=1).any():
            both = fit_covariates(visits, fitted, np.vstack([visits.covariates, differences]))
            coarse = robust.is_coarse(np.nan_to_num(row[:, :fitted]), present[:, :fitted])
            row[:] = np.where(
                present & both.usable, _less_covariates(np.nan_to_num(row), present, coarse, both)[0], np.nan
            )
    return values


def _why_unusable(measured: Mask, ranges: Floats, present: Mask) -> str:
    if not measured.any():
        return "There is no usable measurement of this outcome yet."
    if measured.sum() == 1:
        return "There is only one usable measurement of this outcome so far."
    if ranges.max() <= 0:
        return "The outcome is constant, so there is nothing to compare."
    if count_in_rows(present).max() < 2:
        return "No site has enough measurements of this outcome yet."
    return "The covariates give the outcome exactly, so nothing is left to compare. Check them."
