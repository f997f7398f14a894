"""Who was tested, and how large a shift could have been seen."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evalqc.extract.names import natural_key
from evalqc.report.tabular import HtmlColumn, HtmlTable, count, some_or_all, subject_column, table
from evalqc.report.wording import Wording
from evalqc.study.settings import Study
from evalqc.study.words import capitalised

_UNFLAGGED = ("clear", "watch")


@dataclass(frozen=True)
class Coverage:
    """An evaluator counts as tested when that holds for at least one outcome."""

    tested: list[str]
    untested: list[str]
    partly_tested: list[str]
    powerless: list[str]  # tested, but on so little data that no constant shift would have been flagged
    untested_outcomes: dict[str, list[str]]  # by reason


def applicable_standings(standings: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Where outcomes have evaluator columns of their own, nobody is untested on what is another role's to measure."""
    roles = {outcome: study.settings_of(outcome).evaluator or study.columns.evaluator for outcome in study.outcomes}
    if len(set(roles.values())) == 1:
        return standings
    measured, names = standings["participants"] > 0, standings["evaluator"]
    in_that_role = measured.groupby([names, standings["outcome"].map(roles).fillna("")]).transform("any")
    return standings[in_that_role | ~measured.groupby(names).transform("any")]


def coverage_of(tables: Mapping[str, pd.DataFrame]) -> Coverage:
    outcomes, standings = tables["outcomes"], tables["standings"]
    by_reason: dict[str, list[str]] = {}
    for outcome in outcomes[~outcomes["testable"].astype(bool)].fillna({"reason": ""}).itertuples():
        by_reason.setdefault(outcome.reason, []).append(outcome.outcome)
    tested = standings["status"] != "untestable"
    times = tested.groupby(standings["evaluator"]).sum()
    possible = standings["outcome"].isin(outcomes["outcome"][outcomes["testable"].astype(bool)])
    possible = possible.groupby(standings["evaluator"]).sum()
    in_vain = (tested & np.isinf(standings["detectable_shift"])).groupby(standings["evaluator"]).sum()
    return Coverage(
        tested=times.index[times > 0].tolist(),
        untested=sorted(times.index[times == 0], key=natural_key),
        partly_tested=sorted(times.index[(times > 0) & (times < possible)], key=natural_key),
        powerless=sorted(times.index[(times > 0) & (in_vain == times)], key=natural_key),
        untested_outcomes=by_reason,
    )


def untested_table(standings: pd.DataFrame, wording: Wording) -> HtmlTable:
    """A row for each reason and the outcomes on which it holds, with everyone to whom that applies."""
    everything = standings["outcome"].nunique()
    rows = standings.loc[standings["status"] == "untestable", ["evaluator", "reason", "outcome"]].fillna("")
    gaps: dict[tuple[str, str], list[str]] = {}
    for name, reason, outcome in rows.to_numpy().tolist():
        gaps.setdefault((name, reason), []).append(outcome)
    alike: dict[tuple[str, str], list[str]] = {}
    for (name, reason), outcomes in sorted(gaps.items(), key=lambda gap: (-len(gap[1]), gap[0][1])):
        alike.setdefault((some_or_all(outcomes, everything), reason), []).append(name)
    frame = pd.DataFrame(
        [(", ".join(sorted(names, key=natural_key)), *cause) for cause, names in alike.items()],
        columns=["evaluators", "outcomes", "reason"],
    )
    columns = [
        HtmlColumn(f"{capitalised(wording.evaluator)}s", "evaluators"),
        *([HtmlColumn("On", "outcomes")] if everything > 1 else []),
        HtmlColumn("Why", "reason"),
    ]
    return table("Could not be tested", frame, columns, "Nothing is known here, good or bad.")


def detectable_table(standings: pd.DataFrame, outcome: str, wording: Wording) -> HtmlTable:
    def size(shift: float) -> str:
        return wording.amount(shift) if math.isfinite(shift) else "none yet"

    rows = _unflagged(standings, outcome).sort_values("detectable_shift", ascending=False, kind="stable")
    columns = [
        subject_column("evaluator", wording),
        count("Participants", "participants"),
        HtmlColumn("Detectable shift", "detectable_shift", size, numeric=True),
    ]
    note = (
        f"For each {wording.evaluator} not flagged on {outcome}: the constant shift that would have been flagged by "
        "now, four times in five. A smaller one may have gone unseen."
    )
    return table("What could have been seen", rows, columns, note)


def detectable_sentence(standings: pd.DataFrame, outcome: str, wording: Wording) -> str:
    shifts = _unflagged(standings, outcome)["detectable_shift"]
    if shifts.empty:
        return ""
    if not math.isfinite(typical := shifts.median()):
        return f"Most {wording.evaluator}s have too few participants yet for a shift of any size to be flagged."
    usual, worst = wording.amount(typical), wording.amount(shifts.max())
    sentence = f"In a typical {wording.evaluator}, a constant shift of {usual} would probably have been flagged by now"
    if not math.isfinite(shifts.max()):
        return f"{sentence}; in the least precise, no shift would be yet."
    return f"{sentence}." if worst == usual else f"{sentence}; in the least precise, it takes {worst}."


def _unflagged(standings: pd.DataFrame, outcome: str) -> pd.DataFrame:
    rows = standings[(standings["outcome"] == outcome) & standings["status"].isin(_UNFLAGGED)]
    return rows.dropna(subset="detectable_shift")
