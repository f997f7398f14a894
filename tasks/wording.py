"""A finding in plain words, the same in alerts, the report and the terminal. Everything here is plain text."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from evalqc.study.settings import Study

_NAMES_SHOWN = 8


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A row of the `flags` or `watch` table, with None for what is missing."""

    evaluator: str | None
    device: str | None
    outcome: str
    outcomes: tuple[str, ...]
    side: str | None
    detectors: tuple[str, ...]
    participants: int
    shift: float
    lower: float
    upper: float
    onset: dt.date | None
    first_date: dt.date | None
    last_date: dt.date | None
    devices: tuple[str, ...]
    evaluators: tuple[str, ...]
    follows: str | None

    @classmethod
    def from_row(cls, row: dict[str, Any]) -> Self:
        """From a table's row, or from the JSON that the ledger keeps of one."""
        lists = {name: _items(row[name]) for name in ("outcomes", "detectors", "devices", "evaluators")}
        days = {name: _day(row[name]) for name in ("onset", "first_date", "last_date")}
        texts = {name: _text(row[name]) for name in ("evaluator", "device", "outcome", "side", "follows")}
        numbers = {name: math.nan if pd.isna(row[name]) else float(row[name]) for name in ("shift", "lower", "upper")}
        fields: dict[str, Any] = {**lists, **days, **texts, **numbers}
        return cls(participants=int(row["participants"]), **fields)


def findings_in(table: pd.DataFrame) -> list[Finding]:
    return [Finding.from_row(row) for row in table.to_dict("records")]


@dataclass(frozen=True)
class Wording:
    """The study's own terms: a measurement other than hearing gets no audiometry words."""

    unit: str = ""
    audiometry: bool = False

    @classmethod
    def of(cls, study: Study) -> Self:
        unit = study.values.unit or ""
        # A difference between two levels in dB HL is in plain dB.
        return cls("dB" if study.is_audiometry and unit in ("", "dB HL") else unit, study.is_audiometry)

    @property
    def evaluator(self) -> str:
        return "audiologist" if self.audiometry else "evaluator"

    @property
    def device(self) -> str:
        return "audiometer" if self.audiometry else "device"

    def subject(self, evaluator: str | None, device: str | None) -> str:
        return f"{self.device} {device}" if evaluator is None else f"{self.evaluator} {evaluator}"

    def side(self, side: str) -> str:
        return f"{side} ear" if self.audiometry and side in ("left", "right") else side

    def amount(self, value: float) -> str:
        return f"{self.number(value)} {self.unit}".strip()

    def number(self, value: float, like: float | None = None) -> str:
        """One decimal for hearing; otherwise three significant digits, or as many decimals as `like` would get."""
        if not math.isfinite(value):
            return "unknown"
        size = abs(like or value)
        decimals = 1 if self.audiometry or size == 0 else max(0, 2 - math.floor(math.log10(size)))
        return f"{round(value, decimals) + 0.0:,.{min(decimals, 12)}f}"

    def headline(self, finding: Finding) -> str:
        """Such as `reads 9.8 dB high`."""
        size, direction = self.amount(abs(finding.shift)), "high" if finding.shift > 0 else "low"
        return f"reads {size} {direction}" if self.unit else f"reads {direction} by {size}"

    def evidence(self, finding: Finding) -> list[str]:
        """What was seen, as sentences: size, place, time, and whether it follows the device or the person."""
        low, high = (finding.lower, finding.upper) if finding.shift > 0 else (-finding.upper, -finding.lower)
        interval = f"{self.number(low, finding.shift)} to {self.number(high, finding.shift)}"
        side = f", {self.side(finding.side)} only" if finding.side else ""
        sentences = [
            f"{capitalised(self.subject(finding.evaluator, finding.device))} reads {self.amount(abs(finding.shift))} "
            f"{'higher' if finding.shift > 0 else 'lower'} than the others {'at' if self.audiometry else 'on'} "
            f"{finding.outcome}{side} (95% interval {interval}; "
            f"{counted(finding.participants, 'participant')})."
        ]
        if others := [outcome for outcome in finding.outcomes if outcome != finding.outcome]:
            sentences.append(f"Also affected: {listing(others)}.")
        if finding.onset:
            sentences.append(f"The shift began around {day(finding.onset)}.")
        elif finding.first_date and finding.last_date and finding.first_date < finding.last_date:
            sentences.append(f"It shows in measurements from {day(finding.first_date)} to {day(finding.last_date)}.")
        return [*sentences, *self._attribution(finding)]

    def action(self, finding: Finding) -> str:
        """Such as `Check audiometer D33 (audiologist A33)`."""
        subject = self.subject(finding.evaluator, finding.device)
        if finding.evaluator is None:
            return f"Check {subject}"
        if finding.follows == "person" or not (finding.devices or self.audiometry):
            return f"Check the technique and equipment of {subject}"
        if len(finding.devices) == 1:
            return f"Check {self.device} {finding.devices[0]} ({subject})"
        return f"Check the {self.device}{'s' if finding.devices else ''} of {subject}"

    def _attribution(self, finding: Finding) -> list[str]:
        if finding.evaluator is None and finding.follows == "inseparable":
            return [f"The data cannot tell the {self.device} from those who used it: {listing(finding.evaluators)}."]
        if finding.evaluator is None:
            return [f"The shift follows the {self.device}, which was used by {listing(finding.evaluators)}."]
        if not finding.devices:
            return []
        devices = f"{self.device}{'s' if len(finding.devices) > 1 else ''} {listing(finding.devices)}"
        if finding.follows == "device":
            return [f"The shift follows {devices}, not the person."]
        if finding.follows == "person":
            return [f"The shift follows the person, not {devices}."]
        return [f"The data cannot tell the person from {devices}."]


def listing(names: Sequence[str]) -> str:
    if len(names) > _NAMES_SHOWN:
        return f"{', '.join(names[: _NAMES_SHOWN - 1])} and {len(names) - _NAMES_SHOWN + 1} more"
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else "".join(names)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def day(date: dt.date) -> str:
    return f"{date.day} {date:%B %Y}"


def _items(value: Any) -> tuple[str, ...]:
    return () if value is None else tuple(map(str, value))


def _day(value: Any) -> dt.date | None:
    return None if pd.isna(value) else pd.Timestamp(value).date()


def _text(value: Any) -> str | None:
    return None if pd.isna(value) or value == "" else str(value)
