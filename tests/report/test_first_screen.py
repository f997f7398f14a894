import dataclasses
import datetime as dt
import math

import pandas as pd
import pytest

from evalqc.report.context import RowChanges
from evalqc.report.page import render_report
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import Check
from evalqc.study.cases.findings import findings_in
from evalqc.study.cases.windows import Spell
from evalqc.study.store.artifacts import conform
from evalqc.study.subject import Subject
from support.reports import context_for, first_screen, no_tables, tables_for

pytestmark = pytest.mark.slow

ONE = ("8 kHz",)


def screen(tables, outcomes=ONE, **context):
    return first_screen(render_report(tables, context_for(outcomes, **context)))


def case(number=1, state="open", evaluator="A33", device=None, check_result=None, **changes):
    opened, subject = dt.date(2025, 12, 19), Subject(evaluator, device)
    (finding,) = findings_in(tables_for(1, ONE, flagged=["A33"])["flags"])
    spell = Spell.of(dataclasses.replace(finding, **subject._asdict(), **changes))
    check = check_result and Check(result=check_result, on=opened)
    days = {"opened_on": opened, "last_step_on": opened}
    return Case(number=number, found_in=subject, spells=(spell,), state=state, check=check, **days)


@pytest.fixture(scope="module")
def quiet():
    return tables_for(8, ONE)


@pytest.fixture(scope="module")
def flagged():
    return tables_for(8, ONE, flagged=["A33"], watched=["A5"])


def test_a_flag_says_who_why_and_what_to_do(flagged):
    text = screen(flagged, cases=(case(),), news=("New flag: audiologist A33.",))
    assert "1 audiologist needs a check" in text
    assert "Check audiometer D1 (audiologist A33)" in text
    assert f"Reads {flagged['flags']['shift'][0]:.1f} dB high at 8 kHz, since about 1 September 2025." in text
    assert "New flag: audiologist A33." in text
    assert "Case 1, audiologist A33: opened on 19 December 2025, not yet acknowledged." in text
    assert "Watched A5" in text


def test_a_quiet_night_says_so(quiet):
    text = screen(quiet, changes=RowChanges(added=12, changed=1, removed=0))
    for words in ("No check is due 8 audiologists tested.", "No new flag.", "12 rows added, 1 changed", "Sound:"):
        assert words in text


@pytest.mark.parametrize(("state", "verdict"), [("closed", "No check is due"), ("checked", "No new check")])
def test_a_check_that_found_nothing_is_not_asked_for_again(flagged, state, verdict):
    text = screen(flagged, cases=(case(state=state, check_result="nothing-found"),))
    assert verdict in text
    assert "Already checked A33" in text
    assert "Check audiometer" not in text


@pytest.mark.parametrize(
    "cases",
    [
        (case(state="closed", check_result="nothing-found"), case(2)),
        (case(state="checked", check_result="device-fault"),),
        (case(state="closed", check_result="nothing-found", evaluator=None, device="A33"),),
    ],
    ids=["a later case", "not repaired", "a device of the same name"],
)
def test_no_other_closed_case_excuses_a_flag(flagged, cases):
    assert "1 audiologist needs a check" in screen(flagged, cases=cases)


@pytest.mark.parametrize(("result", "remark"), [("device-fault", "is closed"), (None, "with no check recorded")])
def test_a_closed_case_does_not_ask_for_a_check(flagged, result, remark):
    text = screen(flagged, cases=(case(state="closed", check_result=result),))
    assert ("needs a check" in text, "Case closed A33" in text, remark in text) == (False, True, True)


@pytest.mark.parametrize(("days", "is_due"), [(90, True), (91, False)])
def test_an_evaluator_who_has_left_does_not_need_a_check(flagged, days, is_due):
    text = screen(flagged, latest_date=flagged["flags"]["last_date"].max().date() + dt.timedelta(days=days))
    assert ("needs a check" in text, "has measured nobody since" in text) == (is_due, not is_due)


def test_a_flagged_device_is_named_as_a_device(flagged):
    flags = conform("flags", flagged["flags"].assign(evaluator=None, device="D7"))
    assert "1 audiometer needs a check" in screen({**flagged, "flags": flags})
    done = (case(state="closed", check_result="nothing-found", evaluator=None, device="D7"),)
    assert "Already checked audiometer D7" in screen({**flagged, "flags": flags}, cases=done)


def test_an_open_case_is_not_hidden_by_a_quiet_night(quiet):
    assert "1 case still open" in screen(quiet, cases=(case(),))


def test_the_untested_are_named_and_qualify_the_verdict():
    text = screen(tables_for(8, ONE, untestable=["N10", "N9"]))
    assert "No check is due among those tested 8 of 10 audiologists tested." in text
    assert "2 audiologists could not be tested yet: N9 and N10." in text


def test_an_untested_outcome_is_named_with_its_reason(quiet):
    lost = quiet["outcomes"].assign(outcome="4 kHz", testable=False, reason="every value is the same")
    text = screen({**quiet, "outcomes": pd.concat([quiet["outcomes"], lost])}, ("4 kHz", "8 kHz"))
    assert "but not on every outcome" in text
    assert "4 kHz: every value is the same." in text


@pytest.mark.parametrize(("own", "is_a_gap"), [({}, True), ({"evaluator": "nurse"}, False)])
def test_nobody_is_untested_on_what_another_role_measures(own, is_a_gap):
    tables = tables_for(8, ("4 kHz", "weight"))
    others = tables["standings"].eval("evaluator == 'E1' and outcome == 'weight'")
    tables["standings"].loc[others, ["status", "participants"]] = ["untestable", 0]
    text = screen(tables, {"4 kHz": "value", "weight": {"column": "weight", **own}})
    assert ("Tested on only some outcomes: E1." in text) == is_a_gap


def test_a_first_night_is_not_a_pass():
    text = screen(tables_for(0, ONE, untestable=["A1", "A2"]))
    assert "Nobody could be tested yet" in text
    assert "No check" not in text


def test_a_test_that_could_not_have_flagged_is_not_a_pass(quiet):
    html = render_report({**quiet, "standings": quiet["standings"].assign(detectable_shift=math.inf)}, context_for(ONE))
    assert "too early to tell" in first_screen(html)
    assert "even a large shift to show: E1, E2" in first_screen(html)
    assert "unknown" not in html


def test_a_failed_run_gives_its_cause_and_keeps_the_open_cases():
    text = screen(no_tables(), failure="No extract matches extracts/*.csv.", cases=(case(),))
    for words in ("This run did not finish", "No extract matches", "Case 1", "Data Not checked."):
        assert words in text
    assert "No check" not in text


def test_a_stale_extract_is_neither_quiet_nor_sound(quiet):
    text = screen(quiet, warnings=("The extract is 12 days old.",))
    assert "the data needs attention" in text
    assert "The extract is 12 days old." in text
    assert "Sound" not in text


@pytest.mark.parametrize(
    ("unsound", "failure", "verdict"),
    [(8, None, "Sound, but for"), (80, None, "Usable:"), (2000, "Too much.", "Not sound:")],
)
def test_measurements_set_aside_are_counted(quiet, unsound, failure, verdict):
    bad = quiet["accounting"].assign(disposition="value_in_range", quarantined=True, measurements=unsound)
    text = screen({**quiet, "accounting": pd.concat([quiet["accounting"], bad])}, failure=failure)
    assert f"{verdict} {unsound:,} of {8000 + unsound:,} measurements set aside" in text


def test_a_one_off_analysis_speaks_of_no_cases_or_earlier_runs(quiet):
    text = screen(quiet, run_id=None)
    assert "Open cases" not in text
    assert "New" not in text


def test_what_was_not_used_is_counted_whatever_the_reason(quiet):
    others = {"before_fix": ("made before a recorded fix", 600), "declared_missing": ("declared missing", 75)}
    rows = [
        quiet["accounting"].assign(disposition=name, description=words, measurements=count)
        for name, (words, count) in others.items()
    ]
    tables = {
        **quiet,
        "accounting": pd.concat([quiet["accounting"], *rows]),
        "fits": quiet["fits"].assign(measurements=7992),
    }
    assert (
        "Sound: nothing set aside. Used: 7,992 of 8,675 measurements. The rest: 600 made before a recorded fix; "
        "75 declared missing; 8 left out of the model, as their evaluator has too few participants."
    ) in screen(tables)


def test_a_second_fault_needs_a_check_whatever_became_of_the_first(flagged):
    spring = {"onset": dt.date(2025, 3, 1), "first_date": dt.date(2025, 3, 1), "until": dt.date(2025, 4, 1)}
    earlier = flagged["flags"].assign(**{name: pd.Timestamp(day) for name, day in spring.items()})
    both = {**flagged, "flags": conform("flags", pd.concat([earlier, flagged["flags"]]))}
    cases = (case(1), case(2, state="checked", check_result="nothing-found", **spring))
    text = screen(both, cases=cases)
    assert "1 audiologist needs a check" in text
    assert text.index("since about 1 September") < text.index("Also read") < text.index("until about 1 April 2025")
    assert "needs a check" not in screen(both, cases=(case(1, state="checked", check_result="intended"), cases[1]))


def test_the_whole_study_can_need_a_check(flagged):
    flags = conform("flags", pd.concat([flagged["flags"], flagged["flags"].assign(evaluator=None, basis="changed")]))
    text = screen({**flagged, "flags": flags})
    assert "The whole study and 1 audiologist need a check" in text
    assert text.index("Check what has changed in the whole study") < text.index("audiologist A33")


def test_a_finding_stands_under_whoever_its_case_is_about(flagged):
    device = Check(result="device-fault", on=dt.date(2025, 12, 20), subject=Subject(device="D1"))
    text = screen(flagged, cases=(dataclasses.replace(case(state="checked"), check=device),))
    assert "1 audiometer needs a check" in text
    assert "Check audiometer D1 Reads" in text
