"""A date column once its file's conventions are undone: whole days, partial dates, and ages."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Floats, Mask
from evalqc.extract.values import cells, identifiers, notations
from evalqc.extract.values.cells import Cells

CENTURY_UNKNOWN = "?"  # follows a day that was written with a two-digit year

_NO_DAY = np.datetime64("NaT", "ms")
_DAYS_COVERED = {len("2025"): 365, len("2025-01"): 30}
_OLDEST = 125


class Days(NamedTuple):
    first: Any  # the day or, of a partial date, the first day that it could be
    length: Any  # how many days later it could be
    unreadable: Mask
    unknown: Mask  # the cell holds a declared code

    @property
    def whole(self) -> Any:
        return np.where(self.length == 0, self.first, _NO_DAY)

    @property
    def partial(self) -> Any:
        return np.where(self.length > 0, self.first, _NO_DAY)


def read_days(column: Cells | NDArray[np.datetime64]) -> Days:
    """The cells are 2025-01-31, 2025-01, 2025, or marked unreadable or missing."""
    if isinstance(column, np.ndarray):
        return Days(column, np.zeros(len(column), np.int16), *np.zeros((2, len(column)), bool))
    bad = np.asarray(column.categories == notations.UNREADABLE_CELL)
    unknown = np.asarray(column.categories == notations.MISSING_CELL)
    texts = [text.removesuffix(CENTURY_UNKNOWN) for text in column.categories.where(~bad & ~unknown, "NaT").tolist()]
    return Days(
        cells.per_row(column, np.array(texts, "datetime64[ms]"), _NO_DAY),
        cells.per_row(column, [_DAYS_COVERED.get(len(text), 0) for text in texts], np.int16(0)),
        cells.per_row(column, bad, False),
        cells.per_row(column, unknown, False),
    )


def compose_dates(year: Cells, month: Cells, day: Cells) -> Cells:
    """As one column would have them: 2025-3-4, 2025-Mar-4, or 2025-3-un where the day is blank."""
    parts = [identifiers.tidy(part) for part in (year, month, day)]
    groups = cells.groups(parts, len(year))
    examples = np.unique(groups, return_index=True)[1]

    def spell(year: Any, *rest: Any) -> str | None:
        if not isinstance(year, str):
            return None
        century = "" if len(year) > 2 else "20" if year.zfill(2) < "69" else "19"
        return "-".join([century + year.zfill(2), *(part if isinstance(part, str) else "un" for part in rest)])

    return cells.from_texts(list(map(spell, *(part[examples] for part in parts))))[groups]


def derive_ages(births: Cells, seen: Days) -> tuple[Floats, Mask]:
    """Years, to two decimals, and the rows whose birth date cannot be right. A partial date counts as its middle."""
    born = read_days(births)
    days = (seen.first - born.first) / np.timedelta64(1, "D")
    ages = (days + (seen.length - born.length) / 2) / 365.25
    not_yet_born = days + seen.length < 0
    century_unknown = cells.per_row(births, births.categories.str.endswith(CENTURY_UNKNOWN), False)
    ages[not_yet_born & century_unknown] += 100
    impossible = (not_yet_born & ~century_unknown) | (ages > _OLDEST)
    return np.where(impossible, np.nan, ages.clip(0).round(2)), born.unreadable | impossible
