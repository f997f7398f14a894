"""A span of a scale, and the simpler faults that would leave it empty without anybody avoiding it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from evalqc.detect.arrays import TINY, Codes, Floats, Mask, ratio
from evalqc.detect.calibrated.patterns.digits import find_digits, is_on, place_of_last_digit
from evalqc.detect.calibrated.patterns.view import PatternView, mean_of_known

_EXACT = 1e-6  # of a value: numbers that came through single precision are only so exact
_PILED = 0.1  # of the values
_ROUNDED = 2 / 3  # a subject with this share of their values on a coarser grid is compared with values on that grid
_END, _FAR_FEWER = 0.2, 4  # the share of values at an end of the scale, and by what factor it has to be less used
_LEAD = 4.0  # in the log likelihood, over values that are only moved and stretched
_STILL_USED = 0.2  # of the others' use of the span, which such values would have to keep


class Span(NamedTuple):
    """The values of some slots that lie between `low` and `high`, and on neither. One of the two may be infinite."""

    slots: Codes
    low: float
    high: float

    def holds(self, values: Floats) -> Mask:
        return (values > self.low + margin_of(self.low)) & (values < self.high - margin_of(self.high))


def margin_of(end: float) -> float:
    """Within which a value is on the end of a span."""
    return _EXACT * abs(end) + TINY**2 if np.isfinite(end) else 0.0


def has_a_simpler_cause(
    view: PatternView, span: Span, wider: Span, theirs: Floats, people: Codes, usual: Floats
) -> bool:
    """A shift empties one end of the scale too, a narrow scatter both ends, and rounding the steps in between.

    `theirs` and `usual` are the subject's values and the others', (slots, visits). `wider` takes in what is next to it.
    """
    if _lacks_another_end(span, theirs, usual) or _is_a_moved_limit(span, theirs, usual):
        return True
    inside, near = (each.holds(theirs).any(axis=0) for each in (span, wider))
    seen, freedom = inside.sum() / max(near.sum(), 1), len(np.unique(people[near])) - 2
    for alike in _moved_to(view, span, theirs, usual):
        would_be_inside, would_be_near = (each.holds(alike).any(axis=0).sum() for each in (span, wider))
        expected = would_be_inside / (would_be_near + 1)
        lead = freedom * (rel_entr(seen, expected) + rel_entr(1 - seen, 1 - expected))
        if seen >= expected or lead < _LEAD or would_be_inside < _STILL_USED * span.holds(usual).any(axis=0).sum():
            return True
    return False


def _lacks_another_end(span: Span, theirs: Floats, usual: Floats) -> bool:
    """Values that keep away from both ends of the scale are uniform."""
    low, high = np.nanquantile(usual, (_END, 1 - _END))
    ends = [span._replace(low=-np.inf, high=low)] * bool(np.isfinite(span.low))
    for end in ends + [span._replace(low=high, high=np.inf)] * bool(np.isfinite(span.high)):
        seen, expected = (end.holds(values).any(axis=0).mean() * theirs.shape[1] for values in (theirs, usual))
        if _FAR_FEWER * (seen + 1) <= expected:
            return True
    return False


def _is_a_moved_limit(span: Span, theirs: Floats, usual: Floats) -> bool:
    """Where everyone's values pile up at one end, as at 0, a shift takes that pile along."""
    extreme = np.nanmin if np.isinf(span.low) else np.nanmax
    own, others = (np.isclose(each[~np.isnan(each)], extreme(each), atol=0).mean() for each in (theirs, usual))
    return bool(np.isinf(span.high - span.low) and others > _PILED and own < others + _PILED)


def _moved_to(view: PatternView, span: Span, theirs: Floats, others: Floats) -> Iterator[Floats]:
    """The others' values, on the subject's grid and with their mean in each slot; then with their scatter too."""
    grid = np.nan_to_num(find_digits(view).grid_of(span.slots))
    is_piled = np.isclose(theirs, span.low, atol=0) | np.isclose(theirs, span.high, atol=0)
    origin, step = _lattice_of(theirs[~np.isnan(theirs) & ~is_piled], grid)
    others = others + grid * np.random.default_rng(0).uniform(-1 / 2, 1 / 2, others.shape)
    lowest, low, high, highest = np.nanquantile(others, (0.002, 0.1, 0.9, 0.998))
    theirs, others = (each.clip(lowest - (high - low), highest + (high - low)) for each in (theirs, others))
    if is_relative := view.grows_with_level(span.slots):
        least = view.least_of(span.slots) / 4
        theirs, others = np.log(theirs.clip(least)), np.log(others.clip(least))
    own_means, means = (mean_of_known(each.T)[:, None] for each in (theirs, others))
    for stretch in (1, np.sqrt(ratio(np.nanmean((theirs - own_means) ** 2), np.nanmean((others - means) ** 2)))):
        moved = own_means + stretch * (others - means)
        moved = np.exp(moved) if is_relative else moved
        yield origin + step * np.rint((moved - origin) / step) if step else moved


def _lattice_of(values: Floats, grid: float) -> tuple[float, float]:
    """A value, and the step at which most of the others lie from it: the study's grid, unless they are rounded."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return 0.0, grid
    origin = distinct[counts.argmax()]
    round_steps = place_of_last_digit(np.array(grid or np.nan)) * np.array([10, 5, 2])
    for step in sorted([*round_steps[round_steps > grid], np.quantile(np.diff(distinct), 1 / 2, method="lower")])[::-1]:
        if step > grid and is_on(step, values - origin).mean() > _ROUNDED:
            return origin, step
    return 0.0, grid
