"""What the statistics are given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Mask


@dataclass(frozen=True)
class Dataset:
    """Both frames have a row for each measurement, with the columns of the `measurements` table and `before_fix`."""

    rows: pd.DataFrame  # those that can be used
    gaps: pd.DataFrame | None = None  # those of a known evaluator that were blank, declared missing or set aside
    roster: tuple[str, ...] = ()  # every evaluator in the extract, so that one without a usable row is not passed over

    def where(self, chosen: Callable[[pd.DataFrame], pd.Series]) -> "Dataset":
        def select(rows: pd.DataFrame) -> pd.DataFrame:
            kept = chosen(rows).to_numpy(dtype=bool)
            return rows if kept.all() else rows[kept]

        return Dataset(select(self.rows), None if self.gaps is None else select(self.gaps), self.roster)

    def since_repairs(self) -> "Dataset":
        return self.where(lambda rows: ~rows["before_fix"])


def chosen_rows(rows: pd.DataFrame, chosen: Mask) -> pd.DataFrame:
    """Numbered afresh. Nearly all rows are copied quickest by the mask, and fewer by their positions."""
    count = np.count_nonzero(chosen)
    if count == len(rows):
        return rows.reset_index(drop=True)
    at = chosen if count > 0.9 * len(rows) else np.flatnonzero(chosen)
    return pd.DataFrame({name: column.array[at] for name, column in rows.items()}, copy=False)
