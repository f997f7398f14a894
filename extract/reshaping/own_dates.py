"""Outcomes that have a date of their own, as in an export with a set of columns for each event."""

import numpy as np

from evalqc.detect.arrays import Mask
from evalqc.extract.rows.layout import Layout
from evalqc.extract.rows.records import Records
from evalqc.extract.values import cells


def split_by_date(records: Records, selected: Mask, layout: Layout) -> tuple[Records, Mask]:
    """A record for each date that a row has, with that date's outcomes. `selected` is by record and series."""
    if not any(series.date for series in layout.series):
        return records, selected
    usual = layout.roles["date"]
    dates = list(dict.fromkeys(series.date or usual for series in layout.series))
    has_date = np.array([[(series.date or usual) == date for series in layout.series] for date in dates])
    by_date = selected[:, None, :] & has_date
    row, date = np.nonzero(by_date.any(axis=2))
    split = records.take(row)
    split.fields[usual] = cells.concatenate([records.fields[each] for each in dates])[date * len(records) + row]
    return split, by_date[row, date]
