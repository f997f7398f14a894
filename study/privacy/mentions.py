"""An erased id where no id belongs: in a file's name, a remark, or the evaluator's cell."""

import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

PLACEHOLDER = "[erased]"
SHARED_BY_STAFF = 5  # a name that goes with so many participants is not an id that was typed in the wrong cell

_SHORTEST = 4


def is_distinctive(name: str) -> bool:
    """A plain number or word could as well be a measurement or a part of a sentence."""
    return len(name) >= _SHORTEST and any(map(str.isalpha, name)) and any(map(str.isdigit, name))


def whole_word(names: Iterable[str]) -> re.Pattern[str]:
    alternatives = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    return re.compile(rf"(?<![^\W_])(?:{alternatives})(?![^\W_])", re.IGNORECASE)


class Mentions:
    """`names` are those of other things. One that holds an id, as the device GSI-A100 does, is no mention of it."""

    def __init__(self, ids: Iterable[str], names: Iterable[str] = ()) -> None:
        self.ids = set(filter(is_distinctive, ids))
        self._keys, alone = {name.lower() for name in self.ids}, whole_word(self.ids)
        self._names = {name for name in names if alone.search(name) and name.lower() not in self._keys}
        self._pattern = whole_word(self.ids | self._names)

    def sparing(self, names: Iterable[str]) -> "Mentions":
        return Mentions(self.ids, [*self._names, *names]) if self.ids else self

    def occur_in(self, text: str) -> bool:
        lowered = text.lower()
        return any(key in lowered for key in self._keys) and any(map(self._is_id, self._pattern.finditer(text)))

    def find_among(self, texts: pa.Array | pa.ChunkedArray) -> set[str]:
        likely = (texts.filter(pc.match_substring(texts, name, ignore_case=True)) for name in self.ids)
        return {text for some in likely for text in some.unique().to_pylist() if self.occur_in(text)}

    def remove_from(self, document: Any) -> Any:
        """From a text, or from each text in nested lists and dictionaries."""
        if isinstance(document, dict):
            return {self.remove_from(key): self.remove_from(value) for key, value in document.items()}
        if isinstance(document, list):
            return list(map(self.remove_from, document))
        if isinstance(document, str):
            return self._pattern.sub(lambda match: PLACEHOLDER if self._is_id(match) else match[0], document)
        return document

    def _is_id(self, match: re.Match[str]) -> bool:
        return match[0].lower() in self._keys
