"""The log beside the extract: who was measured on each device, and whether it had been checked."""

import datetime as dt
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes
from evalqc.detect.blocks import block_starts
from evalqc.detect.controls.checks import as_dates, day_numbers
from evalqc.detect.controls.rule import LogResults
from evalqc.detect.controls.tables import Columns, stack
from evalqc.study.cases.findings import Finding
from evalqc.study.subject import WHOLE_STUDY, Subject

_VISIT = ["participant", "evaluator", "device", "site", "date"]
_NONE = np.zeros(0, np.intp)


class Usage:
    """`measurements` are the usable ones, and `devices` those of the log.

    Where the extract names no device, the log's are its evaluators' own or, if there is just one, everyone's.
    """

    def __init__(self, measurements: pd.DataFrame, devices: list[str], *, has_devices: bool) -> None:
        visits = measurements[_VISIT].take(block_starts(measurements, _VISIT))
        self.visits, self.checked = visits[visits["date"].notna()], devices
        self.is_everyones = (
            not has_devices and len(devices) == 1 and devices[0] not in visits["evaluator"].cat.categories
        )
        self.column = "device" if has_devices else "evaluator"
        self._days = day_numbers(self.visits["date"])

    @cached_property
    def rows(self) -> dict[str, Codes]:
        """Those of `visits`, by device."""
        if self.is_everyones:
            return {self.checked[0]: np.arange(len(self.visits))}
        return dict(self.visits.groupby(self.column, observed=True).indices)

    @property
    def first_day(self) -> int | None:
        return int(self._days.min()) if len(self._days) else None

    def subject_of(self, device: str) -> Subject:
        if self.is_everyones:
            return WHOLE_STUDY
        return (
            Subject(evaluator=device) if self.column == "evaluator" and device in self.rows else Subject(device=device)
        )

    def devices_behind(self, finding: Finding) -> list[str]:
        """Those on which the measurements of a finding in the participants were made."""
        if self.is_everyones:
            return self.checked
        return list(finding.devices if self.column == "device" else finding.evaluators)

    def between(self, device: str, first: int | None, last: int | None) -> pd.DataFrame:
        rows = self.rows.get(device, _NONE)
        days = self._days[rows]
        return self.visits.take(rows[(days >= (first or -np.inf)) & (days <= (last or np.inf))])

    def days_table(self, results: LogResults, every_days: int, entered_until: dt.date) -> pd.DataFrame:
        """Days before the log began are not missed; nor those whose checks may still be entered."""
        began = min(each.checks.days[0] for each in results.comparisons.values())
        sites = self.visits["site"].array
        parts: list[Columns] = []
        for device in sorted({*self.rows, *self.checked}):
            rows, comparison = self.rows.get(device, _NONE), results.comparisons.get(device)
            used, first = np.unique(self._days[rows], return_index=True)
            checked, calibrated, failed = _NONE, _NONE, _NONE
            if comparison:
                checks = comparison.checks
                checked, calibrated, failed = (
                    checks.days,
                    checks.calibration_days,
                    checks.day[comparison.fails.any(axis=1)],
                )
            days = np.unique(np.concatenate([used, checked, calibrated]))
            marks: dict[str, Any] = {"used": used, "checked": checked, "failed": failed, "calibrated": calibrated}
            marks = {name: np.isin(days, own, kind="table") for name, own in marks.items()}
            last_check = np.maximum.accumulate(np.where(marks["checked"], days, -(2**31)))
            is_due = (days >= began) & ((days <= day_numbers(entered_until)) | (days < checked.max(initial=-(2**31))))
            site = np.append(sites.codes[rows[first]], -1)[np.maximum(np.searchsorted(used, days, "right") - 1, 0)]
            parts.append(
                {
                    "device": (np.zeros(len(days), np.intp), [device]),
                    "site": (site, [*sites.categories, None]),
                    "date": as_dates(days),
                    "missed": marks["used"] & is_due & (days - last_check >= every_days),
                    **marks,
                }
            )
        return stack(parts)
