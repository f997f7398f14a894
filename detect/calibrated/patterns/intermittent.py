"""A fault that comes and goes, such as a loose cord: some visits are far off in one direction, and the rest are sound.

These visits are less far off than wild ones. It is their direction, and that they lie apart from the rest, that tells.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, count_in_columns
from evalqc.detect.calibrated.patterns.feature import Feature, Pattern
from evalqc.detect.calibrated.patterns.limit import find_at_upper_limit
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.view import Part, PatternView, mean_of_known, where_applicable
from evalqc.detect.calibrated.patterns.wild import find_wild
from evalqc.detect.calibrated.scores import robust
from evalqc.detect.calibrated.scores.measured import NU, standardise
from evalqc.detect.calibrated.visits import Visits

_FAR = 3.0  # robust standard deviations
_SIZES_VARY = 0.25  # the standard deviation of a fault's size from one visit to the next, as a share of that size
_ENOUGH = 2000  # visits, to tell a mixture from a shift
_MOST = 0.6  # of visits: where more are far off, it is a shift
_MOSTLY = 0.75  # of the visits that are far off: so many that are wild, or on one device, are told as that
_LEAD = 3.0  # in the log likelihood, over a shift and a wider scatter
_FEWEST_RETURNS = 3  # times that it has come, for it to come and go
_PLANTED_SHARE = 0.3  # of visits
_PLANTED_SIZES = 2.0, 4.0  # on one of two sides, and without sides; in standard deviations between participants


def find_features(view: PatternView) -> Iterator[Feature]:
    measured = view.model.measured
    for part in view.scales():
        if measured is None or measured.coarse[part.slots].any():
            continue
        slot_side = view.visits.slot_side[part.slots]
        at_limit = view.shared(find_at_upper_limit)[part.slots].any(axis=0)
        has_sides = len(set(slot_side)) > 1 and slot_side.min() >= 0 and measured.joint[part.slots].all()
        for side in (None, *np.unique(slot_side).tolist()) if has_sides else (None,):
            slots = part.slots if side is None else part.slots[slot_side == side]
            deviates = _deviates(view, slots, is_plain=side is None)
            deviates[at_limit] = np.nan  # which is a pattern of its own
            for sign in (1, -1):
                # A bad contact or fit mostly raises a reading, and seldom on both sides.
                portion = (2 if sign > 0 else 1) / (2 if has_sides and side is None else 1)
                feature = _feature(view, part, sign * deviates, sign, side)
                yield replace(feature, portion=part.portion * portion, is_shown=portion == 2)


def _deviates(view: PatternView, slots: Codes, *, is_plain: bool) -> Floats:
    """Of the slots' mean or, unless plain, of their shift given the other values. A long tail has its own scale."""
    found, levels = np.full(len(view.visits), np.nan), view.level_of(slots)
    shape = np.isin(np.arange(len(view.values)), slots)[None]
    for stratum in view.model.measured.strata if view.model.measured else ():
        values, gains, _ = standardise(stratum, shape, np.array([is_plain]), slice(None))
        values, present = values[0] / levels, gains[0] > 0
        median, below, above = robust.halves_of(values[: view.fitted], present[: view.fitted])
        if (whole := (below + above) / 2) > 0:
            scales = np.where(values > median, max(above, whole), max(below, whole))
            found = np.where(present, (values - median) / scales, found)
    return found


def _feature(view: PatternView, part: Part, deviates: Floats, sign: int, side: int | None) -> Feature:
    is_far = deviates > _FAR
    way, where = "above" if sign > 0 else "below", "" if side is None else view.on_side(side)
    what = f"{'a value' if len(part.slots) == 1 else 'values'}{part.words}{where} far {way} what "
    what += "is expected of that participant" if side is None else "the other side predicts"
    feature = Feature(
        name=f"visits with {what}",
        values=where_applicable(is_far, ~np.isnan(deviates)),
        outcomes=part.outcomes,
        side=side,
        headline=f"now and then reads far too {'high' if sign > 0 else 'low'}{where}",
        label=f"Visits with {what}",
        sentence=f"{{observed}} of visits have {what}, against {{expected}} for the others",
        is_personal=True,
        share_range=(0.0, _MOST),
        levelled=partial(view.with_visits_left_out, is_far),
    )
    return replace(feature, confirm=partial(_confirm, view, part, feature, deviates, sign))


def _confirm(
    view: PatternView, part: Part, feature: Feature, deviates: Floats, sign: int, own: Codes, others: Codes
) -> Feature | None:
    """A shift puts visits far off too, and so do noise, wild values, and a fault in the participants' baselines."""
    own = own[~np.isnan(deviates[own])]
    far = own[deviates[own] > _FAR]
    if not _comes_and_goes(deviates[own[(own >= far.min()) & (own <= far.max())][-_ENOUGH:]]):
        return None
    slot_side, rest = view.visits.slot_side[part.slots], np.setdiff1d(own, far)
    # A factor stretches the long tail of a skewed result far out, but it also moves the rest to one side.
    if view.grows_with_level(part.slots) and np.sign(deviates[rest]).sum() > np.sqrt(len(rest)):
        return None
    is_off = slot_side == (slot_side if feature.side is None else feature.side)
    if _is_wild(view, part.slots, is_off, far).mean() >= _MOSTLY or _are_of_one_subject(view.visits, far, rest):
        return None

    # How far those visits lie from the subject's other ones: with their baselines taken off, and as they are.
    cells = view.departures_of(part.slots), view.residuals_of(part.slots)
    departed, recorded = (sign * (mean_of_known(each[:, far].T) - mean_of_known(each[:, rest].T)) for each in cells)

    def contrast(by_slot: Floats) -> float:
        return float(np.nanmean(by_slot[is_off]) - np.nan_to_num(mean_of_known(by_slot[~is_off, None])).item())

    if not contrast(recorded) > contrast(departed) / 2:
        return None
    if feature.side is None or np.nanmean(departed[is_off]) > 2 / 3 * contrast(departed):
        return feature
    return replace(
        feature,
        side=None,
        headline="now and then records one side far from the other",
        caveat="The other side could as well be the one that is off at those visits: check both.",
    )


def _is_wild(view: PatternView, slots: Codes, is_off: Mask, far: Codes) -> Mask:
    """For each of the visits `far`: whether it has a wild value that the others do not follow."""
    sizes = np.nan_to_num(np.abs(view.departures_of(slots)[:, far]))
    middle = np.quantile(sizes[is_off], 1 / 2, axis=0, method="lower") * (is_off.sum() > 1)
    return count_in_columns(view.shared(find_wild)[0][np.ix_(slots, far)] & (sizes > _FAR * middle)) > 0


def _are_of_one_subject(visits: Visits, far: Codes, rest: Codes) -> bool:
    """Whether they were made on a device, or by an evaluator, that made far less of the rest."""
    shares = (
        [np.bincount(codes[at] + 1, minlength=codes.max() + 2) / len(at) for at in (far, rest)]
        for codes in visits.codes.values()
    )
    return any(((of_far >= _MOSTLY) & (of_far - of_rest > 1 - _MOSTLY)).any() for of_far, of_rest in shares)


def _comes_and_goes(deviates: Floats) -> bool:
    """Whether they are likelier a mixture of sound and shifted ones, in no order, than all shifted or all noisy."""
    sizes, shares = np.geomspace(_FAR, 10 * _FAR, 25)[:, None, None], np.linspace(0.05, 0.95, 19)[:, None]
    shifted = _density(deviates - sizes, np.hypot(1, _SIZES_VARY * sizes))
    mixtures = np.log((1 - shares) * _density(deviates, 1) + shares * shifted).sum(axis=-1)
    centres = np.quantile(deviates, np.linspace(0.1, 0.9, 25))[:, None, None]
    scales = np.geomspace(0.7, 10, 19)[:, None]
    simple = np.log(_density(deviates - centres, scales)).sum(axis=-1)
    is_off = deviates > sizes.ravel()[mixtures.max(axis=1).argmax()] / 2
    share, changes = is_off.mean(), np.count_nonzero(np.diff(is_off))
    # In random order there would be twice as many changes.
    is_scattered = changes >= max(len(deviates) * share * (1 - share), 2 * (_FEWEST_RETURNS - 1))
    return bool(is_scattered and share <= _MOST and mixtures.max() - simple.max() > _LEAD)


def _density(deviates: Floats, scales: Floats | float) -> Floats:
    """Of Student's t, but for a constant, with about the deciles of the normal distribution."""
    return (1 + (deviates / scales / 0.87) ** 2 / NU) ** (-(NU + 1) / 2) / scales


def plant(planting: Planting) -> Floats:
    size = _PLANTED_SIZES[len(np.unique(planting.side)) == 1] * planting.scatters
    is_off = (planting.side == planting.side.max())[:, None] & planting.some_visits(_PLANTED_SHARE)
    return np.where(is_off, planting.raised_by(size), planting.values)


PATTERN = Pattern(
    title="Comes and goes",
    features=find_features,
    needs="There are too few visits, or too few different values, to show how far values usually stray.",
    plant=plant,
    planted="three visits in ten are far too high, on one side if there are two",
    checklist=(
        "Try the device while it runs: flex its cords, reseat its plugs, and check its battery.",
        "Look for what those visits share: a room, a time of day, a spare device or a spare part.",
        "Watch several measurements for fit and positioning, which may be right only most of the time.",
        "A single check may well pass. Have some of the participants concerned measured again on another device.",
    ),
)
