"""`evalqc impact`, held to statsmodels on the exported data."""

import functools
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import evalqc
from evalqc.detect.association import line_up
from support.cohort import case_of, check
from support.staged import StagedStudy, pattern, shift
from support.studies import STUDY, StudyOnDisk

pytestmark = pytest.mark.slow

HEARING = ("--effect-of", "noise_job", "--outcome", "1 kHz", "--outcome", "8 kHz")


@pytest.fixture(scope="module")
def exported(confirmed, tmp_path_factory):
    output = tmp_path_factory.mktemp("exported") / "study.csv"
    assert confirmed.command("analysis-data", "--layout", "extract", "--output", output).code == 0
    return pd.read_csv(output)


def ears(table, frequencies=(1000, 8000)):
    recorded = table.replace({666: 120, 888: np.nan})
    halves = (
        recorded.assign(ear=ear, y=recorded[[f"{ear}{each}" for each in frequencies]].mean(axis=1, skipna=False))
        for ear in "RL"
    )
    return pd.concat(halves, ignore_index=True).dropna(subset="y")


def four_fits(rows, effect="noise_job", family=None, offset=None):
    rows = rows.assign(window=(rows["fault_window"] + rows.get("ear", "")).fillna("none"))
    models = {
        "as recorded": (rows, ""),
        "left out": (rows[rows["fault_window"].isna()], ""),
        "adjusted": (rows, "+ window"),
        "by evaluator": (rows, "+ audiologist"),
    }
    return {
        analysis: smf.gee(
            f"y ~ age + sex + {effect} {levels}",
            "participant",
            own,
            family=family,
            cov_struct=sm.cov_struct.Exchangeable(),
            offset=offset and np.log(own[offset]),
        ).fit(ctol=1e-9)
        for analysis, (own, levels) in models.items()
    }


def assert_equal(document, fits, scale=np.asarray):
    assert list(dict.fromkeys(row["analysis"] for row in document["estimates"])) == list(fits)
    for row in document["estimates"]:
        fit, term = fits[row["analysis"]], row["term"].replace("[", "[T.")
        expected = scale([fit.params[term], *fit.conf_int().loc[term]])
        np.testing.assert_allclose([row["estimate"], row["lower"], row["upper"]], expected, atol=1e-6)
        assert (row["measurements"], row["participants"]) == (fit.nobs, fit.model.num_group)


def estimates(study, *arguments):
    return {row["analysis"]: row["estimate"] for row in study.json("impact", *arguments)["estimates"]}


def test_a_mean_of_outcomes_is_fitted_as_statsmodels_fits_it(confirmed, exported):
    document = confirmed.json("impact", *HEARING)
    assert_equal(document, four_fits(ears(exported)))
    recorded, _, adjusted, _ = document["estimates"]
    assert adjusted["lower"] < 2 < adjusted["upper"]
    assert recorded["estimate"] > adjusted["estimate"] + 1
    assert (document["scale"], document["unit"], document["cases"]["allowed_for"]) == ("difference", "dB", [1, 2])


def test_yes_no_is_an_odds_ratio(confirmed, exported):
    document = confirmed.json("impact", "--effect-of", "noise_job", "--outcome", "referral")
    rows = exported.assign(y=(exported["referred"] == "Yes").astype(int))
    assert_equal(document, four_fits(rows, family=sm.families.Binomial()), np.exp)
    assert document["scale"] == "odds ratio"


def test_a_count_is_a_rate_ratio_for_each_category(confirmed, exported):
    document = confirmed.json("impact", "--effect-of", "shift_work", "--outcome", "Presses")
    rows = exported.assign(y=exported["false_responses"])
    assert_equal(document, four_fits(rows, "shift_work", sm.families.Poisson(), "minutes"), np.exp)
    assert (document["scale"], document["reference"], len(document["estimates"])) == ("rate ratio", "days", 8)


def test_a_joined_column_and_further_covariates(confirmed, exported, tmp_path):
    people = exported.drop_duplicates("participant")[10:]
    joined = pd.DataFrame({"id": people["participant"], "dose": people["noise_job"] * 1.5 + people["age"] % 3})
    joined.to_csv(tmp_path / "doses.csv", index=False, sep=";", decimal=",")
    options = (
        "--effect-of",
        "Dose",
        "--outcome",
        "8 kHz",
        "--covariates",
        "shift_work",
        "--join",
        tmp_path / "doses.csv",
    )
    assert "--join-id" in confirmed.command("impact", *options).err
    document = confirmed.json("impact", *options, "--join-id", "id")
    rows = ears(exported, [8000]).merge(joined.rename(columns={"id": "participant", "dose": "Dose"}))
    assert_equal(document, four_fits(rows, "shift_work + Dose"))
    assert "10 participant(s) have no row in doses.csv." in document["notes"]
    assert f"Not used: {len(ears(exported, [8000])) - len(rows)} measurements without Dose." in document["notes"]


def test_only_confirmed_faults_count_and_the_others_are_named(unchecked_once, confirmed, copy_of):
    study = copy_of(unchecked_once)
    untouched = estimates(study, *HEARING)
    assert untouched["as recorded"] == untouched["left out"] == untouched["adjusted"]
    said = study.command("impact", *HEARING).out
    assert "Not yet checked, so not counted as faults: cases 1, 2." in said
    assert "No confirmed fault touches" in said
    assert "none was confirmed and 2 were not checked" in " ".join(said.split())
    check(study, "A03", "technique")
    assert estimates(study, *HEARING)["adjusted"] not in (
        untouched["adjusted"],
        estimates(confirmed, *HEARING)["adjusted"],
    )
    check(study, "A03", "nothing-found")
    assert estimates(study, *HEARING) == untouched


def test_the_archive_has_the_papers_paragraph_with_the_retest_lists_count(confirmed, copy_of, tmp_path):
    study = copy_of(confirmed)
    paragraph = study.json("impact", *HEARING)["paragraph"]
    retests = study.json("retest-list", "--output", tmp_path / "retests.csv")["rows"]
    assert f"2 faults were suspected and 2 were confirmed. The faults may have affected {retests} par" in paragraph
    assert f"of {study.extract['participant'].nunique()} participants, made by 8 audiologists" in paragraph
    assert 100 < len(paragraph.split()) < 150
    closed = study.command("close-out", "--why", "Ended", "--output", tmp_path / "archive.zip")
    assert closed.code == 0, closed.err
    page = zipfile.ZipFile(tmp_path / "archive.zip").read("index.html").decode()
    assert f"<p>{paragraph.partition(' By generalised')[0]}</p>" in page


def test_what_belongs_to_the_evaluator_has_no_estimate_by_evaluator(confirmed, exported, tmp_path):
    visits = exported[["participant", "test_date"]].assign(trained=exported["audiologist"] < "A05")
    result = evalqc.open_study(confirmed.file).impact("trained", outcome="1 kHz", join=visits)
    assert result.estimates["estimate"].isna().tolist() == [False, False, False, True]
    assert "By evaluator: no estimate. The effect of trained cannot be told from the evaluators" in repr(result)
    result.plot().savefig(tmp_path / "forest.svg")
    with_it = evalqc.open_study(confirmed.file).impact("noise_job", outcome="1 kHz", covariates="trained", join=visits)
    plain = estimates(confirmed, *HEARING[:4])
    assert with_it.estimates["estimate"].iloc[3] == pytest.approx(plain["by evaluator"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--effect-of noise", "extract.csv has no column `noise` (is it `noise_job`?). Correct the name, or join"),
        ("--effect-of remark", "`remark` has the same value in every row"),
        ("--effect-of Audiologist", "`Audiologist` is the same as the evaluator"),
        ("--effect-of audiometer", "`audiometer` is the same as the evaluator"),
        ("--effect-of participant", "is the participant's id"),
        ("--effect-of test_date", "categories. Group them into 20 or fewer"),
        ("--effect-of L8000", "is part of the outcome"),
        ("--effect-of age^2", "is a power or a product"),
        ("--effect-of noise_job --covariates smoking", "has no column `smoking`"),
        ("--effect-of noise_job --categorical smoking", "is not in the model"),
        ("--effect-of noise_job --outcome Referral", "Only measured outcomes in one unit can be averaged"),
        ("--effect-of noise_job --outcome 9kHz", "no outcome `9kHz`. Choose from: 1 kHz, 8 kHz"),
        ("--effect-of noise_job --join nowhere.csv", "There is no file nowhere.csv"),
        ("--effect-of noise_job --plot forest.doc", "End the name in .png"),
        ("--effect-of noise_job --plot no/such/forest.png", "cannot be written"),
    ],
)
def test_what_cannot_be_done_is_said(confirmed, arguments, message):
    result = confirmed.command("impact", "--outcome", "8 kHz", *arguments.split())
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_a_number_that_may_be_a_code_is_said_to_be_taken_as_a_number(confirmed, exported):
    codes = exported.set_index("participant")["shift_work"].map({"days": 1, "nights": 2, "mixed": 9}).to_frame("rota")
    impact = functools.partial(evalqc.open_study(confirmed.file).impact, "rota", outcome="1 kHz", join=codes)
    assert "If its 3 values are codes, call it categorical." in repr(impact())
    assert impact(categorical="rota").estimates["term"].unique().tolist() == ["rota[2]", "rota[9]"]


def test_a_rare_category_is_neither_estimated_nor_named(confirmed, exported):
    people = exported.drop_duplicates("participant").set_index("participant")
    jobs = people["shift_work"].mask(people.index == people.index[0], "lion tamer").to_frame("job")
    result = evalqc.open_study(confirmed.file).impact("job", outcome="1 kHz", join=jobs)
    assert "lion" not in repr(result) + json.dumps(result.estimates.to_dict())
    assert "in categories of fewer than 3 participants" in repr(result)


def test_a_long_extract_gives_what_the_wide_one_does(confirmed, tmp_path):
    wide = confirmed.extract.drop(columns=["referred", "false_responses", "minutes"])
    long = wide.melt([name for name in wide if "000" not in name], var_name="slot", value_name="level")
    long = long.assign(ear=long["slot"].str[0], hertz=long["slot"].str[1:]).sample(frac=1, random_state=1)
    text = STUDY.replace("[columns]\n", '[columns]\nside = "ear"\n')
    for hertz in (1000, 8000):
        text = text.replace(
            f'right = "R{hertz}", left = "L{hertz}"', f'column = "level", where = {{ hertz = {hertz} }}'
        )
    study = StudyOnDisk(tmp_path, long, text)
    study.good_night()
    expected, found = estimates(confirmed, *HEARING), estimates(study, "--effect-of", "noise_job")
    assert [found[way] for way in ("as recorded", "by evaluator")] == pytest.approx(
        [expected[way] for way in ("as recorded", "by evaluator")]
    )
    back = evalqc.open_study(study.file).analysis_data(layout="extract")
    assert back["level_adjusted"].equals(back["level"].astype(float).replace({666: 120, 888: np.nan}))


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 2)), max_size=30))
def test_lining_up_uses_each_measurement_once_and_as_many_as_it_can(pairs):
    visit, outcome = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    places = line_up(visit, outcome, 3)
    assert len(set(places.ravel())) == places.size
    assert (outcome[places] == [0, 1, 2]).all()
    assert (visit[places] == visit[places[:, :1]]).all()
    assert len(places) == sum(min(pairs.count((one, each)) for each in range(3)) for one in range(5))


def test_overlapping_faults_one_that_staff_found_and_a_change_that_was_meant(confirmed, copy_of, tmp_path):
    study = copy_of(confirmed)
    opened = study.command("open-case", "--device", "D03", "--began", "2025-09-01", "--why", "Dropped on the floor")
    assert opened.code == 0, opened.err
    study.command("case", 3, "check", "--finding", "device-fault", "--why", "Checked")
    check(study, "A03", "device-fault", "--began", "2025-05-01", "--ended", "2025-10-31")
    check(study, "A07", "intended")
    study.command("analysis-data", "--layout", "extract", "--output", tmp_path / "study.csv")
    table, first, meant = pd.read_csv(tmp_path / "study.csv"), case_of(study, "A03"), case_of(study, "A07")
    assert {f"case {first}", f"case {first}; case 3", "case 3"} <= set(table["fault_window"])
    assert set(table.loc[table["fault_window"] == "case 3", "R1000_mark"].dropna()) == {"not adjusted"}
    intended = table[table["L8000_mark"] == "intended"]
    assert (set(intended["audiologist"]), intended["fault_window"].count()) == ({"A07"}, 0)
    assert intended["L8000_adjusted"].equals(intended["L8000"].replace(666, 120).astype(float))
    document = study.json("impact", *HEARING)
    assert_equal(document, four_fits(ears(table)))
    assert (document["cases"]["allowed_for"], document["cases"]["intended"]) == ([first, 3], [meant])
    assert "3 faults were suspected, 2 were confirmed and 1 was found to be intended." in document["paragraph"]


def test_a_pattern_is_named_as_not_adjusted_for_and_a_worsening_has_its_own_level(tmp_path):
    study = StagedStudy(tmp_path)
    study.stage("2025-04-01", shift(onset="2025-02-01"), pattern(evaluator="A05"), read=True)
    study.stage("2025-12-01", shift(size=30, onset="2025-08-01", until="2025-12-01"), read=True)
    for case in study.cases:
        study.act("2025-12-01", "check", case.number, finding="technique")
    opened = evalqc.open_study(study.file)
    windows = set(opened.analysis_data(layout="extract")["fault_window"].dropna())
    assert {"case 1", "case 1 from 2025-08-01", "case 2"} <= windows
    result = opened.impact("age")
    assert (result.cases["allowed_for"], result.cases["not_adjusted"]) == ([1, 2], [2])
    assert "not a plain shift: case 2." in repr(result)
