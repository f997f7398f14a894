"""More values blank, declared missing or set aside."""

from collections.abc import Iterator

import numpy as np

from evalqc.detect.arrays import Floats, count_in_columns, count_in_rows
from evalqc.detect.calibrated.patterns.feature import Feature, Pattern
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.view import PatternView, where_applicable

_USUAL = 0.8  # a slot that this share of visits have is due at all that have another such, with or without a row
_PLANTED_SHARE = 0.3


def find_features(view: PatternView) -> Iterator[Feature]:
    present, gaps = view.present, view.visits.gaps[:, : view.size]
    usual = count_in_rows((present | gaps)[:, : view.fitted]) / view.fitted >= _USUAL
    gaps = gaps | (usual[:, None] & ~present & present[usual].any(axis=0))
    for part in view.parts():
        lacking = count_in_columns(gaps[part.slots])
        due = lacking + count_in_columns(present[part.slots])
        headline = "has more values missing or unusable than the others"
        yield Feature(
            name=f"visits with a value{part.words} missing",
            values=where_applicable(lacking > 0, due > 0),
            headline=headline,
            label=f"Visits with a value{part.words} missing or unusable",
            sentence=f"At {{observed}} of visits a value{part.words} is missing or cannot be used, "
            "against {expected} for the others",
            outcomes=part.outcomes,
            portion=part.portion,
        )
        if not part.outcomes and len(part.slots) > 1:  # tells where nearly every visit lacks something
            yield Feature(
                name="values missing",
                values=where_applicable(lacking / np.maximum(due, 1), due > 0),
                headline=headline,
                label="Values missing",
                sentence="{observed} of values are missing or cannot be used, against {expected} for the others",
                portion=1 / 2,
            )


def plant(planting: Planting) -> Floats:
    return np.where(planting.generator.random(planting.values.shape) < _PLANTED_SHARE, np.nan, planting.values)


PATTERN = Pattern(
    title="Missing",
    features=find_features,
    needs="There are too few visits to show how often values are usually missing.",
    plant=plant,
    planted="30% of values are blank",
    checklist=(
        "Look at the report's data quality table: are the values blank, coded as missing, or set aside?",
        "Check whether they were measured, and are waiting to be entered or transferred.",
        "Check that the device and the form offer every measurement in the protocol.",
        "Ask what gets in the way: time, equipment, or an unclear instruction.",
    ),
)
