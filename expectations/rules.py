"""The rules that measurements have to meet, built from a study's settings."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.study.artifacts.data import COVARIATE_PREFIX
from evalqc.study.settings import Study

Severity = Literal["stop", "quarantine", "warning"]
Mask = NDArray[np.bool_]

_GRID_TOLERANCE = 1e-6
_EPOCH = dt.date(1970, 1, 1)


@dataclass(frozen=True)
class Rule:
    """`values` has a number for each measurement. With `bounds` it must lie within them or be missing; else exist."""

    name: str
    description: str
    failure: str
    values: pd.Series
    bounds: tuple[float | None, float | None] | None = None
    severity: Severity = "quarantine"

    def failing(self) -> Mask:
        """The rule's verdict without Great Expectations, for the commands that run no flow."""
        if self.bounds is None:
            return self.values.isna().to_numpy()
        low, high = self.bounds
        return (
            (self.values < (-np.inf if low is None else low)) | (self.values > (np.inf if high is None else high))
        ).to_numpy()


def build_rules(measurements: pd.DataFrame, study: Study, *, latest_date: dt.date) -> list[Rule]:
    """A measurement that fails several rules is counted under the first."""
    return [
        *_identity_rules(measurements, study, latest_date),
        *_value_rules(measurements, study),
        *_covariate_rules(measurements),
        *([] if study.validation.allow_repeats else _repeat_rules(measurements, study)),
    ]


def _identity_rules(rows: pd.DataFrame, study: Study, latest_date: dt.date) -> Iterator[Rule]:
    yield Rule(
        "participant_present",
        "Each measurement names its participant",
        "no participant",
        _present(rows["participant"].notna()),
    )
    yield Rule(
        "evaluator_present", "Each measurement names its evaluator", "no evaluator", _present(rows["evaluator"].notna())
    )
    if rows["side"].notna().any() or (rows["unreadable"] == "side").any():
        yield Rule("side_readable", "Each side can be read", "unreadable side", _present(rows["unreadable"] != "side"))
    if study.columns.date:
        days = (rows["date"] - pd.Timestamp(_EPOCH)).dt.days.astype("float32")
        earliest = study.validation.earliest_date
        yield Rule("date_readable", "Each measurement has a date", "missing or unreadable date", days)
        yield Rule(
            "date_possible",
            f"Dates lie between {earliest} and today",
            "impossible date",
            days,
            ((earliest - _EPOCH).days, (latest_date - _EPOCH).days),
        )


def _value_rules(rows: pd.DataFrame, study: Study) -> Iterator[Rule]:
    limits = study.values
    readable = _present(np.isfinite(rows["value"]))
    yield Rule(
        "value_readable", "Values are numbers or declared codes", "neither a number nor a declared code", readable
    )
    measured = rows["value"].where(rows["status"] != "no_response")
    if limits.minimum is not None or limits.maximum is not None:
        ends = {"at least": limits.minimum, "at most": limits.maximum}
        span = " and ".join(f"{word} {end:g}" for word, end in ends.items() if end is not None)
        yield Rule("value_in_range", f"Values are {span}", "out of range", measured, (limits.minimum, limits.maximum))
    if limits.step:
        distance = (measured / limits.step - (measured / limits.step).round()).abs()
        description = f"Values are multiples of {limits.step:g}"
        yield Rule("value_on_grid", description, "off the grid", distance, (0, _GRID_TOLERANCE), "warning")


def _covariate_rules(rows: pd.DataFrame) -> Iterator[Rule]:
    for name, column in _covariates(rows).items():
        yield Rule(
            f"covariate_present:{name}",
            f"Covariate {name} is filled in and can be read",
            f"missing or unreadable {name}",
            _present(rows[column].notna()),
        )


def _repeat_rules(rows: pd.DataFrame, study: Study) -> Iterator[Rule]:
    visit = _groups(rows, ["participant", "evaluator", "date", "occasion"])
    within_visit = {
        name: column for name, column in _covariates(rows).items() if _is_measurement_level(name, rows, study)
    }
    for name, column in _covariates(rows).items():
        if name not in within_visit:
            yield Rule(
                f"covariate_agrees:{name}",
                f"Covariate {name} is the same throughout a participant's visit",
                f"{name} differs within a visit",
                _distinct(rows[column], visit),
                (0, 1),
            )
    slot = _groups(rows.assign(visit=visit), ["visit", "outcome", "side", *_telling_apart(rows, within_visit)])
    conflict = "measured twice with different values"
    yield Rule("no_conflicts", "No measurement has two values", conflict, _distinct(rows["value"], slot), (0, 1))
    copies = (slot.where(rows["value"].notna()).duplicated() & rows["value"].notna()).astype("float32")
    yield Rule("no_duplicates", "No measurement appears twice", "copy of an earlier row", copies, (0, 0))


def _telling_apart(rows: pd.DataFrame, within_visit: dict[str, str]) -> list[str]:
    """Where there is no side, measurement-level covariates are what distinguishes a visit's measurements."""
    return [] if rows["side"].notna().any() else list(within_visit.values())


def _is_measurement_level(name: str, rows: pd.DataFrame, study: Study) -> bool:
    """Declared so, or no more than the side under another name."""
    declared = {
        part.strip()
        for term in study.columns.measurement_covariates
        for part in (term, *term.replace("^", ":").split(":"))
    }
    if name in declared - set(study.columns.covariates):
        return True
    pairs = rows[["side", COVARIATE_PREFIX + name]].dropna().drop_duplicates()
    return len(pairs) > 1 and pairs["side"].is_unique


def _covariates(rows: pd.DataFrame) -> dict[str, str]:
    return {column.removeprefix(COVARIATE_PREFIX): column for column in rows if column.startswith(COVARIATE_PREFIX)}


def _present(mask: pd.Series) -> pd.Series:
    return mask.astype("float32").where(mask)


def _groups(rows: pd.DataFrame, keys: list[str]) -> pd.Series:
    """A number for each combination of the keys; rows without a participant cannot be matched, and stand alone."""
    numbers = rows.groupby(keys, observed=True, dropna=False, sort=False).ngroup()
    return numbers.where(rows["participant"].notna(), -1 - np.arange(len(rows)))


def _distinct(values: pd.Series, groups: pd.Series) -> pd.Series:
    """1 where a group's values agree, 2 where they do not."""
    numbers = values if pd.api.types.is_numeric_dtype(values) else values.cat.codes.where(values.notna())
    grouped = numbers.groupby(groups, sort=False)
    return (1 + (grouped.transform("max") > grouped.transform("min"))).astype("float32")
