"""Every picture is a Chart, described in the data's own coordinates.

svg.py puts one on a page, where it fits any width and its text keeps its size. figures.py hands the same Chart to
matplotlib, for the API.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Numbers = NDArray[np.float64]

_LABEL_GAP = 0.058  # of the picture's height
_LONGEST_NAME = 18


@dataclass(frozen=True)
class Axis:
    """Runs from `start` (left, or bottom) to `end`, which may be the smaller."""

    title: str
    start: float
    end: float
    ticks: Sequence[tuple[float, str]] = ()

    def share(self, values: ArrayLike) -> Numbers:
        """How far along the axis the values lie, from 0 to 1."""
        return (np.asarray(values, dtype=float) - self.start) / (self.end - self.start)


@dataclass(frozen=True, kw_only=True)
class Points:
    """`style` chooses both shape and colour. `lower` and `upper` are the ends of each point's interval."""

    style: str
    legend: str
    x: Numbers
    y: Numbers
    lower: Numbers | None = None
    upper: Numbers | None = None
    tips: Sequence[str] = ()
    joined: bool = False


class Curve(NamedTuple):
    """A guide line, broken at NaN."""

    style: str
    legend: str
    x: ArrayLike
    y: ArrayLike


class Band(NamedTuple):
    """A shaded rectangle behind everything else: a stretch of days, or a range of values."""

    style: str  # case, or usual
    legend: str
    x: tuple[float, float]
    y: tuple[float, float]


class Label(NamedTuple):
    """A point's name. All places are shares of the axes; the text stands at `text_y`, towards the middle."""

    text: str
    x: float
    y: float
    text_y: float


@dataclass(frozen=True, kw_only=True)
class Chart:
    title: str
    caption: str
    x: Axis
    y: Axis
    points: Sequence[Points]
    curves: Sequence[Curve] = ()
    bands: Sequence[Band] = ()
    labels: Sequence[Label] = ()
    sideways: bool = False  # names down the y axis, intervals along x


def zero_line(x: Axis, legend: str) -> Curve:
    return Curve("centre", legend, [x.start, x.end], [0.0, 0.0])


def place_labels(names: Sequence[str], x: Numbers, y: Numbers) -> list[Label]:
    """Labels for points at these shares of the axes, moved up or down until no two are on one line."""
    order = np.argsort(y, kind="stable")
    steps = _LABEL_GAP * np.arange(len(order))
    # Take the gaps out, make what is left rise, and put them back: the mean of pushing up and of pushing down.
    slack = y[order] - steps
    middle = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    heights = np.clip(middle, _LABEL_GAP / 2, 1 - _LABEL_GAP * (len(order) - 0.5)) + steps
    return [Label(shortened(names[i]), x[i], y[i], height) for i, height in zip(order, heights, strict=True)]


def shortened(name: str, longest: int = _LONGEST_NAME) -> str:
    """Long names often differ only at the end, so the middle is what goes."""
    name = " ".join(name.split())
    tail = longest // 3
    return name if len(name) <= longest else f"{name[: longest - tail - 1]}…{name[-tail:]}"
