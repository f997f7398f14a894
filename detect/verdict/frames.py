"""The columns of the verdict's tables, and frames that have them even when empty."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from evalqc.detect.calibrated.shifts import Shift
from evalqc.detect.calibrated.visits import Subject, Visits

Record = dict[str, Any]

_SUBJECT = {"evaluator": "str", "device": "str"}
_SHIFT = {"participants": "int64", "shift": "float64", "lower": "float64", "upper": "float64"}
DAY = "datetime64[ms]"
_FINDING = {
    **_SUBJECT,
    **{"outcome": "str", "outcomes": "object", "side": "str", "detectors": "object"},
    **_SHIFT,
    **{"onset": DAY, "first_date": DAY, "last_date": DAY},
    **{"devices": "object", "evaluators": "object", "follows": "str"},
}
COLUMNS: dict[str, dict[str, str]] = {
    "outcomes": {
        **{"outcome": "str", "testable": "bool", "reason": "str", "centre": "float64", "spread": "float64"},
        **{"max_outliers": "int64", "notes": "object"},
    },
    "steps": {
        **{"outcome": "str", "method": "str", "step": "int64", "evaluator": "str"},
        **{"statistic": "float64", "critical_value": "float64", "flagged": "bool"},
    },
    "alphas": {"outcome": "str", "method": "str", "alpha": "float64", "flagged": "object"},
    "standings": {
        **{"outcome": "str", "evaluator": "str", "status": "str", "reason": "str"},
        **_SHIFT,
        **{"detectable_shift": "float64", "paper_flag": "bool"},
    },
    "signals": {
        **_SUBJECT,
        **{"outcome": "str", "detector": "str", "status": "str", "statistic": "float64", "threshold": "float64"},
        **{"side": "str", "onset": DAY},
        **_SHIFT,
        "pooled": "bool",
    },
    "flags": _FINDING,
    "watch": _FINDING,
    "profile": {**_SUBJECT, "outcome": "str", "side": "str", "since_onset": "bool", **_SHIFT},
    "course": {**_SUBJECT, "outcome": "str", "start": DAY, "end": DAY, "before_fix": "bool", **_SHIFT},
}


def typed_frame(columns: Mapping[str, str], records: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """A column that a record lacks is missing there."""
    records = list(records)
    return pd.DataFrame(
        {name: pd.Series([record.get(name) for record in records], dtype=kind) for name, kind in columns.items()}
    )


def subject_fields(visits: Visits, subject: Subject) -> Record:
    return {subject.kind: visits.name(subject)}


def shift_fields(shift: Shift, half_width: float) -> Record:
    margin = half_width * shift.error
    return {
        "participants": shift.participants,
        "shift": shift.size,
        "lower": shift.size - margin,
        "upper": shift.size + margin,
    }
