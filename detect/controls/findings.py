"""A fault of the device log as a row: which outcomes and side, how large, and on which days."""

import datetime as dt
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from evalqc.detect.controls.channels import is_one_quantity
from evalqc.detect.controls.checks import as_date, day_numbers
from evalqc.detect.controls.faults import LogFault
from evalqc.detect.controls.rule import LogResults
from evalqc.detect.controls.usage import Usage
from evalqc.study.cases.kinds import CONTROL

Row = dict[str, Any]

_ENOUGH_TO_CLEAR = 8  # checks of another control, which would have shown the fault by then


def describe_fault(fault: LogFault, results: LogResults) -> Row:
    """Outcomes of one quantity that are off the same way share one size. Otherwise each has its own."""
    slots, affected = results.log.slots, np.flatnonzero(fault.slots)
    sizes = {
        slots.outcomes[outcome]: _mean_of_the_furthest_way(
            fault.sizes[affected[slots.slot_outcome[affected] == outcome]]
        )
        for outcome in np.unique(slots.slot_outcome[affected])
    }
    outcome = next(iter(sizes))
    if is_one_quantity(results.protocol):
        outcome = max(sizes, key=lambda name: abs(sizes[name]))
        common = _mean_of_the_furthest_way(fault.sizes[affected])
        is_alike = {name: abs(size - common) <= abs(common) / 2 for name, size in sizes.items()}
        sizes = {name: common if is_alike[name] else size for name, size in sizes.items()}
    side, *other_sides = {slots.side_of(slot) for slot in affected.tolist()}
    return {
        "date": as_date(fault.alerted),
        "detectors": sorted(fault.alerts, key=lambda name: (fault.alerts[name], name != "tolerance")),
        "first_failure": as_date(fault.alerts.get("tolerance")),
        "outcome": outcome,
        "outcomes": list(sizes),
        "side": None if other_sides else side,
        "all_outcomes": len(sizes) == len(slots.outcomes) > 1,
        "shift": sizes[outcome],
        "shifts": list(sizes.values()),
        "drifting": fault.drifting,
        "goes_on": fault.goes_on,
        "last_good_check": None if fault.goes_on else as_date(fault.last_good),
        "earliest_onset": as_date(fault.earliest),
        "onset": as_date(fault.first),
        "until": None if fault.latest is None else as_date(fault.last),
        "latest_until": as_date(fault.latest),
        "passing_since": as_date(fault.passing_since),
    }


def finding_rows(results: LogResults, usage: Usage, entered_until: dt.date) -> Iterator[tuple[Row, LogFault]]:
    """A fault concerns nobody if it had no participants, and ended so long ago that all of them have been entered."""
    for device, faults in results.faults.items():
        checked = results.comparisons[device].checks.days
        for number, fault in enumerate(faults, 1):
            row = describe_fault(fault, results) | _whom_it_touched(fault, device, usage)
            if row["participants"] or (row["latest_until"] or dt.date.max) > entered_until:
                row |= {"pattern": CONTROL, "fault": number, "checked_device": device, "follows": "device"}
                row["is_start_known"] = fault.last_good == checked[checked < fault.first].max(initial=-(2**31))
                # One that is off its target from the first check may always have been.
                row |= {"basis": "always", "onset": None} if fault.last_good is None else {"basis": "changed"}
                yield row, fault


def _whom_it_touched(fault: LogFault, device: str, usage: Usage) -> Row:
    visits = usage.between(device, fault.earliest, fault.latest)
    days = [*day_numbers(visits["date"].agg(["min", "max"]).dropna()), fault.first, fault.last]
    where = visits if len(visits) else usage.between(device, None, fault.latest).nlargest(1, "date")
    return usage.subject_of(device)._asdict() | {
        "participants": visits["participant"].nunique(),
        "first_date": as_date(min(days)),
        "last_date": as_date(max(days)),
        "devices": [device] if usage.column == "device" else [],
        "evaluators": _busiest_first(visits["evaluator"]),
        "sites": _busiest_first(where["site"]),
    }


def doubts_about_control(fault: LogFault, device: str, results: LogResults) -> tuple[bool, int]:
    """Whether another control on this device was steady meanwhile; and on how many other devices its own moved too."""
    checks = results.comparisons[device].checks
    meanwhile = (checks.day >= fault.first) & (checks.day <= fault.last) & (checks.day[checks.opening] < fault.first)
    others = np.bincount(checks.control[meanwhile & ~np.isin(checks.control, list(fault.controls))])
    names = {checks.control_names[control] for control in fault.controls} - {None}
    elsewhere = [
        name
        for name, faults in results.faults.items()
        if name != device
        and any(
            other.first <= fault.last
            and fault.first <= other.last
            and names.intersection(results.comparisons[name].checks.control_names[each] for each in other.controls)
            for other in faults
        )
    ]
    return bool(others.max(initial=0) >= _ENOUGH_TO_CLEAR), len(elsewhere)


def _mean_of_the_furthest_way(sizes: np.ndarray) -> float:
    return float(sizes[np.sign(sizes) == np.sign(sizes[np.abs(sizes).argmax()])].mean())


def _busiest_first(names: pd.Series) -> list[str]:
    counts = names.value_counts()
    return sorted(counts.index[counts > 0], key=lambda name: (-counts[name], name))
