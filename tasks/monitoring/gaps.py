"""Find whose latest visits have stopped yielding usable measurements, or have results that are not entered yet."""

import datetime as dt
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import bdtrc, rel_entr

from evalqc.detect.blocks import block_starts
from evalqc.expectations.demands import group_numbers, is_among
from evalqc.expectations.screening import AFTER_AS_OF, USABLE, WITHOUT_VALUE
from evalqc.study.store.manifest import Gap

DELAYED = "delayed"  # the reason of a gap whose results may yet be entered

_UNENTERED = "not_measured"
_VISIT = ["date", "participant", "evaluator"]
_FEWEST_VISITS = 5
_LEAST_SHARE = 0.8
_CHANCE = 1e-6  # that the earlier rate of unusable visits gives so many; small, since every night asks again
_PRIOR_VISITS = 4  # how much the others' rate counts towards an earlier rate
_RECENT_DAYS = 60
_NOT_LOST, _NOT_JUDGED = -1, -2


def find_gaps(
    measurements: pd.DataFrame, dispositions: pd.Series, *, as_of: dt.date, days_to_enter: int, entry_days: int = 0
) -> list[Gap]:
    """Each gap once, under its widest description.

    A visit may go without a value for `days_to_enter` without counting. Until `entry_days`, a blank is only a delay.
    """
    visit, visits = _visits(measurements, dispositions)
    is_unplaced = (visits["date"].isna() & visits["date"].notna().any()) | visits["evaluator"].isna()
    days_old = (pd.Timestamp(as_of) - visits["date"]).dt.days.to_numpy()
    reasons, codes = dispositions.cat.categories, dispositions.cat.codes.to_numpy()
    usable, blank = is_among(dispositions, USABLE), np.flatnonzero(is_among(dispositions, WITHOUT_VALUE))
    set_aside = np.flatnonzero(~is_among(dispositions, [*USABLE, *WITHOUT_VALUE, AFTER_AS_OF]))
    is_unentered = is_among(dispositions.iloc[blank], [_UNENTERED])
    days_allowed = np.where(is_unentered, max(entry_days, days_to_enter), days_to_enter)
    may_be_blank = is_unplaced.to_numpy()[visit[blank]] | (days_old[visit[blank]] < days_allowed)
    lost = np.concatenate([blank[~may_be_blank], set_aside])  # the later reason wins

    def judge_visits(lost: NDArray[np.intp], usable: NDArray[np.bool_]) -> pd.DataFrame:
        """The visits that have such measurements, each with the reason why none of them is usable."""
        reason = np.full(len(visits), _NOT_JUDGED)
        reason[visit[lost]] = codes[lost]
        reason[visit[usable]] = _NOT_LOST
        return visits.assign(reason=reason, lost=reason >= 0)[reason != _NOT_JUDGED]

    whole = judge_visits(lost, usable)
    gaps = list(_gaps_in(whole, reasons, None))
    lost = lost[~np.isin(visit[lost], whole.index[whole["lost"]])]
    outcomes = measurements["outcome"].cat.codes.to_numpy()
    for number, outcome in enumerate(measurements["outcome"].cat.categories):
        own_lost = lost[outcomes[lost] == number]
        # With nothing usable, it is an outcome that cannot be tested.
        if len(own_lost) >= _FEWEST_VISITS and (own := usable & (outcomes == number)).any():
            gaps += _gaps_in(judge_visits(own_lost, own), reasons, outcome)

    delays, unentered = list[Gap](), blank[is_unentered]
    visits["is_overdue"] = days_old >= days_to_enter
    for number, outcome in enumerate(measurements["outcome"].cat.categories):
        own_blank = unentered[outcomes[unentered] == number]
        if np.count_nonzero(days_old[visit[own_blank]] <= _RECENT_DAYS) >= _FEWEST_VISITS:
            judged = judge_visits(own_blank, (outcomes == number) & ~is_among(dispositions, [_UNENTERED, AFTER_AS_OF]))
            delays += _delays_in(judged[~is_unplaced[judged.index]], outcome, gaps)
    return gaps + delays


def _visits(measurements: pd.DataFrame, dispositions: pd.Series) -> tuple[NDArray[np.int32], pd.DataFrame]:
    """Each measurement's visit, and the visits. One without a sound date is placed beside its neighbour in the file."""
    starts = block_starts(measurements, _VISIT)
    visit = pd.factorize(group_numbers(measurements[_VISIT].take(starts), _VISIT))[0]
    first = starts[np.flatnonzero(np.diff(np.maximum.accumulate(visit), prepend=-1))]
    visit = visit.astype(np.int32).repeat(np.diff(starts, append=len(measurements)))
    visits = measurements[["site", "evaluator", "device", "date"]].iloc[first].reset_index(drop=True)
    visits["date"] = visits["date"].mask(visits.index.isin(visit[dispositions == "date_possible"]))
    days = (visits["date"] - visits["date"].min()).dt.days.ffill().bfill()
    return visit, visits.assign(study=True, day=days if days.notna().any() else np.arange(len(visits)))


def _gaps_in(visits: pd.DataFrame, reasons: pd.Index, outcome: str | None) -> Iterator[Gap]:
    recent = visits["day"].max() - _RECENT_DAYS if visits["date"].notna().any() else 0
    for level in ("study", "site", "evaluator", "device"):
        # Leaving one outcome blank is a way of working, which the `missing` pattern looks at.
        excused = reasons.get_indexer(WITHOUT_VALUE) if outcome and level != "study" else []
        if len(lost := visits[visits["lost"]]) < _FEWEST_VISITS:
            return
        days = lost.loc[~lost["reason"].isin(excused)].groupby(level, observed=True)["day"].agg(["size", "max"])
        suspects = days.index[(days["size"] >= _FEWEST_VISITS) & (days["max"] >= recent)]
        for name, own in _candidates(visits[visits[level].isin(suspects)], level) if len(suspects) else ():
            others = (visits["lost"].sum() - own["lost"].sum() + 1) / (len(visits) - len(own) + 2)
            lost = own[own["lost"] & (own["day"] >= _first_day_of_gap(own, others))]
            if lost.empty or (level != "evaluator" and _is_one_evaluators(lost)):
                continue
            reason, since = lost["reason"].mode()[0], lost["date"].min()
            if reason not in excused:
                subject: dict[str, Any] = {} if level == "study" else {level: str(name)}
                yield Gap(**subject, outcome=outcome, reason=reasons[reason], since=None if pd.isna(since) else since)
                visits = visits.drop(lost.index)


def _delays_in(visits: pd.DataFrame, outcome: str, gaps: list[Gap]) -> Iterator[Gap]:
    """Those who have entered this outcome before, and at none of their visits since. A gap has said so already."""
    recent = visits["day"].max() - _RECENT_DAYS
    for level in ("study", "site", "evaluator"):
        last_entered = visits["day"].where(~visits["lost"]).groupby(visits[level], observed=True).transform("max")
        for name, waiting in visits[visits["day"] > last_entered].groupby(level, observed=True):
            if len(waiting) < _FEWEST_VISITS or not waiting["is_overdue"].any() or waiting["day"].max() < recent:
                continue
            earlier = visits.loc[visits[level] == name, "lost"].drop(waiting.index)
            by_chance = ((earlier.sum() + 1) / (len(earlier) + 2)) ** len(waiting)
            if by_chance > _CHANCE or (level != "evaluator" and _is_one_evaluators(waiting)):
                continue
            visits = visits.drop(waiting.index)
            subject: dict[str, Any] = {} if level == "study" else {level: str(name)}
            delay = Gap(**subject, outcome=outcome, reason=DELAYED, since=waiting["date"].min())
            if not any(gap.outcome in (None, outcome) and _covers(gap, waiting) for gap in gaps):
                yield delay


def _covers(gap: Gap, visits: pd.DataFrame) -> bool:
    return not any(gap.subject) or bool((visits[gap.subject.kind] == gap.subject.name).all())


def _candidates(visits: pd.DataFrame, level: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Those for whom most of the latest few visits are lost, counting whole days."""
    days = visits.groupby([level, "day"], observed=True)["lost"].agg(["sum", "size"])[::-1]
    since = days.groupby(level=level, observed=True).cumsum()
    latest = since[since["size"] >= _FEWEST_VISITS].groupby(level=level, observed=True).first()
    for name in latest.index[2 * latest["sum"] > latest["size"]]:
        yield name, visits[visits[level] == name]


def _first_day_of_gap(visits: pd.DataFrame, others_rate: float) -> float:
    """The likeliest day since which nearly every visit is lost; infinity if chance explains them."""
    since = visits.groupby("day")["lost"].agg(["sum", "size"])[::-1].cumsum()
    lost, seen = since["sum"].to_numpy(), since["size"].to_numpy()
    share = lost / seen
    earlier = (lost[-1] - lost + _PRIOR_VISITS * others_rate) / (seen[-1] - seen + _PRIOR_VISITS)
    is_gap = (lost >= _FEWEST_VISITS) & (share >= _LEAST_SHARE) & (bdtrc(lost - 1, seen, earlier) < _CHANCE)
    evidence = seen * (rel_entr(share, earlier) + rel_entr(1 - share, 1 - earlier))
    return float(since.index[np.argmax(evidence * is_gap)]) if is_gap.any() else np.inf


def _is_one_evaluators(lost: pd.DataFrame) -> bool:
    most = max(lost["evaluator"].value_counts(), default=0)
    return len(lost) - most < _FEWEST_VISITS
