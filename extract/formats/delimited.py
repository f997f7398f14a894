"""CSV, TSV and other delimited text."""

import csv
import io
import itertools
import mmap
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from evalqc.errors import InputError
from evalqc.extract import limits
from evalqc.extract.formats.encoding import STRAY_BYTES_ARE_WESTERN, choose_encoding
from evalqc.extract.formats.grid import SUMMARY_WORDS, read_grid
from evalqc.extract.formats.header import Row, find_header, starts_with_labels
from evalqc.extract.formats.table import Request, Table
from evalqc.extract.names import locate
from evalqc.extract.values import cells
from evalqc.study.parts import in_parallel

_DELIMITERS = ",;\t|"
_EXCEL_HINT = re.compile(r'"?sep=([^"\r\n\0])"?\s*[\r\n]', re.IGNORECASE)
_SAMPLE_CHARACTERS = limits.MIB

QUICK_FROM_BYTES = limits.MIB


def read_delimited(request: Request) -> Table:
    encoding, guessed = choose_encoding(request)
    _check_lines(request)
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    with request.path.open(encoding=encoding, errors=STRAY_BYTES_ARE_WESTERN, newline="") as file:
        delimiter = request.options.delimiter or _choose_delimiter(file.read(_SAMPLE_CHARACTERS), request)
        file.seek(0)
        rows = _rows(file, delimiter, request)
        head = list(itertools.islice(rows, limits.ROWS_ABOVE_HEADER))
        is_large = request.path.stat().st_size >= QUICK_FROM_BYTES
        may_be_plain = is_large and encoding in ("utf-8", "utf-8-sig") and not guessed and delimiter in _DELIMITERS
        table = _read_plain_text(request, delimiter, head) if may_be_plain else None
        table = table or read_grid(itertools.chain(head, rows), request)
    table.delimiter = delimiter
    if guessed:
        read_as = "UTF-8, with its stray bytes as cp1252" if encoding == "utf-8" else encoding
        table.notes.append(
            f"{request.name} is not all valid UTF-8. It was read as {read_as}. "
            f"If names look wrong, set `encoding` under {request.section}."
        )
    return table


def _check_lines(request: Request) -> None:
    """Refuse an endless line or too many rows before any is parsed."""
    lines = 0
    with request.path.open("rb") as file:
        while block := file.read(limits.LINE_BYTES):
            breaks = block.count(b"\n") or block.count(b"\r")
            if not breaks and len(block) == limits.LINE_BYTES:
                limits.check_size(f"A line of {request.name}", len(block) + 1, limits.LINE_BYTES)
            lines += breaks
            limits.check_count(request.name, lines - 1, limits.ROWS, "rows")


def _choose_delimiter(sample: str, request: Request) -> str:
    if hint := _EXCEL_HINT.match(sample):
        return hint[1]

    def merit(delimiter: str) -> tuple[int, int, int]:
        reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
        head = list(itertools.islice(reader, limits.ROWS_ABOVE_HEADER))
        header = find_header(head, request.wanted)
        if header.width < 2:
            return 0, 0, 0
        return header.matches, sum(len(row) == len(header.names) for row in head), header.width

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    return " " if not any(merits[best]) and any(merit(" ")) else best


def _rows(lines: Iterable[str], delimiter: str, request: Request) -> Iterator[Row]:
    # Strict, because a lenient reader lets one stray quote swallow the rows after it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    last_good_line = 0
    try:
        for row in reader:
            last_good_line = reader.line_num
            yield row
    except csv.Error:
        raise InputError(
            f"{request.name} has a quotation mark in line {last_good_line + 1} that is not closed where its cell ends. "
            f"Remove or double it, or set `delimiter` under {request.section} if the cells were split wrongly."
        ) from None


def _read_plain_text(request: Request, delimiter: str, head: Sequence[Row]) -> Table | None:
    """A quick way through a large file in UTF-8, for when every row under its header is plain data.

    Anything else is left to the careful reader, which gives the same table from any file that this one accepts.
    `head` are the first rows of the file.
    """
    header = find_header(head, request.wanted)
    if header.position or header.matches < 2 or len(header.names) > limits.COLUMNS or starts_with_labels(head[1:]):
        return None
    positions = locate(header.names, request.wanted, request.name)
    numbered = [str(position) for position in range(len(header.names))]
    used = sorted({0, *positions.values()})
    with request.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        has_quotes = content.find(b'"') >= 0
    if has_quotes and not _quotes_whole_cells(request, delimiter):
        return None
    try:
        read = arrow_csv.read_csv(
            pa.input_stream(request.path, compression=None),
            arrow_csv.ReadOptions(column_names=numbered),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(numbered, pa.string()), include_columns=[numbered[at] for at in used]
            ),
        ).slice(1)
    except pa.ArrowInvalid:
        return None
    columns = dict(zip(used, in_parallel(cells.from_arrow, [read[numbered[at]] for at in used]), strict=True))
    has_cells = np.logical_or.reduce([np.zeros(len(read), bool), *(columns[at].codes >= 0 for at in used[1:])])
    if not has_cells.all() or columns[0].categories.isin([header.names[0].strip() or "\0", *SUMMARY_WORDS]).any():
        return None
    if not header.names[0].strip() and (columns[0].codes < 0).any():  # such a row could be the header again
        return None
    found = {name: columns[at] for name, at in positions.items()}
    return Table(columns=found, row_numbers=np.arange(2, len(read) + 2), header=header.names)


def _quotes_whole_cells(request: Request, delimiter: str) -> bool:
    """pyarrow would let a stray quotation mark swallow the rows after it."""
    cell = rf'(?:"(?:[^"]|"")*"|[^"{re.escape(delimiter)}\r\n]*)'
    with pa.memory_map(str(request.path)) as file:
        content = file.read_buffer()
        content = content[3:] if content[:3].to_pybytes() == b"\xef\xbb\xbf" else content
        offsets = pa.py_buffer(np.array([0, content.size], np.int64))
        text = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, content])
        pattern = rf"\A{cell}(?:(?:{re.escape(delimiter)}|\r?\n){cell})*\z"
        return bool(pc.match_substring_regex(text, pattern)[0].as_py())
