"""The log beside the extract: who was measured on each device, and whether it had been checked."""

import datetime as dt
from functools import cached_property

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes
from evalqc.detect.blocks import block_starts
from evalqc.detect.controls.checks import as_dates, day_numbers
from evalqc.detect.controls.rule import LogResults
from evalqc.study.cases.findings import Finding
from evalqc.study.subject import WHOLE_STUDY, Subject

_VISIT = ["participant", "evaluator", "device", "site", "date"]
_DAYS_APART = 2**24  # more than lie between any two dates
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
        devices = sorted({*self.rows, *self.checked})
        origin = {device: place * _DAYS_APART + _DAYS_APART // 2 for place, device in enumerate(devices)}
        logged = [(origin[device], each.checks, each.fails.any(axis=1)) for device, each in results.comparisons.items()]
        marked = {  # as keys, which order by device and then by day
            "used": [origin[device] + self._days[rows] for device, rows in self.rows.items()],
            "checked": [zero + checks.days for zero, checks, _ in logged],
            "failed": [zero + checks.day[failed] for zero, checks, failed in logged],
            "calibrated": [zero + checks.calibration_days for zero, checks, _ in logged],
        }
        own_keys = {name: np.concatenate([_NONE, *each]) for name, each in marked.items()}
        place, keys = pd.factorize(np.concatenate(list(own_keys.values())), sort=True)
        places = dict(zip(own_keys, np.split(place, np.cumsum(list(map(len, own_keys.values())))), strict=False))
        marks = {name: np.bincount(own, minlength=len(keys)) > 0 for name, own in places.items()}
        device, days = keys // _DAYS_APART, keys % _DAYS_APART - _DAYS_APART // 2

        since_check = keys - np.maximum.accumulate(np.where(marks["checked"], keys, -_DAYS_APART))
        next_check = np.minimum.accumulate(np.where(marks["checked"], device, len(devices))[::-1])[::-1]
        is_due = (days >= days[marks["checked"]].min()) & (
            (days <= day_numbers(entered_until)) | (next_check == device)
        )
        sites, site = self.visits["site"].array, np.full(len(keys), np.nan)
        site[places["used"]] = np.where(sites.codes < 0, np.nan, sites.codes)[
            np.concatenate([_NONE, *self.rows.values()])
        ]
        if len(sites.categories):
            site = pd.Series(site).groupby(device).ffill().groupby(device).bfill().to_numpy()
        return pd.DataFrame(
            {
                "device": pd.Categorical.from_codes(device, pd.Index(devices, dtype="str")),
                "site": pd.Categorical.from_codes(np.nan_to_num(site, nan=-1).astype(np.intp), dtype=sites.dtype),
                "date": as_dates(days),
                "missed": marks["used"] & is_due & (since_check >= every_days),
                **marks,
            }
        )
