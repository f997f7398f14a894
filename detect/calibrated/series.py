"""Each subject's scores as running sums over their days, beside what is ordinary. All evidence is read from these."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask
from evalqc.detect.calibrated.days import WorkingDays
from evalqc.detect.calibrated.scores.bounds import ScoreCurve, Scores
from evalqc.detect.calibrated.scores.model import Model
from evalqc.detect.calibrated.spread import estimate_offsets
from evalqc.detect.calibrated.visits import SubjectKind, Subjects, Visits
from evalqc.detect.calibrated.weights import arrange_periods, less_periods, weigh_days
from evalqc.detect.families import Family, Sums
from evalqc.study.parts import by_visits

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
    offset_sums: Sums | None  # of s w z and s^2 w, where s is how much of an offset shows; None where all of it does
    offset_weights: Floats | None  # of s w
    # Over the members' days before each night, less each member's `level`:
    everyone: Sums
    period: Floats  # by night: the mean score that was taken off
    # By day:
    noise: NDArray[np.float32]  # N
    # By subject, as of the refit:
    levels: Floats  # their mean score, shrunk to the centre
    centres: Floats  # where their offset is expected to lie,
    centre_variances: Floats  # and the variance of that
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
    counted: Mask | None = None  # by visit, where the whole study's series leaves out those of some evaluators

    @property
    def family(self) -> Family:
        return self.channels[0].family


def track_channels(
    model: Model, channels: Sequence[Each], scorer: Scorer[Each], days: Sequence[WorkingDays], apart: Subjects
) -> dict[SubjectKind, list[Track[Each]]]:
    """The subjects who are set `apart` are nobody's reference or period. The evaluators' `days` have to come first."""
    visits, tracks = model.visits, dict[SubjectKind, list[Track[Each]]]({each.kind: [] for each in days})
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
            (scores, period), found = less_periods(scores, visits, periods), list[Series]()
            for each in zip(days, members, counted, strict=True):
                found.append(add_up(scores, period, chosen[0].family, model, *each, found[0].spread if found else 0.0))
            return tuple(found), tuple(ScoreCurve._make(field.T for field in curve) for curve in curves)

        found, curves = by_visits(compute, (len(visits), len(chosen)))
        for each, among, series in zip(days, members, found, strict=True):
            tracks[each.kind].append(
                Track(model=model, days=each, members=among, channels=chosen, curves=curves, series=series)
            )
    return tracks


def add_up(
    scores: Scores,
    period: Floats,
    family: Family,
    model: Model,
    days: WorkingDays,
    members: Mask,
    counted: Mask,
    staff_spread: Floats | float,
) -> Series:
    """Visits that are not `counted` belong to a subject of another kind who is set apart."""
    if not counted.all():
        by_visit = {name: getattr(scores, name) for name in Sums._fields}
        scores = scores._replace(**{name: each * counted for name, each in by_visit.items() if each is not None})
    daily, offset_sums, shown, noise, variances = weigh_days(scores, family, days, members, model.options)
    sums, offset_sums = running_sums_of(daily), offset_sums and running_sums_of(offset_sums)
    seen = between(offset_sums or sums, days.opening[:-1], days.fitted_stop)
    offsets = estimate_offsets(_transposed(seen), scores, family, days, members, model.options)

    on_night, is_member = Grouping(days.night, len(model.visits.dates)), members[days.subject]
    less_levels = daily.weighted - shown * offsets.levels.take(days.subject, axis=1)
    everyone = Sums(on_night.sum(less_levels * is_member), on_night.sum(daily.weights * is_member))
    nights = (days.night <= model.refit) & (days.batches.parts is not None or days.batches.is_batch)
    return Series(
        sums=sums,
        offset_sums=offset_sums,
        offset_weights=None if offset_sums is None else _running(shown),
        everyone=running_sums_of(everyone),
        period=period.T,
        noise=np.ascontiguousarray(noise.T),
        levels=offsets.levels.T,
        centres=offsets.centres.T,
        centre_variances=offsets.centre_variances.T,
        turnover=_TURNOVER * days.concentration[:, None] * np.square(staff_spread) + np.zeros(seen.weighted.shape),
        spread=offsets.spread.T,
        visit_variance=scores.scatter.T**2,
        step=(daily.weights @ nights / nights.sum())[None] if nights.any() else scores.scatter.T**-2,
        correlation=variances.correlation.T,
        freedom=variances.freedom.T,
        size=scores.size.T,
        service=scores.service.T,
        skew=scores.skew.T,
        ordinary=scores.ordinary.T,
    )


def between(running: Sums, first: Codes, stop: Codes) -> Sums:
    return Sums._make(None if each is None else each[stop] - each[first] for each in running)


def by_day(running: Sums) -> Sums:
    return Sums._make(None if each is None else np.diff(each, axis=0) for each in running)


def with_periods(track: Track[Any]) -> Sums:
    """By day, with the period's mean put back."""
    daily = by_day(track.series.sums)
    period = daily.weights * track.series.period[track.days.night]
    expected = None if daily.expected is None else daily.expected - period
    return daily._replace(weighted=daily.weighted + period, expected=expected)


def keeping(track: Track[Each], end: int, kept: Mask) -> Track[Each]:
    """As if the subject had worked only on those of their days up to `end` that are `kept`. Others' sums are lost."""

    def cut(running: Any) -> Any:
        if isinstance(running, Sums):
            return Sums._make(map(cut, running))
        if running is None:
            return None
        first, sums = end - len(kept), np.zeros(running.shape)
        sums[first + 1 : end + 1] = (np.diff(running[first : end + 1], axis=0) * kept[:, None]).cumsum(axis=0)
        return sums

    sums = {name: cut(getattr(track.series, name)) for name in ("sums", "offset_sums", "offset_weights")}
    return replace(track, series=track.series._replace(**sums))


def only(track: Track[Each], row: int) -> Track[Each]:
    """The track of one of its channels."""

    def cut(field: Any) -> Any:
        if isinstance(field, tuple):
            return getattr(type(field), "_make", tuple)(map(cut, field))
        return field[:, row : row + 1] if isinstance(field, np.ndarray) else None

    return replace(track, channels=track.channels[row : row + 1], curves=cut(track.curves), series=cut(track.series))


def _transposed(sums: Sums) -> Sums:
    return Sums._make(None if each is None else each.T for each in sums)


def running_sums_of(by_day: Sums) -> Sums:
    return Sums._make(None if each is None else _running(each) for each in by_day)


def _running(by_day: Floats) -> Floats:
    """(channels, days) gives (days + 1, channels)."""
    running = np.zeros((by_day.shape[1] + 1, len(by_day)))
    np.cumsum(by_day.T, axis=0, out=running[1:])
    return running
