"""More values far from what the covariates and the participant's other visits lead one to expect.

Bounded scores hide these by design: a slip of the decimal point counts for no more than a high value.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from evalqc.detect.arrays import Floats, Mask, count_in_columns
from evalqc.detect.calibrated.patterns.feature import Feature, Pattern
from evalqc.detect.calibrated.patterns.limit import find_at_upper_limit
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.view import PatternView, where_applicable
from evalqc.detect.calibrated.scores import robust

_FAR = 5.0  # robust standard deviations; where values are skewed, those of the longer side
_MOST = 0.6  # of visits: where more are far off, it is a shift
_PLANTED_SHARE, _PLANTED_SIZE = 0.2, 8.0  # of visits; and in standard deviations between participants


def find_wild(view: PatternView) -> tuple[Mask, Mask]:
    """(slots, visits): the cells that are wild, and those that could be judged."""
    model, is_wild, judged = view.model, *np.zeros((2, *view.values.shape), dtype=bool)
    is_free = ~view.visits.censored & ~view.shared(find_at_upper_limit)  # which is a pattern of its own
    for slot in view.slots[~model.residuals.coarse[view.slots, 0]]:
        levels = view.level_of(slot[None])
        for stratum in model.measured.strata if model.measured else ():
            values, present = stratum.values[slot] / levels, stratum.masks[stratum.pattern, slot] & is_free[slot]
            median, *halves = robust.halves_of(values[: view.fitted], present[: view.fitted])
            sd = max(halves)
            judged[slot] |= present & (sd > 0)
            is_wild[slot] |= present & (sd > 0) & (np.abs(values - median) > _FAR * sd)
    return is_wild, judged


def find_features(view: PatternView) -> Iterator[Feature]:
    is_wild, judged = view.shared(find_wild)
    for part in view.parts():
        has_wild = count_in_columns(is_wild[part.slots]) > 0
        yield Feature(
            name=f"visits with a wild value{part.words}",
            values=where_applicable(has_wild, count_in_columns(judged[part.slots]) > 0),
            headline="has more values far from what is expected than the others",
            label=f"Visits with a value{part.words} far from what is expected",
            sentence=f"At {{observed}} of visits a value{part.words} is far from what is expected of that participant, "
            "against {expected} for the others",
            outcomes=part.outcomes,
            portion=part.portion,
            is_personal=True,
            is_easily_moved=True,
            share_range=(0.0, _MOST),
            is_shown=not part.words,
            levelled=partial(view.with_visits_left_out, has_wild),
        )


def plant(planting: Planting) -> Floats:
    slots = np.arange(len(planting.values))[:, None] == planting.generator.integers(
        len(planting.values), size=planting.values.shape[1]
    )
    wild = planting.raised_by(_PLANTED_SIZE * planting.scatters)
    return np.where(slots & planting.some_visits(_PLANTED_SHARE), wild, planting.values)


PATTERN = Pattern(
    title="Wild values",
    features=find_features,
    needs="There are too few visits, or too few different values, to show how far values usually stray.",
    plant=plant,
    planted="one visit in five has a value far too high",
    checklist=(
        "Compare the records concerned with their source: look for a misplaced decimal point or an extra digit.",
        "Check that every value is entered in the unit that the form asks for.",
        "Check whether a value went into another field, or another participant's record.",
        "Look for a loose contact or an interruption that makes the device give a false reading now and then.",
    ),
)
