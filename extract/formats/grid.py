"""From the rows of a text file or a sheet to a table: find the header, and skip notes and blank rows."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from evalqc.errors import InputError
from evalqc.extract import limits
from evalqc.extract.formats.header import Row, count_filled, find_header, holds_names, starts_with_labels
from evalqc.extract.formats.table import Request, Table
from evalqc.extract.names import locate
from evalqc.extract.values import cells

_CELLS_PER_BATCH = 50_000
_PROSE = re.compile(r"\S\s+\S+\s+\S|^[#*(]|:( |$)|^(?i:total|notes?|end|exported)\b")
SUMMARY_WORDS = [
    spell(word)
    for word in ("Total", "Totals", "Grand Total", "Sum", "Mean", "Average")
    for spell in (str, str.lower, str.upper)
]


def read_grid(rows: Iterator[Row], request: Request) -> Table:
    head = list(itertools.islice(_of_bounded_width(rows, request.name), limits.ROWS_ABOVE_HEADER))
    found = find_header(head, request.wanted)
    if not found.width:
        raise InputError(f"{request.name} is empty. Check the job that exports it.")
    header, below = found.names, head[found.position + 1 :]
    has_labels = starts_with_labels(below)
    body = _Body(header, request.name)
    positions = locate(header, request.wanted, request.name)
    data_rows = body.data_rows(itertools.chain(below[has_labels:], rows), found.position + 2 + has_labels)
    table = Table(
        columns=_collect(data_rows, positions, len(header)),
        row_numbers=body.row_numbers(),
        header=header if found.matches > 1 or holds_names(header, below) else [],
        skipped=dict(body.skipped) | ({"units or labels under the header": 1} if has_labels else {}),
    )
    if found.rows > 1:
        table.notes.append(f"{request.name}: rows {found.position} and {found.position + 1} were read as one header.")
    elif found.position:
        table.notes.append(f"{request.name}: the header is in row {found.position + 1}; the rows above were skipped.")
    if found.matches or request.wanted is None:
        body.mark_misshapen(table)
    return table


class _Body:
    """Sorts the rows under the header, and remembers what was not plain data."""

    def __init__(self, header: Row, file: str) -> None:
        self.header, self.file = header, file
        self.skipped: Counter[str] = Counter()
        self.left_out: list[int] = []
        self.short: list[int] = []
        self.long: list[int] = []
        self.writes_trailing_blanks = False
        self.numbers = range(0)

    def data_rows(self, rows: Iterable[Row], first_number: int) -> Iterator[Row]:
        width, first_name = len(self.header), self.header[0]
        number = previous_data = first_number - 1
        summary_words = set(SUMMARY_WORDS)
        summaries: dict[int, Row] = {}
        for number, row in enumerate(rows, first_number):
            if not (len(row) == width and row[0] != first_name and row[0].strip() and row[-1].strip()):
                if reason := self._reason_to_skip(row, after_gap=number > previous_data + 1):
                    self._skip(number, reason)
                    continue
                row = self._fit_to_header(row, number)
            if row[0] in summary_words:
                summary_words.remove(row[0])
                summaries[number] = row
                continue
            if summaries:  # data follows, so `Total` was a value like any other
                yield from summaries.values()
                summaries.clear()
            previous_data = number
            yield row
        for summary in summaries:
            self._skip(summary, "summary row under the table")
        self.numbers = range(first_number, number + 1)

    def _skip(self, number: int, reason: str) -> None:
        self.skipped[reason] += 1
        self.left_out.append(number)

    def row_numbers(self) -> NDArray[np.int64]:
        every = np.arange(self.numbers.start, self.numbers.stop, dtype=np.int64)
        return np.delete(every, np.array(self.left_out, dtype=np.int64) - self.numbers.start)

    def mark_misshapen(self, table: Table) -> None:
        # Some programs drop a row's trailing blanks. In a file that writes them, a short row has lost a cell somewhere.
        broken = sorted({*self.long, *(self.short if self.writes_trailing_blanks else ())}.difference(self.left_out))
        if len(broken) > len(table.row_numbers) / 2:
            raise InputError(
                f"Most rows of {self.file} do not have the header's {len(self.header)} cells, from row {broken[0]} on. "
                "Export it again with a name for every column, and with quotes around text and decimal commas."
            )
        table.misshapen = np.searchsorted(table.row_numbers, broken).tolist()
        if broken:
            table.notes.append(
                f"{self.file}: {len(broken):,} row(s), the first being row {broken[0]}, have more or fewer cells than "
                "the header and were marked unreadable."
            )
        if self.short and not self.writes_trailing_blanks:
            table.notes.append(
                f"{self.file}: {len(self.short):,} row(s), the first being row {self.short[0]}, end early; "
                "their last cells were taken as blank."
            )

    def _reason_to_skip(self, row: Row, *, after_gap: bool) -> str | None:
        width = len(self.header)
        if not "".join(row[1:]).strip():
            if not (row and row[0].strip(" \t\xa0\x1a\x00")):
                return "blank row"
            if len(row) < width or _PROSE.search(row[0].strip()):
                return "note outside the table"
        if row[0].lstrip("\ufeff") == self.header[0] and row[1:] == self.header[1:]:
            return "repeated header"
        return "note outside the table" if after_gap and width > 4 and count_filled(row) <= 2 else None

    def _fit_to_header(self, row: Row, number: int) -> Row:
        width = len(self.header)
        if len(row) == width:
            self.writes_trailing_blanks |= not row[-1] and bool(self.header[-1])
        elif "".join(row[width:]).strip():
            self.long.append(number)
        elif "".join(self.header[len(row) :]).strip():
            self.short.append(number)
        return row[:width] + [""] * (width - len(row))


def _collect(rows: Iterator[Row], positions: dict[str, int], width: int) -> dict[str, cells.Cells]:
    chunks: dict[str, list[pa.Array]] = {name: [] for name in positions}
    # A batch is one flat list of cells: thousands of live rows would keep the garbage collector busy.
    while batch := list(itertools.chain.from_iterable(itertools.islice(rows, max(100, _CELLS_PER_BATCH // width)))):
        for name, position in positions.items():
            chunks[name].append(pa.array(batch[position::width], pa.string()))
    return {name: cells.from_arrow(pa.chunked_array(chunks.pop(name), pa.string())) for name in positions}


def _of_bounded_width(rows: Iterator[Row], file: str) -> Iterator[Row]:
    for row in rows:
        limits.check_count(file, len(row), limits.COLUMNS, "columns")
        yield row
