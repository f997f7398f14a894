"""More values at no response, the floor or the ceiling, side by side."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from evalqc.detect.arrays import Floats, Mask, count_in_columns
from evalqc.detect.calibrated.patterns.feature import Feature, Pattern
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.view import PatternView, where_applicable

_PILE = 2  # without a declared range, the highest or lowest value is a limit once it has been seen this often
_WHOLE_SIDE = 3  # outcomes, from which a whole side at the limit is far rarer than any value there
_PLANTED_SHARE = 0.15


def find_features(view: PatternView) -> Iterator[Feature]:
    visits = view.visits
    for end, sign in (("upper", 1), ("lower", -1)):
        at_limit = view.shared(_find_at_limits)[sign]
        if at_limit is None:
            continue
        for side in view.sides:
            slots = view.slots[visits.slot_side[view.slots] == side]
            counts, hits = (count_in_columns(each[slots]) for each in (view.present, at_limit))
            where = view.on_side(side)
            shown = [("a value", hits > 0, counts > 0)]
            if len(slots) >= _WHOLE_SIDE and sign > 0:
                shown.append(("every value", hits == counts, counts >= _WHOLE_SIDE))
            for which, values, applies in shown:
                what = f"{which}{where} at the {end} limit"
                yield Feature(
                    name=f"visits with {what}",
                    values=where_applicable(values, applies),
                    headline=f"has more values at the {end} limit than the others",
                    label=f"Visits with {what}",
                    sentence=f"{{observed}} of visits have {what}, against {{expected}} for the others",
                    side=side if side >= 0 else None,
                    portion=2.0 if which == "every value" else 1.0,
                    is_personal=True,
                    is_easily_moved=which == "a value",
                    is_shown=which == "a value" and sign > 0,
                    levelled=partial(view.with_visits_left_out, values) if which == "every value" else None,
                )


def find_at_upper_limit(view: PatternView) -> Mask:
    at_limit = view.shared(_find_at_limits)[1]
    return np.zeros(view.values.shape, dtype=bool) if at_limit is None else at_limit


def _find_at_limits(view: PatternView) -> dict[int, Mask | None]:
    return {sign: _find_at_limit(view, sign) if view.outcomes else None for sign in (1, -1)}


def _find_at_limit(view: PatternView, sign: int) -> Mask | None:
    """(slots, visits): at the upper limit for a `sign` of 1, and the lower for -1. None if there is no such limit."""
    values, censored = view.values, view.visits.censored
    limits, beyond = np.full((len(values), 1), sign * np.inf), np.zeros(values.shape, dtype=bool)
    further = np.fmax if sign > 0 else np.fmin
    for outcomes in [view.outcomes] if view.is_one_procedure else [[each] for each in view.outcomes]:
        slots = np.concatenate([view.slots_of(outcome) for outcome in outcomes])
        seen = [values[slot, : view.fitted] for slot in slots]
        extreme = further.reduce([further.reduce(row) for row in seen])
        is_pile = sum(np.count_nonzero(row == extreme) for row in seen) >= _PILE
        if is_pile and not view.model.residuals.coarse[slots].all():
            limits[slots] = extreme
        if censored[slots].any():
            present = view.present[slots, : view.fitted]
            mean = sum(row.sum(where=known) for row, known in zip(seen, present, strict=True)) / np.count_nonzero(
                present
            )
            beyond[slots] = (censored & (values > mean if sign > 0 else values < mean))[slots]
    for outcome in view.outcomes:
        scale = view.scale_of(outcome)
        if (declared := scale.maximum if sign > 0 else scale.minimum) is not None:
            limits[view.slots_of(outcome)] = declared
    if np.isinf(limits).all() and not beyond[:, : view.fitted].any():
        return None
    return (values >= limits if sign > 0 else values <= limits) | beyond


def plant(planting: Planting) -> Floats:
    dead = (planting.side == planting.side.max())[:, None] & planting.some_visits(_PLANTED_SHARE)
    return np.where(dead & ~np.isnan(planting.values), planting.ceilings, planting.values)


PATTERN = Pattern(
    title="At a limit",
    features=find_features,
    needs="No range is declared, and no value piles up at either end.",
    plant=plant,
    planted="one side is at the upper limit at 15% of visits",
    checklist=(
        "Try the device on the side concerned: flex its cord and reseat its plug while it runs.",
        "Check that the device reaches the whole range that the protocol asks for.",
        "Check that no response is not being entered where a measurement was not made.",
        "Have a few of the participants concerned measured again on another device.",
    ),
)
