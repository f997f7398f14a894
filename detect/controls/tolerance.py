"""The protocol's own rule: a check that is further from its baseline than the tolerance has failed."""

from collections.abc import Iterator

import numpy as np

from evalqc.detect.arrays import Codes
from evalqc.detect.controls.baselines import JudgedChecks
from evalqc.detect.controls.faults import QUIET_CHECKS, LogFault

_LATEST = 8  # failed checks, which give a fault's size


def find_failures(comparison: JudgedChecks, services: Codes) -> Iterator[LogFault]:
    """A fault for each run of failures in one slot."""
    checks = comparison.checks
    for slot in np.flatnonzero(comparison.fails.any(axis=0)).tolist():
        failed = np.flatnonzero(comparison.fails[:, slot])
        failed = failed[np.argsort(checks.day[failed], kind="stable")]
        made = ~np.isnan(comparison.values[:, slot])
        good_days = np.setdiff1d(checks.day[made], checks.day[failed])
        passed_before = np.searchsorted(good_days, checks.day[failed])
        is_apart = (np.diff(passed_before) >= QUIET_CHECKS) | (
            np.diff(np.searchsorted(services, checks.day[failed])) > 0
        )
        for run in np.split(failed, np.flatnonzero(is_apart) + 1):
            first, last, latest = int(checks.day[run[0]]), int(checks.day[run[-1]]), run[-_LATEST:]
            sizes = np.full(comparison.values.shape[1], np.nan)
            sizes[slot] = np.mean(comparison.values[latest, slot] - comparison.baseline[latest, slot])
            # Only a control that shows the fault can say that it was not there yet.
            is_witness = made & np.isin(checks.control, checks.control[run])
            before = checks.day[
                (is_witness if (is_witness & (checks.day < first)).any() else made) & (checks.day < first)
            ]
            yield LogFault(
                alerts={"tolerance": first},
                sizes=sizes,
                first=first,
                last=last,
                last_good=int(before.max()) if len(before) else None,
                passing_since=_passing_since(comparison, slot, run),
                controls=frozenset(checks.control[run].tolist()),
            )


def _passing_since(comparison: JudgedChecks, slot: int, run: Codes) -> int | None:
    """A baseline that was taken during the fault has the fault in it, and proves nothing until a calibration."""
    checks, (first, last) = comparison.checks, comparison.checks.day[run[[0, -1]]]
    is_recalibrated = checks.calibration > checks.calibration[run[-1]]
    is_sound = comparison.has_target[:, slot] | (checks.day[checks.opening] < first)
    passes = ~np.isnan(comparison.values[:, slot]) & ~comparison.fails[:, slot]
    later = checks.day[passes & (is_recalibrated | (is_sound & (checks.day > last)))]
    return int(later.min()) if len(later) else None
