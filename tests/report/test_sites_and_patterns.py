"""The report on findings other than one evaluator's shift."""

import dataclasses
import datetime as dt
from urllib.parse import unquote

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evalqc.detect.calibrated.patterns import checklist_of, title_of
from evalqc.report.axes import date_axis
from evalqc.report.closeup import charts_of
from evalqc.report.overview import overview_of
from evalqc.report.page import render_report
from evalqc.report.sites import SiteLimit
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import findings_in
from evalqc.study.store.artifacts import conform
from support.reports import ONSET, Page, context_for, first_screen, tables_for, with_pattern

ONE = ("8 kHz",)


@pytest.fixture(scope="module")
def tables():
    return with_pattern(tables_for(8, ONE, flagged=["A33"], watched=["A5"], untestable=["New"]), "E2")


def test_nightly_a_pattern_calls_for_a_check_with_its_own_picture_and_checklist(tables):
    html = render_report(tables, context_for(ONE))
    assert "2 audiologists need a check" in first_screen(html)
    assert "audiologist E2 Records values on a coarser grid. 96% of values end in 0" in first_screen(html)
    assert all(words in Page(html).text for words in ("Values that end in 0", *checklist_of("rounding")))


def test_in_one_look_a_pattern_is_shown_but_flags_nobody():
    text = first_screen(render_report(with_pattern(tables_for(8, ONE), "E2"), context_for(ONE, run_id=None)))
    assert "No shift is flagged, but 1 pattern seen" in text
    assert "E2: Records values" in text


def test_one_evaluator_with_two_findings_has_one_card():
    text = first_screen(render_report(with_pattern(tables_for(8, ONE, flagged=["A33"]), "A33"), context_for(ONE)))
    assert "1 audiologist needs a check" in text
    assert "Also records values on a coarser grid." in text


def test_a_patterns_picture_sets_the_subject_beside_the_others(tables):
    (finding,) = findings_in(tables["patterns"])
    (chart,) = charts_of(finding, tables, [], Wording())
    assert [(points.legend, points.y[-1]) for points in chart.points] == [("The others", 0.51), ("Evaluator E2", 0.96)]
    assert [(curve.style, curve.x[0]) for curve in chart.curves] == [("onset", ONSET.toordinal())]
    undated = conform("pattern_figures", tables["pattern_figures"].tail(1).assign(start=None, end=None))
    (chart,) = charts_of(finding, {**tables, "pattern_figures": undated}, [], Wording())
    assert chart.caption == "96%, against 51%."


def test_the_overview_never_shows_the_untested_as_fine(tables):
    unlisted = tables["pattern_checks"].query("evaluator != 'E8'")
    overview = overview_of({**tables, "pattern_checks": unlisted}, nightly=True)
    assert overview.checks == ["Shift", title_of("rounding"), title_of("copied")]
    assert {tuple(row.evaluators): row.marks for row in overview.rows} == {
        ("A33",): ("flag", "clear", "untested"),
        ("E2",): ("clear", "flag", "untested"),
        ("A5",): ("watch", "clear", "untested"),
        ("New",): ("untested", "clear", "untested"),
        ("E8",): ("clear", "untested", "untested"),
        ("E1", "E3", "E4", "E5", "E6", "E7"): ("clear", "clear", "untested"),
    }
    html = render_report(tables, context_for(ONE))
    assert f"Nobody could be tested for “{title_of('copied')}”" in first_screen(html)
    assert "(everyone): The study has no sides and no return visits." in Page(html).text


def test_the_overview_neither_blames_nor_clears_those_at_a_flagged_site(tables):
    flags = conform("flags", tables["flags"].assign(evaluator=None, site="North", evaluators=[["E1", "New"]]))
    rows = overview_of({**tables, "flags": flags}, nightly=True).rows
    shifts = {name: row.marks[0] for row in rows for name in row.evaluators}
    assert [shifts[name] for name in ("E1", "E3", "New")] == ["shared", "clear", "untested"]


def test_a_site_has_its_own_card_and_pictures():
    tables = tables_for(8, ONE, flagged=["A33"])
    for name in ("flags", "signals", "course"):
        tables[name] = conform(name, tables[name].assign(evaluator=None, site="North", caveat="Nobody else is there."))
    html = render_report(tables, context_for(ONE))
    assert "1 site needs a check" in first_screen(html)
    assert all(words in Page(html).text for words in ("Over time", "Nobody else is there.", "site North 8 kHz recent"))


def test_a_limited_report_names_nobody_from_elsewhere_even_on_a_shared_device():
    tables = tables_for(4, ONE, flagged=["Southerner", "Visitor"])
    southern = tables["flags"].assign(sites=[["Southport"]] * 2)
    shared = southern.head(1).assign(evaluator=None, device="D1", follows="device")
    shared = shared.assign(evaluators=[["E1", "Southerner"]], sites=[["Southport", "North"]])
    tables["flags"] = conform("flags", pd.concat([southern, shared]))
    tables["fits"]["notes"] = [["Southerner is left out."]]
    limit = SiteLimit(lambda sites: "North" in list(sites), evaluators={"E1", "E2", "Visitor"}, devices={"D1"})
    html = unquote(render_report(limit.restrict(tables), dataclasses.replace(context_for(ONE), sites=("North",))))
    assert "which was used by E1." in html
    assert [name for name in ("Southerner", "Southport", "Visitor", ">E3<", "\nE3,") if name in html] == []


@given(st.dates(dt.date(1990, 1, 1), dt.date(2060, 1, 1)), st.integers(0, 9), st.integers(0, 3))
def test_any_span_of_dates_gets_a_few_ticks(first, digit, power):
    axis = date_axis([first, first + dt.timedelta(digit * 10**power)])
    assert 1 <= len(axis.ticks) <= 7
    assert all(0 <= axis.share(place) <= 1 for place, _ in axis.ticks)
