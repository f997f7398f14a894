"""Shifts in the outcome's own units: what has to be taken off a subject's values for them to score like the others'."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri, stdtrit

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, distinct_members, ratio
from evalqc.detect.calibrated.evidence import Contrast
from evalqc.detect.calibrated.scores import robust
from evalqc.detect.calibrated.scores.baselines import PEERS
from evalqc.detect.calibrated.scores.bounds import ScoreCurve
from evalqc.detect.calibrated.scores.measured import Deviates, mean_over_cells, standardise
from evalqc.detect.calibrated.scores.model import slots_of
from evalqc.detect.calibrated.scores.shapes import Shape
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.steps import compared_on, from_the_others
from evalqc.detect.calibrated.visits import Sequences
from evalqc.detect.families import Family, Sums

Parts = list[tuple[Deviates, ScoreCurve]]  # one for each stratum

_ROUNDS = 8
_RUNNING, _GROSS = 7, 1.5  # a median of so many visits, so many standard deviations out, shows a gross fault
_NEARLY_LINEAR = 0.3  # a contrast below this, in standard deviations of one visit, is the shift itself


class Counted(NamedTuple):
    """For events."""

    family: Family
    seen: float
    expected: float
    ratio: float  # of the odds or the rates
    interval: tuple[float, float]


class Shift(NamedTuple):
    participants: int
    size: float
    error: float  # standard error
    interval: tuple[float, float]  # 95%
    ordinary: float = 0.0  # the standard deviation of the ordinary differences that it may hold
    events: Counted | None = None

    @property
    def uncertainty(self) -> float:
        return float(np.hypot(self.error, self.ordinary))

    @property
    def deviate(self) -> float:
        return self.size / self.uncertainty if self.participants and self.error > 0 else 0.0


def contrast_since_start(track: Track[Shape], night: int) -> Contrast:
    """Whoever has nobody at their site to be compared with is compared with its level."""
    contrast = from_the_others(track, night, compared_on(track, night) & track.members[:, None])
    is_alone = contrast.offset == 0
    return contrast._replace(extra=np.where(is_alone, track.series.spread**2, contrast.extra))


def measure_shifts(
    track: Track[Shape], contrast: Contrast, at: Codes, groups: Grouping, *, is_always: bool
) -> list[list[Shift]]:
    """For each group of the visits `at`, which has a row of the `contrast`, and each channel."""
    visits, measured = track.model.visits, slots_of(track.model, track.channels)[0] @ track.model.visits.present[:, at]
    people = visits.participant[at]
    participants = np.array([distinct_members(groups.codes[each], people[each], groups.size) for each in measured]).T
    ordinary = track.series.spread * is_always + np.zeros(contrast.mean.shape)
    contrast = contrast._replace(extra=np.maximum(contrast.extra - ordinary**2, 0))  # the spread is no error
    if track.family.counts_events:
        cells = np.stack([*contrast, participants, ordinary], axis=-1)
        return [
            [
                _count_events(track, shape, at[groups.codes == group], *cell)
                for shape, cell in zip(track.channels, row, strict=True)
            ]
            for group, row in enumerate(cells)
        ]
    sizes, dilution = _undo_bounds(track, contrast.mean, at, groups, is_always=is_always)
    units = np.where(
        participants > 0, track.model.residuals.units[[each.outcomes[0] for each in track.channels]], np.nan
    )
    errors = np.sqrt(contrast.variance) / dilution
    margins = stdtrit(track.series.freedom.clip(1), 0.975) * errors
    cells = np.stack([participants, sizes * units, errors * units, margins * units, ordinary * units], axis=-1)
    return [
        [
            Shift(int(count), size, error, (size - margin, size + margin), usual)
            for count, size, error, margin, usual in row
        ]
        for row in cells.tolist()
    ]


def _undo_bounds(
    track: Track[Shape], means: Floats, at: Codes, groups: Grouping, *, is_always: bool
) -> tuple[Floats, Floats]:
    """(groups, channels): the shifts that give these mean scores, and the share of each that shows in them."""
    sizes, dilution = means.copy(), np.ones(means.shape)
    is_far = np.abs(means) > _NEARLY_LINEAR * np.sqrt(track.series.visit_variance)
    is_far |= track.series.offset_sums is not None and not is_always
    # Of many groups few are far in any one channel, so each channel is solved for those alone.
    for rows in [slice(row, row + 1) for row in range(means.shape[1])] if groups.size > 1 else [slice(None)]:
        if (chosen := np.any(is_far[:, rows], axis=1)[groups.codes]).any():
            far = Grouping(groups.codes[chosen], groups.size)
            solved = _solve(track, rows, means[:, rows].T, at[chosen], far, is_always=is_always)
            for whole, part in zip((sizes, dilution), solved, strict=True):
                whole[:, rows] = np.where(is_far[:, rows], part.T, whole[:, rows])
    return sizes, dilution


def _solve(
    track: Track[Shape], rows: slice, means: Floats, at: Codes, groups: Grouping, *, is_always: bool
) -> tuple[Floats, Floats]:
    """(channels, groups): the shift whose removal takes `means` off the mean score; and the share of it that shows.

    Beyond the bound a score no longer says how far off it is, so the search begins at the median.
    """
    parts = deviates_of(track, at, rows)
    weights, share = weights_of(parts), offset_shares(track, at, rows) if is_always else shares_left(track, at, rows)
    counted = share if is_always else 1.0
    totals, shown = groups.sum(weights * counted**2), groups.sum(weights * counted * share)
    weighted, own, estimates, parts = _with_own_medians(parts)
    reference = ratio(groups.sum(counted * weighted), totals) - means
    anchor = _anchor(reference, ratio(groups.sum(counted * own), totals), track.series.visit_variance.T[rows])
    target = (reference - anchor) * totals
    row, visit = np.nonzero((weights > 0) & (share > 1 / 2))
    sizes = robust.medians_by(
        (estimates / np.maximum(share, 1 / 2))[row, visit], row * groups.size + groups.codes[visit], means.size
    ).reshape(means.shape)
    for _ in range(_ROUNDS):
        sizes += ratio(groups.sum(counted * weighted_scores_of(parts, groups.broadcast(sizes) * share)) - target, shown)
    return sizes - ratio(anchor * totals, shown), np.maximum(ratio(shown, totals), 1e-3)


def _with_own_medians(parts: Parts) -> tuple[Floats, Floats, Floats, Parts]:
    """The weighted scores, and their evaluator's own median in them; with that put back, the estimates and deviates."""
    own = np.sum([curve.precision * each.gains**2 * (0 if each.own is None else each.own) for each, curve in parts], 0)
    whole = [
        (each if each.own is None else each._replace(values=each.values + each.gains * each.own), curve)
        for each, curve in parts
    ]
    estimates = ratio(sum(each.values * each.gains for each, _ in whole), sum(each.gains**2 for each, _ in whole))
    return weighted_scores_of(parts, 0) + own, own, estimates, whole


def _anchor(levels: Floats, own: Floats, variance: Floats) -> Floats:
    """What scores at these levels are bounded about: zero or the evaluator's own median, unless both are far off."""
    nearer = np.where(np.abs(levels - own) < np.abs(levels), own, 0)
    return np.where((levels - nearer) ** 2 > _GROSS**2 * variance, levels, nearer)


def unbounded(track: Track[Any], end: int, but: range = range(0)) -> Track[Any]:
    """The bound blurs a gross step. So a subject's scores, `but` on those days, are bounded about a running median.

    The other subjects' sums are lost.
    """
    series, day, opening = track.series, track.days.of_visit.codes, track.days.opening[track.days.subject[end - 1]]
    at = np.flatnonzero((day >= opening) & (day < end) & ((day < but.start) | (day >= but.stop)))
    if not track.curves or not len(at):
        return track
    before, own, estimates, parts = _with_own_medians(deviates_of(track, at))
    weights, levels = weights_of(parts), np.zeros(estimates.shape)
    for level, row, has in zip(levels, estimates, weights > 0, strict=True):
        level[has] = median_filter(row[has], _RUNNING, mode="mirror") if has.sum() > _RUNNING // 2 else 0
    levels, days = (
        _anchor(levels, ratio(own, weights), series.visit_variance.T),
        Grouping(day[at] - opening, end - opening),
    )
    gained = weighted_scores_of(parts, levels) + weights * levels - before
    factors = ratio(np.diff(series.sums.weights[opening : end + 1], axis=0), days.sum(weights).T)

    def added(sums: Sums, by_visit: Floats) -> Sums:
        weighted = np.zeros(sums.weighted.shape)  # which takes no memory where it is not written
        weighted[opening : end + 1] = sums.weighted[opening : end + 1]
        weighted[opening + 1 : end + 1] += (days.sum(by_visit).T * factors).cumsum(axis=0)
        return sums._replace(weighted=weighted)

    offset_sums = series.offset_sums and added(series.offset_sums, gained * offset_shares(track, at))
    return replace(track, series=series._replace(sums=added(series.sums, gained), offset_sums=offset_sums))


def deviates_of(track: Track[Shape], at: Codes, rows: slice = slice(None)) -> Parts:
    strata = track.model.measured.strata if track.model.measured else ()
    slots = slots_of(track.model, track.channels[rows])
    curves = (ScoreCurve._make(field.T[rows] for field in curve) for curve in track.curves)
    return [(standardise(stratum, *slots, at), curve) for stratum, curve in zip(strata, curves, strict=True)]


def weighted_scores_of(parts: Parts, less: Floats | float) -> Floats:
    return np.sum(
        [curve.factor * each.gains * curve.apply(each.values - each.gains * less) for each, curve in parts], axis=0
    )


def weights_of(parts: Parts) -> Floats:
    return np.sum([curve.precision * each.gains**2 for each, curve in parts], axis=0)


def offset_shares(track: Track[Shape], at: Codes, rows: slice = slice(None)) -> Floats:
    departures = track.model.measured and track.model.measured.departures
    return _by_shape(
        track, None if not departures or departures.offset_share is None else departures.offset_share[:, at], at, rows
    )


def shares_left(track: Track[Shape], at: Codes, rows: slice = slice(None), shifted: Mask | None = None) -> Floats:
    """How much of a shift is left in each of the visits `at`, once their baselines are taken off.

    The shift is in all of them. In a track of one channel, each row of `shifted` may name some instead.
    """
    departures, visits = track.model.measured and track.model.measured.departures, track.model.visits
    shifts = np.ones((1, len(at))) if shifted is None else shifted.astype(np.float64)
    if not track.curves or not departures or departures.shares is None or departures.against is None:
        return shifts * _by_shape(track, None, at, rows) if track.curves else shifts
    has_peers = departures.against[:, at] == PEERS
    kept = _by_shape(track, np.where(has_peers, np.asarray(departures.offset_share)[:, at], 1), at, rows)
    present, shares = (
        _by_shape(track, each, at, rows) for each in (1.0 + 0 * has_peers, departures.shares[:, at] * ~has_peers)
    )
    sequences = Sequences(np.unique(visits.participant[at], return_inverse=True)[1], visits.night[at])
    return kept * shifts - shares * sequences.earlier(shifts * present)


def _by_shape(track: Track[Shape], cells: Floats | None, at: Codes, rows: slice) -> Floats:
    slots: Mask = slots_of(track.model, track.channels[rows])[0]
    found = mean_over_cells(cells, track.model.visits.present[:, at], slots)
    return np.ones((len(slots), len(at))) if found is None else found


def _count_events(
    track: Track[Shape],
    shape: Shape,
    at: Codes,
    mean: float,
    chance: float,
    doubt: float,
    offset: float,
    participants: float,
    ordinary: float,
) -> Shift:
    """The interval is the exact one of so many events as tell as much, widened by the doubt about the others."""
    family, events = track.family, track.model.events[shape.outcomes[0]]
    seen, expected, trials = events.totals(at)
    if not trials:
        return Shift(0, np.nan, np.nan, (np.nan, np.nan))
    with np.errstate(divide="ignore", invalid="ignore"):
        level = float(family.link(np.array(seen / trials)))
        usual = level - mean if np.isfinite(level) else float(family.link(np.array(expected / trials))) + offset
        as_usual = family.sums_of(seen, trials * float(family.mean(np.array(usual))), trials)
        ideal = family.estimate(as_usual, 0, 0).variance
        effect = max(float(chance / ideal), 1)
        limits = family.link(family.limits(seen / effect, trials / effect)) - usual
    margins = np.hypot(limits - mean, ndtri(0.975) * np.sqrt(doubt))
    ends = mean + margins * [-1, 1]
    rate, (low, high) = float(family.mean(np.array(usual))), family.mean(usual + ends.clip(-50, 50))
    size = seen / trials - rate
    slope = abs(size / mean) if abs(mean) > 1e-9 else float(family.variance(np.array(rate)))
    counted = Counted(family, seen, rate * trials, float(np.exp(level - usual)), tuple(np.exp(ends).tolist()))
    interval = min(low - rate, size), max(high - rate, size)
    return Shift(int(participants), size, slope * float(np.sqrt(chance + doubt)), interval, slope * ordinary, counted)
