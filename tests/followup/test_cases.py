import datetime as dt

import pandas as pd
import pytest

from evalqc.detect.simulation.hearing_study import Fault
from evalqc.followup.repairs import made_before
from evalqc.study.cases.comparison import is_clearly_worse
from evalqc.study.cases.findings import Finding
from evalqc.study.store.repairs import Repair
from support.staged import shift
from support.studies import STUDY, StudyOnDisk, small_extract

pytestmark = pytest.mark.slow

DEVICE_FAULT = ("check", "--finding", "device-fault", "--why", "output too low")
NOTHING_FOUND = ("check", "--finding", "nothing-found", "--why", "it passed")


def story(tmp_path, *faults, text=STUDY):
    text = text.replace("[extract]", "[extract]\nstale_after_days = 0")
    text += "[detection]\nalpha = 0.001\n"  # these tests are about cases, and a chance flag would be one more
    return StudyOnDisk(tmp_path, small_extract(faults, participants=2000), text)


def alerts_on(study, date):
    return [alert["kind"] for alert in study.good_night(date)["alerts"]]


def test_fault_alert_reminder_repair_quiet_new_fault(tmp_path, mailbox):
    first = Fault("A03", 15, start=dt.date(2025, 3, 1), end=dt.date(2025, 5, 20))
    study = story(tmp_path, first, Fault("A03", 15, start=dt.date(2025, 9, 1))).configure(
        alerts={"to": [mailbox.url()]}
    )

    assert alerts_on(study, "2025-02-28") == []
    assert alerts_on(study, "2025-04-25") == ["flag"]
    assert alerts_on(study, "2025-05-01") == []
    assert alerts_on(study, "2025-05-02") == ["reminder"]
    study.json("case", 1, "acknowledge")
    assert alerts_on(study, "2025-05-19") == []
    study.json("case", 1, *DEVICE_FAULT, "--by", "site technician", "--on", "2025-05-20", "--fixed-on", "2025-05-20")
    repaired = study.good_night("2025-05-21")
    assert (repaired["flagged"], repaired["alerts"], repaired["untested_evaluators"]) == ([], [], ["A03"])
    quiet = study.good_night("2025-08-31")
    assert (quiet["flagged"], quiet["alerts"], quiet["untested_evaluators"]) == ([], [], [])
    assert alerts_on(study, "2025-11-01") == ["flag"]

    assert [subject.partition(": ")[0] for subject in mailbox.subjects] == [
        "Check audiometer D03 (audiologist A03)",
        "Reminder",
        "Check audiometer D03 (audiologist A03)",
    ]
    assert [(case["id"], case["state"]) for case in study.json("cases")["cases"]] == [(2, "open")]
    assert "by site technician, on 2025-05-20, found device-fault" in study.command("case", 1).out
    assert study.command("verify").code == 0
    assert study.json("replay", "latest")["matches"]


def test_nothing_found_stays_quiet_until_there_is_as_much_evidence_again(tmp_path):
    study = story(tmp_path, Fault("A03", 12))
    assert alerts_on(study, "2025-04-30") == ["flag"]
    study.json("case", 1, *NOTHING_FOUND, "--on", "2025-04-30")
    for date in ("2025-05-01", "2025-05-31"):
        summary = study.good_night(date)
        assert (summary["flagged"], summary["alerts"]) == (["A03"], [])
    assert alerts_on(study, "2025-12-31") == ["flag"]


def test_a_clear_worsening_alerts_again_once(tmp_path):
    study = story(tmp_path, Fault("A03", 10), Fault("A03", 25, start=dt.date(2025, 6, 1)))
    assert alerts_on(study, "2025-04-30") == ["flag"]
    study.json("case", 1, "acknowledge")
    assert alerts_on(study, "2025-05-31") == []
    assert alerts_on(study, "2025-08-15") == ["worse"]
    assert alerts_on(study, "2025-08-16") == []

    study.json("case", 1, *DEVICE_FAULT, "--fixed-on", "2025-08-16")
    study.json("analysis-data", "--output", tmp_path / "data.parquet")
    data = pd.read_parquet(tmp_path / "data.parquet").dropna(subset="value")
    before = data.query("evaluator == 'A03' and date < '2025-05-01'")
    assert (before["in_fault_window"].all(), before["window_uncertain"].any()) == (True, False)
    assert before["estimated_shift"].between(6, 14).all()
    assert (
        data.query("evaluator == 'A03' and '2025-06-15' < date < '2025-08-15'")["estimated_shift"].between(28, 42).all()
    )


def test_without_dates_a_fix_sets_aside_what_had_been_read(tmp_path):
    study = story(tmp_path, Fault("A03", 15, end=dt.date(2025, 6, 30)), text=STUDY.replace('date = "test_date"\n', ""))
    year = study.extract
    study.write(year[year["test_date"] <= "2025-06-30"])
    assert study.good_night()["flagged"] == ["A03"]
    study.json("case", 1, *DEVICE_FAULT, "--fixed-on", "2025-06-30")
    study.write(year)
    summary = study.good_night()
    assert (summary["flagged"], summary["untested_evaluators"]) == ([], [])


def test_reopening_withdraws_the_fix(flagged):
    flagged.json("case", 1, *DEVICE_FAULT, "--fixed-on", "2025-12-31")
    assert flagged.good_night()["flagged"] == []
    assert flagged.json("case", 1, "reopen", "--why", "wrong device")["fixed_on"] is None
    assert flagged.good_night()["flagged"] == ["A03"]
    assert len(flagged.json("cases", "--all")["cases"]) == 1


def test_export_holds_the_measurements_of_the_window(tmp_path):
    study = story(tmp_path, Fault("A03", 25, start=dt.date(2025, 6, 1), ears="L", frequencies=(8000,)))
    (finding,) = study.good_night()["findings"]
    output = tmp_path / "affected.csv"
    assert "no confirmed fault" in study.command("case", 1, "export", "--output", output).err
    study.json("case", 1, *DEVICE_FAULT, "--fixed-on", "2025-10-31")
    study.json("case", 1, "export", "--output", output)

    exported = pd.read_csv(output)
    theirs = study.extract[(study.extract["audiologist"] == "A03") & (study.extract["L8000"] != 888)]
    expected = theirs[theirs["test_date"].between(study.json("case", 1)["window"]["first"], "2025-10-31")]
    seen = exported[exported["shift_seen"]]
    assert set(zip(seen["outcome"], seen["side"], strict=True)) == {("8 kHz", "left")}
    assert list(seen["participant"]) == list(expected["participant"])
    assert list(seen["window_uncertain"]) == list(expected["test_date"] < str(finding["onset"]))
    assert output.stat().st_mode & 0o077 == 0
    assert study.command("case", 1, "export", "--output", output).code == 2


@pytest.fixture(scope="module")
def open_case(tmp_path_factory):
    study = StudyOnDisk(tmp_path_factory.mktemp("case"))
    study.good_night()
    return study


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((9, "acknowledge"), "no case 9"),
        ((1, "check", "--why", "x"), "needs --finding"),
        ((1, "check", "--finding", "room"), "Add --why"),
        ((1, "close", "--why", " "), "Add --why"),
        ((1, "fix", "--fixed-on", "2025-06-01"), "Record the check first"),
        ((1, "reopen", "--why", "x"), "needs no reopening"),
        ((1, *NOTHING_FOUND, "--fixed-on", "2025-06-01"), "found a fault"),
        ((1, *DEVICE_FAULT, "--fixed-on", "2999-01-01"), "future"),
        ((1, *DEVICE_FAULT, "--fixed-on", "2015-06-01"), "before the first measurement"),
        ((1, *DEVICE_FAULT, "--fixed-on", "6/1/2025"), "YYYY-MM-DD"),
        ((1, "--why", "x"), "Name an action"),
    ],
)
def test_a_mistaken_action_is_explained_and_not_recorded(open_case, arguments, message):
    head = open_case.store.ledger.head()
    result = open_case.command("case", *arguments)
    assert (result.code, open_case.store.ledger.head()) == (2, head)
    assert message in result.err


@pytest.mark.parametrize(
    ("now", "worse"),
    [
        ({"shift": 11, "lower": 9, "upper": 13}, True),
        ({"shift": 11, "lower": 9, "upper": 13, "outcome": "8 kHz"}, True),
        ({"shift": 9, "lower": 7, "upper": 11}, False),
        ({"shift": -6, "lower": -8, "upper": -4}, True),
        ({"shift": -20, "lower": -22, "upper": -18, "side": "left"}, True),
        ({"shift": 12, "lower": 10, "upper": 14, "side": "left"}, False),
        ({"shift": 60, "lower": 40, "upper": 80, "outcome": "height"}, False),
    ],
)
def test_only_like_is_compared_with_like_for_a_worsening(now, worse):
    evidence = {**shift(size=6), "outcomes": ["1 kHz", "8 kHz", "height"], "units": ["dB", "dB", "cm"]}
    assert is_clearly_worse(Finding.from_row(evidence | now), Finding.from_row(evidence)) == worse


def test_an_evaluator_who_moves_to_a_new_device_gets_no_second_case(tmp_path):
    study = story(tmp_path, Fault("A03", 15, end=dt.date(2025, 5, 31)))
    moved = (study.extract["audiologist"] == "A03") & (study.extract["test_date"] > "2025-05-31")
    study.write(study.extract.assign(audiometer=study.extract["audiometer"].mask(moved, "D99")))
    assert alerts_on(study, "2025-05-31") == ["flag"]
    study.json("case", 1, "acknowledge")
    assert alerts_on(study, "2025-07-15") == []
    assert len(study.json("cases", "--all")["cases"]) == 1


def test_a_sites_repair_covers_what_the_site_may_have_measured_before_it(tmp_path):
    rows = pd.DataFrame(
        {
            "site": ["North", "North", "North", "South"],
            "date": pd.to_datetime(["2025-05-20", "2025-05-21", None, "2025-05-01"]),
            "partial_date": pd.to_datetime([None, None, "2025-05-01", None]),
        }
    )
    repair = Repair(case=1, evaluator=None, device=None, site="North", fixed_on="2025-05-20", last_run=None)
    assert list(made_before([repair], rows, tmp_path)) == [True, False, True, False]
