"""The nightly decision after each night in turn, as far as it takes to find each subject's first flag."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Mask, stable_order
from evalqc.detect.calibrated.checkpoints import checkpoints_of
from evalqc.detect.calibrated.decision import Monitor
from evalqc.detect.calibrated.scan import Explained, Family, Scan
from evalqc.detect.calibrated.visits import SubjectCode, Visits
from evalqc.detect.options import Options
from evalqc.detect.paper.stepwise import MIN_EVALUATORS
from evalqc.study.subject import Kind

_LARGE_REFERENCE = 8  # with this many others left, a subject who is known already can be set aside in the screen


class FirstFlag(NamedTuple):
    subject: SubjectCode
    detector: str
    outcome: int | None  # None when it took the evidence of several outcomes together


class JudgedNight(NamedTuple):
    number: int
    tested: bool
    flags: list[FirstFlag]


def judge_nights(
    visits: Visits, options: Options, start: int = 0, on_refit: Callable[[Monitor], None] = lambda monitor: None
) -> Iterator[JudgedNight]:
    """From the night `start`, or the first on which anybody could be tested."""
    known: Explained = frozenset()
    for monitor in monitors_of(visits, options, start):
        on_refit(monitor)
        shifts, patterns = _Lookout(monitor.shifts), _Lookout(monitor.patterns)
        for night in monitor.nights:
            flags = _new_shifts(monitor, night, known) if shifts.is_notable(night, known) else {}
            if patterns.is_notable(night, known):
                flags = _new_patterns(monitor, night, known) | flags
            known |= flags.keys()
            yield JudgedNight(night, monitor.is_tested(night), list(flags.values()))


def monitors_of(visits: Visits, options: Options, start: int = 0) -> Iterator[Monitor]:
    """One for the nights from each checkpoint to the next."""
    checkpoints, start = checkpoints_of(visits), max(start, _first_testable_night(visits, options))
    for first, after in pairwise([start, *checkpoints[checkpoints > start].tolist(), len(visits.dates)]):
        if first < after:
            yield Monitor(visits, range(first, after), options)


def _new_shifts(monitor: Monitor, night: int, known: Explained) -> dict[SubjectCode, FirstFlag]:
    flags = {}
    for suspect, _ in monitor.flags(night, known):
        signal = max(suspect.signals, key=lambda signal: signal.merit)
        flags[suspect.subject] = FirstFlag(
            suspect.subject, monitor.detector_of(signal), monitor.channel_of(signal).outcome
        )
    return flags


def _new_patterns(monitor: Monitor, night: int, known: Explained) -> dict[SubjectCode, FirstFlag]:
    flags: dict[SubjectCode, FirstFlag] = {}
    for flag in monitor.pattern_flags(night, known):
        outcome = flag.feature.outcomes[0] if len(flag.feature.outcomes) == 1 else None
        flags.setdefault(flag.subject, FirstFlag(flag.subject, flag.pattern, outcome))
    return flags


def _first_testable_night(visits: Visits, options: Options) -> int:
    order, caseloads = stable_order(visits.evaluator), np.bincount(visits.evaluator)
    enough = (np.cumsum(caseloads) - caseloads + options.min_participants - 1)[caseloads >= options.min_participants]
    nights = np.sort(visits.night[order[enough]])
    return int(nights[MIN_EVALUATORS - 1]) if len(nights) >= MIN_EVALUATORS else len(visits.dates)


class _Lookout:
    """Tells the nights on which a family could flag somebody new, at a small part of the cost of judging each."""

    def __init__(self, family: Family | None) -> None:
        self._family = family
        self._known: Explained | None = None
        self._notable: dict[int, bool] = {}

    def is_notable(self, night: int, known: Explained) -> bool:
        if self._family is None:
            return False
        scan = self._family.first
        if known != self._known:
            nights, apart = (
                np.arange(night, scan.nights[-1] + 1),
                known if _can_set_aside(self._family, known, night) else (),
            )
            found = [
                scan.detectors(kind).nights_of_note(nights, _among(scan, kind, frozenset(apart))) for kind in scan.kinds
            ]
            self._known, self._notable = known, dict(zip(nights.tolist(), np.any(found, axis=0), strict=True))
        return self._notable[night]


def _can_set_aside(family: Family, known: Explained, night: int) -> bool:
    """Not where a known subject's signal could come to be blamed on someone else."""
    tested = family.first.detectors("evaluator").comparer.eligibility_on(night).testable.any(axis=0).sum()
    return bool(known) and tested - len(known) >= _LARGE_REFERENCE and not family.is_entangled(known)


def _among(scan: Scan, kind: Kind, subjects: Explained) -> Mask:
    return np.isin(np.arange(len(scan.tallies(kind))), [each.code for each in subjects if each.kind == kind])
