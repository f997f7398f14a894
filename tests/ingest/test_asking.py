"""`init` asks where it is unsure, shows no participant's id, and offers only what its own dry run accepts."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from evalqc.cli import app
from evalqc.extract.measurements import load
from evalqc.extract.proposal.drafting import Given, draft
from evalqc.study.cases.findings import findings_in
from evalqc.study.settings import load_study, parse_study
from support.studies import analyse

CASES = Path(__file__).parent / "cases"


def proposed(extract, given=None, prompt=None):
    output = extract.with_name("proposed.toml")
    text, proposal = draft(extract, output, given, prompt)
    assert proposal.dry_run["failure"] is None
    return parse_study(tomllib.loads(text), output), " ".join(proposal.questions), proposal


def flagged(study):
    return {(each.evaluator, each.outcome) for each in findings_in(analyse(study).tables["flags"])}


def printed(extract, *options):
    arguments = ["init", str(extract), "--output", str(extract.with_name("study.toml")), "--force", *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


@pytest.fixture
def saved(tmp_path):
    def save(frame):
        frame.to_csv(tmp_path / "x.csv", index=False)
        return tmp_path / "x.csv"

    return save


@pytest.fixture
def people():
    random, row = np.random.default_rng(1), np.arange(120)
    frame = pd.DataFrame({"id": [f"P{n + 700}" for n in row], "examiner": [f"E{n % 6}" for n in row]})
    dates = pd.date_range("2025-01-06", periods=120).strftime("%Y-%m-%d")
    return frame.assign(date=dates, weight=random.normal(70, 9, 120).round(1), waist=random.normal(90, 9, 120).round())


@pytest.mark.parametrize(
    ("case", "columns", "outcomes", "asked"),
    [
        ("all-zero", {"evaluator": "site"}, ["deviation"], "Is `deviation` an outcome?"),
        ("init-composite", {"evaluator": "Judge", "participant": ["Round", "Diver", "DiveNo"]}, ["Score"], ""),
        ("init-date-as-evaluator", {"evaluator": "HOSPNUM"}, ["RSBP"], "Is `HOSPNUM` the evaluator?"),
        ("init-item", {"evaluator": "rater", "participant": "item"}, ["rating"], "Is `item` the participant?"),
        ("init-panelist", {"evaluator": "Panelist", "participant": "Product"}, ["Sweet", "Bitter", "Body"], ""),
        ("init-ymd", {"evaluator": "initials", "date": ["Year", "Month", "Day"]}, ["wing", "Body"], ""),
        ("kobo-edits", {"participant": "meta/rootUuid"}, ["height", "muac", "duration"], "An edit moves `end`"),
        ("loq-words", {"evaluator": "laboratory"}, ["lead"], "`Not detected`, `Detected but < 0.5` (59 cells)"),
        ("lot-change", {"evaluator": "analyser"}, ["glucose"], "Is `lot` a lot"),
        ("not-completed", {"date": "vitals_timestamp"}, ["pulse"], "Does `[not completed]` (32 rows)"),
    ],
)
def test_exports_on_which_it_was_once_sure_and_wrong(case, columns, outcomes, asked):
    _, questions, proposal = proposed(CASES / case / "input.csv")
    assert ({key: proposal.columns.get(key) for key in columns}, list(proposal.outcomes)) == (columns, outcomes)
    assert asked in questions
    assert list(proposal.dry_run["measurements"]) == ["used"]


@pytest.mark.parametrize(
    ("case", "faults"),
    [
        ("all-zero", {("E2", "deviation")}),
        ("clock-1980", {("E3", "weight")}),
        ("lot-change", set()),
        ("wide-events", {("N2", "SYSBP_E1_C1")}),
    ],
)
def test_a_fault_is_not_hidden_and_none_is_made_up(case, faults):
    assert flagged(proposed(CASES / case / "input.csv")[0]) == faults


def test_a_reset_clock_gives_the_finding_that_the_true_dates_give():
    study = load_study(CASES / "clock-1980" / "study.toml")
    (found,), (true,) = (
        findings_in(analyse(study, study.folder / name).tables["flags"]) for name in ("input.csv", "true-dates.csv")
    )
    assert (found.participants, abs((found.onset - true.onset).days) <= 1) == (true.participants, True)


def test_each_event_of_a_wide_export_has_its_own_interviewer_and_date(saved):
    frame = pd.read_csv(CASES / "wide-events" / "input.csv")
    study, questions, _ = proposed(saved(frame.assign(SYSBP_E3_C1=frame["SYSBP_E1_C1"] + 1)))
    rows = load(study).measurements
    for event in ("E1", "E2"):
        own = rows[rows["outcome"] == f"SYSBP_{event}_C1"]
        assert own["evaluator"].tolist() == frame[f"Interviewer_{event}_C1"].tolist()
        assert own["date"].dt.strftime("%Y-%m-%d").tolist() == frame[f"StartDate_{event}"].tolist()
    assert "Is `Interviewer_E1_C1` the evaluator of `SYSBP_E3_C1` too?" in questions


def test_words_in_an_outcome_that_the_user_names_are_asked_about_or_given_their_setting():
    extract = CASES / "loq-words" / "input.csv"
    assert "`Not detected`" in proposed(extract, Given(outcomes={"lead": "lead"}))[1]
    text = CliRunner().invoke(app, ["detect", str(extract), "--evaluator", "laboratory", "--outcome", "lead"]).stdout
    assert ("`no_response`" in text, "Not detected" in text) == (True, False)


def test_a_roster_of_survey_solutions():
    given = Given(settings=["extract.member=children.tab"])
    study, questions, proposal = proposed(CASES / "survey-solutions-tab" / "input.zip", given)
    assert proposal.columns["participant"] == ["interview__key", "children__id"]
    assert load(study).rows_skipped == {"left out by the study's `where`": 48}
    assert "Is `responsible` always the interviewer?" in questions


def test_the_evaluator_may_be_in_a_table_that_the_user_joins(tmp_path):
    folder = shutil.copytree(CASES / "bids", tmp_path / "bids")
    given = Given(columns={"evaluator": "scanner"}, settings=["extract.join.path=participants.tsv"])
    _, proposal = draft(folder / "group_T1w.tsv", folder / "s.toml", given)
    assert proposal.columns["evaluator"] == "scanner"
    assert "`bids_name` of group_T1w.tsv holds its `participant_id` with a suffix" in proposal.dry_run["failure"]
    frame = pd.read_csv(folder / "group_T1w.tsv", sep="\t")
    frame.assign(participant_id=frame["bids_name"].str[:7]).to_csv(folder / "mended.csv", index=False)
    study, _, _ = proposed(folder / "mended.csv", Given(settings=given.settings))
    assert (study.columns.evaluator, study.columns.covariates) == ("scanner", ("age",))


def test_in_a_script_the_question_comes_first_and_no_dry_run_passes_under_a_guess(saved, people):
    sure = printed(saved(people))
    assert (sure[:5], "The dry run passed." in sure) == ("Wrote", True)
    unsure = printed(saved(people.assign(nurse=[f"N{n % 5}" for n in range(120)])))
    assert unsure.splitlines()[:3] == [
        "Which column is the evaluator (who measured)?",
        "  1  examiner  6 values, such as E0, E1, E2",
        "  2  nurse     5 values, such as N0, N1, N2",
    ]
    assert "dry run passed" not in unsure


@pytest.mark.parametrize(
    "rival",
    [
        {"reader": list("abcde") * 24},
        {"second_examiner": list("abcd") * 30},
        {"examiner": np.random.default_rng(1).binomial(8, 0.5, 120) + 1},
    ],
)
def test_another_person_or_cells_like_a_score_always_bring_a_question(saved, people, rival):
    assert [guess.role for guess in proposed(saved(people.assign(**rival)))[2].guesses] == ["evaluator"]


def test_a_column_called_lab_may_hold_tests(saved, people):
    frame = people.drop(columns="examiner").assign(lab=["sodium", "chloride", "urea"] * 40)
    assert [guess.role for guess in proposed(saved(frame))[2].guesses] == ["evaluator"]


def test_a_hospital_with_fractions_for_codes_is_offered(saved, people):
    extract = saved(people.drop(columns="examiner").assign(hospital=[0.1, 2.4, 3.6, 9.1] * 30))
    assert draft(extract, Path("study.toml"))[1].guesses[0].candidates[0].columns == ("hospital",)


@pytest.mark.parametrize("spell", [str, "someone {:c}".format])
def test_a_nameless_evaluator_is_offered_before_a_surveys_many_answers(saved, spell):
    random = np.random.default_rng(1)
    caseloads = random.lognormal(0, 0.7, 20)
    frame = pd.DataFrame({f"q{n}": random.poisson(1 + n % 9, 1000) for n in range(30)})
    frame["k9"] = [spell(n + 97) for n in random.choice(20, 1000, p=caseloads / caseloads.sum())]
    _, proposal = draft(saved(frame), Path("study.toml"))
    assert ("k9",) in [offer.columns for offer in proposal.guesses[0].candidates]


def test_nor_does_one_pass_on_a_small_part_of_the_rows(saved, people):
    text = printed(saved(people.assign(arm=[1, 2, 2, 2, 2] * 24)), "--set", "extract.where.arm=1")
    assert ("Only 24 of the 120 rows are used." in text, "dry run passed" in text) == (True, False)


def test_a_first_look_that_flags_many_casts_doubt_on_the_roles(saved):
    random, judge = np.random.default_rng(1), np.arange(480) % 16
    offsets = np.r_[np.zeros(10), 8, -8, 12, -12, 16, 20]
    frame = pd.DataFrame({"judge": judge + 1, "score": (random.normal(50, 3, 480) + offsets[judge]).round(1)})
    assert "flags 6 of the 16 evaluators" in printed(saved(frame))


@pytest.mark.parametrize("name", ["who", "patient", "full name"])
@pytest.mark.parametrize("has_row_ids", [False, True])
def test_no_question_shows_a_column_that_could_name_participants(saved, people, name, has_row_ids):
    person = np.arange(120) // 10
    frame = people.assign(**{name: [f"Q{n + 310}" for n in person]}, sex=np.where(person % 2, "f", "m"))
    extract = saved(frame.rename(columns={"examiner": "k9"}).drop(columns=[] if has_row_ids else "id"))
    text = printed(extract) + extract.with_name("study.toml").read_text() + printed(extract, "--json")
    assert "`k9` (6 values" in text
    assert not any(each in text for each in (*frame[name], *people["id"]))


def test_an_answer_changes_the_later_choices(saved, people):
    asked = []

    def pick_the_second(guess, columns):
        asked.append(guess.role)
        return guess.candidates[1].columns

    frame = people.rename(columns={"examiner": "scanner"}).assign(site=["North", "South", "East"] * 40)
    assert proposed(saved(frame))[2].columns.items() >= {"evaluator": "scanner", "site": "site"}.items()
    _, _, proposal = proposed(saved(frame), prompt=pick_the_second)
    assert proposal.columns.items() >= {"evaluator": "site", "device": "scanner"}.items()
    assert (asked, proposal.guesses) == (["evaluator"], [])


def test_several_columns_can_be_given_for_the_participant_and_the_date():
    given = Given(columns={"participant": "Diver,DiveNo"})
    assert proposed(CASES / "init-composite" / "input.csv", given)[0].columns.participant == ("Diver", "DiveNo")
    given = Given(columns={"date": "year, month, day"})
    assert proposed(CASES / "init-ymd" / "input.csv", given)[0].columns.date == ("Year", "Month", "Day")


@pytest.mark.parametrize("name", ["weight_level", "band"])
def test_a_grade_of_the_outcome_is_not_allowed_for(saved, people, name):
    study, questions, _ = proposed(
        saved(people.assign(**{name: pd.qcut(people["weight"], 3, labels=["G1", "G2", "G3"])}))
    )
    assert (study.columns.terms, f"Should `{name}` be a covariate?" in questions) == ((), True)


def test_an_own_evaluator_that_is_nearly_always_blank_is_not_proposed(saved, people):
    _, questions, proposal = proposed(saved(people.assign(obs_waist=people["examiner"].where(people.index < 12))))
    assert (proposal.outcomes["waist"], proposal.left_out["obs_waist"]) == ("waist", "the dry run refused it")
    assert "Should `obs_waist` be used?" in questions


def test_several_things_that_would_stop_a_run_are_all_mended(saved, people):
    frame = people.assign(
        examiner=people["examiner"].mask(people.index % 11 == 0),
        date=people["date"].mask(people.index % 7 == 0),
        waist=people["waist"].astype(str).mask(people.index % 6 == 1, "see note " + people["id"]),
    )
    study, questions, proposal = proposed(saved(frame))
    assert (study.columns.evaluator, study.columns.date, list(study.outcomes)) == ("examiner", "date", ["weight"])
    assert proposal.dry_run["measurements"] == {"used": 109}
    assert all(words in questions for words in ("a blank `examiner`", "a blank `date`", "Should `waist` be used?"))
    assert "see note" not in questions


def test_what_the_user_has_given_is_never_withdrawn(saved, people):
    extract = saved(people.assign(id=people["id"].mask(people.index % 5 == 0)))
    assert "participant" not in proposed(extract)[2].columns
    _, proposal = draft(extract, extract.with_name("s.toml"), Given(columns={"participant": "id"}))
    assert (proposal.columns["participant"], "no participant" in proposal.dry_run["failure"]) == ("id", True)
