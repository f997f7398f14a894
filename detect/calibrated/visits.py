"""A study as arrays in order of time, so that any earlier night is a prefix of it.

A visit is one participant with one evaluator and one device on one day. A night is a day that has a visit; visits
without a date all fall on night 0. A slot is one outcome on one side, and a cell is one slot of one visit.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes, Floats, Mask, combined, distinct_members, is_first
from evalqc.detect.remembering import Remembering
from evalqc.study.subject import Kind

KINDS: tuple[Kind, ...] = ("evaluator", "device", "site")


class SubjectCode(NamedTuple):
    kind: Kind
    code: int


class Repeats(NamedTuple):
    """For a study in which some cells were measured more than once."""

    counts: Floats  # (slots, visits)
    scatter: Floats  # (slots, visits): the standard deviation within a cell; NaN for a single value
    slot: Codes  # of each single value
    visit: Codes
    values: Floats


@dataclass(frozen=True, kw_only=True)
class Visits(Remembering):
    """They remember what holds for every night alike, and would otherwise be computed at each refit."""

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
    gaps: Mask  # (slots, visits): a value was due, and none can be used
    censored: Mask  # (slots, visits): the value stands in for one beyond the instrument's range
    repeats: Repeats | None
    covariates: Floats  # (p, visits): NaN for a visit without a value
    cell_covariates: Floats | None  # (slots, p', visits): what differs between a visit's cells, less the visit's mean
    levels: tuple[Codes, ...]  # of each visit, for each categorical covariate
    reason: str | None  # why there are no covariates to work with

    def __len__(self) -> int:
        return len(self.night)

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

    @cached_property
    def uncrossed(self) -> int:
        """How many visits had been made before any participant met a second evaluator or device."""
        if not self.has_returns:
            return len(self)
        met = combined(self.participant, self.evaluator, self.codes["device"] + 1)
        crossing = is_first(met) & ~is_first(self.participant)
        return int(crossing.argmax()) if crossing.any() else len(self)

    def count_by(self, night: int) -> int:
        """How many visits had been made when that night ended."""
        return int(self.counts_before[night + 1])

    def name(self, subject: SubjectCode) -> str:
        return self.names[subject.kind][subject.code]

    def of(self, subject: SubjectCode) -> Mask:
        return self.codes[subject.kind] == subject.code

    def of_any(self, subjects: Collection[SubjectCode]) -> Mask:
        chosen = np.zeros(len(self), dtype=bool)
        for kind in {subject.kind for subject in subjects}:
            chosen |= np.isin(self.codes[kind], [each.code for each in subjects if each.kind == kind])
        return chosen

    def pairs(self, kind: Kind) -> Codes:
        """A code for each participant with each subject, numbered in order of appearance."""
        if not self.has_returns:
            return np.arange(len(self))
        return self.remember(("pairs", kind), lambda: combined(self.participant, self.codes[kind] + 1))

    def batches(self, kind: Kind) -> Codes:
        """A code for each batch of each subject, numbered in order of appearance. By default a batch is a day."""

        def number() -> Codes:
            alone = np.where(self.dated, self.night, len(self.dates) + np.arange(len(self)))
            named = len(self.dates) + len(self) + self.batch
            return combined(np.where(self.batch >= 0, named, alone), self.codes[kind] + 1)

        return self.remember(("batches", kind), number)

    def caseloads(self, chosen: Mask) -> Codes:
        """How many participants each evaluator has among these visits."""
        if not self.has_returns:
            return np.bincount(self.evaluator[chosen], minlength=len(self.evaluators))
        return distinct_members(self.evaluator[chosen], self.participant[chosen], len(self.evaluators))

    def count_participants(self, at: Codes) -> int:
        return len(np.unique(self.participant[at]))
