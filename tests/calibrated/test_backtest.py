"""The backtest agrees with the flow's decision on each night's own extract, and looks no further ahead."""

import json
import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import evalqc
from evalqc.detect.calibrated.arranging import visits_in
from evalqc.detect.calibrated.rule import model_on, rule_under
from evalqc.detect.calibrated.scores.model import fit_model
from evalqc.detect.calibrated.search import weigh_everyone
from evalqc.detect.calibrated.visits import refit_nights
from evalqc.detect.options import Options
from support.calibrated import (
    TERMS,
    as_frame,
    as_rows,
    at_sites,
    dataset_of,
    first_flags,
    hearing_rows,
    results_of,
    shifted,
)
from support.studies import call_cli

COLUMNS = {"evaluator": "evaluator", "outcome": "value", "date": "date", "participant": "participant"}


def eventful(nights):
    """Two faults, and a newcomer, an outcome, a covariate level and repeat visits that each turn up late."""
    rows = hearing_rows(3, 8, 40, ("4 kHz", "8 kHz"), days=nights, devices=4)
    share = (rows["date"] - rows["date"].min()).dt.days / nights
    rows["covariate:sex"] = rows["covariate:sex"].astype(str).mask((share > 0.5) & (rows["covariate:age"] > 62), "a")
    rows = rows[((rows["outcome"] == "8 kHz") | (share > 0.3)) & ((rows["evaluator"] != "E00") | (share > 0.6))]
    again = rows[share[rows.index] < 0.2]
    noise = np.random.default_rng(0).normal(0, 4, len(again))
    again = again.assign(date=again["date"] + pd.Timedelta(days=int(0.7 * nights)), value=again["value"] + noise)
    rows = shifted(as_rows(pd.concat([rows, again], ignore_index=True)), "evaluator == 'E03'", 12)
    return shifted(rows, f"device == 'D1' and date >= '{rows['date'].quantile(0.6):%Y-%m-%d}'", -15)


def few_and_rounding(nights):
    rows = shifted(
        hearing_rows(4, 4, 60, ("4 kHz", "8 kHz"), days=nights), "evaluator == 'E01' and date > '2025-01-08'", 15
    )
    rounds = (rows["evaluator"] == "E02") & (rows["date"] > "2025-01-04")
    return rows.assign(value=rows["value"].mask(rounds, rows["value"].round(-1)))


def many_at_sites(nights):
    rows = at_sites(hearing_rows(5, 15, 40, days=nights), 4)
    return shifted(
        shifted(rows, "site == 'S1' and date > '2025-01-08'", 12), "evaluator == 'E00' and date > '2025-01-06'", -20
    )


def many(nights):
    rows = shifted(hearing_rows(6, 16, 40, days=nights), "evaluator == 'E03'", 40)
    return shifted(rows, "evaluator == 'E05' and date > '2025-01-07'", 15)


def names_flagged(evidence):
    subjects = {*evidence.flagged_subjects, *(flag.subject for flag in evidence.pattern_flags)}
    return set(map(evidence.visits.name, subjects))


@pytest.mark.parametrize(
    ("rows", "choices", "faulty"),
    [
        (eventful(20), {"min_shift": 3}, {"E03", "D1"}),
        (eventful(6), {"method": "paper"}, {"E03"}),
        (few_and_rounding(14), {}, {"E01", "E02"}),
        (many_at_sites(14), {}, {"S1", "E00"}),
        (many(14), {"spread": "none"}, {"E03", "E05"}),
    ],
)
def test_each_first_flag_is_that_of_a_run_on_that_nights_extract(rows, choices, faulty):
    first = {}
    for date in sorted(rows["date"].unique()):
        first = dict.fromkeys(names_flagged(results_of(rows[rows["date"] <= date], **choices).evidence), date) | first
    assert set(first) >= faulty
    listed = first_flags(rows, **choices)
    names = listed.filter(["evaluator", "device", "site"]).bfill(axis=1).iloc[:, 0]
    assert dict(zip(names, listed["date"], strict=True)) == first


@pytest.mark.parametrize(("sites", "spread"), [(0, "none"), (0, "random"), (2, "auto")])
def test_no_number_behind_a_nights_decision_depends_on_a_later_row(sites, spread):
    rows, options = eventful(24), Options(covariates=TERMS, nightly=True, spread=spread)
    rows = at_sites(rows, sites).assign(batch=rows["date"].dt.day // 3) if sites else rows
    visits, compared = visits_in(dataset_of(rows), TERMS), 0
    for refit, after in pairwise([*refit_nights(visits), len(visits.dates)]):
        if after - refit > 1:
            known = visits_in(dataset_of(rows[rows["date"] <= visits.dates[refit]]), TERMS)
            ahead = evidence_on(fit_model(visits.up_to(after - 1), refit, options), refit)
            alone = evidence_on(model_on(known, refit, options), refit)
            assert ahead.keys() == alone.keys()
            np.testing.assert_allclose([ahead[key] for key in alone], list(alone.values()), rtol=1e-5)
            compared += bool(alone)
    assert compared > 1, "some models have to see rows that came after the night"


def evidence_on(model, night):
    """The odds over the threshold, of each testable subject, for shifts and for patterns."""
    rule = rule_under(model)
    return {
        (search.one_sided, model.visits.name(signal.subject)): signal.merit
        for search in (rule.shifts, rule.patterns)
        if search.channels
        for signal in weigh_everyone(search, search.track(), night)
    }


def test_a_mid_study_fault_is_first_flagged_soon_after_it_begins():
    rows = shifted(hearing_rows(days=120), "evaluator == 'E03' and date >= '2025-03-15'", 15)
    first = evalqc.backtest(as_frame(rows), covariates=TERMS, **COLUMNS)
    assert first[["evaluator", "detector", "outcome"]].to_numpy().tolist() == [["E03", "recent", "value"]]
    assert pd.Timestamp("2025-03-15") < first["date"][0] < pd.Timestamp("2025-04-15")


def test_a_clean_study_gives_an_empty_frame_and_missing_dates_are_reported():
    frame = as_frame(hearing_rows(days=10))
    frame["date"] = frame["date"].dt.strftime("%Y-%m-%d").mask(frame.index < 3)
    with pytest.warns(UserWarning, match="3 without date"):
        first = evalqc.backtest(frame, covariates=TERMS, **COLUMNS)
    assert first.empty
    assert list(first)[:3] == ["evaluator", "date", "detector"]
    assert first.attrs["dropped"] == {"date": 3}


def test_a_study_that_could_never_be_tested_is_an_error():
    with pytest.raises(evalqc.InputError, match=r"Nothing could be tested on any night.*too few evaluators"):
        evalqc.backtest(as_frame(hearing_rows(evaluators=2, caseload=10)), **COLUMNS)


@pytest.fixture
def study_file(tmp_path):
    frame = as_frame(shifted(hearing_rows(days=20), "evaluator == 'E03'", 15))
    frame.to_csv(tmp_path / "extract.csv", index=False)
    frame[frame["evaluator"] != "E03"].to_csv(tmp_path / "other.csv", index=False)
    file = tmp_path / "study.toml"
    file.write_text(
        '[extract]\npath = "extract.csv"\n[outcomes]\n"8 kHz" = { column = "value" }\n[columns]\nside = "side"\n'
        'participant = "participant"\nevaluator = "evaluator"\ncovariates = ["age", "sex"]\ndate = "date"\n'
    )
    return file


def test_the_command_backtests_a_study_and_leaves_nothing_behind(study_file):
    before = sorted(study_file.parent.iterdir())
    document = json.loads(call_cli("backtest", study_file, "--json").out)
    assert (document["flagged"], document["nights"], document["last_date"]) == (["E03"], 20, "2025-01-20")
    assert re.search(f"{document['first_flags'][0]['date']} +evaluator E03", call_cli("backtest", study_file).out)
    other = call_cli("backtest", study_file, "--extract", study_file.with_name("other.csv"))
    assert "Nobody would have been flagged." in other.out
    assert sorted(study_file.parent.iterdir()) == before


def test_the_command_asks_for_a_date_column(study_file):
    study_file.write_text(study_file.read_text().replace('date = "date"', ""))
    result = call_cli("backtest", study_file)
    assert (result.code, "Set `date` under [columns]" in result.err) == (2, True)
