"""A study as arrays in order of time, so that any earlier night is a prefix of it; and the nights of its refits.

A visit is one participant with one evaluator and one device on one day. A night is a day that has a visit; visits
without a date all fall on night 0. A slot is one outcome on one side, and a cell is one slot of one visit.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, combined, distinct_members, is_first, running_sums
from evalqc.study.subject import WHOLE_STUDY, Kind

SubjectKind = Kind | Literal["study"]

KINDS: tuple[Kind, ...] = ("evaluator", "device", "site")
LEAST_IN_GROUP = 5  # visits from which the level of a site, or of a visit number, is taken
VISIT_NUMBERS = 8  # later visits share the last number
MAIN_SHARE = 0.75  # whoever makes this share of a device's or a site's visits cannot be told from it

_STUDY_GROWTH = 2.0  # between two refits the study grows by at most this factor,
_PART_GROWTH = 3.0  # any part of it (a slot, a site, a category's level, a visit number) by at most this,
_LONGEST_WAIT = np.timedelta64(90, "D")  # and at most this time passes


class SubjectCode(NamedTuple):
    kind: SubjectKind
    code: int


Subjects = frozenset[SubjectCode]
THE_STUDY = SubjectCode("study", 0)


class Repeats(NamedTuple):
    """For a study in which some cells were measured more than once."""

    counts: Floats  # (slots, visits)
    scatter: Floats  # (slots, visits): the standard deviation within a cell; NaN for a single value
    slot: Codes  # of each single value
    visit: Codes
    values: Floats


@dataclass(frozen=True, kw_only=True)
class Visits:
    participant: Codes
    night: Codes
    batch: Codes  # as the extract names it; -1 for none
    codes: dict[Kind, Codes]  # -1 for none
    names: dict[Kind, list[str]]
    dates: NDArray[np.datetime64]  # of each night
    outcomes: list[str]
    sides: list[str]
    slot_outcome: Codes
    slot_side: Codes  # -1 for none
    values: Floats  # (slots, visits): the mean of a cell; NaN for none
    exposure: Floats | None  # (slots, visits): what a count is per; 1 for an outcome that has none
    gaps: Mask  # (slots, visits): a value was due, and none can be used
    blank: Mask  # (slots, visits): a gap for which nothing was entered
    censored: Mask  # (slots, visits): the value stands in for one beyond the instrument's range
    repeats: Repeats | None
    covariates: Floats  # (p, visits): NaN for a visit without a value
    numeric: tuple[int, ...]  # the rows of `covariates` that are a plain number, such as age
    cell_covariates: Floats | None  # (slots, p', visits): what differs between a visit's cells, less the visit's mean
    levels: tuple[Codes, ...]  # of each visit, for each categorical covariate
    reason: str | None  # why there are no covariates to work with

    def __len__(self) -> int:
        return len(self.night)

    def up_to(self, night: int) -> "Visits":
        """The study as it stood when that night ended. Subjects keep their codes."""
        size = self.count_by(night)
        if size == len(self):
            return self
        by_visit = ("participant", "night", "batch", "values", "exposure", "gaps", "blank", "censored", "covariates")
        cut = {
            name: each[..., :size] for name in (*by_visit, "cell_covariates") if (each := vars(self)[name]) is not None
        }
        if repeats := self.repeats:
            cut["repeats"] = Repeats._make(
                [*(each[:, :size] for each in repeats[:2]), *(each[repeats.visit < size] for each in repeats[2:])]
            )
        return replace(
            self,
            codes={kind: codes[:size] for kind, codes in self.codes.items()},
            levels=tuple(level[:size] for level in self.levels),
            dates=self.dates[: night + 1],
            **cut,
        )

    @property
    def evaluator(self) -> Codes:
        return self.codes["evaluator"]

    @property
    def evaluators(self) -> list[str]:
        return self.names["evaluator"]

    @property
    def last_night(self) -> int:
        return len(self.dates) - 1

    @cached_property
    def present(self) -> Mask:
        return ~np.isnan(self.values)

    @cached_property
    def measured(self) -> Mask:
        """Whether each visit has any value."""
        return np.any(self.present, axis=0)

    @cached_property
    def dated(self) -> Mask:
        return ~np.isnat(self.dates)[self.night]

    @cached_property
    def counts_before(self) -> Codes:
        """How many visits had been made before each night, and last, in all."""
        return np.searchsorted(self.night, np.arange(len(self.dates) + 1))

    @cached_property
    def has_returns(self) -> bool:
        """Whether any participant has two visits."""
        return bool(np.bincount(self.participant).max(initial=0) > 1)

    def count_by(self, night: int) -> int:
        """How many visits had been made when that night ended."""
        return int(self.counts_before[night + 1])

    def codes_of(self, kind: SubjectKind) -> Codes:
        return np.zeros(len(self), dtype=np.intp) if kind == "study" else self.codes[kind]

    def names_of(self, kind: SubjectKind) -> list[str]:
        return [WHOLE_STUDY.name] if kind == "study" else self.names[kind]

    def name(self, subject: SubjectCode) -> str:
        return self.names_of(subject.kind)[subject.code]

    def of(self, subject: SubjectCode) -> Mask:
        return self.codes_of(subject.kind) == subject.code

    def of_any(self, subjects: Collection[SubjectCode]) -> Mask:
        chosen = np.zeros(len(self), dtype=bool)
        for subject in subjects:
            chosen |= self.of(subject)
        return chosen

    def pairs(self, kind: SubjectKind) -> Codes:
        """A code for each participant with each subject, numbered in order of appearance."""
        return combined(self.participant, self.codes_of(kind) + 1) if self.has_returns else np.arange(len(self))

    def caseloads(self, chosen: Mask) -> Codes:
        """How many participants each evaluator has among these visits."""
        return self.participants_by(Grouping(self.evaluator, len(self.evaluators)), chosen)

    def participants_by(self, groups: Grouping, chosen: Mask) -> Codes:
        if not self.has_returns:
            return np.bincount(groups.codes[chosen], minlength=groups.size)
        return distinct_members(groups.codes[chosen], self.participant[chosen], groups.size)

    def count_participants(self, at: Codes | Mask) -> int:
        return int(np.count_nonzero(np.bincount(self.participant[at])))


class Sequences:
    """Sums over the visits that share a code, such as a participant's. `night` must not fall."""

    def __init__(self, codes: Codes, night: Codes) -> None:
        self._size = len(codes)
        shared = np.flatnonzero(np.bincount(codes)[codes] > 1)
        self._order = shared[np.argsort(codes[shared], kind="stable")]
        codes = codes[self._order]
        days = codes * (night.max(initial=0) + 1) + night[self._order]
        self._opening = np.searchsorted(codes, codes)
        self._dawn, self._dusk = np.searchsorted(days, days), np.searchsorted(days, days, side="right")

    def earlier(self, values: Floats | Mask) -> Floats:
        """Over earlier nights."""
        running = running_sums(values.take(self._order, axis=-1))
        sums = np.zeros(values.shape)
        sums[..., self._order] = running.take(self._dawn, axis=-1) - running.take(self._opening, axis=-1)
        return sums

    def same_night(self, values: Floats | Mask) -> Floats:
        """Over the same night, the visit itself included."""
        running = running_sums(values.take(self._order, axis=-1))
        sums = values.astype(np.float64)
        sums[..., self._order] = running.take(self._dusk, axis=-1) - running.take(self._dawn, axis=-1)
        return sums

    def latest(self) -> Codes:
        """The last visit on an earlier night; -1 for none."""
        latest = np.full(self._size, -1)
        latest[self._order] = np.where(self._dawn > self._opening, self._order[self._dawn - 1], -1)
        return latest


@dataclass(frozen=True)
class History:
    """Which visits are of one participant."""

    of_participant: Sequences
    number: Codes  # how many visits the participant had on earlier nights
    has_peers: Mask  # others measured them on the same day


def history_of(visits: Visits) -> History | None:
    """None while nobody has had two visits."""
    if not visits.has_returns:
        return None
    sequences = Sequences(visits.participant, visits.night)
    number = np.minimum(sequences.earlier(visits.measured), VISIT_NUMBERS - 1).astype(np.intp)
    return History(sequences, number, sequences.same_night(visits.measured) > 1)


def first_crossing(visits: Visits) -> int:
    """The first visit at which a participant meets a second evaluator or device; past the last if there is none."""
    if not visits.has_returns:
        return len(visits)
    crossing = is_first(combined(visits.participant, visits.evaluator, visits.codes["device"] + 1))
    crossing &= ~is_first(visits.participant)
    return int(crossing.argmax()) if crossing.any() else len(visits)


def devices_shared_from(visits: Visits) -> int:
    """The first night on which evaluators and devices are not paired one to one; past the last if there is none."""
    known = np.flatnonzero(visits.codes["device"] >= 0)
    evaluator, device = visits.evaluator[known], visits.codes["device"][known]
    broken = is_first(combined(evaluator, device)) & ~(is_first(evaluator) & is_first(device))
    return int(visits.night[known[broken.argmax()]]) if broken.any() else len(visits.dates)


def refit_nights(visits: Visits) -> list[int]:
    """Each follows from the visits up to it, and from nothing later, so a run and a backtest refit alike."""
    chosen = [0]
    study, parts, shared = visits.counts_before[1:], _running_sizes(visits), devices_shared_from(visits)
    for night in range(1, len(visits.dates)):
        last = chosen[-1]
        if (
            study[night] >= _STUDY_GROWTH * study[last]
            or night == shared
            or not visits.dates[night] - visits.dates[last] < _LONGEST_WAIT
            or ((parts[night] >= _PART_GROWTH * parts[last]) & (parts[night] >= LEAST_IN_GROUP)).any()
        ):
            chosen.append(night)
    return chosen


def _running_sizes(visits: Visits) -> Codes:
    """(nights, parts): how many visits each part had by then."""
    nights, history = len(visits.dates), history_of(visits)
    sizes = [np.add.reduceat(slot, visits.counts_before[:-1], dtype=np.intp)[:, None] for slot in visits.present]
    returns = [history.number, history.has_peers.astype(np.intp)] if history else []
    for level in (*visits.levels, visits.codes["site"] + 1, *returns):
        width = int(level.max()) + 1
        sizes.append(np.bincount(visits.night * width + level, minlength=nights * width).reshape(nights, width))
    return np.hstack(sizes).cumsum(axis=0)
