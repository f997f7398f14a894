"""The rules that the rows of a device log have to meet, and what becomes of each row."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Mask
from evalqc.expectations.demands import Demand, Never, Present, Within, is_among
from evalqc.expectations.rules import Rule
from evalqc.expectations.screening import AFTER_AS_OF, USED, Checker, check_plainly, validation_table
from evalqc.study.settings import Study
from evalqc.study.store.artifacts import Tables, conform
from evalqc.study.store.artifacts.controls import TARGET_PREFIX, VALUE_PREFIX

NOT_FAILURES = (USED, "not_measured", AFTER_AS_OF)


@dataclass(frozen=True)
class LogScreening:
    tables: Tables
    set_aside: dict[str, Mask]  # the rows, by the words for the first rule that they failed
    checked: int

    @property
    def is_set_aside(self) -> Mask:
        return np.logical_or.reduce(list(self.set_aside.values()))

    @property
    def count_set_aside(self) -> int:
        return sum(int(chosen.sum()) for chosen in self.set_aside.values())


def screen_log(
    rows: pd.DataFrame, study: Study, *, as_of: dt.date, today: dt.date, check: Checker = check_plainly
) -> LogScreening:
    """A row with one bad cell is set aside whole, since the others may stand in the wrong columns."""
    latest, days = max(as_of, today + dt.timedelta(days=1)), rows["date"].to_numpy()
    later = (days > np.datetime64(as_of)) & (days <= np.datetime64(latest))
    has_value = is_among(rows["status"], ["measured"])
    checked, rules = has_value & ~later, list(_build_rules(rows, study, latest))
    failures = {
        rule.name: np.flatnonzero(found & checked) for rule, found in zip(rules, check(rules, rows), strict=True)
    }
    names, codes = [*NOT_FAILURES, *failures], np.zeros(len(rows), np.int8)
    for name, chosen in reversed({AFTER_AS_OF: later, "not_measured": ~has_value, **failures}.items()):
        codes[chosen] = names.index(name)
    dispositions = {"participant": rows["participant"], "disposition": pd.Categorical.from_codes(codes, names)}
    count = int(np.count_nonzero(checked))
    tables = {
        "control_dispositions": pd.DataFrame(dispositions),
        "control_validation": validation_table(rules, failures, count),
    }
    set_aside = {rule.failure: codes == names.index(rule.name) for rule in rules if len(failures[rule.name])}
    return LogScreening(
        {name: conform(name, table) for name, table in tables.items()},
        {failure: chosen for failure, chosen in set_aside.items() if chosen.any()},
        count,
    )


def _build_rules(rows: pd.DataFrame, study: Study, latest: dt.date) -> Iterator[Rule]:
    def readable(field: str, description: str, failure: str) -> Rule:
        return Rule(f"{field}_readable", description, failure, [Never(column="unreadable", value=field)])

    yield readable(
        "value", "Readings are numbers or declared codes", "a reading that is no number and no declared code"
    )
    yield Rule("device_present", "Each check names its device", "no device", [Present(column="device")])
    yield Rule("date_readable", "Each check has a whole date", "a missing or unreadable date", [Present(column="date")])
    low, high = (dt.datetime.combine(day, dt.time()) for day in (study.validation.earliest_date, latest))
    possible: list[Demand] = [Within(column="date", low=low, high=high)]
    yield Rule("date_possible", f"Dates lie between {low.date()} and today", "an impossible date", possible)
    if rows["side"].notna().any() or is_among(rows["unreadable"], ["side"]).any():
        yield readable("side", "Each side can be read", "an unreadable side")
    if rows["calibrated_on"].notna().any():
        past: list[Demand] = [Within(column="calibrated_on", low=low, high=high)]
        yield Rule("calibration_possible", "Calibrations lie in the past", "a calibration that is yet to come", past)
    if is_among(rows["unreadable"], ["calibrated"]).any():
        yield readable("calibrated", "`calibrated` is yes, no or a date", "`calibrated` that is not yes, no or a date")
    if any(name.startswith(TARGET_PREFIX) for name in rows):
        yield readable("target", "Targets are numbers", "a target that is no number")
    ranges: list[Demand] = []
    for column in (name for name in rows if name.startswith(VALUE_PREFIX)):
        values = study.values_of(column.removeprefix(VALUE_PREFIX))
        if (values.minimum, values.maximum) != (None, None):
            highest = (
                values.maximum if values.maximum is None else max(values.maximum, values.stand_in or values.maximum)
            )
            ranges.append(Within(column=column, low=values.minimum, high=highest))
    if ranges:
        yield Rule("value_in_range", "Readings lie in their outcome's range", "a reading out of range", ranges)
