import datetime as dt

import pytest

from evalqc.followup.actions import StaleActionError
from evalqc.study.cases.narration import narrate
from evalqc.study.store.manifest import Manifest
from evalqc.study.subject import Subject
from support.staged import StagedStudy, pattern, shift

pytestmark = pytest.mark.slow

DEVICE = {"evaluator": None, "device": "D03", "evaluators": ["A03", "A04"], "follows": "device"}
SITE = {"evaluator": None, "site": "North", "sites": ["North"], "evaluators": ["A03", "A04"]}


@pytest.fixture
def staged(tmp_path):
    return StagedStudy(tmp_path)


def test_several_findings_are_one_case_whose_alert_tells_each_with_its_checklist(staged):
    (alert,) = staged.stage("2025-04-01", pattern("rounding"), shift(), pattern("copied"))["alerts"]
    assert [[finding.pattern for finding in case.findings] for case in staged.cases] == [
        ["shift", "rounding", "copied"]
    ]
    assert "reads 10.0 dB high, and 2 more findings" in alert["subject"]
    checklists = [part for part in alert["body"].split("\n\n") if part.startswith("What to check:")]
    assert len(set(checklists)) == 3
    assert [f["pattern"] for f in staged.json("case", 1)["findings"]] == ["shift", "rounding", "copied"]


def test_a_new_kind_of_finding_is_news_once_even_if_it_comes_and_goes(staged):
    staged.stage("2025-04-01", shift())
    staged.act("2025-04-01", "acknowledge")
    (alert,) = staged.stage("2025-04-02", shift(), pattern())["alerts"]
    assert alert["subject"].startswith("New finding: Check the procedure and equipment of audiologist A03: shows round")
    assert staged.kinds("2025-04-03", shift()) == staged.kinds("2025-04-04", shift(), pattern()) == []
    assert [case.state for case in staged.cases] == ["open"]


@pytest.mark.parametrize("dismissed", [False, True])
def test_the_first_run_under_a_new_rule_raises_nothing_and_later_changes_still_do(staged, dismissed):
    staged.stage("2025-04-01", shift(size=6), rule=1)
    staged.act(
        "2025-04-01", *(["check"] if dismissed else ["acknowledge"]), finding="nothing-found" if dismissed else None
    )
    restated = {"size": 14, "participants": 60, "onset": "2025-04-02", "until": "2025-04-03"}
    assert staged.kinds("2025-04-03", shift(**restated)) == staged.kinds("2025-04-04", shift(**restated)) == []
    assert len(staged.cases) == 1
    assert staged.kinds("2025-04-05", shift(**restated | {"size": 25})) == ["flag" if dismissed else "worse"]


def test_a_pattern_that_a_new_rule_sees_in_dismissed_data_is_raised_only_if_it_goes_on(staged):
    staged.stage("2025-04-01", shift(), rule=1)
    staged.act("2025-04-01", "check", finding="nothing-found")
    assert staged.kinds("2025-04-02", shift(), pattern("limit")) == []
    assert staged.kinds("2025-07-01", pattern("limit", participants=30, until="2025-07-01")) == ["flag"]


@pytest.mark.parametrize(("first", "then"), [({}, DEVICE), (DEVICE, {}), ({"sites": ["North"]}, SITE)])
def test_blame_passes_to_another_subject_only_on_clearly_stronger_evidence_and_is_told(staged, first, then):
    staged.stage("2025-04-01", shift(**first))
    blamed = staged.cases[0].subject
    assert staged.kinds("2025-04-02", shift(**then)) == []
    assert [case.subject for case in staged.cases] == [blamed]
    (alert,) = staged.stage("2025-04-03", shift(**then, lower=9, upper=11))["alerts"]
    (case,) = staged.cases
    assert case.subject == Subject(*(shift(**then)[kind] for kind in Subject._fields))
    assert (alert["kind"], f"{blamed.name}. There is now clearly stronger" in alert["body"]) == ("moved", True)
    assert "now points to" in staged.command("case", 1).out


@pytest.mark.parametrize("other", [{"size": -10}, {"onset": "2025-06-01"}, {"device": "D09"}])
def test_another_fault_of_a_device_is_not_taken_for_the_old_one(staged, other):
    staged.stage("2025-04-01", shift())
    staged.act("2025-04-01", "close")
    assert staged.kinds("2025-07-01", shift(**DEVICE | other, until="2025-07-01")) == ["flag"]


def test_a_device_repaired_under_one_users_case_is_not_raised_for_its_other_users(staged):
    staged.stage("2025-04-01", shift())
    staged.act("2025-04-02", "check", finding="device-fault", repaired=True)
    assert staged.kinds("2025-04-03", shift(**DEVICE)) == []
    summary = staged.stage("2025-04-04")
    repairs = Manifest.read(staged.store.runs / summary["run_id"]).fixes
    assert [repair.subject for repair in repairs] == [Subject("A03"), Subject(device="D03")]


def test_a_relapse_names_the_earlier_case_and_its_repair(staged):
    staged.stage("2025-04-01", pattern())
    staged.act("2025-04-02", "check", finding="technique", repaired=True)
    (alert,) = staged.stage("2025-09-01", pattern(onset="2025-08-01", until="2025-09-01"))["alerts"]
    assert (
        "follows case 1, whose check found a difference in technique. The repair was made on 2 April" in alert["body"]
    )


@pytest.mark.parametrize(("size", "raised"), [(10, ["flag"]), (7.5, [])])
def test_after_nothing_found_a_shift_is_raised_again_in_time_if_later_measurements_show_it(staged, size, raised):
    staged.stage("2025-04-01", shift(participants=100))
    staged.act("2025-04-01", "check", finding="nothing-found")
    assert staged.kinds("2025-06-29", shift(size=size, participants=135, until="2025-06-29")) == []
    alerts = staged.stage("2025-06-30", shift(size=size, participants=135, until="2025-06-30"))["alerts"]
    assert [alert["kind"] for alert in alerts] == raised
    assert all("nothing was found. Measurements made since then still show it" in alert["body"] for alert in alerts)


def test_a_form_sent_twice_is_recorded_once_and_a_stale_one_not_at_all(staged):
    staged.stage("2025-04-01", shift())
    page = {"signed_in_as": "North clinic", "seen_version": staged.cases[0].version}
    for _ in range(2):
        assert staged.act("2025-04-01", "acknowledge", **page).owner == "North clinic"
    with pytest.raises(StaleActionError):
        staged.act("2025-04-01", "acknowledge", **page | {"signed_in_as": "South clinic"})
    staged.act("2025-04-01", "check", finding="room", **page)
    with pytest.raises(StaleActionError):
        staged.act("2025-04-01", "check", finding="nothing-found", **page)
    staged.act("2025-04-01", "note", **page)
    actions = [entry.data["action"] for entry in staged.store.ledger.of_kind("case_action")]
    assert actions == ["acknowledge", "check", "note"]
    assert "recorded on the web by North clinic" in staged.command("case", 1).out


def test_closing_an_unchecked_case_says_that_no_repair_is_recorded(staged):
    staged.stage("2025-04-01", shift())
    assert "no repair is recorded" in staged.command("case", 1, "close", "--why", "recalibrated").out


def test_a_day_in_the_future_does_not_silence_reminders(staged):
    staged.stage("2025-04-01", shift())
    ledger = staged.store.ledger
    queued = ledger.of_kind("alert_queued")[0].data
    entry = ledger.append("alert_queued", **queued | {"alert_id": "late", "day": "2162-07-01"})
    assert staged.cases[0].last_alert_on == entry.at.date() < dt.date(2162, 7, 1)


def test_a_subject_has_one_open_case(staged):
    staged.stage("2025-04-01", shift())
    staged.act("2025-04-01", "check", finding="nothing-found")
    staged.stage("2025-07-01", shift(onset="2025-06-01", until="2025-07-01"))
    assert [(case.state, case.followed_by) for case in staged.cases] == [("closed", 2), ("open", None)]


def test_what_only_a_new_rule_sees_in_an_open_cases_data_is_no_news(staged):
    staged.stage("2025-04-01", shift(), rule=2)
    assert staged.kinds("2025-04-02", shift(size=20), pattern("limit"), rule=3) == []
    assert [len(case.findings) for case in staged.cases] == [2]


def test_a_case_shows_one_size_in_every_command_and_says_when_it_is_not_the_latest(staged):
    staged.stage("2025-04-01", shift(size=10))
    staged.stage("2025-04-02", shift(size=11))
    assert all("11.0 dB" in staged.command(*command).out for command in (["cases"], ["case", 1]))
    assert staged.json("case", 1)["evidence"]["shift"] == 11
    staged.act("2025-04-02", "close")
    staged.stage("2025-04-03", shift(size=9))
    shown = staged.command("case", 1).out
    assert ("11.0 dB" in shown, "of 2 April 2025; they were kept when it was closed" in shown) == (True, True)


def test_the_ledger_tells_a_repairs_two_days_apart_and_why_an_alert_reached_nobody(staged):
    staged.stage("2025-04-01", shift())
    assert ", 1 run, " in staged.command("verify").out
    staged.act("2025-04-02", "check", finding="device-fault")
    staged.act("2025-04-09", "fix", fixed_on=dt.date(2025, 4, 3))
    told = "\n".join(map(narrate, staged.store.ledger.entries()))
    assert "Case 1 had its repair recorded, on 2025-04-09, repaired on 2025-04-03" in told
    assert "was not sent, since no target is set" in told
