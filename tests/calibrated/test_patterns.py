"""Faults in the shape of the values."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest

import evalqc
from evalqc.detect.calibrated.patterns.digits import coarsest_grid
from evalqc.detect.simulation.hearing_study import FREQUENCIES, Fault, simulate_extract
from evalqc.study.settings.options import PATTERNS
from support.studies import StudyOnDisk, analyse

ONSET = pd.Timestamp("2025-06-01")
AT_ONE_VISIT = [name for name in PATTERNS if name not in ("wild", "swapped")]  # these two have tests of their own
PLANTED = {f"A{number:02}": name for number, name in enumerate(AT_ONE_VISIT, start=1)}
HEARING = {
    **{"evaluator": "audiologist", "participant": "participant", "date": "test_date", "side": "ear"},
    **{"outcome": [str(hertz) for hertz in FREQUENCIES], "covariates": ["age", "age^2", "sex"]},
}

pytestmark = pytest.mark.filterwarnings("ignore:Measurements left out")


def audiograms(faults):
    wide = simulate_extract(seed=2, participants=3000, faults=faults).replace({666: 120, 888: np.nan})
    ears = [wide.rename(columns={f"{ear}{hertz}": str(hertz) for hertz in FREQUENCIES}).assign(ear=ear) for ear in "LR"]
    return pd.concat(ears, ignore_index=True)


@pytest.fixture(scope="module")
def spoiled():
    return audiograms([Fault(name, pattern=pattern, start=ONSET.date()) for name, pattern in PLANTED.items()])


def pairs(table):
    return sorted(zip(table["evaluator"], table["pattern"], strict=True))


def test_each_pattern_is_found_named_and_dated_and_nobody_else_is(spoiled):
    result = evalqc.find_outliers(spoiled, **HEARING)
    assert pairs(result.patterns) == sorted(PLANTED.items())
    assert ((result.patterns["onset"] - ONSET).abs() < pd.Timedelta(days=45)).all()
    assert pairs(result.pattern_checks.query("status == 'flag'")) == sorted(PLANTED.items())
    seen = result.patterns.set_index("pattern")
    assert re.fullmatch(r".*\d+%.*against .*% for the others, since about \d+ \w+ 2025\.", seen.at["rounding", "seen"])
    assert seen.at["limit", "side"] == "L"
    assert seen.at["uniform", "observed"] < seen.at["uniform", "expected"] < seen.at["noisy", "observed"]


def test_patterns_take_from_flagged_only_the_shifts_that_they_explain_and_can_be_turned_off(spoiled):
    every, some, none = (
        evalqc.find_outliers(spoiled, patterns=each, **HEARING) for each in (PATTERNS, ["missing"], [])
    )
    assert (every.flagged, some.flagged) == ([], none.flagged)
    assert [PLANTED[name] for name in none.flagged] == ["avoided", "intermittent"]
    assert (pairs(some.patterns), len(none.patterns), len(none.pattern_checks)) == ([("A05", "missing")], 0, 0)


def test_a_backtest_names_the_pattern_soon_after_it_begins(spoiled):
    weekly = spoiled.assign(test_date=spoiled["test_date"].dt.to_period("W").dt.end_time.dt.normalize())
    first = evalqc.backtest(weekly, min_shift=3, **HEARING).set_index("evaluator")
    assert first["detector"].to_dict() == PLANTED
    assert first["date"].drop(["A06", "A09"]).between(ONSET, ONSET + pd.Timedelta(days=60)).all()  # of some visits only


def test_a_shift_is_not_told_again_as_a_pattern_but_a_second_fault_is():
    faults = [
        Fault("A01", -15),
        Fault("A02", 25, ears="L", frequencies=(8000,)),
        Fault("A03", 10),
        Fault("A03", pattern="rounding", start=dt.date(2025, 6, 1)),
    ]
    result = evalqc.find_outliers(audiograms(faults), **HEARING)
    assert (sorted(result.flagged), pairs(result.patterns)) == (["A01", "A02", "A03"], [("A03", "rounding")])


def clinic(seed=0, observers=10, people=400, visits=1):
    generator = np.random.default_rng(seed)
    person, visit = np.divmod(np.arange(people * visits), visits)
    return pd.DataFrame(
        {
            "id": person,
            "observer": person % observers,
            "date": pd.Timestamp("2025-01-01")
            + pd.to_timedelta(generator.integers(90, size=people)[person] + 90 * visit, "D"),
            "sbp": (generator.normal(130, 15, people)[person] + generator.normal(0, 7, len(person))).round(),
            "weight": (generator.normal(75, 12, people)[person] + generator.normal(0, 1, len(person))).round(1),
        }
    )


def look(frame, outcome, **more):
    return evalqc.find_outliers(frame, evaluator="observer", participant="id", date="date", outcome=outcome, **more)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda values: values.round(-1), "end in 0"),
        (lambda values: 5 * (values / 5).round(), "end in 0 or 5"),
        (lambda values: values // 10 * 10 + 8, "end in 8"),
    ],
)
@pytest.mark.parametrize("unit", [1, 0.01])
def test_a_last_digit_is_found_on_the_grid_of_the_data(change, words, unit):
    frame = clinic()
    frame["sbp"] = frame["sbp"].mask(frame["observer"] == 3, change(frame["sbp"])) * unit
    (found,) = look(frame, "sbp").patterns.itertuples()
    assert (found.evaluator, found.pattern, found.observed) == ("3", "rounding", 1)
    assert f"100% of values {words}," in found.seen


def test_observers_who_all_round_a_little_are_ordinary():
    frame, generator = clinic(people=3000), np.random.default_rng(1)
    rounds = generator.random(len(frame)) < np.linspace(0.05, 0.5, 10)[frame["observer"]]
    assert look(frame.assign(sbp=frame["sbp"].mask(rounds, frame["sbp"].round(-1))), "sbp").patterns.empty


def test_weights_carried_forward_are_found_beside_sound_pressures():
    frame = clinic(people=200, visits=4)
    frame["weight"] = frame["weight"].mask(frame["observer"] == 3, frame.groupby("id")["weight"].transform("first"))
    result = look(frame, ["sbp", "weight"])
    assert pairs(result.patterns) == [("3", "copied")]
    assert result.patterns["outcomes"].tolist() == [["weight"]]


@pytest.mark.parametrize("as_outcome", [True, False])
def test_poor_agreement_with_a_retest_is_noisy(as_outcome):
    frame = clinic()
    retest = (
        frame["sbp"] + (np.random.default_rng(1).normal(0, 1, len(frame)) * (2 + 6 * (frame["observer"] == 3))).round()
    )
    if as_outcome:
        result = look(frame.assign(**{"sbp retest": retest}), ["sbp", "sbp retest"])
    else:
        result = look(pd.concat([frame, frame.assign(sbp=retest)]), "sbp")
    assert pairs(result.patterns) == [("3", "noisy")]
    assert ("retest" if as_outcome else "repeats") in result.patterns["seen"][0]


def test_visits_with_nothing_measured_count_as_missing():
    frame = clinic()
    frame["sbp"] = frame["sbp"].mask((frame["observer"] == 3) & (frame["id"] % 20 == 3))
    (found,) = look(frame, "sbp").patterns.itertuples()
    assert (found.evaluator, found.pattern, found.observed, found.expected) == ("3", "missing", 0.5, 0)


def test_one_participant_who_is_always_at_the_limit_is_nobodys_fault():
    frame = clinic(people=100, visits=12)
    assert look(frame.assign(sbp=frame["sbp"].mask(frame["id"] == 3, 250)), "sbp").patterns.empty


def test_a_pattern_that_cannot_be_tested_says_so():
    frame = clinic().assign(weight=lambda frame: frame["weight"] + np.random.default_rng(0).random(len(frame)))
    checks = look(frame, "weight").pattern_checks.groupby("pattern").first()
    untestable = checks.query("status == 'untestable'").index.tolist()
    assert untestable == ["copied", "interpolated", "limit", "rounding", "swapped"]
    assert "no grid" in checks.at["rounding", "reason"]


@pytest.mark.parametrize("grid", [0.001, 0.1, 0.25, 0.5, 1, 2, 5, 10, 100])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_the_grid_is_found_despite_a_few_values_off_it(grid, kind):
    values = (grid * np.random.default_rng(0).integers(100, 400, 300)).astype(kind).astype(float)
    values[:9] += grid / 3
    assert coarsest_grid(values) == pytest.approx(grid)


def test_rounding_is_not_also_told_as_copied_records(tmp_path):
    names = [name for name in AT_ONE_VISIT if name != "interpolated"]  # the study has only two frequencies
    faults = [Fault(f"A{2 * n + 1:02}", start=dt.date(2025, 7, 1), pattern=name) for n, name in enumerate(names)]
    study = StudyOnDisk(tmp_path, simulate_extract(seed=3, faults=faults))
    patterns = analyse(study.settings, nightly=True).tables["patterns"]
    assert patterns.query("evaluator == 'A01'")["pattern"].tolist() == ["rounding"]
    assert set(patterns["evaluator"]) == {fault.audiologist for fault in faults}


@pytest.mark.parametrize("visits", [1, 5])
def test_slips_of_the_decimal_point_are_wild_and_no_value_is_given_away(visits):
    frame = clinic(people=1000 // visits, visits=visits)
    slipped = (frame["observer"] == 3) & (np.random.default_rng(1).random(len(frame)) < 0.15)
    frame["weight"] *= np.where(slipped, 10, 1)
    result = look(frame, ["sbp", "weight"])
    assert pairs(result.patterns) == [("3", "wild")]
    assert not re.search(r"\d{3}", re.sub(r"202\d", "", result.patterns["seen"][0]))


def test_a_gross_shift_is_not_wild():
    frame = clinic(people=1000)
    frame["sbp"] += 100 * ((frame["observer"] == 3) & (frame["date"] > "2025-03-01"))
    result = look(frame, "sbp")
    assert (result.flagged, pairs(result.patterns)) == (["3"], [])


def test_sides_exchanged_are_seen_against_the_earlier_visit():
    generator, frame = np.random.default_rng(0), clinic(people=400, visits=2)
    frame["observer"] = generator.integers(10, size=len(frame))
    sign = np.where((frame["observer"] == 3) & (frame["date"] >= "2025-04-01"), -1, 1)
    half = generator.normal(0, 6, 400)[frame["id"]] * sign + generator.normal(0, 1.5, len(frame))
    arms = pd.concat(
        [frame.assign(arm=arm, sbp=(frame["sbp"] + each * half).round()) for arm, each in (("L", 1), ("R", -1))]
    )
    result = look(arms, "sbp", side="arm")
    assert pairs(result.patterns) == [("3", "swapped")]
    assert "earlier visits" in result.patterns["caveat"][0]


def test_the_typical_site_is_the_reference_and_finer_readings_are_not_rounding():
    generator = np.random.default_rng(0)
    site = np.repeat(np.arange(17), [*[120] * 16, 1500])  # the largest has a digital display, as have four more
    tens = generator.random(len(site)) < np.array([0.9, *np.linspace(0, 0.4, 11), 0, 0, 0, 0, 0])[site]
    step = np.where(tens, 10, np.where(site < 12, 2, 1))
    frame = pd.DataFrame({"site": site, "sbp": step * np.round(generator.normal(135, 18, len(site)) / step)})
    assert pairs(evalqc.find_outliers(frame, evaluator="site", outcome="sbp").patterns) == [("0", "rounding")]


@pytest.mark.parametrize(
    ("blank", "expected"),
    [
        ("observer == 3 and date > '2025-03-10'", []),
        ("observer < 3 and date > '2025-03-10'", []),
        ("observer == 3 and date > '2025-02-10'", [("3", "missing")]),
        ("observer == 3 and '2025-03-05' < date < '2025-03-25'", [("3", "missing")]),
        ("observer == 3 and date > '2025-03-05' and id % 20 == 3", [("3", "missing")]),
    ],
)
def test_results_on_their_way_are_not_missing_but_old_closed_or_scattered_gaps_are(blank, expected):
    frame = clinic(people=1500)
    result = look(frame.assign(weight=frame["weight"].mask(frame.eval(blank, engine="python"))), ["sbp", "weight"])
    assert pairs(result.patterns) == expected
    assert all(row.outcomes == ["weight"] and "of weight" in row.seen for row in result.patterns.itertuples())


def test_a_measurement_is_due_at_a_site_once_the_site_has_begun_it():
    frame = clinic(people=1500, observers=12).assign(clinic=lambda frame: "A" + (frame["observer"] % 4).astype(str))
    begun = frame["clinic"].map({"A0": "2025-01-01", "A1": "2025-01-20", "A2": "2025-03-01", "A3": "2026-01-01"})
    result = look(frame.assign(weight=frame["weight"].where(frame["date"] >= begun)), ["sbp", "weight"], site="clinic")
    assert result.patterns.empty
    assert any("not been measured yet at site A3" in note for note in result.outcomes["notes"][1])
