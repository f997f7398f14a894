"""A finding: what was seen in one subject, as a run's tables and the ledger hold it."""

import dataclasses
import datetime as dt
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from evalqc.study.cases.kinds import EVENTS, SHIFT, FindingKind, kind_called
from evalqc.study.subject import Subject
from evalqc.study.words import day

FINDING_TABLES = ("control_findings", "flags", "patterns")  # those whose rows open cases

_INTERVAL_WIDTH = 3.92  # of a 95% interval, in standard errors
_LISTS = ("outcomes", "detectors", "devices", "evaluators", "sites", "moved", "unmoved", "units")
_DAYS = ("onset", "until", "earliest_onset", "latest_until", "first_date", "last_date")
_NUMBERS = ("shift", "lower", "upper", "observed", "expected", "ratio")
_TEXTS = (
    *("evaluator", "device", "site", "outcome", "side", "follows", "basis", "caveat", "headline", "seen"),
    *("run_id", "method", "device_checks"),
)


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A row of `flags`, `watch` or `patterns`. What it lacks is None, empty or NaN: a pattern has no `shift`."""

    evaluator: str | None
    device: str | None
    site: str | None = None
    pattern: str = SHIFT
    outcome: str
    outcomes: tuple[str, ...]
    side: str | None
    detectors: tuple[str, ...]
    participants: int
    shift: float
    lower: float
    upper: float
    onset: dt.date | None
    until: dt.date | None = None  # the last day of a fault that has ended
    earliest_onset: dt.date | None = None  # `onset` and `until` are estimates: these two are as far out as they may lie
    latest_until: dt.date | None = None
    first_date: dt.date | None
    last_date: dt.date | None
    devices: tuple[str, ...]
    evaluators: tuple[str, ...]
    sites: tuple[str, ...] = ()
    follows: str | None
    basis: str | None = None
    beyond_spread: bool | None = None
    caveat: str | None = None
    observed: float = math.nan
    expected: float = math.nan
    headline: str | None = None
    seen: str | None = None
    drifting: bool = False
    shifts: tuple[float, ...] = ()  # on each of `outcomes`
    all_outcomes: bool = False
    ratio: float = math.nan  # of the odds or the rates of events
    outcome_kind: str | None = None  # yes-no or count, for a shift in such an outcome
    moved: tuple[str, ...] = ()  # when the whole study has moved: the evaluators who clearly did
    unmoved: tuple[str, ...] = ()  # and those who clearly did not
    device_checks: str | None = None  # what the device log says of a shift in the participants, such as `steady`
    fault: int = 1  # which of its subject's faults it is, in its own run's tables

    # Where the figures are from. A case adds these, since it keeps a finding while the settings change.
    run_id: str | None = None
    rule_version: int | None = None
    method: str | None = None
    units: tuple[str, ...] = ()  # of each of `outcomes`

    @classmethod
    def from_row(cls, row: dict[str, Any]) -> Self:
        """From a table's row, or from the JSON that the ledger keeps of one, in any released format."""
        fields: dict[str, Any] = {
            **{name: _items(row.get(name)) for name in _LISTS},
            **{name: _day(row.get(name)) for name in _DAYS},
            **{name: _text(row.get(name)) for name in _TEXTS},
            **{name: math.nan if pd.isna(row.get(name)) else float(row[name]) for name in _NUMBERS},
            **{name: bool(row.get(name)) and not pd.isna(row.get(name)) for name in ("drifting", "all_outcomes")},
            "shifts": _numbers(row.get("shifts")),
            "beyond_spread": None if pd.isna(row.get("beyond_spread")) else bool(row["beyond_spread"]),
            "fault": 1 if pd.isna(row.get("fault")) else int(row["fault"]),
            "rule_version": row.get("rule_version"),
            "outcome_kind": _outcome_kind(row),
        }
        return cls(pattern=row.get("pattern") or SHIFT, participants=int(row["participants"]), **fields)

    @property
    def subject(self) -> Subject:
        return Subject(self.evaluator, self.device, self.site)

    @property
    def kind(self) -> FindingKind:
        return kind_called(EVENTS if self.pattern == SHIFT and self.outcome_kind else self.pattern)

    @property
    def start(self) -> dt.date | None:
        """Its likeliest first day; None in a study without dates."""
        return self.onset or self.first_date

    @property
    def standard_error(self) -> float:
        return (self.upper - self.lower) / _INTERVAL_WIDTH

    @property
    def unit_by_outcome(self) -> dict[str, str]:
        return dict(zip(self.outcomes, self.units, strict=False))

    def as_json(self) -> dict[str, Any]:
        def finite(value: Any) -> Any:
            return None if isinstance(value, float) and not math.isfinite(value) else value

        return {name: finite(value) for name, value in dataclasses.asdict(self).items()} | {
            "shifts": tuple(map(finite, self.shifts))
        }


def with_origin(finding: Finding, run_id: str | None, rule_version: int, settings: dict[str, Any]) -> Finding:
    """`settings` are the run's, as its manifest has them."""

    def unit_of(outcome: str) -> str:
        own = settings_of_outcome(settings, outcome)
        return own.get("unit") or ("" if own.get("kind") else settings.get("values", {}).get("unit") or "")

    method, units = settings.get("detection", {}).get("method"), tuple(map(unit_of, finding.outcomes))
    return dataclasses.replace(finding, run_id=run_id, rule_version=rule_version, method=method, units=units)


def settings_of_outcome(settings: dict[str, Any], outcome: str) -> dict[str, Any]:
    """An outcome that is only a column's name has none."""
    own = settings.get("outcomes", {}).get(outcome)
    return own if isinstance(own, dict) else {}


def when(onset: dt.date | None, until: dt.date | None) -> str:
    """Such as `, since about 3 July 2025`; empty for a fault that has always been there."""
    if until is None:
        return f", since about {day(onset)}" if onset else ""
    return (
        f", from about {day(onset)} until about {day(until)}" if onset else f", from the start until about {day(until)}"
    )


def findings_in(table: pd.DataFrame) -> list[Finding]:
    names, rows = table.columns.tolist(), table.to_numpy(object) if len(table) else ()
    return [Finding.from_row(dict(zip(names, row, strict=True))) for row in rows]


def findings_to_check(read_table: Callable[[str], pd.DataFrame]) -> dict[Subject, list[Finding]]:
    """Each subject that needs a check, with their findings: the shift first, then the patterns, strongest first."""
    by_subject: dict[Subject, list[Finding]] = {}
    for finding in (finding for name in FINDING_TABLES for finding in findings_in(read_table(name))):
        by_subject.setdefault(finding.subject, []).append(finding)
    return by_subject


def _outcome_kind(row: dict[str, Any]) -> str | None:
    """Formats up to 3 have it only in the words of `seen`."""
    seen = _text(row.get("seen"))
    if (kind := _text(row.get("outcome_kind"))) or not seen or (row.get("pattern") or SHIFT) != SHIFT:
        return kind
    return "count" if "rate ratio" in seen else "yes-no"


def _items(value: Any) -> tuple[str, ...]:
    return () if value is None or isinstance(value, float) else tuple(map(str, value))


def _numbers(value: Any) -> tuple[float, ...]:
    return (
        ()
        if value is None or isinstance(value, float)
        else tuple(math.nan if pd.isna(each) else float(each) for each in value)
    )


def _day(value: Any) -> dt.date | None:
    return None if pd.isna(value) else pd.Timestamp(value).date()


def _text(value: Any) -> str | None:
    return None if pd.isna(value) or value == "" else str(value)
