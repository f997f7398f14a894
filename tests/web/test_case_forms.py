"""What the forms record, and what the pages say."""

import datetime as dt
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import httpx
import pytest

from evalqc.study.settings import load_study
from evalqc.study.store.history import read_runs
from evalqc.study.store.ledger import Ledger
from evalqc.tasks import pipeline
from evalqc.web.server import serving
from support import PATIENCE, ROOT
from support.pages import NORTH, SOUTH, hidden_fields, submit
from support.reports import Page

pytestmark = pytest.mark.slow


def actions(case):
    return [entry.data for entry in case.entries if entry.kind == "case_action"]


def text_of(response):
    return Page(response.text).text


def test_a_case_goes_from_open_to_closed_and_back_and_the_ledger_names_who_acted(served):
    north, number = served.signed_in(NORTH), served.case_of("A03").number
    submit(north, number, "acknowledge", by="the site’s technician")
    assert "Owner: the site’s technician" in text_of(north.get("/"))
    submit(north, number, "check", result="device-fault", why="Output 15 dB low", on="2025-10-02")
    submit(north, number, "fix", repaired_on="2025-10-03")
    closed = submit(north, number, "close", why="Recalibrated")
    assert "Closed, device fault, repaired on 3 October 2025" in text_of(closed)
    assert "Over time" in closed.text
    assert "No case is open" in text_of(north.get("/"))
    submit(north, number, "reopen", why="The wrong audiometer")
    case = served.case_of("A03")
    assert (case.state, case.repaired_on) == ("open", None)
    assert [each["signed_in_as"] for each in actions(case)] == [NORTH] * 5


def test_a_repeated_form_is_recorded_once_and_a_stale_one_not_at_all(served):
    north, path = served.signed_in(NORTH), f"/cases/{served.case_of('A03').number}"
    old = hidden_fields(north.get(path))
    for _ in range(2):
        assert north.post(path, data={**old, "action": "close", "why": "Done"}).status_code == 200
    stale = north.post(path, data={**old, "action": "check", "result": "room", "why": "A noisy fan"})
    assert stale.status_code == 409
    assert "You wrote: A noisy fan" in text_of(stale)
    assert [each["action"] for each in actions(served.case_of("A03"))] == ["close"]


@pytest.mark.parametrize(
    "mistake", [{"on": "2999-01-01"}, {"on": "yesterday"}, {"result": "gremlins"}, {"version": "²"}, {"result": ""}]
)
def test_a_mistake_records_nothing_and_keeps_what_was_typed(served, mistake):
    fields = {"result": "room", "why": "A noisy fan", **mistake}
    answer = submit(served.signed_in(NORTH), served.case_of("A03").number, "check", **fields)
    assert answer.status_code == 400
    assert ">A noisy fan</textarea>" in answer.text
    assert " --" not in text_of(answer)
    assert actions(served.case_of("A03")) == []


def test_what_staff_type_stays_text(served):
    north, typed = served.signed_in(NORTH), '"></textarea><img src=x>{{ 7*7 }}'
    case = submit(north, served.case_of("A03").number, "acknowledge", by=typed, why=typed)
    refused = submit(north, served.case_of("A03").number, "check", by=typed, why=typed, on=typed)
    for answer in (case, refused, north.get("/")):
        assert typed in text_of(answer)
        assert "img" not in {tag for tag, _ in Page(answer.text).elements}


@pytest.fixture
def alerted(served, webhook):
    """With recipients that a run can reach."""
    return served.with_pages(recipients={name: f"json://{webhook.address}/{name[:5]}" for name in (NORTH, SOUTH)})


def test_fifty_actions_at_once_during_a_run_lose_nothing(alerted):
    numbers = {NORTH: alerted.case_of("A03").number, SOUTH: alerted.case_of("A08").number}
    clients = {name: alerted.signed_in(name) for name in numbers}
    forms = {name: hidden_fields(clients[name].get(f"/cases/{numbers[name]}")) for name in numbers}
    start, judge = threading.Barrier(51), pipeline.judge

    def note(serial):
        name = (NORTH, SOUTH)[serial % 2]
        start.wait(timeout=PATIENCE)
        form = {**forms[name], "action": "note", "why": f"Note {serial}"}
        return clients[name].post(f"/cases/{numbers[name]}", data=form, follow_redirects=False).status_code

    def judge_amid_notes(*arguments, **options):
        start.wait(timeout=PATIENCE)
        return judge(*arguments, **options)

    with ThreadPoolExecutor(50) as pool, mock.patch.object(pipeline, "judge", judge_amid_notes):
        statuses = pool.map(note, range(50))
        alerted.night("2025-10-02")
        assert set(statuses) == {303}
    notes = [each["why"] for name in ("A03", "A08") for each in actions(alerted.case_of(name))]
    assert sorted(notes) == sorted(f"Note {serial}" for serial in range(50))
    assert read_runs(alerted.store.ledger)[-1].status == "complete"
    assert alerted.command("verify").code == 0


def test_the_home_page_says_whether_the_last_check_ran(alerted):
    north = alerted.signed_in(NORTH)
    assert "The last nightly check ran" in text_of(north.get("/"))
    with mock.patch("evalqc.web.routes.OVERDUE_AFTER", -dt.timedelta(days=2)):
        assert "The last nightly check did not run" in text_of(north.get("/"))
    (alerted.folder / "extract.csv").unlink()
    alerted.night()
    assert "The last nightly check did not finish" in text_of(north.get("/"))
    assert "extract.csv" in alerted.signed_in().get("/").text
    for path in ("/", "/runs", "/report"):
        answer = north.get(path)
        assert (answer.status_code, "extract.csv" in answer.text) == (200, False)


def test_a_site_that_the_data_does_not_name_is_not_told_that_all_is_well(served):
    served.file.write_text(served.file.read_text().replace('["North"]', '["Nroth"]'))
    text = text_of(served.signed_in(NORTH).get("/"))
    assert "had no data from your site" in text
    assert not any(words in text for words in ("Nobody flagged", "No case is open"))


def test_a_bug_gives_a_plain_page_and_a_log_line_without_its_text(served):
    north = served.signed_in(NORTH)
    with mock.patch("evalqc.web.routes.home_page", side_effect=KeyError("P00001")):
        answer = north.get("/")
    assert answer.status_code == 500
    assert "KeyError" in served.log[0]
    assert "P00001" not in answer.text + served.log[0]


def test_a_store_of_the_first_release_opens_on_every_page(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "store-format-1", tmp_path, dirs_exist_ok=True)
    study = load_study(tmp_path / "study.toml")
    with serving([study], print, port=0) as pages, httpx.Client(trust_env=False, follow_redirects=True) as client:
        waiting, texts = [client.get(pages.sign_in_link, timeout=PATIENCE).url], {}
        while waiting:
            if (address := waiting.pop()) not in texts:
                page = Page(client.get(address, timeout=PATIENCE).raise_for_status().text)
                links = [link for link in page.attributes("href") if not link.startswith(("#", "data:"))]
                texts[address], waiting = page.text, [*waiting, *map(address.join, links)]
    assert sum(address.path.endswith("report.html") for address in texts) == 3
    assert any("/cases/" in address.path and "Over time" in text for address, text in texts.items())


def test_a_read_only_recipient_reads_the_pages_and_records_nothing(served):
    served.file.write_text(served.file.read_text() + "read_only = true\n")
    south, case = served.signed_in(SOUTH), served.case_of("A08")
    page = south.get(f"/cases/{case.number}")
    assert ('name="action"' in page.text, "but not record anything" in page.text) == (False, True)
    assert submit(south, case.number, "note", why="Seen", version=case.version).status_code == 403
    assert actions(served.case_of("A08")) == []


def test_closing_an_unchecked_case_asks_what_was_found(served):
    north, number = served.signed_in(NORTH), served.case_of("A03").number
    assert "What was found?" in north.get(f"/cases/{number}").text
    closed = submit(north, number, "close", result="device-fault", repaired_on="2025-10-01", why="Earphone replaced")
    assert "Closed, device fault, repaired on 1 October 2025" in text_of(closed)
    other = submit(served.signed_in(SOUTH), served.case_of("A08").number, "close", result="not-checked", why="Left")
    assert "Closed, no check recorded" in text_of(other)


def test_a_sites_link_still_opens_its_cases_after_a_rename(alerted):
    north, number = alerted.signed_in(NORTH), alerted.case_of("A03").number
    alerted.write(alerted.extract.replace({"North": "Northgate"}))
    alerted.good_night("2025-10-02")
    assert "1 open case" in text_of(north.get("/"))
    assert submit(north, number, "acknowledge").status_code == 200


def test_an_erased_id_in_an_older_note_is_masked(served):
    person, number = served.extract["participant"][200], served.case_of("A03").number
    with mock.patch.object(Ledger, "check_typed"):
        served.json("case", number, "acknowledge", "--why", f"Rang {person} on 2 May", "--by", person.lower())
    served.json("erase", "--participant", person, "--why", "Consent withdrawn", "--yes")
    text = text_of(served.signed_in(NORTH).get(f"/cases/{number}"))
    assert (person in text.upper(), "Rang [id withheld] on 2 May" in text) == (False, True)


def fields_of(response, action):
    """What the form would send as it stands."""
    form = next(part for part in response.text.split("<form")[1:] if f'name="action" value="{action}"' in part)
    fields, chosen = {}, None
    for tag, each in Page(f"<form{form.partition('</form>')[0]}").elements:
        chosen = each["name"] if tag == "select" else chosen
        if tag == "input" and (each.get("type") != "radio" or "checked" in each):
            fields[each["name"]] = each["value"]
        elif tag == "option" and "selected" in each:
            fields[chosen] = each["value"]
    return fields


def test_a_form_that_another_person_overtook_keeps_all_that_was_typed(served):
    north, number = served.signed_in(NORTH), served.case_of("A03").number
    typed = {"result": "device-fault", "began": "2025-05-01", "repaired_on": "2025-10-01", "whose": "device:D03"}
    form = fields_of(north.get(f"/cases/{number}"), "close") | typed | {"why": "Earphone replaced"}
    submit(served.signed_in(), number, "check", result="room", why="A fan")
    stale = north.post(f"/cases/{number}", data=form)
    assert (stale.status_code, typed.items() <= fields_of(stale, "close").items()) == (409, True)
    submit(served.signed_in(), number, "close", why="Fan moved")
    text = text_of(north.post(f"/cases/{number}", data=form))
    assert all(words in text for words in ("You chose: A fault in the device", "2025-05-01", "Earphone replaced"))


def test_the_checks_form_shows_what_is_recorded_and_what_it_leaves_empty_is_withdrawn(served):
    north, path = served.signed_in(NORTH), f"/cases/{served.case_of('A03').number}"
    said = {"result": "device-fault", "began": "2025-05-01", "ended": "2025-06-01", "whose": "device:D03"}
    first = north.post(path, data=fields_of(north.get(path), "check") | said | {"why": "Output low"})
    assert said.items() <= fields_of(first, "check").items()
    assert ("participants to the retest list" in text_of(first), 'value="corrected"' in first.text) == (True, False)
    second = north.post(path, data=fields_of(first, "check") | {"ended": "", "why": "It goes on"})
    assert "withdraws the day on which it ended" in text_of(second)
    third = north.post(path, data=fields_of(second, "check") | {"result": "nothing-found", "why": "Wrong booth"})
    assert ("participants off the retest list" in text_of(third), served.case_of("A03").began) == (True, None)


def test_a_form_marks_the_field_at_fault_and_tells_of_a_note_added_meanwhile(served):
    north, number = served.signed_in(NORTH), served.case_of("A03").number
    form = fields_of(north.get(f"/cases/{number}"), "check") | {"result": "room", "why": "A fan"}
    submit(served.signed_in(), number, "note", why="The technician comes on Friday")
    person = served.extract["participant"][0]
    for mistake in ({"began": "0025-08-01"}, {"whose": "evaluator:A08"}, {"why": f"Rang {person}"}):
        elements = Page(north.post(f"/cases/{number}", data=form | mistake).text).elements
        assert [each["name"] for _, each in elements if "aria-invalid" in each] == list(mistake)
    assert not any("max" in each for _, each in elements), "a page that was left open overnight must accept today"
    assert "while you had the page open: Noted" in text_of(north.post(f"/cases/{number}", data=form))
    assert north.post(f"/cases/{number}", data=form | {"on": "2025-10-02"}).status_code == 409


def test_word_that_a_case_is_closed_does_not_outlive_its_reopening(served):
    north, number = served.signed_in(NORTH), served.case_of("A03").number
    closed = submit(north, number, "close", why="Left")
    submit(north, number, "reopen", why="Back again")
    assert ["The case is closed." in text_of(page) for page in (closed, north.get(closed.url))] == [True, False]


def test_a_site_can_report_a_fault_of_its_own_only(served):
    north = served.signed_in(NORTH)
    page = north.get("/cases/new")
    assert ("D02" in page.text, "D08" in page.text) == (True, False)
    form = hidden_fields(page) | {"why": "Failed its calibration", "began": "2025-09-01"}
    assert north.post("/cases/new", data=form | {"whose": "device:D08"}).status_code == 400
    text = text_of(north.post("/cases/new", data=form | {"whose": "device:D02"}))
    assert all(words in text for words in ("Audiometer D02", "to the retest list", "From 1 September 2025"))
    assert "D02" not in served.signed_in(SOUTH).get("/").text
