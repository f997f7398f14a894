"""Whatever was released still holds. Additions pass, unless they are something more that a caller has to give."""

import functools
import json
import tomllib
from pathlib import Path

import pytest
from contract import surface

from evalqc.study.settings import parse_study
from support.studies import StudyOnDisk, call_cli

pytestmark = pytest.mark.slow

RELEASED = Path(__file__).with_name("released")


def read_facts(name):
    lines = (RELEASED / f"{name}.txt").read_text().splitlines()
    return {line for line in lines if line and not line.startswith("#")}


def assert_holds(name, described, accepts=None):
    """Where today's code does not list a value that it takes, `accepts` tries that value."""
    released, today = read_facts(name), set(described)
    null_today = today - {fact.rpartition(" is ")[0] for fact in today} if name.startswith("json") else set()
    lost = sorted(released - today - read_facts("changed-on-purpose"))
    lost = [fact for fact in lost if fact.rpartition(" is ")[0] not in null_today]  # on this data; it has no type
    assert [fact for fact in lost if not (accepts and " takes " in fact and accepts(*fact.split(" takes ")))] == []
    owners = {owner_of(fact) for fact in released}
    demands = [fact for fact in today - released if fact.endswith(" is required") and owner_of(fact) in owners]
    assert demands == []


def owner_of(fact):
    """The command, the function or method, or the section of the study file."""
    first_word = fact.split()[0]
    return first_word if "()" in first_word else first_word.rpartition(".")[0] or first_word


def test_commands_and_their_flags():
    def accepts(option, value):
        command, *flag = option.split()
        columns = ("--evaluator", "audiologist", "--outcome", "R8000", "--participant", "participant")
        return (
            command == "detect" and call_cli(command, surface.SAMPLE / "extract.csv", *columns, *flag, value).code == 0
        )

    assert_holds("commands", surface.describe_commands(), accepts)


def test_study_file_keys():
    def accepts(key, value):
        document = tomllib.loads((surface.SAMPLE / "study.toml").read_text())
        *sections, name = key.split(".")
        section = functools.reduce(lambda parent, child: parent.setdefault(child, {}), sections, document)
        try:
            section[name] = json.loads(value)
            return bool(parse_study(document, surface.SAMPLE / "study.toml"))
        except ValueError:
            return False

    assert_holds("study-file", surface.describe_study_file(), accepts)
    sections = {fact for fact in surface.describe_study_file() if fact.endswith(" is required")}
    assert {fact for fact in sections if "." not in fact} <= read_facts("study-file")


def test_api_arguments_and_results():
    assert_holds("api", surface.describe_api())


def test_the_flow_that_deployments_name():
    assert_holds("flow", surface.describe_flow())


def test_json_keys_and_a_runs_files(tmp_path, webhook):
    study = StudyOnDisk(tmp_path)
    surface.lay_out_study(tmp_path)
    study.good_night()
    study.good_night()
    assert_holds("run-folder", surface.describe_run_folder(study.file))
    assert_holds("json", surface.describe_json(study.file, f"json://{webhook.address}/"))


def test_json_keys_of_the_commands_that_run_flows(tmp_path, prefect_server):
    from evalqc.flows.runtime.server import connected

    with connected(prefect_server):
        assert_holds("json-of-flows", surface.describe_json_of_flows(surface.lay_out_study(tmp_path)))
