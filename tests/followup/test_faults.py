"""Second faults, changes of mind, and faults that staff know better: whom the exports list, and with which shift."""

import datetime as dt
import errno
import zipfile
from unittest import mock

import pandas as pd
import pytest

from evalqc.detect.simulation.hearing_study import Fault
from evalqc.errors import SettingsError
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.analysis_data import build_analysis_data
from evalqc.followup.exports.coverage import sort_cases
from evalqc.followup.exports.retests import count_retests, list_retests
from evalqc.study.store.life import closing_out
from evalqc.study.store.manifest import Manifest
from evalqc.study.subject import WHOLE_STUDY, Subject
from support.staged import StagedStudy, pattern, shift
from support.studies import STUDY, StudyOnDisk, small_extract

pytestmark = pytest.mark.slow

DAY = dt.date.fromisoformat
VALUES = ["R1000", "L1000", "R8000", "L8000"]
BOTH = {"outcomes": ["1 kHz", "8 kHz"]}
FAULT = {"finding": "device-fault"}
CHECK = ("case", 1, "check", "--why", "Checked")
DEVICE = {"evaluator": None, "device": "D03", "evaluators": ["A03", "A04"], "follows": "device"}


@pytest.fixture(scope="module")
def sound():
    """A04 shares A03's audiometer."""
    return small_extract(faults=(), participants=1000).replace({888: 20, 666: 100, "D04": "D03"})


@pytest.fixture
def staged(tmp_path, sound):
    study = StagedStudy(tmp_path)
    study.write(sound)
    return study


def since(onset, last, **others):
    """A finding whose first day is known."""
    return shift(onset=onset, until=last, earliest_onset=pd.Timestamp(onset), **others)


def rows_of(study, name, first="2025-01-01", last="2025-12-31"):
    extract = study.extract
    return (extract[["audiologist", "audiometer"]] == name).any(axis=1) & extract["test_date"].between(first, last)


def seen(study, *who_and_when):
    people = set(study.extract.loc[rows_of(study, *who_and_when), "participant"])
    assert people
    return people


def plant(study, size, *who_and_when):
    extract = study.extract.copy()
    extract.loc[rows_of(study, *who_and_when), VALUES] = (extract[VALUES] + size).clip(upper=120)
    study.write(extract)


def retests(study):
    return list_retests(Exporter(study.store)).set_index("participant")


def listed(study):
    return set(retests(study).index)


def analysis_data(study):
    return build_analysis_data(Exporter(study.store))


# A second fault in one evaluator


@pytest.mark.parametrize(("size", "end"), [(15, {"ended": DAY("2025-04-30")}), (30, {"action": "close"})])
def test_a_window_that_has_ended_leaves_the_judgement_and_the_next_fault_has_its_own_case(tmp_path, size, end):
    faults = (Fault("A03", 15, DAY("2025-03-01"), DAY("2025-04-30")), Fault("A03", size, DAY("2025-08-01")))
    study = StudyOnDisk(tmp_path, small_extract(faults, participants=2000).replace({888: 20, 666: 100}))
    study.configure(detection={"alpha": 0.001}).good_night("2025-04-30")
    StagedStudy.act(study, "2025-04-30", **{"action": "check", **FAULT, "began": DAY("2025-03-01"), **end})
    study.good_night("2025-08-31")
    second = StagedStudy.act(study, "2025-08-31", "check", 2, **FAULT, repaired=True)

    assert len(seen(study, "A03", "2025-08-01", "2025-08-31")) < 20
    assert second.window.first > DAY("2025-06-30")
    assert listed(study) == seen(study, "A03", "2025-03-01", "2025-04-30") | seen(
        study, "A03", str(second.window.first), "2025-08-31"
    )
    assert seen(study, "A03", "2025-08-01", "2025-08-31") <= listed(study)
    left_out = analysis_data(study).query("disposition == 'before_fix'")
    assert set(left_out["participant"]) == seen(study, "A03", "2025-03-01", "2025-04-30")
    assert size == 15 or study.json("replay", "latest")["matches"]


def test_a_fault_in_other_slots_leaves_a_confirmed_one_whole(staged):
    staged.stage("2025-05-01", since("2025-03-01", "2025-05-01"), read=True)
    staged.act("2025-05-01", "check", **FAULT)
    left_ear = since("2025-06-01", "2025-08-01", outcome="8 kHz", outcomes=["8 kHz"], side="left")
    assert staged.kinds("2025-08-01", left_ear, read=True) == ["chase", "flag"]
    staged.act("2025-08-01", "fix", 1, repaired=True)
    staged.act("2025-08-01", "check", 2, **FAULT, repaired=True)
    affected = retests(staged)["affected"]
    assert set(affected.index[affected.str.contains("1 kHz right")]) == seen(staged, "A03", "2025-03-01", "2025-08-01")
    assert set(affected.index[affected.str.contains("8 kHz left")]) == seen(staged, "A03", "2025-06-01", "2025-08-01")


@pytest.mark.parametrize(
    ("step", "alert"), [({"action": "acknowledge"}, "worse"), ({"action": "check", **FAULT}, "flag")]
)
def test_a_shift_that_turns_round_in_one_ear_is_told(staged, step, alert):
    staged.stage("2025-04-01", shift())
    staged.act("2025-04-01", **step)
    (told,) = staged.stage("2025-04-10", shift(size=-20, side="left", until="2025-04-10"))["alerts"]
    assert (told["kind"], "20.0 dB low" in told["subject"]) == (alert, True)


def test_two_faults_of_one_subject_in_one_night_are_two_cases(staged):
    spring = since("2025-03-01", "2025-04-30") | {"until": pd.Timestamp("2025-04-30")}
    findings = spring, since("2025-09-01", "2025-10-01", side="left"), pattern(onset="2025-09-05", until="2025-10-01")
    assert [staged.kinds(day, *findings) for day in ("2025-10-01", "2025-10-02")] == [["flag", "flag"], []]
    assert [[finding.pattern for finding in case.findings] for case in staged.cases] == [
        ["shift"],
        ["shift", "rounding"],
    ]


def test_a_relapse_that_seems_always_to_have_been_there_starts_after_the_earlier_repair(staged):
    staged.stage("2025-04-01", since("2025-03-01", "2025-04-01"), read=True)
    staged.act("2025-04-01", "check", **FAULT, repaired=True)
    staged.stage(
        "2025-06-01", shift(onset=None, until="2025-06-01") | {"first_date": pd.Timestamp("2025-04-02")}, read=True
    )
    staged.act("2025-06-01", "check", 2, **FAULT, repaired=True)
    assert listed(staged) == seen(staged, "A03", "2025-03-01", "2025-06-01")


def test_a_fault_that_raises_one_outcome_and_lowers_another_has_not_turned_round(staged):
    staged.stage("2025-04-01", shift(size=5, shifts=[5, -5], **BOTH))
    assert staged.kinds("2025-04-02", shift(size=-5, shifts=[5, -5], outcome="8 kHz", **BOTH)) == []


def test_days_that_a_devices_repair_hid_from_the_rule_are_listed_as_uncertain(staged):
    always = shift(onset=None, until="2025-09-30") | {"first_date": pd.Timestamp("2025-09-01")}
    staged.stage("2025-09-30", always, read=True)
    staged.act("2025-09-30", "check", finding="technique", repaired=True)
    assert set(retests(staged).query("window_uncertain").index) == seen(staged, "A03", "2025-01-01", "2025-08-31")


def test_a_narrow_interval_alone_is_no_worsening(staged):
    staged.stage("2025-04-01", shift(size=20, lower=19.5, upper=20.5))
    assert staged.kinds("2025-04-02", shift(size=23, lower=22.5, upper=23.5)) == []
    assert staged.kinds("2025-04-03", shift(size=26, lower=25.5, upper=26.5)) == ["worse"]


# Staff change their minds, or know better


def test_a_new_result_withdraws_a_correction_and_each_step_says_how_many_it_concerns(staged):
    staged.stage("2025-05-01", since("2025-03-01", "2025-05-01"), read=True)
    count, on = len(seen(staged, "A03", "2025-03-01")), ("--on", "2025-05-01")
    assert f"adds {count} participants to" in staged.command(*CHECK, "--finding", "data-entry", *on).out
    assert f"takes {count} participants off" in staged.command("case", 1, "corrected", "--why", "Typed again", *on).out
    told = staged.command(*CHECK, "--finding", "device-fault", *on).out
    assert ("withdraws the correction" in told, f"adds {count} participants" in told) == (True, True)
    assert len(listed(staged)) == count


def test_the_days_of_a_withdrawn_result_go_with_it(staged):
    staged.stage("2025-05-01", since("2025-03-01", "2025-05-01"))
    days = {"began": DAY("2025-04-01"), "ended": DAY("2025-04-20"), "subject": Subject("A03")}
    staged.act("2025-05-01", "check", **FAULT, **days, repaired=True)
    case = staged.act("2025-05-02", "check", finding="room")
    assert (case.window.first, case.window.last, case.repaired_on) == (DAY("2025-03-01"), None, None)


def test_a_fault_found_after_all_opens_its_closed_case_and_asks_for_a_repair(staged):
    staged.stage("2025-05-01", since("2025-03-01", "2025-05-01"))
    staged.act("2025-05-01", "close", finding="nothing-found")
    case = staged.act("2025-06-01", "check", **FAULT)
    assert (case.state, case.window.last, case.status.next_step) == ("checked", None, "fix")
    assert staged.kinds("2025-06-15") == ["chase"]


def test_an_older_case_can_be_changed_to_nothing_found(staged):
    staged.stage("2025-04-01", shift())
    staged.act("2025-04-01", "check", **FAULT, repaired=True)
    staged.stage("2025-09-01", since("2025-08-01", "2025-09-01"))
    case = staged.act("2025-09-02", "check", 1, finding="nothing-found")
    assert (case.state, case.is_confirmed, case.repaired_on) == ("closed", False, None)


@pytest.mark.parametrize("is_checked", [False, True])
def test_blame_does_not_wander_with_more_data(staged, is_checked):
    device = since("2025-10-01", "2025-10-24", size=5, sites=["North"], **DEVICE)
    staged.stage("2025-10-24", device, read=True)
    staged.act("2025-10-24", **({"action": "check", **FAULT} if is_checked else {"action": "acknowledge"}))
    site = device | {
        "device": None,
        "site": "North",
        "last_date": pd.Timestamp("2025-11-05"),
        "lower": 3.3,
        "upper": 6.7,
    }
    assert staged.kinds("2025-10-27", device | {"device": None, "evaluator": "A04"}, read=True) == []
    assert staged.kinds("2025-11-05", site, read=True) == []
    staged.act("2025-11-05", "check", **FAULT, repaired=True)
    assert listed(staged) == seen(staged, "D03", "2025-10-01", "2025-11-05")


def test_a_devices_fault_that_seemed_to_come_and_go_opens_no_case_against_its_user(staged):
    staged.stage("2025-04-01", pattern("intermittent", **DEVICE))
    assert staged.kinds("2025-04-02", shift("A04")) == staged.kinds("2025-04-03", shift(**DEVICE)) == []
    assert [case.subject for case in staged.cases] == [Subject(device="D03")]


def test_clearly_stronger_evidence_against_another_subject_leaves_a_checked_case_as_it_is(staged):
    staged.stage("2025-04-01", shift())
    staged.act("2025-04-01", "check", finding="technique")
    assert staged.kinds("2025-04-02", shift(**DEVICE, lower=9, upper=11)) == ["flag"]
    assert [case.subject for case in staged.cases] == [Subject("A03"), Subject(device="D03")]


def test_staff_can_say_whose_fault_it_was(staged):
    plant(staged, 15, "D03", "2025-03-01", "2025-05-01")
    staged.stage("2025-05-01", since("2025-03-01", "2025-05-01", **BOTH), read=True)
    refusal = staged.command(*CHECK, "--finding", "device-fault", "--device", "D3").err
    assert "no device of that name. Give one of: D01" in refusal
    case = staged.json(*CHECK, "--finding", "device-fault", "--device", "d03", "--fixed-on", "2025-05-01")
    assert (case["evaluator"], case["device"]) == (None, "D03")
    assert listed(staged) == seen(staged, "D03", "2025-03-01", "2025-05-01")
    assert analysis_data(staged).query("in_fault_window")["estimated_shift"].mean() == pytest.approx(15, abs=3)
    summary = staged.stage("2025-05-02")
    assert [each.subject for each in Manifest.read(staged.store.runs / summary["run_id"]).fixes] == [
        Subject(device="D03")
    ]


@pytest.mark.parametrize(
    ("days", "message"),
    [
        ({"began": DAY("0025-08-01")}, "years before the first measurement"),
        ({"began": DAY("2025-04-01"), "on": DAY("2025-03-15")}, "cannot have found a fault that began on 1 April"),
        ({"on": DAY("2025-02-15")}, "cannot have found a fault that began on 1 March"),
    ],
)
def test_a_fault_that_cannot_have_begun_then_is_refused(staged, days, message):
    staged.stage("2025-05-01", since("2025-03-01", "2025-05-01"))
    with pytest.raises(SettingsError, match=message):
        staged.act("2025-05-01", "check", **FAULT, **days)


def test_a_change_that_was_meant_is_marked_and_never_raised_again_but_a_fault_is(staged):
    staged.stage("2025-05-01", since("2025-03-01", "2025-05-01"), read=True)
    staged.act("2025-05-01", "close", finding="intended")
    assert staged.kinds("2025-11-01", since("2025-03-01", "2025-11-01", participants=90), read=True) == []
    data = analysis_data(staged)
    assert set(data.loc[data["intended"], "participant"]) == seen(staged, "A03", "2025-03-01")
    assert (data["in_fault_window"].any(), sort_cases(Exporter(staged.store))["intended"]) == (False, [1])
    assert staged.kinds("2025-12-01", since("2025-11-10", "2025-12-01")) == ["flag"]


def test_a_fault_that_staff_found_is_a_case_like_any_other(staged):
    staged.stage("2025-08-01", read=True)
    report = ("open-case", "--device", "D03", "--began", "2025-06-01", "--on", "2025-08-01", "--why", "Failed its test")
    assert [staged.json(*report)["id"] for _ in range(2)] == [1, 1]
    assert staged.kinds("2025-08-02", shift(**DEVICE, onset="2025-06-10", until="2025-08-01"), read=True) == []
    staged.act("2025-08-02", "close", **FAULT, repaired=True)
    assert [(len(case.findings), case.began) for case in staged.cases] == [(2, DAY("2025-06-01"))]
    assert listed(staged) == seen(staged, "D03", "2025-06-01", "2025-08-02")
    staged.json("close-out", "--output", staged.folder / "record.zip", "--why", "Last visit made")
    page = zipfile.ZipFile(staged.folder / "record.zip").read("index.html").decode()
    assert all(words in page for words in ("Failed its test", "From 1 June 2025 (as recorded) to 2 August 2025"))


def test_the_whole_studys_case_is_for_those_who_see_all_sites_and_spares_who_did_not_move(staged, mailbox):
    staged.with_recipients([("North", mailbox.url("north@example.org"), ["North"]), ("All", mailbox.url(), None)])
    everyone = since("2025-07-01", "2025-08-01", evaluator=None, sites=["North"], unmoved=["A01"], basis="changed")
    staged.stage("2025-08-01", everyone, read=True)
    assert ["north@" in mail["To"] for mail in mailbox.messages if "whole study" in mail["Subject"]] == [False]
    assert staged.act("2025-08-01", "check", **FAULT, repaired=True).subject == WHOLE_STUDY
    july = staged.extract.query("'2025-07-01' <= test_date <= '2025-08-01'")
    assert listed(staged) == set(july.loc[july["audiologist"] != "A01", "participant"])
    staged.stage("2025-08-02", read=True)
    assert set(analysis_data(staged).query("disposition == 'before_fix'")["participant"]) == set(july["participant"])


# The exports


def test_overlapping_faults_add_up_and_one_that_is_certain_is_not_made_uncertain(staged):
    plant(staged, 10, "A03")
    plant(staged, 15, "D03", "2025-07-01")
    device = since("2025-07-01", "2025-12-31", size=15, **DEVICE, **BOTH) | {
        "earliest_onset": pd.Timestamp("2025-06-01")
    }
    staged.stage("2025-12-31", shift(onset=None, until="2025-12-31", follows="person", **BOTH), device, read=True)
    staged.act("2025-12-31", "check", 1, finding="technique")
    added = staged.act("2025-12-31", "check", 2, **FAULT).entries[-1].data["retests"]["added"]
    assert added == len(seen(staged, "A04", "2025-06-01"))
    data = analysis_data(staged).query(
        "in_fault_window and shift_seen and not date.between('2025-06-01', '2025-06-30')"
    )
    shifts = data.groupby(["evaluator", data["date"] >= "2025-07-01"], observed=True)["estimated_shift"].mean()
    assert shifts.to_dict() == pytest.approx({("A03", False): 10, ("A03", True): 25, ("A04", True): 15}, abs=3)
    uncertain = retests(staged).query("window_uncertain")
    assert set(uncertain.index) == seen(staged, "A04", "2025-06-01", "2025-06-30")


def test_a_repair_that_is_recorded_late_does_not_dilute_the_shift(staged):
    plant(staged, 20, "A03", "2025-03-01", "2025-05-31")
    staged.stage("2025-12-31", since("2025-03-01", "2025-12-31", size=6, **BOTH), read=True)
    staged.act("2025-12-31", "check", **FAULT, fixed_on=DAY("2025-05-31"))
    assert analysis_data(staged).query("in_fault_window")["estimated_shift"].mean() == pytest.approx(20, abs=4)


def test_a_pattern_gives_no_shift_to_subtract(staged):
    staged.stage("2025-05-01", since("2025-03-01", "2025-05-01"), read=True)
    staged.stage("2025-06-01", pattern("limit", until="2025-06-01"), read=True)
    staged.act("2025-06-01", "check", finding="technique")
    data = analysis_data(staged).query("in_fault_window")
    assert (data["shift_seen"].any(), data["estimated_shift"].notna().any()) == (True, False)


def test_a_window_that_ends_after_the_last_run_is_refused_and_close_out_says_so(staged):
    staged.write(staged.extract.query("test_date < '2025-06-01'"))
    with mock.patch("evalqc.study.settings.sections.Schedule.today", return_value=DAY("2025-06-01")):
        staged.stage("2025-06-01", since("2025-03-01", "2025-05-31"), shift("A07", devices=[]), read=True)
    staged.act("2025-06-30", "close", 1, **FAULT)
    staged.act("2025-06-30", "corrected", 2)
    staged.act("2025-06-30", "close", 2)
    output = ("--output", staged.folder / "retests.csv")
    assert "before the fault in case 1 ended" in staged.command("retest-list", *output).err
    assert staged.json("retest-list", *output, "--run", "latest")["incomplete"] == [1]
    first, second = staged.json("close-out", "--output", staged.folder / "record.zip", "--why", "Done")["still_open"]
    assert ("may lack visits" in first, "still flagged" in second) == (True, True)


def test_a_retest_that_was_set_aside_does_not_count(staged):
    again = staged.extract[rows_of(staged, "A03", "2025-03-01", "2025-05-01")].head(3).assign(audiologist="A01")
    again["test_date"] = pd.to_datetime(["2025-06-02", "2025-06-02", "2052-06-02"])
    again.loc[again.index[1], VALUES] = 999
    staged.write(pd.concat([staged.extract, again]))
    staged.stage("2025-07-01", since("2025-03-01", "2025-05-01"), read=True)
    staged.act("2025-07-01", "check", **FAULT, ended=DAY("2025-05-01"))
    assert list(retests(staged)["measured_again_on"].dropna().index) == [again["participant"].iloc[0]]
    assert count_retests(Exporter(staged.store)) == {1: (len(listed(staged)), 1)}


def test_a_case_keeps_its_unit_and_a_new_unit_is_no_worsening(tmp_path):
    text = STUDY.replace('preset = "audiometry"\nno_response = [666]', 'unit = "mmol/L"')
    staged = StagedStudy(tmp_path, text)
    staged.stage("2025-04-01", shift(size=1.4, lower=1.2, upper=1.6), shift("A07", 1.4, lower=1.2, upper=1.6))
    staged.act("2025-04-01", "close", 1)
    staged.text = text.replace("mmol/L", "mg/dL")
    assert staged.configure().kinds("2025-04-02", shift("A07", size=25.2)) == []
    assert "1.40 mmol/L" in staged.command("case", 1).out
    assert "25.2 mg/dL" in staged.command("case", 2).out


def test_a_night_under_the_papers_method_leaves_a_window_as_it_was(staged):
    staged.stage("2025-05-01", since("2025-03-01", "2025-05-01"))
    staged.configure(detection={"method": "paper"})
    assert staged.kinds("2025-05-02", shift(onset=None, size=4, detectors=["paper"])) == []
    assert staged.act("2025-05-02", "check", **FAULT).window.first == DAY("2025-03-01")
    assert staged.configure().kinds("2025-05-03", since("2025-03-01", "2025-05-03")) == []


def test_a_run_with_the_clock_a_year_ahead_silences_nothing(staged):
    staged.configure(alerts={"digest": "monday"}).stage("2025-04-07", shift())
    next_year = dt.datetime.now(dt.UTC) + dt.timedelta(days=365)
    with (
        mock.patch("evalqc.study.store.ledger.dt", wraps=dt, UTC=dt.UTC) as clock,
        mock.patch("evalqc.study.settings.sections.Schedule.today", return_value=next_year.date()),
    ):
        clock.datetime.now.return_value = next_year
        assert staged.kinds(str(next_year.date()), shift()) == ["reminder", "digest"]
    assert staged.kinds("2025-04-14", shift()) == ["reminder", "digest"]


def test_a_close_out_that_cannot_write_its_archive_does_not_end_the_study(staged):
    staged.stage("2025-04-01")
    with mock.patch("evalqc.tasks.store.upkeep.build_archive", side_effect=OSError(errno.ENOSPC, "No space left")):
        refusal = staged.command("close-out", "--output", staged.folder / "record.zip", "--why", "Done")
    assert (refusal.code, "No space left" in refusal.err, closing_out(staged.store.ledger)) == (2, True, None)
    assert staged.stage("2025-04-02")["status"] == "complete"
