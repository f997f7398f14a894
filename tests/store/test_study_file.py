import json

import pytest

from evalqc.errors import SettingsError
from evalqc.study.privacy.redaction import public_settings, target_name
from evalqc.study.settings import load_study
from support.studies import STUDY


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return load_study(tmp_path / "study.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_notepad_may_save_it(tmp_path, encoding):
    assert load(tmp_path, STUDY.replace("Test study", "Hörstudie").replace("\n", "\r\n"), encoding).name == "Hörstudie"


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("[detection]\nalhpa = 0.1", "Did you mean `alpha`"),
        ("[alert]\nto = []", "Did you mean `alerts`"),
        ("alpha = 0.1", r"belongs under \[detection\]"),
        ("[detection]\nalpha = 5", "detection.alpha.*between 0 and 1"),
        ("[detection]\nmethod = 'best'", "'calibrated', 'paper'"),
        ("[schedule]\ncron = 'nightly'", "30 2"),
        ("[schedule]\ntimezone = 'Boston'", "IANA"),
        ('[store]\npath = "C:\\qc"', "forward slashes"),
    ],
)
def test_a_mistake_gets_its_remedy(tmp_path, addition, message):
    with pytest.raises(SettingsError, match=message):
        load(tmp_path, STUDY + addition)


def test_a_name_may_be_in_any_script_but_is_never_garbled(tmp_path):
    name = "Слух\N{NO-BREAK SPACE}2025"
    text = STUDY.replace("Test study", name).replace("\n", "\r")
    assert load(tmp_path, text).name == name
    with pytest.raises(SettingsError, match="Save it as UTF-8"):
        load(tmp_path, text, "cp1251")


def test_min_shift_follows_the_preset(tmp_path):
    assert load(tmp_path, STUDY).min_shift == 3
    assert load(tmp_path, STUDY + "[detection]\nmin_shift = 0").min_shift == 0
    assert load(tmp_path, STUDY.partition("[values]")[0]).min_shift == 0


def test_stored_settings_hold_no_secret(tmp_path):
    alerts = (
        '[alerts]\nto = ["mailtos://qc:hunter2@example.org", "env:HOOK"]\nheartbeat = "https://example.org/hunter2"'
    )
    study = load(tmp_path, STUDY + alerts)
    assert "hunter2" not in json.dumps(public_settings(study)) + repr(study)
    assert public_settings(study)["alerts"]["to"][1] == "env:HOOK"


def test_a_targets_name_follows_its_recipient_and_not_its_password():
    name = target_name("mailtos://qc:old@example.org?to=a@example.org")
    assert name == target_name("mailtos://qc:new@example.org?to=a@example.org")
    assert name != target_name("mailtos://qc:old@example.org?to=b@example.org")
    assert target_name("mailto://h:25?to=a@example.org") != target_name("mailto://h:25?to=b@example.org")
