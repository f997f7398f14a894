"""The hint that a column which the study leaves out explains a flag."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from evalqc.cli import app
from evalqc.study.settings import load_study
from evalqc.study.store.artifacts import read_table
from evalqc.tasks import pipeline
from evalqc.tasks.left_out_columns import find_explanations
from support.extracts import study_in
from support.studies import analyse, small_extract

LOT_CHANGE = Path(__file__).parent / "cases" / "lot-change"
STUDY = {"columns": {"participant": "id", "evaluator": "by", "date": "day"}, "outcomes": {"y": "y"}}


def simulate(seed):
    """Eight evaluators, and columns that explain nothing or that follow from the result."""
    random, row = np.random.default_rng(seed), np.arange(640)
    day = pd.Timestamp("2025-01-06") + pd.to_timedelta(row // 4, "D")
    frame = pd.DataFrame({"id": row + 1000, "by": [f"E{n}" for n in random.integers(8, size=640)], "day": day})
    frame = frame.assign(y=random.normal(50, 5, 640), month=day.month, name=frame["by"].str.lower())
    return frame.assign(town=random.integers(60, size=640), smokes=random.choice(["yes", "no"], 640)), random


def hints(folder, frame, random):
    frame["y"] = frame["y"].round(1)
    frame["grade"], frame["is_high"] = pd.qcut(frame["y"], 6, labels=list("abcdef")), frame["y"] > 54
    frame["again"] = (frame["y"] + random.normal(0, 1, len(frame))).round()
    frame.to_csv(folder / "x.csv", index=False)
    study = study_in(folder, STUDY, extract={"path": "x.csv"})
    flags = pipeline.explained(analyse(study), lambda: pipeline.read_whole(study)).tables["flags"]
    return dict(zip(flags["evaluator"].fillna(""), flags["caveat"].fillna(""), strict=True))


@pytest.mark.parametrize("seed", range(3))
def test_a_true_fault_gets_no_hint_and_one_beside_it_that_a_column_explains_does(tmp_path, seed):
    frame, random = simulate(seed)
    frame["cuff"] = np.where(random.random(640) < np.where(frame["by"] == "E2", 0.95, 0.1), "small", "large")
    frame["y"] += 7 * (frame["cuff"] == "small") - 6 * (frame["by"] == "E5")
    found = hints(tmp_path, frame, random)
    assert 'The column "cuff", which the study file does not use, explains most' in found["E2"]
    assert "The column" not in found["E5"]


def test_a_lot_that_only_the_flagged_evaluator_has_had_is_named_as_a_coincidence(tmp_path):
    frame, random = simulate(0)
    frame["kit"] = np.where((frame["by"] == "E2") & (frame.index > 320), "new", "old")
    frame["y"] += 15 * (frame["kit"] == "new")
    assert '"kit", which the study file does not use, changed just when' in hints(tmp_path, frame, random)["E2"]


def test_a_move_of_the_whole_study_is_laid_beside_the_column_that_changed_then(tmp_path):
    frame, random = simulate(0)
    frame["y"] += 9 * (frame["by"] == "E2")
    hints(tmp_path, frame.assign(earphone=np.where(frame["day"] >= "2025-04-15", "insert", "cushion")), random)
    study = study_in(tmp_path, STUDY, extract={"path": "x.csv"})
    analysis = analyse(study)
    moved = analysis.tables["flags"][:1].assign(evaluator=None, onset=pd.Timestamp("2025-04-15"))
    found = find_explanations(moved, study, analysis.table, lambda: pipeline.read_whole(study))
    assert found == [("earphone", False)]


@pytest.mark.parametrize("cause", ["lot", "none"])
def test_a_lot_that_everyone_takes_up_in_turn_explains_the_whole_study_only_if_it_is_the_cause(tmp_path, cause):
    frame, random = simulate(1)
    has_changed = frame.index > 280 + 20 * frame["by"].str[1].astype(int)
    frame["y"] += 12 * (has_changed if cause == "lot" else frame.index > 280)
    found = hints(tmp_path, frame.assign(lot=np.where(has_changed, "new", "old")), random)
    assert re.findall(r'The column "(\w+)"[^.]* explains', found[""]) == (["lot"] if cause == "lot" else [])


def test_detect_and_init_name_the_lot_whatever_it_is_called(tmp_path):
    (tmp_path / "x.csv").write_text((LOT_CHANGE / "input.csv").read_text().replace("lot", "k7"))

    def printed(*arguments):
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout

    detect = ("detect", tmp_path / "x.csv", "--study", LOT_CHANGE / "study.toml")
    assert all(words in printed(*detect) for words in ("Flagged: The whole study", '"k7"', "k7 and level:k7"))
    assert "Nobody is flagged" in printed(
        *detect, "--set", 'columns.measurement_covariates=["level", "k7", "level:k7"]'
    )
    assert "`k7` is left out, and explains 1 flag" in printed("init", tmp_path / "x.csv", "-o", tmp_path / "s.toml")
    assert load_study(tmp_path / "s.toml").columns.terms == ("level",)


def test_a_nights_alert_gives_the_hint_and_replays(study):
    extract, random = small_extract(faults=()), np.random.default_rng(1)
    is_small = random.random(len(extract)) < np.where(extract["audiologist"] == "A03", 0.95, 0.1)
    thresholds = extract.filter(regex=r"^[RL]\d+$")
    extract[thresholds.columns] = thresholds.mask(thresholds.lt(100).mul(is_small, axis=0), thresholds + 15)
    study.write(extract.assign(booth=np.where(is_small, "van", "room")))
    night = study.good_night()
    assert night["flagged"] == ["A03"]
    (alert,) = read_table(study.store.runs / night["run_id"], "alerts").query("kind == 'flag'")["body"]
    assert 'The column "booth", which the study file does not use, explains most' in alert
    assert study.json("replay")["matches"]
