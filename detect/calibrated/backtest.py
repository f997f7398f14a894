"""The nightly rule after each night in turn, as far as it takes to find each subject's first flag.

This is the only place that reuses work between nights. The nights from one refit to the next share a model and its
series, and a night is judged only if somebody's odds come near the threshold.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from evalqc.detect.arrays import Mask, stable_order
from evalqc.detect.calibrated.days import testable
from evalqc.detect.calibrated.finding import ShiftFlag
from evalqc.detect.calibrated.rule import Judgement, RuleInForce, judge, rule_under
from evalqc.detect.calibrated.scores.model import fit_model
from evalqc.detect.calibrated.search import Search, is_entangled, odds_of, threshold_of
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.visits import THE_STUDY, SubjectCode, Subjects, Visits, refit_nights
from evalqc.detect.options import Options
from evalqc.detect.paper.stepwise import MIN_EVALUATORS
from evalqc.detect.untestable import UntestableError

_NEAR = 0.7  # of the threshold: odds without their episodes have to reach this for a night to be judged,
_NEAR_WITH_EPISODES = 0.05  # or else the episodes this, on the last night before a refit or the first after one
_REMEMBERED = 8  # series


class FirstFlag(NamedTuple):
    subject: SubjectCode
    detector: str
    outcome: int | None  # None when it took the evidence of several outcomes together


class JudgedNight(NamedTuple):
    number: int
    tested: bool
    flags: list[FirstFlag]


@dataclass
class _Memory:
    known: Subjects = frozenset()  # who has been flagged
    is_unsettled: bool = False  # others have moved with them, and could be flagged on any night


def judge_nights(visits: Visits, options: Options, start: int = 0) -> Iterator[JudgedNight]:
    """From the night `start`, or the first on which anybody could be tested."""
    memory = _Memory()
    start = max(start, _first_testable_night(visits, options))
    for refit, after in pairwise([*refit_nights(visits), len(visits.dates)]):
        nights = range(max(refit, start), after)
        try:
            model = fit_model(visits.up_to(after - 1), refit, options) if nights else None
        except UntestableError:
            model = None
        if model and model.shapes:
            yield from _between_refits(rule_under(model, _REMEMBERED), nights, memory)
        else:
            yield from (JudgedNight(night, False, []) for night in nights)


def detector_of(fault: ShiftFlag) -> str:
    if fault.side is not None:
        return "asymmetry"
    return "cumulative" if not fault.story or fault.story.is_always else "recent"


def _between_refits(rule: RuleInForce, nights: range, memory: _Memory) -> Iterator[JudgedNight]:
    notable = lru_cache(2)(lambda search, known: _notable_nights(search, known, nights))
    for night in nights:
        new, known = list[FirstFlag](), memory.known
        if memory.is_unsettled or notable(rule.shifts, known)[night] or notable(rule.patterns, known)[night]:
            judgement = judge(rule, night, known)
            new = [flag for flag in _first_flags(judgement) if flag.subject not in known]
            memory.known |= {flag.subject for flag in new}
            memory.is_unsettled = bool(judgement.inquiry.moved_too - memory.known) and THE_STUDY not in memory.known
        yield JudgedNight(night, bool(testable(rule.shifts.days[0], night, rule.shifts.model.options).any()), new)


def _first_flags(judgement: Judgement) -> list[FirstFlag]:
    """One for each subject: the first pattern that has more merit than their shift, or else the shift."""
    flags, merits = dict[SubjectCode, FirstFlag](), dict[SubjectCode, float]()
    for fault in judgement.shifts:
        flags.setdefault(fault.subject, FirstFlag(fault.subject, detector_of(fault), _only(fault.sizes)))
        merits.setdefault(fault.subject, fault.suspect.merit if fault.suspect else 0)
    for flag in judgement.patterns:
        if flag.merit > merits.get(flag.subject, 0):
            flags[flag.subject] = FirstFlag(flag.subject, flag.feature.pattern, _only(flag.feature.outcomes))
            merits[flag.subject] = np.inf
    return list(flags.values())


def _only(outcomes: Collection[int]) -> int | None:
    return next(iter(outcomes)) if len(outcomes) == 1 else None


def _notable_nights(search: Search[Any], known: Subjects, nights: range) -> Mask:
    """Those on which the search could flag somebody new.

    With several kinds of subject, the signal of one who is known could come to be blamed on another.
    """
    notable = np.zeros(nights.stop, dtype=bool)
    if not search.channels:
        return notable
    for apart in [Subjects(), some] if (some := known - {THE_STUDY}) and is_entangled(search, some) else [Subjects()]:
        for kind, tracks in search.track(frozenset(each for each in apart if each.kind in search.kinds)).items():
            passed = [] if len(search.days) > 1 and not apart else [code for each, code in known if each == kind]
            if kind != "study" or THE_STUDY not in known:
                notable |= _nights_near(search, tracks, passed, nights)
    return notable


def _nights_near(search: Search[Any], tracks: Sequence[Track[Any]], passed: list[int], nights: range) -> Mask:
    """A subject's odds change only on their own days, so each day stands for the nights up to their next."""
    days, threshold = tracks[0].days, threshold_of(search, tracks)
    is_last = np.append(days.subject[1:] != days.subject[:-1], True)
    following = np.where(is_last, nights.stop, np.roll(days.night, -1))
    chosen = (following > nights.start) & (days.participants >= search.model.options.min_participants)
    at = np.flatnonzero(chosen & (days.subject < days.count - 1) & ~np.isin(days.subject, passed))
    odds = odds_of(search, tracks, at + 1, with_episodes=False).sum(axis=1)
    at_an_edge = is_last[at] | (days.night[at] <= nights.start)
    episodes = odds_of(search, tracks, at[at_an_edge] + 1).sum(axis=1) - odds[at_an_edge]
    with_episodes = days.subject[at[at_an_edge][episodes > _NEAR_WITH_EPISODES * threshold]]
    doubtful = np.isin(days.subject[at], with_episodes) & (odds <= _NEAR * threshold)
    odds[doubtful] = odds_of(search, tracks, at[doubtful] + 1).sum(axis=1)
    near = at[odds > _NEAR * threshold]
    begun, ended = (np.bincount(each[near], minlength=nights.stop + 1) for each in (days.night, following))
    return np.cumsum(begun - ended)[:-1] > 0


def _first_testable_night(visits: Visits, options: Options) -> int:
    order, caseloads = stable_order(visits.evaluator), np.bincount(visits.evaluator)
    enough = (np.cumsum(caseloads) - caseloads + options.min_participants - 1)[caseloads >= options.min_participants]
    nights = np.sort(visits.night[order[enough]])
    return int(nights[MIN_EVALUATORS - 1]) if len(nights) >= MIN_EVALUATORS else len(visits.dates)
