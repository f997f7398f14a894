"""Charts as matplotlib figures, for notebooks and papers. Each is drawn on the caller's axes, or on a new figure."""

import io
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from evalqc.errors import SettingsError
from evalqc.report.chart import Chart, Points, shortened
from evalqc.report.comparison import drawable, effects_chart
from evalqc.report.impact import Impact
from evalqc.report.wording import Wording
from evalqc.study.words import printable

_INK, _GREY, _RED, _BLUE = "#1c2530", "#6b7785", "#b3261e", "#1f5fa8"
_PLAIN_POINT = ("o", _INK, 26)  # its marker, colour and size
_POINTS = {
    "clear": ("o", _GREY, 14),
    "watch": ("D", "#a36a00", 30),
    "flag": ("^", _RED, 56),
    "earlier": ("s", _GREY, 22),
    "first": ("o", _RED, 34),
    "second": ("x", _BLUE, 44),
    "third": ("s", _INK, 26),
    "fourth": ("D", _INK, 26),
}
_PLAIN_CURVE = (_INK, "-")
_CURVES = {"onset": (_RED, "--"), "ended": (_BLUE, ":"), "repair": (_BLUE, "-")}
_CROWD = 100
_TITLE_WIDTH = 58  # matplotlib's own wrapping would read a name as mathematics
_WIDE_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "Microsoft YaHei", "Droid Sans Fallback")


class _SelfDisplayingFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def forest_figure(impact: Impact, ax: Axes | None = None) -> Figure:
    return chart_figure(impact.forest_chart(), ax, height=1.3 + 0.4 * len(impact.estimates))


def chart_figure(chart: Chart, ax: Axes | None = None, *, height: float = 4.5) -> Figure:
    axes = _axes_titled(chart.title, ax, height)
    _draw(chart, axes, is_own=ax is None)
    return _finished(axes, is_own=ax is None)


def effects_figure(standings: pd.DataFrame, wording: Wording, outcome: str, ax: Axes | None = None) -> Figure:
    """Each tested evaluator's shift from the trimmed mean on one outcome, with its 95% interval."""
    axes, rows = _axes_titled(outcome, ax, 4.5), drawable(standings, outcome)
    if rows.empty:
        axes.text(0.5, 0.5, "Nobody could be tested on this outcome.", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
    else:
        _draw(effects_chart(rows, wording), axes, is_own=ax is None)
    if left_out := int((standings["outcome"] == outcome).sum()) - len(rows):
        axes.set_title(f"{left_out:,} not tested, so not shown", loc="right", fontsize="small")
    return _finished(axes, is_own=ax is None)


def _axes_titled(title: str, ax: Axes | None, height: float) -> Axes:
    if ax is None:
        ax = _SelfDisplayingFigure(figsize=(8, height), dpi=110, layout="constrained").add_subplot()
    elif not isinstance(ax, Axes):
        raise SettingsError(f"ax should be one matplotlib Axes, not {type(ax).__name__}. Pick one, as in axes[0].")
    ax.set_title(textwrap.fill(printable(shortened(title, 110)), _TITLE_WIDTH), loc="left", fontweight="bold")
    return ax


def _draw(chart: Chart, axes: Axes, *, is_own: bool) -> None:
    axes.set(xlim=(chart.x.start, chart.x.end), ylim=(chart.y.start, chart.y.end))
    for axis, ours in ((axes.xaxis, chart.x), (axes.yaxis, chart.y)):
        axis.set_label_text(printable(ours.title))
        axis.set_ticks([place for place, _ in ours.ticks], [printable(text) for _, text in ours.ticks])
    for band in chart.bands:
        colour = _RED if band.style == "case" else _GREY
        axes.fill_between(band.x, *band.y, color=colour, alpha=0.12, linewidth=0, label=printable(band.legend))
    for curve in chart.curves:
        colour, dashes = _CURVES.get(curve.style, _PLAIN_CURVE)
        axes.plot(curve.x, curve.y, color=colour, linestyle=dashes, linewidth=1, label=printable(curve.legend))
    for points in chart.points:
        _draw_points(points, axes, sideways=chart.sideways)
    for label in chart.labels:
        leftwards = label.x > 0.5
        leader: dict[str, Any] = {"arrowstyle": "-", "linewidth": 0.5, "relpos": (float(leftwards), 0.5), "shrinkB": 4}
        axes.annotate(
            printable(label.text),
            (label.x, label.y),
            (label.x + (-0.04 if leftwards else 0.04), label.text_y),
            xycoords="axes fraction",
            ha="right" if leftwards else "left",
            va="center",
            arrowprops=leader,
        )
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        if is_own:
            axes.figure.legend(loc="outside lower center", ncols=4, frameon=False)
        else:
            axes.legend(fontsize="small", framealpha=0.7)


def _draw_points(points: Points, axes: Axes, *, sideways: bool) -> None:
    (marker, colour, size), crowded = _POINTS.get(points.style, _PLAIN_POINT), len(points.x) > _CROWD
    if points.lower is not None and points.upper is not None:
        bars, places = (axes.hlines, points.y) if sideways else (axes.vlines, points.x)
        bars(np.asarray(places), points.lower, points.upper, color=colour, linewidth=1, alpha=0.2 if crowded else 0.6)
    if points.joined:
        axes.plot(points.x, points.y, color=colour, linewidth=1)
    label = printable(points.legend)
    axes.scatter(points.x, points.y, 3 if crowded else size, colour, marker=marker, label=label, zorder=3)


def _finished(axes: Axes, *, is_own: bool) -> Figure:
    """A name is never mathematics or TeX, and its letters come from any installed font that has them."""
    figure = axes.figure.figure  # the whole one, if the axes lie in a subfigure
    drawn: Artist = figure if is_own else axes
    installed = set(font_manager.get_font_names())
    fallbacks = [family for family in _WIDE_FONTS if family in installed]
    for text in drawn.findobj(Text):
        text.set(parse_math=False, usetex=False)
        if not text.get_text().replace("−", "").isascii():
            text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
    return figure
