"""Each subject's scores as running sums over their days, beside what is ordinary. All evidence is read from these."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, ratio
from evalqc.detect.calibrated.days import WorkingDays
from evalqc.detect.calibrated.scores.bounds import ScoreCurve, Scores
from evalqc.detect.calibrated.scores.model import Model
from evalqc.detect.calibrated.spread import UNKNOWN, estimate_spread, find_centres
from evalqc.detect.calibrated.visits import Subjects, Visits
from evalqc.detect.calibrated.weights import arrange_periods, less_periods, weigh
from evalqc.detect.families import EMPTY, Family, Sums
from evalqc.study.parts import by_visits
from evalqc.study.subject import Kind

_NOISE_DOUBT = 4.0  # a subject's own variance is discounted by sqrt(this / squares), a little over one standard error
_TURNOVER = 0.4  # of what a device's or a site's level would move by if all its users were new


class Channel(Protocol):
    """One series of scores that is tested: a shape of a shift, or a feature of a pattern."""

    @property
    def prior(self) -> float: ...

    @property
    def family(self) -> Family: ...

    def applies(self, visits: Visits) -> Mask: ...


Each = TypeVar("Each", bound=Channel)
Scorer = Callable[[Model, Sequence[Each]], tuple[Scores, tuple[ScoreCurve, ...]]]


class Series(NamedTuple):
    """The last axis is that of the channels."""

    # Over all days before each, with one more entry for all:
    sums: Sums
    steady: Sums | None  # of s w z and s^2 w, where s is how much of an offset shows; None where all of it does
    showing: Floats | None  # of s w
    # Over the members' days before each night, less each member's `level`:
    everyone: Sums
    # By day:
    noise: NDArray[
        np.float32
    ]  # the subject's own variance so far over the pooled one, or 1 where it is not clearly larger
    # By subject, as of the refit:
    levels: Floats  # their mean score, shrunk to the centre
    centres: Floats  # where their offset is expected to lie,
    doubts: Floats  # and the variance of that
    turnover: Floats  # the variance of what a device's or a site's level moves by, as its users come and go
    # One row:
    spread: Floats
    visit_variance: Floats
    step: Floats  # the weight that a subject's night adds
    correlation: Floats  # within a batch
    freedom: Floats
    size: Floats  # these four as in `Scores`
    service: Floats
    skew: Floats
    ordinary: Floats


@dataclass(frozen=True, kw_only=True)
class Track(Generic[Each]):
    """The series of the subjects of one kind, in the channels of one family."""

    model: Model
    days: WorkingDays
    members: Mask  # the subjects who are the others' reference
    channels: Sequence[Each]
    curves: tuple[ScoreCurve, ...]  # with the channels last
    series: Series

    @property
    def family(self) -> Family:
        return self.channels[0].family


def track_channels(
    model: Model, channels: Sequence[Each], scorer: Scorer[Each], days: Sequence[WorkingDays], apart: Subjects
) -> dict[Kind, list[Track[Each]]]:
    """The subjects who are set `apart` are nobody's reference or period. The evaluators' `days` have to come first."""
    visits, tracks = model.visits, dict[Kind, list[Track[Each]]]({each.kind: [] for each in days})
    periods = arrange_periods(visits, model.against, ~visits.of_any(apart))
    members = [
        ~np.isin(np.arange(each.count), [each.count - 1, *(code for kind, code in apart if kind == each.kind)])
        for each in days
    ]
    counted = [~visits.of_any([subject for subject in apart if subject.kind != each.kind]) for each in days]
    for family in dict.fromkeys(channel.family for channel in channels):
        chosen = [channel for channel in channels if channel.family is family]

        def compute(rows: slice, chosen: list[Each] = chosen) -> tuple[tuple[Series, ...], tuple[ScoreCurve, ...]]:
            scores, curves = scorer(model, chosen[rows])
            scores, found = less_periods(scores, visits, periods), list[Series]()
            for each in zip(days, members, counted, strict=True):
                found.append(add_up(scores, chosen[0].family, model, *each, found[0].spread if found else 0.0))
            return tuple(found), tuple(ScoreCurve._make(field.T for field in curve) for curve in curves)

        found, curves = by_visits(compute, (len(visits), len(chosen)))
        for each, among, series in zip(days, members, found, strict=True):
            tracks[each.kind].append(
                Track(model=model, days=each, members=among, channels=chosen, curves=curves, series=series)
            )
    return tracks


def add_up(
    scores: Scores,
    family: Family,
    model: Model,
    days: WorkingDays,
    members: Mask,
    counted: Mask,
    staff_spread: Floats | float,
) -> Series:
    options, batches = model.options, days.batches
    if not counted.all():
        by_visit = ("pulls", "weights", "expected", "trials")
        scores = scores._replace(
            **{name: each * counted for name in by_visit if (each := getattr(scores, name)) is not None}
        )
    by_batch = batches.of_visit.sum(scores.pulls), batches.of_visit.sum(scores.weights)
    weighed = weigh(scores, by_batch, family, days, members, options)
    factors = None if batches.parts is None else batches.of_visit.broadcast(weighed.factors)

    def by_day(by_visit: Floats) -> Floats:
        return (
            days.of_visit.sum(by_visit) * weighed.factors if factors is None else days.of_visit.sum(by_visit * factors)
        )

    pulls, weights = (each * weighed.factors for each in by_batch) if factors is None else map(by_day, scores[:2])
    sums = Sums(
        _running(pulls),
        _running(weights),
        *(None if each is None else _running(by_day(each)) for each in (scores.expected, scores.trials)),
    )
    steady, shown = None, weights
    if scores.steady is not None:
        steady = Sums(
            *(_running(by_day(each * scores.steady)) for each in (scores.pulls, scores.weights * scores.steady))
        )
        shown = by_day(scores.weights * scores.steady)

    noise = np.ones((len(days.night), len(pulls)), dtype=np.float32)
    if not family.counts_events:
        on_day = Grouping(batches.day, len(days.night))
        squares, counts = (
            _running(each if batches.parts is None else on_day.sum(each)) for each in (weighed.squares, weighed.counts)
        )
        first = days.for_each_day(days.opening[:-1])
        counts = np.maximum(counts[1:] - counts.take(first, axis=0), 1)
        mean_square = (squares[1:] - squares.take(first, axis=0)) / counts
        np.maximum(mean_square - np.sqrt(_NOISE_DOUBT / counts), 1, out=noise)

    opening, stop = days.opening[:-1], days.fitted_stop
    seen = between(steady or sums, opening, stop)
    means, variances = family.estimate(seen, 0, 0)
    variances = variances + days.leverage[stop - 1, None] * scores.scatter.T**2
    usual = (seen.weights > EMPTY) & (members & days.is_separable[stop - 1])[:, None]
    spread = scores.spread
    if np.isnan(spread).any():
        spread = estimate_spread(means.T, variances.T, usual.T, scores.ordinary, days.homes, quantile=family.quantile)
        spread = np.minimum(spread, scores.widest)
    centres, doubts = (
        each.T for each in find_centres(means.T, variances.T + spread**2, usual.T, days.homes, options, family)
    )
    if days.kind == "site":  # sites differ for good reasons
        centres, doubts = 0 * centres, np.full(doubts.shape, UNKNOWN)

    linear = ratio(seen.pulls, seen.weights)
    typical = ratio((seen.pulls * usual).sum(axis=0), (seen.weights * usual).sum(axis=0))
    typical = typical if family.counts_events else centres
    levels = linear - (linear - typical) / np.maximum((linear - typical) ** 2 * seen.weights, 1)  # James and Stein's
    on_night, is_member = Grouping(days.night, len(model.visits.dates)), days.for_each_day(members)
    rest = (pulls - shown * days.for_each_day(levels.T)) * is_member
    is_fitted = days.night <= model.refit
    nights = is_fitted & batches.is_batch if batches.parts is None else is_fitted
    return Series(
        sums=sums,
        steady=steady,
        showing=None if steady is None else _running(shown),
        everyone=Sums(_running(on_night.sum(rest)), _running(on_night.sum(weights * is_member))),
        noise=noise,
        levels=levels,
        centres=centres,
        doubts=doubts,
        turnover=_TURNOVER * days.concentration[:, None] * np.square(staff_spread) + np.zeros(centres.shape),
        spread=spread.T,
        visit_variance=scores.scatter.T**2,
        step=(weights @ nights / nights.sum())[None] if nights.any() else scores.scatter.T**-2,
        correlation=weighed.correlation.T,
        freedom=weighed.freedom.T,
        size=scores.size.T,
        service=scores.service.T,
        skew=scores.skew.T,
        ordinary=scores.ordinary.T,
    )


def between(running: Sums, first: Codes, stop: Codes) -> Sums:
    return Sums._make(None if each is None else each[stop] - each[first] for each in running)


def only(track: Track[Each], row: int) -> Track[Each]:
    """The track of one of its channels."""

    def cut(field: Any) -> Any:
        if isinstance(field, tuple):
            return getattr(type(field), "_make", tuple)(map(cut, field))
        return field[:, row : row + 1] if isinstance(field, np.ndarray) else None

    return replace(track, channels=track.channels[row : row + 1], curves=cut(track.curves), series=cut(track.series))


def _running(by_day: Floats) -> Floats:
    """(channels, days) gives (days + 1, channels)."""
    running = np.zeros((by_day.shape[1] + 1, len(by_day)))
    np.cumsum(by_day.T, axis=0, out=running[1:])
    return running
