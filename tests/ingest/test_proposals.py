"""What `init` makes of surveys, laboratories and trials, and how the user settles what it cannot."""

import os
import pty
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evalqc.errors import SettingsError
from evalqc.extract.measurements import load
from evalqc.extract.proposal.drafting import Given, draft
from evalqc.study.settings import load_study, parse_study
from support import PATIENCE
from support.studies import analyse

CASES = Path(__file__).parent / "cases"


def proposed(extract, given=None, prompt=None):
    output = extract.with_name("proposed.toml")
    text, proposal = draft(extract, output, given, prompt)
    assert proposal.dry_run["failure"] is None
    return parse_study(tomllib.loads(text), output), " ".join(proposal.questions), proposal


def written(folder, frame, name="x.csv"):
    frame.to_csv(folder / name, index=False)
    return folder / name


def flagged(study):
    return set(analyse(study).tables["flags"]["evaluator"])


@pytest.mark.parametrize(
    ("file", "asked", "faulty"),
    [
        ("code-family/x.csv", "Does -95", set()),
        ("code-family/date-code.csv", "Does `01-01-2999` (14 rows)", set()),
        ("duration/x.csv", "", {"E04"}),
        ("flag-column/x.csv", "Does `qualifier` mark", set()),
        ("flag-column/review.csv", "the 15 rows whose `ReviewState` is `rejected`", set()),
        ("init-material/x.csv", "Is `material` the participant?", {"L4"}),
        ("mixed-units/x.csv", 'unit_factors = { "mg/dL" = FACTOR }', {"S06"}),
        ("yes-no-outcome/x.csv", "", {"S05"}),
    ],
)
def test_the_proposal_finds_the_fault_and_no_other(file, asked, faulty):
    study, questions, _ = proposed(CASES / file)
    assert asked in questions
    assert flagged(study) == faulty


@pytest.mark.parametrize(
    ("file", "columns", "outcomes"),
    [
        ("init-participant/a.csv", {"evaluator": "site", "participant": "id"}, ["events"]),
        ("init-survey/a.csv", {"evaluator": "enumid", "participant": "hhid", "date": "date"}, ["hh_size", "muac"]),
        (
            "init-survey/b.csv",
            {"evaluator": "enumerator_id", "date": "survey_date"},
            ["missing_person", "treat_water", "food_days", "spend"],
        ),
    ],
)
def test_no_answer_is_taken_for_a_role(file, columns, outcomes):
    proposal = proposed(CASES / file)[2]
    assert (proposal.columns, list(proposal.outcomes)) == (columns | {"covariates": []}, outcomes)


@pytest.mark.parametrize("file", ["x.csv", "without.csv"])
def test_a_covariate_that_is_nested_in_evaluators_is_asked_about(file):
    assert "Should `sex` be a covariate? Nearly every evaluator" in proposed(CASES / "nested-covariate" / file)[1]


def test_a_code_family_is_read_as_one_code_is():
    study = load_study(CASES / "code-family" / "study.toml")
    family, one = (load(study, study.folder / name).measurements for name in ("x.csv", "one-code.csv"))
    pd.testing.assert_frame_equal(family[["value", "status"]], one[["value", "status"]])


def test_a_factor_brings_every_site_in():
    outcome = '{ column = "glucose", unit = "mmol/L", unit_column = "unit", unit_factors = { "mg/dL" = 0.0555 } }'
    study, _, proposal = proposed(CASES / "mixed-units" / "x.csv", Given(settings=[f"outcomes.glucose={outcome}"]))
    assert (proposal.dry_run["measurements"], flagged(study)) == ({"used": 200}, {"S06"})


def test_a_duration_is_worked_out_from_the_start_and_the_end(tmp_path):
    frame = pd.read_csv(CASES / "duration" / "x.csv").drop(columns="duration")
    study, _, proposal = proposed(written(tmp_path, frame, "export_2025-06-01.csv"))
    assert proposal.outcomes == {"duration": {"column": "end", "since": "start", "unit": "min"}}
    assert (study.name, flagged(study)) == ("Duration by interviewer", {"E04"})


@pytest.fixture
def people():
    random, row = np.random.default_rng(1), np.arange(120)
    frame = pd.DataFrame({"id": [f"P{n:03}" for n in row], "examiner": [f"E{n % 6}" for n in row]})
    return frame.assign(weight=random.normal(70, 9, 120).round(1))


def test_events_are_proposed_with_their_kind(tmp_path, people):
    random = np.random.default_rng(2)
    months = random.integers(1, 30, 120)
    frame = people.assign(months=months, falls=random.poisson(months / 8), ill=random.choice(["Yes", "No", "DK"], 120))
    assert proposed(written(tmp_path, frame))[2].outcomes == {
        "weight": "weight",
        "falls": {"column": "falls", "kind": "count", "exposure": "months"},
        "ill": {"column": "ill", "kind": "yes-no", "missing": ["DK"]},
    }


def test_units_of_one_quantity_are_converted(tmp_path, people):
    in_pounds = people["examiner"] == "E1"
    frame = people.assign(weight=people["weight"].mask(in_pounds, (people["weight"] * 2.20462).round(2)))
    study, _, _ = proposed(written(tmp_path, frame.assign(weight_unit=np.where(in_pounds, "lb", "kg"))))
    assert load(study).measurements["value"].tolist() == people["weight"].tolist()


def test_a_few_materials_are_a_covariate_and_a_derived_grade_is_not(tmp_path, people):
    level = np.arange(120) // 6 % 3 + 1
    frame = people.assign(level=level, weight=people["weight"] + 100 * level, bmi=people["weight"] / 3)
    study, questions, _ = proposed(written(tmp_path, frame.assign(grade=pd.qcut(frame["bmi"], 3, labels=list("abc")))))
    assert (study.columns.terms, study.columns.categorical, list(study.outcomes)) == (
        ("level",),
        ("level",),
        ["weight", "bmi"],
    )
    assert "Should `grade` be a covariate?" in questions


def test_repeated_rows_do_not_stop_the_run(tmp_path, people):
    twice = pd.concat([people.assign(go="first"), people.assign(go="again", weight=people["weight"] + 0.5)])
    assert proposed(written(tmp_path, twice))[0].columns.occasion == ("go",)
    assert proposed(written(tmp_path, twice.drop(columns="go")))[0].validation.allow_repeats


def test_a_header_may_share_a_word_with_its_cells(tmp_path, people):
    frame = people.assign(treatment=["placebo", "treatment"] * 60, homeless=["homeless", "housed", "housed"] * 40)
    assert proposed(written(tmp_path, frame))[0].columns.covariates == ("treatment",)


def test_an_occupational_audiogram_and_a_grip(tmp_path, people):
    random = np.random.default_rng(1)
    names = [f"{ear}{number}" for ear in ("left", "right") for number in ("500", 1, 2, 3, 4, 6)]
    thresholds = people.assign(**{name: 5 * random.integers(0, 9, 120) for name in names})
    study, questions, _ = proposed(written(tmp_path, thresholds))
    assert (study.values.preset, len(study.outcomes)) == ("audiometry", 6)
    assert (study.outcomes["2 kHz"], "`left6` the threshold at 6 kHz" in questions) == (
        {"right": "right2", "left": "left2"},
        True,
    )
    grips = people.assign(**{name: random.integers(20, 50, 120) for name in ("left1", "left2", "right1", "right2")})
    assert proposed(written(tmp_path, grips))[0].values.preset is None


@pytest.fixture
def survey():
    """Households, and two children of each."""
    random, row = np.random.default_rng(1), np.arange(90)
    start = pd.Timestamp("2025-03-03 09:00") + pd.to_timedelta(row // 6, "D")
    homes = pd.DataFrame({"who": [f"fw_{n % 6}" for n in row], "day": start.strftime("%Y-%m-%d"), "key": row + 1})
    homes = homes.assign(sent=start + pd.to_timedelta(random.integers(0, 5, 90), "D"), lat=random.normal(5, 0.1, 90))
    homes = homes.assign(
        sim=random.integers(10**14, 10**15, 90), uuid=[f"uuid:{n:x}" for n in random.integers(10**12, size=90)]
    )
    homes["rooms"] = random.poisson(3, 90) + 1
    children = homes.loc[row.repeat(2), ["key", "uuid"]].reset_index(drop=True)
    return homes, children.assign(muac=random.normal(145, 9, 180).round(), sex=random.choice(["boy", "girl"], 180))


def assert_joined(extract, survey, evaluator, date, outcome, given=None):
    study, _, proposal = proposed(extract, given)
    rows = load(study).measurements
    assert (study.columns.evaluator, study.columns.date, list(study.outcomes)) == (evaluator, date, [outcome])
    assert rows["evaluator"].tolist() == survey[0]["who"].repeat(2).tolist()
    assert (proposal.dry_run["measurements"], rows["participant"].nunique()) == ({"used": 180}, 180)


def test_a_repeat_of_odk_central_is_joined_to_its_form(tmp_path, survey):
    homes, children = survey
    names = {"sent": "SubmissionDate", "day": "today", "lat": "gps-Latitude", "sim": "simserial", "uuid": "KEY"}
    form = homes.drop(columns="key").rename(columns=names | {"who": "intro-enumerator-name"})
    form = form.assign(
        SubmitterID=np.arange(90) % 3 + 7, SubmitterName="tablet", Edits=np.arange(90) % 4, ReviewState=""
    )
    repeat = children.drop(columns="key").rename(columns={"uuid": "PARENT_KEY", "muac": "child-muac"})
    repeat["KEY"] = repeat["PARENT_KEY"] + "/children[" + (repeat.index % 2 + 1).astype(str) + "]"
    with zipfile.ZipFile(tmp_path / "form.zip", "w") as archive:
        archive.writestr("form.csv", form.to_csv(index=False))
        archive.writestr("form-children.csv", repeat.to_csv(index=False))
    expected = survey, "intro-enumerator-name", "today", "child-muac"
    assert_joined(tmp_path / "form.zip", *expected, Given(settings=["extract.member=form-children.csv"]))
    written(tmp_path, form, "form.csv")  # as SurveyCTO writes them
    assert_joined(written(tmp_path, repeat, "form-children.csv"), *expected)


def test_a_repeat_sheet_of_kobo_is_joined_to_the_first(tmp_path, survey):
    homes, children = survey
    names = {"who": "team/enum_id", "day": "today", "key": "_index", "sent": "_submission_time", "uuid": "_uuid"}
    repeat = children.rename(columns={"key": "_parent_index", "uuid": "_submission__uuid", "muac": "kids/muac"})
    with pd.ExcelWriter(tmp_path / "x.xlsx") as book:
        homes.rename(columns=names | {"lat": "_gps_latitude", "sim": "phone"}).to_excel(
            book, sheet_name="a", index=False
        )
        repeat.assign(_index=range(1, 181), _parent_table_name="a").to_excel(book, sheet_name="kids", index=False)
    assert_joined(tmp_path / "x.xlsx", survey, "team/enum_id", "today", "kids/muac", Given(sheet="kids"))
    text = draft(tmp_path / "x.xlsx", tmp_path / "s.toml", Given(sheet="kids"))[0].replace('"x.xlsx"', '"*.xlsx"')
    assert load(parse_study(tomllib.loads(text), tmp_path / "s.toml")).measurements["evaluator"].notna().all()


def test_survey_solutions_names_the_interviewer_in_its_diagnostics(tmp_path, survey):
    homes = survey[0].assign(interview__key=[f"{n:02}-34-56-78" for n in range(90)])
    main = homes[["interview__key", "day"]].assign(sssys_irnd=homes["lat"] % 1, spend=survey[1]["muac"][:90], sex="f")
    main.loc[:2, "spend"], main.loc[:40, "sex"], main.loc[41:44, "sex"] = -999999999, "m", "##N/A##"
    checks = homes[["interview__key"]].assign(
        responsible=homes["who"], interviewers=1, rejections__sup=homes["key"] % 4
    )
    written(
        tmp_path,
        checks.assign(interview__duration=[f"00.00:{n % 40 + 10}:00" for n in range(90)]),
        "interview__diagnostics.csv",
    )
    study, _, proposal = proposed(written(tmp_path, main, "census.csv"))
    assert (study.columns.evaluator, study.columns.participant) == ("responsible", "interview__key")
    assert list(study.outcomes) == ["spend", "interview__duration"]
    assert proposal.dry_run["measurements"] == {"used": 177, "declared_missing": 3}
    assert set(load(study).measurements["covariate:sex"].dropna()) == {"f", "m"}


def test_the_user_settles_roles_and_settings(tmp_path, people):
    extract = written(tmp_path, people.assign(nurse=[f"N{n % 5}" for n in range(120)], height=people["weight"] * 2))
    assert proposed(extract)[2].questions[0] == (
        "Is `examiner` the evaluator? It has 6 values, such as E0, E1, E2. "
        "It could also be `nurse` (5 values, such as N0, N1, N2)."
    )
    settings = ["outcomes.height.maximum=250", "detection.alpha=0.01", "name=Growth", "alerts.remind_after_days=3"]
    given = Given(None, {"evaluator": "Nurse", "participant": ""}, {"height": "height"}, settings)
    study, questions, _ = proposed(extract, given)
    assert (study.columns.evaluator, study.columns.participant, list(study.outcomes)) == ("nurse", None, ["height"])
    assert (study.values_of("height").maximum, study.detection.alpha, study.name) == (250, 0.01, "Growth")
    assert "the evaluator?" not in questions
    with pytest.raises(SettingsError, match=r"no column `nurs`.*Is it `nurse`"):
        draft(extract, tmp_path / "s.toml", Given(columns={"evaluator": "nurs"}))
    with pytest.raises(SettingsError, match="alpa"):
        draft(extract, tmp_path / "s.toml", Given(settings=["detection.alpa=0.1"]))


@pytest.mark.slow
def test_at_a_terminal_it_asks(tmp_path, people):
    written(
        tmp_path, people.assign(nurse=[f"N{n % 5}" for n in range(120)], town=[f"T{n % 5 // 3}" for n in range(120)])
    )
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"7\nnurs\n2\nTown\n")
    command = [sys.executable, "-m", "evalqc", "init", "x.csv"]
    try:
        subprocess.run(command, cwd=tmp_path, stdin=terminal, stdout=terminal, check=True, timeout=PATIENCE)
    finally:
        os.close(keyboard)
        os.close(terminal)
    columns = load_study(tmp_path / "study.toml").columns
    assert (columns.evaluator, columns.site) == ("nurse", "town")
