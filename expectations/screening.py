"""Decide what becomes of each measurement, and whether what is left is fit to analyse."""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.detect.arrays import Mask
from evalqc.expectations.demands import is_among
from evalqc.expectations.remedies import remedies_for
from evalqc.expectations.rules import CENSORED, VALUED, Rule, build_rules
from evalqc.study.settings import Study
from evalqc.study.store.artifacts import conform
from evalqc.study.words import counted, listing

USED = "used"
BEFORE_FIX = "before_fix"
AFTER_AS_OF = "after_as_of"
USABLE = (USED, BEFORE_FIX)
WITHOUT_VALUE = ("not_measured", "declared_missing", "likely_code")

_NOT_FAILURES = {
    USED: "used",
    BEFORE_FIX: "made before a recorded fix",
    "not_measured": "not yet measured",
    "declared_missing": "declared missing-value code",
    AFTER_AS_OF: "dated after the day of this run",
    "likely_code": "left out as an undeclared code",
}
_ROWS_NAMED = 3

Positions = NDArray[np.intp]
Checker = Callable[[Sequence[Rule], pd.DataFrame], list[Mask]]


@dataclass(frozen=True)
class Screening:
    """The tables are made when they are first asked for. An analysis needs only the dispositions."""

    dispositions: pd.Series
    make_tables: Callable[[], dict[str, pd.DataFrame]]
    study: Study
    checked: int

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: conform(name, table) for name, table in self.make_tables().items()}

    @property
    def stop_reason(self) -> str | None:
        return _stop_reason(self.tables, self.study, total=len(self.dispositions), checked=self.checked)


def check_plainly(rules: Sequence[Rule], rows: pd.DataFrame) -> list[Mask]:
    return [np.logical_or.reduce([demand.failing(rows) for demand in rule.demands]) for rule in rules]


def screen(
    measurements: pd.DataFrame,
    study: Study,
    *,
    as_of: dt.date,
    today: dt.date,
    before_fix: Mask | None = None,
    check: Checker = check_plainly,
) -> Screening:
    latest_date = max(as_of, today + dt.timedelta(days=1))  # it is already tomorrow somewhere
    later = np.zeros(len(measurements), bool)
    for name in ("date", "partial_date"):
        days = measurements[name].to_numpy()
        later |= (days > np.datetime64(as_of)) & (days <= np.datetime64(latest_date))
    checked = ~later & is_among(measurements["status"], VALUED)
    rules = build_rules(measurements, checked, study, latest_date=latest_date)
    found = check(rules, measurements)
    failures = {rule.name: np.flatnonzero(found.pop(0) & checked) for rule in rules}
    count = int(np.count_nonzero(checked))

    strict = [rule for rule in rules if rule.severity == "quarantine"]
    descriptions = {**_NOT_FAILURES, **{rule.name: rule.failure for rule in strict}}
    by_priority = {
        AFTER_AS_OF: later,
        **{status: is_among(measurements["status"], [status]) for status in WITHOUT_VALUE},
        **{rule.name: failures[rule.name] for rule in strict},
        **({} if before_fix is None else {BEFORE_FIX: before_fix}),
    }
    names = list(descriptions)
    codes = np.full(len(measurements), names.index(USED), np.int16)
    for name, chosen in reversed(by_priority.items()):
        codes[chosen] = names.index(name)
    dispositions = pd.Series(pd.Categorical.from_codes(codes, names), index=measurements.index)
    set_aside = np.flatnonzero(codes >= len(_NOT_FAILURES))

    def make_tables() -> dict[str, pd.DataFrame]:
        return {
            "dispositions": pd.DataFrame({"disposition": dispositions}),
            "validation": validation_table(rules, failures, count),
            "quarantine": measurements.take(set_aside).assign(reason=_reasons(strict, failures, set_aside)),
            "accounting": _accounting(dispositions, descriptions),
            "quality": _quality(measurements, ~later, set_aside, failures.get("value_on_grid", set_aside[:0])),
        }

    return Screening(dispositions, make_tables, study, count)


def counts_by_disposition(accounting: pd.DataFrame) -> dict[str, int]:
    return dict(zip(accounting["disposition"], accounting["measurements"].tolist(), strict=True))


def account_for(accounting: pd.DataFrame) -> str:
    """A sentence that counts every measurement once."""
    passed = [f"{row.measurements:,} {row.description}" for row in accounting[~accounting["quarantined"]].itertuples()]
    failed = [f"set aside: {', '.join(_set_aside(accounting))}"] if accounting["quarantined"].any() else []
    return f"Measurements: {'; '.join([*passed, *failed]) or 'none'}."


def _set_aside(accounting: pd.DataFrame) -> list[str]:
    """Such as `14 out of range`, commonest first."""
    bad = accounting[accounting["quarantined"]].sort_values("measurements", ascending=False, kind="stable")
    return [f"{row.measurements:,} {row.description}" for row in bad.itertuples()]


def validation_table(rules: Sequence[Rule], failures: dict[str, Positions], checked: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "check": rule.name,
            "description": rule.description,
            "expectation": rule.demands[0].expectation,
            "severity": rule.severity,
            "success": not len(failures[rule.name]),
            "checked": checked,
            "failed": len(failures[rule.name]),
        }
        for rule in rules
    )


def _reasons(rules: Sequence[Rule], failures: dict[str, Positions], set_aside: Positions) -> list[str]:
    patterns, which = np.unique(
        np.column_stack([np.isin(set_aside, failures[rule.name]) for rule in rules]), axis=0, return_inverse=True
    )
    texts = ["; ".join(rule.failure for rule, failed in zip(rules, row, strict=True) if failed) for row in patterns]
    return [texts[index] for index in which.ravel()]


def _accounting(dispositions: pd.Series, descriptions: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "disposition": name,
            "description": descriptions[name],
            "quarantined": name not in _NOT_FAILURES,
            "measurements": count,
        }
        for name, count in dispositions.value_counts(sort=False).items()
        if count or name == USED
    )


def _quality(measurements: pd.DataFrame, due: Mask, set_aside: Positions, off_grid: Positions) -> pd.DataFrame:
    evaluators, status = measurements["evaluator"].array, measurements["status"]
    marks: dict[str, Mask | Positions | slice] = {
        "measurements": slice(None),
        **{name: is_among(status, [name]) for name in (*WITHOUT_VALUE, "no_response")},
        "censored": is_among(status, CENSORED),
        "off_grid": off_grid,
        "quarantined": set_aside,
    }
    owners, size = np.where(due, evaluators.codes, -1) + 1, len(evaluators.categories) + 1
    counts = pd.DataFrame({name: np.bincount(owners[chosen], minlength=size)[1:] for name, chosen in marks.items()})
    counts["evaluator"] = evaluators.categories.astype(str)
    return counts[counts["measurements"] > 0].sort_values("evaluator")


def _stop_reason(tables: dict[str, pd.DataFrame], study: Study, *, total: int, checked: int) -> str | None:
    if total == 0:
        return "The extract holds no measurement. Check that the export ran, and the outcomes' `where` settings."
    # Like a declared code, an evaluator who is declared unknown is no fault of the extract.
    bad, limit = tables["quarantine"][tables["quarantine"]["unknown"].isna()], study.validation.max_bad_share
    if len(bad) <= limit * checked:
        return None
    file = bad["source_file"].iloc[0]
    rows = bad.loc[bad["source_file"] == file, "source_row"].unique()[:_ROWS_NAMED]
    outcomes = list(bad["outcome"].unique())
    only = f" All are of {listing(outcomes)}." if len(outcomes) < len(study.outcomes) else ""
    return (
        f"{len(bad):,} of {counted(checked, 'measurement')} ({len(bad) / checked:.1%}) had to be set aside, "
        f"above the limit of {limit:.1%}: {'; '.join(_set_aside(tables['accounting']))}.{only} "
        f"In {file}, start with row{'s' if len(rows) > 1 else ''} {listing([str(row) for row in rows])}. "
        f"{' '.join(remedies_for(tables['accounting'], bad, study))}"
    )
