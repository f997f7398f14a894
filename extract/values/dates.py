"""Dates in their usual spellings. The order of day and month is taken from the whole column, never from one cell."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from zoneinfo import ZoneInfo

from evalqc.errors import InputError

ORDER_NAMES = {"DMY": "day first", "MDY": "month first", "YMD": "year first"}

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_TIME = re.compile(
    r"(?:[t\s:,]|\sat)\s*\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*(z|utc|gmt)?\s*([+-][\d:]+)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+")
_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/. 年] ?(\d{1,2})[-/. 月] ?(\d{1,4})[.日]?", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:t?\d{6}z?|\.0+)?", re.ASCII)
_SERIAL = re.compile(r"(\d{1,5})([.,]\d+)?", re.ASCII)
_EPOCHS = {"excel": dt.date(1899, 12, 30), "sas": dt.date(1960, 1, 1)}
# 1990 to 2099. Smaller numbers are as likely to be SAS or Stata day counts, so they need date_format.
_LIKELY_EXCEL_SERIALS = range(32874, 73051)
_IN_UTC = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(:\d\d(\.\d+)?)? ?(Z|UTC|\+00(:?00)?)", re.ASCII)
_UNKNOWN_PART = re.compile(r"un|uk|unk|nk|xxx?|uuu?|dd|mmm?|00|99|--|\?+")
_STRAY_SHARE = 0.05
_LONGEST_DATE = 60


def parse_dates(texts: Sequence[str], date_format: str | None, place: str) -> tuple[list[dt.date | None], str | None]:
    """Each text's day, or None; and the order of day and month if it had to be worked out."""
    if date_format and "%" in date_format:
        return [_by_pattern(text, date_format) or _parse(_without_time(text), None) for text in texts], None
    days = [_without_time(text) for text in texts]
    distinct = list(dict.fromkeys(days))
    inferred = None if date_format else _infer_order(distinct, place)
    parsed = {text: _parse(text, date_format or inferred) for text in distinct}
    return [parsed[text] for text in days], inferred


def in_zone(text: str, zone: ZoneInfo) -> str:
    """A moment stored in UTC, as the clock in that zone showed it. Midnight is how programs store a bare date."""
    if not (match := _IN_UTC.fullmatch(text)) or match[2] == "00:00":
        return text
    try:
        return str(dt.datetime.fromisoformat(f"{match[1]} {match[2]}Z").astimezone(zone).date())
    except (ValueError, OverflowError):
        return text


def parse_partial_date(text: str) -> str | None:
    """2025-01 or 2025, for a date that leaves out its day or month, or marks them as unknown."""
    spelled = re.sub(r"^(\d{4})---", r"\1-un-", _without_time(text))  # as ISO 8601 leaves a month out
    parts = re.findall(r"[a-z]+|[0-9]+|\?+|--|[^-/., ]", re.sub(r"^(un|uk|nk|xx)(?=[a-z]{3}\d)", r"\1 ", spelled))
    years = [part for part in (*parts[:1], *parts[1:][-1:]) if re.fullmatch(r"(19|20)\d\d", part)]
    if len(years) != 1 or len(parts) > 3:
        return None
    rest = [part for part in parts if part != years[0]]
    known = [part for part in rest if not _UNKNOWN_PART.fullmatch(part)]
    if len(known) != 1:
        return None if known else years[0]
    number = int(known[0]) if known[0].isascii() and known[0].isdigit() else None
    month = _month_named(known[0]) if number is None else number
    if number is not None and len(rest) == 2 and not (parts[0] == years[0] and parts[1] == known[0]):
        return years[0] if number <= 31 else None  # it may be the day
    return f"{years[0]}-{month:02}" if month and month <= 12 else None


def could_be_date(text: str) -> bool:
    """Whether the text is written as a date; a bare number is not."""
    day = _without_time(text)
    return not re.fullmatch(r"[\d]*[.,]?\d*", day) and any(_parse(day, order) for order in ORDER_NAMES)


def _without_time(text: str) -> str:
    if len(text) > _LONGEST_DATE:
        return ""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[\u2010-\u2014\u2212]", "-", text)
    return _WEEKDAY.sub("", _TIME.sub("", text.lower())).strip(" ,'")


def _infer_order(texts: Sequence[str], place: str) -> str | None:
    matches = [match for text in texts if (match := _THREE_NUMBERS.fullmatch(text)) and len(match[1]) <= 2]
    orders = ["DMY", "MDY"]
    short = [match for match in matches if len(match[3]) <= 2]
    # In 25/01/06 the year could be at either end; it is not at the end that varies more.
    if len({match[1] for match in short}) < len({match[3] for match in short}):
        orders.append("YMD")
    readings = {order: [_from_numbers(match.groups(), order) for match in matches] for order in orders}
    readable = {order: {i for i, day in enumerate(days) if day} for order, days in readings.items()}
    best = max(orders, key=lambda order: len(readable[order]))
    if not readable[best]:
        return None
    for rival in orders:
        if readings[rival] == readings[best]:
            continue
        for_best, for_rival = len(readable[best] - readable[rival]), len(readable[rival] - readable[best])
        if for_rival > _STRAY_SHARE * for_best:
            raise InputError(
                f"{place} mixes {ORDER_NAMES[best]} and {ORDER_NAMES[rival]} dates. Export them in one form, or set "
                f'date_format = "{best}" or "{rival}" under [extract]; dates that do not fit are then set aside.'
            )
        dotted = best == "DMY" and rival == "MDY" and all("." in match[0] for match in matches)
        if not for_best and not dotted:
            raise InputError(
                f"{place} has dates that could be {ORDER_NAMES[best]} or {ORDER_NAMES[rival]}. "
                f'Set date_format = "{best}" or "{rival}" under [extract].'
            )
    return best


def _parse(text: str, date_format: str | None) -> dt.date | None:
    if match := _THREE_NUMBERS.fullmatch(text):
        order = "YMD" if len(match[1]) == 4 else date_format
        return _from_numbers(match.groups(), order) if order in ORDER_NAMES else None
    if match := _COMPACT.fullmatch(text):
        return _from_numbers(match.groups(), "YMD")
    if match := _SERIAL.fullmatch(text):
        epoch = _EPOCHS.get(date_format or "") or (_EPOCHS["excel"] if int(match[1]) in _LIKELY_EXCEL_SERIALS else None)
        return epoch + dt.timedelta(int(match[1])) if epoch else None
    return _with_month_name(text)


def _with_month_name(text: str) -> dt.date | None:
    parts = re.findall(r"[a-z]+|[0-9]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b", " ", text))
    numbers = [part for part in parts if part.isdigit()]
    if len(parts) != 3 or len(numbers) != 2:
        return None
    month = _month_named(next(part for part in parts if part.isalpha()))
    order = "YMD" if len(numbers[0]) == 4 else "DMY"
    return _from_numbers((numbers[0], str(month), numbers[1]), order) if month else None


def _month_named(word: str) -> int | None:
    months = {i + 1 for names in _MONTH_NAMES for i, name in enumerate(names.split()) if name.startswith(word)}
    return months.pop() if len(word) >= 3 and len(months) == 1 else None


def _from_numbers(numbers: Sequence[str], order: str) -> dt.date | None:
    year, month, day = (numbers[order.index(letter)] for letter in "YMD")
    century = {2: 2000 if year < "69" else 1900, 4: 0}.get(len(year))
    try:
        return None if century is None else dt.date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None


def _by_pattern(text: str, pattern: str) -> dt.date | None:
    for candidate in (text, _without_time(text)):
        try:
            return dt.datetime.strptime(candidate, pattern).date()  # noqa: DTZ007 (a day has no time zone)
        except ValueError:
            continue
    return None
