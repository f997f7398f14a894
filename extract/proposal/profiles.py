"""What a column looks like, by its name and its cells."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.detect.arrays import Mask
from evalqc.errors import InputError
from evalqc.extract.names import loose, words_of
from evalqc.extract.proposal import vocabulary
from evalqc.extract.values import cells, durations, identifiers, notations, numerals
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.dates import ORDER_NAMES, could_be_date, parse_dates
from evalqc.study.settings.outcomes import OutcomeValues
from evalqc.study.settings.presets import PRESETS

_NOTATIONS = [OutcomeValues(preset=name) for name in PRESETS]
_UNITS = tuple(unit for preset in PRESETS.values() for unit in preset.units)
_SPELLINGS_SAMPLED = 50
_JUDGEMENTS = {
    *("ok", "okay", "fail", "failed", "pass", "passed", "good", "bad", "poor", "maybe"),
    *("normal", "abnormal", "accept", "accepted", "reject", "rejected", "complete", "done"),
}
_CODED = re.compile(r"(?=.*\d)(?=.*[^\W\d_]|.*\d[-/_]\d)\w+([-/:._]\w+)*|[^\W\d_]+ \d+")  # P0042, 12-34-56, Lab 9


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    column: Cells
    labels: dict[str, str] = field(default_factory=dict)
    missing_codes: set[str] = field(default_factory=set)
    group_mark: str | None = None  # what parts a form's groups from the field's own name
    parts: tuple["Profile", ...] = ()  # if it is made of several columns

    @cached_property
    def words(self) -> str:
        """Of the name without its groups, unless it means nothing without the last, as in `enumerator/name`."""
        *groups, own = self.name.split(self.group_mark) if self.group_mark else [self.name]
        words = words_of(re.sub(r"#\d+$", "", own))
        return f"{words_of(groups[-1])} {words}" if groups and vocabulary.says_nothing(words) else words

    def is_named(self, pattern: str) -> bool:
        return bool(re.search(rf"\b(?:{pattern})\b", self.words))

    def mentions(self, *patterns: str) -> bool:
        """Also with an ending such as `id` or `num`."""
        return any(vocabulary.other_words(self.words, pattern) is not None for pattern in patterns)

    def is_plainly(self, *patterns: str) -> bool:
        """Whether the name says one of these, and nothing else."""
        return any(vocabulary.other_words(self.words, pattern) == [] for pattern in patterns)

    @cached_property
    def ids(self) -> Cells:
        """The cells as a run reads ids, without the ways of writing a blank."""
        return identifiers.tidy(cells.without(self.column, self.column.categories.isin(self.missing_codes)))

    @property
    def distinct(self) -> int:
        return len(self.ids.categories)

    @cached_property
    def rows(self) -> int:
        """How many are filled."""
        return int(np.count_nonzero(self.ids.codes >= 0))

    @property
    def share_filled(self) -> float:
        return self.rows / max(len(self.column), 1)

    @property
    def is_near_unique(self) -> bool:
        return self.distinct >= 0.95 * self.rows

    @cached_property
    def texts(self) -> list[str]:
        """Each distinct cell, by its label if it has one."""
        return [self.labels.get(text, text) for text in cells.spellings(self.column)]

    @cached_property
    def _sample(self) -> list[str]:
        return self.ids.categories[:_SPELLINGS_SAMPLED].tolist()

    @cached_property
    def spelled(self) -> Cells:
        """The cells with numbers spelled plainly, and without the values that the file declares missing."""
        known = cells.without(self.column, self.column.categories.isin(self.missing_codes))
        if self.holds_durations:
            minutes = {text: durations.read_duration(text, None) for text in cells.spellings(known)}
            return cells.rewrite(known, lambda text: text if minutes[text] is None else repr(minutes[text]))
        if self._sample and not any(re.search(r"\d", text) for text in self._sample):
            return known
        return numerals.respell_numbers(known, ".", _UNITS, points_are_decimal=True)

    @cached_property
    def _read(self) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
        """In the notations that explain the most cells."""
        readings = (notations.read_values(self.spelled, values) for values in _NOTATIONS)
        return min(readings, key=lambda read: np.count_nonzero((read[1] == notations.MEASURED) & np.isnan(read[0])))

    @property
    def filled(self) -> Mask:
        return self._read[1] != notations.NOT_MEASURED

    @cached_property
    def measured(self) -> NDArray[np.float64]:
        """Each row's number, or NaN."""
        values, status = self._read
        return np.where(status == notations.MEASURED, values, np.nan)

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        return self.measured[~np.isnan(self.measured)]

    @property
    def is_censored(self) -> bool:
        return bool(np.isin(self._read[1], (notations.BELOW_LIMIT, notations.ABOVE_LIMIT)).any())

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most of its cells are numbers, or most of their spellings: `Not detected` may fill many rows."""
        is_error = cells.per_row(self.spelled, self.spelled.categories.isin(notations.ERROR_CELLS), False)
        is_word = (self._read[1] == notations.MEASURED) & np.isnan(self.measured) & ~is_error
        words = self.spelled.codes[is_word]
        return len(self.numbers) > 4 * len(words) or len(np.unique(self.numbers)) > 4 * len(np.unique(words))

    @cached_property
    def ranks(self) -> NDArray[np.float64]:
        """Of each row's number. One wild value cannot sway them."""
        return pd.Series(self.measured).rank().to_numpy()

    @cached_property
    def could_be_a_result(self) -> bool:
        is_named = self.is_named(
            f"{vocabulary.TRAIT}|{vocabulary.ID_ENDING}|{vocabulary.ROW_NUMBER}|{vocabulary.CALENDAR}"
        )
        return self.is_numeric and self.distinct > 2 and not (is_named or self.looks_like_ids or self.is_date)

    @cached_property
    def is_whole(self) -> bool:
        return bool((self.numbers % 1 == 0).all())

    @cached_property
    def holds_dates(self) -> bool:
        return sum(map(could_be_date, self._sample)) > len(self._sample) / 2

    @property
    def is_date(self) -> bool:
        """Also as a count of days, if its name says so."""
        return self.holds_dates or bool(self.is_named("date") and self.is_numeric and np.median(self.numbers) > 3000)

    @cached_property
    def days(self) -> Any:
        """Each row's day. Where day and month cannot be told apart, either order serves for comparing columns."""
        texts = cells.spellings(self.column)
        try:
            days = parse_dates(texts, None, "")[0]
        except InputError:
            days = parse_dates(texts, next(iter(ORDER_NAMES)), "")[0]
        return np.array([*days, None], "datetime64[D]")[self.column.codes]

    @cached_property
    def holds_durations(self) -> bool:
        """Or times of day, which are written alike."""
        return sum(durations.read_duration(text, None) is not None for text in self._sample) > len(self._sample) / 2

    @cached_property
    def holds_judgements(self) -> bool:
        words = {loose(self.labels.get(text, text)) for text in self._sample}
        said = [word for word in words if word in _JUDGEMENTS or notations.answer(word) is not None]
        return len(said) >= len(words) / 2 or words == {"0", "1"}

    @property
    def can_be_ids(self) -> bool:
        is_other = self.holds_dates or self.holds_durations or self.holds_judgements
        return self.distinct > 0 and not is_other and (self.is_whole or not self.is_numeric)

    @cached_property
    def looks_measured(self) -> bool:
        """Whether the numbers rise to one peak and thin out, as measurements and counts do, and ids do not."""
        if not self.is_numeric or self.is_near_unique or self.labels or len(distinct := np.unique(self.numbers)) < 4:
            return False
        low, high = np.percentile(self.numbers, [1, 99], method="nearest")
        step = np.median(np.diff(distinct))
        steps = np.round((self.numbers[(self.numbers >= low) & (self.numbers <= high)] - low) / step)
        width = np.ceil((steps.max() + 1) / 10)  # so that each of up to ten bins is a whole number of steps
        rows = np.bincount((steps // width).astype(int)).astype(float)
        rows[-1] *= width / (steps.max() % width + 1)
        rises = np.diff(rows, prepend=0).clip(0).sum()
        return bool(min(rows[0], rows[-1]) < 0.4 * rows.max() and rises < 1.3 * rows.max())

    @cached_property
    def looks_like_ids(self) -> bool:
        """Written as P0042 or 007 are, counted up without gaps, or more distinct than chance would leave numbers."""
        if not self.can_be_ids:
            return False
        if not self.is_numeric:
            return sum(bool(_CODED.fullmatch(text)) for text in self._sample) >= 0.9 * len(self._sample)
        distinct = np.unique(self.numbers)
        span = distinct[-1] - distinct[0] + 1
        if any(re.fullmatch(r"0\d+", text) for text in self._sample):
            return True
        if self.looks_measured or distinct[0] < 0:
            return False
        by_chance = len(self.numbers) ** 2 / (2 * span)  # pairs of equal numbers
        starts_a_series = self.is_near_unique or (distinct[0] % 100 <= 1 and not 1900 <= distinct[0] <= 2001)  # no year
        is_counted = span < 1.2 * len(distinct) and starts_a_series and (len(distinct) > 12 or distinct[0] > 99)
        return bool(is_counted or (by_chance > 10 and self.distinct == self.rows))

    def only(self, rows: Mask) -> "Profile":
        """With the other rows blank, so that it still lines up with other columns."""
        column = Cells.from_codes(np.where(rows, self.column.codes, -1), dtype=self.column.dtype)
        return replace(self, column=cells.without_unused(column))

    def is_fixed_by(self, other: "Profile") -> bool:
        """Whether each value of the other column goes with just one of this column's."""
        return bool(self.varies_within(other).sum() == 0)

    def varies_within(self, other: "Profile") -> Mask:
        """For each value of the other column, whether it goes with several of this column's."""
        lowest, highest = cells.extremes(np.where(self.ids.codes < 0, np.nan, self.ids.codes), other.ids)
        return highest > lowest
