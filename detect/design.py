"""From rows to the arrays of stage I: codes, the covariate matrix, and positions within a participant."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Floats, distinct_members, renumber
from evalqc.detect.paper.gee import MAX_POSITIONS
from evalqc.detect.terms import Factor, parse_term
from evalqc.detect.untestable import UntestableError
from evalqc.errors import SettingsError
from evalqc.study.store.artifacts.data import BLANK_SUFFIX, COVARIATE_PREFIX

MAX_COLUMNS = 1000
POSITION_COLUMNS = ("side", "occasion", "date")  # those that `positions` reads, beside the evaluator and covariates
RARE = 3  # a level held by fewer participants than this could identify them


class Column(NamedTuple):
    term: str  # as the user wrote it; safe in a message
    label: str  # with the level of each category, which is a cell's value
    rare: bool  # it concerns a level held by very few participants
    spare: bool  # a reference level within an interaction: needed only if a main effect is absent


@dataclass(frozen=True)
class Design:
    matrix: Floats  # (N, p), without an intercept; columns may be constant or collinear, which `fit_gee` allows
    columns: tuple[Column, ...]
    constant: tuple[str, ...]  # terms that have no column, having a single level

    @property
    def names(self) -> list[str]:
        return [column.term for column in self.columns]


class _Part(NamedTuple):
    """One factor of a column: numbers, or the indicator of one level among codes."""

    label: str
    source: Floats | Codes
    level: int | None = None
    rare: bool = False

    def values(self) -> Floats:
        return np.asarray(self.source if self.level is None else self.source == self.level, dtype=np.float64)


def compact_codes(column: pd.Series) -> Codes:
    """Codes from 0 without gaps, in no particular order; missing is a code of its own."""
    return renumber(_categorical(column).codes.astype(np.intp) + 1)[0]


def sorted_codes(column: pd.Series) -> tuple[Codes, list[str]]:
    """Codes from 0 without gaps, and the labels they stand for, sorted. Nothing may be missing."""
    categorical = _categorical(column)
    codes, used = renumber(categorical.codes.astype(np.intp))
    labels = np.array([str(label) for label in categorical.categories[used]], dtype=object)
    order = np.argsort(labels, kind="stable")
    return np.argsort(order)[codes], labels[order].tolist()


def build_design(rows: pd.DataFrame, terms: Sequence[str]) -> Design:
    """The columns for the terms, main effects first as in R. The first level in sort order is the reference."""
    available = [name.removeprefix(COVARIATE_PREFIX) for name in rows.columns if name.startswith(COVARIATE_PREFIX)]
    terms = [*terms, *(name for name in available if name.endswith(BLANK_SUFFIX) and name not in terms)]
    parsed = {term: parse_term(term, available) for term in terms}
    plans: list[tuple[Column, tuple[_Part, ...]]] = []
    constant = []
    for term in sorted(parsed, key=lambda term: len(parsed[term])):
        choices = [_parts(rows, factor) for factor in parsed[term]]
        if len(plans) + math.prod(map(len, choices)) > MAX_COLUMNS:
            raise UntestableError(f"The covariate {term} has too many levels to fit. Group them, or leave it out.")
        planned = list(_plan(term, choices))
        plans += planned
        if not planned:
            constant.append(term)
    matrix = np.empty((len(plans), len(rows)))
    for values, (_, parts) in zip(matrix, plans, strict=True):
        values[:] = parts[0].values()
        for part in parts[1:]:
            values *= part.values()
    return Design(matrix.T, tuple(column for column, _ in plans), tuple(constant))


def positions(rows: pd.DataFrame, participant: Codes) -> Codes | None:
    """What tells a participant's measurements apart, whatever the row order; None if nothing does."""
    position, distinct = np.zeros(len(rows), dtype=np.intp), int(participant.max()) + 1
    for key in _position_keys(rows, participant):
        if key.max() >= MAX_POSITIONS:
            continue
        finer = renumber(position * MAX_POSITIONS + key)[0]
        told_apart = len(pd.unique(participant * (finer.max() + 1) + finer))
        if told_apart > distinct and finer.max() < MAX_POSITIONS:
            position, distinct = finer, told_apart
        if distinct == len(rows):
            return position
    return None


def _position_keys(rows: pd.DataFrame, participant: Codes) -> Iterator[Codes]:
    yield from (compact_codes(rows[name]) for name in ("side", "occasion") if name in rows)
    if "date" in rows and rows["date"].notna().any():
        yield rows["date"].groupby(participant).rank(method="dense").fillna(0).to_numpy(dtype=np.intp)
    covariates = [compact_codes(rows[name]) for name in rows.columns if name.startswith(COVARIATE_PREFIX)]
    yield from sorted(covariates, key=np.max)
    yield compact_codes(rows["evaluator"])


def _categorical(column: pd.Series) -> pd.Categorical:
    return column.array if isinstance(column.dtype, pd.CategoricalDtype) else pd.Categorical(column)


def _parts(rows: pd.DataFrame, factor: Factor) -> list[_Part]:
    """A number's one part, or one for each level of a category, the reference level first."""
    if COVARIATE_PREFIX + factor.name not in rows:
        raise SettingsError(f"The covariate {factor.name} is not a column of the data. Check its spelling.")
    column = rows[COVARIATE_PREFIX + factor.name]
    if pd.api.types.is_numeric_dtype(column):
        numbers = column.to_numpy(dtype=np.float64)
        if factor.power == 1:
            return [_Part(factor.name, numbers)]
        with np.errstate(over="ignore"):
            return [_Part(f"{factor.name}^{factor.power}", numbers**factor.power)]
    if factor.power > 1:
        raise SettingsError(f"The covariate {factor.name} is categorical, so it has no powers. Drop ^{factor.power}.")
    codes, levels = sorted_codes(column)
    holders = distinct_members(codes, _categorical(rows["participant"]).codes.astype(np.intp), len(levels))
    parts = [_Part(f"{factor.name}[{level}]", codes, at, bool(holders[at] < RARE)) for at, level in enumerate(levels)]
    return sorted(parts, key=lambda part: part.rare)


def _plan(term: str, choices: list[list[_Part]]) -> Iterator[tuple[Column, tuple[_Part, ...]]]:
    references = {id(parts[0]) for parts in choices if parts[0].level is not None}

    def is_spare(parts: tuple[_Part, ...]) -> bool:
        return any(id(part) in references for part in parts)

    for parts in sorted(product(*choices), key=is_spare):
        if len(parts) > 1 or not is_spare(parts):
            label = ":".join(part.label for part in parts)
            yield Column(term, label, any(part.rare for part in parts), is_spare(parts)), parts
