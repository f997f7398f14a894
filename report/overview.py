"""Where every evaluator stands on every check. Those who stand alike share a row, so that a thousand fit a screen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from evalqc.detect.calibrated.patterns import title_of
from evalqc.extract.names import natural_key
from evalqc.report.coverage import coverage_of
from evalqc.study.cases.findings import Finding, findings_in
from evalqc.study.cases.kinds import SHIFT
from evalqc.study.words import listing

# Each mark's style and meaning, most pressing first.
MARKS = {
    "flag": "Flagged",
    "pattern": "Pattern seen",
    "shared": "Their device, their site or the whole study stands out",
    "watch": "Watched",
    "untested": "Could not be tested",
    "partial": "Tested on some outcomes only",
    "clear": "Nothing seen",
}
_MOST_REASONS = 12


class OverviewRow(NamedTuple):
    evaluators: list[str]
    marks: tuple[str, ...]


@dataclass(frozen=True)
class Overview:
    checks: list[str]
    rows: list[OverviewRow]
    legend: dict[str, str]
    reasons: list[str]  # why patterns could not be looked for
    watched: list[tuple[str, str]]  # each evaluator, and what was seen


def overview_of(tables: Mapping[str, pd.DataFrame], *, nightly: bool) -> Overview | None:
    marks = marks_by_check(tables, nightly=nightly)
    if marks.empty or len(marks.columns) == 1:  # shifts alone have their own pictures
        return None
    alike: dict[tuple[str, ...], list[str]] = {}
    for name, *theirs in marks.itertuples():
        alike.setdefault(tuple(theirs), []).append(name)
    rows = [OverviewRow(sorted(names, key=natural_key), theirs) for theirs, names in alike.items()]
    order = list(MARKS)
    rows.sort(key=lambda row: (sorted(map(order.index, row.marks)), natural_key(row.evaluators[0])))
    legend = {mark: meaning for mark, meaning in MARKS.items() if any(mark in row.marks for row in rows)}
    checks = tables["pattern_checks"]
    watched = checks.loc[checks["status"] == "watch", ["evaluator", "reason"]].itertuples(index=False)
    return Overview(list(marks.columns), rows, legend, _reasons(checks), list(watched))


def marks_by_check(tables: Mapping[str, pd.DataFrame], *, nightly: bool) -> pd.DataFrame:
    """A row for each evaluator and a column for each check, under its title. What no table vouches for is untested."""
    meanings = {"flag": "flag" if nightly else "pattern", "watch": "watch", "clear": "clear"}
    columns = {SHIFT.capitalize(): _with_shared(_shift_marks(tables), findings_in(tables["flags"]))}
    found = findings_in(tables["patterns"])
    for pattern, rows in tables["pattern_checks"].groupby("pattern", sort=False):
        marks = dict(zip(rows["evaluator"].tolist(), map(meanings.get, rows["status"].tolist()), strict=True))
        columns[title_of(pattern)] = _with_shared(marks, [each for each in found if each.pattern == pattern])
    names = sorted({name for marks in columns.values() for name in marks})
    cells = [[marks.get(name) or "untested" for marks in columns.values()] for name in names]
    return pd.DataFrame(cells, index=names, columns=list(columns), dtype=object)


def unsought_patterns(checks: pd.DataFrame) -> list[str]:
    """The titles of the patterns for which nobody could be tested."""
    untested = checks["status"].eq("untestable").groupby(checks["pattern"], sort=False).all()
    return [title_of(pattern) for pattern in untested.index[untested]]


def _with_shared(marks: Mapping[str, str | None], findings: list[Finding]) -> dict[str, str | None]:
    """Those whose measurements make up a site's or a device's finding are not blamed, and not cleared either."""
    names = {name for each in findings if each.evaluator is None for name in {*each.evaluators} - {*each.unmoved}}
    return {name: "shared" if name in names and mark in ("clear", "partial") else mark for name, mark in marks.items()}


def _shift_marks(tables: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    coverage = coverage_of(tables)
    whole = "partial" if coverage.untested_outcomes else "clear"
    return {
        **dict.fromkeys(coverage.tested, whole),
        **dict.fromkeys(coverage.partly_tested, "partial"),
        **dict.fromkeys([*coverage.untested, *coverage.powerless], "untested"),
        **dict.fromkeys(tables["watch"]["evaluator"].dropna(), "watch"),
        **dict.fromkeys(tables["flags"]["evaluator"].dropna(), "flag"),
    }


def _reasons(checks: pd.DataFrame) -> list[str]:
    everyone = checks["evaluator"].nunique()
    untested = checks[checks["status"] == "untestable"].fillna({"reason": "No reason was recorded."})
    patterns: dict[tuple[str, str], list[str]] = {}
    for (pattern, reason), names in untested.groupby(["pattern", "reason"], sort=False)["evaluator"]:
        who = "everyone" if len(names) == everyone > 1 else listing(sorted(names, key=natural_key))
        patterns.setdefault((who, reason), []).append(title_of(pattern))
    lines = [f"{', '.join(titles)} ({who}): {reason}" for (who, reason), titles in patterns.items()]
    further = [f"pattern_checks.csv has {len(lines) - _MOST_REASONS} further reasons."]
    return [*lines[:_MOST_REASONS], *(further if len(lines) > _MOST_REASONS else [])]
