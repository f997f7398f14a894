"""Verdicts on public data."""

import numpy as np
import pandas as pd
import pytest

import evalqc
from support import outside_data

FREQUENCIES = ["500", "1000", "2000", "3000", "4000", "6000", "8000"]


def audiograms(name):
    wide = pd.read_csv(outside_data(f"nhanes/{name}.csv")).replace({666: 120, 888: np.nan})
    ears = [wide.rename(columns={ear + hertz: hertz for hertz in FREQUENCIES}).assign(ear=ear) for ear in "LR"]
    return evalqc.find_outliers(
        pd.concat(ears),
        **{"evaluator": "audiologist", "participant": "participant", "date": "test_date", "device": "device"},
        **{"side": "ear", "outcome": FREQUENCIES, "covariates": ["age", "age^2", "sex", "self_rated"], "min_shift": 3},
    )


def test_the_faults_planted_in_nhanes_are_found_and_described():
    findings = audiograms("faults").findings.set_index("evaluator").sort_index()
    assert findings["outcomes"].to_dict() == {"A17": ["6000", "8000"], "A22": FREQUENCIES, "A33": FREQUENCIES}
    assert findings["side"].dropna().to_dict() == {"A17": "L"}
    assert findings["onset"].dropna().between("2025-08-11", "2025-09-22").to_dict() == {"A22": True}
    assert findings["shift"].tolist() == pytest.approx([15, 10, 10], abs=2)
    assert set(findings["follows"]) == {"inseparable"}


def test_clean_nhanes_flags_nobody():
    assert audiograms("clean").findings.empty


def test_two_laboratories_stand_out_on_arsenic():
    frame = pd.read_csv(outside_data("evaluators/rmstudy_interlab.csv"))
    flagged = evalqc.find_outliers(frame, evaluator="Lab", outcome="Arsenic", spread="random").flagged
    assert {"Lab9", "Lab28"} <= set(flagged)
    assert len(flagged) <= 4


def test_biased_measurers_are_found_among_children_whom_everyone_measured():
    frame = pd.read_csv(outside_data("evaluators/liberia_anthro_standardisation.csv"))
    result = evalqc.find_outliers(frame, evaluator="eid", participant="cid", outcome=["weight", "muac", "oedema"])
    bias = (frame["muac"] - frame.groupby("cid")["muac"].transform("median")).groupby(frame["eid"].astype(str)).median()
    assert set(bias.index[bias.abs() > 0.55]) <= set(result.flagged) <= set(bias.index[bias.abs() > 0.15])
    assert list(result.untestable) == ["oedema"]


@pytest.mark.parametrize("outcome", ["Week8", "Week1_bin"])
def test_psychiatrists_differ_but_few_are_unusual(outcome):
    frame = pd.read_csv(outside_data("evaluators/schizo_panss.csv"))
    result = evalqc.find_outliers(frame, evaluator="InvestId", outcome=outcome, covariates=["Treat"], spread="random")
    assert len(result.flagged) <= 2 < len(result.watch)
    assert 0.15 < result.outcomes["spread"][0] / frame[outcome].std() < 0.6
    assert (result.effects["status"] == "untestable").tolist() == (result.effects["participants"] < 5).tolist()
