"""One fault can look like several. A floor raises the mean, narrows the scatter and makes values end alike.

A pattern *explains* a shift, or another pattern, if that would not show had the others had the same fault. Only the
cause is then told: a shift that is taken off would spoil the values that were right.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evalqc.detect.arrays import Floats
from evalqc.detect.calibrated.finding import ShiftFlag
from evalqc.detect.calibrated.patterns import pattern_named
from evalqc.detect.calibrated.patterns.feature import Levelling
from evalqc.detect.calibrated.patterns.figures import figure_of
from evalqc.detect.calibrated.patterns.finding import PatternFlag, lasting
from evalqc.detect.calibrated.patterns.view import PatternView, mean_of_known
from evalqc.detect.calibrated.scores.bounds import BOUND
from evalqc.detect.calibrated.scores.model import Model
from evalqc.detect.calibrated.scores.shapes import Shape

# The share of a finding that a pattern has to account for:
_MOST_OF_A_SHIFT = 1 / 2  # a plain shift empties one end of the scale too, and a floor there would make a part of it
_MUCH_OF_A_PATTERN = 1 / 3
_SOME_OF_EITHER = 0.1  # if the rest would not be flagged
_MOST_LEFT_OUT = 0.6  # of a shift's visits: a pattern that takes in more of them is that shift
_FLAGGED_FROM = 4.5  # standard errors, about


def keep_causes(
    model: Model, shifts: Sequence[ShiftFlag], patterns: Sequence[PatternFlag]
) -> tuple[list[ShiftFlag], list[PatternFlag]]:
    """Less those that a pattern explains, and the weak patterns that explain nothing."""
    effects = {cause: _effects_of(model, cause, shifts, patterns) for cause in patterns}
    explained = {id(effect) for each in effects.values() for effect in each}
    return (
        [shift for shift in shifts if id(shift) not in explained],
        [flag for flag in patterns if id(flag) not in explained and (effects[flag] or not flag.is_cause_only)],
    )


def _effects_of(
    model: Model, cause: PatternFlag, shifts: Sequence[ShiftFlag], patterns: Sequence[PatternFlag]
) -> list[ShiftFlag | PatternFlag]:
    if (level := cause.feature.levelled) is None:
        return []
    always = pattern_named(cause.feature.pattern).passes_for
    rivals = [each for each in patterns if each.subject == cause.subject and cause.is_confirmed > each.is_confirmed]
    rivals = [each for each in rivals if lasting(model.visits, cause.story)[each.concerned].mean() > 1 / 2]
    return [
        *(shift for shift in shifts if _explains_shift(model, cause, level, shift)),
        *(flag for flag in rivals if flag.feature.pattern in always or _explains_pattern(model, level, flag)),
    ]


def _explains_shift(model: Model, cause: PatternFlag, level: Levelling, shift: ShiftFlag) -> bool:
    visits, view, during = model.visits, PatternView(model), lasting(model.visits, shift.story)
    theirs = np.flatnonzero(visits.of(shift.subject) & during & (visits.night <= visits.night[cause.own[-1]]))
    slots = np.intersect1d(np.flatnonzero(Shape(tuple(shift.sizes), shift.side).slots(visits)), view.slots)
    if not len(slots) or 2 * len(np.intersect1d(cause.concerned, theirs)) <= len(theirs):
        return False
    if np.isnan(level(theirs)[slots]).all(axis=0).mean() > _MOST_LEFT_OUT:
        return cause.is_confirmed and 2 * len(theirs) < len(cause.concerned)  # a run of bad visits, by chance
    residuals, sds = view.residuals_of(slots), model.residuals.extent.sd[slots]
    bound = np.where(sds > 0, BOUND * sds * model.residuals.units[visits.slot_outcome[slots], None], np.inf)
    moved = []  # how far levelling moves the mean of their visits, and that of the others'
    for at in (theirs, np.flatnonzero(cause.others & during)):
        before = residuals[:, at]
        after = before + (level(at) - visits.values[:, at])[slots]
        moved.append(_mean(after.clip(-bound, bound)) - _mean(before.clip(-bound, bound)))
    size = float(np.mean(list(shift.sizes.values())))
    return _accounts_for(size, size + moved[0] - moved[1], shift.shift.uncertainty, _MOST_OF_A_SHIFT)


def _explains_pattern(model: Model, level: Levelling, flag: PatternFlag) -> bool:
    visits = replace(model.visits, values=level(np.arange(len(model.visits))), repeats=None)
    features = pattern_named(flag.feature.pattern).features(PatternView(model, visits))
    if (feature := next((each for each in features if each.name == flag.feature.name), None)) is None:
        return False
    values = feature.values[flag.concerned]
    values = values[~np.isnan(values)]
    left = figure_of(feature, flag.concerned) - figure_of(feature, flag.others & lasting(visits, flag.story))
    return len(values) > 0 and _accounts_for(
        flag.observed - flag.expected, left, values.std() / np.sqrt(len(values)), _MUCH_OF_A_PATTERN
    )


def _accounts_for(size: float, left: float, error: float, needed: float) -> bool:
    """`left` is what remains of the `size`, with that standard error."""
    return size != 0 and 1 - left / size > (_SOME_OF_EITHER if abs(left) < _FLAGGED_FROM * error else needed)


def _mean(values: Floats) -> float:
    return mean_of_known(values.reshape(-1, 1)).item()
