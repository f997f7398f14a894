"""Tables as the page shows them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from evalqc.report.chart import shortened
from evalqc.report.links import link_to
from evalqc.report.wording import Wording
from evalqc.study.subject import Subject
from evalqc.study.words import capitalised, listing

NOTHING = "–"
_MOST_ROWS = 300
_FIRST_ROWS = 12


class HtmlColumn(NamedTuple):
    title: str
    source: str
    show: Callable[[Any], str] = str
    numeric: bool = False


@dataclass(frozen=True)
class HtmlTable:
    """The first `shown` rows stand open; the rest unfold."""

    title: str
    note: str
    columns: Sequence[HtmlColumn]
    rows: list[list[str]]
    shown: int
    left_out: int
    folded: str = "more"  # what the rest are called, after their number


def table(
    title: str, frame: pd.DataFrame, columns: Sequence[HtmlColumn], note: str = "", *, fold: bool = True
) -> HtmlTable:
    """A column with nothing in it is dropped."""
    values = {column.source: frame[column.source].tolist() for column in columns}
    kept = [column for column in columns if not all(map(_is_missing, values[column.source]))]
    cells = [[_cell(column, value) for value in values[column.source][:_MOST_ROWS]] for column in kept]
    rows = [list(row) for row in zip(*cells, strict=True)]
    shown = _FIRST_ROWS if fold and len(rows) > 1.5 * _FIRST_ROWS else len(rows)
    return HtmlTable(title, note, kept, rows, shown, len(frame) - len(rows))


def count(title: str, source: str) -> HtmlColumn:
    return HtmlColumn(title, source, "{:,.0f}".format, numeric=True)


def decimal(title: str, source: str, places: int = 2) -> HtmlColumn:
    return HtmlColumn(title, source, f"{{:,.{places}f}}".format, numeric=True)


def estimate(title: str, source: str) -> HtmlColumn:
    return HtmlColumn(title, source, lambda value: f"{value:.4g}".replace("-", "−"), numeric=True)


def share(title: str, source: str) -> HtmlColumn:
    return HtmlColumn(title, source, percentage, numeric=True)


def subject_column(kind: str, wording: Wording) -> HtmlColumn:
    return HtmlColumn(
        capitalised(wording.noun(kind)), kind, lambda name: link_to(Subject(**{kind: name}), shortened(name, 60))
    )


def percentage(part: float) -> str:
    """Rounding never makes a few look like none, or nearly all like all."""
    if part in (0, 1):
        return f"{part:.0%}"
    return "<0.1%" if part < 0.001 else ">99.9%" if part > 0.999 else f"{part:.1%}"


def signed(value: float, wording: Wording) -> str:
    text = wording.number(abs(value))
    return f"{'+' if value > 0 else '−'}{text}" if text.strip("0.") else text


def some_or_all(outcomes: Sequence[str], total: int) -> str:
    return "all outcomes" if len(outcomes) == total > 1 else listing(outcomes)


def _cell(column: HtmlColumn, value: Any) -> str:
    return NOTHING if _is_missing(value) else column.show(value)


def _is_missing(value: Any) -> bool:
    return value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and math.isnan(value))
