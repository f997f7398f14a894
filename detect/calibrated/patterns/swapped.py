"""Left and right exchanged, as seen against the participant's earlier visit."""

from collections.abc import Iterator

import numpy as np

from evalqc.detect.arrays import Floats
from evalqc.detect.calibrated.patterns.feature import Feature, Pattern
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.view import PatternView, where_applicable

_LEAST_SHARE = 0.55  # of visits: mere noise reverses up to half


def find_features(view: PatternView) -> Iterator[Feature]:
    """With d the differences between the sides, a visit is nearer the mirror image of the last if d'd_last < 0."""
    if view.history is None or not len(view.pairs):
        return
    residuals, last = view.model.residuals, view.history.of_participant.latest()
    first, second = view.pairs.T
    differences = (residuals.values[first] - residuals.values[second]) * (
        residuals.present[first] & residuals.present[second]
    )
    agreement = np.einsum("kv,kv->v", differences, differences[:, last]) * (last >= 0)
    clearness = np.einsum("kv,kv->v", differences, differences)
    is_clear = clearness[last] > np.median(clearness[: view.fitted])
    for which, applies in (
        ("return visits", agreement != 0),
        ("return visits of people whose sides differ", (agreement != 0) & is_clear),
    ):
        yield Feature(
            name=f"{which} with the sides reversed",
            values=where_applicable(agreement < 0, applies),
            headline="often records left and right the other way round",
            label=f"Sides reversed, of {which}",
            sentence=f"The sides are the reverse of the last visit's at {{observed}} of {which}, "
            "against {expected} for the others",
            share_range=(_LEAST_SHARE, 1.0),
            is_shown=which == "return visits",
            caveat="The sides could as well have been exchanged at the earlier visits: check who made those, too.",
        )


def plant(planting: Planting) -> Floats:
    first, after = (np.searchsorted(planting.outcome, planting.outcome, side=side) for side in ("left", "right"))
    return planting.values[first + after - 1 - np.arange(len(planting.values))]


PATTERN = Pattern(
    title="Sides exchanged",
    features=find_features,
    needs="It needs two sides, and participants who come back.",
    plant=plant,
    planted="left and right are exchanged",
    checklist=(
        "Check that the left and right parts of the device are marked rightly, and plugged into their own sockets.",
        "Watch one measurement: is each side put on, and written down, as the participant's own left and right?",
        "Check that the form and the import do not exchange the two columns.",
        "Measure someone whose sides are known to differ.",
    ),
)
