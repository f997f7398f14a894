"""`evalqc init`."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from evalqc.cli import app
from evalqc.errors import InputError, SettingsError
from evalqc.extract.measurements import load
from evalqc.extract.values.audiograms import parse_column
from evalqc.study.settings import load_study
from evalqc.tasks.one_off import one_off_study
from support import outside_data
from support.extract_forms import FORMS
from support.extracts import WIDE, as_long, comparable, simulated_audiograms, study_in
from support.studies import analyse


def init(extract, folder, *options):
    arguments = ["init", str(extract), "--output", str(folder / "study.toml"), *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def proposal_for(frame, folder):
    frame.to_csv(folder / "export.csv", index=False)
    return json.loads(init(folder / "export.csv", folder, "--json"))


@pytest.mark.parametrize(
    ("name", "hertz", "side"),
    [
        *(("R8000", 8000, "right"), ("left_8k", 8000, "left"), ("AUXU8KR", 8000, "right"), ("AUXU1K1L", 1000, "left")),
        *(("AD 0.5 kHz", 500, "right"), ("ac_l_0_5k", 500, "left"), ("RightEar4000Hz", 4000, "right")),
        *(("acl2000", 2000, "left"), ("Left ear, 250 Hz (dB HL)", 250, "left"), ("threshold_8000", 8000, None)),
    ],
)
def test_audiogram_columns(name, hertz, side):
    assert parse_column(name)[1:] == (hertz, side)


@pytest.mark.parametrize("name", ["Week8", "AUQ020", "visit_2025", "R18000"])
def test_other_numbered_columns(name):
    assert parse_column(name) is None


@pytest.mark.parametrize(
    ("form", "shape"),
    [
        *((form, "wide") for form in ("plain", "titles_and_notes", "decimal_commas", "excel", "zipped", "redcap_raw")),
        *((form, "long") for form in ("plain", "typed_notations", "stata")),
    ],
)
def test_the_proposed_file_reads_the_extract_unedited(form, shape, tmp_path):
    frame = simulated_audiograms()
    clean = load(study_in(tmp_path), tmp_path / FORMS["tsv"](frame, tmp_path)["path"])
    extract = tmp_path / FORMS[form](frame if shape == "wide" else as_long(frame), tmp_path)["path"]
    printed = init(extract, tmp_path) + (tmp_path / "study.toml").read_text()
    assert not any(str(participant) in printed.replace(str(tmp_path), "") for participant in frame["participant"])
    proposed = load(load_study(tmp_path / "study.toml"))
    outcomes = proposed.measurements["outcome"]
    assert list(outcomes.cat.categories) == ["500 Hz", "8 kHz"]
    proposed.measurements["outcome"] = outcomes.cat.rename_categories(list(WIDE["outcomes"]))
    pd.testing.assert_frame_equal(comparable(proposed, ["occasion"]), comparable(clean, ["occasion"]))


def test_nhanes_needs_no_edit_to_find_the_planted_faults(tmp_path):
    proposal = json.loads(init(outside_data("nhanes/faults.csv"), tmp_path, "--json"))
    assert proposal["values"] == WIDE["values"]
    assert [question[:8] for question in proposal["questions"]] == ["Does 666", "Does 888"]
    flags = analyse(load_study(tmp_path / "study.toml"), nightly=True).tables["flags"]
    assert set(flags["evaluator"]) == {"A33", "A22", "A17"}


def test_a_simulated_fault_is_found_from_the_proposed_file(tmp_path):
    frame = simulated_audiograms(participants=600, evaluators=12)
    faulty = (frame["audiologist"] == "A05") & (frame["R8000"] < 100)
    frame.loc[faulty, ["R8000", "L8000"]] += 20
    proposal_for(frame, tmp_path)
    assert list(analyse(load_study(tmp_path / "study.toml"), nightly=True).tables["flags"]["evaluator"]) == ["A05"]


def test_the_commented_sections_load_once_uncommented(tmp_path):
    proposal_for(simulated_audiograms(), tmp_path)
    text = (tmp_path / "study.toml").read_text()
    lines = [
        line[2:] if line.startswith("# [") or (line.startswith("# ") and " = " in line) else line
        for line in text.splitlines()
    ]
    assert tomllib.loads("\n".join(lines)).keys() >= {"alerts", "schedule", "store"}
    (tmp_path / "study.toml").write_text("\n".join(lines))
    assert load_study(tmp_path / "study.toml").alerts.to == ("env:QC_ALERT_URL",)


def test_what_it_cannot_tell_becomes_a_question(tmp_path):
    frame = simulated_audiograms().assign(test_date="03/04/2025").astype({"L8000": object})
    frame.loc[10:13, "L8000"] = "EE"
    frame.loc[20:45, "sex"] = None
    questions = " ".join(proposal_for(frame, tmp_path)["questions"])
    for words in ("Set date_format", "What does `EE` (4 cells) mean", "Should `sex` be a covariate"):
        assert words in questions


def test_an_unknown_evaluator_is_left_for_the_user(tmp_path):
    proposal = proposal_for(simulated_audiograms().drop(columns=["audiologist", "device"]), tmp_path)
    assert proposal["dry_run"]["status"] == "stopped"
    assert "Set `evaluator`" in proposal["questions"][0]
    with pytest.raises(SettingsError, match=r"`columns.evaluator` is required"):
        load_study(tmp_path / "study.toml")
    supplied = one_off_study(tmp_path, {}, (), ['columns.evaluator="sex"'], tmp_path / "study.toml")
    assert supplied.columns.evaluator == "sex"


def test_another_measurement_with_awkward_names(tmp_path):
    name = 'weight "kg"\n[store] \\ #'
    frame = pd.DataFrame({"child_id": range(80), "Measurer": list("ABCD") * 20, name: np.linspace(8, 20, 80)})
    frame.loc[:2, name] = 999
    proposal = proposal_for(frame.assign(**{"remark\n[alerts]": "none"}), tmp_path)
    assert (proposal["outcomes"], proposal["values"]) == ({name: name}, {"missing": [999]})
    assert load(load_study(tmp_path / "study.toml")).measurements["value"].count() == 77
    assert "audiom" not in (tmp_path / "study.toml").read_text()


def test_nothing_is_overwritten_unasked(tmp_path):
    proposal_for(simulated_audiograms(), tmp_path)
    (tmp_path / "study.toml").write_text("mine")
    with pytest.raises(SettingsError, match="--force"):
        init(tmp_path / "export.csv", tmp_path)
    with pytest.raises(SettingsError, match="the extract itself"):
        init(tmp_path / "study.toml", tmp_path, "--force")
    assert (tmp_path / "study.toml").read_text() == "mine"
    init(tmp_path / "export.csv", tmp_path, "--force")
    assert load_study(tmp_path / "study.toml").extract.path == "export.csv"


def test_a_headerless_file_is_refused(tmp_path):
    simulated_audiograms().to_csv(tmp_path / "export.csv", index=False, header=False)
    with pytest.raises(InputError, match="no row of column names"):
        init(tmp_path / "export.csv", tmp_path)


def test_a_findings_domain_of_a_trial(tmp_path):
    random = np.random.default_rng(1)
    rows = pd.MultiIndex.from_product([range(40), ["WEEK 1", "WEEK 2"], ["SYSBP", "CRP", "FRMSIZE"], [1, 2]])
    subject, visit, test, repeat = (rows.get_level_values(level) for level in range(4))
    results = pd.Series(
        np.where(test == "SYSBP", random.normal(120, 9, len(rows)), random.gamma(2, 3, len(rows))).round(1)
    )
    frame = pd.DataFrame({"STUDYID": "S1", "USUBJID": "S1-" + subject.astype(str), "SUBJID": subject, "VISIT": visit})
    frame = frame.assign(SITEID=subject % 2 + 101, INVID=subject % 8 + 1, VSSEQ=np.arange(len(rows)) % 12 + 1)
    frame = frame.assign(VSTESTCD=test, VSTPTNUM=repeat, VSDTC=np.where(visit == "WEEK 1", "2025-03-04", "2025-03-11"))
    frame["VSSTRESC"] = results.astype(str).where(results >= 2, "<2").where(test != "FRMSIZE", "LARGE")
    frame["VSSTRESN"] = pd.to_numeric(frame["VSSTRESC"], errors="coerce")
    frame["VSSTRESU"] = test.map({"SYSBP": "mmHg", "CRP": "mg/L"})
    proposal = proposal_for(frame, tmp_path)
    assert proposal["columns"] == {
        **{"participant": "USUBJID", "evaluator": "INVID", "site": "SITEID", "date": "VSDTC"},
        **{"occasion": ["VISIT", "VSTPTNUM"], "covariates": []},
    }
    assert proposal["outcomes"]["CRP"] == {"column": "VSSTRESC", "where": {"VSTESTCD": "CRP"}, "unit": "mg/L"}
    assert list(proposal["left_out"]) == ["STUDYID", "SUBJID", "VSSEQ", "VSSTRESN"]
    assert load(load_study(tmp_path / "study.toml")).measurements["value"].count() == 320
    assert "would stop" not in str(proposal["questions"])


def test_a_survey_offers_only_its_measurements_and_lists_the_rest(tmp_path):
    random, row = np.random.default_rng(1), np.arange(240)
    frame = pd.DataFrame({"child_id": row + 500, "team": row // 40 + 1, "cluster": row // 10 + 1, "HH": row % 10 + 1})
    frame = frame.assign(v1=random.permutation(row) + 1, v2=row % 6 + 1, v3=row // 4 + 100, month=row // 80 + 1)
    frame = frame.assign(muac=random.integers(110, 170, 240), weight=random.normal(11, 2, 240).round(1))
    proposal = proposal_for(
        frame.assign(score=random.integers(0, 11, 240), **{f"t{n}": "x" for n in range(50)}), tmp_path
    )
    assert (proposal["columns"]["evaluator"], proposal["columns"]["batch"]) == ("team", "cluster")
    assert list(proposal["outcomes"]) == ["muac", "weight", "score"]
    assert all(f"`{name}`" in (tmp_path / "study.toml").read_text() for name in ("HH", "v1", "month", "t49"))
    study = load_study(tmp_path / "study.toml")
    assert (study.validation.keep_blank_covariates, study.store.covariance) == (True, "compact")
