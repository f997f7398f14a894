import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evalqc.report.axes import shift_axis
from evalqc.report.chart import place_labels, shortened
from evalqc.report.closeup import charts_of
from evalqc.report.comparison import drawable, funnel_chart
from evalqc.report.figures import effects_figure
from evalqc.report.heatmap import heat_map
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import findings_in
from evalqc.study.settings.presets import AUDIOMETRY
from support.reports import AWKWARD_NAMES, FREQUENCIES, ONSET, context_for, tables_for

HEARING = Wording("dB", preset=AUDIOMETRY)


@pytest.fixture(scope="module")
def tables():
    return tables_for(30, flagged=["A33"], untestable=["New"])


def closeups_of(tables, context, *repairs):
    return charts_of(findings_in(tables["flags"])[0], tables, repairs, Wording.of(context.study))


@given(st.lists(st.floats(-1, 1), max_size=8), st.integers(-9, 12))
def test_an_axis_holds_zero_and_every_value_at_any_scale(values, power):
    values = np.round(values, 6) * 10.0**power
    axis = shift_axis("", [*values, np.nan, np.inf])
    assert all(0 < share < 1 for share in axis.share([0, *values]))
    labels = [label for _, label in axis.ticks]
    assert "0" in labels
    assert 2 <= len(set(labels)) == len(labels) <= 7


@given(st.lists(st.floats(0, 1), min_size=1, max_size=10))
def test_labels_stay_inside_and_off_each_other(heights):
    labels = place_labels(["A"] * len(heights), np.zeros(len(heights)), np.array(heights))
    assert all(0 < label.text_y < 1 for label in labels)
    assert (np.diff([label.text_y for label in labels]) > 0.05).all()


def test_shortened_names_keep_the_end_that_tells_them_apart():
    assert shortened("Northern regional clinic 1") != shortened("Northern regional clinic 2")


@pytest.mark.parametrize("spread", [0.0, 2.0])
def test_the_funnel_narrows_with_the_caseload_down_to_the_ordinary_spread(tables, spread):
    chart = funnel_chart(drawable(tables["standings"], "8 kHz"), HEARING, spread)
    inner = next(curve for curve in chart.curves if curve.legend == "95% limits")
    np.testing.assert_allclose(np.abs(inner.y), 1.96 * np.sqrt(15**2 / np.exp(inner.x) + spread**2), rtol=1e-4)


def test_the_course_marks_onset_and_repair(tables):
    fixed = dt.date(2025, 4, 1)
    course = tables["course"].assign(before_fix=tables["course"]["start"] < pd.Timestamp(fixed))
    chart, _ = closeups_of({**tables, "course": course}, context_for(), fixed)
    places = {curve.style: curve.x[0] for curve in chart.curves}
    assert (places["onset"], places["repair"]) == (ONSET.toordinal(), fixed.toordinal())
    assert [(points.style, len(points.x)) for points in chart.points] == [("earlier", 3), ("judged", 9)]


def test_the_audiogram_follows_the_clinics_conventions(tables):
    _, chart = closeups_of(tables, context_for(FREQUENCIES[::-1]))
    ticks = {label: place for place, label in chart.x.ticks}
    assert ticks["1"] - ticks["0.5"] == pytest.approx(ticks["8"] - ticks["4"])
    assert chart.y.share(20) < chart.y.share(0)
    assert [(points.legend, points.style) for points in chart.points] == [
        ("Right ear", "first"),
        ("Left ear", "second"),
    ]
    assert list(chart.points[1].y) == tables["profile"].query("evaluator == 'A33' and side == 'left'")["shift"].tolist()


def test_the_audiogram_covers_the_time_since_the_onset(tables):
    since = tables["profile"].query("evaluator == 'A33'").assign(since_onset=True, shift=30.0)
    _, chart = closeups_of({**tables, "profile": pd.concat([tables["profile"], since])}, context_for())
    assert chart.title.endswith("since the onset")
    assert {shift for points in chart.points for shift in points.y} == {30.0}


def test_outcomes_on_unlike_scales_are_standardised():
    outcomes = ("arsenic", "copper")
    tables = tables_for(8, outcomes, flagged=["Lab9"], sides=())
    tables["fits"]["residual_sd"] = [0.5, 100.0]
    _, chart = closeups_of(tables, context_for(outcomes, audiometry=False))
    assert "standard deviations" in chart.x.title
    np.testing.assert_allclose(chart.points[0].x * [0.5, 100], tables["profile"].query("evaluator == 'Lab9'")["shift"])


def test_the_heat_map_puts_a_shift_in_its_own_cell(tables):
    profile = tables["profile"].assign(shift=0.0, lower=-2.0, upper=2.0)
    cell = profile.eval("evaluator == 'E7' and side == 'left' and outcome == '6 kHz'")
    profile.loc[cell, ["shift", "lower", "upper"]] = [-15.0, -17.0, -13.0]
    heat = heat_map({"profile": profile}, [], dict.fromkeys(FREQUENCIES, 0.0), HEARING)
    assert [side for side, _ in heat.sides] == ["Right ear", "Left ear"]
    assert heat.first[0].name == "E7"
    assert heat.first[0].groups == [[("", "0")] * 7, [*[("", "0")] * 5, ("l3", "−15"), ("", "0")]]


def test_the_figure_shows_each_tested_evaluator(tables):
    figure = effects_figure(tables["standings"], HEARING, "8 kHz")
    (axes,) = figure.axes
    drawn = [y for marks in axes.collections if not marks.get_label().startswith("_") for _, y in marks.get_offsets()]
    assert sorted(drawn) == sorted(tables["standings"].query("outcome == '8 kHz' and evaluator != 'New'")["shift"])
    assert [text.get_text() for text in axes.texts] == ["A33"]
    assert figure.canvas.manager is None
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:Glyph .* missing")
@pytest.mark.parametrize("ordinary", [1, 30], ids=["as ticks", "as labels"])
def test_the_figure_never_reads_a_name_as_mathematics(ordinary):
    names = ["$x^$"] if ordinary == 1 else AWKWARD_NAMES
    standings = tables_for(ordinary, ["$y^$"], flagged=names)["standings"]
    picture = io.StringIO()
    effects_figure(standings, Wording("$z^$"), "$y^$").savefig(picture, format="svg")
    assert all(text in picture.getvalue() for text in ("$x^$", "$y^$", "$z^$"))


def test_the_figure_says_when_nobody_was_tested():
    standings = tables_for(0, ["grip"], untestable=["A", "B"])["standings"]
    (text,) = effects_figure(standings, Wording(), "grip").axes[0].texts
    assert "Nobody could be tested" in text.get_text()
