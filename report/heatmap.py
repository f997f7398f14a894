"""Every evaluator's shift by outcome and side, as a table whose colours show how far each is beyond chance."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.extract.names import natural_key
from evalqc.report.cards import Card, about_evaluators
from evalqc.report.chart import shortened
from evalqc.report.closeup import by_side
from evalqc.report.comparison import standard_errors
from evalqc.report.tabular import NOTHING
from evalqc.report.wording import Wording
from evalqc.study.words import capitalised

_SHADES = (2, 3, 4)  # standard errors from zero
_FIRST_ROWS = 12
_MOST_CELLS = 8400
_MOST_COLUMNS = 60


class HeatRow(NamedTuple):
    name: str
    short_name: str
    standing: str
    groups: list[list[tuple[str, str]]]  # for each side, each cell's shade and text


@dataclass(frozen=True)
class HeatMap:
    sides: list[tuple[str, list[str]]]  # each side's heading and outcomes
    first: list[HeatRow]  # the findings, then whoever is furthest out
    rest: list[HeatRow]  # by name
    left_out: int
    columns_left_out: int


def heat_map(
    tables: Mapping[str, pd.DataFrame], cards: Sequence[Card], spreads: Mapping[str, float], wording: Wording
) -> HeatMap | None:
    """`spreads` has each outcome, in order, with the standard deviation between evaluators that counts as ordinary."""
    profile = tables["profile"]
    profile = profile[about_evaluators(profile) & ~profile["since_onset"].astype(bool)].dropna(subset="shift")
    if profile.empty:
        return None
    errors = np.hypot(standard_errors(profile), profile["outcome"].map(spreads))
    profile = profile.assign(side=profile["side"].fillna(""), error=errors, z=profile["shift"] / errors)
    every_column = [
        (side, outcome)
        for side, rows in by_side(profile).items()
        for outcome in filter(set(rows["outcome"].unique()).__contains__, spreads)
    ]
    columns = every_column[:_MOST_COLUMNS]
    standing = {each.evaluator: card.standing for card in cards for each in card.findings if each.kind.has_profile}
    ranked = _most_unusual_first(profile, [name for name in standing if name is not None])
    names = ranked[: _MOST_CELLS // len(columns)]
    wanted = pd.MultiIndex.from_tuples([(name, *column) for name in names for column in columns])
    cells = profile.set_index(["evaluator", "side", "outcome"])[["shift", "z"]].reindex(wanted)
    shifts, scores = (cells[values].to_numpy().reshape(len(names), -1) for values in ("shift", "z"))
    sides = {side: [outcome for other, outcome in columns if other == side] for side, _ in columns}
    typical_errors = profile.groupby("outcome")["error"].median()
    # Whole decibels, so that an ear fits a phone.
    decimals = [0 if wording.on(outcome).decimals else _decimals(typical_errors[outcome]) for _, outcome in columns]
    rows = [
        HeatRow(
            name,
            shortened(name, 14),
            standing.get(name, ""),
            _groups(sides, map(_cell, shift.tolist(), score.tolist(), decimals)),
        )
        for name, shift, score in zip(names, shifts, scores, strict=True)
    ]
    first = _FIRST_ROWS if len(rows) > 1.5 * _FIRST_ROWS else len(rows)
    return HeatMap(
        sides=[(capitalised(wording.side(side)), list(map(shortened, theirs))) for side, theirs in sides.items()],
        first=rows[:first],
        rest=sorted(rows[first:], key=lambda row: natural_key(row.name)),
        left_out=len(ranked) - len(names),
        columns_left_out=len(every_column) - len(columns),
    )


def _most_unusual_first(profile: pd.DataFrame, findings: list[str]) -> list[str]:
    furthest = profile["z"].abs().groupby(profile["evaluator"]).max().sort_values(ascending=False, kind="stable")
    return list(dict.fromkeys([*(name for name in findings if name in furthest.index), *furthest.index.tolist()]))


def _groups(sides: Mapping[str, list[str]], cells: Iterator[tuple[str, str]]) -> list[list[tuple[str, str]]]:
    return [[next(cells) for _ in outcomes] for outcomes in sides.values()]


def _decimals(error: float) -> int:
    """Enough for two digits of a typical standard error."""
    return min(max(0, 1 - math.floor(math.log10(error))), 12) if 0 < error < math.inf else 2


def _cell(shift: float, score: float, decimals: int) -> tuple[str, str]:
    if not math.isfinite(shift):
        return "none", NOTHING
    depth = sum(abs(score) >= limit for limit in _SHADES)
    text = f"{shift:+,.{decimals}f}".replace("-", "−") if round(shift, decimals) else "0"
    return f"{'h' if shift > 0 else 'l'}{depth}" if depth else "", text
