"""A participant's other visits as the baseline of a visit.

With correlation r between two visits of one participant, the mean of k others predicts the share
a = k r / (1 + (k - 1) r) of itself. What is left, the departure, is independent of those visits.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Floats, Grouping, Mask, ratio
from evalqc.detect.calibrated.scores import robust
from evalqc.detect.calibrated.scores.covariates import group_levels
from evalqc.detect.calibrated.scores.residuals import Residuals
from evalqc.detect.calibrated.visits import VISIT_NUMBERS, History, Sequences, Visits

# What a cell is judged against: nothing, the participant's earlier visits, or other evaluators on the same day.
FIRST, RETURN, PEERS = 0, 1, 2
Against = NDArray[np.int8]

_LEAST_FITTED = 10  # fewer visits with a baseline say too little about their correlation


@dataclass(frozen=True)
class Departures:
    """(slots, visits). All but the first two are None where no visit has a baseline."""

    values: Floats
    present: Mask
    against: Against | None = None
    shares: Floats | None = None  # the share of each visit of the baseline that was taken off: a / k
    variances: Floats | None = None  # relative to those of other departures against the same kind of baseline
    offset_share: Floats | None = None  # how much is left of a shift that the evaluator has always had


def take_off_baselines(
    visits: Visits, history: History | None, residuals: Residuals, fitted: int, apart: Mask
) -> Departures:
    """The visits that are set `apart` are a baseline only for their own evaluator."""
    present = residuals.present
    if history is None:
        return Departures(residuals.values, present)
    # So that one typing error does not spoil a participant's every visit.
    bounded = residuals.extent.clipped(residuals.values) * present
    everyone, own = history.of_participant, Sequences(visits.pairs("evaluator"), visits.night)

    def earlier(cells: Floats | Mask) -> Floats:
        return everyone.earlier(cells * ~apart) + own.earlier(cells * apart) if apart.any() else everyone.earlier(cells)

    counts, totals = earlier(present), earlier(bounded)
    against, has_itself = (counts > 0).astype(np.int8), np.zeros(present.shape, dtype=bool)
    before = everyone.earlier(present), everyone.earlier(bounded)
    correlation = _correlation(history, residuals, bounded, *before, fitted)
    if history.has_peers.any():
        others = everyone.same_night(present) - present, everyone.same_night(bounded) - bounded
        among_peers = _correlation(history, residuals, bounded, *others, fitted)
        peers = everyone.same_night(present & ~apart)
        chosen = (peers > ~apart) & ~np.isnan(among_peers)
        against[chosen], has_itself = PEERS, chosen & ~apart
        counts = np.where(chosen, peers, counts)
        totals = np.where(chosen, everyone.same_night(bounded * ~apart), totals)
        correlation = np.where(chosen, among_peers, correlation)
    present = present & ((against == FIRST) | ~np.isnan(correlation))
    correlation = np.where(present & (against != FIRST), correlation, 0)
    shares = correlation / (1 + np.maximum(counts - 1, 0) * correlation)
    # What a peer's shift takes from their own departure lowers the others', so a little of it shows in the contrast.
    colleagues = max(len(np.unique(visits.evaluator[:fitted])) - 1, 1)
    lost_among_peers = has_itself * (1 - (counts - 1) / colleagues).clip(0)
    lost = np.where(against == RETURN, own.earlier(residuals.present), lost_among_peers)
    return Departures(
        values=(residuals.values - shares * totals) * present,
        present=present,
        against=against,
        shares=shares,
        variances=1 + np.where(has_itself, -shares, shares),
        offset_share=1 - shares * lost,
    )


def _correlation(
    history: History, residuals: Residuals, bounded: Floats, counts: Floats, totals: Floats, fitted: int
) -> Floats:
    """(slots, 1): 1 less the share of the variance that a visit and its baseline do not share; NaN for too few."""
    bounded, present, counts = bounded[:, :fitted], residuals.present[:, :fitted], counts[:, :fitted]
    variance = robust.mean_of(bounded**2, present) - robust.mean_of(bounded, present) ** 2
    differences, used = bounded - ratio(totals[:, :fitted], counts), present & (counts > 0)
    numbers = Grouping(history.number[:fitted], VISIT_NUMBERS)
    differences -= np.nan_to_num(numbers.broadcast(group_levels(differences, used, numbers)))
    differences /= np.sqrt(1 + 1 / np.maximum(counts, 1))
    clipped = robust.range_of(differences, used, residuals.coarse).clipped(differences)
    unshared = robust.mean_of(clipped**2 * used, used)
    count = np.count_nonzero(used, axis=1)[:, None]
    unshared *= 1 + 1 / np.sqrt(np.maximum(count, 1))  # a correlation too high costs more than one too low
    return np.where(count >= _LEAST_FITTED, (1 - ratio(unshared, variance)).clip(0, 1), np.nan)
