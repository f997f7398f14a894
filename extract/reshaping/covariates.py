"""Decide whether a covariate holds numbers or categories, and read it as such."""

import difflib
import re
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from evalqc.detect.arrays import Floats, Mask
from evalqc.errors import InputError
from evalqc.extract import limits
from evalqc.extract.values import cells, identifiers, notations
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.dates import could_be_date
from evalqc.extract.values.numerals import to_floats
from evalqc.extract.values.wild_values import describe_wild, find_wild

ID_LIKE_NAME = re.compile(
    r"(?i:(^|[\W_])(id|mrn|seqn|nr|no)$|^(u?subj|pat|record|participant|subject)\w?id$)|[a-z]I[dD]$"
)
_MANY_LEVELS = 50
_RARE = 0.02  # of the rows of the category that it resembles
_WILD = 20  # times the range of the rest; incomes and doses have long tails, and no range can be declared for them

Kind = Literal["declared", "choices", "any"]


def read_covariate(
    name: str, column: Cells, participants: Cells, notes: list[str], kind: Kind
) -> tuple[Cells | Floats, Mask]:
    """The covariate, and the rows where it cannot be read. `any` is numeric if most of its filled cells are numbers."""
    is_error = np.array(column.categories.isin(notations.ERROR_CELLS))
    if kind == "declared":
        return _as_categories(name, cells.without(column, is_error), participants), cells.per_row(
            column, is_error, False
        )
    numbers = to_floats(column.categories)
    is_number = ~np.isnan(numbers)
    is_word = ~is_number
    is_word[~is_number] = [
        not (notations.is_empty(text) or notations.is_special_missing(text))
        for text in column.categories[~is_number].tolist()
    ]
    rows = cells.counts(column)
    if kind == "choices" or rows[is_word & ~is_error].sum() > rows[is_number].sum():
        filled = _as_categories(name, cells.without(column, is_error | ~(is_word | is_number)), participants)
        return merge_categories(name, filled, notes), cells.per_row(column, is_error, False)
    if ID_LIKE_NAME.search(name) and (numbers[is_number] % 1 == 0).all():
        _refuse_ids(name, column, participants)
    if is_word.any():
        notes.append(
            f"Covariate `{name}` was read as numbers, and {rows[is_word].sum():,} row(s) with other text were marked "
            "unreadable. If it holds categories, list it under `categorical`."
        )
    return cells.per_row(column, numbers, np.nan), cells.per_row(column, is_word, False)


def merge_categories(name: str, column: Cells, notes: list[str]) -> Cells:
    """Merge the spellings of one category, and say where a rare one looks like a slip."""
    if len(column.categories) > limits.CATEGORY_LEVELS:  # it is refused for that
        return column
    levels, merged = identifiers.merge_spellings(column, {})
    if merged:
        notes.append(
            f"Covariate `{name}`: categories that differ only by case, spaces or a closing mark were merged. "
            "List it under `categorical` to keep them apart."
        )
    rows, texts = cells.counts(levels), np.array(cells.spellings(levels), object)
    slips = [
        count
        for text, count in zip(texts, rows, strict=True)
        if difflib.get_close_matches(text, texts[count <= _RARE * rows].tolist(), n=1, cutoff=0.85)
    ]
    if slips:
        notes.append(
            f"Covariate `{name}`: {sum(slips):,} row(s) have a rare category that is spelled nearly like a common one. "
            "It was kept apart; correct it in the data if it is a slip."
        )
    return levels


def remark_on_wild(
    name: str, numbers: Floats, participants: Any, first_row: Callable[[int], str], *, has_settings: bool
) -> list[str]:
    if not (wild := find_wild(numbers, times=_WILD)):
        return []
    seen, named = describe_wild(f"Covariate `{name}`", np.concatenate(wild), numbers, participants, first_row)
    setting = f'set covariate_missing = {{ "{name}" = [{", ".join(named) or "CODE"}] }} under [values]'
    return [f"{seen} They were used as numbers. If they are codes, {setting if has_settings else 'make them missing'}."]


def _as_categories(name: str, column: Cells, participants: Cells) -> Cells:
    holds_dates = len(column.categories) > _MANY_LEVELS and all(map(could_be_date, column.categories[:5]))
    if holds_dates and (
        len(column.categories) > limits.CATEGORY_LEVELS or identifiers.is_personal(column, participants)
    ):
        raise InputError(
            f'Covariate `{name}` holds dates. If they are dates of birth, set birth_date = "{name}" under [columns] '
            "and make `age` the covariate; otherwise take it out of the covariates."
        )
    remedy = "If it is an id, a date or free text, take it out of the covariates; otherwise group its categories."
    limits.check_count(f"Covariate `{name}`", len(column.categories), limits.CATEGORY_LEVELS, "categories", remedy)
    _refuse_ids(name, column, participants)
    return column


def _refuse_ids(name: str, column: Cells, participants: Cells) -> None:
    if len(column.categories) > _MANY_LEVELS and identifiers.is_personal(column, participants):
        raise InputError(
            f"Covariate `{name}` has another value for every participant, so it looks like an id. "
            "Take it out of the covariates."
        )
