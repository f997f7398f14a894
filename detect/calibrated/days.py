"""The working days of the subjects of one kind, and what holds for them in every channel.

Days are numbered subject by subject, in order of time. A stretch of one subject's days is the range from its `first` up
to, but not including, its `stop`. Visits that name no subject of the kind belong to one extra, who is never tested.
"""

from dataclasses import dataclass

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, combined, is_first, ratio, running_sums
from evalqc.detect.calibrated.scores.covariates import Covariates
from evalqc.detect.calibrated.visits import MAIN_SHARE, Sequences, SubjectKind, Visits
from evalqc.detect.options import Options
from evalqc.detect.paper.stepwise import MIN_EVALUATORS

HAVE_COLLEAGUES = ("evaluator", "device")  # sites differ for good reasons, and are tested for change only

_LEAST_SUBJECTS = {"evaluator": MIN_EVALUATORS, "device": 2, "site": 2, "study": 1}
_LEAST_FOR_RANDOM = 5  # among fewer, one outlier cannot be told from a wide spread
_MOST_LEVERAGE = 1.0  # past this the adjustment is less certain than a single participant


@dataclass(frozen=True)
class Batches:
    """Subject by subject, in order of time. A batch that goes on after the refit has a further part for each night."""

    of_visit: Grouping
    day: Grouping  # on which each begins
    subject: Codes
    is_fitted: Mask
    is_batch: Mask  # visits with neither a date nor a named batch share nothing
    parts: Sequences | None  # of one batch; None where a batch is a day

    def by_day(self, by_batch: Floats) -> Floats:
        return by_batch if self.parts is None else self.day.sum(by_batch)


@dataclass(frozen=True)
class Homes:
    """A subject's home is the site of most of their visits. Whoever has none is compared with everyone."""

    sites: Grouping
    has_no_home: Mask

    @classmethod
    def of_none(cls, count: int) -> "Homes":
        return cls(Grouping(np.zeros(count, dtype=np.intp), 1), np.ones(count, dtype=bool))

    def total(self, by_subject: Floats | Mask) -> Floats:
        """Over those with the same home, along the last axis."""
        rows = np.atleast_2d(by_subject)
        within = self.sites.broadcast(self.sites.sum(rows)) if self.sites.size > 1 else 0
        return np.where(self.has_no_home, rows.sum(axis=1, keepdims=True), within).reshape(by_subject.shape)


@dataclass(frozen=True, kw_only=True)
class WorkingDays:
    kind: SubjectKind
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

    def so_far(self, by_day: Floats) -> Floats:
        """Along the last axis: the sum of the subject's days up to and including each."""
        return _so_far(by_day, self.opening)

    def stops(self, night: int) -> Codes:
        """Of each subject's days up to that night."""
        if night >= self.night.max():
            return self.opening[1:]
        return self.opening[:-1] + np.bincount(self.subject[self.night <= night], minlength=self.count)


def arrange_days(visits: Visits, covariates: Covariates, kind: SubjectKind) -> WorkingDays:
    fitted, count, nights = covariates.fitted, len(visits.names_of(kind)) + 1, len(visits.dates)
    code = visits.codes_of(kind) % count  # -1 becomes the extra one
    keys, day = np.unique(code * nights + visits.night, return_inverse=True)
    (subject, night), of_visit = np.divmod(keys, nights), Grouping(day, len(keys))
    opening, pairs = np.searchsorted(subject, np.arange(count + 1)), visits.pairs(kind)
    homes, by_subject = _find_homes(visits, code, count, fitted, kind), Grouping(code[:fitted], count)

    # The first row counts the visits, and the others add up their covariates.
    case_mix = np.vstack([visits.measured, covariates.design[1:]]) * covariates.usable
    own, usual = _so_far(of_visit.sum(case_mix), opening), _usual_case_mix(case_mix, by_subject, homes, covariates)
    unusual = own[1:] / np.maximum(own[0], 1) - usual[:, subject]
    staff = np.zeros((count, 1)) if kind == "evaluator" else _shares_of_staff(visits, by_subject)
    return WorkingDays(
        kind=kind,
        of_visit=of_visit,
        subject_of_visit=Grouping(code, count),
        batches=_arrange_batches(visits, of_visit, code, fitted),
        pairs=Grouping(pairs[:fitted], pairs[:fitted].max() + 1) if pairs[:fitted].max() + 1 < fitted else None,
        subject=subject,
        night=night,
        visits_before=np.append(0, np.cumsum(np.bincount(day))),
        participants=_so_far(of_visit.sum(is_first(pairs)[None])[0], opening).astype(np.intp),
        leverage=((covariates.error_root @ unusual) ** 2).sum(axis=0),
        is_separable=(((covariates.within_root @ unusual) ** 2).sum(axis=0) <= _MOST_LEVERAGE)
        | (kind not in HAVE_COLLEAGUES),
        opening=opening,
        homes=homes,
        concentration=(staff**2).sum(axis=1),
        is_distinct=(staff.max(axis=1) < MAIN_SHARE) | (kind != "site"),
        fitted_stop=opening[:-1] + np.bincount(subject[night <= visits.night[fitted - 1]], minlength=count),
    )


def subjects_needed(kind: SubjectKind, options: Options) -> int:
    return (
        _LEAST_FOR_RANDOM if options.spread_in_force == "random" and kind in HAVE_COLLEAGUES else _LEAST_SUBJECTS[kind]
    )


def testable(days: WorkingDays, night: int, options: Options) -> Mask:
    """By subject: with enough participants by that night, a case mix like others', and enough others to compare."""
    stops = days.stops(night)
    is_ready = (stops > days.opening[:-1]) & (days.participants[stops - 1] >= options.min_participants)
    is_ready &= days.is_separable[stops - 1] & (np.arange(days.count) < days.count - 1)
    return is_ready & days.is_distinct & (is_ready.sum() >= subjects_needed(days.kind, options))


def _find_homes(visits: Visits, code: Codes, count: int, fitted: int, kind: SubjectKind) -> Homes:
    """As of the refit, or else where they first worked."""
    if kind not in HAVE_COLLEAGUES or not visits.names["site"]:
        return Homes.of_none(count)
    width, known = len(visits.names["site"]) + 2, is_first(code)
    known[:fitted] = True
    cell = code * width + visits.codes["site"] + 1
    counts = np.bincount(cell[known], minlength=count * width).reshape(count, width)
    has_no_home = 2 * counts.max(axis=1) <= counts.sum(axis=1)
    return Homes(Grouping(np.where(has_no_home, width - 1, counts.argmax(axis=1)), width), has_no_home)


def _so_far(by_day: Floats, opening: Codes) -> Floats:
    running = running_sums(by_day)
    return running[..., 1:] - running[..., opening[:-1]].repeat(np.diff(opening), axis=-1)


def _usual_case_mix(case_mix: Floats, by_subject: Grouping, homes: Homes, covariates: Covariates) -> Floats:
    """(covariates, subjects): the means at each one's home. Whoever has a case mix of their own hardly counts."""
    totals = by_subject.sum(case_mix[:, : covariates.fitted])
    leverage = ((covariates.within_root @ ratio(totals[1:], totals[0])) ** 2).sum(axis=0)
    at_home = homes.total(totals / (1 + leverage**2))
    return ratio(at_home[1:], at_home[0])


def _shares_of_staff(visits: Visits, by_subject: Grouping) -> Floats:
    """(subjects, evaluators): the share of a device's or a site's visits that each evaluator made."""
    people, evaluator = len(visits.evaluators), visits.evaluator[: len(by_subject.codes)]
    counts = np.bincount(by_subject.codes * people + evaluator, minlength=by_subject.size * people).reshape(-1, people)
    return ratio(counts, counts.sum(axis=1, keepdims=True))


def _arrange_batches(visits: Visits, days: Grouping, code: Codes, fitted: int) -> Batches:
    is_named, refit = visits.batch >= 0, visits.night[fitted - 1]
    if is_named.any():
        batch = combined(code, np.where(is_named, days.size + visits.batch, days.codes))
        part = combined(batch, np.maximum(visits.night, refit))
        first = np.flatnonzero(is_first(part))  # one visit of each
        order = np.lexsort((visits.batch[first], days.codes[first]))
        first = first[order]
        of_visit, parts = Grouping(np.argsort(order)[part], len(order)), Sequences(batch[first], visits.night[first])
    else:
        first, of_visit, parts = np.empty(days.size, dtype=np.intp), days, None
        first[days.codes] = np.arange(len(visits))
    return Batches(
        of_visit=of_visit,
        day=Grouping(days.codes[first], days.size),
        subject=code[first],
        is_fitted=visits.night[first] <= refit,
        is_batch=(is_named | visits.dated)[first],
        parts=parts,
    )
