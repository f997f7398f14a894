import hashlib
import json
import multiprocessing

import pytest
from filelock import FileLock
from hypothesis import given
from hypothesis import strategies as st

from evalqc.errors import AuditError
from evalqc.study.store.ledger import Ledger


def reopened(folder):
    return Ledger(folder, FileLock(folder / "lock"), screen=lambda texts: None)


def ledger_of(folder, count):
    ledger = reopened(folder)
    ledger.create()
    for number in range(count):
        ledger.append("note", text=f"entry {number}")
    return ledger


@given(texts=st.lists(st.text(), min_size=1, max_size=3))
def test_any_text_comes_back_and_the_documented_recipe_gives_the_hashes(tmp_path_factory, texts):
    folder = tmp_path_factory.mktemp("ledger")
    ledger = ledger_of(folder, 0)
    for text in texts:
        ledger.append("note", text=text)
    assert [entry.data["text"] for entry in reopened(folder).entries()] == texts
    previous = "0" * 64
    for line in (folder / "ledger.jsonl").read_text().splitlines():
        assert json.loads(line)["previous"] == previous
        previous = hashlib.sha256((line.rpartition(',"hash":')[0] + "}").encode()).hexdigest()
        assert json.loads(line)["hash"] == previous


@given(place=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255))
def test_a_change_to_any_byte_is_found(tmp_path_factory, place, flip):
    folder = tmp_path_factory.mktemp("ledger")
    ledger_of(folder, 3)
    content = bytearray((folder / "ledger.jsonl").read_bytes())
    content[int(place * len(content))] ^= flip
    (folder / "ledger.jsonl").write_bytes(content)
    with pytest.raises(AuditError):
        reopened(folder).entries()


@pytest.mark.parametrize("order", [[0, 2], [1, 2], [0, 1], [], [1, 0, 2], [0, 1, 1, 2], [0, 1, 2, 2]])
def test_removed_repeated_and_reordered_entries_are_found(tmp_path, order):
    ledger_of(tmp_path, 3)
    lines = (tmp_path / "ledger.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "ledger.jsonl").write_bytes(b"".join(lines[number] for number in order))
    with pytest.raises(AuditError):
        reopened(tmp_path).append("note")


def test_a_torn_last_line_is_dropped_on_the_record(tmp_path):
    ledger_of(tmp_path, 1)
    with (tmp_path / "ledger.jsonl").open("ab") as file:
        file.write(b'{"number":2,"for')
    reopened(tmp_path).append("note")
    assert [entry.kind for entry in reopened(tmp_path).entries()] == ["note", "torn_entry_dropped", "note"]


def test_writers_in_several_processes_keep_one_chain(tmp_path):
    ledger_of(tmp_path, 0)

    def write():
        ledger = reopened(tmp_path)
        for _ in range(15):
            ledger.append("note")

    writers = [multiprocessing.get_context("fork").Process(target=write) for _ in range(3)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert len(reopened(tmp_path).entries()) == 45
