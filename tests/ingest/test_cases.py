"""Small invented exports, each of which was once misread or refused."""

import datetime as dt
import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from evalqc.errors import InputError
from evalqc.expectations.screening import counts_by_disposition, screen
from evalqc.extract.measurements import load
from evalqc.extract.proposal.drafting import draft
from evalqc.study.settings import load_study, parse_study
from support.extracts import listed
from support.studies import analyse

pytestmark = pytest.mark.slow

CASES = Path(__file__).parent / "cases"
TODAY = dt.date(2026, 1, 15)


@pytest.fixture
def case(tmp_path):
    return lambda name: shutil.copytree(CASES / name, tmp_path / name)


def proposed(extract):
    text, proposal = draft(extract, extract.with_name("proposed.toml"))
    return parse_study(tomllib.loads(text), extract.with_name("proposed.toml")), proposal


def one_outcome(extract, outcome, **columns):
    document = {"extract": {"path": extract.name}, "columns": columns, "outcomes": {outcome: outcome}}
    return parse_study(document, extract.with_name("study.toml"))


def fates(study):
    screening = screen(load(study).measurements, study, as_of=TODAY, today=TODAY)
    assert screening.stop_reason is None
    return counts_by_disposition(screening.tables["accounting"])


def flagged(study):
    return set(analyse(study).tables["flags"]["evaluator"])


def test_air_conduction_is_chosen_over_bone(case):
    folder = case("air-and-bone")
    study, proposal = proposed(folder / "long.csv")
    assert (study.extract.where, fates(study)) == ({"conduction": "AC"}, {"used": 120})
    assert "bone conduction" in proposal.questions[0]
    assert proposed(folder / "wide.csv")[1].outcomes == {"4 kHz": {"right": "AC_R_4000", "left": "AC_L_4000"}}


def test_results_below_detection_show_the_lab_that_reads_low(case):
    study, _ = proposed(case("below-detection") / "x.csv")
    measurements = load(study).measurements
    assert set(measurements.loc[measurements["status"] == "below_limit", "value"]) == {1}
    assert flagged(study) == {"T1"}


def test_age_from_a_birth_date_clears_whoever_sees_older_people(case):
    folder = case("birth-date-no-age")
    study, _ = proposed(folder / "x.csv")
    ages = load(study).measurements["covariate:age"].to_numpy()[::2]
    assert abs(ages - 0.5 - pd.read_csv(folder / "with_age.csv")["age"]).max() < 0.55
    assert flagged(study) == set()
    with pytest.raises(InputError, match='birth_date = "date_of_birth"'):
        load(one_outcome(folder / "x.csv", "R4000", evaluator="tester", covariates="date_of_birth"))


def test_a_code_of_one_outcome_is_a_value_of_another(case):
    folder = case("codes-per-outcome")
    for study in (load_study(folder / "wanted.toml"), proposed(folder / "x.csv")[0]):
        assert fates(study) == {"used": 236, "declared_missing": 4}
        assert (load(study).measurements["value"] == 99).sum() == 4
    assert fates(load_study(folder / "study.toml")) == {"used": 232, "declared_missing": 8}


def test_one_observers_decimal_commas_are_not_thousands(case):
    study = load_study(case("comma-times-1000") / "study.toml")
    ingested = load(study)
    assert listed(ingested, "value")[:2] == [81.923, 88.327]
    assert "read as fractions" in " ".join(ingested.notes)
    assert flagged(study) == set()


@pytest.mark.parametrize(
    ("file", "outcome", "date", "first"),
    [
        *((name, "R4000", "test_date", "2025-01-06") for name in ("dmy.dta", "dtdate.xpt", "e8601dn.xpt")),
        ("worddate.xpt", "r8k", "day", "2025-03-04"),
    ],
)
def test_sas_and_stata_date_formats(file, outcome, date, first, case):
    dates = listed(load(one_outcome(case("date-formats") / file, outcome, evaluator="tester", date=date)), "date")
    assert (dates[0], None in dates) == (pd.Timestamp(first), False)


def test_one_of_two_columns_with_one_name(case):
    extract = case("duplicate-labels") / "x.csv"
    with pytest.raises(InputError, match="`Examiner#2` for the second"):
        load(one_outcome(extract, "R4000", evaluator="Examiner"))
    assert listed(load(one_outcome(extract, "R4000", evaluator="examiner#2")), "evaluator")[:2] == ["T1", "T2"]
    assert proposed(extract)[1].questions == [
        "Is `Examiner#2` the evaluator? It has 6 values, such as T1, T2, T3. "
        "It could also be `Examiner#1` (3 values: N1, N2, N3)."
    ]


@pytest.mark.parametrize("file", ["error_cells.csv", "error_cells.xlsx", "formulas_uncached.xlsx"])
def test_error_cells_are_unreadable(file, case):
    ingested = load(one_outcome(case("error-cells") / file, "r8k", evaluator="tester"))
    assert listed(ingested, "unreadable").count("value") == 40
    assert set(listed(ingested, "status")) == {"measured"}


def test_each_outcome_has_its_own_evaluator(case):
    folder = case("evaluator-per-outcome")
    for study in (load_study(folder / "study.toml"), proposed(folder / "x.csv")[0]):
        assert listed(load(study), "evaluator")[:4] == ["T1", "W1", "T2", "W2"]
    effects = analyse(study).tables["effects"].dropna(subset="effect")
    assert set(effects.loc[effects["outcome"] == "waist", "evaluator"]) == {"W1", "W2", "W3"}


def test_ids_that_each_site_uses_again(case):
    folder = case("ids-per-site")
    assert "values of `age` that one person cannot have" in load(load_study(folder / "study.toml")).notes[0]
    ingested = load(proposed(folder / "x.csv")[0])
    assert (ingested.measurements["participant"].nunique(), listed(ingested, "participant")[0]) == (80, "A/1")
    assert ingested.notes == ()


@pytest.mark.parametrize(
    ("file", "evaluator"), [("obs", "obs_bp"), ("site", "SITEID"), ("team", "team"), ("verdict", "SITE_ID")]
)
def test_sites_teams_and_observers_are_evaluators_and_never_outcomes(file, evaluator, case):
    _, proposal = proposed(case("init-no-site-team") / f"{file}.csv")
    assert (proposal.columns["evaluator"], list(proposal.outcomes)) == (evaluator, ["muac"])


def test_a_table_of_visits_is_joined_by_visit(case):
    folder = case("join-by-visit")
    expected = pd.read_csv(folder / "x.csv").merge(pd.read_csv(folder / "visits.csv"))["tester"].tolist()
    assert listed(load(load_study(folder / "study.toml")), "evaluator") == expected


@pytest.mark.parametrize(
    ("file", "first_values", "used"),
    [("header", [30, 15, 25, 35], 360), ("header2", [15, 15, 10, 35], 360), ("down", [20, 30, 25], 120)],
)
def test_merged_cells(file, first_values, used, case):
    study, _ = proposed(case("merged-cells") / f"{file}.xlsx")
    assert listed(load(study), "value")[: len(first_values)] == first_values
    assert fates(study) == {"used": used}


def test_partial_dates_are_used(case):
    study = load_study(case("partial-dates") / "study.toml")
    assert fates(study) == {"used": 120}
    assert listed(load(study), "date")[:12:2] == [None] * 5 + [pd.Timestamp("2025-01-16")]
    assert analyse(study, nightly=True).tables["effects"]["participants"].sum() == 60


def test_undeclared_codes_are_named_and_blame_nobody(case):
    folder = case("undeclared-codes")
    study = load_study(folder / "study.toml")
    notes = " ".join(load(study).notes)
    assert all(words in notes for words in ("missing = [999.9]", '"age" = [999]', '"diab_age" = [99801]'))
    assert flagged(study) == set()
    study, proposal = proposed(folder / "x.csv")
    assert all(code in " ".join(proposal.questions) for code in ("999.9 ", "999 ", "99801"))
    assert (study.columns.covariates, load(study).notes) == (("age",), ())
    assert fates(study) == {"used": 221, "declared_missing": 19}
    assert flagged(study) == set()


def test_an_unknown_evaluator_is_nobody(case):
    folder = case("unknown-evaluator")
    study, proposal = proposed(folder / "x.csv")
    assert proposal.columns["evaluator_aliases"] == {"UNK": ""}
    for each in (study, load_study(folder / "study.toml")):
        assert fates(each) == {"used": 164, "evaluator_present": 16}
    assert flagged(study) == set()


def test_where_matches_a_blank(case):
    folder = case("where-blank")
    assert fates(load_study(folder / "study.toml")) == fates(proposed(folder / "x.csv")[0]) == {"used": 36}


@pytest.mark.parametrize("file", ["flat.xlsx", "clock.xlsx"])
def test_workbooks_from_other_writers(file, case):
    assert load(one_outcome(case("xlsx-other-writers") / file, "R4000", evaluator="tester")).rows_read == 36
