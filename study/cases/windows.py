"""A fault's window: the days on which it may have touched measurements.

What a check has recorded stands. Otherwise the window is the widest that any recorded estimate allowed, so that a later
estimate can add to it and never takes from it.
"""

import datetime as dt
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from evalqc.study.cases.check import Check, read_day
from evalqc.study.cases.comparison import began_since, began_together, is_alike, share_outcomes
from evalqc.study.cases.findings import Finding

# The estimate of a change point misses by more than 20 / d² participants about once in a hundred times, where d is the
# shift in standard deviations of one participant.
_CHANGE_POINT_REACH = 20
_DAYS = ("onset", "earliest_onset", "until", "latest_until")


@dataclass(frozen=True)
class Window:
    """From `first` to `last`, both included; None is no limit. Days outside the likely two are in it for safety."""

    first: dt.date | None = None
    likely_first: dt.date | None = None
    likely_last: dt.date | None = None
    last: dt.date | None = None

    @classmethod
    def estimated_by(cls, finding: Finding) -> Self:
        first = finding.onset and (finding.earliest_onset or _before(finding.onset, finding))
        return cls(first, finding.onset, finding.until, finding.until and (finding.latest_until or finding.until))

    @classmethod
    def spanning(cls, windows: Sequence["Window"]) -> Self:
        return cls(
            _earliest(window.first for window in windows),
            _earliest(window.likely_first for window in windows),
            _latest(window.likely_last for window in windows),
            _latest(window.last for window in windows),
        )

    def widened_by(self, newer: "Window", *, is_confirmed: bool) -> "Window":
        """Once a fault is confirmed as lasting, only a person ends it: lists may have been made from it."""
        last = _latest([self.last, newer.last]) if self.last or is_confirmed else newer.last
        return replace(newer, first=_earliest([self.first, newer.first]), last=last)

    def covers(self, finding: Finding) -> bool:
        """Whether the days on which the finding is likeliest to have lasted all lie within."""
        starts_within = self.first is None or (finding.start is not None and self.first <= finding.start)
        return starts_within and (self.last is None or (finding.until is not None and finding.until <= self.last))


@dataclass(frozen=True)
class Spell:
    """One finding as a case has followed it: the figures that staff last heard of, and every estimate of its days."""

    finding: Finding
    estimate: Window | None  # None while only the paper's method has seen it, which cannot tell when a fault began
    seen_from: dt.date | None  # the first day of any measurement in which it showed

    @classmethod
    def of(cls, finding: Finding) -> Self:
        return cls(finding, Window.estimated_by(finding) if _has_days(finding) else None, finding.first_date)

    @classmethod
    def from_json(cls, row: dict[str, Any]) -> Self:
        window = row["window"] and Window(**{name: read_day(value) for name, value in row["window"].items()})
        return cls(Finding.from_row(row), window, read_day(row["seen_from"]))

    def as_json(self) -> dict[str, Any]:
        return self.finding.as_json() | {"window": self.estimate and vars(self.estimate), "seen_from": self.seen_from}

    @property
    def window(self) -> Window:
        return self.estimate or Window()

    def with_days_of(self, now: Finding, *, is_confirmed: bool) -> "Spell":
        if not _has_days(now):
            return self
        estimate = Window.estimated_by(now)
        if self.estimate or is_confirmed:
            estimate = self.window.widened_by(estimate, is_confirmed=is_confirmed)
        if self.estimate and began_since(now, self.finding.last_date):  # that is the onset of a worsening
            estimate = replace(estimate, likely_first=self.estimate.likely_first)
        seen_from = min(filter(None, [self.seen_from, now.first_date]), default=None)
        unmoved = tuple(name for name in self.finding.unmoved if name in now.unmoved)  # so that nobody drops out
        return Spell(replace(self.finding, unmoved=unmoved, **_days_of(now)), estimate, seen_from)

    def with_sites_of(self, now: Finding) -> "Spell":
        """A site that could see a case always can."""
        return replace(self, finding=replace(self.finding, sites=tuple(dict.fromkeys(self.finding.sites + now.sites))))

    def updated(self, now: Finding, *, is_confirmed: bool) -> "Spell":
        """With the figures of `now`. The slots of a confirmed fault stand."""
        spell = self.with_days_of(now, is_confirmed=is_confirmed).with_sites_of(now)
        known = spell.finding
        if is_confirmed and now.side != known.side:
            return spell
        finding = replace(now, sites=known.sites, **_days_of(known))
        return replace(spell, finding=_on_outcomes_of(known, finding) if is_confirmed else finding)


def windows_of(spells: Sequence[Spell], check: Check | None, stop: dt.date | None) -> tuple[Window, ...]:
    """One for each spell. `stop` is the day of the repair, the correction or the closing."""
    return tuple(_as_recorded(_estimate(spell, spells), check, stop) for spell in spells)


def _estimate(spell: Spell, spells: Sequence[Spell]) -> Window:
    own = spell.finding
    for other in (other for other in spells if other is not spell):
        found = other.finding
        if found.kind.is_witness and not own.kind.is_witness and is_alike(found, own) and began_together(found, own):
            return other.window
        replaces_it = found.kind.family == own.kind.family and share_outcomes(found, own)
        if replaces_it and not own.until and began_since(found, own.last_date):  # nothing shows that it lasted so long
            return replace(spell.window, likely_last=own.last_date)
    return spell.window


def _as_recorded(window: Window, check: Check | None, stop: dt.date | None) -> Window:
    if check and check.began:
        window = replace(window, first=check.began, likely_first=check.began)
        if window.last and window.last < check.began:
            window = replace(window, likely_last=None, last=None)
    if check and check.ended:
        return replace(window, likely_last=check.ended, last=check.ended)
    if stop is None:
        return window
    return replace(window, likely_last=min(window.likely_last or stop, stop), last=min(window.last or stop, stop))


def _has_days(finding: Finding) -> bool:
    return finding.detectors != ("paper",)


def _days_of(finding: Finding) -> dict[str, Any]:
    return {name: getattr(finding, name) for name in _DAYS}


def _on_outcomes_of(known: Finding, now: Finding) -> Finding:
    sizes, units = dict(zip(now.outcomes, now.shifts, strict=False)), known.unit_by_outcome | now.unit_by_outcome
    return replace(
        now,
        outcomes=known.outcomes,
        all_outcomes=known.all_outcomes,
        unmoved=known.unmoved,
        shifts=tuple(sizes.get(outcome, math.nan) for outcome in known.outcomes) if sizes else (),
        units=tuple(units.get(outcome, "") for outcome in known.outcomes),
    )


def _before(onset: dt.date, finding: Finding) -> dt.date:
    """The early end of an onset for which the rule gave none: at most as far back again as the finding has lasted."""
    days = max(((finding.last_date or onset) - onset).days, 0) + 1
    share = 1.0
    if abs(finding.shift) > 0 and math.isfinite(finding.standard_error) and finding.kind.has_size:
        # With n participants d² = z² / n, so 20 / d² of them are the share 20 / z². Two more allow for rounding.
        inverse_z = finding.standard_error / finding.shift
        share = min(_CHANGE_POINT_REACH * inverse_z**2 + 2 / max(finding.participants, 1), 1)
    return onset - dt.timedelta(days=math.ceil(share * days))


def _earliest(days: Iterable[dt.date | None]) -> dt.date | None:
    return min(days, key=lambda each: each or dt.date.min)


def _latest(days: Iterable[dt.date | None]) -> dt.date | None:
    return max(days, key=lambda each: each or dt.date.max)
