"""A fault of the device log as a row: which outcomes and side, how large, and on which days."""

import datetime as dt
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from evalqc.detect.controls.channels import is_one_quantity
from evalqc.detect.controls.checks import as_date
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
    passing = fault.passing_since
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
        "last_good_check": as_date(fault.last_good),
        "earliest_onset": as_date(None if fault.last_good is None else min(fault.last_good + 1, fault.first)),
        "onset": as_date(fault.first),
        "until": None if passing is None else as_date(fault.last),
        "latest_until": None if passing is None else as_date(max(passing - 1, fault.last)),
        "passing_since": as_date(passing),
    }


def finding_rows(results: LogResults, usage: Usage) -> Iterator[tuple[Row, LogFault]]:
    """A fault that was over before the study's first participant concerns nobody."""
    for device, faults in results.faults.items():
        checked = results.comparisons[device].checks.days
        for number, fault in enumerate(faults, 1):
            last = None if fault.passing_since is None else max(fault.passing_since - 1, fault.last)
            if last is not None and last < (usage.first_day or last):
                continue
            row = describe_fault(fault, results)
            visits = usage.between(
                device, None if fault.last_good is None else min(fault.last_good + 1, fault.first), last
            )
            before = usage.between(device, None, last)
            days = (
                visits["date"]
                if len(visits)
                else pd.Series([row["onset"], as_date(fault.last)], dtype="datetime64[ms]")
            )
            if fault.last_good is None:  # it is off its target from the first check, and may always have been
                row["onset"] = None
            yield (
                row
                | usage.subject_of(device)._asdict()
                | {
                    "pattern": CONTROL,
                    "fault": number,
                    "is_start_known": fault.last_good
                    == checked[max(int(np.searchsorted(checked, fault.first)) - 1, 0)],
                    "checked_device": device,
                    "participants": visits["participant"].nunique(),
                    "first_date": _day(days.min()),
                    "last_date": max(_day(days.max()), as_date(fault.last) or dt.date.min),
                    "devices": [device] if usage.column == "device" else [],
                    "evaluators": _busiest_first(visits["evaluator"]),
                    "sites": _busiest_first(visits["site"]) or _busiest_first(before.nlargest(1, "date")["site"]),
                    "follows": "device",
                    "basis": "always" if fault.last_good is None else "changed",
                },
                fault,
            )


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


def _day(moment: pd.Timestamp) -> dt.date:
    return moment.date()
