"""The retest list: one row for each participant whom a confirmed fault touched, over all cases."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from evalqc.errors import EvalqcError, SettingsError
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.coverage import describe_cases, sort_cases
from evalqc.study.cases.case import Case
from evalqc.study.store.folder import Store
from evalqc.study.subject import WHOLE_STUDY, Subject

_LISTS = {
    "site": "site",
    "dates": "day",
    "affected": "what",
    "cases": "case",
    "check_results": "check_result",
    "evaluators": "evaluator",
    "devices": "device",
}
_COLUMNS = [
    *("participant", "site", "first_date", "last_date", *list(_LISTS)[1:]),
    *("measurements", "measured_again_on", "window_uncertain"),
]


def list_retests(exporter: Exporter) -> pd.DataFrame:
    if not exporter.has_participants:
        raise SettingsError(
            "A retest list needs participant ids. Set `participant` under [columns], and run the check."
        )
    if not any(case.is_confirmed for case in exporter.cases):
        refusal = "No case has a confirmed fault, so nobody needs a retest yet. Record the checks first."
        raise SettingsError(" ".join([refusal, *describe_cases(sort_cases(exporter))]))
    rows = _faulty_rows(exporter, exporter.cases).sort_values("date", kind="stable")
    if rows.empty:
        return pd.DataFrame(columns=_COLUMNS)
    rows["day"] = rows["date"].dt.strftime("%Y-%m-%d")
    rows["what"] = (rows["outcome"].astype("string") + " " + rows["side"].astype("string").fillna("")).str.strip()
    once = rows[~rows.index.duplicated()]
    retests = once.groupby("participant", observed=True).agg(
        first_date=("date", "min"), last_date=("date", "max"), measurements=("date", "size")
    )
    for name, column in _LISTS.items():
        distinct = rows[["participant", column]].dropna().drop_duplicates()
        texts: dict[str, list[str]] = {}
        for participant, item in distinct.itertuples(index=False):
            texts.setdefault(participant, []).append(str(item))
        retests[name] = pd.array(["; ".join(texts.get(key, ())) or None for key in retests.index], dtype="string")
    retests["window_uncertain"] = rows.groupby("participant", observed=True)["uncertain"].all()
    retests["measured_again_on"] = _measured_again(once, _sound_rows(exporter, rows))
    return retests.reset_index()[_COLUMNS].sort_values(["site", "first_date"], kind="stable")


def count_retests(exporter: Exporter) -> dict[int, tuple[int, int]]:
    """For each case that lists anyone: the participants affected, and how many of them have been measured again."""
    rows = _faulty_rows(exporter, exporter.cases)
    if rows.empty or not exporter.has_participants:
        return {}
    again = _measured_again(rows, _sound_rows(exporter, rows), by=("case", "participant")).groupby("case")
    return {int(number): (len(days), int(days.notna().sum())) for number, days in again}


def count_changes(store: Store, changed: Case) -> dict[str, int] | None:
    """How many the list gains and loses once a case stands as `changed`; None if no list can be made."""
    try:
        then = Exporter(store, "latest")
        return _count_changes(then, changed) if then.has_participants else None
    except EvalqcError:  # a damaged run must not keep staff from recording what they found
        return None


def _count_changes(then: Exporter, changed: Case) -> dict[str, int]:
    """A step can move only its own window and the starts of its subjects' later ones, so only those are compared."""
    now = then.with_case(changed)
    subjects = {
        *changed.subjects,
        *(each for case in then.cases if case.number == changed.number for each in case.subjects),
    }
    before, after = (
        _listed_by(each, [case for case in each.cases if subjects.intersection(case.subjects)]) for each in (then, now)
    )
    saw_them = _subjects_who_saw(then.measurements, before ^ after)
    others = [case for case in now.cases if subjects.isdisjoint(case.subjects) and saw_them.intersection(case.subjects)]
    staying = _listed_by(now, others)
    return {"added": len(after - before - staying), "removed": len(before - after - staying)}


def _subjects_who_saw(measurements: pd.DataFrame, participants: Collection[str]) -> set[Subject]:
    rows = measurements[measurements["participant"].isin(participants)]
    return {
        WHOLE_STUDY,
        *(Subject(**{kind: name}) for kind in Subject._fields for name in rows[kind].dropna().unique()),
    }


def _listed_by(exporter: Exporter, cases: Sequence[Case]) -> set[str]:
    return set(_faulty_rows(exporter, cases)["participant"])


def _faulty_rows(exporter: Exporter, cases: Sequence[Case]) -> pd.DataFrame:
    """A row for each measurement and each confirmed fault that showed in it."""
    confirmed = (exporter.affected_by(case) for case in cases if case.is_confirmed)
    faults = [affected for affected in confirmed if affected.is_fault]
    if not faults:
        return exporter.measurements[:0]
    counts = [np.count_nonzero(each.shown) for each in faults]
    rows = exporter.measurements.take(np.concatenate([each.rows[each.shown] for each in faults])).assign(
        case=np.repeat([each.case.number for each in faults], counts),
        check_result=np.repeat([str(each.case.check_result) for each in faults], counts),
        uncertain=np.concatenate([each.uncertain[each.shown] for each in faults]),
    )
    return rows[rows["participant"].notna()]


def _sound_rows(exporter: Exporter, faulty: pd.DataFrame) -> pd.DataFrame:
    """A measurement that validation set aside is no retest."""
    return exporter.measurements[exporter.is_usable & ~exporter.measurements.index.isin(faulty.index)]


def _measured_again(
    affected: pd.DataFrame, unaffected: pd.DataFrame, by: tuple[str, ...] = ("participant",)
) -> pd.Series:
    """The day by which all that was affected in a participant had been measured anew, outside any confirmed fault."""
    keys, slots = ["participant", "outcome", "side"], [*by, "outcome", "side"]
    needed = affected.groupby(slots, observed=True, dropna=False)["date"].max().rename("affected_on").reset_index()
    later = needed.merge(unaffected.loc[unaffected["value"].notna(), [*keys, "date"]], on=keys, how="left")
    later["date"] = later["date"].where(later["date"] > later["affected_on"])
    first = later.groupby(slots, observed=True, dropna=False)["date"].min()
    return first.groupby(list(by), observed=True).max(skipna=False)
