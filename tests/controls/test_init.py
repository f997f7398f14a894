"""Setting a device log up, with `init --controls` or by the manual."""

import datetime as dt
import json
import re
import tomllib

import numpy as np
import pandas as pd

from support import ROOT
from support.studies import STUDY, call_cli


def test_a_log_with_the_extracts_names_needs_little_more_than_its_path(with_log):
    study = with_log()
    arguments = (study.folder / "extract.csv", "--output", study.folder / "new.toml")
    result = call_cli("init", *arguments, "--controls", study.folder / "checks.csv", "--set", "controls.tolerance=10")
    assert result.code == 0, result.err
    assert tomllib.loads((study.folder / "new.toml").read_text())["controls"] == {
        "path": "checks.csv",
        "control": "simulator",
        "calibrated": "calibrated",
        "check_every_days": 1,
        "tolerance": 10,
    }
    assert "Read 1,825 rows of the device log, on 5 devices." in result.out


def test_a_log_in_another_form_is_added_to_a_study_file(with_log):
    study = with_log(text="# Ours\n" + STUDY)
    log = study.log[study.log["test_date"].dt.day_of_week == 0]
    ears = [
        pd.DataFrame(
            {
                "Date of check": log["test_date"].dt.strftime("%d %b %Y 08:15"),
                "Serial": log["audiometer"].str.lower(),
                "Listener": "Listener 4711",
                "Last calibration": "2024-11-05",
                "Calibration due": "2025-11-05",
                "Earphone": ear,
                "1000 Hz": log[f"{ear}1000"],
                "8000 Hz": log[f"{ear}8000"],
            }
        )
        for ear in "RL"
    ]
    study.write_log(pd.concat(ears))
    arguments = ("--controls", study.folder / "checks.csv", "--output", study.file)
    found = json.loads(call_cli("init", *arguments, "--json").out)["controls"]
    assert found["settings"] == {
        "path": "checks.csv",
        "date": "Date of check",
        "device": "Serial",
        "side": "Earphone",
        "control": "Listener",
        "listeners": True,
        "calibrated": "Last calibration",
        "outcomes": {"1 kHz": "1000 Hz", "8 kHz": "8000 Hz"},
        "check_every_days": 7,
    }
    assert found["dry_run"]["devices"] == ["D01", "D02", "D03", "D04", "D05"]
    assert study.file.read_text().startswith("# Ours\n")
    assert "4711" not in study.file.read_text() + json.dumps(found)
    assert study.json("run", "--dry-run")["controls"] == found["dry_run"]
    assert "--force" in call_cli("init", *arguments).err
    assert call_cli("init", *arguments, "--force").code == 0
    assert study.settings.controls.device == "Serial"


def test_a_laboratorys_log_gets_its_lots_and_targets(with_log):
    text = STUDY.partition("[outcomes]")[0] + '[outcomes]\nglucose = "R1000"\n'
    study = with_log(text=text)
    log = study.log[["test_date", "audiometer"]].assign(level="high", lot="L77", target=5.5)
    study.write_log(log.assign(result=np.random.default_rng(0).normal(5.5, 0.1, len(log)).round(2)))
    found = json.loads(call_cli("init", "--controls", study.folder / "checks.csv", "-o", study.file, "--json").out)
    settings, questions = found["controls"]["settings"], " ".join(found["controls"]["questions"])
    assert (settings["control"], settings["target"]) == (["level", "lot"], "target")
    assert settings["outcomes"] == {"glucose": "result"}
    assert "a check of the outcome `glucose`?" in questions
    assert "`tolerance`" in questions
    assert found["controls"]["dry_run"]["failure"] is None


def test_the_manuals_example_shows_its_fault(with_log):
    log, section = (
        text for _, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/guides/device-log.md").read_text(), re.S)
    )
    study = with_log(text=f"{STUDY}{section}settle_seconds = 0\n")
    (study.folder / "checks.csv").write_text(log)
    (finding,) = study.good_night("2025-06-13")["controls"]["findings"]
    assert (finding["side"], finding["earliest_onset"], finding["latest_until"]) == (
        "left",
        dt.date(2025, 6, 10),
        dt.date(2025, 6, 12),
    )
