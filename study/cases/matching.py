"""Which case answers for a finding, so that it is no new fault."""

import datetime as dt
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from evalqc.study.cases.case import Case
from evalqc.study.cases.comparison import (
    began_since,
    began_together,
    goes_on,
    has_same_origin,
    has_slots_within,
    is_alike,
    is_clearly_worse,
    share_measurements,
    surely_began_since,
)
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.judgement import left_out_by
from evalqc.study.cases.windows import Spell
from evalqc.study.store.repairs import Repair
from evalqc.study.subject import Subject


@dataclass(frozen=True, kw_only=True)
class Tonight:
    """What tracking has to know of a run, beside its findings."""

    day: dt.date
    left_out: Collection[Repair] = ()  # what it did not judge
    is_under_new_rule: bool = False  # or under another method than the last run
    remind_after_days: int = 7
    raise_again_after_days: int = 90

    def knew_of(self, repair: Repair) -> bool:
        return (repair.case, repair.subject, repair.fixed_on) in self._known

    @cached_property
    def _known(self) -> set[tuple[int, Subject, dt.date]]:
        return {(repair.case, repair.subject, repair.fixed_on) for repair in self.left_out}


class Match(NamedTuple):
    """A finding that could be the case's spell at that place."""

    case: Case
    place: int
    now: Finding


def is_same_fault(case: Case, place: int, now: Finding) -> bool:
    """Whether `now` is the case's spell at that place, seen again by the same source in the same subject."""
    known = case.spells[place].finding
    is_theirs = now.subject == known.subject or now.subject in case.subjects
    return is_theirs and now.kind.source == known.kind.source and is_alike(now, known) and overlaps(case, place, now)


def is_same_fault_elsewhere(case: Case, place: int, now: Finding) -> bool:
    """Whether `now` is that spell, blamed on another subject or seen by another source."""
    known = case.spells[place].finding
    if (now.subject, now.kind.source) == (known.subject, known.kind.source):
        return False
    is_then = began_together(now, known) or (known.kind.is_witness and case.windows[place].covers(now))
    return is_then and is_alike(now, known) and share_measurements(now, known) and overlaps(case, place, now)


def overlaps(case: Case, place: int, now: Finding) -> bool:
    window, spell = case.windows[place], case.spells[place]
    last = min(filter(None, [spell.finding.until, window.last if case.is_confirmed else None]), default=None)
    return share_days(now, window.first, last)


def share_days(finding: Finding, first: dt.date | None, last: dt.date | None) -> bool:
    return (finding.start or dt.date.min) <= (last or dt.date.max) and (finding.until or dt.date.max) >= (
        first or dt.date.min
    )


def answers_for(case: Case, place: int, now: Finding, night: Tonight) -> bool:
    """Whether the case leaves nothing new in `now`, which is the same fault as its spell at that place."""
    known = case.spells[place].finding
    if case.corrected_on and not case.repaired_on:
        return not case.cleared_on and not began_since(now, known.last_date)
    if case.has_ended:
        return _lies_in_ended_window(case, known, now, night)
    if now.kind.source != known.kind.source:
        return case.is_intended or not case.is_dismissed
    if night.is_under_new_rule and not has_same_origin(now, known):
        return True
    is_worse = has_same_origin(now, known) and is_clearly_worse(now, known)
    if case.is_dismissed:
        began_later = (now.start or dt.date.min) > _answered_until(case, known)
        return not (is_worse or began_later or (persists(case, known, now, night) and not case.is_intended))
    if case.is_confirmed:
        is_elsewhere = not has_slots_within(now, known) or (is_worse and now.side != known.side)
        return not (is_elsewhere or began_since(now, known.last_date))
    return not (surely_began_since(now, known.last_date) or (is_worse and began_since(now, known.last_date)))


def persists(case: Case, known: Finding, now: Finding, night: Tonight) -> bool:
    """A dismissed finding goes on, and either the evidence has doubled or it has lasted `raise_again_after_days`."""
    lasted = ((now.last_date or night.day) - _answered_until(case, known)).days
    is_time = now.participants >= 2 * known.participants or 0 < night.raise_again_after_days <= lasted
    return is_time and goes_on(now, known)


def pair_up(matches: Iterable[Match]) -> list[Match]:
    """The best matches, such that no spell and no finding is in two."""
    chosen, spells, findings = [], set(), set()
    for match in sorted(matches, key=_misfit):
        if (spell := (match.case.number, match.place)) not in spells and id(match.now) not in findings:
            chosen.append(match)
            spells.add(spell)
            findings.add(id(match.now))
    return chosen


def seen_again(case: Case, findings: Sequence[Finding]) -> dict[int, Finding]:
    """A run's findings that are the case's own, by the place of their spell."""
    return {match.place: match.now for match in pair_up(_matches(case, findings))}


def share_out(cases: Sequence[Case], findings: Sequence[Finding]) -> dict[int, list[Finding]]:
    """A run's findings by the number of their case. Two cases of one subject must not take each other's."""
    by_subject, own = defaultdict[Subject, list[Finding]](list), defaultdict[int, list[Finding]](list)
    for finding in findings:
        by_subject[finding.subject].append(finding)
    concerned = ((case, subject) for case in cases if case.merged_into is None for subject in case.concerns)
    for match in pair_up(match for case, subject in concerned for match in _matches(case, by_subject[subject])):
        own[match.case.number].append(match.now)
    return dict(own)


def refreshed(case: Case, findings: Sequence[Finding]) -> tuple[Spell, ...]:
    """The case's spells, with a run's figures where it shows them."""
    again = seen_again(case, findings)
    return tuple(
        spell.updated(again[place], is_confirmed=case.is_confirmed) if place in again else spell
        for place, spell in enumerate(case.spells)
    )


def _matches(case: Case, findings: Sequence[Finding]) -> Iterator[Match]:
    for now in findings:
        for place, known in enumerate(case.findings):
            is_within = has_slots_within(now, known) or not case.is_confirmed
            if is_within and is_same_fault(case, place, now) and not surely_began_since(now, known.last_date):
                yield Match(case, place, now)


def _misfit(match: Match) -> tuple[int, ...]:
    """Of cases that fit alike, one that is still being followed up comes first, and then the latest."""
    case, now, known = match.case, match.now, match.case.findings[match.place]
    return (
        now.subject != known.subject,
        now.side != known.side,
        not has_slots_within(now, known),
        2 * len({*now.outcomes} & {*known.outcomes}) <= len({*now.outcomes, *known.outcomes}),
        not began_together(now, known),
        case.is_dismissed or case.has_ended,
        abs((now.start - known.start).days) if now.start and known.start else 0,
        -case.number,
    )


def _lies_in_ended_window(case: Case, known: Finding, now: Finding, night: Tonight) -> bool:
    repairs = left_out_by(case) if now.kind.source == "participants" else []
    if not all(map(night.knew_of, repairs)):
        return True  # only a run that knew of the end has judged the other measurements alone
    if (now.last_date or dt.date.max) <= (case.window.last or dt.date.max):
        return not repairs or now.subject in case.subjects
    if repairs or now.kind.is_witness:
        return False
    return not (began_since(now, known.last_date) or goes_on(now, known))


def _answered_until(case: Case, known: Finding) -> dt.date:
    return max(case.settled_on or case.opened_on, known.last_date or dt.date.min)
