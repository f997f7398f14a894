"""The extract's sections of the study file, and their page of the manual."""

import json
import re
import tomllib

import pytest

from evalqc.errors import SettingsError
from evalqc.study.settings import extract, outcomes, parse_study
from support import ROOT
from support.extracts import MINIMAL, study_in

MANUAL = (ROOT / "docs" / "reference/extracts.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("example", re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL), ids=lambda text: text[:15])
def test_the_manuals_examples_load_and_survive_the_manifest(example, tmp_path):
    study = study_in(tmp_path, MINIMAL, **tomllib.loads(example))
    assert study != study_in(tmp_path, MINIMAL)
    assert parse_study(json.loads(json.dumps(study.model_dump(mode="json"))), study.file) == study


@pytest.mark.parametrize(
    "section",
    [
        extract.Extract,
        extract.Columns,
        outcomes.Values,
        outcomes.OutcomeSettings,
        extract.Join,
        extract.Sql,
        extract.Redcap,
    ],
)
def test_the_manual_has_every_key(section):
    assert [key for key in section.model_fields if f"`{key}`" not in MANUAL and f"{key} = " not in MANUAL] == []


def test_the_preset_fills_only_what_is_not_set(tmp_path):
    values = study_in(tmp_path, MINIMAL, values={"preset": "audiometry", "maximum": 110}).values
    assert (values.unit, values.minimum, values.maximum, values.step, values.stand_in) == ("dB HL", -10, 110, 5, 110)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('extract.sql = { url = "postgresql://qc:hunter2@db/x", query = "q" }', "holds a password"),
        ('extract.sql = { url = "postgresql://qc:hun/ter2@db/x", query = "q" }', "holds a password"),
        ('extract.sql = { url = "mssql+pyodbc:///?odbc_connect=PWD%3Dhunter2", query = "q" }', "holds a password"),
        ('extract.redcap = { url = "https://example.org/api/", token = "hunter2" }', "must not stand in the file"),
        ('extract.redcap = { url = "http://example.org/api/", token = "env:T" }', "HTTPS"),
        ('extract.redcap = { url = "https://example.org/api/?token=hunter2", token = "env:T" }', "no password"),
        ('extract = { path = "x", sql = { url = "env:U", query = "q" } }', "only one of"),
        ('extract.encoding = "ansi-ish"', "text encoding"),
        ('extract.delimiter = "comma"', "one character"),
        ('extract.date_format = "%d/%m"', '"DMY"'),
        ("outcomes.y = 5", 'should be "COLUMN"'),
        ('outcomes.y = { column = "y", were = { f = 1 } }', "Did you mean `where`"),
        ("values.no_response = [666]", "set no_response_value"),
        ('values = { preset = "audiometry", no_response = 9, missing = 9 }', "not both"),
        ("values = { minimum = 5, maximum = 1 }", "below maximum"),
    ],
)
def test_mistakes_are_explained_without_the_secret(text, message, tmp_path):
    with pytest.raises(SettingsError, match=message) as caught:
        study_in(tmp_path, MINIMAL, **tomllib.loads(text))
    assert "ter2" not in str(caught.value)
