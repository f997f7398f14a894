"""A night's tracking: from the cases and tonight's findings to what happens to the cases. It reads and writes nothing.

Each finding goes to the first of these that takes it:
1. the case that already follows it;
2. a case that follows the same fault under another subject, or from another source;
3. an unchecked case of its subject that overlaps it in time;
4. a new case.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from evalqc.study.cases.case import SETTLED, Case
from evalqc.study.cases.check import DEVICE_FAULT
from evalqc.study.cases.comparison import (
    began_since,
    began_together,
    has_same_origin,
    involves,
    is_alike,
    is_clearly_stronger,
    is_clearly_worse,
    share_measurements,
)
from evalqc.study.cases.events import Event, evidence_of
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.matching import (
    Match,
    Tonight,
    answers_for,
    is_same_fault,
    is_same_fault_elsewhere,
    overlaps,
    pair_up,
    persists,
    seen_again,
    share_days,
)
from evalqc.study.cases.windows import Spell
from evalqc.study.subject import Subject


@dataclass
class _Claim:
    """What one case takes of tonight's findings."""

    case: Case
    again: dict[int, Finding] = field(default_factory=dict)  # by the place of their spell
    added: list[Finding] = field(default_factory=list)  # further findings, which are news
    added_quietly: list[Finding] = field(default_factory=list)
    moves_to: Subject | None = None
    widens_to: Subject | None = None
    is_seen: bool = False


def decide(
    cases: Sequence[Case],
    findings: Sequence[Finding],
    night: Tonight,
    has_cleared: Callable[[Case], bool] = lambda case: False,
) -> list[Event]:
    """`has_cleared` says whether a case that has no finding tonight has lost it through a change of its records."""
    claims = [_Claim(case) for case in cases if case.merged_into is None]
    by_subject: dict[Subject, list[_Claim]] = defaultdict(list)
    for claim in claims:
        for subject in claim.case.concerns:
            by_subject[subject].append(claim)

    # Witnesses first: they say whose fault it is.
    loose = _claim_own(by_subject, sorted(findings, key=lambda now: not now.kind.is_witness), night)
    loose = [now for now in loose if not _claim_from_elsewhere(claims, now, night)]
    loose = [now for now in loose if not _claim_beside(by_subject[now.subject], now, night)]

    events = [event for claim in claims if claim.is_seen for event in _follow(claim, night)]
    unseen = (claim.case for claim in claims if not claim.is_seen and _can_clear(claim.case))
    events += [Event("case_cleared", {"case": case.number}) for case in unseen if has_cleared(case)]
    busy = {event.data["case"] for event in events if event.kind == "case_worsened"}
    for number, group in enumerate(_group_by_fault(loose), start=len(cases) + 1):
        own = [claim.case for claim in by_subject[group[0].subject] if claim.case.subject == group[0].subject]
        events.append(_open(number, group, own, busy, night))
        busy.update(events[-1].data["takes_over"])
    return events


def _claim_own(by_subject: dict[Subject, list[_Claim]], findings: Sequence[Finding], night: Tonight) -> list[Finding]:
    """Returns the findings that are left."""
    matches = [
        Match(claim.case, place, now)
        for now in findings
        for claim in by_subject[now.subject]
        for place in range(len(claim.case.spells))
        if is_same_fault(claim.case, place, now) and answers_for(claim.case, place, now, night)
    ]
    claims = {claim.case.number: claim for some in by_subject.values() for claim in some}
    for case, place, now in pair_up(matches):
        claims[case.number].is_seen, claims[case.number].again[place] = True, now
    for claim in filter(_is_partly_corrected, claims.values()):
        claim.is_seen, claim.again = False, {}
    taken = {id(now) for claim in claims.values() for now in claim.again.values()}
    taken |= {id(now) for case, place, now in matches if _is_part_of(claims[case.number], place, now)}
    return [now for now in findings if id(now) not in taken]


def _is_part_of(claim: _Claim, place: int, now: Finding) -> bool:
    """The rule may tell two findings apart where it saw one. A checked case keeps what staff have answered for."""
    if place not in claim.again or _is_unchecked(claim.case):
        return False
    is_within = claim.case.has_ended and claim.case.window.covers(now)
    return claim.case.is_dismissed or is_within or _coincide(now, claim.again[place])


def _is_partly_corrected(claim: _Claim) -> bool:
    """Some of what stood out when the correction was recorded has gone. What a correction leaves is a new case."""
    check = claim.case.check
    if not (check and check.correction) or check.repair:
        return False
    stood_out = (place for place, known in enumerate(claim.case.findings) if known.run_id == check.correction.last_run)
    return not claim.again.keys() >= set(stood_out)


def _claim_from_elsewhere(claims: Sequence[_Claim], now: Finding, night: Tonight) -> bool:
    """As data comes in, the blame for one fault can pass between an evaluator, their device and their site."""
    for claim in sorted(claims, key=lambda claim: (not _is_unchecked(claim.case), -claim.case.number)):
        case = claim.case
        if _is_their_faulty_device(case, now) and claim.widens_to in (None, now.subject):
            claim.is_seen, claim.widens_to = True, now.subject
            claim.added_quietly.append(now)
            return True
        for place in range(len(case.spells)):
            is_theirs = is_same_fault_elsewhere(case, place, now) and answers_for(case, place, now, night)
            if is_theirs and _claim_other_account(claim, place, now):
                claim.is_seen = True
                return True
    return False


def _is_their_faulty_device(case: Case, now: Finding) -> bool:
    """A device that was found faulty under one user's case was faulty for its other users too."""
    if case.check is None or case.check.result != DEVICE_FAULT or case.check.subject or now.subject in case.subjects:
        return False
    return (case.subject.kind, now.subject.kind) == ("evaluator", "device") and any(
        involves(known, now)
        and is_alike(now, known)
        and began_together(now, known)
        and overlaps(case, place, now)
        and not (is_clearly_worse(now, known) or began_since(now, known.last_date))
        for place, known in enumerate(case.findings)
    )


def _claim_other_account(claim: _Claim, place: int, now: Finding) -> bool:
    case, known = claim.case, claim.again.get(place, claim.case.findings[place])
    if place in claim.again and now.kind.source == known.kind.source:
        # Both stand out tonight, so they are two faults unless nothing tells them apart.
        return now.subject != known.subject and {*now.evaluators} == {*known.evaluators} and _coincide(now, known)
    is_stronger = now.subject not in case.subjects and is_clearly_stronger(now, known)
    if is_stronger and not _may_move(claim, now):
        return False
    if now.kind.source != known.kind.source:
        if _is_unchecked(case):
            claim.added.append(now)
            claim.moves_to = now.subject if is_stronger else claim.moves_to
        elif not (case.has_ended or case.is_dismissed):
            claim.added_quietly.append(now)
    elif is_stronger:
        claim.moves_to, claim.again[place] = now.subject, now
    return True


def _may_move(claim: _Claim, now: Finding) -> bool:
    """A checked case keeps its subject. So does one that holds anything else which is theirs."""
    case = claim.case
    still_theirs = any(again.subject != now.subject for again in claim.again.values()) and not now.kind.is_witness
    is_one_fault = all(began_together(known, case.findings[0]) for known in case.findings)
    return _is_unchecked(case) and is_one_fault and not still_theirs and claim.moves_to in (None, now.subject)


def _claim_beside(claims: Sequence[_Claim], now: Finding, night: Tonight) -> bool:
    for claim in reversed(claims):
        case = claim.case
        tonight = [claim.again.get(place, known) for place, known in enumerate(case.findings)] + claim.added
        if (claim.moves_to or case.subject) != now.subject or not any(_coincide(now, other) for other in tonight):
            continue
        if _is_old_to_staff(case, now, night):
            claim.added_quietly.append(now)
        elif _is_unchecked(case):
            claim.added.append(now)
        else:
            continue
        claim.is_seen = True
        return True
    return False


def _is_old_to_staff(case: Case, now: Finding, night: Tonight) -> bool:
    """What only a new rule can see, in data that staff have been told of, is no news."""
    if not night.is_under_new_rule or case.has_ended or now.kind.source != "participants":
        return False
    is_outdated = any(known.rule_version != now.rule_version for known in case.findings)
    return is_outdated and not began_since(now, case.settled_on or case.last_alert_on)


def _coincide(one: Finding, other: Finding) -> bool:
    return share_days(one, other.start, other.until)


def _is_unchecked(case: Case) -> bool:
    return case.check is None and case.state != "closed"


def _follow(claim: _Claim, night: Tonight) -> Iterator[Event]:
    case, further = claim.case, list(map(Spell.of, claim.added_quietly + claim.added))

    def event(kind: str, spells: Sequence[Spell], **data: Any) -> Event:
        return Event(kind, {"case": case.number, **data, **evidence_of([*spells, *further])})

    if claim.widens_to and case.check:
        check = replace(case.check, also=(*case.check.also, claim.widens_to))
        yield event("case_widened", case.spells, **claim.widens_to._asdict(), check=check.as_json())
    elif news := _news(claim, night):
        spells = [
            spell.updated(claim.again[place], is_confirmed=case.is_confirmed) if place in claim.again else spell
            for place, spell in enumerate(case.spells)
        ]
        yield event("case_worsened", spells, **news)
    elif not case.has_ended:
        spells, changed = _restate(claim)
        if changed or further:
            yield event("case_restated", spells, changed=changed or "findings")


def _news(claim: _Claim, night: Tonight) -> dict[str, Any] | None:
    """What staff have to hear of, as the details of its event."""
    case = claim.case
    if case.check and case.corrected_on and not case.repaired_on:  # which may take some days to reach the extract
        is_overdue = (night.day - case.corrected_on).days >= night.remind_after_days
        withdrawn = replace(case.check, correction=None).as_json()
        return {"new": [], "because": "uncorrected", "check": withdrawn} if is_overdue else None
    if case.has_ended or case.is_dismissed:
        return None
    pairs = [(now, case.findings[place]) for place, now in claim.again.items()]
    pairs += [(now, known) for now in claim.added for known in case.findings if now.pattern == known.pattern]
    worse = [now for now, known in pairs if has_same_origin(now, known) and is_clearly_worse(now, known)]
    new = [now.pattern for now in claim.added if now not in worse]
    if claim.moves_to:
        return {"new": new, "because": "moved", "about": claim.moves_to._asdict(), "was_about": case.subject._asdict()}
    if case.cleared_on:
        return {"new": new, "because": "returned"}
    return {"new": new} if new or worse else None


def _restate(claim: _Claim) -> tuple[list[Spell], str | None]:
    """Bring the spells in line without telling anyone; also returns what has changed, if anything has.

    The figures stay those that staff last heard of, so that a slow worsening is measured against them.
    """
    case, spells, changed = claim.case, list(claim.case.spells), None
    for place, now in claim.again.items():
        spell = spells[place]
        if not has_same_origin(now, spell.finding):
            steps = {"rule": spell.updated(now, is_confirmed=case.is_confirmed)}
        elif case.is_dismissed:
            continue
        else:
            steps = {"sites": spell.with_sites_of(now)} if {*now.sites} - {*case.sites} else {}
            # Only where tonight's estimate lies outside the window: the outer limits of every night's would creep.
            if not spell.window.covers(now) or _has_other_bounds(now, spell.finding):
                steps["window"] = steps.get("sites", spell).with_days_of(now, is_confirmed=case.is_confirmed)
        for what, restated in steps.items():
            if restated.as_json() != spell.as_json():
                spells[place], changed = restated, what
    return spells, changed


def _has_other_bounds(now: Finding, known: Finding) -> bool:
    if {*known.unmoved} - {*now.unmoved}:
        return True
    return now.until != known.until if now.kind.is_witness else (now.until is None) != (known.until is None)


def _can_clear(case: Case) -> bool:
    """A flag can also lapse by chance, or fade among newer data. Then the check is still due."""
    if case.cleared_on or case.repaired_on or any(finding.kind.is_witness for finding in case.findings):
        return False
    return bool(case.corrected_on) or not (case.is_dismissed or case.state == "closed")


def _group_by_fault(findings: Sequence[Finding]) -> list[list[Finding]]:
    """The first finding of a group gives its case a subject."""
    groups: list[list[Finding]] = []
    for now in findings:
        own = next((group for group in groups if any(_is_one_fault(now, other, group[0]) for other in group)), None)
        if own is None:
            groups.append([now])
        else:
            own.append(now)
    return groups


def _is_one_fault(now: Finding, other: Finding, first: Finding) -> bool:
    if now.subject == first.subject:
        return _coincide(now, other)
    is_witnessed = other.kind.is_witness and not now.kind.is_witness and share_measurements(now, other)
    return is_witnessed and is_alike(now, other) and began_together(now, other) and _coincide(now, other)


def _open(number: int, findings: Sequence[Finding], own: Sequence[Case], busy: set[int], night: Tonight) -> Event:
    """`own` are the subject's cases so far. Those with nothing left to do are closed, unless `busy` tonight."""
    earlier = own[-1] if own else None
    data = {
        "case": number,
        "about": findings[0].subject._asdict(),
        "earlier": earlier and earlier.number,
        "because": earlier and _why_again(earlier, findings, night),
        "takes_over": [case.number for case in own if case.status == SETTLED and case.number not in busy],
    }
    return Event("case_opened", data | evidence_of(list(map(Spell.of, findings))))


def _why_again(earlier: Case, findings: Sequence[Finding], night: Tonight) -> str:
    if earlier.has_ended:
        return "relapse"
    pairs = [(now, earlier.findings[place]) for place, now in seen_again(earlier, findings).items()]
    goes_on = any(persists(earlier, known, now, night) and not is_clearly_worse(now, known) for now, known in pairs)
    return "persists" if earlier.is_dismissed and goes_on else "new evidence"
