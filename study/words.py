"""Small pieces of plain English, for messages in every layer."""

import datetime as dt
import os
import re
import shlex
from collections.abc import Sequence

_NAMES_SHOWN = 8
_PLAIN_ON_WINDOWS = re.compile(r"[\w:\\/.-]+")
# Control characters, lone surrogates, and the marks that would turn the rest of a sentence back to front.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub("\ufffd", text)


def listing(names: Sequence[str]) -> str:
    if len(names) > _NAMES_SHOWN:
        return f"{', '.join(names[: _NAMES_SHOWN - 1])} and {len(names) - _NAMES_SHOWN + 1} more"
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else "".join(names)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def day(date: dt.date) -> str:
    return f"{date.day} {date:%B %Y}"


def quote_argument(text: str, *, windows: bool = os.name == "nt") -> str:
    """Double quotes serve both of Windows' shells, and no Windows path can hold one."""
    if windows:
        return text if _PLAIN_ON_WINDOWS.fullmatch(text) else f'"{text}"'
    return shlex.quote(text)
