"""Data that stops arriving, stops being usable or goes missing is told, and the heartbeat stops."""

import datetime as dt
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from evalqc.detect.simulation.hearing_study import simulate_extract
from evalqc.errors import SettingsError
from evalqc.tasks import pipeline
from evalqc.tasks.monitoring.gaps import find_gaps
from support.studies import STUDY, StudyOnDisk, small_extract

pytestmark = pytest.mark.slow

THRESHOLDS = ["R1000", "L1000", "R8000", "L8000"]
WITH_SITES = STUDY.replace("[columns]", '[columns]\nsite = "clinic"')
YEARS_END = dt.date(2025, 12, 22)


def blanked(extract, columns, where, value=None):
    rows, extract = extract.eval(where), extract.astype(dict.fromkeys(columns, object))
    extract.loc[rows, columns] = value
    return extract


def gaps_in(folder, extract, text=WITH_SITES):
    extract = extract.assign(clinic=np.where(extract["audiologist"] <= "A03", "North", "South"))
    study = StudyOnDisk(folder, extract, text).settings
    analysis = pipeline.screened(study, pipeline.read(study), pipeline.Moment(YEARS_END, YEARS_END))
    dispositions = analysis.tables["dispositions"]["disposition"]
    return find_gaps(analysis.ingested.measurements, dispositions, as_of=YEARS_END, days_to_enter=7)


def kinds(summary):
    return [alert["kind"] for alert in summary["alerts"] if alert["kind"] != "all_clear"]


@pytest.fixture
def monitored(tmp_path, webhook):
    study = StudyOnDisk(tmp_path, small_extract(faults=()))
    return study.configure(alerts={"heartbeat": f"http://{webhook.address}/beat"}, detection={"patterns": []})


@pytest.mark.parametrize(
    ("columns", "where", "value", "expected"),
    [
        (["age"], "audiologist == 'A05' and test_date > '2025-10-15'", None, [("A05", None)]),
        (["age"], "audiologist == 'A05'", None, [("A05", None)]),
        (THRESHOLDS, "audiologist == 'A05'", None, [("A05", None)]),
        (THRESHOLDS, "audiologist == 'A05' and test_date > '2025-10-15'", 888, [("A05", None)]),
        (["test_date"], "audiologist == 'A05' and test_date > '2025-10-15'", "soon", [("A05", None)]),
        (["age"], "audiologist <= 'A03' and test_date > '2025-11-15'", None, [("North", None)]),
        (THRESHOLDS, "test_date > '2025-08-01'", None, [(None, None)]),
        (["audiologist"], "test_date > '2025-12-12'", None, [(None, None)]),
        (["R8000", "L8000"], "test_date > '2025-11-15'", None, [(None, "8 kHz")]),
        (["R8000", "L8000"], "audiologist == 'A05' and test_date > '2025-10-15'", 999, [("A05", "8 kHz")]),
        (THRESHOLDS, "test_date > '2025-12-15'", None, []),  # not entered yet
        (["age"], "audiologist == 'A05' and '2025-05-01' < test_date < '2025-10-01'", None, []),  # over
        (["R8000", "L8000"], "age < 60", None, []),  # measured in some only
    ],
)
def test_a_gap_is_found_once_under_its_widest_description(tmp_path, columns, where, value, expected):
    gaps = gaps_in(tmp_path, blanked(small_extract(), columns, where, value))
    assert [(gap.evaluator or gap.site or gap.device, gap.outcome) for gap in gaps] == expected


def test_without_dates_the_latest_rows_are_the_last(tmp_path):
    extract = blanked(small_extract(), ["age"], "audiologist == 'A05' and test_date > '2025-10-15'")
    (gap,) = gaps_in(tmp_path, extract, STUDY.replace('date = "test_date"\n', ""))
    assert (gap.evaluator, gap.since) == ("A05", None)


@pytest.mark.parametrize("share", [0.03, 0.2, 0.6])
def test_participants_who_do_not_come_make_no_gap(tmp_path, share):
    extract = simulate_extract(seed=1, participants=3000, audiologists=60)
    extract["absent"] = np.random.default_rng(1).random(len(extract)) < share
    assert gaps_in(tmp_path, blanked(extract, THRESHOLDS, "absent")) == []


def test_blank_new_rows_are_no_news(monitored, webhook):
    extract = blanked(monitored.extract, THRESHOLDS, "test_date > '2025-07-01'")
    told = []
    for date in ("2025-07-01", "2025-07-05", "2025-07-08"):
        monitored.write(extract[extract["test_date"] <= date])
        told.append(kinds(summary := monitored.good_night(date)))
    assert told == [[], [], ["extract_stale"]]
    assert "since 1 July 2025" in summary["warnings"][0]
    assert len(webhook.posted("/beat")) == 2


def test_a_gap_is_told_until_accepted_and_again_when_it_returns(monitored, webhook):
    whole, since = monitored.extract, "audiologist == 'A05' and test_date > '2025-09-15'"
    monitored.write(blanked(whole, ["age"], since))
    summary = monitored.good_night("2025-12-01")
    first = whole.query(since)["test_date"].min()
    assert kinds(summary) == ["data_unusable"]
    assert summary["warnings"][0].startswith(
        f"Audiologist A05 has had little or no usable data since {first.day} September 2025: the measurements are set "
        "aside (missing or unreadable age)."
    )
    assert "No heartbeat was sent" in monitored.command("show").out
    assert (kinds(monitored.good_night("2025-12-03")), webhook.requests) == ([], [])

    assert monitored.command("accept-loss", "--why", "Age is not asked at home visits").code == 0
    assert [monitored.good_night(date)["warnings"] for date in ("2025-12-04", "2025-12-05")] == [[], []]
    assert len(webhook.posted("/beat")) == 2
    monitored.write(whole)
    monitored.good_night("2025-12-06")
    monitored.write(blanked(whole, ["age"], since))
    assert "A05" in monitored.good_night("2025-12-07")["warnings"][0]


@pytest.mark.parametrize(
    ("columns", "value", "where", "told"),
    [
        (["age"], None, "test_date > '2025-09-15'", ["data_unusable"]),
        (["age"], None, "from_the_end < 4", []),  # too few for a gap
        (["age"], None, "from_the_end % 2 == 1", ["flag"]),  # a habit, of which no gap tells
        (THRESHOLDS, None, "test_date > '2025-09-15'", ["data_unusable", "flag"]),
        (THRESHOLDS, 999, "test_date > '2025-09-15'", ["data_unusable", "flag"]),
    ],
)
def test_records_that_lose_a_covariate_open_no_device_check(tmp_path, columns, value, where, told):
    extract = small_extract(faults=()).replace(888, 20)
    extract["from_the_end"] = extract.groupby("audiologist").cumcount(ascending=False)
    study = StudyOnDisk(tmp_path, blanked(extract, columns, f"audiologist == 'A05' and {where}", value))
    summary = study.configure(validation={"max_bad_share": 0.1}).good_night("2025-12-22")
    assert [(found["evaluator"], found["pattern"]) for found in summary["patterns"]] == [("A05", "missing")]
    assert sorted(kinds(summary)) == told
    assert any("open no case" in sentence for sentence in summary["news"]) == ("flag" not in told)


def test_an_outcome_that_is_lost_does_not_become_normal(monitored, webhook):
    monitored.good_night()
    monitored.write(monitored.extract.assign(R1000=None, L1000=None))
    for _ in range(2):
        assert "1 kHz was tested in an earlier run" in monitored.good_night()["warnings"][0]
    assert len(webhook.posted("/beat")) == 1


def test_a_remedy_can_be_pasted_though_the_study_file_has_a_space_in_its_name(monitored):
    monitored.file = monitored.file.rename(monitored.folder / "my study.toml")
    monitored.write(blanked(monitored.extract, ["age"], "audiologist == 'A05' and test_date > '2025-09-15'"))
    assert "`evalqc accept-loss 'my study.toml' --why REASON`" in monitored.good_night("2025-12-01")["warnings"][0]


def test_a_run_that_tested_nothing_sends_no_heartbeat(monitored, webhook):
    assert monitored.good_night("2025-01-08")["heartbeat_withheld"] == "no outcome could be tested"
    assert webhook.requests == []


def test_a_large_loss_stops_every_run_until_it_is_accepted(monitored, webhook):
    whole = monitored.extract
    monitored.good_night()
    assert "no loss to accept" in monitored.command("accept-loss", "--why", "Early").err
    monitored.write(whole.head(560))
    assert kinds(monitored.good_night()) == ["extract_shrunk"]
    monitored.write(whole.head(520))  # small losses add up
    nights = [monitored.night(), monitored.night()]
    assert [(night.error.exit_code, night.summary["status"]) for night in nights] == [(3, "stopped")] * 2
    assert kinds(nights[0].summary) == ["extract_cut"]
    assert "from 600 to 520 rows" in str(nights[1].error)
    assert monitored.command("run", "--dry-run").code == 3
    assert len(webhook.posted("/beat")) == 2

    assert [monitored.command("accept-loss", "--why", why).code for why in (" ", "P00017 withdrew")] == [2, 2]
    assert "600 to 520 rows): The pilot" in monitored.command("accept-loss", "--why", "The pilot was taken out").out
    monitored.write(whole.head(115))
    assert "from 520 to 115 rows" in str(monitored.night().error)
    monitored.write(whole.head(520))
    assert [monitored.good_night()["warnings"] for _ in range(2)] == [[], []]
    assert monitored.command("verify").code == 0


def test_a_missing_store_is_refused_and_told(study, mailbox):
    study.configure(alerts={"to": [mailbox.url()]}).good_night()
    shutil.rmtree(study.folder / "qc")
    assert study.night().error.exit_code == study.command("run", "--dry-run").code == 2
    assert "start-afresh" in mailbox.bodies[-1]
    assert not (study.folder / "qc").exists()


def test_a_future_date_is_refused_and_a_store_that_has_one_recovers(study):
    with pytest.raises(SettingsError, match="has not come"):
        study.night("2062-07-01")
    assert not (study.folder / "qc").exists()

    with mock.patch("evalqc.tasks.lifecycle.refuse_future_date"):
        assert kinds(study.good_night("2062-07-01")) == ["flag"]
    later = pd.Timestamp.now().date() + dt.timedelta(days=9)
    with mock.patch("evalqc.study.settings.sections.Schedule.today", return_value=later):
        summary = study.good_night()
    assert "as of 1 July 2062" in summary["news"][0]
    assert "reminder" in kinds(summary)
