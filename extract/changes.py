"""Find the rows that were added, changed or removed between two extracts, whatever their order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, combined
from evalqc.detect.dataset import chosen_rows
from evalqc.detect.hashing import Hashes, hash_rows
from evalqc.detect.parts import in_parallel
from evalqc.detect.stretches import stretch_starts
from evalqc.study.manifest import Changes

_PLACE = ["source_file", "source_row"]


@dataclass(frozen=True)
class Difference:
    """The measurements of the rows whose content is not equally often in both extracts."""

    changes: Changes
    old: pd.DataFrame
    new: pd.DataFrame


def compare_extracts(old: pd.DataFrame, new: pd.DataFrame, *, has_participants: bool) -> Difference:
    """Rows with the same content cancel. Of the rest, an old and a new row of one participant are a changed row.

    Only the columns that the study uses are compared. Without participant ids, the evaluator pairs rows instead.
    """
    owner = "participant" if has_participants else "evaluator"
    ignored = _PLACE if has_participants else [*_PLACE, "participant"]
    then, now = in_parallel(lambda measurements: _SourceRows(measurements, ignored), [old, new], cells_each=len(new))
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


class _SourceRows:
    """An extract's rows, put together again from their stretches of measurements."""

    def __init__(self, measurements: pd.DataFrame, ignored: list[str]) -> None:
        self._starts = stretch_starts(measurements, _PLACE)
        self.lengths = np.diff(self._starts, append=len(measurements))
        place = measurements[_PLACE].take(self._starts)
        self.row = combined(place["source_row"].to_numpy(), place["source_file"].array.codes + 1)
        self.contents: Hashes = np.zeros(self.row.max(initial=-1) + 1, np.uint64)
        np.add.at(self.contents, self.row, np.add.reduceat(hash_rows(measurements.drop(columns=ignored)), self._starts))

    def surplus(self, owners: pd.Series, content: Codes, excess: Codes) -> pd.Series:
        """For each owner, how many rows this extract has that the other lacks. `excess` is by content."""
        last = np.zeros(len(self.contents), np.intp)
        last[self.row] = self._starts + self.lengths - 1
        rows = np.flatnonzero(excess[content] > 0)
        rows = rows[~pd.Series(content[rows]).duplicated().to_numpy()]
        return pd.Series(excess[content[rows]]).groupby(hash_rows(owners.take(last[rows]).to_frame())).sum()
