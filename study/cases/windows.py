"""A fault's window: the days on which it may have touched measurements, as the ledger tells it.

What a check has recorded stands. Otherwise the window is the widest that any recorded estimate allowed, so that a later
estimate can add to it and never takes from it.
"""

import datetime as dt
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

from evalqc.study.cases.case import NOTHING_FOUND, Case, rows_in
from evalqc.study.cases.findings import Finding
from evalqc.study.words import day

_INTERVAL_WIDTH = 3.92  # of a 95% interval, in standard errors
# The estimate of a change point misses by more than 20 / d² participants about once in a hundred times, where d is the
# shift in standard deviations of one participant.
_CHANGE_POINT_REACH = 20


@dataclass(frozen=True)
class Window:
    """From `first` to `last`, both included; None is no limit. Days outside the likely two are in it for safety."""

    first: dt.date | None
    likely_first: dt.date | None
    likely_last: dt.date | None
    last: dt.date | None

    @classmethod
    def estimated_by(cls, finding: Finding) -> Self:
        first = finding.onset and (finding.earliest_onset or _before(finding.onset, finding))
        return cls(first, finding.onset, finding.until, finding.until and (finding.latest_until or finding.until))

    def widened_by(self, newer: "Window", *, is_confirmed: bool) -> "Window":
        """Once a fault is confirmed as lasting, only a person ends it: lists may have been made from it."""
        last = _latest([self.last, newer.last]) if self.last or is_confirmed else newer.last
        return replace(newer, first=_earliest([self.first, newer.first]), last=last)

    def covers(self, finding: Finding) -> bool:
        """Whether the days on which the finding is likeliest to have lasted all lie within."""
        start = finding.onset or finding.first_date
        starts_within = self.first is None or (start is not None and self.first <= start)
        return starts_within and (self.last is None or (finding.until is not None and finding.until <= self.last))


def estimated_windows(case: Case) -> dict[str, Window]:
    """By pattern."""
    windows: dict[str, Window] = {}
    starts: dict[str, Finding] = {}  # whose onset is the likely one
    is_confirmed = False
    for entry in case.entries:
        for finding in map(Finding.from_row, rows_in(entry)):
            pattern, window = finding.pattern, Window.estimated_by(finding)
            # An onset after all that was flagged before is that of a worsening, or of a second spell.
            seen_until = starts[pattern].last_date if pattern in starts else None
            if not (finding.onset and seen_until and finding.onset > seen_until):
                starts[pattern] = finding
            window = windows.get(pattern, window).widened_by(window, is_confirmed=is_confirmed)
            windows[pattern] = replace(window, likely_first=starts[pattern].onset)
        if entry.kind == "case_action" and (entry.data.get("finding") or entry.data["action"] == "reopen"):
            is_confirmed = entry.data.get("finding") not in (None, NOTHING_FOUND)
    return windows


def windows_of(case: Case) -> dict[str, Window]:
    """For each of the case's findings, by its pattern."""
    estimated = estimated_windows(case)
    return {finding.pattern: _as_recorded(estimated[finding.pattern], case) for finding in case.findings}


def whole_window(case: Case) -> Window:
    windows = windows_of(case).values()
    return Window(
        _earliest(window.first for window in windows),
        _earliest(window.likely_first for window in windows),
        _latest(window.likely_last for window in windows),
        _latest(window.last for window in windows),
    )


def describe_window(case: Case) -> str | None:
    """None in a study without dates."""
    if not case.has_dates:
        return None
    window = whole_window(case)
    start = "their first measurement" if case.earlier is None else "their first measurement since any earlier repair"
    if window.first:
        start = f"{day(window.first)} ({'as recorded' if case.began else 'the earliest that it may have begun'})"
    if window.last is None:
        return f"From {start}, with no end yet."
    ends = {
        case.closed_on: "when the case was closed",
        case.corrected_on: "when the records were corrected",
        case.repair and case.repair.fixed_on: "the repair",
        case.ended: "as recorded",
    }
    return f"From {start} to {day(window.last)} ({ends.get(window.last, 'the latest that it may have ended')})."


def _as_recorded(window: Window, case: Case) -> Window:
    if case.began:
        window = replace(window, first=case.began, likely_first=case.began)
        if window.last and window.last < case.began:
            window = replace(window, likely_last=None, last=None)
    if case.ended:
        return replace(window, likely_last=case.ended, last=case.ended)
    stop = case.repair.fixed_on if case.repair else min(filter(None, [case.corrected_on, case.closed_on]), default=None)
    if stop is None:
        return window
    return replace(window, likely_last=min(window.likely_last or stop, stop), last=min(window.last or stop, stop))


def _before(onset: dt.date, finding: Finding) -> dt.date:
    """The early end of an onset for which the rule gave none: at most as far back again as the finding has lasted."""
    days = max(((finding.last_date or onset) - onset).days, 0) + 1
    share = 1.0
    if finding.is_shift and abs(finding.shift) > 0 and math.isfinite(finding.upper - finding.lower):
        # With n participants d² = z² / n, so 20 / d² of them are the share 20 / z². Two more allow for rounding.
        inverse_z = (finding.upper - finding.lower) / _INTERVAL_WIDTH / finding.shift
        share = min(_CHANGE_POINT_REACH * inverse_z**2 + 2 / max(finding.participants, 1), 1)
    return onset - dt.timedelta(days=math.ceil(share * days))


def _earliest(days: Iterable[dt.date | None]) -> dt.date | None:
    return min(days, key=lambda each: each or dt.date.min)


def _latest(days: Iterable[dt.date | None]) -> dt.date | None:
    return max(days, key=lambda each: each or dt.date.max)
