import io
import re
from urllib.parse import unquote

import pandas as pd
import pytest

from evalqc.report.page import render_report
from evalqc.report.paper import figure_1
from evalqc.report.wording import Wording
from evalqc.study.store.artifacts import empty_table
from evalqc.study.store.artifacts.statistics import DETECT_SCHEMAS, FIT_SCHEMAS
from support.reports import AWKWARD_NAMES, Page, context_for, tables_for

pytestmark = pytest.mark.slow

TWO = ("4 kHz", "8 kHz")
HEARING_WORDS = re.compile(r"audio|hearing|\bears?\b|\bdB\b|k?Hz\b|frequenc|no.response|decibel", re.IGNORECASE)


@pytest.fixture(scope="module")
def tables():
    return tables_for(8, TWO, flagged=["A33"], watched=["A5"], untestable=["New"])


@pytest.fixture(scope="module")
def html(tables):
    return render_report(tables, context_for(TWO))


def download(html, name):
    (link,) = [each["href"] for _, each in Page(html).elements if each.get("download") == f"{name}.csv"]
    return pd.read_csv(io.StringIO(unquote(link.partition(",")[2])))


@pytest.mark.parametrize(
    "words",
    [
        "Over time: 8 kHz",
        "Onset, about 1 September 2025",
        "The shift as an audiogram",
        "Each audiologist against the rest",
        "Shift against caseload",
        "Right ear 4 kHz 8 kHz A33 (flag)",
        "Left ear 4 kHz 8 kHz A33 (flag)",
        "New all outcomes fewer than 5 participants",
        "8 kHz 8,000 4,000 11 sandwich 15 0.612 20",
        "Ordinary differences The standard deviation",
        "Its answer is not the verdict.",
        "1 A5 41.50 10.75 Yes",
        "Alpha Outliers 0.05 to 0.4 A33",
        "age 0.8125 (0.02) 0.8125 (0.02)",
        "Every check passed. 1 that passed Expectation Result Failed Checked Values lie in range Passed 0 8,000",
        "E1 200 2.5% 0% 0% 0% 0%",
        "20251231T023000Z",
        "ab" * 32,
        "cd" * 32,
        "evaluator-qc 0.1.0",
    ],
)
def test_the_page_holds(html, words):
    assert words in Page(html).text


def test_every_link_stays_in_the_page_and_leads_somewhere(html):
    page = Page(html)
    targets = [f"#{name}" for name in page.attributes("id")]
    assert len(set(targets)) == len(targets)
    assert {link for link in page.attributes("href") if not link.startswith("data:")} <= set(targets)
    assert not page.attributes("src")


@pytest.mark.parametrize("name", [*FIT_SCHEMAS, *DETECT_SCHEMAS, "validation", "accounting", "quality"])
def test_any_table_may_be_empty(tables, name):
    page = Page(render_report({**tables, name: empty_table(name)}, context_for(TWO)))
    assert "Provenance" in page.text
    assert not re.search(r"\b(nan|NaT|None)\b[^.]", page.text)


@pytest.mark.parametrize("audiometry", [True, False])
@pytest.mark.parametrize("outcomes", [("y",), ("low", "high")])
@pytest.mark.parametrize("sides", [(), ("left",), ("a", "b", "c", "d", "e")])
def test_any_shape_of_study_gets_its_heat_map(audiometry, outcomes, sides):
    tables = tables_for(2, outcomes, flagged=["A33"], sides=sides)
    html = render_report(tables, context_for(outcomes, audiometry=audiometry))
    assert len(re.findall(r'<td class="h\d">\+', html)) >= len(outcomes) * (len(sides) or 1)


def test_the_papers_figure_shows_its_effects_around_their_trimmed_mean(tables):
    effects = tables["effects"].query("outcome == '8 kHz'")
    chart = figure_1(effects, 20.0, {0.05: ["A33"], 0.3: ["A33", "A5"]}, 0.05, Wording())
    drawn = {points.style: points.y.tolist() for points in chart.points}
    effect = effects.set_index("evaluator")["effect"]
    assert (drawn["flag"], drawn["plus"], chart.curves[0].y) == ([effect["A33"]], [effect["A5"]], [20.0, 20.0])
    assert sorted(drawn["clear"]) == sorted(effect.drop(["A33", "A5"]))


def test_no_table_of_steps_stands_outside_the_papers_section(html):
    before, _, section = html.partition('<div id="paper">')
    assert "Critical value" in section
    assert "Critical value" not in before


def test_a_download_is_the_table(html, tables):
    assert download(html, "coefficients").to_dict("records") == tables["coefficients"].to_dict("records")


@pytest.mark.parametrize(("status", "participants"), [("untestable", 3), ("clear", 1), ("flag", 1)])
def test_no_size_is_shown_that_could_be_one_participants_value(status, participants):
    tables = tables_for(8, TWO, flagged=["Lone"])
    if status != "flag":
        tables |= {name: empty_table(name) for name in ("flags", "signals", "course")}
    for table in tables.values():
        if "outcome" in table and "evaluator" in table:
            lone = table["evaluator"] == "Lone"
            table.loc[lone, table.columns.intersection(["participants"])] = participants
            table.loc[lone, table.columns.intersection(["shift", "lower", "upper", "effect", "statistic"])] = 777.0
    tables["standings"].loc[tables["standings"]["evaluator"] == "Lone", "status"] = status
    html = render_report(tables, context_for(TWO))
    assert "Lone" in download(html, "effects")["evaluator"].tolist()
    assert not re.search(r"(?<![\d.])777(?!\d)", unquote(html))


def test_another_measurement_gets_no_hearing_words(html):
    outcomes = ("grip", "reach")
    tables = tables_for(8, outcomes, flagged=["A33"], watched=["A5"], untestable=["New"])
    other = render_report(tables, context_for(outcomes, audiometry=False))
    assert "The shift by outcome" in other
    assert HEARING_WORDS.findall(re.sub("sha256-[^']*", "", unquote(other))) == []
    assert HEARING_WORDS.search(html)


def test_awkward_names_stay_text_in_page_and_downloads():
    html = render_report(tables_for(8, TWO, flagged=AWKWARD_NAMES), context_for(TWO))
    page = Page(html)
    assert [name for name in AWKWARD_NAMES if f"audiologist {name}" not in page.text] == []
    assert "img" not in {tag for tag, _ in page.elements}
    assert "<b>x" not in html
    safe = ["'" + name if name[0] in "=@" else name for name in AWKWARD_NAMES]
    assert download(html, "flags")["evaluator"].tolist() == safe


def test_a_name_cannot_turn_its_sentence_round():
    assert "\u202e" not in render_report(tables_for(8, TWO, flagged=["A\u202e33"]), context_for(TWO))


def test_a_registry_gives_a_page_of_bounded_size_that_says_what_it_leaves_out():
    html = render_report(tables_for(2000, flagged=[f"F{n}" for n in range(40)]), context_for())
    assert len(html.encode()) < 2_000_000
    for words in ("40 audiologists need a check", "16 more are not pictured", "1,440 less unusual", "profile.parquet"):
        assert words in html
