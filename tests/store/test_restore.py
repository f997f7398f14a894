import shutil

import pytest

from evalqc.study.store.witness import witness_path

WHY = ("--why", "The disk failed")


@pytest.fixture
def restored(lived):
    """The store as it was before two notes, with the heads that those gave."""
    backup = shutil.copytree(lived.store.path, lived.folder / "backup")
    lived.lost_heads = []
    for _ in range(2):
        lived.json("case", 1, "note", "--why", "Called the clinic")
        lived.lost_heads.append(lived.store.ledger.head())
    shutil.rmtree(lived.folder / "qc")
    backup.rename(lived.folder / "qc")
    return lived


def verifies(study, head):
    return study.command("verify", "--head", head).code == 0


def test_a_rollback_is_told_once_and_lost_heads_verify_when_it_is_recorded(restored):
    assert "evalqc restore" in restored.good_night()["warnings"][0]
    assert restored.good_night()["warnings"] == []
    assert not any(verifies(restored, head) for head in restored.lost_heads)
    assert "nobody has said why" in restored.json("verify")["notes"][0]

    assert restored.json("restore", *WHY)["lost_heads"] == restored.lost_heads[-1:]
    for head in restored.lost_heads:
        (note,) = restored.json("verify", "--head", head)["notes"]
        assert "lost in the restore" in note
    first, last = (int(head.split("-")[0]) for head in restored.lost_heads)
    assert not any(verifies(restored, f"{number}-{'a' * 64}") for number in (first - 1, last, last + 1))
    assert "Restored from a backup" in restored.command("history", "--ledger").out


def test_when_the_whole_machine_was_restored_the_head_comes_from_an_alert(restored):
    witness_path(restored.settings).unlink()
    assert "was not lost" in restored.command("restore", *WHY, "--head", restored.store.ledger.head()).err
    assert "No lost head is known" in restored.command("restore", *WHY).out
    assert not verifies(restored, restored.lost_heads[1])
    restored.json("restore", *WHY, "--head", restored.lost_heads[1])
    assert verifies(restored, restored.lost_heads[1])


def test_missing_files_can_be_recorded_but_edited_ones_cannot(lived, copy_of):
    middle = lived.json("history")["runs"][1]["run_id"]
    edited = copy_of(lived)
    (edited.store.runs / middle / "report.html").write_text("edited")
    assert edited.command("restore", *WHY, "--accept-missing").code == 5

    shutil.rmtree(lived.store.runs / middle)
    assert lived.command("restore", *WHY).code == 5
    assert list(lived.json("restore", *WHY, "--accept-missing")["files"]) == [f"runs/{middle}/manifest.json"]
    assert lived.json("verify")["verified"]
    assert "recorded as lost" in lived.command("show", middle).err
    assert lived.command("prune", "--keep-days", 0).code == 0


@pytest.mark.parametrize("is_folder_left", [False, True])
def test_a_missing_store_is_refused_until_someone_starts_afresh(lived, mailbox, is_folder_left):
    assert "There is a store" in lived.command("start-afresh", *WHY).err
    shutil.rmtree(lived.configure(alerts={"to": [mailbox.url()]}).folder / "qc")
    if is_folder_left:
        (lived.folder / "qc").mkdir()
    assert lived.night().error.exit_code == 2
    assert "start-afresh" in mailbox.bodies[0]
    assert not any((lived.folder / "qc").glob("*"))
    lived.json("start-afresh", *WHY)
    assert lived.json("verify")["notes"] == []
    assert [entry.kind for entry in lived.store.ledger.entries()] == ["started_afresh"]
