"""The tables of baselines and of the charts' points."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.controls.baselines import JudgedChecks
from evalqc.detect.controls.channels import is_one_quantity
from evalqc.detect.controls.checks import Checks, Slots, as_dates
from evalqc.detect.controls.faults import LogFault
from evalqc.detect.controls.rule import LogResults

CHARTED_DAYS = 400
_AROUND_A_FAULT = 90  # days

Columns = dict[str, Any]
Labels = tuple[Codes, Sequence[str | None]]  # for each row, a place in a short list of names


def baselines_table(results: LogResults) -> pd.DataFrame:
    return _stack([_baselines_of(each, results.log.slots) for each in results.comparisons.values()])


def checks_table(results: LogResults) -> pd.DataFrame:
    panels = _list_panels(results)
    return _stack(
        [
            points
            for device, comparison in results.comparisons.items()
            for points in _points_of(comparison, results.faults[device], panels)
        ]
    )


def _baselines_of(comparison: JudgedChecks, slots: Slots) -> Columns:
    """A row wherever a slot's baseline or tolerance is not that of the check before."""
    checks, baseline, tolerance = comparison.checks, comparison.baseline, comparison.tolerance
    is_new = np.repeat(checks.is_first[:, None], len(slots), axis=1)
    is_new[1:] |= (baseline[1:] != baseline[:-1]) | (np.nan_to_num(tolerance[1:]) != np.nan_to_num(tolerance[:-1]))
    check, slot = np.nonzero(is_new & ~np.isnan(baseline))
    return _whose(checks, check) | {
        "outcome": (slots.slot_outcome[slot], slots.outcomes),
        "side": (slots.slot_side[slot], [*slots.sides, None]),
        "since": as_dates(checks.day[check]),
        "baseline": baseline[check, slot],
        "tolerance": tolerance[check, slot],
    }


def _list_panels(results: LogResults) -> dict[tuple[str | None, str | None], list[int]]:
    """The slots that a chart draws as one, by their outcomes and side: one quantity, with one tolerance."""
    slots, protocol = results.log.slots, results.protocol
    alike: dict[Any, list[str]] = {}
    for name in slots.outcomes:
        limits = [each.outcomes.get(name) for each in protocol.limits]
        is_apart = not is_one_quantity(protocol) or any(limit and limit.share for limit in limits)
        alike.setdefault(name if is_apart else tuple(limit and limit.amount for limit in limits), []).append(name)
    is_all = len(alike) == 1 and len(slots.outcomes) > 1
    label = {name: None if is_all else ", ".join(names) for names in alike.values() for name in names}
    panels: dict[tuple[str | None, str | None], list[int]] = {}
    for slot in range(len(slots)):
        panels.setdefault((label[slots.outcome_of(slot)], slots.side_of(slot)), []).append(slot)
    return panels


def _points_of(
    comparison: JudgedChecks, faults: Sequence[LogFault], panels: Mapping[tuple[str | None, str | None], list[int]]
) -> Iterator[Columns]:
    checks = comparison.checks
    is_charted: Mask = checks.day > checks.days[-1] - CHARTED_DAYS
    for fault in faults:
        is_charted |= (checks.day >= fault.first - _AROUND_A_FAULT) & (checks.day <= fault.last + _AROUND_A_FAULT)
    charted = np.flatnonzero(is_charted)
    every: Floats = comparison.values[charted] - comparison.baseline[charted]
    for (outcomes, side), slots in panels.items():
        count = (~np.isnan(every[:, slots])).sum(axis=1)
        check, differences = charted[count > 0], np.nan_to_num(every[count > 0][:, slots])
        first = np.zeros(len(check), np.intp)
        furthest = np.abs(differences).argmax(axis=1)
        yield _whose(checks, check) | {
            "date": as_dates(checks.day[check]),
            "outcomes": (first, [outcomes]),
            "side": (first, [side]),
            "mean": differences.sum(axis=1) / count[count > 0],
            "furthest": differences[np.arange(len(check)), furthest],
            "tolerance": comparison.tolerance[check, slots[0]],
            "failed": comparison.fails[check][:, slots].any(axis=1),
            "new_baseline": checks.is_first[check],
        }


def _whose(checks: Checks, check: Codes) -> Columns:
    control = checks.control[check]
    device = (np.zeros(len(check), np.intp), [checks.device])
    return {"device": device, "participant": (control, checks.control_names), "control": control + 1}


def _stack(parts: Sequence[Columns]) -> pd.DataFrame:
    """One table from the columns of each part, which are arrays or `Labels`."""
    columns = {name: [part[name] for part in parts] for name in (parts[0] if parts else ())}
    stacked = {
        name: _labels(each) if isinstance(each[0], tuple) else np.concatenate(each) for name, each in columns.items()
    }
    return pd.DataFrame(stacked, copy=False)


def _labels(parts: Sequence[Labels]) -> pd.Categorical:
    known = sorted({name for _, names in parts for name in names if name is not None})
    place: dict[str | None, int] = {None: -1, **{name: at for at, name in enumerate(known)}}
    codes = [np.array([place[name] for name in names], np.int32)[own] for own, names in parts]
    return pd.Categorical.from_codes(np.concatenate(codes), pd.Index(known, dtype="str"), validate=False)
