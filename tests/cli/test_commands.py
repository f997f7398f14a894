import json
import subprocess
import sys

import pytest
import typer

from evalqc.cli import app
from support import outside_data
from support.studies import call_cli, run_cli

COMMANDS = sorted(typer.main.get_command(app).commands)
BY_OPTIONS = (
    *("--evaluator", "audiologist", "--participant", "participant", "--date", "test_date", "--device", "audiometer"),
    *("--outcome", "1 kHz=R1000,L1000", "--outcome", "8 kHz=R8000,L8000", "--covariates", "age,sex"),
    *("--preset", "audiometry", "--no-response", "666", "--missing", "888"),
)


def detect(*arguments):
    result = call_cli("detect", *arguments, "--json")
    assert result.code == 0, result.err
    return json.loads(result.out)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(command):
    assert f"evalqc {command}" in call_cli(command, "--help").out.partition("Example")[2]


def test_commands_that_run_no_flow_import_neither_prefect_nor_great_expectations(flagged):
    file, extract = str(flagged.file), str(flagged.folder / "extract.csv")
    commands = [["--help"], ["detect", extract, "--study", file, "--report", file + ".html"], ["case", file, "1"]]
    commands += [[name, file] for name in ("history", "show", "verify", "replay", "cases", "backtest")]
    commands += [["init", extract, "--output", file + ".new"]]
    script = f"""
import sys
from evalqc.cli import app
for command in {commands}:
    app(command, standalone_mode=False)
    assert command != ["--help"] or "pandas" not in sys.modules
assert not {{"prefect", "great_expectations"}} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_detect_agrees_with_run_and_stores_nothing(study):
    import pandas as pd

    by_options = detect(study.folder / "extract.csv", *BY_OPTIONS)
    assert by_options == detect(study.folder / "extract.csv", "--study", study.file)
    assert not (study.folder / "qc").exists()
    summary = study.good_night()
    assert by_options["flagged"] == summary["flagged"] == ["A03"]
    stored = pd.read_parquet(f"{summary['run_dir']}/effects.parquet").set_index(["outcome", "evaluator"])["effect"]
    assert {(row["outcome"], row["evaluator"]): row["effect"] for row in by_options["effects"]} == stored.to_dict()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--evaluator", "audiologst", "--outcome", "R1000"), "audiologist"),
        (("--evaluator", "audiologist"), "--outcome"),
        (("--evaluator", "audiologist", "--outcome", "sex"), "neither a number"),
        (("--evaluator", "audiologist", "--outcome", "R1000", "--alpha", "2"), "between 0 and 1"),
        (("--evaluator", "audiologist", "--outcome", "R1000", "--set", "extract.shet=A"), "Did you mean `sheet`"),
        (("--evaluator", "audiologist", "--outcome", "R1000", "--set", "name.x=A"), "SECTION.KEY=VALUE"),
    ],
)
def test_a_mistake_gets_exit_2_and_one_json_document(study, arguments, message):
    result = call_cli("detect", study.folder / "extract.csv", *arguments, "--json")
    assert result.code == 2
    assert message in result.err
    assert message in json.loads(result.out)["failure"]


def test_untestable_is_not_called_fine(study):
    study.write(study.extract.head(12))
    result = call_cli("detect", study.folder / "extract.csv", *BY_OPTIONS)
    assert "Could not test 8 kHz" in result.out
    assert "Nobody is flagged" not in result.out


def test_a_dry_run_stores_and_sends_nothing(study, mailbox):
    study.configure(alerts={"to": [mailbox.url()]})
    assert study.json("run", "--dry-run")["rows_read"] == 600
    study.write(study.extract.assign(R1000=500))
    assert study.command("run", "--dry-run").code == 3
    assert (mailbox.messages, (study.folder / "qc").exists()) == ([], False)


def test_laboratories():
    file = outside_data("evaluators/rmstudy_interlab.csv")
    result = detect(file, "--evaluator", "Lab", "--outcome", "Arsenic", "--spread", "random")
    assert {"Lab9", "Lab28"} <= set(result["flagged"])
    assert len(result["flagged"]) <= 4
    assert result["untested_evaluators"] == ["Lab23", "Lab27", "Lab29"]


def test_psychiatrists_with_visits_as_repeats():
    file = outside_data("evaluators/schizo_panss.csv")
    options = ("--evaluator", "InvestId", "--participant", "Id", "--covariates", "Treat,side")
    result = detect(file, *options, "--outcome", "PANSS=Week1,Week2,Week4,Week6,Week8")
    assert result["untested_outcomes"] == {}
    assert len(result["effects"]) == 198
    assert all((row["participants"] < 5) == (row["status"] == "untestable") for row in result["effects"])


def test_measurers_who_all_see_the_same_children():
    file = outside_data("evaluators/liberia_anthro_standardisation.csv")
    options = ("--evaluator", "eid", "--participant", "cid")
    result = detect(file, *options, "--outcome", "height", "--outcome", "muac")
    assert (result["untested_outcomes"], result["untested_evaluators"]) == ({}, [])
    assert len(result["flagged"]) < 31 / 2


def test_an_untested_evaluator_is_named_with_the_cause(study):
    study.write(
        study.extract.assign(sex=study.extract["audiologist"].isin(["A01", "A02"]).map({True: "f", False: "m"}))
    )
    result = call_cli("detect", study.folder / "extract.csv", *BY_OPTIONS)
    assert "Not yet testable: A01 and A02. Their participants differ too much" in result.out


def test_a_terminal_that_cannot_show_a_name_still_gets_the_verdict(study):
    study.write(study.extract.replace({"A03": "Ł03"}))
    result = run_cli("detect", study.folder / "extract.csv", *BY_OPTIONS, environment={"PYTHONIOENCODING": "cp1252"})
    assert (result.code, "Flagged: Audiologist \\u014103" in result.out) == (0, True)
