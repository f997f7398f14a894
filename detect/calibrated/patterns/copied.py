"""Identical sides, records repeated across participants, and values carried forward from the last visit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes, Floats, count_in_columns, stable_order
from evalqc.detect.calibrated.patterns.digits import share_ending_in
from evalqc.detect.calibrated.patterns.feature import Feature, Pattern
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.view import PatternView, where_applicable
from evalqc.detect.calibrated.visits import Visits
from evalqc.study.hashing import hash_together
from evalqc.study.parts import by_visits

_LOOK_BACK = 20  # visits of the same evaluator; a fixed number, so that a long career gives no more matches
_LEAST_VALUES = 3  # in a record; shorter ones are alike by chance
_MOST_BY_CHANCE = 0.1  # where more records than this match, the share would grow with the look back alone
_PLANTED_SHARE = 0.5


def find_features(view: PatternView) -> Iterator[Feature]:
    visits, values, present = view.visits, view.values, view.present
    if len(pairs := view.pairs):
        first, second = pairs.T
        paired = present[first] & present[second]
        same = np.all([values[one] == values[other] for one, other in pairs] | ~paired, axis=0)
        yield Feature(
            name="identical sides",
            values=where_applicable(same, 2 * count_in_columns(paired) >= len(pairs)) + _unless_rounded(view, first),
            headline="records the same values on both sides unusually often",
            label="Visits with identical sides",
            sentence="Both sides are identical at {observed} of visits, against {expected} for the others",
            is_shown=True,
        )
    if len(view.slots) and view.usual_count(view.slots) >= _LEAST_VALUES:
        repeated = _repeats_an_earlier_record(visits)
        if np.nanmean(np.append(repeated[: view.fitted], 0)) <= _MOST_BY_CHANCE:
            yield Feature(
                name="repeated records",
                values=repeated,
                headline="has records that are identical for different participants",
                label="Records identical to another participant's",
                sentence="{observed} of records are identical to another participant's, "
                "against {expected} for the others",
                is_easily_moved=True,  # rounded records match by chance
                is_shown=True,
            )
    if view.history:
        last = view.history.of_participant.latest()
        for part in view.parts():
            now, then = values[part.slots], values[part.slots][:, last]
            both = ~np.isnan(now) & ~np.isnan(then) & (last >= 0)
            yield Feature(
                name=f"values{part.words} carried forward",
                values=where_applicable(((now == then) | ~both).all(axis=0), np.any(both, axis=0))
                + _unless_rounded(view, part.slots)[last],
                headline="records values unchanged from the last visit unusually often",
                label=f"Return visits with the last visit's values{part.words}",
                sentence=f"{{observed}} of return visits have exactly the last visit's values{part.words}, "
                "against {expected} for the others",
                outcomes=part.outcomes,
                portion=part.portion,
                is_shown=not part.words,
            )


def _unless_rounded(view: PatternView, slots: Codes) -> Floats:
    """NaN where a few values all end in 0, and else 0: rounded values are often the same twice by chance."""
    if len(slots) >= _LEAST_VALUES:
        return np.zeros(len(view.visits))
    return np.where(share_ending_in(view, slots, (0,)) == 1, np.nan, 0)


def _repeats_an_earlier_record(visits: Visits) -> Floats:
    record = by_visits(lambda at: _hash_records(visits, at), visits.values.shape)
    turn = np.empty(len(visits), dtype=np.intp)
    turn[stable_order(visits.evaluator)] = np.arange(len(visits))
    repeated = np.flatnonzero(pd.Series(record).duplicated(keep=False))
    order = repeated[np.argsort(record[repeated], kind="stable")]
    earlier, later = order[:-1], order[1:]
    matches = np.zeros(len(visits), dtype=bool)
    matches[later] = (
        (record[earlier] == record[later])
        & (visits.participant[earlier] != visits.participant[later])
        & (turn[later] - turn[earlier] <= _LOOK_BACK)
    )
    return where_applicable(matches, count_in_columns(visits.present) >= _LEAST_VALUES)


def _hash_records(visits: Visits, at: slice) -> NDArray[np.uint64]:
    """With their evaluator."""
    values = np.where(visits.present[:, at], visits.values[:, at] + 0.0, np.inf)
    return hash_together([visits.evaluator[at], *values])


def plant(planting: Planting) -> Floats:
    values = planting.values
    first_of_outcome = np.searchsorted(planting.outcome, planting.outcome)
    if (first_of_outcome != np.arange(len(values))).any():
        return values[first_of_outcome]
    return np.where(planting.some_visits(_PLANTED_SHARE), values[:, :1], values)


PATTERN = Pattern(
    title="Identical",
    features=find_features,
    needs="It needs two sides, three or more values at a visit, or participants who come back.",
    plant=plant,
    planted="one side is copied to the other; without sides, half the records repeat one",
    checklist=(
        "Compare a few of the records with the device's own output or the paper form.",
        "Check whether the form, the device or the import fills in earlier values by default.",
        "Check that the device is cleared between sides and between participants.",
        "Ask how values are entered when a measurement cannot be made.",
    ),
)
