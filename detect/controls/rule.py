"""The stages of the rule for the device log, in order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from evalqc.detect.arrays import TINY, Floats, one_thread
from evalqc.detect.calibrated.thresholds import odds_threshold
from evalqc.detect.controls.baselines import JudgedChecks, compare_with_baselines
from evalqc.detect.controls.channels import Channels
from evalqc.detect.controls.checks import Log, day_numbers
from evalqc.detect.controls.faults import LogFault, end_at_repairs, join_faults
from evalqc.detect.controls.protocol import Protocol
from evalqc.detect.controls.shifts import find_shifts
from evalqc.detect.controls.tolerance import find_failures
from evalqc.detect.controls.tracks import FEWEST_MOVES
from evalqc.detect.options import Options

_YEAR, _MONTH = 365, 30
_LATEST_DAYS = 10  # of checks
_TOO_FEW = "it has too few checks so far"
ALWAYS_NEW = "nearly every check has a new control or is marked as a calibration, so none has a baseline"
_MOST_READINGS_A_DAY = 1.5  # in one slot on average, if only failures are repeated
_MOSTLY_REPEATS = (
    "On most days the device log has several readings of one outcome and control, and only the last is used. "
    "If they are of different earphones or controls, give `side` or `control`."
)
_LEAST_THRESHOLD = 3.0  # however seldom the checks, and however large alpha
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
    def comparisons(self) -> dict[str, JudgedChecks]:
        """By device."""
        slots = self.log.slots
        return {each.device: compare_with_baselines(each, slots, self.protocol) for each in self.log.by_device()}

    @cached_property
    def faults(self) -> dict[str, list[LogFault]]:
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

    def remarks(self) -> list[str]:
        standing = sum(np.count_nonzero(~np.isnan(each.values)) for each in self.comparisons.values())
        return [_MOSTLY_REPEATS] if self.log.readings > _MOST_READINGS_A_DAY * standing else []

    def _faults_of(self, comparison: JudgedChecks) -> list[LogFault]:
        checks = comparison.checks
        repairs = np.sort(day_numbers(self.protocol.repairs.get(checks.device, ())))
        services = np.union1d(repairs, checks.calibration_days - 1)
        first_day, thresholds = self._thresholds
        shifts = find_shifts(
            checks, comparison.values, self._channels, self._steps, thresholds[checks.day - first_day], repairs
        )
        joined = join_faults([*find_failures(comparison, services), *shifts], checks.days, services)
        return list(end_at_repairs(joined, repairs))

    @cached_property
    def _channels(self) -> Channels:
        return Channels.of(self.log.slots, self.protocol)

    @cached_property
    def _thresholds(self) -> tuple[int, Floats]:
        """The log's first day, and the threshold on each day from it.

        One fault is expected among a year's checks of all devices, at the last month's pace or the last year's.
        """
        made = np.concatenate([each.checks.day for each in self.comparisons.values()])
        totals = np.append(0, np.cumsum(np.bincount(made - made.min())))
        passed = np.arange(1, len(totals))
        paces = [(totals[1:] - totals[np.maximum(passed - n, 0)]) / np.minimum(passed, n) for n in (_MONTH, _YEAR)]
        odds = odds_threshold(self.protocol.alpha, np.ones(1), np.array([_STEP_OF_EVIDENCE]), Options(nightly=True))
        return int(made.min()), np.maximum(odds * _YEAR * np.maximum(*paces), _LEAST_THRESHOLD)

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
