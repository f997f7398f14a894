"""Find the rows that were added, changed or removed between two extracts, whatever their order."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, combined
from evalqc.detect.blocks import block_starts
from evalqc.detect.dataset import chosen_rows
from evalqc.study.hashing import Hashes, hash_rows
from evalqc.study.store.manifest import Changes

_PLACE = ["source_file", "source_row"]


@dataclass(frozen=True)
class Difference:
    """The measurements of the rows whose content is not equally often in both extracts."""

    changes: Changes
    old: pd.DataFrame
    new: pd.DataFrame


def compare_extracts(old: pd.DataFrame, now: "SourceRows") -> Difference:
    """Rows with the same content cancel. Of the rest, an old and a new row of one participant are a changed row.

    Only the columns that the study uses are compared. Without participant ids, the evaluator pairs rows instead.
    """
    owner, new = "participant" if now.has_participants else "evaluator", now.measurements
    then = SourceRows(old, has_participants=now.has_participants)
    content, distinct = pd.factorize(np.concatenate([then.contents, now.contents]))
    old_content, new_content = np.split(content, [len(then.contents)])
    net = np.bincount(new_content, minlength=len(distinct)) - np.bincount(old_content, minlength=len(distinct))

    surplus = pd.concat(
        [then.surplus(old[owner], old_content, -net), now.surplus(new[owner], new_content, net)], axis=1
    )
    went, came = surplus.fillna(0).to_numpy(np.int64).T
    changed = int(np.minimum(went, came).sum())
    return Difference(
        Changes(added=int(came.sum()) - changed, changed=changed, removed=int(went.sum()) - changed),
        chosen_rows(old, (net != 0)[old_content][then.row].repeat(then.lengths)),
        chosen_rows(new, (net != 0)[new_content][now.row].repeat(now.lengths)),
    )


class SourceRows:
    """An extract's rows, put together again from their blocks of measurements."""

    def __init__(self, measurements: pd.DataFrame, *, has_participants: bool) -> None:
        self.measurements, self.has_participants = measurements, has_participants
        ignored = _PLACE if has_participants else [*_PLACE, "participant"]
        self._starts = block_starts(measurements, _PLACE)
        self.lengths = np.diff(self._starts, append=len(measurements))
        place = measurements[_PLACE].take(self._starts)
        self.row = combined(place["source_row"].to_numpy(), place["source_file"].array.codes + 1)
        self.contents: Hashes = np.zeros(self.row.max(initial=-1) + 1, np.uint64)
        self._blocks = np.add.reduceat(hash_rows(measurements.drop(columns=ignored)), self._starts)
        np.add.at(self.contents, self.row, self._blocks)

    def digest(self, count: int | None = None) -> tuple[int, str]:
        """Of the first so many measurements, or of all. It gives none of them away."""
        count = len(self.measurements) if count is None else count
        total = self._blocks[: np.searchsorted(self._starts, count)].sum()
        return count, hashlib.sha256(total.tobytes()).hexdigest()

    def added_since(self, earlier: tuple[int, str] | None) -> Difference | None:
        """The rows at the end, if those before them have that digest. The earlier extract need then not be read."""
        if earlier is None or self.digest(earlier[0]) != earlier:
            return None
        added = len(np.unique(self.row[self._starts >= earlier[0]]))
        return Difference(Changes(added=added), self.measurements[:0], self.measurements[earlier[0] :])

    def surplus(self, owners: pd.Series, content: Codes, excess: Codes) -> pd.Series:
        """For each owner, how many rows this extract has that the other lacks. `excess` is by content."""
        last = np.zeros(len(self.contents), np.intp)
        last[self.row] = self._starts + self.lengths - 1
        rows = np.flatnonzero(excess[content] > 0)
        rows = rows[~pd.Series(content[rows]).duplicated().to_numpy()]
        return pd.Series(excess[content[rows]]).groupby(hash_rows(owners.take(last[rows]).to_frame())).sum()
