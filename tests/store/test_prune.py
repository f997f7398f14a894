import datetime as dt
import shutil

import pytest

from evalqc.study.store import retention
from evalqc.study.store.pending import finish_amendment
from evalqc.study.store.verification import verify_store


def folders(study):
    return [study.store.runs / run["run_id"] for run in study.json("history")["runs"]]


def are_whole(study):
    return [(folder / "measurements.parquet").exists() for folder in folders(study)]


def let_days_pass(monkeypatch, days):
    class Later(dt.datetime):
        @classmethod
        def now(cls, tz=None):
            return dt.datetime.now(tz) + dt.timedelta(days=days)

    monkeypatch.setattr(retention, "dt", type("dt", (), {"datetime": Later, "timedelta": dt.timedelta, "UTC": dt.UTC}))


def test_verdicts_the_last_run_and_a_cases_run_stay(lived):
    _, middle, _ = folders(lived)
    head, shown = lived.store.ledger.head(), lived.json("show", middle.name)
    assert "until you say for how long" in lived.command("prune").out
    assert lived.json("prune", "--keep-days", 1)["runs"] == {}
    assert list(lived.json("prune", "--keep-days", 0, "--dry-run")["runs"]) == [middle.name]
    assert lived.store.ledger.head() == head

    assert lived.json("prune", "--keep-days", 0)["extracts"] == []  # the last run read the same one
    assert are_whole(lived) == [True, False, True]
    assert lived.command("verify", "--head", head).code == 0
    assert all(lived.json("show", middle.name)[key] == shown[key] for key in ("findings", "flagged", "accounting"))
    assert [run["pruned"] for run in lived.json("history")["runs"]] == [False, True, False]
    assert "were pruned on" in lived.command("replay", middle.name).err
    assert f"{middle.name}/report.html" not in (lived.store.path / "index.html").read_text()
    assert lived.json("prune", "--keep-days", 0)["runs"] == {}

    shutil.copy(folders(lived)[2] / "measurements.parquet", middle)
    (middle / "flags.parquet").unlink()
    assert [problem.split("/")[-1] for problem in verify_store(lived.store).problems] == [
        "flags.parquet has been removed.",
        "measurements.parquet has been added.",
    ]


def test_the_nightly_run_applies_retention_and_a_dropped_extract_can_return(lived, monkeypatch):
    whole = lived.extract
    lived.configure(store={"keep_days": 10}).write(whole.head(299))
    let_days_pass(monkeypatch, 11)
    lived.good_night()
    assert (are_whole(lived), len(list(lived.store.extracts.iterdir()))) == ([True, False, False, True], 2)
    lived.write(whole)
    lived.good_night()
    assert are_whole(lived) == [True, False, False, False, True]
    assert lived.json("verify")["verified"]


def test_an_edited_run_is_left_as_evidence(lived):
    (folders(lived)[1] / "report.html").write_text("edited")
    assert lived.command("prune", "--keep-days", 0).code == 5
    assert (are_whole(lived), lived.command("verify").code) == ([True] * 3, 5)


@pytest.mark.parametrize("content", ["%PDF Jane Doe", "name,street\nJane Doe,High Street\n"])
def test_a_file_that_cannot_be_read_is_not_kept(lived, files_holding, content):
    (lived.folder / "extract.csv").write_text(content)
    assert lived.night().error
    assert files_holding(lived, "Jane Doe") == []
    assert [source["name"] for source in lived.json("show")["refused_sources"]] == ["extract.csv"]
    assert lived.json("verify")["verified"]


def test_a_file_that_validation_refused_is_kept_for_a_while(lived, files_holding, monkeypatch, copy_of):
    good = lived.extract
    lived.write(good.assign(R8000="n/k?", surname="Wrong export"))
    assert lived.night().summary["status"] == "stopped"
    assert lived.json("prune")["runs"] == {}  # someone may still have to find out what is wrong with it
    lived.write(good)
    lived.good_night()
    assert len(files_holding(lived, "Wrong export")) == 1

    asked = copy_of(lived)
    asked.json("prune")
    let_days_pass(monkeypatch, 31)
    lived.good_night()
    for study in (asked, lived):
        assert (files_holding(study, "Wrong export"), are_whole(study)[:5]) == ([], [True, True, True, False, True])
        assert (folders(study)[3] / "report.html").exists()
        assert study.json("verify")["verified"]


def test_a_kill_at_any_point(lived, states_during):
    lived.write(lived.extract.head(299))
    lived.good_night()
    states = states_during(lived, lambda: lived.json("prune", "--keep-days", 0))
    outcomes = set()
    for state in states:
        assert verify_store(state.store).problems == []
        finish_amendment(state.store)
        result = verify_store(state.store)
        assert (result.problems, result.notes) == ([], [])
        outcomes.add(result.files)
    assert len(states) > 20
    assert len(outcomes) == 2
    assert min(outcomes) == verify_store(lived.store).files
