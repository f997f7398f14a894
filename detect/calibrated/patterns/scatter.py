"""How much values vary: within a visit, between repeats, and from one participant to the next.

`uniform` looks for too little of each, and `noisy` for too much. Where scatter grows with the level, a difference is
taken as a share of that level.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, count_in_columns, ratio, stable_order
from evalqc.detect.calibrated.patterns.feature import Feature
from evalqc.detect.calibrated.patterns.view import PatternView, mean_of_known, where_applicable
from evalqc.detect.calibrated.patterns.wild import find_wild
from evalqc.detect.calibrated.scores import robust
from evalqc.detect.calibrated.scores.baselines import RETURN
from evalqc.study.parts import by_visits

_LEAST_PROFILE = 4  # outcomes, for one to be the neighbour of the next
_SUCCESSIVE_OVERLAP = 2.0  # two successive differences share a visit, and their sizes correlate by about 0.25
_PILED = 0.1  # zeros for each other value


class Scatter(NamedTuple):
    what: str  # such as `between the two sides`
    sizes: Floats
    outcomes: tuple[int, ...] = ()
    portion: float = 1.0
    overlap: float = 1.0
    is_relative: bool = False  # in percent of the mean of the two values


def scatter_features(view: PatternView, headline: str, *, low_is_the_sign: bool) -> Iterator[Feature]:
    for at, scatter in enumerate(view.shared(_list_scatters)):
        yield Feature(
            name=f"differences {scatter.what}",
            values=scatter.sizes,
            headline=headline,
            label=f"Typical difference {scatter.what}",
            sentence=f"The typical difference {scatter.what} is {{observed}}, against {{expected}} for the others",
            is_share=False,
            unit="%" if scatter.is_relative else None,
            is_shown=True,
            low_is_the_sign=low_is_the_sign,
            outcomes=scatter.outcomes,
            portion=scatter.portion,
            overlap=scatter.overlap,
            is_easily_moved=True,
            stricter=None if low_is_the_sign else partial(_tame_sizes, view, at),
        )


def _list_scatters(view: PatternView) -> list[Scatter]:
    return list(_measure(view, np.zeros(len(view.visits))))


def _tame_sizes(view: PatternView, at: int, night: int) -> Floats:
    """Without the visits that have a wild value, or one in their baseline: a few slips are no general noise."""
    is_wild = np.any(view.shared(find_wild)[0], axis=0)
    if view.history:
        is_wild |= view.history.of_participant.earlier(is_wild) > 0
    left_out = np.where(is_wild, np.nan, 0)
    return list(_measure(view, left_out))[at].sizes + left_out


def _measure(view: PatternView, left_out: Floats) -> Iterator[Scatter]:
    for part in view.procedures():
        slots, words, named = part.slots, part.words, part.outcomes if part.words else ()
        if _is_like_a_count(view, slots):
            continue
        is_relative = view.grows_with_level(slots)
        scatter = partial(Scatter, outcomes=named, portion=part.portion, is_relative=is_relative)
        sides = view.pairs[np.isin(view.pairs[:, 0], slots)]
        is_profile = not part.outcomes and len(view.outcomes) >= _LEAST_PROFILE
        neighbours = _neighbours(view, slots) if is_profile else sides[:0]
        if len(pairs := np.vstack([sides, neighbours])):
            what = "from one outcome or side to the next" if len(neighbours) else "between the two sides"
            yield scatter(f"{what}{words}", _mean_difference(view, pairs, is_relative), portion=2 * part.portion)
        if view.visits.repeats is not None:
            differences = view.visits.repeats.scatter[slots] * np.sqrt(2)
            differences = _in_percent(differences, view.values[slots]) if is_relative else differences
            yield scatter(f"between repeats{words}", mean_of_known(differences))
        departures = by_visits(partial(_mean_departure, view, slots), view.values.shape) + left_out
        departures /= view.level_of(slots)
        steps = _successive_differences(view, departures + is_relative, is_relative)
        yield scatter(f"from one participant to the next{words}", steps, overlap=_SUCCESSIVE_OVERLAP)
        if view.history:
            last = view.history.of_participant.latest()
            is_own = (view.model.against == RETURN) & (view.visits.evaluator[last] == view.visits.evaluator)
            sizes = where_applicable(np.abs(departures) * (100 if is_relative else 1), is_own)
            yield scatter(f"from what a participant's earlier visits predict{words}", sizes)
    if len(retests := view.retests):
        outcomes, is_relative = np.unique(view.visits.slot_outcome[retests]), view.grows_with_level(retests[:, 0])
        sizes = _mean_difference(view, retests, is_relative)
        yield Scatter("between a test and its retest", sizes, tuple(outcomes.tolist()), is_relative=is_relative)


def _is_like_a_count(view: PatternView, slots: Codes) -> bool:
    """Values that pile up at a least of 0 vary less wherever they are lower, which is a shift and no pattern."""
    seen = view.values[slots, : view.fitted]
    return (
        not (seen < 0).any()
        and bool(np.count_nonzero(seen == 0) > _PILED * np.count_nonzero(seen > 0))
        and len(slots) < _LEAST_PROFILE
    )


def _neighbours(view: PatternView, slots: Codes) -> Codes:
    """(pairs, 2): each slot with that of the next outcome on the same side."""
    by_side = (slots[view.visits.slot_side[slots] == side] for side in view.sides)
    return np.vstack([np.column_stack([each[:-1], each[1:]]) for each in by_side])


def _difference(first: Floats, second: Floats, is_relative: bool) -> Floats:
    return _in_percent(first - second, (np.abs(first) + np.abs(second)) / 2) if is_relative else first - second


def _in_percent(differences: Floats, levels: Floats) -> Floats:
    return 100 * ratio(differences, np.abs(levels))


def _mean_difference(view: PatternView, pairs: Codes, is_relative: bool) -> Floats:
    """About each pair's usual difference, at the visits that have at least half of the pairs."""
    first, second = pairs.T
    known = view.present[first] & view.present[second]
    sample = slice(0, view.fitted, robust.sampling_step(known[:, : view.fitted]))

    def differences(at: slice) -> Floats:
        return _difference(view.values[first, at], view.values[second, at], is_relative)

    usual = robust.exact_quantiles(differences(sample), known[:, sample], (0.5,))[0]
    sizes = by_visits(lambda at: mean_of_known(np.abs(differences(at) - usual)), known.shape)
    return where_applicable(sizes, 2 * count_in_columns(known) >= len(pairs))


def _mean_departure(view: PatternView, slots: Codes, at: slice) -> Floats:
    return mean_of_known(view.departures_of(slots, at))


def _successive_differences(view: PatternView, levels: Floats, is_relative: bool) -> Floats:
    """From the evaluator's last visit with the same kind of baseline. A shift hardly shows in them."""
    at = np.flatnonzero(~np.isnan(levels))
    against = view.model.against
    series = view.visits.evaluator[at] * (against.max() + 1) + against[at]
    order = stable_order(series)
    earlier, later = at[order[:-1]], at[order[1:]]
    follows = (np.diff(series[order]) == 0) & (view.visits.participant[earlier] != view.visits.participant[later])
    differences = np.full(len(levels), np.nan)
    differences[later[follows]] = np.abs(_difference(levels[later], levels[earlier], is_relative))[follows]
    return differences
