"""Tell a participant's id from the other words and numbers in a text, however it is spelled."""

import copy
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Self

from evalqc.study.privacy.mentions import is_distinctive, whole_word

Span = tuple[int, int]

_WORD = re.compile(r"[^\W_]+")
_NUMBERED = re.compile(r"(.*?)([0-9]+)", re.DOTALL)
_DATE_OR_TIME = re.compile(r"(?<![\w-])(?:\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.](?:\d\d){1,2}|\d\d?:\d\d)(?![\w-])")
_NUMBER_SIGN = r"(?:\s*(?:ids?|no|nr|number)\b)?[\s.:#=]*$"
_PERSON = r"\b(?:participant|patient|subject|record|volunteer|child|pid|mrn)"
# A full stop ends a sentence, and after "records:" comes a count.
_NAMES_A_PERSON = re.compile(rf"{_PERSON}(?:[\s:#=]*|s[\s#]*|s?\s*(?:ids?|no|nr|numbers?)\b[\s.:#=]*)$", re.I)
_NAMES_AN_ID = re.compile(r"\bids?[\s.:#=]*$", re.I)
_NAMES_A_THING = re.compile(
    r"\b(?:serial|s/?n|ticket|order|invoice|job|model|asset|certificate|room|booth|case|device|audiometer|version"
    rf"|ext|extension|phone|tel|call){_NUMBER_SIGN}",
    re.I,
)
_UNIT = re.compile(
    r"\s*(?:%|°|(?:db|k?hz|mm|cm|kg|mg|ml|mmhg|h|hrs?|hours?|mins?|minutes?|days?|weeks?|months?|years?|times"
    r"|participants|patients|people|visits|tests|records|rows|values|forms|entries|measurements)\b)",
    re.I,
)
_COUNTS = re.compile(r"\s+(?:were|are|have|of|out of)\b", re.I)
_SHORTEST_BARE_NUMBER = 4  # digits; shorter numbers are counts, levels and days
_SHORTEST_BARE_WORD = 3
_MOST_WORDS = 8  # in one id
_MOST_FORMS = 50
_CASES = (str, str.upper, str.lower)
_YEARS = range(1990, 2101)
_ROUND = 50  # test frequencies and most quantities are multiples of it


class IdSpotter:
    """For PX070732 it also finds `px-070732`, `070732`, and `participant 70732`.

    `names` are those of other things: in the device GSI-A100, A100 is no id.
    """

    def __init__(self, ids: Collection[str], names: Collection[str] = ()) -> None:
        self._names = whole_word(names)
        self._index(ids)
        forms = Counter((match[1], len(match[2])) for known in ids if (match := _NUMBERED.fullmatch(known)))
        self._forms = [form for form, _ in forms.most_common(_MOST_FORMS)]

    def with_other_ids(self, ids: Collection[str]) -> Self:
        other = copy.copy(self)
        other._index(ids)
        return other

    def guesses(self, text: str) -> list[str]:
        """What the text's words could stand for, to ask about ids that are kept only as hashes."""
        written = {text[start:end] for start, end in _spans(text)}
        spellings = {case(each) for word in written for each in (word, _squeezed(word)) for case in _CASES}
        numbers = {number.lstrip("0") for number in re.findall("[0-9]+", text)}
        return list(spellings | {prefix + number.zfill(width) for prefix, width in self._forms for number in numbers})

    def find(self, text: str, *, is_typed: bool = True) -> list[Span]:
        text = _DATE_OR_TIME.sub(lambda match: match[0] if match[0] in self._by_key else " " * len(match[0]), text)
        is_id = self._is_typed_id if is_typed else self._is_exact_id
        found = [(start, end) for start, end in _spans(text) if is_id(text, start, end)]
        names = [match.span() for match in self._names.finditer(text)] if found else []
        return [(start, end) for start, end in found if not any(a <= start and end <= b for a, b in names)]

    def _index(self, ids: Collection[str]) -> None:
        self._by_key = {known.casefold(): known for known in ids}
        self._squeezed = {_squeezed(key) for key in self._by_key if is_distinctive(key)}
        lettered = (_NUMBERED.fullmatch(known) for known in ids if any(map(str.isalpha, known)) or "/" in known)
        self._numbers = {match[2] for match in lettered if match}
        self._short_numbers = {number.lstrip("0") for number in (*self._numbers, *filter(str.isdecimal, ids))}

    def _is_exact_id(self, text: str, start: int, end: int) -> bool:
        return text[start:end].casefold() in self._by_key and is_distinctive(text[start:end])

    def _is_typed_id(self, text: str, start: int, end: int) -> bool:
        written, before, after = text[start:end], text[:start], text[end:]
        if known := self._by_key.get(written.casefold()) or (written in self._numbers and written):
            return _reads_as_an_id(written, known, before, after)
        is_respelled = _squeezed(written.casefold()) in self._squeezed
        is_shortened = written.lstrip("0") in self._short_numbers and _is_announced(written, before, after)
        return (is_respelled or is_shortened) and not _UNIT.match(after)


def numbered_words(text: str) -> list[Span]:
    return [word.span() for word in _WORD.finditer(text) if any(map(str.isdigit, word[0]))]


def _squeezed(text: str) -> str:
    return "".join(_WORD.findall(text))


def _spans(text: str) -> Iterator[Span]:
    """Every run of whole words that is short enough to be an id."""
    words = list(_WORD.finditer(text))
    for place, first in enumerate(words):
        for last in words[place : place + _MOST_WORDS]:
            yield first.start(), last.end()


def _is_announced(written: str, before: str, after: str) -> bool:
    is_count = len(written) < _SHORTEST_BARE_NUMBER and _COUNTS.match(after)
    return bool(_NAMES_A_PERSON.search(before)) and not is_count


def _reads_as_an_id(written: str, known: str, before: str, after: str) -> bool:
    is_announced = _is_announced(written, before, after)
    if written.isalpha():
        return written == known and (is_announced or len(written) >= _SHORTEST_BARE_WORD)
    if any(map(str.isalpha, written)):
        return True
    if _UNIT.match(after):
        return False
    if is_announced:
        return True
    if _NAMES_A_THING.search(before) or re.search(r"\d[.,]$|[$£€]$", before) or re.match(r"\.\d", after):
        return False
    if _NAMES_AN_ID.search(before):
        return True
    is_ordinary = written.isdecimal() and len(written) == _SHORTEST_BARE_NUMBER and _is_year_or_round(int(written))
    return sum(map(str.isdecimal, written)) >= _SHORTEST_BARE_NUMBER and not is_ordinary


def _is_year_or_round(number: int) -> bool:
    return number in _YEARS or number % _ROUND == 0
