"""The fit behind `impact`, where the data leave something without an estimate."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evalqc.detect.association import InseparableError, Question
from evalqc.detect.families import MEASURED, YES_OR_NO
from evalqc.detect.untestable import UntestableError

LEVELS, EVERY = np.arange(400) // 100, np.ones(400, bool)


def ears(seed=0):
    random = np.random.default_rng(seed)
    people = {"exposed": 1.0 * (random.random(200) < 0.4), "age": random.uniform(20, 70, 200)}
    rows = pd.DataFrame({f"covariate:{name}": np.repeat(values, 2) for name, values in people.items()})
    value = 3 * rows["covariate:exposed"] + np.repeat(random.normal(0, 5, 200), 2) + random.normal(0, 3, 400)
    sides = {"side": ["left", "right"] * 200, "evaluator": LEVELS}
    return rows.assign(participant=np.arange(400) // 2, value=value, exposure=np.nan, **sides)


def fit(rows, family=MEASURED, covariates=("age",), kept=EVERY, correlation="exchangeable"):
    return Question.of(rows, "exposed", covariates, family, correlation).fit(LEVELS, kept)


@settings(max_examples=10)
@given(
    st.integers(0, 99),
    st.lists(st.floats(-50, 50), min_size=4, max_size=4),
    st.sampled_from(["exchangeable", "unstructured"]),
)
def test_a_shift_of_a_whole_level_changes_nothing(seed, shifts, correlation):
    rows = ears(seed)
    plain = fit(rows, correlation=correlation)
    shifted = fit(rows.assign(value=rows["value"] + np.array(shifts)[LEVELS]), correlation=correlation)
    np.testing.assert_allclose(shifted.interval, plain.interval, atol=1e-7)
    assert plain.correlation == correlation


def test_a_covariate_that_the_levels_hold_is_passed_over_but_the_effect_is_not():
    rows = ears().assign(**{"covariate:altitude": 1000.1 + 0.3 * LEVELS})
    np.testing.assert_allclose(fit(rows, covariates=["altitude", "age"]).interval, fit(rows).interval)
    for same in (0.1 * LEVELS, 2 * rows["covariate:age"] + LEVELS):
        with pytest.raises(InseparableError):
            fit(rows.assign(**{"covariate:exposed": same}))


def test_a_level_without_events_says_nothing_of_the_effect():
    rows = ears()
    rows["value"] = 1.0 * ((rows["value"] > 2) & (LEVELS > 0))
    np.testing.assert_allclose(fit(rows, YES_OR_NO).interval, fit(rows, YES_OR_NO, kept=LEVELS > 0).interval)


@pytest.mark.parametrize("group", [0, 1])
def test_a_group_without_events_has_no_odds_ratio(group):
    rows = ears()
    rows["value"] = 1.0 * ((rows["value"] > 2) & (rows["covariate:exposed"] != group))
    with pytest.raises(UntestableError, match="too few events"):
        fit(rows, YES_OR_NO)


def test_with_everything_left_out_there_is_no_estimate():
    with pytest.raises(UntestableError, match="No measurement is left"):
        fit(ears(), kept=~EVERY)
