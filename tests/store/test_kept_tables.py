import pandas as pd
import pytest

from evalqc.extract.measurements import load, read_measurements
from evalqc.extract.sources import fetch
from evalqc.study.privacy.erased_list import ErasedList
from evalqc.study.settings import parse_study
from evalqc.tasks.store.kept_extracts import reduce_sources

ROWS = pd.DataFrame(
    {
        "id": [f"P{number:03}" for number in range(12)],
        "who": [1, 2, 3] * 4,
        "day": [f"{number + 10}/03/2025" for number in range(12)],
        "value": [*(number + 0.5 for number in range(10)), None, 99],
        "surname": [f"Name{number}" for number in range(12)],
    }
)
SETTINGS = {"columns": {"participant": "ID", "evaluator": "who", "date": "day"}, "outcomes": {"y": "value"}}


def write_untidy_text(path):
    lines = ROWS.to_csv(index=False, sep=";", decimal=",").splitlines()
    lines[6] += ";one too many"
    path.write_bytes("\n".join(["Exported: März", "", *lines, "", "Total"]).encode("cp1252"))


def write_spss(path):
    import pyreadstat

    labels = {"who": {1: "Ann", 2: "Bo", 3: "Cy"}, "id": {"P002": "Name2"}}
    pyreadstat.write_sav(ROWS, str(path), variable_value_labels=labels, missing_ranges={"value": [99]})


WRITERS = {
    "data.csv": write_untidy_text,
    "data.csv.gz": lambda path: ROWS.to_csv(path, index=False),
    "data.xlsx": lambda path: ROWS.to_excel(path, index=False),
    "data.parquet": ROWS.to_parquet,
    "data.sav": write_spss,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_kept_table_reads_as_its_original_less_the_erased(tmp_path, name):
    WRITERS[name](tmp_path / name)
    study = parse_study({**SETTINGS, "extract": {"path": name, "settle_seconds": 0}}, tmp_path / "study.toml")
    erased = ErasedList(salt="00" * 32)
    erased.add(["P002"], study)
    (tmp_path / "incoming").mkdir()
    (kept,), held = reduce_sources(fetch(study, tmp_path / "incoming"), study, erased)

    original, reduced = load(study), read_measurements([kept], study)
    expected = original.measurements.query("participant != 'P002'").reset_index(drop=True)
    pd.testing.assert_frame_equal(reduced.measurements, expected, check_categorical=False)
    skipped = original.rows_skipped | {"erased participant": 1}
    assert reduced.rows_skipped == skipped
    assert (held, reduced.rows_read, reduced.notes) == ({1}, original.rows_read, original.notes)
    assert pd.read_parquet(kept.path)["surname"].cat.categories.tolist() == ROWS["surname"].drop(2).tolist()
    assert b"Name2" not in kept.path.read_bytes()


def test_a_file_that_was_all_theirs_is_kept_empty(tmp_path):
    ROWS.drop(2).to_csv(tmp_path / "others.csv", index=False)
    ROWS.loc[[2]].to_csv(tmp_path / "P002.csv", index=False)
    extract = {"path": "*.csv", "files": "all", "settle_seconds": 0}
    study = parse_study({**SETTINGS, "extract": extract}, tmp_path / "study.toml")
    erased = ErasedList(salt="00" * 32)
    erased.add(["P002"], study)
    (tmp_path / "incoming").mkdir()
    kept, _ = reduce_sources(fetch(study, tmp_path / "incoming"), study, erased)
    assert sorted(source.name for source in kept) == ["[erased].csv", "others.csv"]
    assert len(read_measurements(kept, study).measurements) == 11


def test_joined_rows_go_if_only_theirs_lead_to_them(tmp_path):
    rows = ROWS.assign(site=["N", "S"] * 6, id=[f"{number // 2:03}" for number in range(12)], visit=range(100, 112))
    rows.drop(columns="surname").to_csv(tmp_path / "data.csv", index=False)
    rows[["visit", "surname"]].assign(age=range(40, 52)).to_csv(tmp_path / "visits.csv", index=False)
    pd.DataFrame({"who": [1, 2, 3], "booth": ["a", "b", "c"]}).to_csv(tmp_path / "staff.csv", index=False)
    joins = [{"path": "visits.csv", "on": "visit"}, {"path": "staff.csv", "on": "who"}]
    columns = {"participant": ["site", "id"], "evaluator": "who", "device": "booth", "covariates": ["age"]}
    extract = {"path": "data.csv", "join": joins, "settle_seconds": 0}
    study = parse_study({**SETTINGS, "columns": columns, "extract": extract}, tmp_path / "study.toml")
    erased = ErasedList(salt="00" * 32)
    erased.add(["N/001"], study)
    (tmp_path / "incoming").mkdir()
    (data, visits, staff), _ = reduce_sources(fetch(study, tmp_path / "incoming"), study, erased)
    assert pd.read_parquet(visits.path)["surname"].tolist() == ROWS["surname"].drop(2).tolist()
    assert staff.path.read_bytes() == (tmp_path / "staff.csv").read_bytes()
    measurements = read_measurements([data, visits, staff], study).measurements
    assert (len(measurements), "S/001" in set(measurements["participant"])) == (11, True)
    assert measurements[["device", "covariate:age"]].notna().all(axis=None)
