import pytest
from hypothesis import given
from hypothesis import strategies as st

from evalqc.study.privacy.id_spotting import IdSpotter
from evalqc.study.store.folder import Store
from support.staged import StagedStudy, shift

IDS = {*map(str, range(1, 5000)), "62161", "P00123", "10-001", "AB 17", "10-15", "PX70732", "A100", "North/881234"}
SPOTTER = IdSpotter(IDS, names=["GSI-A100", "North"])


@pytest.mark.parametrize(
    "text",
    [
        *("Retested P00123.", "(p00123)", "see 10-001's record", "AB 17 came back", "62161 heard nothing"),
        *("participant 12 was retested", "Patient no. 7", "ID: 42", "retested 1042, fine", "participant #2000"),
        *("participant 70732", "PX-70732", "px 70732 withdrew", "saw 70732", "participant 070732", "North/881234"),
        *("participant: 58", "participants 12 and 14", "record ids: 58", "patients 62161 were"),
    ],
)
def test_an_id_is_seen(text):
    assert SPOTTER.find(text)


@pytest.mark.parametrize(
    "text",
    [
        *("10 dB low at 4000 Hz and 8000", "booked for 2025-11-20 at 14:30", "on 3/11/2025", "since March 2025"),
        *("12 participants were retested", "serial 62161", "ticket #1042", "10-15 dB off", "costs $1234", "0.1042"),
        *("booth 2, case 1", "P001234", "retest each participant 2 weeks later", "1,234 rows"),
        *("GSI-A100 was replaced", "a 100 dB tone", "serial 70732"),
        *("Checked the records: 58 were rounded", "Read the record. 12 looked odd", "Of those patients 3 were late"),
    ],
)
def test_ordinary_numbers_pass(text):
    assert not SPOTTER.find(text)


@given(st.text(max_size=30), st.text(max_size=30))
def test_an_id_with_letters_is_seen_in_any_text(before, after):
    assert IdSpotter({"P00123"}).find(f"{before} P00123 {after}")


def test_a_note_with_an_id_is_refused_without_repeating_it(tmp_path):
    staged = StagedStudy(tmp_path)
    staged.stage("2025-12-31", shift(), read=True)
    participant, head = staged.extract["participant"].iloc[3], staged.store.ledger.head()
    for details in (("--why", f"retested {participant}"), ("--why", "done", "--by", participant)):
        result = staged.command("case", 1, "note", *details)
        assert (result.code, participant in result.err, staged.store.ledger.head()) == (2, False, head)
    assert "word 3, “4”" in staged.command("case", 1, "note", "--why", "Rang participant 4 twice").err
    assert staged.command("case", 1, "note", "--why", "A03 reads 10 dB high on D03 at 4000 Hz").code == 0


def test_a_ledger_without_its_screen_takes_nothing_typed(tmp_path):
    with pytest.raises(RuntimeError, match="ScreenedStore"):
        Store.open_for_writing(StagedStudy(tmp_path).settings).ledger.append("started_afresh", why="Anything")


def test_no_command_takes_an_id_into_the_ledger_not_even_an_erased_one(flagged):
    erased, other, third = flagged.extract["participant"][100:103]
    flagged.json("erase", "--participant", erased, "--why", "Consent withdrawn", "--yes")
    head = flagged.store.ledger.head()
    for command in (
        ("restore",),
        ("erase", "--participant", third, "--yes"),
        ("pause", "--until", "2099-01-01"),
        ("close-out", "--output", flagged.folder / "record.zip"),
        ("case", 1, "note"),
    ):
        for text in (other, f"participant {erased[1:].lstrip('0')}", f"p-{erased[1:]}"):
            assert "holds a participant's id" in flagged.command(*command, "--why", f"Asked by {text}").err
    assert (flagged.store.ledger.head(), (flagged.folder / "record.zip").exists()) == (head, False)
