import datetime as dt

import pandas as pd
import pytest

from evalqc.report.index import render_index
from evalqc.report.page import render_report
from evalqc.report.wording import Wording
from evalqc.study.store.history import RunRecord
from support.browser import PHONE, UNFOLD
from support.reports import AWKWARD_NAMES, TODAY, context_for, no_tables, tables_for, with_pattern


@pytest.fixture(scope="module")
def pages():
    run = RunRecord(
        run_id="1",
        actor="tester",
        started_at=dt.datetime.now(dt.UTC),
        as_of=TODAY,
        status="complete",
        flagged=AWKWARD_NAMES,
    )
    usual = with_pattern(tables_for(20, flagged=["A33", "A17"], watched=["A5"], untestable=["N"]), "A17")
    return {
        "usual": render_report(usual, context_for()),
        "awkward": render_report(tables_for(120, ["<i>y"], flagged=AWKWARD_NAMES), context_for(["<i>y"])),
        "failed": render_report(no_tables(), context_for(failure="<script>alert(1)</script>")),
        "index": render_index("Study", [run], lambda run: True, Wording()),
    }


@pytest.fixture(scope="module")
def phone(browser):
    """One window for all, since Chromium takes a second to draw its own parts of each. These pages keep no state."""
    with browser.new_context(viewport=PHONE) as window:
        window.new_page()  # or it would close with each test's tab
        yield window


@pytest.fixture
def visit(phone, tmp_path):
    """Opens a page on a phone, and notes each console message and each request for anything else."""
    tab = phone.new_page()
    file, trouble = tmp_path / "report.html", []
    tab.on("console", lambda message: trouble.append(message.text))
    tab.on("pageerror", lambda error: trouble.append(str(error)))
    tab.on("request", lambda request: request.url == file.as_uri() or trouble.append(request.url))

    def visit(html):
        file.write_text(html, encoding="utf-8")
        tab.goto(file.as_uri())
        return tab, trouble

    yield visit
    tab.close()


@pytest.mark.parametrize("name", ["usual", "awkward", "failed", "index"])
def test_a_page_opens_silently_offline_and_fits_a_phone(visit, pages, name):
    tab, trouble = visit(pages[name])
    tab.evaluate(UNFOLD)
    assert tab.evaluate("getComputedStyle(document.body).margin") == "0px", "the policy must let the style sheet in"
    assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    assert trouble == []


def test_the_policy_stops_a_script_that_got_into_the_page(visit, pages):
    tab, trouble = visit(pages["failed"].replace("<main>", "<main><script>document.title = 'ran'</script>"))
    assert tab.title() != "ran"
    assert "Content Security Policy" in " ".join(trouble)


def test_the_verdict_and_its_checks_fit_one_phone_screen(visit, pages):
    tab, _ = visit(pages["usual"])
    assert tab.evaluate("document.querySelector('.verdict').getBoundingClientRect().bottom") < PHONE["height"]


def test_the_heat_map_and_the_overview_fit_a_phone_even_in_a_very_wide_font(visit, pages):
    tab, _ = visit(pages["usual"])
    tab.get_by_role("heading", name="All audiologists compared").click()
    tab.evaluate("document.querySelectorAll('table').forEach(table => table.style.letterSpacing = '.15em')")
    boxes = tab.locator(":is(#heat-map, #overview) .scroll:visible")
    assert boxes.evaluate_all("boxes => boxes.map(box => box.scrollWidth <= box.clientWidth)") == [True] * 3


def test_awkward_names_are_plain_text_in_the_plots(visit, pages):
    tab, _ = visit(pages["awkward"])
    labels = set(tab.locator("#comparison svg text.name").all_text_contents())
    assert {name for name in AWKWARD_NAMES if len(name) < 18} <= labels


def test_tabs_links_and_downloads_work_without_a_script(visit, pages):
    tab, trouble = visit(pages["usual"])
    tab.get_by_role("heading", name="All audiologists compared").click()
    assert tab.locator(".panel:visible h3").all_inner_texts() == ["8 kHz"]
    tab.locator("label", has_text="2 kHz").click()
    assert tab.locator(".panel:visible h3").all_inner_texts() == ["2 kHz"]
    tab.get_by_role("link", name="Not tested").click()
    tab.get_by_role("heading", name="Could not be tested", exact=True).wait_for()
    tab.get_by_role("heading", name="Downloads").click()
    with tab.expect_download() as download:
        tab.get_by_role("link", name="flags.csv").click()
    assert pd.read_csv(download.value.path())["evaluator"].tolist() == ["A33", "A17"]
    assert trouble == []


def test_folded_sections_and_hidden_tabs_are_printed(visit, pages):
    tab, _ = visit(pages["usual"])
    hidden = "[...document.querySelectorAll('table, figure, dl')].filter(part => !part.checkVisibility()).length"
    assert tab.evaluate(hidden) > 0
    tab.emulate_media(media="print")
    assert tab.evaluate(hidden) == 0
