"""Which stretch of a subject's days is at fault, which shape, and in what words."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import evalqc
from evalqc.detect.options import Scale
from evalqc.detect.results.ruling import Ruling
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import findings_in
from evalqc.study.settings.presets import AUDIOMETRY
from support import ROOT
from support.calibrated import (
    as_rows,
    at_sites,
    first_flags,
    hearing_rows,
    judge,
    only_flag,
    results_of,
    shifted,
    with_offsets,
)
from support.studies import call_cli

CASES = Path(__file__).with_name("cases")
FREQUENCIES = ("1 kHz", "2 kHz", "4 kHz", "6 kHz", "8 kHz")
HEARING = Wording("dB", preset=AUDIOMETRY)


@pytest.fixture(scope="module")
def audiograms():
    return with_offsets(hearing_rows(caseload=80, outcomes=FREQUENCIES), "evaluator", 1)


def told(rows, **choices):
    (finding,) = findings_in(results_of(rows, **choices).table("flags"))
    return finding, " ".join(HEARING.evidence(finding))


def is_near(day, truth):
    return abs(pd.Timestamp(day) - pd.Timestamp(truth)) <= pd.Timedelta(days=21)


@pytest.mark.parametrize("choices", [{}, {"nightly": False}, {"nightly": False, "spread": "auto"}])
@pytest.mark.parametrize(("first", "last"), [("2025-01-01", "2025-03-31"), ("2025-04-01", "2025-06-30")])
def test_a_fault_that_has_ended_is_told_as_over_with_its_own_participants(choices, first, last):
    rows = hearing_rows(caseload=80, outcomes=FREQUENCIES)
    where = f"evaluator == 'E03' and '{first}' <= date <= '{last}'"
    finding, words = told(shifted(rows, where, 15), **choices)
    affected = rows.query(where, engine="python")
    assert finding.lower < 15 < finding.upper
    assert is_near(finding.until, last)
    assert finding.onset is None if first == "2025-01-01" else is_near(finding.onset, first)
    assert (finding.earliest_onset or finding.first_date) <= affected["date"].min().date()
    assert finding.latest_until >= affected["date"].max().date()
    assert abs(finding.participants - affected["participant"].nunique()) <= 2
    assert f"It is over. It affected {finding.participants} participants" in words
    assert "E03 read " in words


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("who", "design"),
    [
        ("device == 'D0'", lambda seed: hearing_rows(seed, devices=4, days=120)),
        ("evaluator == 'E00'", lambda seed: at_sites(hearing_rows(seed, days=120), 6)),
        ("evaluator == 'E00'", lambda seed: at_sites(hearing_rows(seed, days=120), 12)),
        ("site == 'S0'", lambda seed: at_sites(hearing_rows(seed, 16, days=120), 8)),
    ],
    ids=["shared device", "one of two at a site", "alone at a site", "site"],
)
def test_a_fault_of_the_first_weeks_is_laid_on_its_own_subject_and_days(who, design, seed):
    rows = with_offsets(design(seed), "evaluator", 1, seed)
    finding, _ = told(shifted(rows, f"{who} and date <= '2025-02-15'", 25))
    assert f"{finding.subject.kind} == '{finding.subject.name}'" == who
    assert finding.shift > 15
    assert finding.onset is None
    assert is_near(finding.until, "2025-02-15")


def test_other_sites_show_that_a_lone_evaluators_first_counts_were_the_wrong_ones():
    rows = at_sites(hearing_rows(outcomes=("count",), days=120), 12)
    early = rows.eval("evaluator == 'E00' and date <= '2025-02-15'", engine="python")
    rows = rows.assign(value=np.random.default_rng(0).poisson(np.where(early, 6, 2)).astype(float))
    finding, _ = told(rows, scales={"count": Scale(kind="count")})
    assert (finding.evaluator, finding.onset) == ("E00", None)
    assert is_near(finding.until, "2025-02-15")


def test_a_fault_in_first_visits_is_not_told_as_the_opposite_one_in_their_returns():
    first = hearing_rows(caseload=60, outcomes=FREQUENCIES, days=200)
    noise = np.random.default_rng(0).normal(0, 3, len(first))
    again = first.assign(date=first["date"] + pd.Timedelta(days=200), value=first["value"] + noise)
    rows = as_rows(pd.concat([first, again], ignore_index=True), FREQUENCIES)
    finding, _ = told(shifted(rows, "evaluator == 'E03' and date < '2025-04-15'", 15))
    assert (finding.lower < 15 < finding.upper, finding.onset, is_near(finding.until, "2025-04-15")) == (
        True,
        None,
        True,
    )
    finding, _ = told(shifted(rows, "evaluator == 'E03' and date >= '2025-07-20'", -15))
    assert (finding.lower < -15 < finding.upper, finding.until, is_near(finding.onset, "2025-07-20")) == (
        True,
        None,
        True,
    )


def test_a_fault_that_was_always_there_gains_no_onset_as_data_comes_in(audiograms):
    evidence = results_of(shifted(audiograms, "evaluator == 'E03'", 12)).evidence
    for night in (100, 150, 220, evidence.night):
        (flag,) = Ruling(evidence.visits.up_to(night), evidence.options).judgement.shifts
        assert flag.story.is_always


def test_a_slow_drift_is_called_one_and_a_step_is_not(audiograms):
    days = (audiograms["date"] - pd.Timestamp("2025-03-01")).dt.days.clip(0)
    finding, words = told(audiograms.assign(value=audiograms["value"] + days / 12 * (audiograms["evaluator"] == "E03")))
    assert (finding.drifting, "slow drift" in words) == (True, True)
    assert not told(shifted(audiograms, "evaluator == 'E03' and date > '2025-07-01'", 15))[0].drifting


@pytest.mark.parametrize(
    ("where", "place"),
    [
        ("date == date", "at all frequencies,"),
        ("outcome == '4 kHz'", "at 4 kHz,"),
        ("outcome in ['2 kHz', '4 kHz']", "at 2 kHz and 4 kHz,"),
        ("outcome == '8 kHz' and side == 'left'", "at 8 kHz, left ear only,"),
        ("side == 'right'", "at all frequencies, right ear only,"),
    ],
)
def test_a_fault_is_placed_where_it_is_and_not_on_its_neighbours(audiograms, where, place):
    finding, words = told(shifted(audiograms, f"evaluator == 'E03' and date > '2025-06-01' and {where}", 15))
    assert place in words
    assert "Also" not in words
    assert finding.shift == pytest.approx(15, abs=3)


def test_the_strongest_outcome_leads_and_another_has_its_own_size_and_direction():
    folder = CASES / "headline-outcome"
    marks = call_cli("detect", folder / "x.csv", "--study", folder / "study.toml").out
    assert "higher than the others on style" in marks
    assert "higher on content." in marks
    frame = pd.read_csv(folder / "opposite.csv")
    metals = repr(evalqc.find_outliers(frame, evaluator="examiner", participant="id", outcome=["nickel", "lead"]))
    assert "lower than the others on nickel" in metals
    assert "higher on lead." in metals


def test_whoever_sees_the_oldest_is_not_accused_by_a_curve_that_was_fitted_as_a_line():
    rows = hearing_rows(evaluators=10, caseload=100, days=20)
    age = rows["covariate:age"].mask(rows["evaluator"] == "E00", 60 + rows["covariate:age"] / 2.5)
    rows = rows.assign(
        value=np.random.default_rng(0).normal(0.02 * (age - 35).clip(0) ** 2, 8), **{"covariate:age": age}
    )
    assert first_flags(rows).empty
    assert only_flag(judge(shifted(rows, "evaluator == 'E00'", 25))).evaluator == "E00"


def test_two_participants_of_a_stand_in_do_not_accuse_those_who_see_one_sex():
    study = ROOT / "tests/ingest/cases/nested-covariate/study.toml"
    assert json.loads(call_cli("detect", study.with_name("x.csv"), "--study", study, "--json").out)["flagged"] == []
    assert json.loads(call_cli("backtest", study, "--json").out)["flagged"] == []
