"""`analysis-data --layout extract`: the study's own table comes back whole."""

import datetime as dt
import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import evalqc
from evalqc.extract.sources import fetch
from evalqc.extract.whole_table import read_whole_table
from evalqc.followup.exports.statistical_files import PROGRAMS, Codebook, to_statistical_file
from evalqc.study.settings import parse_study
from support.cohort import case_of

READERS = {
    "csv": lambda path: pd.read_csv(path, dtype={"postcode": str}),
    "parquet": pd.read_parquet,
    "dta": pd.read_stata,
    "sav": lambda path: pyreadstat.read_sav(str(path))[0],
}
SMALL = '[columns]\nparticipant = "id"\nevaluator = "by"\n[outcomes]\ny = "y"\n[extract]\nsettle_seconds = 0\n'


def export(study, output, *more):
    result = study.command("analysis-data", "--layout", "extract", "--output", output, *more)
    assert result.code == 0, result.err
    return READERS[output.suffix[1:]](output)


def whole(folder, extract, **files):
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    study = parse_study(tomllib.loads(SMALL + extract), folder / "study.toml")
    (folder / "fetched").mkdir()
    return read_whole_table(fetch(study, folder / "fetched"), study)


def written(rows, suffix, folder, codebook=None):
    path = folder / f"out{suffix}"
    path.write_bytes(to_statistical_file(rows, PROGRAMS[suffix], codebook or Codebook()))
    return getattr(pyreadstat, f"read_{suffix[1:]}")(str(path), user_missing=True)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", READERS)
def test_every_row_and_column_comes_back(confirmed, copy_of, tmp_path, suffix):
    study = copy_of(confirmed)
    back, extract = export(study, tmp_path / f"back.{suffix}"), study.extract
    assert list(back)[: extract.shape[1]] == list(extract)
    for name in extract.columns.drop(["test_date", "remark"]):
        assert back[name].tolist() == extract[name].tolist()
    assert (pd.to_datetime(back["test_date"]) == extract["test_date"].to_numpy()).all()
    assert set(back["remark"]) == {"'=1+1" if suffix == "csv" else "=1+1"}
    assert study.store.ledger.entries()[-1].data["rows"] == len(extract)

    taken_off = back["L8000"].replace({666: 120, 888: np.nan}) - back["L8000_adjusted"]
    by_mark = taken_off.groupby([back["L8000_mark"], back["audiologist"]]).mean()
    assert by_mark["adjusted"].to_dict() == pytest.approx({"A03": 15, "A07": 25}, abs=4)
    assert set(by_mark["as recorded"]) == {0}
    assert back["L8000_adjusted"].isna().tolist() == (extract["L8000"] == 888).tolist()
    in_second = back[back["fault_window"] == f"case {case_of(study, 'A07')}"]
    assert set(in_second["R1000_mark"].dropna()) - {""} == {"in window"}
    assert (
        in_second["R1000_adjusted"]
        .dropna()
        .eq(in_second["R1000"].drop(in_second.index[in_second["R1000"] == 888]))
        .all()
    )


@pytest.mark.slow
@pytest.mark.parametrize("columns", ["all", "used"])
def test_the_erased_stay_out_though_the_extract_still_has_them(confirmed, copy_of, tmp_path, columns):
    study = copy_of(confirmed).configure(store={"columns": columns})
    gone = study.extract["participant"].iloc[3]
    if columns == "used":
        study.good_night()
    erased = study.command("erase", "--participant", gone, "--why", "Withdrew consent", "--yes")
    assert erased.code == 0, erased.err
    back, others = export(study, tmp_path / "back.csv"), study.extract[study.extract["participant"] != gone]
    assert (
        back[["participant", "postcode"]].to_numpy().tolist() == others[["participant", "postcode"]].to_numpy().tolist()
    )
    opened = evalqc.open_study(study.file)
    assert gone not in set(opened.measurements()["participant"])
    assert opened.impact("noise_job", outcome="Referral").estimates["measurements"][0] == len(others)

    study.write(others)
    result = study.command("analysis-data", "--layout", "extract", "--output", tmp_path / "later.csv")
    assert (result.code, "has changed since run" in result.err) == ((2, True) if columns == "used" else (0, False))


def test_files_are_stacked_and_a_correction_replaces_its_row(tmp_path):
    table = whole(
        tmp_path,
        'path = "week*.csv"\nfiles = "all"\norder_by = "name"\nwhere = { arm = "a" }',
        week1="A title\n\nid,by,y,arm,Old note\n1,A,10,a,x\n2,A,11,a,y\n3,B,12,b,z\n",
        week2="by;id;Y;arm;old_note;new\nA;2;11,5;a;;1.234,5\nB;4;NR;a;1,2 and 3;7\n",
    )
    assert table.spelled().fillna("").to_csv(index=False).splitlines() == [
        "id,by,y,arm,Old note,new",
        *("1,A,10,a,x,", "3,B,12,b,z,", "2,A,11.5,a,,1234.5", '4,B,NR,a,"1,2 and 3",7'),
    ]
    assert table.outcome_columns == {("y", None): "y"}


def test_a_joined_table_adds_its_columns_but_no_row(tmp_path):
    join = 'path = "x.csv"\n[extract.join]\npath = "people.csv"'
    table = whole(tmp_path, join, x="id,by\n1,A\n2,A\n1,B\n5,B\n", people="id,y,job\n2,20,b\n1,10,a\n1,10,a\n9,90,c\n")
    assert table.spelled().fillna("").to_csv(index=False).split() == [
        "id,by,y,job",
        "1,A,10,a",
        "2,A,20,b",
        "1,B,10,a",
        "5,B,,",
    ]


def test_joined_columns_that_disagree_are_not_guessed(tmp_path):
    join = 'path = "x.csv"\n[extract.join]\npath = "people.csv"'
    table = whole(tmp_path, join, x="id,by\n1,A\n", people="id,y,job\n1,10,a\n1,10,b\n")
    assert (list(table.columns), len(table.notes)) == (["id", "by", "y"], 1)


def test_only_what_loses_nothing_becomes_a_number_or_a_date(tmp_path):
    cells = {
        "id": ("1e5", "2e5", "str"),
        "by": ("7", "8", "Int64"),
        "y": ("1.5", "NA", "float64"),
        "zip": ("01234", "91234", "str"),
        "phone": ("+4420", "+4421", "str"),
        "barcode": ("12345678901234567", "1", "str"),
        "initials": ("NA", "JB", "str"),
        "day": ("2025-01-31", "", "datetime64[us]"),
        "no_day": ("2025-02-31", "2025-02-01", "str"),
    }
    text = pd.DataFrame({name: each[:2] for name, each in cells.items()}).to_csv(index=False)
    typed = whole(tmp_path, 'path = "x.csv"', x=text).typed()
    assert typed.dtypes.astype(str).to_dict() == {name: each[2] for name, each in cells.items()}
    assert typed["initials"].tolist() == ["NA", "JB"]


@pytest.mark.parametrize(
    ("suffix", "code", "declared"),
    [(".sav", 99.0, {"missing_ranges": {"job": [99.0]}}), (".dta", "b", {"missing_user_values": {"job": ["b"]}})],
)
def test_a_statistical_file_keeps_its_labels_missing_codes_and_text(tmp_path, suffix, code, declared):
    rows = pd.DataFrame({"id": ["1", "2", "3"], "by": "A", "y": [1.5, 2.5, None], "job": [1.0, 2.0, code]})
    labels = {"job": {1: "farm", 2: "mill"}}
    getattr(pyreadstat, f"write_{suffix[1:]}")(
        rows, str(tmp_path / f"x{suffix}"), variable_value_labels=labels, **declared
    )
    table = whole(tmp_path, f'path = "x{suffix}"')
    assert table.typed()["job"].isna().tolist() == [False, False, True]
    back, about = written(table.typed(), suffix, tmp_path, Codebook(table.labels, table.declared_missing()))
    assert (back["id"].tolist(), back["job"].tolist()) == (["1", "2", "3"], [1, 2, code])
    assert about.variable_value_labels == labels
    assert "job" in about.missing_ranges | about.missing_user_values


@pytest.mark.parametrize("suffix", PROGRAMS)
def test_awkward_names_and_cells_fit_stata_and_spss(tmp_path, suffix):
    long_name = "Hearing threshold of the right ear at 4 kHz, in dB HL, measured with insert earphones"
    names = [
        "4 kHz",
        "a b",
        "a_b",
        "A_B",
        "with",
        "Größe",
        "聴力",
        "年齢",
        long_name + "_adjusted",
        long_name + "_mark",
    ]
    rows = pd.DataFrame({name: [place, place] for place, name in enumerate(names)}).assign(
        text=["Zoë 聴 " + "x" * 3000, None],
        day=pd.to_datetime(["2025-01-31", None]),
        moment=pd.to_datetime(["2025-01-31 10:30", None]),
        large=[2**40, 1],
        truth=pd.array([True, None]),
        nothing=pd.Series([None, None], dtype="str"),
        no_day=pd.to_datetime([None, None]),
    )
    back, about = written(rows, suffix, tmp_path)
    assert back.iloc[0].tolist()[:-1] == [
        *range(10),
        *(rows["text"][0], dt.date(2025, 1, 31), pd.Timestamp("2025-01-31 10:30"), 2**40, 1, ""),
    ]
    assert about.column_names[:8] == ["v_4_kHz", "a_b_3", "a_b", "A_B_2", "v_with", "Groe", "v", "v_2"]
    assert about.column_names[9].endswith("_mark")
    assert about.column_labels[:2] == ["4 kHz", "a b"]
    assert list(written(rows[:0], suffix, tmp_path)[0]) == about.column_names
