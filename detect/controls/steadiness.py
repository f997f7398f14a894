"""What a device's checks say of a shift that its participants show."""

from typing import Literal

import numpy as np

from evalqc.detect.controls.checks import day_numbers
from evalqc.detect.controls.rule import LogResults
from evalqc.study.cases.findings import Finding

Answer = Literal["steady", "faulty", "calibrated", "no_past"]

_FEWEST_CHECKS = 3  # before the shift, and since
_NEAR = 14  # days between a calibration and the days on which the shift may have begun


def ask_checks(results: LogResults, device: str, finding: Finding) -> Answer | None:
    """None if they are too few to tell, or show another fault.

    `calibrated`: the baseline began anew when the shift did, and would hide it. `no_past`: it was always there.
    """
    slots, comparison = results.log.slots, results.comparisons.get(device)
    chosen = [
        slot
        for slot in range(len(slots))
        if slots.outcome_of(slot) == finding.outcome and finding.side in (None, slots.side_of(slot))
    ]
    if not (comparison and chosen and finding.start and finding.last_date):
        return None
    checks = comparison.checks
    earliest, start, end = day_numbers([finding.earliest_onset or finding.start, finding.start, finding.last_date])
    if meanwhile := [each for each in results.faults[device] if each.first <= end and (each.latest or end) >= earliest]:
        return "faulty" if any((each.sizes[chosen] * finding.shift > 0).any() for each in meanwhile) else None
    values = comparison.values[:, chosen].mean(axis=1)
    is_since = ~np.isnan(values) & (checks.day >= start) & (checks.day <= end)
    if finding.onset is None:
        return "no_past" if is_since.sum() >= _FEWEST_CHECKS else None
    if ((checks.calibration_days >= earliest - _NEAR) & (checks.calibration_days <= start + _NEAR)).any():
        return "calibrated"
    is_before, answers = ~np.isnan(values) & (checks.day < earliest), []
    for series in np.intersect1d(checks.series[is_before], checks.series[is_since]):
        before, since = (values[each & (checks.series == series)] for each in (is_before, is_since))
        if min(len(before), len(since)) >= _FEWEST_CHECKS:
            error = np.sqrt(before.var(ddof=1) / len(before) + since.var(ddof=1) / len(since))
            # Even the far end of the change's interval explains less than half of the shift.
            answers.append(np.sign(finding.shift) * (since.mean() - before.mean()) + 2 * error < abs(finding.shift) / 2)
    return "steady" if answers and all(answers) else None
