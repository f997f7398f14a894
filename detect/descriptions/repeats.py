"""Which outcomes and sides are readings of the same thing, going by their names."""

import re

_RETEST = re.compile(r"\W*\b(re-?test|repeat(ed)?)\b\W*", re.IGNORECASE)
_NUMBERING = re.compile(r"\d+(st|nd|rd|th)?|\b(first|second|third|fourth|fifth|(re-?)?test|repeat(ed)?|[a-e])\b|\W")


def retested_outcomes(outcomes: list[str]) -> dict[str, str]:
    """From a name like `1 kHz retest` to `1 kHz`, where the study has both."""
    spelled = {name.replace("_", " "): name for name in outcomes}
    tests = {name: spelled.get(_RETEST.sub("", spelling)) for spelling, name in spelled.items()}
    return {retest: test for retest, test in tests.items() if test and test != retest}


def side_stem(side: str) -> str:
    """The same for `first` and `second`, and for `waist1` and `waist2`; not for `left` and `right`."""
    return _NUMBERING.sub("", side.lower().replace("_", " "))
