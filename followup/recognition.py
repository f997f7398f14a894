"""Recognise the same measurements under another name, from one extract to a later one."""

from collections import Counter
from dataclasses import dataclass

import pandas as pd

from evalqc.extract.changes import Difference
from evalqc.study.hashing import hash_rows
from evalqc.study.store.names import NAMED_COLUMNS

# The share of a name's measurements that must have moved for the name to count as changed. The rest allows for
# corrections made at the same time.
_NEARLY_ALL = 0.9
# Fewer visits are a corrected entry, which is everyday work.
_LEAST_VISITS = 3
# More names than this falling into one is a broken export, such as a column filled with one value.
_MOST_MERGED = 2


@dataclass(frozen=True)
class Move:
    """Measurements that stood under `old` stand under `new`: nearly all of them, or else some."""

    column: str
    old: str
    new: str
    is_whole: bool


def find_moves(before: pd.DataFrame, after: pd.DataFrame, *, has_participants: bool) -> list[Move]:
    """Without participant ids or dates, nothing tells one measurement from another of the same value."""
    if not (has_participants or after["date"].notna().any()):
        return []
    old, new = _fingerprinted(before, has_participants), _fingerprinted(after, has_participants)
    gone, come = _unmatched(old, new, list(NAMED_COLUMNS))
    if gone.empty or come.empty:
        return []
    return [move for column in NAMED_COLUMNS for move in _moves_in(column, old, new, gone, come)]


def could_hold_moves(difference: Difference, *, has_participants: bool) -> bool:
    """Whether enough of the measurements that went have come back under other names."""
    old, new = (_fingerprinted(rows, has_participants) for rows in (difference.old, difference.new))
    gone, come = _unmatched(old, new, list(NAMED_COLUMNS))
    return gone["visit"][gone["key"].isin(come["key"])].nunique() >= _LEAST_VISITS


def _fingerprinted(measurements: pd.DataFrame, has_participants: bool) -> pd.DataFrame:
    rows = measurements[measurements["value"].notna()]
    visit = _hash(rows[["participant", "date"] if has_participants else ["date"]])
    return rows[list(NAMED_COLUMNS)].assign(visit=visit, key=_hash(rows[["side", "value"]].assign(visit=visit)))


def _unmatched(old: pd.DataFrame, new: pd.DataFrame, columns: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    then, now = _hash(old[["key", *columns]]), _hash(new[["key", *columns]])
    return old[~then.isin(now)], new[~now.isin(then)]


def _moves_in(column: str, old: pd.DataFrame, new: pd.DataFrame, gone: pd.DataFrame, come: pd.DataFrame) -> list[Move]:
    gone, come = _unmatched(gone, come, [column])
    pairs = _distinct(gone, column, "old").merge(_distinct(come, column, "new").drop(columns="visit"), on="key")
    if pairs.empty:
        return []
    # Two outcomes of a visit often have the same value, so for an outcome every measurement has to be found again.
    sought = old if column == "outcome" else old[old["key"].isin(new["key"])]
    totals = _distinct(sought, column, "old")["old"].value_counts()
    known = set(old[column].dropna().unique())
    votes = pairs.groupby(["old", "new"], observed=True).agg(found=("key", "size"), visits=("visit", "nunique"))
    moves = []
    for name, heirs in votes[votes["visits"] >= _LEAST_VISITS].groupby(level="old", observed=True):
        heirs = heirs.droplevel("old")["found"].sort_values(ascending=False)
        heir, is_clear = str(heirs.index[0]), len(heirs) == 1 or heirs.iloc[0] > heirs.iloc[1]
        if is_clear and heirs.iloc[0] >= _NEARLY_ALL * totals[name]:
            moves.append(Move(column, str(name), heir, is_whole=True))
        elif len(heirs) == 1 and heir not in known and column != "outcome":
            moves.append(Move(column, str(name), heir, is_whole=False))
    sources = Counter(move.new for move in moves)
    return [move for move in moves if sources[move.new] <= _MOST_MERGED]


def _distinct(rows: pd.DataFrame, column: str, name: str) -> pd.DataFrame:
    return rows[["key", "visit", column]].dropna().drop_duplicates(["key", column]).rename(columns={column: name})


def _hash(rows: pd.DataFrame) -> pd.Series:
    return pd.Series(hash_rows(rows), rows.index)
