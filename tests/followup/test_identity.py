import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evalqc.detect.simulation.hearing_study import Fault
from evalqc.followup.recognition import Move, find_moves
from evalqc.study.store.names import chain_renames
from support.staged import StagedStudy, shift
from support.studies import STUDY, StudyOnDisk, small_extract

pytestmark = pytest.mark.slow

RESPELLED = {"A03": "A-03", "A07": "A-07", "D03": "Booth 3"}


def subjects(study):
    return sorted(case["evaluator"] for case in study.json("cases", "--all")["cases"])


def kinds(summary):
    return [alert["kind"] for alert in summary["alerts"]]


def test_cases_and_repairs_follow_a_respelling_there_and_back(repaired):
    original = repaired.extract
    repaired.write(original.replace(RESPELLED))
    summary = repaired.good_night("2025-09-01")
    assert (summary["flagged"], kinds(summary), subjects(repaired)) == (["A-07"], ["renamed"], ["A-03", "A-07"])
    assert "The visits of audiologist A03 now come under the name A-03" in summary["alerts"][0]["body"]
    assert repaired.json("replay", "latest")["matches"]
    repaired.write(original)
    assert (repaired.good_night("2025-09-02")["flagged"], subjects(repaired)) == (["A07"], ["A03", "A07"])
    assert repaired.json("replay", summary["run_id"])["matches"]


def test_an_alias_applies_to_the_history_without_an_alert(repaired):
    repaired.text = repaired.text.replace("[columns]", '[columns]\nevaluator_aliases = { A03 = "A-03", a07 = "Seven" }')
    summary = repaired.configure().good_night("2025-09-01")
    assert (summary["flagged"], kinds(summary), subjects(repaired)) == (["Seven"], [], ["A-03", "Seven"])


def test_a_repair_holds_for_visits_that_alone_were_respelled(repaired):
    extract = repaired.extract
    some = (extract["audiologist"] == "A03") & (extract["test_date"] >= "2025-05-01")
    repaired.write(extract.assign(audiologist=extract["audiologist"].mask(some, "Locum")))
    summary = repaired.good_night("2025-09-01")
    assert (summary["flagged"], kinds(summary)) == (["A07"], ["renamed"])
    assert 'evaluator_aliases = { "A03" = "Locum" }' in summary["alerts"][0]["body"]


def test_a_new_name_like_an_old_one_is_pointed_out(repaired):
    extract = repaired.extract
    newcomer = extract.head(1).assign(participant="new", audiologist="A-03", test_date=pd.Timestamp("2025-09-01"))
    repaired.write(pd.concat([extract, newcomer]))
    assert "A-03 is new, and is spelled nearly like A03" in " ".join(repaired.good_night("2025-09-01")["warnings"])


def test_without_dates_a_repair_follows_a_respelling(tmp_path):
    study = StudyOnDisk(tmp_path, small_extract((Fault("A03", 15),)), STUDY.replace('date = "test_date"\n', ""))
    study.good_night()
    study.json("case", 1, "check", "--finding", "room", "--why", "noise", "--fixed-on", "2025-12-31")
    study.write(study.extract.replace(RESPELLED))
    assert (study.good_night()["flagged"], subjects(study)) == ([], ["A-03"])
    assert study.json("replay", "latest")["matches"]


@pytest.mark.parametrize(("onset", "merged_into"), [("2025-03-01", 1), ("2025-06-01", None)])
def test_an_alias_merges_a_case_that_repeats_one_under_the_other_name(tmp_path, onset, merged_into):
    staged = StagedStudy(tmp_path)
    staged.stage("2025-04-01", shift("A03"), read=True)
    staged.act("2025-04-02", "check", finding="room", repaired=True)
    staged.stage("2025-07-01", shift("A-03", onset=onset, until="2025-07-01"), read=True)
    staged.text = STUDY.replace("[columns]", '[columns]\nevaluator_aliases = { A03 = "A-03" }')
    assert ("reminder" in staged.configure().kinds("2025-07-09", read=True)) == (merged_into is None)
    assert [(case.evaluator, case.merged_into) for case in staged.cases] == [("A-03", None), ("A-03", merged_into)]


def visits(evaluators, outcomes=("low", "high")):
    """Ten visits for each name, at which the two outcomes often have the same value."""
    values = np.random.default_rng(1).integers(0, 3, (10 * len(evaluators), 2)) * 5.0
    return pd.DataFrame(
        {"participant": f"P{visit}", "evaluator": evaluators[visit // 10], "outcome": outcome, "value": value}
        for visit, pair in enumerate(values)
        for outcome, value in zip(outcomes, pair, strict=True)
    ).assign(date=pd.NaT, side=None, device=None, site=None)


@pytest.mark.parametrize(
    ("after", "moves"),
    [
        (visits("BACD"), {("evaluator", "A", "B"), ("evaluator", "B", "A")}),
        (visits("AACD"), {("evaluator", "B", "A")}),
        (
            visits("XBCD", ("Low", "High")),
            {("evaluator", "A", "X"), ("outcome", "low", "Low"), ("outcome", "high", "High")},
        ),
        (visits("XXXX"), set()),
        (visits("ABCD").query("evaluator != 'A'"), set()),
        (visits("ABCD").assign(evaluator=lambda rows: rows["evaluator"].mask(rows.index < 8, "B")), set()),
        (
            visits("ABCD", ("low", "other")).assign(value=lambda rows: rows["value"].mask(rows.index % 2 == 1, 5.0)),
            set(),
        ),
    ],
    ids=["swapped", "merged", "with outcomes", "column overwritten", "gone", "four corrected", "another outcome"],
)
def test_only_the_same_measurements_count_as_a_new_name(after, moves):
    assert set(find_moves(visits("ABCD"), after, has_participants=True)) == {Move(*move, True) for move in moves}


@given(st.lists(st.dictionaries(st.sampled_from("ABCD"), st.sampled_from("ABCD")), max_size=4), st.sampled_from("ABCD"))
def test_chained_renames_lead_where_they_do_one_by_one(steps, name):
    chained, stepped = {}, name
    for step in steps:
        chained, stepped = chain_renames(chained, {"evaluator": step}), step.get(stepped, stepped)
    assert chained.get("evaluator", {}).get(name, name) == stepped
