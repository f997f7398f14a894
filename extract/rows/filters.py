"""What a `where` setting asks of a cell."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from evalqc.detect.arrays import Mask
from evalqc.extract.names import header_key, loose
from evalqc.extract.values import cells, notations
from evalqc.extract.values.cells import Cells
from evalqc.study.settings import Study
from evalqc.study.settings.conditions import condition_of
from evalqc.study.settings.frequencies import hertz, is_frequency_column

BLANK = ""


class Filter(NamedTuple):
    column: str
    keys: frozenset[str]  # as `filter_key` spells them
    negated: bool

    def select(self, keyed: Cells) -> Mask:
        return cells.per_row(keyed, keyed.categories.isin(self.keys), BLANK in self.keys) != self.negated


def filters_of(where: Mapping[str, Any], study: Study) -> tuple[Filter, ...]:
    conditions = {column: condition_of(written) for column, written in where.items()}
    return tuple(
        Filter(column, frozenset(filter_key(str(value), column, study) for value in values), negated)
        for column, (values, negated) in conditions.items()
    )


def filter_key(text: str, column: str, study: Study) -> str:
    """What a filter compares, so that the spellings of one number, frequency or ear are equal."""
    frequency = hertz(text, small_is_kilohertz=is_frequency_column(column))
    if frequency is not None:
        return str(frequency)
    if re.fullmatch(r"-\d+\.?\d*", text, re.ASCII):
        return str(float(text))
    is_side = header_key(column) in (*notations.SIDE_NAMES, header_key(study.columns.side or ""))
    return (notations.ear(text) if is_side else None) or loose(text)
