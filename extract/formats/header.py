"""Find the header among the first rows of a text file or a sheet. It may take two rows."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from evalqc.extract.names import header_key, header_keys
from evalqc.extract.values.dates import could_be_date
from evalqc.extract.values.notations import is_empty
from evalqc.study.settings.presets import PRESETS

Row = list[str]

_NUMBER = re.compile(r"[+-]?\d*[.,]?\d+")
_NUMBERS_AS_NAMES = {str(frequency) for preset in PRESETS.values() for frequency in preset.frequencies}
_ROWS_COMPARED = 20


class Header(NamedTuple):
    matches: int  # how many of the wanted names it has
    position: int  # of its last row
    names: Row
    rows: int = 1

    @property
    def width(self) -> int:
        return count_filled(self.names)


def find_header(head: Sequence[Row], wanted: Collection[str] | None) -> Header:
    """The first row with the most wanted names or, failing that, the first about as wide as the table."""
    if not head:
        return Header(0, 0, [])
    keys = header_keys(wanted or ())
    matches = [_count_matches(row, keys) for row in head]
    filled = list(map(count_filled, head))
    least = 0.7 * max(filled)
    position = matches.index(max(matches)) if any(matches) else next((i for i, n in enumerate(filled) if n > least), 0)
    single = Header(matches[position], position, head[position])
    for lower in range(max(1, position - 1), min(position + 2, len(head))):
        names = _join_rows(head[lower - 1], head[lower], keys)
        if names and count_filled(names) > least:
            both = Header(_count_matches(names, keys), lower, names, rows=2)
            if both.matches > single.matches or (
                both.matches == single.matches and _needs_upper_row(*head[lower - 1 : lower + 1])
            ):
                return both
    return single


def count_filled(row: Row) -> int:
    return sum(1 for cell in row if cell.strip())


def holds_names(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row is surely a header: it has no number or date, and its cells do not recur beneath.

    A column called `treatment` may hold that word, if another has a word above its numbers and no cell is like an id.
    """
    names = [name.strip() for name in row]
    if any(_is_datum(name) and name not in _NUMBERS_AS_NAMES for name in names):
        return False
    others = [[cell.strip() for cell in other] for other in below if other != row]
    columns = [(name, [other[at] for other in others if at < len(other)]) for at, name in enumerate(names) if name]
    if not any(name in cells for name, cells in columns):
        return True
    is_like_id = any(_shape(name) != name and _shape(name) in map(_shape, cells) for name, cells in columns)
    return not is_like_id and any(
        len(name) > 2 and not is_empty(name) and len(cells) > 2 and all(map(_is_datum, cells))
        for name, cells in columns
    )


def starts_with_labels(below: Sequence[Row]) -> bool:
    """Whether the row under the header holds units or labels: different words, where the rest has numbers or dates."""
    if len(below) < 3 or any(map(_is_datum, below[0])):
        return False
    first, rest = below[0], below[1:_ROWS_COMPARED]
    if first and _shape(first[0]) == _shape("".join(rest[0][:1])) != first[0].strip():
        return False  # it starts with an id like the next row's
    columns = zip(first, zip(*rest, strict=False), strict=False)
    words = [word.strip() for word, cells in columns if word.strip() and sum(map(_is_datum, cells)) > 0.8 * len(cells)]
    names_nobody = 0 < len(words) == count_filled(first) and not first[0].strip()
    return names_nobody or len({word for word in words if not is_empty(word)}) > 1


def _count_matches(row: Row, keys: set[str]) -> int:
    return len(keys.intersection(map(header_key, filter(None, row)))) if keys else 0


def _join_rows(upper_row: Row, lower_row: Row, keys: set[str]) -> Row | None:
    """One name for each column, if the upper row has labels that span several, as `Right ear` spans the frequencies."""
    width = max(len(upper_row), len(lower_row))
    upper, lower = ([cell.strip() for cell in row] + [""] * (width - len(row)) for row in (upper_row, lower_row))
    groups, label = [], ""
    for above, below in zip(upper, lower, strict=True):
        label = "" if not below or above == below else above or label
        groups.append(label)
    spans, recurring = Counter(filter(None, groups)), Counter(lower)
    spanned = sum(size for size in spans.values() if size > 1)
    alone = [below for group, below in zip(groups, lower, strict=True) if spans[group] == 1]
    if (
        not spanned
        or 2 * len(alone) > spanned
        or any(map(_is_datum, [*alone, *upper]))
        or any(map(could_be_date, lower))
    ):
        return None
    names = []
    for group, above, below in zip(groups, upper, lower, strict=True):
        joined = f"{group} {below}".strip()
        says_enough = spans[group] > 1 and recurring[below] == 1 and len(below) > 2 and not _NUMBER.fullmatch(below)
        if not group or header_key(joined) in keys:
            names.append(joined or above)
        elif spans[group] == 1 and header_key(below) not in keys:
            names.append(above)
        else:
            names.append(below if says_enough or (recurring[below] == 1 and header_key(below) in keys) else joined)
    return names if len(set(filter(None, names))) == count_filled(names) else None


def _needs_upper_row(upper: Row, lower: Row) -> bool:
    names = [name.strip() for name in lower]
    has_gap = any(above.strip() and not below for above, below in zip(upper, names, strict=False))
    return (has_gap and count_filled(upper) > 1) or len(set(filter(None, names))) < count_filled(names)


def _is_datum(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip())) or could_be_date(cell.strip())


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "9", cell.strip())
