"""A manifest names the version that wrote it. That helps only if the version changes with what is stored."""

import tomllib
from importlib.metadata import metadata

from packaging.specifiers import SpecifierSet
from packaging.version import Version

from evalqc.detect.rule import RULE_VERSION
from evalqc.study.store import artifacts, disk
from support import ROOT

# Add a row with each release. The first two both called themselves 0.1.0.
RELEASED = [
    ("0.1.0", {"store": 1, "tables": 1, "rule": 1}),
    ("0.1.0", {"store": 2, "tables": 1, "rule": 2}),
    ("0.3.0", {"store": 3, "tables": 1, "rule": 3}),
]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_version_rises_when_a_stored_format_or_the_rule_changes():
    today = {"store": disk.FORMAT_VERSION, "tables": artifacts.FORMAT_VERSION, "rule": RULE_VERSION}
    version, (last_version, last) = Version(PROJECT["version"]), RELEASED[-1]
    assert all(today[name] >= last[name] for name in today)
    assert version >= Version(last_version)
    assert today == last or version > Version(last_version), "Raise `version` in pyproject.toml."


def test_no_python_is_allowed_that_great_expectations_refuses():
    ours = SpecifierSet(PROJECT["requires-python"])
    theirs = SpecifierSet(metadata("great-expectations")["Requires-Python"])
    assert [minor for minor in range(30) if f"3.{minor}" in ours and f"3.{minor}" not in theirs] == []
