"""One site that tells one story, in a real browser at both widths."""

import datetime as dt
import re
import zipfile
from unittest import mock

import pytest

from evalqc.study.store.folder import RUN_LOCK, Store
from evalqc.study.store.history import read_runs
from evalqc.study.store.manifest import Trouble
from evalqc.tasks.lifecycle import run_night, start_run
from support.browser import PHONE
from support.pages import NORTH, SOUTH, ServedStudy, submit
from support.studies import small_extract

DESKTOP = {"width": 1200, "height": 800}
CONTACT = "The study office, qc@example.org"


class Reader:
    """Someone who reads each page at both widths."""

    def __init__(self, tab, study):
        self.tab, self.study = tab, study

    def signs_in(self, recipient=None):
        self.tab.goto(self.study.link(recipient))
        return self

    def reads(self, path=None, part="main"):
        if path:
            self.status = self.tab.goto(self.study.root + path).status
        texts = set()
        for size in (PHONE, DESKTOP):
            self.tab.set_viewport_size(size)
            assert self.tab.evaluate("document.documentElement.scrollWidth") == size["width"], self.tab.url
            texts.add(" ".join(self.tab.locator(part).first.inner_text().split()))
        return max(texts, key=len)

    def follows(self, name):
        self.tab.get_by_role("link", name=name, exact=True).first.click()
        return self.reads()

    def tone(self):
        return self.tab.locator(".verdict").first.get_attribute("class").split()[-1]


@pytest.fixture(scope="module")
def tab(browser):
    with browser.new_context() as window:
        yield window.new_page()


@pytest.fixture
def reader(tab, served):
    tab.context.clear_cookies()
    return Reader(tab, served.with_pages(contact=CONTACT)).signs_in()


def test_a_report_stays_the_record_of_its_night_and_says_what_has_happened_since(reader, served, tmp_path):
    (first,), number = read_runs(served.store.ledger), served.case_of("A03").number
    stored = served.store.runs / first.run_id / "report.html"
    as_stored, before = stored.read_bytes(), reader.reads("/report")
    assert "have moved" not in before
    assert "opened on 1 October 2025" in before
    assert f"Case {number}. Site: North." in before
    assert re.search(r"Used: [\d,]+ of [\d,]+ measurements\. The rest: \d+ declared missing", before)
    assert "Opened on 1 October 2025" in reader.follows(f"Case {number}")

    submit(served.signed_in(), number, "close", result="nothing-found", why="It passed")
    assert f"Cases have moved since this run Case {number}, audiologist A03: closed" in reader.reads("/report")
    assert "1 audiologist needs a check" in reader.signs_in(NORTH).reads("/report", ".record")

    earlier = served.good_night("2025-03-01")["run_id"]
    text = reader.signs_in().reads(f"/runs/{earlier}/report.html")
    assert "This is not the latest run" in text
    assert "1 case is open now" in text
    assert "no longer flagged" not in text
    assert "2 audiologists need a check" in reader.follows("Read the report of 1 October 2025")
    assert stored.read_bytes() == as_stored

    assert served.command("close-out", "--why", "Done", "--output", tmp_path / "archive.zip").code == 0
    assert b"Cases have moved since this run" in zipfile.ZipFile(tmp_path / "archive.zip").read("report.html")
    for path in ("/", f"/cases/{served.case_of('A08').number}", "/evaluator?name=A08", "/report"):
        text = reader.reads(path)
        assert ("This study was closed out" in text, "can go on" in text) == (True, False), path


def test_a_subjects_page_gives_the_figures_of_its_case_and_every_name_leads_on(reader, served):
    evidence = reader.reads(f"/cases/{served.case_of('A03').number}", ".closeup > p")
    size = re.search(r"reads ([\d.]+ dB)", evidence)[1]
    reader.reads("/report")
    text = reader.follows("Audiologist A03")
    assert evidence in text
    assert f"+{size}, since about" in text
    assert reader.tab.locator("#course path.band.case").count() > 0
    assert re.search(r"Values that end in 0 \d+% \d+%", text)
    assert "belong to the finding on audiologist A03" in reader.follows("D03")
    assert "Audiologists at this site" in reader.follows("North")
    assert re.search(r"Cases A03 North Flagged .* A08 Southport Flagged .* A01", reader.follows("Audiologists"))
    for path in ("/evaluator?name=A03", "/evaluator?name=A01"):
        reader.reads(path)
        assert len(re.findall(rb"/Type /Page\b", reader.tab.pdf(format="A4"))) <= 2


def test_the_first_page_admits_a_late_run_and_a_killed_one_at_once(reader, served):
    settings, hour = served.file.read_text(), dt.timedelta(hours=1)

    def when_due(ago):
        """The fixture's run is minutes old, so the store is told that it owes this one."""
        due = dt.datetime.now(dt.UTC) - ago
        with mock.patch("evalqc.tasks.monitoring.punctuality._is_owed", lambda store, time: abs(time - due) < hour):
            served.file.write_text(settings + f"[schedule]\ncron = '{due.minute} {due.hour} * * *'\n")
            return reader.reads("/"), reader.tone()

    assert "is due, and has not begun" in (late := when_due(dt.timedelta(minutes=5)))[0]
    assert "did not run" in (overdue := when_due(3 * hour))[0]
    assert (late[1], overdue[1]) == ("watch", "failed")

    store = Store.open_for_writing(served.settings)
    with store.lock(RUN_LOCK):
        start_run(store, served.settings, None, None)
        assert "has begun and not yet finished" in reader.reads("/")
    assert ("was cut off" in reader.reads("/"), reader.tone()) == (True, "failed")


def test_a_warning_is_in_words_and_reaches_only_the_site_that_it_concerns(reader, served):
    (last,) = served.store.runs.iterdir()

    def warn(run):
        for file in [*last.glob("*.parquet"), last / "report.html"]:
            (run.folder / file.name).write_bytes(file.read_bytes())
        run.manifest.warnings.append(Trouble(kind="site_stale", message="Southport is silent.", sites=["Southport"]))

    assert run_night(served.settings, warn).error is None
    for recipient, is_told in ((SOUTH, True), (NORTH, False)):
        reader.signs_in(recipient)
        for path in ("/", "/runs", "/report"):
            assert ("A site has no new measurements." in reader.reads(path)) == is_told
    assert (reader.reads("/").count("Southport"), reader.tone()) == (0, "clear")


def test_a_refusal_says_whom_to_ask(reader):
    assert (CONTACT in reader.signs_in(NORTH).reads("/evaluator?name=A08"), reader.status) == (True, 404)
    reader.tab.context.clear_cookies()
    assert (CONTACT in reader.reads("/"), reader.status) == (True, 403)


def test_a_link_works_before_the_first_run(tab, tmp_path):
    with ServedStudy(tmp_path).with_pages().serving() as study:
        reader = Reader(tab, study).signs_in(NORTH)
        for path in ("/", "/report", "/cases/1"):
            assert ("No nightly check has run yet" in reader.reads(path), reader.status) == (True, 200)


def test_a_study_that_is_pointed_at_anothers_store_shows_none_of_its_cases(reader, served):
    served.file.with_name("first.toml").write_text(served.file.read_text())
    served.file.write_text(served.file.read_text().replace("Test study", "Test Study").replace("extract.csv", "b.csv"))
    reader.signs_in()
    assert ("A03" in reader.reads("/"), reader.status) == (False, 503)


def test_the_summary_can_be_had_for_any_period_and_prints_on_three_pages(reader, served):
    text = reader.follows("Summary")
    assert all(words in text for words in ("North", "Southport", "Case 1", "Case 2", "1 of 1 night"))
    assert len(re.findall(rb"/Type /Page\b", reader.tab.pdf(format="A4"))) <= 3
    reader.tab.get_by_text("Choose another period").click()
    in_september = served.extract["test_date"].astype(str).str.startswith("2025-09").sum()
    assert f"1 September 2025 to 30 September 2025 {in_september} visits" in reader.follows("September 2025")
    assert "cannot be read" in reader.reads("/summary?since=yesterday")


def test_a_flagged_device_is_named_and_linked_on_the_page_of_whoever_shares_it(tab, tmp_path):
    study = ServedStudy(tmp_path).with_pages()
    extract = small_extract((), participants=400)
    extract["clinic"], extract["audiometer"] = "North", [f"Shared {n % 4}" for n in range(len(extract))]
    values = extract.filter(regex="^[RL][18]000$").columns
    extract.loc[(extract["audiometer"] == "Shared 1") & (extract[values] < 90).all(axis=1), values] += 25
    study.write(extract)
    assert study.good_night("2025-12-31")["flagged_devices"] == ["Shared 1"]
    with study.serving():
        reader = Reader(tab, study).signs_in(NORTH)
        assert "Not flagged" in reader.reads("/evaluator?name=A01", ".verdict")
        assert "Audiometer Shared 1 Flagged" in reader.follows("audiometer Shared 1")
