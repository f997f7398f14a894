"""Recognise columns that name a frequency and an ear: R8000, left_8k, AUXU8KR, `AD 0.5 kHz` and the like."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from evalqc.extract.values.notations import ear
from evalqc.study.settings.frequencies import mentions
from evalqc.study.settings.presets import PRESETS

PRESET_BY_FREQUENCY = {float(frequency): preset for preset in PRESETS.values() for frequency in preset.frequencies}


class AudiogramColumn(NamedTuple):
    family: str  # what is left of the name, which sets air conduction apart from bone or from a retest
    hertz: float
    side: str | None


def families(names: Iterable[str], *, in_kilohertz: bool = False) -> dict[str, dict[float, dict[str | None, str]]]:
    """Each family of audiogram columns, as the column for each frequency and side."""
    found: dict[str, dict[float, dict[str | None, str]]] = {}
    for name in names:
        if column := parse_column(name, in_kilohertz=in_kilohertz):
            found.setdefault(column.family, {}).setdefault(column.hertz, {}).setdefault(column.side, name)
    return found


def name_sides(columns: Sequence[str]) -> list[str]:
    """Left and right where the columns' names say so, as R8000 and L8000 do; otherwise those names themselves."""
    ears = [(found.side if (found := parse_column(column)) else ear(column)) or column for column in columns]
    return ears if sorted(ears) == ["left", "right"] else list(columns)


def parse_column(name: str, *, in_kilohertz: bool = False) -> AudiogramColumn | None:
    """With `in_kilohertz`, `left2` is at 2 kHz, and `left5` or `left05` at 500 Hz."""
    for mention in mentions(name, small_is_kilohertz=in_kilohertz):
        frequency = 500.0 if in_kilohertz and mention.hertz == 5000 else mention.hertz
        if frequency in PRESET_BY_FREQUENCY:
            side, rest = _split_side(mention.words)
            return AudiogramColumn(" ".join(rest), frequency, side)
    return None


def _split_side(words: list[str]) -> tuple[str | None, list[str]]:
    for position, word in enumerate(words):
        if side := ear(word):
            return side, words[:position] + words[position + 1 :]
    for position, word in enumerate(words):
        if glued := re.fullmatch(r"(ac|bc|air|bone|pt|thr|htl)([lr])|([lr])(ac|bc|air|bone)", word):
            return ear(glued[2] or glued[3]), [*words[:position], glued[1] or glued[4], *words[position + 1 :]]
    return None, words
