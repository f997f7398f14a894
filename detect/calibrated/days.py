"""The working days of the subjects of one kind, and what holds for them in every channel.

Days are numbered subject by subject, in order of time. A stretch of one subject's days is the range from its `first` up
to, but not including, its `stop`. Visits that name no subject of the kind belong to one extra, who is never tested.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, combined, is_first, ratio
from evalqc.detect.calibrated.scores.covariates import Covariates
from evalqc.detect.calibrated.visits import MAIN_SHARE, Sequences, Visits
from evalqc.detect.options import Options
from evalqc.detect.paper.stepwise import MIN_EVALUATORS
from evalqc.study.subject import Kind

_LEAST_SUBJECTS = {"evaluator": MIN_EVALUATORS, "device": 2, "site": 2}
_LEAST_FOR_RANDOM = 5  # among fewer, one outlier cannot be told from a wide spread
_MOST_LEVERAGE = 1.0  # past this the adjustment is less certain than a single participant


@dataclass(frozen=True)
class Batches:
    """Subject by subject, in order of time. A batch that goes on after the refit has a further part for each night."""

    of_visit: Grouping
    day: Codes  # on which each begins
    is_batch: Mask  # visits with neither a date nor a named batch share nothing
    parts: Sequences | None  # of one batch; None where a batch is a day


@dataclass(frozen=True)
class Homes:
    """A subject's home is the site of most of their visits. Whoever has none is compared with everyone."""

    sites: Grouping
    roams: Mask

    @classmethod
    def of_none(cls, count: int) -> "Homes":
        return cls(Grouping(np.zeros(count, dtype=np.intp), 1), np.ones(count, dtype=bool))

    def total(self, by_subject: Floats | Mask) -> Floats:
        """Over those with the same home, along the last axis."""
        rows = np.atleast_2d(by_subject)
        within = self.sites.broadcast(self.sites.sum(rows)) if self.sites.size > 1 else 0
        return np.where(self.roams, rows.sum(axis=1, keepdims=True), within).reshape(by_subject.shape)


@dataclass(frozen=True, kw_only=True)
class WorkingDays:
    kind: Kind
    of_visit: Grouping
    subject_of_visit: Grouping
    batches: Batches
    pairs: Grouping | None  # the fitted visits of one participant with one subject, where any has several
    # By day:
    subject: Codes
    night: Codes
    visits_before: Codes  # with one more entry, for all
    participants: Codes  # the subject's, by the end of that day
    leverage: Floats  # what adjusting for the covariates adds to their contrast, in variances of one visit
    is_separable: Mask  # from the covariates
    # By subject:
    opening: Codes  # their first day, with one more entry
    homes: Homes
    concentration: Floats  # the sum of the squares of the shares of the evaluators who made their visits
    is_distinct: Mask  # from any one evaluator; always true but for a site
    fitted_stop: Codes  # of their days up to the refit

    @property
    def count(self) -> int:
        """Of subjects, with the extra one."""
        return len(self.opening) - 1

    def for_each_day(self, by_subject: NDArray[Any]) -> NDArray[Any]:
        """(..., subjects) gives (..., days)."""
        return by_subject.repeat(np.diff(self.opening), axis=-1)

    def stops(self, night: int) -> Codes:
        """Of each subject's days up to that night."""
        if night >= self.night.max():
            return self.opening[1:]
        return self.opening[:-1] + np.bincount(self.subject[self.night <= night], minlength=self.count)


def arrange_days(visits: Visits, covariates: Covariates, kind: Kind) -> WorkingDays:
    fitted, count, nights = covariates.fitted, len(visits.names[kind]) + 1, len(visits.dates)
    code = np.where(visits.codes[kind] < 0, count - 1, visits.codes[kind])
    keys, day = np.unique(code * nights + visits.night, return_inverse=True)
    (subject, night), of_visit = np.divmod(keys, nights), Grouping(day, len(keys))
    opening, pairs = np.searchsorted(subject, np.arange(count + 1)), visits.pairs(kind)

    def so_far(by_visit: Floats | Mask) -> Floats:
        running = np.zeros((len(by_visit), len(keys) + 1))
        np.cumsum(of_visit.sum(by_visit), axis=1, out=running[:, 1:])
        return running[:, 1:] - running[:, opening[subject]]

    homes = _find_homes(visits, code, count, fitted, kind)
    case_mix = np.vstack([visits.measured, covariates.design[1:]]) * covariates.usable
    totals, usual = so_far(case_mix), Grouping(code[:fitted], count).sum(case_mix[:, :fitted])
    # Not a case mix of one's own.
    usual /= 1 + ((covariates.within_root @ ratio(usual[1:], usual[0])) ** 2).sum(axis=0) ** 2
    usual = homes.total(usual)
    unusual = totals[1:] / np.maximum(totals[0], 1) - ratio(usual[1:], usual[0])[:, subject]
    people = len(visits.evaluators)
    staff: Floats | Codes = np.zeros(count)
    if kind != "evaluator":
        staff = np.bincount(code[:fitted] * people + visits.evaluator[:fitted], minlength=count * people)
    staff = ratio(staff.reshape(count, -1), staff.reshape(count, -1).sum(axis=1, keepdims=True))
    return WorkingDays(
        kind=kind,
        of_visit=of_visit,
        subject_of_visit=Grouping(code, count),
        batches=_arrange_batches(visits, of_visit, code, fitted),
        pairs=Grouping(pairs[:fitted], pairs[:fitted].max() + 1) if pairs[:fitted].max() + 1 < fitted else None,
        subject=subject,
        night=night,
        visits_before=np.append(0, np.cumsum(np.bincount(day))),
        participants=so_far(is_first(pairs)[None])[0].astype(np.intp),
        leverage=((covariates.error_root @ unusual) ** 2).sum(axis=0),
        is_separable=(((covariates.within_root @ unusual) ** 2).sum(axis=0) <= _MOST_LEVERAGE) | (kind == "site"),
        opening=opening,
        homes=homes,
        concentration=(staff**2).sum(axis=1),
        is_distinct=(staff.max(axis=1) < MAIN_SHARE) | (kind != "site"),
        fitted_stop=opening[:-1] + np.bincount(subject[night <= visits.night[fitted - 1]], minlength=count),
    )


def subjects_needed(kind: Kind, options: Options) -> int:
    return _LEAST_FOR_RANDOM if options.spread_in_force == "random" and kind != "site" else _LEAST_SUBJECTS[kind]


def testable(days: WorkingDays, night: int, options: Options) -> Mask:
    """By subject: with enough participants by that night, a case mix like others', and enough others to compare."""
    stops = days.stops(night)
    is_ready = (stops > days.opening[:-1]) & (days.participants[stops - 1] >= options.min_participants)
    is_ready &= days.is_separable[stops - 1] & (np.arange(days.count) < days.count - 1)
    return is_ready & days.is_distinct & (is_ready.sum() >= subjects_needed(days.kind, options))


def _find_homes(visits: Visits, code: Codes, count: int, fitted: int, kind: Kind) -> Homes:
    """As of the refit, or else where they first worked."""
    if kind == "site" or not visits.names["site"]:
        return Homes.of_none(count)
    width, known = len(visits.names["site"]) + 2, is_first(code)
    known[:fitted] = True
    counts = np.bincount((code * width + visits.codes["site"] + 1)[known], minlength=count * width).reshape(
        count, width
    )
    roams = 2 * counts.max(axis=1) <= counts.sum(axis=1)
    return Homes(Grouping(np.where(roams, width - 1, counts.argmax(axis=1)), width), roams)


def _arrange_batches(visits: Visits, days: Grouping, code: Codes, fitted: int) -> Batches:
    is_named = visits.batch >= 0
    if not is_named.any():
        return Batches(days, np.arange(days.size), np.bincount(days.codes, visits.dated) > 0, None)
    batch = combined(code, np.where(is_named, days.size + visits.batch, days.codes))
    part = combined(batch, np.maximum(visits.night, visits.night[fitted - 1]))
    first = np.flatnonzero(is_first(part))
    order = np.lexsort((visits.batch[first], days.codes[first]))
    first = first[order]
    of_visit = Grouping(np.argsort(order)[part], len(order))
    return Batches(
        of_visit, days.codes[first], (is_named | visits.dated)[first], Sequences(batch[first], visits.night[first])
    )
