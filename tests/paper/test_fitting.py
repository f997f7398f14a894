import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from evalqc.detect.options import Options
from evalqc.detect.paper import gee
from evalqc.detect.paper.fitting import effects_of, fit_study
from evalqc.detect.paper.stepwise import contrasts, stepwise
from evalqc.errors import SettingsError
from evalqc.study.store.artifacts import conform
from support import outside_data
from support.stage_one import TERMS, as_rows, fitted, small_study

CORRELATIONS = st.sampled_from(["independent", "exchangeable", "unstructured"])


def assert_same_contrasts(first, second, rtol=1e-7):
    first, second = contrasts(*first[1:]), contrasts(*second[1:])
    assert_allclose(first.shifts, second.shifts, rtol=0, atol=rtol * second.standard_errors.min())
    assert_allclose(first.standard_errors, second.standard_errors, rtol=rtol)


@given(seed=st.integers(0, 10_000), correlation=CORRELATIONS, crossed=st.sampled_from([0, 0.3]))
def test_the_order_of_rows_and_of_categories_does_not_matter(seed, correlation, crossed):
    rows = small_study(seed, sides=3, missing=0.1, crossed=crossed)
    other = rows.sample(frac=1, random_state=seed + 1)
    for name in ("participant", "evaluator", "side", "covariate:group"):
        other[name] = other[name].cat.set_categories(["unused", *other[name].cat.categories[::-1]])
    expected, found = (fitted(frame, covariates=TERMS, correlation=correlation)[2] for frame in (rows, other))
    for name in expected:
        assert_frame_equal(found[name], expected[name], rtol=1e-8)


@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-9), (0, 1e9), (2025, 1), (739_000, 10), (20_250_000, 40)])
@pytest.mark.parametrize("engine", ["structured", "statsmodels"])
def test_a_covariates_units_and_offset_do_not_matter(offset, unit, engine):
    rows = small_study()
    rows["covariate:age"] = rows["covariate:age"].round()
    moved = rows.assign(**{"covariate:age": offset + unit * rows["covariate:age"]})
    summary, found, tables = fitted(moved, covariates=TERMS, engine=engine)
    assert len(tables["coefficients"]) == 5
    assert any("at their means" in note for note in summary["notes"]) == (offset > 0)
    assert_same_contrasts(found, fitted(rows, covariates=TERMS)[1], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_outcomes_units_do_not_matter(unit):
    rows = small_study()
    expected = stepwise(*fitted(rows, covariates=TERMS)[1][1:])
    found = stepwise(*fitted(rows.assign(value=(rows["value"] + 1e6) * unit), covariates=TERMS)[1][1:])
    assert_allclose(found.statistics, expected.statistics, rtol=1e-6)


def test_an_interaction_spans_what_it_does_in_r():
    rows = small_study()
    summary, alone, tables = fitted(rows, covariates=("age:group",))
    assert sorted(tables["coefficients"]["term"]) == ["age:group[a]", "age:group[b]", "age:group[c]"]
    summary, with_age, tables = fitted(rows, covariates=("age:group", "age"))
    assert tables["coefficients"]["term"].tolist() == ["age", "age:group[b]", "age:group[c]"]
    assert summary["notes"] == []
    assert_same_contrasts(alone, with_age)


@pytest.mark.parametrize("extra", ["constant", "one level", "collinear"])
def test_a_covariate_that_adds_nothing_is_left_out_with_a_note(extra):
    rows = small_study()
    rows["covariate:extra"] = {
        "constant": 0.1,
        "one level": pd.Categorical(["x"] * len(rows)),
        "collinear": 2025 - rows["covariate:age"],
    }[extra]
    summary, found, _ = fitted(rows, covariates=("age", "extra"))
    (note,) = summary["notes"]
    assert "extra" in note
    assert "left out" in note
    assert_same_contrasts(found, fitted(rows, covariates=("age",))[1])


def test_a_rare_level_is_adjusted_for_but_never_shown():
    rows = small_study()
    rare = rows["participant"] == "P3"
    rows["covariate:group"] = pd.Categorical(np.where(rare, "A-SECRET", rows["covariate:group"]))
    summary, expected, tables = fitted(rows, covariates=("group",))
    assert tables["coefficients"]["term"].tolist() == ["group[b]", "group[c]"]
    assert "SECRET" not in summary["notes"][0]
    assert_same_contrasts(fitted(rows.assign(value=rows["value"] + 50 * rare), covariates=("group",))[1], expected)


def test_small_caseloads_and_rows_before_a_fix_stay_out_of_the_model():
    rows = small_study()
    newest = rows.loc[rows["evaluator"] == "E0", "participant"].unique()[:4]
    rows["before_fix"] = (rows["evaluator"] == "E0") & ~rows["participant"].isin(newest)
    _, found, _ = fitted(rows)
    assert found.evaluators == ["E1", "E2", "E3", "E4"]
    assert_same_contrasts(found, fitted(rows[rows["evaluator"] != "E0"])[1])
    first = fitted(rows, min_participants=4)[2]["effects"].iloc[0]
    assert (first["evaluator"], first["participants"], first["measurements"]) == ("E0", 4, 8)


def test_a_participant_counts_once_for_each_evaluator_who_saw_them():
    rows = small_study(sides=4, crossed=0.5)
    expected = rows.groupby("evaluator")["participant"].nunique()
    assert fitted(rows)[2]["effects"]["participants"].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("change", "terms", "cause"),
    [
        (lambda rows: rows.assign(value=5.0), (), "constant"),
        (lambda rows: rows[rows["evaluator"].isin(["E0", "E1"])], (), "too few evaluators"),
        (lambda rows: rows[:0], (), "no usable measurement"),
        (lambda rows: rows.assign(value=0.1 * rows["covariate:age"]), ("age",), "variance is zero"),
        (lambda rows: rows.assign(value=0.1 * rows["evaluator"].cat.codes), (), "variance is zero"),
        (lambda rows: rows.assign(**{"covariate:age": 1e300 * rows["covariate:age"]}), ("age^2",), "too large"),
        (
            lambda rows: rows.assign(
                **{"covariate:site": pd.Categorical(np.where(rows["evaluator"] == "E1", "SECRET", "x"))}
            ),
            ("age", "site", "room"),
            "covariate site is confounded with evaluator",
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_outcome_that_cannot_be_fitted_names_the_cause(change, terms, cause):
    summary, effects, _ = fitted(change(small_study()), covariates=terms)
    assert not summary["testable"]
    assert cause in summary["reason"]
    assert "SECRET" not in summary["reason"]
    assert effects.evaluators == []


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(gee, "MAX_ITERATIONS", 2)
    assert "did not converge" in fitted(small_study(missing=0.2), covariates=TERMS)[0]["reason"]


@pytest.mark.parametrize(("term", "cause"), [("group^2", "categorical"), ("agee", "not a column")])
def test_a_mistaken_term_is_a_settings_error(term, cause):
    with pytest.raises(SettingsError, match=cause):
        fitted(small_study(), covariates=(term,))


@pytest.mark.parametrize("variance", ["sandwich", "model"])
def test_identical_ears_give_the_precision_of_one_ear(variance):
    rows = small_study()
    rows["value"] = rows.groupby("participant")["value"].transform("first")
    summary, both, _ = fitted(rows, variance=variance)
    _, one, _ = fitted(rows[rows["side"] == "s0"], variance=variance)
    assert "out of range" in summary["notes"][0]
    assert_same_contrasts(both, one, rtol=0.02)


def test_an_evaluator_with_one_participant_is_not_taken_to_be_exact():
    rows = small_study()
    only = rows.loc[rows["evaluator"] == "E0", "participant"].iloc[0]
    rows = rows[(rows["evaluator"] != "E0") | (rows["participant"] == only)]
    summary, sandwich, _ = fitted(rows, min_participants=1)
    _, model, _ = fitted(rows, min_participants=1, variance="model")
    assert "sandwich variance of E0 is zero" in summary["notes"][0]
    assert sandwich.covariance[0, 0] == pytest.approx(model.covariance[0, 0])


@pytest.mark.parametrize("key", ["occasion", "date", "covariate:visit", None])
def test_unstructured_positions_come_from_whatever_tells_measurements_apart(key):
    rows = small_study(sides=3)
    days = pd.to_datetime(rows["side"].cat.codes.astype(int) * 400 + rows["participant"].cat.codes, unit="D")
    other = rows.drop(columns=["side", "covariate:room"])
    if key:
        other[key] = days if key == "date" else rows["side"]
    summary, found, _ = fitted(other, correlation="unstructured")
    assert len(summary["notes"]) == (key is None)
    assert_same_contrasts(found, fitted(rows, correlation="unstructured" if key else "exchangeable")[1])


@given(
    seed=st.integers(0, 10_000),
    size=st.integers(3, 60),
    correlation=CORRELATIONS,
    variance=st.sampled_from(["auto", "sandwich", "model"]),
    crossed=st.sampled_from([0, 0.5]),
)
@pytest.mark.filterwarnings("error")
def test_the_scraps_of_a_first_night_give_a_fit_or_a_reason(seed, size, correlation, variance, crossed):
    rows = small_study(seed, caseload=3, sides=3, crossed=crossed)[:size]
    rows = rows.assign(value=(rows["value"] / 10).round() * 10)
    summary, found, _ = fitted(rows, covariates=TERMS, correlation=correlation, variance=variance, min_participants=1)
    if summary["testable"]:
        assert np.isfinite(found.effects).all()
        assert np.linalg.eigvalsh(found.covariance).min() > -1e-8 * found.covariance.max()
    else:
        assert summary["reason"]


def test_an_untestable_outcome_does_not_stop_the_others_and_the_tables_store():
    first, second = small_study(0), small_study(1, evaluators=4)
    rows = pd.concat([first, first.assign(value=1.0), second], ignore_index=True)
    names = np.repeat(["z", "flat", "a"], [len(first), len(first), len(second)])
    rows["outcome"] = pd.Categorical(names, categories=["z", "empty", "flat", "a"])
    tables = {name: conform(name, table) for name, table in fit_study(rows, Options(covariates=TERMS)).items()}
    assert tables["fits"]["outcome"].tolist() == ["z", "empty", "flat", "a"]
    assert tables["fits"]["testable"].tolist() == [True, False, False, True]
    assert_same_contrasts(effects_of(tables, "a"), fitted(second, covariates=TERMS)[1])
    pair = tables["covariance"].query("outcome == 'a' and evaluator == 'E1' and other == 'E3'")
    assert pair["covariance"].item() == effects_of(tables, "a").covariance[1, 3]


def flagged_in(frame, participant, evaluator, outcome):
    frame = frame.dropna(subset=outcome)
    ids = {"participant": frame[participant].astype(str), "evaluator": frame[evaluator].astype(str)}
    summary, (evaluators, effects, covariance), _ = fitted(as_rows(pd.DataFrame(ids).assign(value=frame[outcome])))
    return summary, [evaluators[index] for index in stepwise(effects, covariance).flagged(0.05)]


def test_the_laboratories_far_out_on_arsenic_are_flagged():
    frame = pd.read_csv(outside_data("evaluators/rmstudy_interlab.csv")).reset_index()
    assert flagged_in(frame, "index", "Lab", "Arsenic")[1] == ["Lab9", "Lab28"]


def test_many_measurers_of_a_few_children_get_the_model_based_variance():
    frame = pd.read_csv(outside_data("evaluators/liberia_anthro_standardisation.csv"))
    summary, flagged = flagged_in(frame, "cid", "eid", "muac")
    assert summary["variance"] == "model"
    assert flagged == [str(frame.loc[frame["muac"].idxmax(), "eid"])]  # who made the gross entry error
