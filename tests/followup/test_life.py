"""A site that falls silent, a pause, and the study's end."""

import datetime as dt
import json
import subprocess
import sys
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from evalqc.study.store.ledger import Ledger
from evalqc.tasks.monitoring.freshness import LastRun, is_silent, update_paces
from evalqc.tasks.monitoring.punctuality import missed_run
from support.reports import Page
from support.staged import WITH_SITES, StagedStudy, shift
from support.studies import small_extract

pytestmark = pytest.mark.slow

START = dt.date(2025, 1, 6)
WHY = ("--why", "As planned")


def nights_warned(visit_days, *, nights, sent_every=1):
    """Beside a site that tests and sends daily."""
    rows = pd.DataFrame({"site": ["Busy"] * nights + ["Other"] * len(visit_days), "day": [*range(nights), *visit_days]})
    rows["date"] = pd.Timestamp(START) + pd.to_timedelta(rows["day"], "D")
    last_run, warned = None, []
    for night in range(nights):
        today = START + dt.timedelta(days=night)
        sent = np.where(rows["site"] == "Other", night - night % sent_every, night)
        last_run = LastRun(today, today, update_paces(rows[rows["day"] <= sent], today, last_run))
        if is_silent(pace := last_run.paces["Other"], (today - pace.last_news_on).days, 7):
            warned.append(night)
    return warned


@pytest.mark.parametrize(("every", "first_warned"), [(1, 56 + 7), (7, 56 + 28)])
def test_a_site_is_silent_by_its_own_pace(every, first_warned):
    assert nights_warned(range(0, 57, every), nights=90) == list(range(first_warned, 90))


def test_a_site_that_sends_a_month_at_a_time_is_warned_of_at_most_until_that_is_known():
    assert [night for night in nights_warned(range(150), sent_every=30, nights=150) if night >= 60] == []


def test_a_silent_site_is_told_and_stops_the_heartbeat_unless_it_is_paused(tmp_path, webhook):
    study = StagedStudy(tmp_path, WITH_SITES).configure(alerts={"heartbeat": f"http://{webhook.address}/"})
    extract = small_extract(faults=())
    extract["clinic"] = np.where(extract["audiologist"] <= "A05", "North", "South")
    study.write(extract[(extract["clinic"] == "North") | (extract["test_date"] <= "2025-06-03")])

    def night(day):
        beats, summary = len(webhook.requests), study.good_night(day)
        return [alert["kind"] for alert in summary["alerts"]], len(webhook.requests) > beats

    assert night("2025-06-01") == ([], True)
    assert night("2025-08-03") == (["site_stale"], False)
    assert "Give one of: North and South" in study.command("pause", "--until", "2025-09-01", "--site", "West", *WHY).err
    assert "has passed" in study.command("pause", "--until", "2025-01-01", *WHY).err
    assert study.json("pause", "--until", "2025-09-01", "--site", "south", *WHY)["site"] == "South"
    assert night("2025-09-02") == ([], True)
    assert night("2025-10-01") == (["site_stale"], False)


def test_a_pause_of_the_whole_study_ends_by_itself(study):
    study.write(study.extract[study.extract["test_date"] <= "2025-06-01"])
    study.good_night("2025-06-01")
    study.json("pause", "--until", "2025-07-01", *WHY)
    paused = study.good_night("2025-07-01")
    assert (paused["warnings"], paused["heartbeat_withheld"]) == ([], None)
    assert paused["paused"] == [{"site": None, "until": "2025-07-01"}]
    assert "evalqc pause" in study.good_night("2025-07-08")["warnings"][0]


def close_out(study, name="record"):
    result = study.json("close-out", "--output", study.folder / f"{name}.zip", *WHY)
    with zipfile.ZipFile(study.folder / f"{name}.zip") as archive:
        archive.extractall(study.folder / name)
    return result, study.folder / name


def check_chain(folder, *heads):
    done = subprocess.run(
        [sys.executable, "-I", "-S", folder / "check_chain.py", *heads], capture_output=True, text=True
    )
    return done.stdout + done.stderr


def test_the_archive_tells_each_case_and_who_was_told_and_its_chain_can_be_checked(tmp_path, mailbox):
    study = StagedStudy(tmp_path, WITH_SITES).with_recipients([("The <b>clinics", mailbox.url(), None)])
    study.stage("2025-04-01", shift(sites=["North"]), shift("A07", devices=["D07"]), read=True)
    study.act("2025-04-02", "close", finding="room", repaired=True, why="A fan was moved")
    result, folder = close_out(study)
    assert [line.split(":")[0] for line in result["still_open"]] == [
        "Case 1, audiologist A03",
        "Case 2, audiologist A07",
    ]
    text = Page((folder / "index.html").read_text()).text
    for words in (
        "Delivered to The <b>clinics",
        "A fan was moved",
        "to 2 April 2025 (the repair)",
        "columns.evaluator",
    ):
        assert words in text
    assert result["ledger_head"] in text
    assert result["ledger_head"] in check_chain(folder, mailbox.bodies[0].split()[-1])
    assert "does not pass through" in check_chain(folder, f"3-{'0' * 64}")
    (folder / "index.html").write_text("All was well.")
    assert "index.html has been changed" in check_chain(folder)
    (folder / "ledger.jsonl").write_bytes((folder / "ledger.jsonl").read_bytes().replace(b"A fan", b"A van"))
    assert "has been edited" in check_chain(folder)


def test_the_archive_holds_no_id_even_if_an_older_note_does(flagged):
    erased, other = flagged.extract["participant"][:2]
    with mock.patch.object(Ledger, "check_typed"):
        flagged.json("case", 1, "note", "--why", f"Rang {erased}")
        flagged.json("case", 1, "note", "--why", f"Rang participant {other[1:]}")
    flagged.json("erase", "--participant", erased, "--yes", *WHY)
    _, folder = close_out(flagged)
    everything = "".join(file.read_text() for file in folder.iterdir())
    assert not any(name in everything for name in (*flagged.extract["participant"], f"participant {other[1:]}"))
    assert "Rang participant [id withheld]" in (folder / "index.html").read_text()
    assert "Outlying audiologists were sought" in (folder / "index.html").read_text()
    assert sum("withheld" in json.loads(line) for line in (folder / "ledger.jsonl").read_text().splitlines()) == 2
    assert "The chain holds" in check_chain(folder)


def test_after_close_out_the_schedule_rests_and_the_store_can_be_read_and_erased_from(flagged):
    in_a_week = dt.datetime.now(dt.UTC) + dt.timedelta(days=7)
    assert flagged.command("close-out", "--output", flagged.folder / "absent" / "record.zip", *WHY).code == 2
    assert missed_run(flagged.store, flagged.settings, in_a_week)
    close_out(flagged)
    assert (flagged.night().summary, missed_run(flagged.store, flagged.settings, in_a_week)) == (None, None)
    flagged.json("erase", "--participant", flagged.extract["participant"][0], "--yes", *WHY)
    flagged.json("case", 1, "close", "--finding", "nothing-found", *WHY)
    assert (close_out(flagged, "again")[0]["still_open"], flagged.json("verify")["runs"]) == ([], 1)
    flagged.json("resume", *WHY)
    assert flagged.good_night()["status"] == "complete"
