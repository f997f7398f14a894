"""Draw a chart as inline SVG. Places are percentages, so the picture fits any width while its text keeps its size."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from evalqc.report.chart import Band, Chart, Numbers, Points
from evalqc.report.templating import render

_CROWD = 100  # more points than this are drawn as one path of small dots


def draw(chart: Chart) -> Markup:
    return Markup(render("chart.html", chart=chart, canvas=_Canvas(chart), crowd=_CROWD))


class _Canvas:
    """Turns the chart's coordinates into percentages from the top left."""

    def __init__(self, chart: Chart) -> None:
        self.chart = chart

    def x(self, values: ArrayLike) -> Numbers:
        return np.round(100 * self.chart.x.share(values), 2)

    def y(self, values: ArrayLike) -> Numbers:
        return np.round(100 - 100 * self.chart.y.share(values), 1)

    def places(self, x: ArrayLike, y: ArrayLike) -> Iterator[tuple[float, float]]:
        return zip(self.x(x).tolist(), self.y(y).tolist(), strict=True)

    def line(self, x: ArrayLike, y: ArrayLike) -> str:
        steps, pen = [], "M"
        for across, down in self.places(x, y):
            if np.isfinite(across + down):
                steps.append(f"{pen}{across} {down}")
            pen = "L" if np.isfinite(across + down) else "M"
        return "".join(steps)

    def outline(self, band: Band) -> str:
        (left, right), (bottom, top) = self.x(band.x).clip(0, 100), self.y(band.y).clip(0, 100)
        return f"M{left} {bottom}H{right}V{top}H{left}Z"

    def dots(self, points: Points) -> str:
        return "".join(f"M{across} {down}h.01" for across, down in dict.fromkeys(self.places(points.x, points.y)))

    def intervals(self, points: Points) -> str:
        if points.lower is None or points.upper is None:
            return ""
        known = np.isfinite(points.lower + points.upper)
        lower, upper = points.lower[known], points.upper[known]
        if self.chart.sideways:
            starts, stroke, ends = self.places(lower, points.y[known]), "H", self.x(upper)
        else:
            starts, stroke, ends = self.places(points.x[known], lower), "V", self.y(upper)
        return "".join(f"M{x} {y}{stroke}{end}" for (x, y), end in zip(starts, ends.tolist(), strict=True))
