"""A span of the scale that the others use and the subject does not: at either end, or beside a cut-off.

Values that are kept out of a span are mostly written just beside it. So the feature is asked of the visits that have a
value in the span or next to it: do they have none in it? That tells more than the same question of all visits, and
depends far less on who the participants are.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from evalqc.detect.arrays import Codes, Floats, Mask, count_in_columns
from evalqc.detect.calibrated.patterns.digits import find_digits, roundest_between
from evalqc.detect.calibrated.patterns.feature import FEWEST_PARTICIPANTS, Feature, Pattern
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.span import Span, has_a_simpler_cause, margin_of
from evalqc.detect.calibrated.patterns.view import Part, PatternView, where_applicable

_SCORES = np.arange(-2.375, 2.4, 0.25)  # normal scores: a span may end at a round number between each two of them
_MOST_EDGES = 28  # on a coarse scale it may end at every value. Each edge takes two bits of 64
_WIDEST = 3  # edges, for a span inside the scale
_USED = 0.03  # of visits have a value in a span, for it to be looked at
_TAILS = (0.15, 0.3, 0.55, 0.85)  # tails that so many visits reach are asked of all: values may just be absent
_HARDLY = 0.15  # of the others' use of a span
_COMPARED = 2000  # of the others' visits
_CELLS = 1 << 13  # into which the scale is cut. A value in an edge's cell is on that edge


def find_features(view: PatternView) -> Iterator[Feature]:
    for part in view.scales():
        if len(edges := _find_edges(view.sample_of(part.slots))) > 1:
            yield from _features_of(view, part, edges)


def _find_edges(values: Floats) -> Floats:
    quantiles = np.unique(np.quantile(values, ndtr(_SCORES), method="lower")) if len(values) else values
    used = np.unique(values[(values >= quantiles.min(initial=np.inf)) & (values <= quantiles.max(initial=-np.inf))])
    return used if len(used) <= _MOST_EDGES else np.unique([roundest_between(*pair) for pair in pairwise(quantiles)])


def _features_of(view: PatternView, part: Part, edges: Floats) -> Iterator[Feature]:
    places, ends = _places_used(view, part.slots, edges), [-np.inf, *edges.tolist(), np.inf]
    last = len(ends) - 1

    def span_of(low: int, high: int) -> Span:
        return Span(part.slots, ends[max(low, 0)], ends[min(high, last)])

    def between(low: int, high: int, stop: int | None = None) -> Mask:
        """Whether each visit has a value between those two of the `ends`."""
        return places[:stop] & np.uint64((1 << 2 * min(high, last) - 1) - (1 << 2 * max(low, 0))) > 0

    def feature(low: int, high: int, reach: int, portion: float) -> Feature:
        span, wider = span_of(low, high), (low - reach, high + reach)
        use = counts[low, high] / np.count_nonzero(between(*wider, view.fitted))
        return Feature(
            name=f"visits without a value{part.words} between {span.low:g} and {span.high:g}",
            values=where_applicable(~between(low, high), between(*wider)),
            outcomes=part.outcomes,
            portion=part.portion * portion,
            has_rivals=True,
            share_range=(1 - _HARDLY * use, 1.0),
            confirm=partial(_confirm, view, part, span, span_of(*wider)),
        )

    lower, upper = [(0, edge) for edge in range(1, last)], [(edge, last) for edge in range(1, last)]
    inside = [(low, high) for low in range(1, last) for high in range(low + 1, min(low + _WIDEST + 1, last))]
    counts = {span: np.count_nonzero(between(*span, view.fitted)) for span in (*lower, *upper, *inside)}
    shares = {span: count / np.count_nonzero(places[: view.fitted]) for span, count in counts.items()}
    shares = {span: share for span, share in shares.items() if _USED < share < 1}
    yield from (feature(*span, 1, 1 if span in inside else 3) for span in shares)
    for tails in ([span for span in each if span in shares] for each in (lower, upper)):
        chosen = [min(tails, key=lambda span: abs(shares[span] - share)) for share in _TAILS if tails]
        yield from (feature(*span, last, 3) for span in dict.fromkeys(chosen))
        for low, high in chosen[1:2]:
            uses = where_applicable(between(low, high), places > 0)
            yield replace(_as_told(view, part, span_of(low, high), uses), is_shown=True)


def _places_used(view: PatternView, slots: Codes, edges: Floats) -> NDArray[np.uint64]:
    """For each visit, a bit for each place where it has a value: below the first edge, on it, before the next, .."""
    width = np.ptp(edges) / (_CELLS - 3)

    def cell_of(values: Floats) -> Codes:
        """Looking a cell up is many times quicker than searching among the edges. The last is for no value."""
        cells = ((values - edges[0]) / width + 3 / 2).clip(0, _CELLS - 1)
        return np.fmin(cells, _CELLS).astype(np.intp)

    place = sum(np.searchsorted(cell_of(edges), np.arange(_CELLS), side) for side in ("left", "right"))
    bits = np.append(np.uint64(1) << np.asarray(place, dtype=np.uint64), np.uint64(0))
    return reduce(np.bitwise_or, (bits[cell_of(view.values[slot])] for slot in slots))


def _confirm(view: PatternView, part: Part, span: Span, wider: Span, own: Codes, others: Codes) -> Feature | None:
    theirs, people = view.values[span.slots[:, None], own], view.visits.participant[own]
    usual = view.values[span.slots[:, None], others[:: max(len(others) // _COMPARED, 1)]]
    if has_a_simpler_cause(view, span, wider, theirs, people, usual):
        return None
    is_never = not span.holds(theirs).any()
    span = _widened(span, theirs, people) if is_never else span
    values = view.values[span.slots]
    uses = where_applicable(count_in_columns(span.holds(values)) > 0, count_in_columns(~np.isnan(values)) > 0)
    told = _as_told(view, part, span, uses, is_never=is_never)
    return replace(told, levelled=partial(_moved_out, view, span, _pile_of(span, theirs, usual)))


def _widened(span: Span, theirs: Floats, people: Codes) -> Span:
    """Up to the subject's nearest values, if these are of enough participants to be named."""

    def nearest(end: float, way: int) -> float:
        beyond = theirs[way * theirs > way * end - margin_of(end)] if np.isfinite(end) else theirs[:0]
        value = way * float(np.min(way * beyond, initial=np.inf))
        holders = len(np.unique(people[(theirs == value).any(axis=0)]))
        return value if not len(beyond) or holders >= FEWEST_PARTICIPANTS else end

    return span._replace(low=nearest(span.low, -1), high=nearest(span.high, 1))


def _pile_of(span: Span, theirs: Floats, usual: Floats) -> float:
    """The end of the span at which the subject's values gather. If they went down, more than usual lie below it."""
    if not np.isfinite(span.high - span.low):
        return span.low if np.isfinite(span.low) else span.high
    middle = (span.low + span.high) / 2
    own, others = (np.mean(each[~np.isnan(each)] < middle) for each in (theirs, usual))
    return span.low if own > others else span.high


def _moved_out(view: PatternView, span: Span, pile: float, at: Codes) -> Floats:
    values = view.values[:, at]
    values[span.slots] = np.where(span.holds(values[span.slots]), pile, values[span.slots])
    return values


def _as_told(view: PatternView, part: Part, span: Span, uses: Floats, *, is_never: bool = False) -> Feature:
    what = f"value{part.words} {_in_words(view, span)}"
    return Feature(
        name=f"visits with a {what}",
        values=uses,
        outcomes=part.outcomes,
        headline=f"records {'no' if is_never else 'hardly any'} {what}",
        label=f"Visits with a {what}",
        sentence=f"{'No visit has' if is_never else '{observed} of visits have'} a {what}, "
        "where {expected} of the others' visits have one",
        span=span,
        portion=0,
    )


def _in_words(view: PatternView, span: Span) -> str:
    unit = f" {view.scale_of(view.visits.slot_outcome[span.slots[0]]).unit or ''}".rstrip()
    if not np.isfinite(span.high - span.low):
        return f"below {span.high:.6g}{unit}" if np.isinf(span.low) else f"above {span.low:.6g}{unit}"
    grid = find_digits(view).grid_of(span.slots)
    first, last = grid * (np.floor(span.low / grid + 1e-3) + 1), grid * (np.ceil(span.high / grid - 1e-3) - 1)
    if not first <= last:
        return f"between {span.low:.6g} and {span.high:.6g}{unit}"
    return f"from {first:.6g} to {last:.6g}{unit}" if first < last else f"of {first:.6g}{unit}"


def plant(planting: Planting) -> Floats:
    medians = planting.medians
    is_one_scale = np.nanmax(medians) - np.nanmin(medians) < np.nanmax(planting.scatters)
    floors = np.full(medians.shape, np.nanmedian(medians)) if is_one_scale else medians
    return np.maximum(planting.values, np.fmax(floors, planting.grids * np.ceil(floors / planting.grids)))


PATTERN = Pattern(
    title="Values avoided",
    features=find_features,
    needs="There are too few visits, or too few different values, to show which values are usually recorded.",
    passes_for=("uniform",),
    plant=plant,
    planted="every value below the study's median is raised to it",
    checklist=(
        "Ask where the measurement is begun and stopped, and compare that with the protocol.",
        "Check that the device reaches those values, and is not in a screening mode. Check the room for disturbance.",
        "Ask whether a value there has consequences, such as a referral, an exclusion or a further test.",
        "Compare a few records with the device's own output: a form may refuse such values, or replace them.",
    ),
)
