"""The suites that a run stores, rules for one outcome, and blank covariates."""

import datetime as dt
import json

import great_expectations as gx
import numpy as np
import pandas as pd
import pytest

from evalqc.errors import MissingColumnsError
from evalqc.expectations.screening import counts_by_disposition, screen
from evalqc.expectations.suite import Validator
from evalqc.extract.measurements import read_measurements
from evalqc.extract.rows.headers import find_columns, headers_and_needs
from evalqc.extract.sources import fetch
from support.extracts import MINIMAL, read_text, study_in
from support.studies import analyse

TODAY = dt.date(2026, 1, 15)
SECTIONS = {
    "columns": {"date": "on", "covariates": "age"},
    "outcomes": {"sbp": "sbp", "pain": {"column": "pain", "maximum": 10, "step": 1}},
    "values": {"minimum": 0, "maximum": 300},
    "validation": {"max_bad_share": 1},
}
UNTIDY = """id,by,on,age,sbp,pain
P101,AB,2025-01-13,41,121,3
P101,AB,2025-01-13,41,123,3
P102,AB,2025-02,52,131,77
P103,AB,2091-02,63,141,2.5
P104,P104,2025-01-14,37,117,1
P105,AB,2025-01-15,45,127,4
P105,AB,2025-01-15,46,,
P106,AB,2026-01-16,58,137,<1
"""


@pytest.fixture(scope="module")
def validated(tmp_path_factory):
    folder, validator = tmp_path_factory.mktemp("study"), Validator()
    measurements, study = read_text(folder, UNTIDY, **SECTIONS).measurements, study_in(folder, MINIMAL, **SECTIONS)
    plain, tables = (
        screen(measurements, study, as_of=TODAY, today=TODAY, **check).tables
        for check in ({}, {"check": validator.failing_rows})
    )
    for name, table in tables.items():
        pd.testing.assert_frame_equal(table, plain[name])
    return measurements, tables, validator.suites_as_json()


def test_each_outcome_is_held_to_its_own_range_and_step(validated):
    _, tables, _ = validated
    assert counts_by_disposition(tables["accounting"]) == {
        **{"used": 4, "not_measured": 2, "after_as_of": 2, "ids_in_place": 2, "date_possible": 2},
        **{"value_in_range": 1, "no_conflicts": 2, "no_duplicates": 1},
    }
    checks = tables["validation"].set_index("check")
    assert checks.loc["value_on_grid", ["description", "failed"]].tolist() == ["Values are multiples of 1 for pain", 1]


def test_a_stored_suite_finds_the_same_in_the_stored_table_and_holds_no_data(validated):
    measurements, tables, text = validated
    assert not any(cell in text for cell in ("P10", "121", "2025-01-13"))
    asset = gx.get_context(mode="ephemeral").data_sources.add_pandas("mine").add_dataframe_asset("measurements")
    batches, failed, types = asset.add_batch_definition_whole_dataframe("all"), set(), set()
    for suite in json.loads(text):
        rows = measurements[measurements["date"] != "2026-01-16"]
        rows = rows.drop_duplicates(suite["meta"]["drop_duplicates"]) if "drop_duplicates" in suite["meta"] else rows
        for result in batches.get_batch({"dataframe": rows}).validate(gx.ExpectationSuite(**suite)).results:
            assert "unexpected_count" in result.result
            types.add((result.expectation_config.meta["check"], result.expectation_config.type))
            failed |= set() if result.success else {result.expectation_config.meta["check"]}
    assert failed == set(tables["validation"].query("not success")["check"])
    assert types >= set(tables["validation"][["check", "expectation"]].itertuples(index=False))


@pytest.mark.parametrize(("header", "passes"), [("ID,By,Y,Remark", True), ("ID,Tester,Y,Remark", False)])
def test_the_column_check_looks_at_the_real_header(header, passes, tmp_path):
    (tmp_path / "x.csv").write_text(f"{header}\n1,AB,5,fine\n")
    (tmp_path / "people.csv").write_text("SEQN,age\n1,40\n")
    extract = {"path": "x.csv", "settle_seconds": 0, "join": {"path": "people.csv", "participant": "SEQN"}}
    study = study_in(tmp_path, MINIMAL, extract=extract, columns={"covariates": "age^2"})
    sources = fetch(study, tmp_path)
    checks = headers_and_needs(find_columns(sources, study), study)
    assert [Validator().has_columns(*check) for check in checks] == [passes, True]
    assert "Remark" in checks[0][0]
    if not passes:
        with pytest.raises(MissingColumnsError):
            read_measurements(sources, study)


def cohort(folder, blank):
    """Evaluator E0 sees older people, and E1 reads high."""
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.arange(1000, 1800), "by": [f"E{n % 10}" for n in range(800)]})
    age = random.uniform(20, 60, 800) + 25 * (frame["by"] == "E0")
    frame = frame.assign(age=age, smokes=random.choice(["yes", "no"], 800))
    frame["y"] = age / 2 + 8 * (frame["by"] == "E1") + random.normal(0, 5, 800)
    for name in ("age", "smokes"):
        frame.loc[blank(frame, random), name] = None
    frame.to_csv(folder / "x.csv", index=False)
    sections = {"columns": {"covariates": ["age", "age^2", "smokes"]}, "extract": {"path": "x.csv"}}
    return study_in(folder, MINIMAL, validation={"keep_blank_covariates": True, "max_bad_share": 0.2}, **sections)


def test_measurements_with_a_blank_covariate_can_be_kept(tmp_path):
    tables = analyse(cohort(tmp_path, lambda frame, random: random.random(800) < 0.08)).tables
    assert counts_by_disposition(tables["accounting"]) == {"used": 800}
    assert set(tables["flags"]["evaluator"]) == {"E1"}
    assert "age is blank" in " ".join(tables["coefficients"]["term"])


@pytest.mark.parametrize("since", [0, 600])
def test_blanks_that_are_one_evaluators_habit_are_set_aside_all_the_same(since, tmp_path):
    tables = analyse(cohort(tmp_path, lambda frame, _: (frame["by"] == "E0") & (frame.index >= since))).tables
    assert counts_by_disposition(tables["accounting"])["covariate_present:age"] == (800 - since) // 10
    assert set(tables["flags"]["evaluator"]) == {"E1"}


def test_an_ear_column_that_only_some_files_have_is_not_needed(tmp_path):
    (tmp_path / "a.csv").write_text("id,by,y,ear\n1,AB,5,L\n")
    (tmp_path / "b.csv").write_text("id,by,y\n2,AB,5\n")
    study = study_in(tmp_path, MINIMAL, extract={"path": "*.csv", "files": "all", "settle_seconds": 0})
    found = read_measurements(fetch(study, tmp_path), study).extract_columns
    assert [needs for _, needs in headers_and_needs(found, study)] == [("id", "by", "y")] * 2
