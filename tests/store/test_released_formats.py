import json
import shutil

import pandas as pd
import pytest

from evalqc.study.store.artifacts import SCHEMAS, read_table
from support import ROOT
from support.studies import StudyOnDisk


def copy_of_fixture(name, folder):
    restored = StudyOnDisk(folder)
    shutil.copytree(ROOT / "tests" / "fixtures" / name, folder, dirs_exist_ok=True)
    return restored


@pytest.fixture
def study(tmp_path):
    return copy_of_fixture("store-format-1", tmp_path)


def test_format_1_opens_whole(study):
    assert study.json("verify")["runs"] == 3
    runs = study.json("history")["runs"]
    assert [(run["status"], run["flagged"]) for run in runs] == [
        ("complete", ["A03"]),
        ("stopped", []),
        ("complete", []),
    ]
    assert study.json("show", runs[0]["run_id"])["alerts"][0]["kind"] == "flag"
    (case,) = study.json("cases")["cases"]
    assert (case["evaluator"], case["finding"], case["fixed_on"]) == ("A03", "device-fault", "2025-10-01")
    for run in runs:
        files = list((study.folder / "qc" / "runs" / run["run_id"]).glob("*.parquet"))
        assert len(files) == 20
        for file in files:
            assert set(SCHEMAS[file.stem].names) <= set(read_table(file.parent, file.stem))
    replayed = study.command("replay", runs[0]["run_id"])
    assert (replayed.code, "only partly reproduced" in replayed.out) == (0, True)


def test_format_1_carries_on(study):
    summary = study.good_night("2025-10-03")
    assert (summary["flagged"], summary["changes"]) == ([], {"added": 0, "changed": 0, "removed": 0})
    assert study.json("verify")["runs"] == 4


def test_format_1_can_be_erased_from_and_pruned_and_its_heads_still_verify(study, files_holding):
    heads = [option for entry in study.store.ledger.entries() for option in ("--head", entry.head)]
    person = pd.read_csv(study.folder / "extract.csv")["participant"][0]
    assert len(files_holding(study, person)) == 6
    study.json("erase", "--participant", person, "--why", "Consent withdrawn", "--yes")
    assert files_holding(study, person) == []
    assert json.loads((study.store.path / "store.json").read_text()) == {"format": 4}
    assert study.good_night("2025-10-03")["rows_skipped"] == {"erased participant": 1}
    assert len(study.json("prune", "--keep-days", 0)["runs"]) == 2
    assert study.json("verify", *heads)["notes"] == []
    assert files_holding(study, person) == []


def test_an_upgrade_alone_drops_nothing_that_format_1_stored(study):
    stored = [file for file in study.store.path.rglob("*") if file.is_file()]
    study.configure(store={"keep_refused_days": 0}).good_night("2025-10-03")
    assert all(file.exists() for file in stored)


def test_format_2_opens_whole_and_carries_on(tmp_path, files_holding):
    study = copy_of_fixture("store-format-2", tmp_path)
    assert study.json("verify")["notes"] == []
    runs = study.json("history")["runs"]
    assert [(run["status"], run["flagged"], run["pruned"]) for run in runs] == [
        ("complete", ["A03"], False),
        ("stopped", [], True),
        ("complete", ["A03"], True),
        ("complete", ["A03"], False),
        ("complete", [], False),
    ]
    assert [len(study.json("show", run["run_id"])["amendments"]) for run in runs] == [1, 2, 2, 0, 0]
    (case,) = study.json("cases")["cases"]
    assert (case["evaluator"], case["finding"], case["fixed_on"]) == ("A03", "device-fault", "2025-12-25")
    replayed = json.loads(study.command("replay", "--json").out)["tables"]
    same = {table["table"] for table in replayed if table["matches"]}  # the rule may change; reading and fitting not
    assert {"measurements", "dispositions", "effects", "covariance_factors"} <= same

    summary = study.good_night("2025-12-27")
    assert (summary["rows_skipped"], summary["warnings"]) == ({"erased participant": 1}, [])
    assert files_holding(study, "P00007") == []
    assert study.json("verify")["runs"] == 6


@pytest.mark.parametrize("name", ["store-format-1", "store-format-2"])
def test_an_earlier_format_can_be_exported_and_closed_out(name, tmp_path):
    study = copy_of_fixture(name, tmp_path)
    assert study.json("retest-list", "--output", tmp_path / "retests.csv")["confirmed"] == [1]
    assert set(pd.read_csv(tmp_path / "retests.csv")["evaluators"]) == {"A03"}
    ended = study.json("close-out", "--output", tmp_path / "record.zip", "--why", "Last visit made")
    assert (ended["problems"], ended["still_open"][0][:23]) == ([], "Case 1, audiologist A03")


def test_format_3_opens_whole_and_carries_on(tmp_path):
    study = copy_of_fixture("store-format-3", tmp_path)
    assert (study.json("verify")["runs"], study.night().summary) == (2, None)
    cases = {case["evaluator"]: case for case in study.json("cases", "--all")["cases"]}
    assert [cases["A03"][name] for name in ("began", "ended", "fixed_on")] == ["2025-01-06", "2025-12-21", "2025-12-22"]
    assert (cases["A08"]["corrected_on"], cases["A08"]["cleared_on"]) == ("2025-12-22", "2025-12-23")
    study.json("retest-list", "--output", tmp_path / "retests.csv")
    assert set(pd.read_csv(tmp_path / "retests.csv")["evaluators"]) == {"A03"}

    study.json("resume", "--why", "The study was extended")
    summary = study.good_night("2025-12-24")
    assert summary["alerts"] == []
    assert (summary["paused"], summary["warnings"]) == ([{"site": "South", "until": "2026-01-05"}], [])
    assert study.json("verify")["runs"] == 3


@pytest.mark.parametrize("name", ["store-format-1", "store-format-2"])
def test_an_upgrade_opens_no_case_and_sends_no_alert(name, tmp_path):
    study = copy_of_fixture(name, tmp_path)
    before, last_day = study.json("cases", "--all")["cases"], study.json("history")["runs"][-1]["as_of"]
    assert study.good_night(last_day)["alerts"] == []
    assert study.json("cases", "--all")["cases"] == before


def test_format_4_opens_whole_and_carries_on(tmp_path):
    study = copy_of_fixture("store-format-4", tmp_path)
    cases = {case["evaluator"] or case["device"]: case for case in study.json("cases", "--all")["cases"]}
    assert {name: (case["finding"], case["began"], case["window"]["last"]) for name, case in cases.items()} == {
        "D03": ("device-fault", "2025-01-06", "2025-12-21"),
        "A08": ("intended", None, None),
        "A05": ("cause-not-given", "2025-10-01", "2025-12-22"),
    }
    study.json("retest-list", "--output", tmp_path / "retests.csv")
    assert set(pd.read_csv(tmp_path / "retests.csv")["evaluators"]) == {"A03", "A05"}
    assert (study.good_night("2025-12-24")["alerts"], study.json("verify")["runs"]) == ([], 3)
