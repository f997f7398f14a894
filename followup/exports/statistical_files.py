"""A table as a Stata or SPSS file. A name that the program would refuse is mended, and stays as the label."""

import re
import tempfile
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evalqc.errors import SettingsError

_LARGEST_LONG = 2_147_483_620  # Stata's; the integers above it are its missing values


@dataclass(frozen=True)
class Codebook:
    """What the extract's own file said of its columns."""

    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    declared_missing: Mapping[str, pd.Series] = field(default_factory=dict)  # the code in each row that has one


@dataclass(frozen=True)
class Program:
    name: str
    writer: str  # pyreadstat's
    options: Mapping[str, Any]
    longest_name: int
    longest_label: int  # in bytes
    reserved: re.Pattern[str]
    read_missing_code: Callable[[str], float | str | None]  # None for a code that it cannot hold
    most_missing_codes: int
    missing_option: str


def _number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    return None


def _letter(text: str) -> str | None:
    return text[1].lower() if re.fullmatch(r"\.[a-zA-Z]", text) else None


PROGRAMS = {
    ".dta": Program(
        name="Stata",
        writer="write_dta",
        options={"version": 14},  # the first with Unicode
        longest_name=32,
        longest_label=80,
        reserved=re.compile(r"byte|double|float|if|in|int|long|str\d+|strL|using|with"),
        read_missing_code=_letter,
        most_missing_codes=26,
        missing_option="missing_user_values",
    ),
    ".sav": Program(
        name="SPSS",
        writer="write_sav",
        options={"row_compress": True},
        longest_name=64,
        longest_label=120,
        reserved=re.compile("all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with", re.IGNORECASE),
        read_missing_code=_number,
        most_missing_codes=3,
        missing_option="missing_ranges",
    ),
}


def to_statistical_file(rows: pd.DataFrame, program: Program, codebook: Codebook) -> bytes:
    import pyreadstat  # only those who ask for such a file wait for it

    names, columns, labels, missing = _variable_names(rows.columns, program), {}, {}, {}
    for name, column in rows.reset_index(drop=True).items():
        new = names[name]
        columns[new] = _variable(column)
        if column.dtype.kind not in "fiu":
            continue
        given = ((_number(code), text) for code, text in codebook.labels.get(name, {}).items())
        if whole := {int(code): _cut(text, program) for code, text in given if code is not None and code.is_integer()}:
            labels[new] = whole
        codes = codebook.declared_missing.get(name, pd.Series(dtype=object)).map(program.read_missing_code).dropna()
        if 0 < codes.nunique() <= program.most_missing_codes:  # otherwise they are plainly missing
            columns[new] = columns[new].astype(codes.dtype if codes.dtype.kind == "f" else object)
            columns[new][codes.index], missing[new] = codes.to_numpy(), sorted(set(codes))
    options: dict[str, Any] = {
        **program.options,
        "column_labels": {new: _cut(name, program) for name, new in names.items() if new != name},
        "variable_value_labels": labels,
        program.missing_option: missing,
    }
    with tempfile.TemporaryDirectory(prefix="evalqc-") as folder:
        try:
            getattr(pyreadstat, program.writer)(pd.DataFrame(columns), str(path := Path(folder) / "table"), **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError):  # whose text can quote a cell
            raise SettingsError(
                f"{program.name}'s format cannot hold this table. End the name in .parquet or .csv."
            ) from None
        return path.read_bytes()


def _variable(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "iub" and column.notna().all() and (column.astype(float).abs() <= _LARGEST_LONG).all():
        return column.astype(np.int32)
    if column.dtype.kind in "fiub":
        return column.astype(np.float64)
    if column.dtype.kind == "M":
        has_times = (column.dropna() != column.dropna().dt.normalize()).any()
        return column if has_times else column.dt.date.where(column.notna(), None)
    return column.astype("str").fillna("").astype(object)


def _variable_names(names: Iterable[str], program: Program) -> dict[str, str]:
    """Names that are good as they stand are served first. A long one loses its middle, and so keeps its `_mark`."""
    plain = {name: _plain_name(name, program) for name in names}
    chosen, taken = {}, set()
    for name in sorted(plain, key=lambda name: plain[name] != name):
        candidates = (_shortened(plain[name] + (f"_{n}" if n > 1 else ""), program) for n in range(1, len(plain) + 1))
        chosen[name] = next(each for each in candidates if each.lower() not in taken)
        taken.add(chosen[name].lower())
    return {name: chosen[name] for name in plain}


def _plain_name(name: str, program: Program) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"\W+", "_", letters).strip("_")
    return plain if plain[:1].isalpha() and not program.reserved.fullmatch(plain) else f"v_{plain}".rstrip("_")


def _shortened(name: str, program: Program) -> str:
    half = program.longest_name // 2
    return name if len(name) <= program.longest_name else name[:half] + name[-half:]


def _cut(text: str, program: Program) -> str:
    return text.encode()[: program.longest_label].decode(errors="ignore")
