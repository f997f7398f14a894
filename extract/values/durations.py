"""Lengths of time, such as 00:41:07, and the moments between which one is worked out."""

import datetime as dt
import re
from collections.abc import Sequence

from evalqc.extract.names import loose
from evalqc.extract.values.dates import parse_dates

MINUTE = 60.0

_SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), MINUTE),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_FRACTION = r"(?:[.,]\d{1,9})?"
# The days stand before a point in Survey Solutions, and before the word in Python.
_CLOCK = re.compile(rf"(?:(\d{{1,4}})(?:\.|days?,?))?(\d{{1,4}}):([0-5]\d):([0-5]\d{_FRACTION})", re.ASCII)
_LETTERED = re.compile(
    rf"p?(?:(\d{{1,4}})d)?t?(?:(\d{{1,4}})h)?(?:(\d{{1,4}})m(?:in)?)?(?:(\d{{1,6}}{_FRACTION})s)?", re.ASCII
)
_TWO_PARTS = re.compile(rf"(\d{{1,4}}):([0-5]\d{_FRACTION})", re.ASCII)
_TIME_OF_DAY = re.compile(
    rf"(?<![\d+-])(\d\d?):([0-5]\d)(?::([0-5]\d{_FRACTION}))? ?([ap]m)? ?(?:z|utc|gmt)? ?(?:([+-])(\d\d):?(\d\d)?)?$",
    re.ASCII,
)
_ANY_DAY = dt.date(2000, 1, 1)


def seconds_in(unit: str | None) -> float | None:
    """None for what is no unit of time."""
    return _SECONDS_IN.get(loose(unit or ""))


def read_duration(text: str, unit: str | None) -> float | None:
    """In the unit, or else in minutes. 41:07 needs a unit, since it could be hours, minutes or a titre."""
    spelled, per_unit = loose(text), seconds_in(unit)
    if per_unit and (match := _TWO_PARTS.fullmatch(spelled)):
        seconds = MINUTE * int(match[1]) + _number(match[2])
        return seconds * (MINUTE if per_unit > MINUTE else 1) / per_unit
    match = _CLOCK.fullmatch(spelled) or _LETTERED.fullmatch(spelled)
    # By itself, 5m could be metres.
    if not match or sum(map(bool, match.groups())) < (1 if spelled.startswith("p") else 2):
        return None
    days, hours, minutes, seconds = map(_number, match.groups())
    return (((24 * days + hours) * 60 + minutes) * 60 + seconds) / (per_unit or MINUTE)


def read_moments(texts: Sequence[str], date_format: str | None, place: str) -> list[float | None]:
    """Seconds on one scale, for texts that end in a time of day. Those without a date are all of one day."""
    days, _ = parse_dates(texts, date_format, place)
    moments: list[float | None] = []
    for text, written_day in zip(texts, days, strict=True):
        match = _TIME_OF_DAY.search(text.lower())
        day = _ANY_DAY if match and not match.start() else written_day
        if not match or not day or int(match[1]) > 24:
            moments.append(None)
            continue
        hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
        ahead_of_utc = (60 * _number(match[6]) + _number(match[7])) * (-1 if match[5] == "-" else 1)
        moments.append(((24 * day.toordinal() + hour) * 60 + int(match[2]) - ahead_of_utc) * 60 + _number(match[3]))
    return moments


def _number(text: str | None) -> float:
    return float(text.replace(",", ".")) if text else 0.0
