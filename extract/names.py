"""Find the study file's columns among a file's headers, whatever their case and spacing."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from evalqc.errors import InputError

_IGNORED_IN_HEADERS = re.compile(r"[\s_.\ufeff\u200b]+")
_INVISIBLE = re.compile(r"[\s\ufeff\u200b-\u200f\u2060\xad]+")
_NUMBERED = re.compile(r"^(.+?) ?#([1-9][0-9]{0,4})$", re.DOTALL)


def header_key(name: str) -> str:
    """`Test Date`, `test_date` and `TEST.DATE` have the same key."""
    return _IGNORED_IN_HEADERS.sub("", unicodedata.normalize("NFKC", name).casefold())


def loose(text: str) -> str:
    """What is left of a cell when case and spaces are ignored."""
    return _INVISIBLE.sub("", unicodedata.normalize("NFKC", text).casefold())


def label_key(text: str) -> str:
    """`Female.` and `female` are one label. A plus or minus counts, as in a blood group."""
    return loose(text).strip(".,;:'\"`") or text


def words_of(name: str) -> str:
    """A column's name in lower-case words: `InvestId` and `invest_id` are both `invest id`."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", name).lower()))


def natural_key(name: str, *, keep_case: bool = False) -> list[tuple[int, str]]:
    """Sorts A9 before A10. Numbers are compared by their digits, so that none is too long."""
    parts = re.split(r"([0-9]+)", name if keep_case else name.casefold())
    return [(len(part.lstrip("0")), part.lstrip("0")) if i % 2 else (0, part) for i, part in enumerate(parts)]


def locate(header: Sequence[str], wanted: Iterable[str] | None, file: str) -> dict[str, int]:
    """The position of each wanted name that the header has; with None, of every column that has a name.

    `NAME#2` is the second column called NAME.
    """
    places: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        if key := header_key(name):
            places.setdefault(key, []).append(position)

    def called(name: str) -> list[int]:
        alike = places.get(header_key(name), [])
        return [position for position in alike if header[position].strip() == name.strip()] or alike

    if wanted is None:
        named = ((position, name.strip(), called(name)) for position, name in enumerate(header))
        return {name if len(all_) == 1 else f"{name}#{all_.index(at) + 1}": at for at, name, all_ in named if all_}
    found = {}
    for name in wanted:
        best = called(name)
        if not best and (numbered := _NUMBERED.fullmatch(name)):
            best = called(numbered[1])[int(numbered[2]) - 1 :][:1]
        if len(best) > 1:
            raise InputError(
                f"{file} has {len(best)} columns called `{name}` (columns {best[0] + 1} and {best[1] + 1}). "
                f"Write `{name}#1` for the first or `{name}#2` for the second."
            )
        if best:
            found[name] = best[0]
    return found


def header_keys(wanted: Iterable[str]) -> set[str]:
    """The keys by which a header with the wanted columns is known."""
    return {header_key(spelling) for name in wanted for spelling in (name, _NUMBERED.sub(r"\1", name))}


def nearest(name: str, header: Collection[str]) -> str | None:
    by_key = {header_key(candidate): candidate.strip() for candidate in header}
    matches = difflib.get_close_matches(header_key(name), by_key, n=1, cutoff=0.6)
    return by_key[matches[0]] if matches else None


def some_of(names: Sequence[str], shown: int = 5) -> str:
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(f"`{name}`" for name in names[:shown]) + more
