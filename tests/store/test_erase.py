import hashlib
import io
import json
import shutil
import signal
import sys

import pandas as pd
import pytest

from evalqc.study.store.artifacts import read_table
from evalqc.study.store.verification import verify_store
from support.forks import exit_code, fork_cli
from support.studies import StudyOnDisk, small_extract

pytestmark = pytest.mark.slow

WHY = ("--why", "Consent withdrawn")


@pytest.fixture
def person(three_nights):
    return three_nights.extract["participant"][17]


def erase(study, person, *options):
    return study.command("erase", "--participant", person, *WHY, "--yes", *options)


def run_ids(study):
    return [run["run_id"] for run in study.json("history")["runs"]]


def contents(study):
    return {file: file.read_bytes() for file in study.folder.rglob("*") if file.is_file()}


def test_they_leave_every_file_and_nobody_else_does(lived, person, files_holding):
    first = lived.store.runs / run_ids(lived)[0]
    before = read_table(first, "measurements").join(read_table(first, "dispositions"))
    head = lived.store.ledger.head()
    assert len(files_holding(lived, person)) == 5

    result = erase(lived, person, "--by", "the data manager")
    assert (result.code, person in result.out + result.err) == (0, False)
    assert files_holding(lived, person) == files_holding(lived, "Surname0017x") == []
    assert len(files_holding(lived, "Surname0018x")) == 2
    after = read_table(first, "measurements").join(read_table(first, "dispositions"))
    expected = before[before["participant"] != person].reset_index(drop=True)
    pd.testing.assert_frame_equal(after, expected, check_categorical=False)
    assert lived.command("verify", "--head", head).code == 0


def test_the_ledger_has_who_why_and_both_hashes_but_nothing_of_the_id(lived, person):
    before = contents(lived)
    erase(lived, person, "--by", "the data manager")
    (entry,) = lived.store.ledger.of_kind("participant_erased")
    assert (entry.data["by"], entry.data["why"], len(entry.data["files"])) == ("the data manager", WHY[1], 9)
    for path, hashes in entry.data["files"].items():
        file = lived.store.path / path
        assert hashes["old"] == (hashlib.sha256(before[file]).hexdigest() if file in before else None)
        now = file.with_name(hashes["new"]) if path.startswith("extracts") else file
        assert hashes["new"] == hashlib.sha256(now.read_bytes()).hexdigest()
    (fingerprint,) = json.loads((lived.store.path / "erased.json").read_text())["fingerprints"]
    assert fingerprint not in (lived.store.path / "ledger.jsonl").read_text()
    assert "1 participant erased from 8 files" in lived.command("history", "--ledger").out


@pytest.mark.parametrize("answer", ["", "n\n", "y\n"])
def test_it_shows_first_and_asks(lived, person, monkeypatch, answer):
    before = contents(lived)
    monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
    result = lived.command("erase", "--participant", person, *WHY)
    assert result.out.count("This touches 8 files: 2 extracts, and files of 3 runs.") == 1
    assert (result.code, contents(lived) == before) == ((0, False) if answer == "y\n" else (2, True))


def test_verify_still_catches_any_other_edit(lived, person, copy_of):
    table = f"runs/{run_ids(lived)[0]}/measurements.parquet"
    old_table = (lived.store.path / table).read_bytes()
    old_extract = next(lived.store.extracts.iterdir())
    old_extract, old_content = old_extract.name, old_extract.read_bytes()
    erase(lived, person)
    new_extract = next(lived.store.extracts.iterdir()).name
    edits = {
        table: old_table,
        f"extracts/{old_extract}": old_content,
        f"extracts/{new_extract}": b"x",
        "erased.json": b"{}",
    }
    for path, content in edits.items():
        edited = copy_of(lived)
        (edited.store.path / path).write_bytes(content)
        (problem,) = verify_store(edited.store).problems
        assert problem.startswith(path)
    assert edited.night().error.exit_code == 5  # without the list, the run would store them again


def test_erasing_does_not_make_an_edited_file_sound(lived, person, files_holding):
    file = lived.store.runs / run_ids(lived)[0] / "measurements.parquet"
    pd.read_parquet(file).assign(value=0.0).to_parquet(file)
    assert erase(lived, person).code == 0
    assert files_holding(lived, person) == []
    assert [problem.split("/")[-1] for problem in verify_store(lived.store).problems] == [
        "measurements.parquet has been edited."
    ]


def test_a_later_extract_is_stored_without_them_and_staff_are_told_once(lived, person, files_holding, mailbox):
    erase(lived.configure(alerts={"to": [mailbox.url()]}), person)
    extracts = set(lived.store.extracts.iterdir())
    first, second = lived.good_night(), lived.good_night()
    assert (first["rows_read"], first["rows_skipped"]) == (300, {"erased participant": 1})
    assert first["changes"] == {"added": 0, "changed": 0, "removed": 0}
    assert (second["unchanged"], second["warnings"]) == (True, [])
    assert sum("erased participant" in subject for subject in mailbox.subjects) == 1
    assert set(lived.store.extracts.iterdir()) == extracts
    assert (
        first["sources"][0]["received_sha256"]
        == hashlib.sha256((lived.folder / "extract.csv").read_bytes()).hexdigest()
    )
    assert files_holding(lived, person) == []
    assert lived.json("verify")["verified"]
    assert lived.json("replay")["matches"]


def test_replay_says_why_a_touched_run_cannot_match(lived):
    erase(lived, lived.extract["participant"][290])  # who came after the first night
    first, second, _ = run_ids(lived)
    assert lived.json("replay", first)["matches"]
    result = lived.command("replay", second, "--json")
    assert (result.code, json.loads(result.out)["matches"]) == (5, False)
    assert "A participant was erased from it on" in result.err
    assert "A participant was erased from it on" in lived.command("show", second).out


def test_what_is_refused_changes_nothing(lived, person):
    head = lived.store.ledger.head()
    assert "No stored file has a row" in erase(lived, person[:-1]).err
    assert "only in case or spaces" in erase(lived, person.lower()).err
    assert "holds the participant's id" in erase(lived, person, "--why", f"{person} wrote to us").err
    assert "--why" in erase(lived, person, "--why", " ").err
    assert (lived.store.ledger.head(), lived.store.pending.exists()) == (head, False)


def test_twice_several_and_in_advance(lived, person, files_holding):
    erase(lived, person)
    assert "erased already" in erase(lived, person).out
    other = lived.extract["participant"][18]
    assert erase(lived, other, "--participant", "Q9999", "--in-advance").code == 0
    lived.write(pd.concat([lived.extract, lived.extract.tail(1).assign(participant="Q9999")]))
    assert lived.good_night()["rows_skipped"] == {"erased participant": 3}
    assert [files_holding(lived, name) for name in (person, other, "Q9999")] == [[], [], []]
    assert lived.json("verify")["verified"]


def test_with_a_secret_the_store_alone_cannot_confirm_a_guess(lived, person, monkeypatch):
    def guess_is_confirmed():
        kept = json.loads((lived.store.path / "erased.json").read_text())
        guess = hashlib.blake2s(person.encode(), key=bytes.fromhex(kept["salt"]), digest_size=16)
        return guess.hexdigest() in kept["fingerprints"]

    erase(lived, person)
    assert guess_is_confirmed()
    monkeypatch.setenv("QC_ERASURE_SECRET", "a long random text")
    erase(lived.configure(store={"erasure_secret": "env:QC_ERASURE_SECRET"}), lived.extract["participant"][18])
    assert not guess_is_confirmed()
    assert lived.good_night()["rows_skipped"] == {"erased participant": 2}
    monkeypatch.setenv("QC_ERASURE_SECRET", "another")
    assert "It is missing or differs" in str(lived.night().error)


def test_an_id_goes_from_remarks_file_names_shifted_rows_and_other_sheets(tmp_path, files_holding):
    extract = small_extract(participants=120).assign(remark="none")
    person = extract["participant"][3]
    extract.loc[4, "remark"] = f"came with {person}"
    extract.loc[5, "participant"] = f"{person}-B"
    extract.loc[3, "audiologist"] = person
    study = StudyOnDisk(tmp_path, extract)
    with (tmp_path / "extract.csv").open("a") as file:
        file.write(f"x,{extract.loc[[3]].to_csv(index=False, header=False)}")
    study.good_night()
    with pd.ExcelWriter(tmp_path / f"without {person}.xlsx") as workbook:
        extract.drop(index=[3, 4]).to_excel(workbook, sheet_name="Data", index=False)
        extract.loc[[3], ["participant"]].to_excel(workbook, sheet_name="Withdrawn", index=False)
    study.text = study.text.replace('"extract.csv"', '"*.xlsx"\nmax_shrink = 1')
    study.configure().good_night()

    assert erase(study, person).code == 0
    assert files_holding(study, person) == files_holding(study, f"{person}-B") != []
    for file in files_holding(study, person):
        cells = pd.read_parquet(study.store.path / file).astype(str).stack()
        assert set(cells[cells.str.contains(person)]) == {f"{person}-B"}
    assert study.json("verify")["verified"]


def test_a_killed_runs_leftovers_are_reached(lived, person, files_holding):
    from evalqc.study.store.folder import Store
    from evalqc.tasks.lifecycle import prepare_run, start_run

    run = start_run(Store.open_for_writing(lived.settings), lived.settings, None, None)
    prepare_run(run)
    (run.folder / "incoming").mkdir()
    shutil.copy(lived.folder / "extract.csv", run.folder / "incoming" / "extract-1")
    assert erase(lived, person).code == 0
    assert files_holding(lived, person) == []


def test_a_kill_at_any_point(lived, person, states_during, files_holding):
    from evalqc.study.store.pending import finish_amendment

    holding = files_holding(lived, person)
    states = states_during(lived, lambda: erase(lived, person))
    decided = [bool(state.store.ledger.of_kind("participant_erased")) for state in states]
    assert decided.count(False) > 10
    assert decided.count(True) > 10
    for state, is_decided in zip(states, decided, strict=True):
        assert verify_store(state.store).problems == []
        finish_amendment(state.store)  # as the next run, erase or prune begins by doing
        result = verify_store(state.store)
        assert (result.problems, result.notes) == ([], [])
        assert files_holding(state, person) == ([] if is_decided else holding)


@pytest.mark.parametrize("before", ["measurements.parquet", "erased.json"])
def test_an_erasure_that_is_really_killed_is_finished_by_the_next_run(lived, person, files_holding, before):
    arguments = "erase", lived.file, "--participant", person, "--why", "Withdrew consent", "--yes"
    assert exit_code(fork_cli(*arguments, server={}, probes={"KILL_BEFORE": before})) == -signal.SIGKILL
    assert verify_store(lived.store).problems == []
    lived.good_night()
    assert (files_holding(lived, person), lived.json("verify")["notes"]) == ([], [])


@pytest.mark.parametrize("then", ["run", "erase"])
def test_the_next_command_finishes_a_killed_erasure(lived, person, monkeypatch, files_holding, then):
    with monkeypatch.context() as patch:
        patch.setattr("evalqc.tasks.store.erasure.request.finish_amendment", lambda store: None)
        erase(lived, person)
    assert "was cut off" in lived.json("verify")["notes"][0]
    assert lived.good_night() if then == "run" else erase(lived, person).code == 0
    assert (files_holding(lived, person), lived.json("verify")["notes"]) == ([], [])


def test_erasure_changes_no_other_name(study, files_holding):
    extract = study.extract.head(200).replace({"P00007": "A100", "D03": "GSI-A100"})
    extract.loc[20, "audiometer"] = "Spare A100"
    study.write(extract.assign(remark=["Lent GSI-A100 to A100"] + [""] * 199))
    study.good_night()
    study.json("erase", "--participant", "A100", "--why", "Consent withdrawn", "--yes")
    study.good_night()
    for run in study.json("history")["runs"]:
        measurements = pd.read_parquet(study.store.runs / run["run_id"] / "measurements.parquet")
        assert {"GSI-A100", "Spare A100"} <= set(measurements["device"])
        assert "A100" not in set(measurements["participant"])
    assert files_holding(study, "Lent GSI-A100 to [erased]")
    assert files_holding(study, "GSI-[erased]") == files_holding(study, "to A100") == []
