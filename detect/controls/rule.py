"""The stages of the rule for the device log, in order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from evalqc.detect.arrays import TINY, Codes, Floats, one_thread
from evalqc.detect.calibrated.thresholds import odds_threshold
from evalqc.detect.controls.baselines import Comparison, compare_with_baselines
from evalqc.detect.controls.channels import Channels
from evalqc.detect.controls.checks import Log, day_numbers
from evalqc.detect.controls.faults import Fault, join_faults
from evalqc.detect.controls.protocol import Protocol
from evalqc.detect.controls.shifts import FEWEST_MOVES, find_shifts
from evalqc.detect.controls.tolerance import find_failures
from evalqc.detect.options import Options

_YEAR, _MONTH = 365, 30
_LATEST_DAYS = 10  # of checks
_TOO_FEW = "it has too few checks so far"
ALWAYS_NEW = "nearly every check has a new control or is marked as a calibration, so none has a baseline"
_STEP_OF_EVIDENCE = 2.0  # a typical fault, in standard deviations of one check


@dataclass(frozen=True)
class LogResults:
    """Each result is computed when it is first asked for. `rows` are the usable rows of the `controls` table."""

    rows: pd.DataFrame
    protocol: Protocol

    @cached_property
    def log(self) -> Log:
        return Log(self.rows)

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        """By device."""
        slots = self.log.slots
        return {each.device: compare_with_baselines(each, slots, self.protocol) for each in self.log.by_device()}

    @cached_property
    def faults(self) -> dict[str, list[Fault]]:
        """By device, earliest first."""
        with one_thread():
            return {device: self._faults_of(comparison) for device, comparison in self.comparisons.items()}

    def untested(self) -> dict[str, str]:
        """The devices on which a fault that began now would not be seen, and why."""
        reasons = {}
        for device, comparison in self.comparisons.items():
            checks = comparison.checks
            latest = checks.day >= checks.days[-min(_LATEST_DAYS, len(checks.days))]
            has_tolerance = (comparison.is_judged[latest] & ~np.isnan(comparison.tolerance[latest])).any()
            repeated = np.bincount(checks.control, ~checks.is_first)[checks.control[latest & ~checks.is_first]]
            if not has_tolerance and repeated.max(initial=0) < FEWEST_MOVES:
                reasons[device] = ALWAYS_NEW if len(checks.days) >= _LATEST_DAYS else _TOO_FEW
        return reasons

    def _faults_of(self, comparison: Comparison) -> list[Fault]:
        checks = comparison.checks
        repairs = np.sort(day_numbers(self.protocol.repairs.get(checks.device, ())))
        services = np.union1d(repairs, checks.calibration_days - 1)
        shifts = find_shifts(checks, comparison.values, self._channels, self._steps, self._threshold, repairs)
        return join_faults([*find_failures(comparison, services), *shifts], checks.days, services)

    @cached_property
    def _channels(self) -> Channels:
        return Channels.of(self.log.slots, self.protocol)

    def _threshold(self, days: Codes) -> Floats:
        """One fault is expected among a year's checks of all devices, at the last month's pace or the last year's."""
        made, odds = self._days_of_checks, self._odds_threshold
        counts = [
            np.searchsorted(made, days, "right") - np.searchsorted(made, days - n, "right") for n in (_MONTH, _YEAR)
        ]
        passed = days - made[0] + 1
        return odds * _YEAR * np.maximum(counts[0] / np.minimum(passed, _MONTH), counts[1] / np.minimum(passed, _YEAR))

    @cached_property
    def _odds_threshold(self) -> float:
        return odds_threshold(self.protocol.alpha, np.ones(1), np.array([_STEP_OF_EVIDENCE]), Options(nightly=True))

    @cached_property
    def _days_of_checks(self) -> Codes:
        return np.sort(np.concatenate([each.checks.day for each in self.comparisons.values()]))

    @cached_property
    def _steps(self) -> Floats:
        """Of each slot's grid. Where the study gives none, it is the smallest move between two readings."""
        slots = self.log.slots
        scales = [self.protocol.scales[slots.outcome_of(slot)] for slot in range(len(slots))]
        steps = np.array([scale.step or np.inf for scale in scales])
        if (unknown := np.isinf(steps)).any():
            for each in self.comparisons.values():
                gaps = np.diff(np.sort(each.values[:, unknown], axis=0), axis=0)
                steps[unknown] = np.minimum(steps[unknown], gaps.min(axis=0, where=gaps > TINY, initial=np.inf))
            # A series that has only ever moved by its fault has no such grid.
            largest = np.array([2 * scale.min_shift or np.inf for scale in scales])
            steps[unknown] = np.minimum(steps, largest)[unknown]
        return np.where(np.isinf(steps), 1.0, steps)
