"""Which case answers for a finding, so that it is no new fault."""

import datetime as dt
from collections.abc import Collection, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True, kw_only=True)
class Tonight:
    """What tracking has to know of a run, beside its findings."""

    day: dt.date
    left_out: Collection[tuple[int, dt.date]] = ()  # the cases whose windows it did not judge, each with its last day
    is_under_new_rule: bool = False  # or under another method than the last run
    remind_after_days: int = 7
    raise_again_after_days: int = 90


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


def closest(known: Finding, findings: Sequence[Finding]) -> Finding:
    return min(findings, key=lambda now: distance(now, known))


def distance(now: Finding, known: Finding) -> tuple[bool, bool, int]:
    days_apart = abs((now.start - known.start).days) if now.start and known.start else 0
    return not has_slots_within(now, known), now.side != known.side, days_apart


def seen_again(case: Case, findings: Sequence[Finding]) -> dict[int, Finding]:
    """A run's findings that are the case's own, by the place of their spell."""
    found: dict[int, list[Finding]] = {}
    for now in findings:
        places = [
            place
            for place, known in enumerate(case.findings)
            if is_same_fault(case, place, now)
            and not surely_began_since(now, known.last_date)
            and (has_slots_within(now, known) or not case.is_confirmed)
        ]
        if places:
            found.setdefault(min(places, key=lambda place: distance(now, case.findings[place])), []).append(now)
    return {place: closest(case.findings[place], some) for place, some in found.items()}


def refreshed(case: Case, findings: Sequence[Finding]) -> tuple[Spell, ...]:
    """The case's spells, with a run's figures where it shows them."""
    again = seen_again(case, findings)
    return tuple(
        spell.updated(again[place], is_confirmed=case.is_confirmed) if place in again else spell
        for place, spell in enumerate(case.spells)
    )


def _lies_in_ended_window(case: Case, known: Finding, now: Finding, night: Tonight) -> bool:
    repairs = left_out_by(case) if now.kind.source == "participants" else []
    if repairs and (case.number, repairs[0].fixed_on) not in night.left_out:
        return True  # only a run that knew of the end has judged the other measurements alone
    if (now.last_date or dt.date.max) <= (case.window.last or dt.date.max):
        return not repairs or now.subject in case.subjects
    if repairs or now.kind.is_witness:
        return False
    return not (began_since(now, known.last_date) or goes_on(now, known))


def _answered_until(case: Case, known: Finding) -> dt.date:
    return max(case.settled_on or case.opened_on, known.last_date or dt.date.min)
