"""What a cell means: a measurement, no response, a missing value or an ear."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from evalqc.extract.names import loose
from evalqc.extract.native.values import ERROR, UNCOMPUTED
from evalqc.extract.values import cells
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.numerals import to_floats
from evalqc.study.settings.outcomes import OutcomeValues, Values

STATUSES = ("measured", "no_response", "declared_missing", "not_measured", "below_limit", "above_limit", "likely_code")
MEASURED, NO_RESPONSE, DECLARED_MISSING, NOT_MEASURED, BELOW_LIMIT, ABOVE_LIMIT, LIKELY_CODE = map(np.int8, range(7))

# What a cell is rewritten to when its file says what it means. Trimming removes NUL, so no real cell is spelled so.
NO_RESPONSE_CELL = "\0no response"
MISSING_CELL = "\0missing"
UNREADABLE_CELL = "\0unreadable"

# How programs write an empty cell. `NA` and `Nan` are not here: they are also initials and a name.
EMPTY = frozenset({".", "-", "--", "–", "—", "?", "N/A", "n/a", "#N/A", "<NA>", "NaN", "NaT", "NULL", r"\N", "##N/A##"})
_EMPTY_IN_ANY_CASE = frozenset(map(loose, EMPTY)) | {"na", "n.a.", "#null!"}
_SPECIAL_MISSING = re.compile(r"\.[a-z_]")  # SAS and Stata

# What a spreadsheet shows where a formula failed, and what stands for a formula that was never worked out.
ERROR_CELLS = frozenset(
    {"#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!", "#BEZUG!", "#WERT!", ERROR, UNCOMPUTED}
)
# Ways of saying that something is not known, with REDCap's usual codes. Those that could be initials are not here.
_UNKNOWN = re.compile(
    r"unk|unkn|unknown|unbekannt|inconnu|desconocido|nask|asku|navu|missing|null|n/a|n\.a\.|tbd|refused|\?+"
    r"|not(known|recorded|available|asked|stated|applicable)|noinformation|(don['’]?t|donot)know|askedbutunknown"
)
_CENSORED = re.compile(r"(?:(<=?|≤)|>=?|≥) ?(.+)")

_ANSWERS = {
    **dict.fromkeys(("yes", "y", "true", "t", "checked", "ja", "wahr", "oui", "vrai", "si", "sí", "sì", "sim"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f", "unchecked", "nein", "nee", "falsch", "non", "faux", "não", "nao"), 0.0),
}
_NUMBERED = re.compile(r"^[(\[]?\d[.,:=)\]_-]*(?=[^\W\d])")  # a label that repeats its code: 1. Yes, (2) No

_EARS = {
    **dict.fromkeys(("l", "left", "lt", "le", "as", "a.s.", "os", "leftear", "links", "gauche"), "left"),
    **dict.fromkeys(("r", "right", "rt", "re", "ad", "a.d.", "od", "rightear", "rechts", "droite"), "right"),
}
SIDE_NAMES = ("ear", "side")


def units_of(values: Values) -> tuple[str, ...]:
    return (*([values.unit] if values.unit else []), *values.conventions.units)


def is_empty(text: str) -> bool:
    """Whether the text stands for an empty cell, in a column that holds no names."""
    return loose(text) in _EMPTY_IN_ANY_CASE


def is_unknown(text: str) -> bool:
    return text == MISSING_CELL or bool(_UNKNOWN.fullmatch(loose(text)))


def is_special_missing(text: str) -> bool:
    return bool(_SPECIAL_MISSING.fullmatch(text.lower()))


def is_code(column: Cells, codes: Iterable[float | str]) -> NDArray[np.bool_]:
    """Which categories are among the codes; 666, 666.0 and "666" are one code."""
    return _among(codes, to_floats(column.categories), column)


def _among(codes: Iterable[float | str], numbers: NDArray[np.float64], column: Cells) -> NDArray[np.bool_]:
    spelled = [loose(str(code)) for code in codes]
    found, is_word = np.isin(numbers, to_floats(spelled)), np.isnan(numbers)
    if spelled and is_word.any():
        found[is_word] = [loose(text) in spelled for text in column.categories[is_word].tolist()]
    return found


def status_of_word(text: str, values: Values) -> np.int8 | None:
    """What a cell that is no number says, if it is a usual notation."""
    word, preset = loose(text), values.conventions
    if text == NO_RESPONSE_CELL or (preset.no_response and preset.no_response.fullmatch(word)):
        return NO_RESPONSE
    if text == MISSING_CELL or is_special_missing(text) or (preset.not_tested and preset.not_tested.fullmatch(word)):
        return DECLARED_MISSING
    return NOT_MEASURED if word in _EMPTY_IN_ANY_CASE else None


def answer(text: str) -> float | None:
    """1 for a way of writing yes, and 0 for no."""
    return _ANSWERS.get(_NUMBERED.sub("", loose(text)))


def read_values(
    column: Cells | NDArray[np.float64], values: OutcomeValues
) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
    """Each row's number and status. A censored cell has its limit; one that cannot be read is `measured`, with NaN."""
    if isinstance(column, np.ndarray):
        return column, np.where(np.isnan(column), NOT_MEASURED, MEASURED)
    numbers = to_floats(column.categories)
    status = np.full(len(numbers), MEASURED)
    words = np.flatnonzero(np.isnan(numbers))
    texts = column.categories[words].tolist()
    status[words] = [status_of_word(text, values) or MEASURED for text in texts]
    status[_among(values.missing, numbers, column)] = DECLARED_MISSING
    status[_among(values.no_response, numbers, column)] = NO_RESPONSE
    numbers[status != MEASURED] = np.nan
    if values.kind == "yes-no" or (values.kind is None and texts):
        numbers = _with_answers(column, numbers, status, values)
    numbers[status == NO_RESPONSE] = np.nan if values.stand_in is None else values.stand_in
    for at, text in zip(words, texts, strict=True):
        if status[at] == MEASURED and (censored := _read_censored(text, values)):
            numbers[at], status[at] = censored
    return cells.per_row(column, numbers, np.nan), cells.per_row(column, status, NOT_MEASURED)


def _with_answers(
    column: Cells, numbers: NDArray[np.float64], status: NDArray[np.int8], values: OutcomeValues
) -> NDArray[np.float64]:
    """Yes as 1 and no as 0. Of no declared kind, a column is read so only if most of its cells say yes or no."""
    answers, is_filled = np.full(len(numbers), np.nan), status == MEASURED
    words = np.flatnonzero(is_filled & np.isnan(numbers))
    answers[words] = np.array([answer(text) for text in column.categories[words].tolist()], np.float64)
    if values.kind is None and not np.isnan(answers).all():
        rows = cells.counts(column)
        if 2 * rows[~np.isnan(answers) | np.isin(numbers, (0, 1))].sum() <= rows[is_filled].sum():
            return numbers
    declared = [
        (meant, is_filled & is_code(column, codes)) for meant, codes in enumerate((values.no, values.yes)) if codes
    ]
    if values.yes and values.no:  # then a 0 or a 1 that is neither of them has no known meaning
        numbers = np.full(len(numbers), np.nan)
    for meant, is_meant in declared:
        answers[is_meant] = meant
    return np.where(np.isnan(answers), numbers, answers)


def _read_censored(text: str, values: Values) -> tuple[float, np.int8] | None:
    if values.censored == "set_aside" or not (match := _CENSORED.fullmatch(text)):
        return None
    limit = float(to_floats([match[2]])[0])
    if match[1]:
        return (limit, BELOW_LIMIT) if limit <= values.conventions.highest_floor else None
    return (limit, ABOVE_LIMIT) if limit >= values.conventions.lowest_ceiling else None


def ear(text: str) -> str | None:
    return _EARS.get(loose(text))
