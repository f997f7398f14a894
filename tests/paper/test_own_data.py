import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from evalqc.detect.simulation.dealing import STAFF, deal_batches
from evalqc.detect.simulation.faults import PlantedFault, Planter
from evalqc.detect.simulation.hearing_study import STUDY_FILE_WITH_EVENTS, Fault, simulate_extract
from evalqc.detect.simulation.own_data import SimulatedRun, run_trials, summarise
from evalqc.detect.untestable import UntestableError
from evalqc.errors import SettingsError
from evalqc.study.settings.options import PATTERNS
from evalqc.tasks.simulation.preparation import prepare
from support.calibrated import as_rows, at_sites, hearing_rows
from support.stage_one import small_study
from support.studies import STUDY, StudyOnDisk, small_extract

pytestmark = pytest.mark.slow


def dealt(rows, seed=0):
    found = deal_batches(rows, np.random.default_rng(seed))
    assert_frame_equal(found.drop(columns=STAFF), rows.drop(columns=STAFF))
    assert (found["evaluator"] != rows["evaluator"]).mean() > 0.3
    return found


@settings(max_examples=5)
@given(seed=st.integers(0, 10_000))
def test_dealing_keeps_sites_batches_and_periods(seed):
    rows = at_sites(hearing_rows(seed, 8, 60, days=60), 2)
    rows = rows[(rows["evaluator"] != "E00") | (rows["date"] > "2025-02-10")]
    found = dealt(rows, seed)
    assert set(found.groupby(["evaluator", "site"], observed=True).groups) == set(
        rows.groupby(["evaluator", "site"], observed=True).groups
    )
    assert (found["evaluator"].groupby([rows["evaluator"], rows["date"]], observed=True).nunique() == 1).all()
    assert found.query("evaluator == 'E00'")["date"].min() > pd.Timestamp("2025-01-25")


def test_a_participant_who_stayed_with_one_evaluator_still_does():
    first = hearing_rows(caseload=20, days=50)
    rows = as_rows(pd.concat([first, first.assign(date=first["date"] + pd.Timedelta(days=100))], ignore_index=True))
    assert (dealt(rows).groupby("participant")["evaluator"].nunique() == 1).all()


def test_dealing_scatters_a_fault_even_if_everyone_measures_everyone():
    rows = small_study(sides=5)
    rows = rows.assign(evaluator=rows["side"], device=rows["side"], date=pd.NaT)
    found = dealt(rows)
    assert found.loc[rows["evaluator"] == "s0", "evaluator"].value_counts(normalize=True).max() < 0.35
    assert (
        found.groupby("participant")["evaluator"].nunique() == rows.groupby("participant")["evaluator"].nunique()
    ).all()


def planned(folder, sizes=(), patterns=(), outcomes=(), **study):
    plan = prepare(StudyOnDisk(folder, **study).settings, None, sizes, folder, patterns, outcomes)
    return plan, pd.read_feather(plan.rows_file)


def test_the_visits_of_a_real_pattern_or_onset_are_not_dealt_to_sound_evaluators(tmp_path):
    extract = small_extract([Fault("A03", 15), Fault("A05", 25, dt.date(2025, 7, 1))])
    rounds, values = extract["audiologist"] == "A07", extract.filter(regex="^[RL][0-9]").columns
    extract.loc[rounds, values] = extract.loc[rounds, values].where(
        lambda each: each > 120, lambda each: each // 10 * 10
    )
    plan, rows = planned(tmp_path, extract=extract)
    kept, made = rows.groupby("evaluator")["participant"].nunique(), extract["audiologist"].value_counts()
    assert "A07" not in kept
    assert pd.Timestamp("2025-05-01") < rows["date"][rows["evaluator"] == "A05"].max() < pd.Timestamp("2025-07-01")
    assert kept.drop("A05").to_dict() == made.drop(["A05", "A07"]).to_dict()
    assert plan.left_out == len(extract) - plan.participants == made.sum() - kept.sum()


def test_a_real_fault_raises_no_false_alerts_and_a_planted_one_is_found(tmp_path):
    extract = small_extract()
    extract["test_date"] = pd.to_datetime(extract["test_date"]).dt.strftime("%Y-%m-15")  # a dozen nights are quick
    plan, rows = planned(tmp_path, [-20.0], extract=extract)
    trials = run_trials(rows, plan.options, plan.faults, plan.spreads, 0, range(6))
    rates = summarise(trials).set_index(["rule", "measure"])
    assert (rates.xs("false_alerts", level="measure")["estimate"] <= 0.25).all()
    assert (rates.xs("power", level="measure")["estimate"] >= 0.9).all()
    assert 1 <= rates.loc[("nightly", "power"), "median_participants"] <= 20
    assert_frame_equal(
        pd.DataFrame(run_trials(rows, plan.options, plan.faults, plan.spreads, 0, range(5, 6))),
        pd.DataFrame(trials[-4:]),
    )


def test_each_pattern_can_be_planted(tmp_path):
    extract = small_extract(faults=(), participants=1500)
    undated = STUDY.replace('date = "test_date"\n', "")
    plan, rows = planned(tmp_path, patterns=PATTERNS, extract=extract, text=undated)
    assert plan.untested_patterns.keys() == {"swapped", "interpolated"}  # the study has two frequencies
    assert plan.untested_patterns["swapped"] == "It needs two sides, and participants who come back."
    rates = summarise(run_trials(rows, plan.options, plan.faults, plan.spreads, 0, range(1))).dropna(subset="pattern")
    found = rates.groupby("pattern")["estimate"].min().to_dict()
    assert found == {name: int(name not in plan.untested_patterns) for name in PATTERNS}


def test_exchanged_sides_can_be_planted_where_participants_return(tmp_path):
    extract = simulate_extract(seed=7, participants=1500, audiologists=10, returning=1)
    extract["test_date"] = pd.to_datetime(extract["test_date"]).dt.strftime("%Y-%m-15")
    plan, rows = planned(tmp_path, patterns=["swapped"], extract=extract)
    trials = run_trials(rows, plan.options, plan.faults, plan.spreads, 0, range(1))
    assert plan.untested_patterns == {}
    assert [trial.alerted for trial in trials if trial.pattern] == [True, True]


@pytest.fixture(scope="module")
def with_events():
    faults = [Fault("A01", event="referred", ratio=4), Fault("A02", event="false_responses", ratio=0.3)]
    extract = simulate_extract(seed=7, participants=2500, audiologists=8, faults=faults, events=True)
    text = STUDY_FILE_WITH_EVENTS.replace("extracts/*.csv", "extract.csv").replace('date = "test_date"\n', "")
    return {"extract": extract, "text": text}


@pytest.mark.parametrize(
    ("outcome", "size"), [("Referral", 0.25), ("Referral", -0.15), ("False responses", 1.2), ("False responses", -0.9)]
)
def test_a_shift_in_events_keeps_them_valid_and_is_found(tmp_path, with_events, outcome, size):
    plan, rows = planned(tmp_path, [size], outcomes=[outcome], **with_events)
    everyone, own = np.ones(len(rows), dtype=bool), rows["outcome"] == outcome
    assert np.ptp(rows[own].groupby("evaluator")["value"].mean()) < 0.6 * abs(size)  # the real faults are levelled
    planted = Planter(rows, plan.options).plant(rows, plan.faults[0], everyone, np.random.default_rng(0))
    assert_frame_equal(planted[~own], rows[~own])
    assert set(planted["value"][own]) <= set(range(2 if outcome == "Referral" else 100))
    assert (planted["value"] - rows["value"])[own].mean() == pytest.approx(size, rel=0.12)
    assert run_trials(rows, plan.options, plan.faults, plan.spreads, 0, range(1))[-1].alerted


def test_no_pattern_but_missing_touches_events_nor_does_a_shift_in_decibels(tmp_path, with_events):
    plan, rows = planned(tmp_path, **with_events)
    assert (plan.shift_unit, plan.planted_in) == ("dB", ("500 Hz", "1 kHz", "2 kHz", "4 kHz", "8 kHz"))
    planter, events = Planter(rows, plan.options), ~rows["outcome"].isin(plan.planted_in)
    for fault in [plan.faults[0], *(PlantedFault(pattern=name) for name in PATTERNS)]:
        planted = planter.plant(rows, fault, np.ones(len(rows), dtype=bool), np.random.default_rng(0))["value"][events]
        assert planted.isna().any() == (fault.pattern == "missing")
        assert planted.fillna(rows["value"]).equals(rows["value"][events])


@pytest.mark.parametrize(("outcomes", "message"), [([], "between -1 and 1"), (["Pulse"], "no outcome `Pulse`")])
def test_a_fault_that_cannot_be_planted_is_refused(tmp_path, with_events, outcomes, message):
    with pytest.raises(SettingsError, match=message):
        planned(tmp_path, [10.0], outcomes=outcomes, **with_events)


def test_the_studys_own_spread_is_kept_and_shows_what_ignoring_it_costs(tmp_path):
    offsets = [
        Fault(f"A{number:02}", shift) for number, shift in enumerate([-6, -4, -3, -2, 0, 0, 2, 3, 4, 6], start=1)
    ]
    extract = small_extract(faults=offsets, participants=1500)
    extract["test_date"] = pd.to_datetime(extract["test_date"]).dt.to_period("Q").dt.start_time
    plan, rows = planned(tmp_path, extract=extract)
    assert plan.spreads == pytest.approx((3.7, 3.7), rel=0.3)
    false_alerts = [
        sum(
            trial.alerted
            for trial in run_trials(rows, options, (), plan.spreads, 0, range(4))
            if trial.rule == "nightly"
        )
        for options in (plan.options, replace(plan.options, spread="none"))
    ]
    assert false_alerts == [0, 4]


def test_no_participant_id_leaves_the_extract(tmp_path):
    extract = small_extract()
    extract["participant"] = "MARKER" + extract["participant"].astype(str)
    plan, rows = planned(tmp_path, extract=extract)
    assert pd.api.types.is_integer_dtype(rows["participant"].cat.categories)
    assert (plan.participants, plan.evaluators) == (rows["participant"].nunique(), 10)
    assert ([shift.size for shift in plan.faults], plan.shift_unit) == ([5, 10], "dB")


def test_another_measurement_without_dates_gets_one_look_at_shifts_in_its_own_scale(tmp_path):
    text = STUDY.replace('date = "test_date"\n', "").replace(
        'preset = "audiometry"\nno_response = [666]\nmissing = [888]', "missing = [666, 888]"
    )
    extract = small_extract()
    extract[["R1000", "L1000"]] = 10
    plan, rows = planned(tmp_path, text=text, extract=extract)
    assert (plan.days, plan.shift_unit, list(plan.untested_outcomes)) == (None, "residual SD", ["1 kHz"])
    assert 0.3 < plan.faults[0].scales[1] / rows["value"].std() < 1
    trials = run_trials(rows, plan.options, plan.faults, plan.spreads, 0, range(1))
    assert [trial[:2] for trial in trials] == [("one_look", 0), ("one_look", 0.5), ("one_look", 1)]


def test_a_study_too_young_to_test_is_refused(tmp_path):
    with pytest.raises(UntestableError, match=r"nothing to simulate.*too few evaluators"):
        planned(tmp_path, extract=small_extract(participants=12))


def test_no_alert_in_a_few_replicates_is_not_shown_as_certainty():
    (rate,) = summarise([SimulatedRun("nightly", 0.0, False)] * 20).to_dict("records")
    assert rate["estimate"] == 0
    assert rate["upper"] == pytest.approx(1 - 0.025 ** (1 / 20))
