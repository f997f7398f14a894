"""Each check's baseline and tolerance, and whether it is within them."""

from dataclasses import dataclass

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.controls.checks import Checks, Slots, count_before, day_numbers
from evalqc.detect.controls.protocol import Protocol

FIRST_CHECKS = 10  # of a series, which make its baseline

_ROUNDING = 1 + 1e-9  # so that 5.3 is within 0.1 of 5.2


@dataclass(frozen=True)
class JudgedChecks:
    """A device's checks against their baselines. The arrays are (checks, slots)."""

    checks: Checks
    values: Floats  # with a repeat that passed in place of a reading that failed
    baseline: Floats
    tolerance: Floats  # NaN for none
    has_target: Mask
    is_judged: Mask  # against a target or an earlier check
    fails: Mask


def compare_with_baselines(checks: Checks, slots: Slots, protocol: Protocol) -> JudgedChecks:
    amount, share, target = _limits_in_force(checks, slots, protocol)
    if checks.targets is not None:
        target = np.where(np.isnan(checks.targets), target, checks.targets)
    values, present, has_target = checks.values, ~np.isnan(checks.values), ~np.isnan(target)
    earlier = count_before(present, checks.opening)
    baseline = _from_first_checks(checks, earlier, amount[checks.is_first], share[checks.is_first])
    if has_target.any():
        baseline = np.where(has_target, target, baseline)
    tolerance = _tolerance(baseline, amount, share)
    fails = _is_beyond(values, baseline, tolerance)

    check, slot, value = checks.repeats
    passed = fails[check, slot] & ~_is_beyond(value, baseline[check, slot], tolerance[check, slot])
    if passed.any():
        values = values.copy()
        values[check[passed], slot[passed]], fails[check[passed], slot[passed]] = value[passed], False
    return JudgedChecks(checks, values, baseline, tolerance, has_target, present & (has_target | (earlier > 0)), fails)


def _limits_in_force(checks: Checks, slots: Slots, protocol: Protocol) -> list[Floats]:
    """The amount, the share and the target of each check and slot."""
    period = np.searchsorted(day_numbers([limits.since for limits in protocol.limits[1:]]), checks.day, side="right")
    tables = [
        np.array(
            [[getattr(limits.outcomes.get(name), key, None) for name in slots.outcomes] for limits in protocol.limits],
            float,
        )
        for key in ("amount", "share", "target")
    ]
    if len(protocol.limits) == 1:
        return [np.broadcast_to(table[:, slots.slot_outcome], checks.values.shape) for table in tables]
    return [table[:, slots.slot_outcome][period] for table in tables]


def _from_first_checks(checks: Checks, earlier: Codes, amount: Floats, share: Floats) -> Floats:
    """The middle one of the series' first readings before each check. One that failed takes no part.

    It is always a value that was read, so that on a grid of 5 dB, a tolerance of 5 dB allows one step either way.
    """
    by_series = checks.first_readings(checks.values, earlier, FIRST_CHECKS)
    first, amount, share = by_series.reshape(-1, FIRST_CHECKS), amount.ravel(), share.ravel()
    after = np.repeat(first[:, :1], FIRST_CHECKS + 1, axis=1)  # so many readings
    rows, count, total = np.arange(len(first)), np.ones(len(first), np.intp), first[:, 0].copy()
    for number in range(1, FIRST_CHECKS):
        so_far, reading = after[:, number], first[:, number]
        reading[_is_beyond(reading, so_far, _tolerance(so_far, amount, share))] = np.nan
        counts = ~np.isnan(reading)
        count, total = count + counts, total + np.where(counts, reading, 0)
        ordered = np.sort(first[:, : number + 1])
        low, high = ordered[rows, (count - 1) // 2], ordered[rows, count // 2]
        lean = 2 * total - (low + high) * count  # of two middle ones, that nearer to the mean, or else to the first
        after[:, number + 1] = np.where((lean > 0) | ((lean == 0) & (first[:, 0] >= high)), high, low)
    return checks.look_up(after.reshape(*by_series.shape[:2], -1), np.minimum(earlier, FIRST_CHECKS))


def _tolerance(baseline: Floats, amount: Floats, share: Floats) -> Floats:
    return amount if np.isnan(share).all() else np.fmax(amount, share * np.abs(baseline))


def _is_beyond(values: Floats, baseline: Floats, tolerance: Floats) -> Mask:
    return np.abs(values - baseline) > tolerance * _ROUNDING
