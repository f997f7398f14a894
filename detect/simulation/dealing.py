"""A study in which every evaluator is sound, made from a real one without losing its structure.

Whole batches change hands, and only between evaluators who worked at one site at about one time. Sites, batches,
seasons, staff turnover and return visits thus stay as they are, and so does whatever false alerts they cause.
"""

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, combined
from evalqc.detect.design import compact_codes

STAFF = ["evaluator", "device"]

_LEAST_CHOICE = 4  # evaluators among whom a batch can change hands, if its site has so many
_MOST_BATCHES = 20  # in a pool, however few evaluators worked in it
_LEAST_BATCHES = 8  # in a pool, so that an evaluator's own batches are few of them


def deal_batches(rows: pd.DataFrame, generator: np.random.Generator) -> pd.DataFrame:
    """A participant who stayed with one evaluator stays with the new one."""
    participant, evaluator, site = (_codes(rows, name) for name in ("participant", "evaluator", "site"))
    day = pd.factorize(rows["date"].to_numpy(dtype="datetime64[D]").view(np.int64), sort=True)[0]
    alone = np.where(rows["date"].isna(), 1 + participant, 0)
    named = rows["batch"].notna().to_numpy() if "batch" in rows else np.zeros(len(rows), dtype=bool)
    batch = combined(site, evaluator, _codes(rows, "batch"), np.where(named, 0, 1 + day), np.where(named, 0, alone))
    by_time = np.argsort(day, kind="stable")
    first = by_time[np.unique(batch[by_time], return_index=True)[1]]

    shared_days = combined(participant, day, evaluator).max() > combined(participant, day).max()
    if shared_days:  # nobody may come to measure one participant twice on a day
        pool = combined(site[first], day[first], alone[first])
    else:
        pool = _pools(site[first], day[first], evaluator[first])
    source = np.empty_like(first)
    source[np.lexsort((generator.random(len(first)), pool))] = first[np.argsort(pool, kind="stable")]
    giver = source[batch]
    if not shared_days:
        pair = combined(participant, evaluator)
        giver = giver[by_time[np.unique(pair[by_time], return_index=True)[1]][pair]]
    return rows.assign(**{name: rows[name].array.take(giver) for name in STAFF})


def _codes(rows: pd.DataFrame, name: str) -> Codes:
    return compact_codes(rows[name]) if name in rows else np.zeros(len(rows), dtype=np.intp)


def _pools(site: Codes, day: Codes, evaluator: Codes) -> Codes:
    """Each batch changes hands within a pool: whole days at one site, until enough evaluators have worked."""
    pool, number = np.empty(len(site), dtype=np.intp), 0
    for each in np.unique(site):
        batches = np.flatnonzero(site == each)
        batches = batches[np.argsort(day[batches], kind="stable")]
        wanted, seen, count = min(_LEAST_CHOICE, len(np.unique(evaluator[batches]))), set[int](), 0
        for same_day in np.split(batches, np.flatnonzero(np.diff(day[batches])) + 1):
            pool[same_day], seen, count = number, seen | set(evaluator[same_day].tolist()), count + len(same_day)
            if count >= (_LEAST_BATCHES if len(seen) >= wanted else _MOST_BATCHES):
                number, seen, count = number + 1, set(), 0
        number += 1
    return pool
