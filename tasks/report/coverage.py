"""Who was tested, and how large a shift could have been seen."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from evalqc.tasks.report.tabular import Column, Table, count, natural, table
from evalqc.tasks.wording import Wording, capitalised, listing

_UNFLAGGED = ("clear", "watch")


@dataclass(frozen=True)
class Coverage:
    """An evaluator counts as tested when that holds for at least one outcome."""

    tested: list[str]
    untested: list[str]
    partly_tested: list[str]
    untested_outcomes: dict[str, list[str]]  # by reason


def coverage_of(tables: Mapping[str, pd.DataFrame]) -> Coverage:
    outcomes, standings = tables["outcomes"], tables["standings"]
    by_reason: dict[str, list[str]] = {}
    for outcome in outcomes[~outcomes["testable"].astype(bool)].fillna({"reason": ""}).itertuples():
        by_reason.setdefault(outcome.reason, []).append(outcome.outcome)
    times = (standings["status"] != "untestable").groupby(standings["evaluator"]).sum()
    return Coverage(
        tested=times.index[times > 0].tolist(),
        untested=sorted(times.index[times == 0], key=natural),
        partly_tested=sorted(times.index[(times > 0) & (times < outcomes["testable"].sum())], key=natural),
        untested_outcomes=by_reason,
    )


def untested_table(tables: Mapping[str, pd.DataFrame], wording: Wording) -> Table:
    """Evaluators who could not be tested, on the outcomes where others could; on all, if there is none."""
    standings, outcomes = tables["standings"], tables["outcomes"]
    testable = outcomes.loc[outcomes["testable"].astype(bool), "outcome"]
    rows = standings[standings["outcome"].isin(testable)] if len(testable) else standings
    everything = rows["outcome"].nunique()
    gaps: dict[str, list[tuple[str, int, str]]] = {}
    for name, *gap in rows.loc[
        rows["status"] == "untestable", ["evaluator", "outcome", "participants", "reason"]
    ].values:
        gaps.setdefault(name, []).append(tuple(gap))
    lines = [
        (
            name,
            "all" if len(theirs) == everything else listing([gap[0] for gap in theirs]),
            *max(theirs, key=lambda gap: gap[1])[1:],
        )
        for name, theirs in sorted(gaps.items(), key=lambda item: natural(item[0]))
    ]
    frame = pd.DataFrame(lines, columns=["evaluator", "outcomes", "participants", "reason"])
    columns = [
        Column(capitalised(wording.evaluator), "evaluator"),
        count("Participants", "participants"),
        *([Column("Outcomes", "outcomes")] if everything > 1 else []),
        Column("Why", "reason"),
    ]
    return table("Could not be tested", frame, columns, "Nothing is known of these, good or bad.")


def detectable_table(standings: pd.DataFrame, outcome: str, wording: Wording) -> Table:
    rows = standings[(standings["outcome"] == outcome) & standings["status"].isin(_UNFLAGGED)]
    rows = rows.dropna(subset="detectable_shift").sort_values("detectable_shift", ascending=False, kind="stable")
    columns = [
        Column(capitalised(wording.evaluator), "evaluator"),
        count("Participants", "participants"),
        Column("Detectable shift", "detectable_shift", wording.amount, numeric=True),
    ]
    note = (
        f"For each {wording.evaluator} not flagged on {outcome}: the constant shift that would have been flagged by "
        "now, four times in five. A smaller one may have gone unseen."
    )
    return table("What could have been seen", rows, columns, note)


def detectable_sentence(standings: pd.DataFrame, outcome: str, wording: Wording) -> str:
    shifts = standings.loc[(standings["outcome"] == outcome) & standings["status"].isin(_UNFLAGGED), "detectable_shift"]
    if shifts.isna().all():
        return ""
    return (
        f"A constant shift of {wording.amount(shifts.median())} would probably have been flagged by now in a typical "
        f"{wording.evaluator}; in the least well measured it takes {wording.amount(shifts.max())}."
    )
