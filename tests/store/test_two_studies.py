"""A store belongs to one study, wherever its file goes."""

import pytest

from evalqc.study.settings import load_study
from support.studies import call_cli

COMMANDS = [
    ["run"],
    ["cases"],
    ["case", "1", "acknowledge"],
    ["history"],
    ["verify"],
    ["web", "--port", "0"],
    ["pause", "--until", "2099-01-01", "--why", "Holidays"],
    ["close-out", "--output", "never-written.zip", "--why", "Done"],
]


def another_study(study, file, store="qc"):
    text = study.text.replace("Test study", "Trial").replace("extract.csv", "trial.csv")
    file.parent.mkdir(exist_ok=True)
    file.write_text(f"{text}\n[store]\npath = '{store}'\n")
    study.extract.to_csv(file.with_name("trial.csv"), index=False)
    return file


def is_refused(file):
    result = call_cli("cases", file)
    assert result.code == (2 if "belongs to" in result.err else 0), result.err
    return bool(result.code)


def test_no_command_touches_the_store_of_the_study_beside_it(flagged):
    trial, head = another_study(flagged, flagged.folder / "trial.toml"), flagged.store.ledger.head()
    for name, *arguments in COMMANDS:
        result = call_cli(name, trial, *arguments)
        assert result.code == 2, name
        assert "belongs to study.toml. Give trial.toml another `path`" in result.err, name
    assert flagged.store.ledger.head() == head
    assert not is_refused(flagged.file)


def test_a_study_in_another_folder_is_refused_too(flagged):
    assert is_refused(another_study(flagged, flagged.folder / "trial" / "study.toml", store="../qc"))
    assert not is_refused(flagged.file)


def test_a_renamed_file_keeps_its_store_even_from_a_newcomer_with_its_old_name(flagged):
    renamed = flagged.file.rename(flagged.folder / "hearing.toml")
    assert not is_refused(renamed)
    assert is_refused(another_study(flagged, flagged.folder / "trial.toml"))
    assert is_refused(another_study(flagged, flagged.file))
    assert not is_refused(renamed)


@pytest.mark.parametrize("name", ["Test study", "Another name"])
def test_a_moved_file_keeps_its_store(flagged, name):
    moved = flagged.folder / "settings" / "hearing.toml"
    moved.parent.mkdir()
    moved.write_text(flagged.text.replace("Test study", name) + "[store]\npath = '../qc'\n")
    flagged.file.unlink()
    assert not is_refused(moved)


def test_a_new_name_keeps_the_store_beside_a_backup_and_another_programs_settings(flagged):
    flagged.file.with_name("backup.toml").write_text(flagged.text)
    flagged.file.with_name("pyproject.toml").write_text("[project]\nname = 'analysis'\n")
    assert not is_refused(flagged.file.with_name("backup.toml"))
    flagged.file.write_text(flagged.text.replace("Test study", "Hearing"))
    assert not is_refused(flagged.file)


def test_init_picks_a_free_store_and_a_replaced_file_keeps_its_own(flagged):
    def store_after_init(name, *arguments):
        result = call_cli("init", flagged.folder / "extract.csv", "--output", flagged.folder / name, *arguments)
        assert result.code == 0, result.err
        return load_study(flagged.folder / name).store.path

    assert store_after_init("trial.toml") == "qc-trial"
    assert store_after_init("study.toml", "--force") == "qc"
    assert store_after_init("third.toml", "--set", "store.path=elsewhere") == "elsewhere"


def test_one_look_with_another_study_file_needs_no_store(flagged):
    trial = another_study(flagged, flagged.folder / "trial.toml")
    assert call_cli("detect", trial.with_name("trial.csv"), "--study", trial).code == 0
