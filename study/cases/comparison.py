"""Hold a finding against an earlier one: is it the same fault, and is it worse, new, or going on?"""

import datetime as dt
import math

from evalqc.study.cases.findings import Finding

# A shift that has grown by less than this factor is the same fault measured again.
_CLEAR_GROWTH = 1.25
# Later measurements that show less than this share of a finding are nearer to sound than to faulty.
_STILL_THERE = 0.5
# Fewer new participants say too little about whether it goes on.
_LEAST_NEW_PARTICIPANTS = 5
# To take the blame from another subject, a finding has to make the data this many times likelier.
_CLEARLY_LIKELIER = 20
# Two estimates of one fault's first day can lie this far apart, beyond what each allows for.
_ONSETS_APART = dt.timedelta(days=30)


def is_alike(now: Finding, known: Finding) -> bool:
    """Of one family, in shared slots, and not the other way round. Days and subjects are not looked at."""
    is_akin = now.kind.family in (known.kind.family, known.kind.resembles) or now.kind.resembles == known.kind.family
    if not is_akin or not share_outcomes(now, known):
        return False
    is_opposite = _is_opposite(now, known)
    if now.side and known.side and now.side != known.side:
        return is_opposite  # one ear high and the other low are the same asymmetry, seen from its two ends
    return not is_opposite


def share_outcomes(now: Finding, known: Finding) -> bool:
    """A finding that names no outcomes is about all of them."""
    return not (now.outcomes and known.outcomes) or not {*now.outcomes}.isdisjoint(known.outcomes)


def has_slots_within(now: Finding, known: Finding) -> bool:
    """Judged by its strongest outcome: the weaker ones come and go from night to night."""
    return not (now.outcomes and known.outcomes) or now.outcome in known.outcomes


def has_same_origin(now: Finding, known: Finding) -> bool:
    """Figures from another rule, another method or another unit are no measure of a worsening."""
    then = known.unit_by_outcome
    same_units = all(then.get(outcome, unit) == unit for outcome, unit in now.unit_by_outcome.items())
    return same_units and (now.rule_version, now.method) == (known.rule_version, known.method)


def is_clearly_worse(now: Finding, known: Finding) -> bool:
    """It has turned round, or its whole interval lies beyond all that the known evidence allowed."""
    if not (now.kind.has_size and share_outcomes(now, known) and _share_a_scale(now, known)):
        return False
    if now.until and not began_since(now, known.last_date):
        return False  # it is over, and has only been measured better
    if _is_opposite(now, known) or now.shift * known.shift < 0:
        return not is_alike(now, known)
    dilution = 2 if now.side and not known.side else 1  # a one-sided fault shows at half its size over both sides
    least, most = (now.lower, known.upper) if now.shift > 0 else (-now.upper, -known.lower)
    return least > dilution * most and abs(now.shift) > _CLEAR_GROWTH * dilution * abs(known.shift)


def began_since(now: Finding, day: dt.date | None) -> bool:
    return now.onset is not None and day is not None and now.onset > day


def surely_began_since(now: Finding, day: dt.date | None) -> bool:
    return began_since(now, day) and (now.earliest_onset or dt.date.max) > (day or dt.date.max)


def began_together(one: Finding, other: Finding) -> bool:
    if one.start is None or other.start is None:
        return True
    doubts = (each.onset - each.earliest_onset for each in (one, other) if each.onset and each.earliest_onset)
    return abs(one.start - other.start) <= sum(doubts, _ONSETS_APART)


def goes_on(now: Finding, known: Finding) -> bool:
    """Whether measurements made since still show it. Old ones alone can keep a flag up long after a fault has ended."""
    if now.until or (now.last_date is not None and now.last_date == known.last_date):
        return False
    size, known_size, added = _size_of(now), _size_of(known), now.participants - known.participants
    starts_later = bool(now.first_date and known.first_date and now.first_date > known.first_date)
    if added < _LEAST_NEW_PARTICIPANTS and not starts_later:
        return False
    if not (size > 0 and known_size > 0 and _share_a_scale(now, known)):
        return True  # the sizes cannot be compared, and the flag stands
    later_size = size if starts_later else (now.participants * size - known.participants * known_size) / added
    return later_size >= _STILL_THERE * known_size


def share_measurements(now: Finding, known: Finding) -> bool:
    """Whether the findings of two subjects, or of two sources, rest on the same visits."""
    if now.subject.kind == known.subject.kind:
        return now.subject == known.subject
    if now.kind.is_witness != known.kind.is_witness:
        witness, seen = (now, known) if now.kind.is_witness else (known, now)
        return involves(seen, witness) and seen.follows != "person"
    return involves(now, known) and involves(known, now)


def involves(finding: Finding, other: Finding) -> bool:
    return other.subject.name in getattr(finding, f"{other.subject.kind}s", ())


def is_clearly_stronger(now: Finding, known: Finding) -> bool:
    """Whether `now` is much the better account of a fault that `known` blamed on another subject.

    z² is twice a log likelihood ratio, and grows in step with a fault's days. So the known z² is first carried forward
    to the new finding's last day: more data alone must not move the blame.
    """
    if now.kind.is_witness or known.kind.is_witness:
        return not known.kind.is_witness
    if now.kind.family != known.kind.family:
        return False  # their evidence is not on one scale
    growth = 1.0
    if known.start and known.last_date and now.last_date and not known.until:
        growth = max(((now.last_date - known.start).days + 1) / ((known.last_date - known.start).days + 1), 1)
    return _evidence_of(now) > growth * _evidence_of(known) + 2 * math.log(_CLEARLY_LIKELIER)


def _is_opposite(now: Finding, known: Finding) -> bool:
    """On one outcome that both have, since a fault may raise one outcome and lower another."""
    for one, other in ((now, known), (known, now)):
        size = dict(zip(other.outcomes, other.shifts, strict=False)).get(one.outcome, math.nan)
        if not math.isnan(size):
            return one.shift * size < 0
    return now.shift * known.shift < 0


def _evidence_of(finding: Finding) -> float:
    """z² of a shift. A pattern has no interval, so each participant counts for the excess that they show."""
    if finding.kind.has_size:
        return (finding.shift / finding.standard_error) ** 2 if finding.standard_error > 0 else math.nan
    scale = max(abs(finding.observed), abs(finding.expected))
    return finding.participants * (_size_of(finding) / scale) ** 2 if scale > 0 else math.nan


def _share_a_scale(now: Finding, known: Finding) -> bool:
    unit, known_unit = (each.unit_by_outcome.get(each.outcome) for each in (now, known))
    return unit == known_unit and (now.outcome == known.outcome or bool(unit))


def _size_of(finding: Finding) -> float:
    return abs(finding.shift if finding.kind.has_size else finding.observed - finding.expected)
