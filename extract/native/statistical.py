"""Read a SAS, SPSS or Stata file with its labels and missing values."""

import datetime as dt
import math
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyreadstat
from numpy.typing import NDArray

from evalqc.extract import limits
from evalqc.extract.names import locate
from evalqc.extract.native.values import as_text

_SAS_AND_STATA = dt.datetime(1960, 1, 1)  # noqa: DTZ001 (these formats know no time zone)
_SPSS = dt.datetime(1582, 10, 14)  # noqa: DTZ001

# The display formats that mark a number as a date; pyreadstat knows only the commonest.
# A format's name may be followed by its width. Those for a time of day or a duration are left as numbers.
_SAS_SECONDS = re.compile(
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|[EB]8601(D[NTXZ]|LX)|IS8601D[NTZ]|EURDFDT)[\d.]*"
)
_SAS_DAYS = re.compile(
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|([EB]|IS)8601DA|JULIAN"
    r"|NLDATE[A-Z]*|(EUR|DEU|FRA|ESP|ITA|NLD)DF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO|WEEK[UVW])[\d.]*"
)
_SPSS_SECONDS = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*")
_STATA = re.compile(r"%-?(?:t([cCdwmq])|(d)).*")

Spelling = Callable[[float], str]


class Variable(NamedTuple):
    texts: list[str]
    codes: NDArray[np.int32]  # each row's position in `texts`
    labels: dict[str, str]
    missing: set[str]
    is_text: bool


class StatisticalFile(NamedTuple):
    header: list[str]
    variables: dict[str, Variable]
    guessed_encoding: str | None = None


def read_dataset(
    path: Path, kind: str, encoding: str | None, wanted: Collection[str] | None, file: str
) -> StatisticalFile:
    """`kind` is sas7bdat, xport, sav or dta."""
    try:
        return _read(path, kind, encoding, wanted, file)
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        if encoding:
            raise
    # Transport files and older Stata files do not record their encoding.
    return _read(path, kind, "cp1252", wanted, file)._replace(guessed_encoding="cp1252")


def _read(path: Path, kind: str, encoding: str | None, wanted: Collection[str] | None, file: str) -> StatisticalFile:
    read = getattr(pyreadstat, f"read_{kind}")
    options = {"encoding": encoding, "output_format": "dict", **({} if kind == "xport" else {"user_missing": True})}
    _, about = read(str(path), metadataonly=True, **options)
    header = about.column_names
    limits.check_count(file, len(header), limits.COLUMNS, "columns")
    limits.check_count(file, about.number_rows or 0, limits.ROWS, "rows")
    stored = {name: header[position] for name, position in locate(header, wanted, file).items()}
    if not stored:
        return StatisticalFile(header, {})
    columns, about = read(str(path), usecols=list(set(stored.values())), disable_datetime_conversion=True, **options)
    return StatisticalFile(
        header, {name: _variable(columns[column], column, about, kind) for name, column in stored.items()}
    )


def _variable(values: list[Any], name: str, about: Any, kind: str) -> Variable:
    positions: dict[Any, int] = {}
    codes = np.fromiter((positions.setdefault(value, len(positions)) for value in values), np.int32, len(values))
    special = about.missing_user_values.get(name, ())
    is_single = about.readstat_variable_types[name] == "float"
    spell_date = date_spelling(kind, about.original_variable_types.get(name))

    def spell(value: Any) -> str:
        if value in special:
            return f".{value}"  # as SAS and Stata print them
        if spell_date and isinstance(value, int | float) and math.isfinite(value):
            return spell_date(value)
        return as_text(float(str(np.float32(value))) if is_single and isinstance(value, float) else value).strip()

    ranges = about.missing_ranges.get(name, ())
    declared = (value for value in positions if value is not None and any(r["lo"] <= value <= r["hi"] for r in ranges))
    labels = {spell(value): label for value, label in about.variable_value_labels.get(name, {}).items() if label}
    is_text = about.readstat_variable_types[name] == "string"
    return Variable(list(map(spell, positions)), codes, labels, set(map(spell, (*special, *declared))), is_text)


def date_spelling(kind: str, display_format: str | None) -> Spelling | None:
    """How to write the numbers of a variable in this format as dates; None if they are no dates."""
    name = display_format or ""
    if kind == "dta":
        match = _STATA.fullmatch(name)
        return _STATA_SPELLINGS[(match[1] or match[2]).lower()] if match else None
    if kind == "sav":
        return _spelling_from_epoch(_SPSS, seconds=1) if _SPSS_SECONDS.fullmatch(name.upper()) else None
    if _SAS_SECONDS.fullmatch(name.upper()):
        return _spelling_from_epoch(_SAS_AND_STATA, seconds=1)
    return _DAYS if _SAS_DAYS.fullmatch(name.upper()) else None


def _spelling_from_epoch(epoch: dt.datetime, **unit: float) -> Spelling:
    def spell(count: float) -> str:
        try:
            moment = epoch + count * dt.timedelta(**unit)
        except (OverflowError, ValueError):
            return f"{count:e}"  # which no date is read from
        return str(moment if moment.time() != dt.time() else moment.date())

    return spell


def _months(count: float) -> str:
    year, month = divmod(int(count), 12)
    return f"{1960 + year}-{month + 1:02}"


_DAYS = _spelling_from_epoch(_SAS_AND_STATA, days=1)
_STATA_SPELLINGS: dict[str, Spelling] = {
    "c": _spelling_from_epoch(_SAS_AND_STATA, milliseconds=1),
    "d": _DAYS,
    "w": lambda weeks: _months(weeks * 12 // 52),  # a week, month or quarter is a date without its day
    "m": _months,
    "q": lambda quarters: _months(3 * quarters),
}
