import csv
import grp
import hashlib
import json
import os
import shutil
import stat

import pandas as pd
import pyarrow.parquet as pq
import pytest

from evalqc.study.store.artifacts import SCHEMAS
from support.studies import StudyOnDisk


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Two complete runs, then one that found no extract."""
    study = StudyOnDisk(tmp_path_factory.mktemp("original"))
    study.good_night("2025-06-30")
    study.good_night()
    (study.folder / "extract.csv").unlink()
    assert study.night().summary["status"] == "failed"
    return study


@pytest.fixture
def study(original, tmp_path):
    """A copy in another place, as after a move or a restore."""
    shutil.copytree(original.folder / "qc", tmp_path / "qc")
    return StudyOnDisk(tmp_path)


def first_run(store):
    return store / "runs" / json.loads((store / "ledger.jsonl").read_text().splitlines()[1])["data"]["run_id"]


def grow(path):
    path.write_bytes(path.read_bytes() + b" ")


def swap(one, other):
    one.rename(one.with_name("aside"))
    other.rename(one)
    one.with_name("aside").rename(other)


def edit_table_and_manifest(store):
    table, manifest = first_run(store) / "flags.parquet", first_run(store) / "manifest.json"
    before = hashlib.sha256(table.read_bytes()).hexdigest()
    grow(table)
    manifest.write_text(manifest.read_text().replace(before, hashlib.sha256(table.read_bytes()).hexdigest()))


TAMPERING = {
    "edit a table": lambda store: grow(first_run(store) / "effects.parquet"),
    "edit a table and its manifest": edit_table_and_manifest,
    "edit a report": lambda store: grow(first_run(store) / "report.html"),
    "edit the latest page": lambda store: grow(store / "latest.html"),
    "edit an extract": lambda store: grow(next((store / "extracts").iterdir())),
    "remove a table": lambda store: (first_run(store) / "quarantine.parquet").unlink(),
    "remove a run": lambda store: shutil.rmtree(first_run(store)),
    "remove an extract": lambda store: next((store / "extracts").iterdir()).unlink(),
    "remove the ledger": lambda store: (store / "ledger.jsonl").unlink(),
    "remove the head": lambda store: (store / "ledger.head").unlink(),
    "remove the format": lambda store: (store / "store.json").unlink(),
    "add a file to a run": lambda store: (first_run(store) / ".extra.partial").touch(),
    "add a run": lambda store: shutil.copytree(first_run(store), store / "runs" / "20250101-000000-aaaa"),
    "add an extract": lambda store: (store / "extracts" / ("a" * 64)).touch(),
    "add a file to the store": lambda store: (store / "notes.txt").touch(),
    "swap two runs": lambda store: swap(*sorted((store / "runs").iterdir())[:2]),
    "swap two tables": lambda store: swap(first_run(store) / "flags.parquet", first_run(store) / "watch.parquet"),
}


@pytest.mark.parametrize("tamper", TAMPERING.values(), ids=TAMPERING)
def test_verify_finds_tampering(study, tamper):
    assert study.command("verify").code == 0
    tamper(study.folder / "qc")
    result = study.command("verify", "--json")
    assert result.code == 5
    assert not json.loads(result.out).get("verified")


def test_a_store_rolled_back_whole_shows_only_against_an_outside_head(study, original):
    later_head = study.good_night()["ledger_head"]
    assert study.command("verify", "--head", later_head).code == 0
    shutil.rmtree(study.folder / "qc")
    shutil.copytree(original.folder / "qc", study.folder / "qc")
    assert study.command("verify").code == 0
    assert study.command("verify", "--head", later_head).code == 5


def test_a_run_refuses_a_broken_ledger_and_staff_hear_of_it(study, mailbox):
    study.configure(alerts={"to": [mailbox.url()]})
    ledger = study.folder / "qc" / "ledger.jsonl"
    ledger.write_text(ledger.read_text().replace("A03", "A04"))
    assert study.night().error.exit_code == 5
    assert "has been edited" in mailbox.bodies[0]


def test_every_run_leaves_every_table_typed_and_versioned(original):
    for folder in (original.folder / "qc" / "runs").iterdir():
        for name, schema in SCHEMAS.items():
            stored = pq.read_schema(folder / f"{name}.parquet")
            assert stored.metadata[b"evalqc.format"] == b"1"
            assert [stored.field(field.name).type for field in schema] == schema.types


def test_an_extract_is_kept_once_under_its_hash(study):
    (kept,) = (study.folder / "qc" / "extracts").iterdir()
    assert kept.read_bytes() == (study.folder / "extract.csv").read_bytes()
    assert kept.name == hashlib.sha256(kept.read_bytes()).hexdigest()


def test_history_show_and_the_index_include_failed_runs(study):
    runs = study.json("history")["runs"]
    assert [(run["status"], run["flagged"]) for run in runs] == [("complete", ["A03"])] * 2 + [("failed", [])]
    assert study.json("show", runs[0]["run_id"])["as_of"] == "2025-06-30"
    assert "extract.csv" in study.command("show", "latest").out
    index = (study.folder / "qc" / "index.html").read_text()
    assert all(f"runs/{run['run_id']}/report.html" in index for run in runs)
    assert study.command("show", "nonsense").code == 2


def test_the_ledger_exports_as_csv_with_actor_and_time(study):
    study.command("case", 1, "note", "--why", "=1+1")
    assert study.command("history", "--csv", study.folder / "ledger.csv").code == 0
    rows = list(csv.DictReader((study.folder / "ledger.csv").read_text("utf-8-sig").splitlines(keepends=True)))
    assert len(rows) == len(study.store.ledger.entries())
    assert all(row["actor"] and row["time_utc"].endswith("+00:00") for row in rows)
    assert not any(cell.startswith("=") for row in rows for cell in row.values())


def test_a_settings_change_is_recorded_with_its_old_value(study):
    study.configure(detection={"alpha": 0.01}).good_night()
    changes = study.store.ledger.of_kind("settings_changed")[-1].data["changes"]
    assert changes == {"detection.alpha": {"from": 0.05, "to": 0.01}}


@pytest.mark.parametrize("engine", ["structured", "statsmodels"])
def test_replay_uses_what_was_stored_and_not_todays_files(study, engine):
    study.configure(detection={"method": "paper"})
    (study.folder / "extract.csv").unlink()
    assert study.json("replay", first_run(study.folder / "qc").name, "--engine", engine)["matches"]


def test_replay_notices_a_result_that_differs(study, monkeypatch):
    from evalqc.tasks import pipeline

    fit_study = pipeline.fit_study
    monkeypatch.setattr(
        pipeline, "fit_study", lambda rows, options: fit_study(rows.assign(value=rows["value"] + 0.1), options)
    )
    result = study.command("replay", first_run(study.folder / "qc").name)
    assert result.code == 5
    assert "DIFFERS" in result.out


def test_a_newer_store_is_refused_untouched(study):
    (study.folder / "qc" / "store.json").write_text('{"format": 99}')
    before = (study.folder / "qc" / "ledger.jsonl").read_bytes()
    assert "Upgrade evaluator-qc" in study.command("history").err
    assert study.night().error.exit_code == 2
    assert (study.folder / "qc" / "ledger.jsonl").read_bytes() == before


def permissions(store):
    return {stat.S_IMODE(path.stat().st_mode) for path in [store, *store.rglob("*")]}


def test_the_store_is_private_and_becomes_so_again_after_a_careless_restore(study):
    store = study.folder / "qc"
    assert permissions(store) == {0o700, 0o600}
    for path in [store, *store.rglob("*")]:
        path.chmod(0o755)
    study.good_night()
    assert permissions(store) == {0o700, 0o600}


def test_the_store_can_belong_to_a_group(study):
    study.configure(store={"group": grp.getgrgid(os.getgid()).gr_name}).good_night()
    assert permissions(study.folder / "qc") == {0o2770, 0o660}


def test_a_folder_of_other_things_is_not_taken_over(tmp_path):
    study = StudyOnDisk(tmp_path).configure(store={"path": "."})
    assert "holds other files" in str(study.night().error)


def test_rows_added_changed_and_removed_are_counted_in_any_order(study):
    extract = study.extract.drop(index=[0, 1])
    extract.loc[[5, 6, 7], "R8000"] = 115
    extract.loc[8, "audiologist"] = "A99"
    study.write(pd.concat([extract, extract.tail(1).assign(participant="new")]).sample(frac=1, random_state=0))
    summary = study.good_night()
    assert summary["changes"] == {"added": 1, "changed": 4, "removed": 2}
    assert not summary["unchanged"]
    assert study.good_night()["unchanged"]
    assert not study.configure(detection={"trim": 0.1}).good_night()["unchanged"]


def test_a_damaged_earlier_run_is_told_and_does_not_stop_the_checks(study):
    shutil.rmtree(study.store.runs / study.json("history")["runs"][1]["run_id"])
    summary = study.good_night()
    assert (summary["flagged"], summary["changes"]) == (["A03"], None)
    assert "store_damaged" in [alert["kind"] for alert in summary["alerts"]]


def test_history_names_devices_sites_and_patterns():
    from evalqc.cli.audit import _result

    run = {
        **{"status": "complete", "untested_outcomes": (), "warnings": (), "unchanged": False, "pruned": True},
        **{"flagged": ["A01", "A02"], "flagged_devices": ["A01"], "flagged_sites": ["North"]},
        "patterns": [{"evaluator": "A01", "device": None, "site": None, "pattern": "rounding"}],
    }
    assert _result(run) == "flagged A01 (rounding), A02, device A01, site North; pruned"
