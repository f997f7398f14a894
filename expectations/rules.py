"""The rules that measurements have to meet, built from a study's settings."""

import datetime as dt
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Mask
from evalqc.detect.blocks import block_starts
from evalqc.expectations.blanks import evaluators_who_leave_blank
from evalqc.expectations.demands import Among, Demand, Never, OnGrid, Present, Unique, Within, group_numbers, is_among
from evalqc.study.settings import Study
from evalqc.study.settings.outcomes import OutcomeValues
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX, MISPLACED_ID

__all__ = ["CENSORED", "VALUED", "Mask", "Rule", "build_rules"]

Severity = Literal["stop", "quarantine", "warning"]

CENSORED = ("below_limit", "above_limit")
VALUED = ("measured", "no_response", *CENSORED)  # the statuses of the measurements that are checked

_VISIT = ("participant", "evaluator", "date", "partial_date", "occasion")


class EventValues(NamedTuple):
    """What the values of one kind of outcome can be."""

    rule: str
    each: str
    together: str
    highest: int | None = None


EVENT_VALUES = {
    "yes-no": EventValues("value_yes_or_no", "yes or no", "yes or no", highest=1),
    "count": EventValues("value_a_count", "a count of 0 or more", "counts of 0 or more"),
}


@dataclass(frozen=True)
class Rule:
    name: str
    description: str
    failure: str
    demands: list[Demand]  # several where outcomes have settings of their own
    severity: Severity = "quarantine"


def build_rules(measurements: pd.DataFrame, checked: Mask, study: Study, *, latest_date: dt.date) -> list[Rule]:
    """For the `checked` measurements. One that fails several rules is counted under the first."""
    return [
        *_identity_rules(measurements, study, latest_date),
        *_value_rules(study),
        *_event_rules(study),
        *_covariate_rules(measurements, checked, study),
        *([] if study.validation.allow_repeats else _repeat_rules(measurements, checked, study)),
    ]


def _identity_rules(rows: pd.DataFrame, study: Study, latest_date: dt.date) -> Iterator[Rule]:
    if is_among(rows["unreadable"], [MISPLACED_ID]).any():
        yield Rule(
            "ids_in_place",
            "No participant's id stands for an evaluator, device or site",
            "a participant's id as evaluator, device or site",
            [Never(column="unreadable", value=MISPLACED_ID)],
        )
    for role in ("participant", "evaluator"):
        yield Rule(f"{role}_present", f"Each measurement names its {role}", f"no {role}", [Present(column=role)])
    if rows["side"].notna().any() or is_among(rows["unreadable"], ["side"]).any():
        yield Rule(
            "side_readable", "Each side can be read", "unreadable side", [Never(column="unreadable", value="side")]
        )
    if study.columns.date:
        dated = Present(column="date", scope=(Among("partial_date", None),))
        yield Rule("date_readable", "Each measurement has a date", "missing or unreadable date", [dated])
        earliest = study.validation.earliest_date
        low, high = (dt.datetime.combine(day, dt.time()) for day in (earliest, latest_date))
        possible: list[Demand] = [Within(column="date", low=low, high=high)]
        if rows["partial_date"].notna().any():
            possible.append(Within(column="partial_date", low=low.replace(month=1, day=1), high=high))
        yield Rule("date_possible", f"Dates lie between {earliest} and today", "impossible date", possible)


def _value_rules(study: Study) -> Iterator[Rule]:
    failure = "neither a number nor a declared code"
    yield Rule("value_readable", "Values are numbers or declared codes", failure, [Present(column="value")])
    ranges = _outcomes_by(study, lambda values: (values.minimum, values.maximum), unset=(None, None))
    if ranges:
        as_written = Among("status", ("measured", *CENSORED))
        spans = {
            " and ".join(
                f"{word} {end:g}" for word, end in zip(("at least", "at most"), ends, strict=True) if end is not None
            ): scope
            for ends, scope in ranges.items()
        }
        demands: list[Demand] = [
            Within(column="value", low=low, high=high, scope=(as_written, *scope))
            for (low, high), scope in ranges.items()
        ]
        yield Rule("value_in_range", f"Values are {_by_outcome(spans)}", "out of range", demands)
    if steps := _outcomes_by(study, lambda values: values.step, unset=None):
        measured = Among("status", ("measured",))
        demands = [OnGrid(column="value", step=step, scope=(measured, *scope)) for step, scope in steps.items()]
        description = f"Values are multiples of {_by_outcome({f'{step:g}': scope for step, scope in steps.items()})}"
        yield Rule("value_on_grid", description, "off the grid", demands, "warning")


def _event_rules(study: Study) -> Iterator[Rule]:
    for kind, scope in _outcomes_by(study, lambda values: values.kind, unset=None).items():
        name, wanted, _, highest = EVENT_VALUES[kind]
        demands: list[Demand] = [
            Within(column="value", low=0, high=highest, scope=scope),
            OnGrid(column="value", step=1, scope=scope),
        ]
        yield Rule(name, f"Each value is {_by_outcome({wanted: scope})}", f"not {wanted}", demands)
    if exposed := tuple(name for name in study.outcomes if study.settings_of(name).exposure):
        demands = [Present(column="exposure", scope=(Among("outcome", exposed),))]
        yield Rule("exposure_present", "Each count has an exposure above 0", "missing or impossible exposure", demands)


def _outcomes_by(
    study: Study, setting: Callable[[OutcomeValues], Hashable], unset: Hashable
) -> dict[Any, tuple[Among, ...]]:
    """For each value that the setting has, the scope of the outcomes that have it."""
    outcomes: dict[Hashable, list[str]] = {}
    for name in study.outcomes:
        outcomes.setdefault(setting(study.values_of(name)), []).append(name)
    return {
        value: (Among("outcome", tuple(names)),) if len(outcomes) > 1 else ()
        for value, names in outcomes.items()
        if value != unset
    }


def _by_outcome(phrases: dict[str, tuple[Among, ...]]) -> str:
    return "; ".join(
        f"{phrase} for {', '.join(scope[0].values or ())}" if scope else phrase for phrase, scope in phrases.items()
    )


def _covariate_rules(rows: pd.DataFrame, checked: Mask, study: Study) -> Iterator[Rule]:
    for name, column in _covariates(rows).items():
        description = f"Covariate {name} is filled in and can be read"
        demands: list[Demand] = [Present(column=column)]
        if study.validation.keep_blank_covariates:
            description = f"Covariate {name} can be read, and its blanks are not one evaluator's habit"
            demands = [Never(column="unreadable", value=column)]
            if habitual := evaluators_who_leave_blank(rows, checked, column):
                demands.append(Present(column=column, scope=(Among("evaluator", habitual),)))
        yield Rule(f"covariate_present:{name}", description, f"missing or unreadable {name}", demands)


def _repeat_rules(rows: pd.DataFrame, checked: Mask, study: Study) -> Iterator[Rule]:
    candidates = np.flatnonzero(_in_visits_of_several_rows(rows) & checked)
    covariates = _covariates(rows)
    within_visit = [column for name, column in covariates.items() if _is_measurement_level(name, rows, study)]

    def unique(key: tuple[str, ...], filled: str, *, copies_agree: bool) -> list[Demand]:
        return [Unique(key=key, filled=filled, copies_agree=copies_agree, candidates=candidates)]

    for name, column in covariates.items():
        if column not in within_visit:
            yield Rule(
                f"covariate_agrees:{name}",
                f"Covariate {name} is the same throughout a participant's visit",
                f"{name} differs within a visit",
                unique(_VISIT, column, copies_agree=True),
            )
    # Where there is no side, measurement-level covariates are what distinguishes a visit's measurements.
    slot = (*_VISIT, "outcome", "side", *([] if rows["side"].notna().any() else within_visit))
    conflict, copy = "measured twice with different values", "copy of an earlier row"
    yield Rule("no_conflicts", "No measurement has two values", conflict, unique(slot, "value", copies_agree=True))
    yield Rule("no_duplicates", "No measurement appears twice", copy, unique(slot, "value", copies_agree=False))


def _in_visits_of_several_rows(rows: pd.DataFrame) -> Mask:
    """One row of the extract cannot repeat or contradict itself; nor can rows with no participant be matched."""
    first = block_starts(rows, ["source_row", "source_file", "evaluator"])
    heads = rows[list(_VISIT)].take(first)
    visits = group_numbers(heads, _VISIT)
    several = (np.bincount(visits)[visits] > 1) & heads["participant"].notna().to_numpy()
    return np.repeat(several, np.diff(first, append=len(rows)))


def _is_measurement_level(name: str, rows: pd.DataFrame, study: Study) -> bool:
    """Declared so, or no more than the side under another name."""
    declared = {
        part.strip()
        for term in study.columns.measurement_covariates
        for part in (term, *term.replace("^", ":").split(":"))
    }
    if name in declared - set(study.columns.covariates):
        return True
    both = rows[["side", COVARIATE_PREFIX + name]]
    for sample in (both.head(1000), both):  # the first rows nearly always show that it is not
        pairs = sample.dropna().drop_duplicates()
        if not pairs["side"].is_unique:
            return False
    return len(pairs) > 1


def _covariates(rows: pd.DataFrame) -> dict[str, str]:
    return {column.removeprefix(COVARIATE_PREFIX): column for column in rows if column.startswith(COVARIATE_PREFIX)}
