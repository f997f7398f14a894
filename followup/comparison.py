"""Hold tonight's finding against the one that a case knows: is it worse, new, lasting, or the same data again?"""

import datetime as dt

import numpy as np
import pandas as pd

from evalqc.followup.repairs import made_by
from evalqc.study.cases.case import Case
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.windows import whole_window
from evalqc.study.hashing import hash_rows
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

# A shift that has grown by less than this share is the same fault measured again.
_CLEAR_GROWTH = 1.25
# Later measurements that show less than this share of a finding are nearer to sound than to faulty.
_STILL_THERE = 0.5
# Fewer new participants say too little about whether it goes on.
_LEAST_NEW_PARTICIPANTS = 5
# Every study corrects a stray value now and then. A change to this share of the visits is aimed at them.
_LEAST_SHARE_CHANGED = 0.1


def is_clearly_worse(now: Finding, known: Finding, *, one_unit: bool) -> bool:
    """The whole interval lies beyond all that the known evidence allowed, or on the other side of zero."""
    if not now.is_shift or (now.outcome != known.outcome and not one_unit):
        return False
    if now.until and not began_since(now, known.last_date):
        return False  # it is over, and has only been measured better
    if now.shift * known.shift < 0:
        # One ear reading high and the other reading low are the same asymmetry seen from its two ends.
        return now.side == known.side
    dilution = 2 if now.side and not known.side else 1  # a one-sided fault shows at half its size over both sides
    least, most = (now.lower, known.upper) if now.shift > 0 else (-now.upper, -known.lower)
    return least > dilution * most and abs(now.shift) > _CLEAR_GROWTH * dilution * abs(known.shift)


def began_since(now: Finding, day: dt.date | None) -> bool:
    return now.onset is not None and day is not None and now.onset > day


def goes_on(now: Finding, known: Finding, *, one_unit: bool) -> bool:
    """Whether measurements made since still show it. Old ones alone can keep a flag up long after a fault has ended."""
    if now.until or (now.last_date is not None and now.last_date == known.last_date):
        return False
    size, known_size, added = _size_of(now), _size_of(known), now.participants - known.participants
    starts_later = bool(now.first_date and known.first_date and now.first_date > known.first_date)
    if added < _LEAST_NEW_PARTICIPANTS and not starts_later:
        return False
    if not (size > 0 and known_size > 0) or (now.outcome != known.outcome and not one_unit):
        return True  # the sizes cannot be compared, and the flag stands
    later_size = size if starts_later else (now.participants * size - known.participants * known_size) / added
    return later_size >= _STILL_THERE * known_size


def rests_on_same_data(now: Finding, known: Finding) -> bool:
    """Whether two subjects' findings are one fault, blamed on the evaluator, the device or the site in turn."""
    start = now.onset or now.first_date
    if now.pattern != known.pattern or now.subject.kind == known.subject.kind:
        return False
    if start and known.last_date and start > known.last_date:
        return False
    is_opposite = now.shift * known.shift < 0 and now.side == known.side
    return not is_opposite and _involves(now, known) and _involves(known, now)


def _involves(finding: Finding, other: Finding) -> bool:
    return other.subject.name in getattr(finding, f"{other.subject.kind}s", ())


def _size_of(finding: Finding) -> float:
    return abs(finding.shift if finding.is_shift else finding.observed - finding.expected)


def were_changed(case: Case, then: pd.DataFrame, now: pd.DataFrame, *, has_participants: bool) -> bool:
    """Whether many of the case's visits have other values `now`. A value that has only gone does not count."""
    last_seen = max(filter(None, (finding.last_date for finding in case.findings)), default=None)
    is_outside = (then["date"] < pd.Timestamp(whole_window(case).likely_first)) | (
        then["date"] > pd.Timestamp(last_seen)
    )
    then, now = then[made_by(then, case.subject) & ~is_outside], now[made_by(now, case.subject)]
    if all(finding.outcomes for finding in case.findings):
        now = now[now["outcome"].isin([outcome for finding in case.findings for outcome in finding.outcomes])]
    visit = ["participant", "date", "occasion"] if has_participants else ["date"]
    covariates = [name for name in now if name.startswith(COVARIATE_PREFIX) and name in then]
    cell = [*visit, "outcome", "side", "value", *covariates]
    known = np.unique(hash_rows(then[visit]))
    now = now[now["value"].notna() & np.isin(hash_rows(now[visit]), known)]
    changed = now[~np.isin(hash_rows(now[cell]), hash_rows(then[cell]))]
    return len(changed) > 0 and len(np.unique(hash_rows(changed[visit]))) >= _LEAST_SHARE_CHANGED * len(known)
