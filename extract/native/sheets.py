"""Choose a workbook's sheet and write it out as CSV."""

import csv
import itertools
import shutil
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from evalqc.errors import InputError
from evalqc.extract import limits
from evalqc.extract.names import header_key, header_keys, loose, some_of
from evalqc.extract.native.hidden_cells import HiddenCells, Place, find_hidden_cells
from evalqc.extract.native.values import UNCOMPUTED, as_text


class Exported(NamedTuple):
    picked: str | None  # the sheet's name, if it was one of several
    merged_down: int  # cells that are merged over several rows
    uncomputed: int


def export_sheet(
    path: Path, target: Path, sheet: str | int | None, wanted: Collection[str] | None, file: str, section: str
) -> Exported:
    try:
        book = _open(path)
    except CalamineError:
        if not zipfile.is_zipfile(path):
            raise
        book = _open(path := _repack(path, target.with_suffix(".zip")))
    candidates = _find_sheet(book, sheet, file, section) if sheet is not None else _visible(book)
    name = candidates[0] if len(candidates) == 1 else _choose_sheet(book, candidates, wanted, file, section)
    cells, hidden = book.get_sheet_by_name(name), find_hidden_cells(path, name)
    merged_down = [
        (first, last) for first, last in (*(cells.merged_cell_ranges or ()), *hidden.merged) if last[0] > first[0]
    ]
    with target.open("w", encoding="utf-8", newline="") as out:
        writer, written = csv.writer(out), 0
        for row in _as_shown(cells, hidden, merged_down):
            written += writer.writerow(row)
            if written > limits.UNPACKED_BYTES:
                limits.check_size(f"{file}, unpacked,", written, limits.UNPACKED_BYTES)
    uncomputed = sum(text == UNCOMPUTED for texts in hidden.texts.values() for text in texts.values())
    return Exported(name if len(candidates) > 1 else None, len(merged_down), uncomputed)


def _open(path: Path) -> CalamineWorkbook:
    with path.open("rb") as content:
        return CalamineWorkbook.from_filelike(content)


def _repack(path: Path, target: Path) -> Path:
    """Calamine refuses slips in a zip file's own records that Excel overlooks, such as two time stamps that differ."""
    with zipfile.ZipFile(path) as original, zipfile.ZipFile(target, "w") as copy:
        for name in dict.fromkeys(original.namelist()):
            with original.open(name) as content, copy.open(name.replace("\\", "/"), "w") as copied:
                shutil.copyfileobj(content, copied)
    return target


def _as_shown(sheet: CalamineSheet, hidden: HiddenCells, merged_down: list[tuple[Place, Place]]) -> Iterator[list[str]]:
    """The rows with their error values, and with a merged cell's text in each row that it covers."""
    offset = sheet.start[1] if sheet.start else 0
    starting: dict[int, list[tuple[int, int]]] = {}
    for (top, column), (bottom, _) in merged_down:
        starting.setdefault(top, []).append((column - offset, bottom))
    running: dict[int, tuple[str, int]] = {}  # by column: the text, and its last row
    for number, row in enumerate(_rows(sheet)):
        for column, text in hidden.texts.get(number, {}).items():
            if 0 <= column - offset < len(row):
                row[column - offset] = text
        running = {column: cell for column, cell in running.items() if cell[1] >= number}
        for column, (text, _) in running.items():
            row[column] = row[column] or text
        running |= {column: (row[column], last) for column, last in starting.get(number, ()) if 0 <= column < len(row)}
        yield row


def _find_sheet(book: CalamineWorkbook, sheet: str | int, file: str, section: str) -> list[str]:
    names = book.sheet_names
    found = [name for name in names if loose(name) == loose(str(sheet))]
    by_number = [name for number, name in enumerate(names, 1) if str(number) == str(sheet)]
    if not found and not by_number:
        raise InputError(f"{file} has no sheet `{sheet}`. Set `sheet` under {section} to one of {some_of(names)}.")
    return ((by_number if isinstance(sheet, int) else found) or found or by_number)[:1]


def _visible(book: CalamineWorkbook) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or book.sheet_names


def _choose_sheet(
    book: CalamineWorkbook, names: list[str], wanted: Collection[str] | None, file: str, section: str
) -> str:
    """The sheet with the most wanted columns or, if all columns are wanted, the largest."""
    keys = header_keys(wanted or ())

    def merit(sheet: CalamineSheet) -> int:
        if wanted is None:
            return sheet.height * sheet.width
        head = itertools.islice(_rows(sheet), limits.ROWS_ABOVE_HEADER)
        return max((len(keys.intersection(map(header_key, row))) for row in head), default=0)

    merits = {name: merit(book.get_sheet_by_name(name)) for name in names}
    best = [name for name in names if merits[name] == max(merits.values())]
    if len(best) > 1 and wanted is not None and merits[best[0]]:
        raise InputError(f"{file} has the columns on several sheets: {some_of(best)}. Set `sheet` under {section}.")
    return best[0]


def _rows(sheet: CalamineSheet) -> Iterator[list[str]]:
    """From row 1, so that rows keep their numbers, and from the first column in use."""
    if sheet.start is not None:
        for row in sheet.iter_rows():
            yield list(map(as_text, row))
