"""Values on a coarser grid than the study's, or with a favoured last digit."""

from collections.abc import Iterator

import numpy as np

from evalqc.detect.arrays import Floats, count_in_columns
from evalqc.detect.calibrated.patterns.digits import find_digits, place_of_last_digit, share_ending_in
from evalqc.detect.calibrated.patterns.feature import Feature, Pattern
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.view import Part, PatternView, typical_share, where_applicable

_MANY_VALUES = 4  # from which it is telling that all of a visit's are round
_WIDEST_SPREAD = 0.7  # in the log odds of a last 0, about from 15% to 65% of values
_IN_USE = 0.03  # of the typical evaluator's values: to use a rarer last digit is only to read more finely
_OTHER_DIGITS = (1, 2, 3, 4, 6, 7, 8, 9)


def find_features(view: PatternView) -> Iterator[Feature]:
    steps = np.array(find_digits(view).steps)
    for part in view.parts():
        part = part._replace(slots=part.slots[~np.isnan(steps[part.slots])])
        if len(part.slots):
            yield from _features_of(view, part, float(steps[part.slots].max()))


def _features_of(view: PatternView, part: Part, step: float) -> Iterator[Feature]:
    def feature(last: tuple[int, ...], phrase: str, portion: float, headline: str) -> Feature:
        return Feature(
            name=f"values{part.words} that {phrase}",
            values=share_ending_in(view, part.slots, last),
            headline=headline,
            label=f"Values{part.words} that {phrase}",
            sentence=f"{{observed}} of values{part.words} {phrase}, against {{expected}} for the others",
            outcomes=part.outcomes,
            portion=part.portion * portion,
            # Twice what the finest readings would give.
            share_range=(min(2 * len(last) / 10, 0.9), 1.0),
            widest_spread=_WIDEST_SPREAD if last == (0,) else np.inf,
            is_shown=last == (0,),
        )

    coarser = "records values in coarser steps than the others"
    yield feature((0,), "end in 0", 2 if part.words else 4, coarser)
    if view.usual_count(part.slots) >= _MANY_VALUES:
        shares, many = (
            share_ending_in(view, part.slots, (0,)),
            count_in_columns(view.present[part.slots]) >= _MANY_VALUES,
        )
        yield Feature(
            name=f"visits at which every value{part.words} ends in 0",
            values=where_applicable(shares == 1, many & ~np.isnan(shares)),
            headline=coarser,
            label=f"Visits at which every value{part.words} ends in 0",
            sentence=f"At {{observed}} of visits every value{part.words} ends in 0, "
            "against {expected} for the others",
            outcomes=part.outcomes,
            portion=part.portion * 2,
        )
    if step <= 2.5 and step != 2:
        yield feature((0, 5), "end in 0 or 5", 1 / 2, coarser)
    if step == 1:
        yield feature((0, 2, 4, 6, 8), "end in an even digit", 1 / 4, coarser)
    if step in (1, 2) and not part.words:
        for digit in (each for each in _OTHER_DIGITS if each % step == 0):
            favoured = feature((digit,), f"end in {digit}", 1 / 32, "records one last digit more often than the others")
            if typical_share(view.visits, favoured.values, np.arange(view.fitted)) >= _IN_USE:
                yield favoured


def plant(planting: Planting) -> Floats:
    return planting.on_grid(planting.values, 10 * place_of_last_digit(planting.grids))


PATTERN = Pattern(
    title="Rounding",
    share=2.0,  # the commonest of them in real studies
    features=find_features,
    needs="The values lie on no grid, or take too few different values to have a last digit.",
    plant=plant,
    planted="every value ends in 0",
    checklist=(
        "Ask which step is used, and compare it with the protocol's.",
        "Check the device's step size, its display and any setting that rounds.",
        "Watch one measurement, and see how the reading is written down.",
        "Compare a few records with the device's own output: a form or an export may round.",
    ),
)
