"""The manual's commands, typed in order as a reader would."""

import contextlib
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
import tomlkit
import typer

from evalqc.cli import app
from evalqc.flows.runtime.server import connected
from evalqc.study.settings import parse_study
from support import ROOT
from support.studies import STUDY, call_cli, small_extract


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / f"{page}.md").read_text(), re.MULTILINE | re.DOTALL)


FOLLOWED_IN_ORDER = [
    "tutorial",
    "guides/cases",
    "guides/report",
    "guides/audit",
    "reference/commands",
    "methods/paper",
    "guides/store",
]
# The servers never return, and are run by tests of their own.
ADDED = {"serve": ["--help"], "web": ["--help"], "erase": ["--yes"]}
ELSEWHERE = {"demo", "simulate", "accept-loss", "start-afresh", "impact"}


def add_settings(file, text):
    study = tomlkit.parse(file.read_text())
    for name, section in tomllib.loads(text).items():
        study.setdefault(name, {}).update(section)
    file.write_text(tomlkit.dumps(study))


def test_the_manual_can_be_followed(tmp_path, prefect_server, mailbox):
    extract = small_extract()
    extract[extract["test_date"] < "2025-11-15"].to_csv(tmp_path / "export.csv", index=False)
    typed = []
    secrets = {"QC_ALERT_URL": mailbox.url(), "QC_WEB_SECRET": "a-secret-for-this-test-only-0123456789"}
    with contextlib.chdir(tmp_path), connected({**prefect_server, **secrets}):
        for page in FOLLOWED_IN_ORDER:
            for language, text in blocks(page):
                if language == "toml":
                    add_settings(tmp_path / "study.toml", text)
                elif language == "python":
                    subprocess.run([sys.executable, "-c", text], check=True)
                elif language == "sh":
                    for _, *arguments in map(shlex.split, text.splitlines()):
                        result = call_cli(*arguments, *ADDED.get(arguments[0], []))
                        assert result.code == 0, (arguments, result.err)
                        typed.append(arguments[0])
    assert set(typer.main.get_command(app).commands) - set(typed) == ELSEWHERE
    assert len(mailbox.messages) == 1
    assert (tmp_path / "affected.csv").exists()


@pytest.mark.parametrize(
    "page", ["reference/study-file", "guides/alerts", "guides/operations", "reference/speed", "methods/patterns"]
)
def test_the_settings_shown_load(page, tmp_path):
    examples = [tomllib.loads(text) for language, text in blocks(page) if language == "toml"]
    assert [parse_study(tomllib.loads(STUDY) | example, tmp_path / "study.toml") for example in examples]
