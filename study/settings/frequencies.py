"""How a frequency is written: alone in a cell, or within the name of an outcome or a column."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

_ALONE = re.compile(r"(\d*\.?\d+)(k|khz|hz)?", re.ASCII)
_WITH_THOUSANDS = re.compile(r"^([1-9]\d?)[.,](\d{3})(hz)$|^([1-9]\d?),(\d{3})$")
_IGNORED = re.compile(r"[\s\ufeff\u200b-\u200f\u2060\xad]+")
_IN_A_NAME = re.compile(
    r"(?<![\d.])(?P<number>(?:(?:1\d|20)\s\d00|\d\s000)(?=\s?hz)|\d*[.,]?\d+)[\s_]?(?P<unit>khz|hz|k)?(?:(?<=k)\d)?"
)
_UNDERSCORE_FOR_A_POINT = re.compile(r"(?<!\d)([01]|1[12])_(125|25|2|5|75)(?=_?k)")  # 0_5k, 12_5k
_HIGHEST_KILOHERTZ = 20


class Mention(NamedTuple):
    """A number in a name, read as a frequency, and the name's other words."""

    hertz: float
    words: list[str]  # those after it come first


def hertz(text: str, *, small_is_kilohertz: bool = False) -> float | None:
    """8000, 8,000, 8k, 8 kHz and 8000 Hz are all 8000."""
    spelled = _IGNORED.sub("", unicodedata.normalize("NFKC", text).casefold())
    if not (match := _ALONE.fullmatch(_WITH_THOUSANDS.sub(r"\1\2\3\4\5", spelled).replace(",", "."))):
        return None
    number = float(match[1])
    in_kilohertz = match[2] in ("k", "khz") or (small_is_kilohertz and not match[2] and number <= _HIGHEST_KILOHERTZ)
    return round(number * 1000, 6) if in_kilohertz else number


def mentions(name: str, *, small_is_kilohertz: bool = False) -> Iterator[Mention]:
    """Of `R8000`, `left_8k`, `AUXU8KR` or `AD 0.5 kHz`. Not every number is a frequency that is tested."""
    text = _UNDERSCORE_FOR_A_POINT.sub(r"\1.\2", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-y])", "_", name).lower())
    for match in _IN_A_NAME.finditer(text):
        if found := hertz(match["number"] + (match["unit"] or ""), small_is_kilohertz=small_is_kilohertz):
            yield Mention(found, re.findall(r"[^\W_]+", f"{text[match.end() :]} {text[: match.start()]}"))


def is_frequency_column(name: str) -> bool:
    """In such a column, 8 is 8 kHz."""
    return bool(re.search("freq|hz", re.sub(r"[\s_.]", "", name.casefold())))


def frequency_name(frequency: float) -> str:
    return f"{frequency / 1000:g} kHz" if frequency >= 1000 else f"{frequency:g} Hz"
