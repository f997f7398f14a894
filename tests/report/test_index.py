import datetime as dt

from evalqc.report import index
from evalqc.report.wording import Wording
from evalqc.study.store.history import RunRecord
from support.reports import Page


def run(night, status="complete", **fields):
    started = dt.datetime(2025, 1, 1, 2, 30, tzinfo=dt.UTC) + dt.timedelta(days=night)
    usual = {"run_id": str(night), "actor": "tester", "started_at": started, "as_of": started.date()}
    return RunRecord(status=status, **usual | fields)


def render_index(name, runs):
    return index.render_index(name, runs, lambda run: run.status == "complete", Wording())


def test_every_run_is_listed_newest_first():
    page = Page(render_index("Study", [run(night) for night in range(1000)]))
    assert page.attributes("href")[1:] == [f"runs/{night}/report.html" for night in reversed(range(1000))]


def test_runs_that_gave_no_verdict_never_read_as_quiet():
    runs = [
        run(1, "failed", failure="The disk is full."),
        run(2, "stopped"),
        run(3, "crashed"),
        run(4, "running"),
        run(5, untested_outcomes=("weight",)),
    ]
    text = Page(render_index("Study", runs)).text
    for words in ("Failed The disk is full.", "Stopped by validation", "Crashed", "Still running", "3 did not finish"):
        assert words in text
    assert "Could not be tested: weight" in text
    assert "Nobody flagged" not in text


def test_names_stay_text_and_links_stay_relative():
    listed = run(1, flagged=("<b>x</b>",), flagged_devices=("D1",), run_id="javascript:alert(1)")
    page = Page(render_index("<i>Study</i>", [listed]))
    assert "Flagged: <b>x</b> and device D1" in page.text
    assert "<i>Study</i>" in page.text
    assert page.attributes("href")[1:] == ["runs/javascript%3Aalert%281%29/report.html"]


def test_a_study_without_runs_says_so():
    assert "no run yet" in Page(render_index("Study", [])).text


def test_warnings_are_told_in_words_and_the_whole_study_can_be_flagged():
    text = Page(render_index("Study", [run(1, warnings=("site_stale",), flagged_study=True)])).text
    assert "Flagged: the whole study A site has no new measurements." in text
