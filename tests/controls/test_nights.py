"""A study with a device log, night by night."""

import datetime as dt

import pandas as pd

from evalqc.detect.simulation.device_log import LOG_SECTION
from evalqc.detect.simulation.hearing_study import Fault
from support.studies import STUDY


def kinds(summary):
    return [alert["kind"] for alert in summary["alerts"]]


def retests(study):
    assert (result := study.command("retest-list", "--output", study.folder / "retests.csv")).code == 0, result.err
    return set(pd.read_csv(study.folder / "retests.csv")["participant"])


def repair(study, case, day):
    return study.command("case", case, "check", "--finding", "device-fault", "--why", "A cord", "--fixed-on", day)


def measured(study, device, first, last):
    rows = study.extract
    return set(rows["participant"][(rows["audiometer"] == device) & rows["test_date"].between(first, last)])


def test_a_failed_check_opens_one_case_whose_list_is_those_between_the_good_check_and_the_repair(with_log):
    study = with_log(Fault("A02", 15, start=dt.date(2025, 6, 10), end=dt.date(2025, 7, 31), ears="L"))
    study.asks_great_expectations = True
    first = study.good_night("2025-06-10")
    assert (first["flagged_devices"], first["flagged"], kinds(first)) == (["D02"], [], ["flag"])
    assert "The last good check was on 9 June 2025" in first["alerts"][0]["body"]

    study.asks_great_expectations = False
    later = study.good_night("2025-08-04")
    assert later["flagged"] == ["A02"]  # by now the participants show it too
    assert "The checks of audiometer D02 show it too" in later["findings"][0]["caveat"]
    (case,) = study.json("cases")["cases"]
    assert (case["device"], case["evaluator"]) == ("D02", None)
    assert repair(study, 1, "2025-07-31").code == 0
    last = study.good_night("2025-09-01")
    assert (last["flagged"], last["flagged_devices"], len(study.json("cases", "--all")["cases"])) == ([], [], 1)
    assert retests(study) == measured(study, "D02", "2025-06-10", "2025-07-31")
    assert study.command("replay").code == study.command("verify").code == 0


def test_a_repair_that_did_not_work_and_a_later_fault_each_get_a_case(with_log):
    faults = (
        Fault("A02", 15, start=dt.date(2025, 6, 10), end=dt.date(2025, 6, 20)),
        Fault("A02", -5, start=dt.date(2025, 8, 4)),
    )
    study = with_log(*faults, in_participants=())
    study.good_night("2025-06-11")
    assert repair(study, 1, "2025-06-12").code == 0
    assert "has outlasted its repair" in study.good_night("2025-06-13")["alerts"][0]["body"]
    assert repair(study, 2, "2025-06-20").code == 0
    assert kinds(study.good_night("2025-08-08")) == ["flag"]
    assert repair(study, 3, "2025-08-08").code == 0
    days = (("2025-06-10", "2025-06-20"), ("2025-08-04", "2025-08-08"))
    assert retests(study) == set().union(*(measured(study, "D02", *each) for each in days))


def test_a_shift_with_steady_checks_points_away_from_the_device_unless_it_was_calibrated_then(with_log):
    shifts = [Fault(name, size, start=dt.date(2025, 9, 1)) for name, size in (("A01", 15), ("A04", -15))]
    study = with_log(in_participants=shifts)
    study.log.loc[(study.log["audiometer"] == "D04") & (study.log["test_date"] == "2025-09-01"), "calibrated"] = "yes"
    study.write_log(study.log)
    alerts = {alert["subject"].split(":")[0]: alert["body"] for alert in study.good_night("2025-11-28")["alerts"]}
    steady = alerts["Check the technique and the room (audiologist A01)"]
    assert "The checks of audiometer D01 have stayed steady" in steady
    assert "1. Watch their technique" in steady
    assert '"Audiometer D01: checks' in (study.store.path / "latest.html").read_text().partition('id="overview"')[0]
    assert "Audiometer D04 had a calibration at about that time" in alerts["Check audiometer D04 (audiologist A04)"]


def test_a_site_is_told_once_of_its_unchecked_and_overdue_devices(with_log, mailbox):
    recipients = "".join(
        f'[[alerts.recipients]]\nname = "{site}"\nsites = ["{site}"]\nto = "{mailbox.url(f"{site}@example.org")}"\n'
        for site in ("north", "south")
    )
    alerts = f'[alerts]\nfailures_to = "{mailbox.url("data@example.org")}"\n{recipients}'
    study = with_log(text=STUDY.replace("covariates =", 'site = "clinic"\ncovariates =') + LOG_SECTION + alerts)
    study.write(
        study.extract.assign(clinic=study.extract["audiometer"].map(lambda d: "north" if d < "D04" else "south"))
    )
    log = study.log.assign(
        calibrated=study.log["audiometer"].map(lambda d: "2024-05-01" if d == "D05" else "2024-12-01")
    )
    is_missed = (log["audiometer"] == "D01") & log["test_date"].between("2025-05-01", "2025-06-05")
    study.write_log(log[~is_missed])
    first, again, over = (study.good_night(day) for day in ("2025-05-20", "2025-06-04", "2025-06-20"))
    assert mailbox.sent_to("north@example.org") == ["A device was used with no recent check [Test study]"]
    assert mailbox.sent_to("south@example.org") == ["A calibration is overdue [Test study]"]
    assert len(mailbox.sent_to("data@example.org")) == 2
    assert all("D01" in body or "due for calibration by 2 May 2025" in body for body in mailbox.bodies)
    assert first["warnings"] == again["warnings"]
    assert len(over["warnings"]) == 1
    assert "No check is due<" not in (study.store.path / "latest.html").read_text()
    days = study.table(over, "device_days")
    assert set(days["date"][days["missed"]].astype(str)) == {
        str(day.date())
        for day in study.extract["test_date"][
            study.extract["participant"].isin(measured(study, "D01", "2025-05-01", "2025-06-05"))
        ]
    }


def test_a_log_that_is_missing_unreadable_or_stale_is_a_trouble_and_participants_are_still_judged(with_log):
    study = with_log(Fault("A01", 15, start=dt.date(2025, 6, 1)), in_participants=[Fault("A03", 15)])
    assert study.good_night("2025-06-01")["flagged_devices"] == ["D01"]
    (study.folder / "checks.csv").unlink()
    missing = study.good_night("2025-06-02")
    assert (missing["flagged"], kinds(missing), missing["news"]) == (["A03"], ["log_unusable"], [])
    assert "No file matches" in missing["controls"]["failure"]

    whole, study.asks_great_expectations = study.log, True
    study.write_log(whole.assign(R1000="MARKER"))
    unreadable = study.good_night("2025-06-03")
    assert "no number and no declared code" in unreadable["controls"]["failure"]
    assert "MARKER" not in str(unreadable)
    assert study.command("replay").code == 0  # which does without Great Expectations
    study.asks_great_expectations = False

    study.write_log(whole[whole["test_date"] <= "2025-05-09"].replace({"D05": "Spare"}))
    stale = study.good_night("2025-06-04")
    assert sorted(kinds(stale)) == ["device_unmatched", "log_incomplete", "log_stale"]
    said = " ".join(stale["warnings"])
    assert all(
        words in said for words in ("no check after 9 May 2025", "no check of audiometer D05", "audiometer Spare")
    )


def test_a_new_tolerance_applies_from_its_day(with_log):
    study = with_log(Fault("A02", 10, start=dt.date(2025, 3, 3), end=dt.date(2025, 3, 3)))
    study.text += "tolerance = 15\n"
    study.configure().good_night("2025-04-01")
    study.text = study.text.replace("tolerance = 15", "tolerance = 5")
    tighter = study.configure().good_night("2025-04-02")
    assert tighter["controls"]["findings"] == []
    checks = study.table(tighter, "control_checks")
    assert checks.groupby("tolerance")["date"].max().astype(str).to_dict() == {5: "2025-04-02", 15: "2025-04-01"}
    study.text += "limits_since = 2025-01-01\n"  # it was a slip
    assert [each["device"] for each in study.configure().good_night("2025-04-03")["controls"]["findings"]] == ["D02"]
    assert study.command("replay", tighter["run_id"]).code == 0


def test_a_listener_is_guarded_like_a_participant(with_log):
    study = with_log(
        Fault("A02", 15, start=dt.date(2025, 3, 3)), text=STUDY + LOG_SECTION.replace("simulator", "listener")
    )
    study.write_log(
        study.log.assign(listener=study.log["simulator"].str.replace("S-D", "MARKER")).drop(columns="simulator")
    )
    night = study.good_night("2025-03-05")
    shown = (
        (study.store.path / "latest.html").read_text() + str(night) + (study.store.path / "ledger.jsonl").read_text()
    )
    assert "Audiometer D02: checks" in shown
    assert "MARKER" not in shown
    assert study.command("case", 1, "note", "--text", "MARKER02 had a cold").code == 2

    erased = study.command("erase", "--participant", "MARKER02", "--why", "Consent withdrawn", "--yes")
    assert erased.code == 0, erased.err
    again = study.good_night("2025-03-06")
    assert "erased_participant_in_extract" in kinds(again)
    for file in study.store.path.rglob("*"):
        content = (
            pd.read_parquet(file).to_csv().encode()
            if file.suffix == ".parquet"
            else file.is_file() and file.read_bytes()
        )
        assert b"MARKER02" not in (content or b""), file
    assert set(study.table(night, "controls")["participant"]) == {"MARKER01", "MARKER03", "MARKER04", "MARKER05"}
    assert study.command("verify").code == 0


def test_a_lot_is_not_erased_with_the_participant_of_its_number(with_log):
    study = with_log()
    study.write(study.extract.assign(participant=study.extract["participant"].str[1:].astype(int)))
    study.write_log(study.log.assign(simulator=7))
    night = study.good_night("2025-03-05")
    assert study.command("erase", "--participant", "7", "--why", "Consent withdrawn", "--yes").code == 0
    assert len(study.table(night, "controls")) == len(study.table(study.good_night("2025-03-06"), "controls")) > 0
    study.configure(store={"keep_days": 0})
    assert study.command("prune").code == 0
    assert study.table(night, "control_findings").empty
    assert not (study.store.runs / night["run_id"] / "controls.parquet").exists()


def test_a_study_with_one_device_and_no_column_for_it_lists_everyone(with_log):
    text = STUDY.replace('device = "audiometer"\n', "") + LOG_SECTION
    study = with_log(Fault("A02", 15, start=dt.date(2025, 6, 10)), text=text, in_participants=())
    study.write_log(study.log[study.log["audiometer"] == "D02"].drop(columns="audiometer"))
    (alert,) = study.good_night("2025-06-12")["alerts"]
    assert alert["subject"].startswith("Check the audiometer: ")
    assert repair(study, 1, "2025-06-12").code == 0
    rows = study.extract
    assert retests(study) == set(rows["participant"][rows["test_date"].between("2025-06-10", "2025-06-12")])
