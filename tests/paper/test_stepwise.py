import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.stats import chi2, norm, trim_mean

from evalqc.detect.paper.critical import LargestSquare, critical_value
from evalqc.detect.paper.stepwise import contrasts, stepwise
from evalqc.detect.sidak import sidak
from evalqc.detect.untestable import UntestableError


def random_effects(seed, count):
    random = np.random.default_rng(seed)
    root = np.hstack([np.diag(random.uniform(0.3, 2, count)), random.normal(size=(count, 2))])
    return root @ random.normal(size=count + 2), root @ root.T


def steps_by_the_book(effects, covariance, steps, cut):
    """The paper's formulas, with every contrast vector written out."""
    left = list(range(len(effects)))
    for _ in range(steps):
        values, count = effects[left], len(left)
        weights = np.zeros(count)
        weights[np.argsort(values)[cut(count) : count - cut(count)]] = 1 / (count - 2 * cut(count))
        rows = np.eye(count) - weights
        variance = rows @ covariance[np.ix_(left, left)] @ rows.T
        squares = (rows @ values) ** 2 / np.diag(variance)
        yield left.pop(squares.argmax()), squares.max(), variance / np.sqrt(np.outer(*[np.diag(variance)] * 2))


def exact_for_equal_blocks(size, blocks, correlation, alpha):
    """Given a block's common factor its members are independent, which leaves one integral."""
    factor = np.linspace(-9, 9, 2001)
    weights, centre, spread = norm.pdf(factor), correlation**0.5 * factor, (1 - correlation) ** 0.5

    def excess(value):
        inside = norm.cdf(value**0.5, centre, spread) - norm.cdf(-(value**0.5), centre, spread)
        return 1 - np.average(inside**size, weights=weights) ** blocks - alpha

    return brentq(excess, 0.01, 60)


@given(seed=st.integers(0, 10_000), count=st.integers(12, 40), rule=st.sampled_from([0.0, 0.1, 0.2, 0, 3]))
def test_steps_follow_the_papers_formulas(seed, count, rule):
    effects, covariance = random_effects(seed, count)
    fixed = isinstance(rule, int)
    result = stepwise(effects, covariance, max_outliers=4, **{"trim_count" if fixed else "trim": rule})
    book = list(steps_by_the_book(effects, covariance, 4, lambda left: rule if fixed else int(rule * left)))
    assert result.candidates.tolist() == [candidate for candidate, _, _ in book]
    assert_allclose(result.statistics, [statistic for _, statistic, _ in book], rtol=1e-9)
    assert result.nulls[-1].critical_value(0.05) == pytest.approx(critical_value(book[-1][2], 0.05), abs=0.003)
    assert result.notes == ()


@pytest.mark.parametrize(
    ("size", "blocks", "correlation"),
    [(3, 1, 0.2), (50, 1, 0.05), (50, 1, 0.3), (50, 1, 0.9), (5, 4, 0.95), (2, 25, 0.999), (200, 1, 0.1)],
)
@pytest.mark.parametrize("alpha", [1e-5, 0.05, 0.4])
def test_critical_values_match_exact_integration(size, blocks, correlation, alpha):
    matrix = block_diag(*[correlation + (1 - correlation) * np.eye(size)] * blocks)
    exact = exact_for_equal_blocks(size, blocks, correlation, alpha)
    assert critical_value(matrix, alpha) == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize(("count", "tolerance"), [(200, 0.04), (2000, 0.15)])
def test_many_strong_correlations_are_the_worst_case(count, tolerance):
    found = critical_value(0.9 + 0.1 * np.eye(count), 0.05)
    assert found == pytest.approx(exact_for_equal_blocks(count, 1, 0.9, 0.05), abs=tolerance)


@pytest.mark.parametrize("count", [3, 8, 30])
def test_critical_values_of_singular_contrasts_have_their_level(count):
    _, covariance = random_effects(count, count)
    rows = np.eye(count) - 1 / count
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(count), covariance, 200_000) @ rows
    largest = (draws**2 / np.diag(rows @ covariance @ rows)).max(axis=1)
    value = stepwise(np.arange(count, dtype=float), covariance, trim=0).nulls[0].critical_value(0.05)
    assert np.mean(largest > value) == pytest.approx(0.05, abs=0.002)  # four standard errors


def test_critical_values_at_the_extremes():
    assert critical_value(np.eye(2000), 0.05) == pytest.approx(chi2.isf(1 - 0.95 ** (1 / 2000), 1))
    assert critical_value(np.ones((10, 10)), 0.05) == pytest.approx(chi2.isf(0.05, 1), abs=0.002)


@given(seed=st.integers(0, 10_000), count=st.integers(3, 12), alpha=st.sampled_from([0.001, 0.05, 0.45]))
def test_the_quick_decision_is_the_exact_one(seed, count, alpha):
    effects, covariance = random_effects(seed, count)
    _, _, correlation = next(steps_by_the_book(effects, covariance, 1, lambda _: 0))
    value, null = critical_value(correlation, alpha), LargestSquare.of(correlation)
    assert value <= sidak(count, alpha)
    assert null.critical_value(alpha) == value  # the same digits every time
    for gap in (-3, -0.3, -1e-9, 0, 1e-9, 0.3, 3):
        assert null.is_exceeded_by(value + gap, alpha) == (gap > 0)


@given(seed=st.integers(0, 10_000), count=st.integers(4, 12), shared=st.sampled_from([0, 1e7]))
def test_each_steps_dependence_is_that_of_its_correlations(seed, count, shared):
    effects, covariance = random_effects(seed, count)
    result = stepwise(effects, covariance + shared, trim=0)  # what all effects share leaves every contrast alone
    by_the_book = steps_by_the_book(effects, covariance, len(result.nulls), lambda _: 0)
    for null, (_, _, correlation) in zip(result.nulls, by_the_book, strict=True):
        assert null._dependence == pytest.approx((correlation**2).sum() - len(correlation), rel=1e-6)


def test_the_last_step_to_exceed_decides_even_if_an_earlier_one_does_not():
    effects = np.array([3.9, 3.8, 3.7, 0, 0, 0, 0, 0, 0, 0])
    result = stepwise(effects, np.eye(10), max_outliers=5, trim=0)
    assert (result.statistics > result.critical_values(0.03)).tolist() == [False, True, True, False, False]
    assert result.flagged(0.03).tolist() == [0, 1, 2]


def test_few_evaluators_lower_the_steps_and_the_trimming_and_say_so():
    result = stepwise(np.array([0.0, 0.1, 9.0, -0.2, 0.3]), np.eye(5), trim_count=4)
    assert result.flagged(0.05).tolist() == [2]
    assert len(result.candidates) == 2
    assert "lowered from 10 to 2" in result.notes[0]
    assert "trim_count" in result.notes[1]


def test_rounding_error_does_not_settle_ties():
    effects, covariance = np.array([1.0, 1, 1, 2, 2, 5, 5, 7]), np.diag([1.0, 2, 3, 1, 2, 3, 3, 9])
    expected = stepwise(effects, covariance)
    for seed in range(5):
        found = stepwise(effects + np.random.default_rng(seed).normal(size=8) * 1e-14, covariance)
        assert found.candidates.tolist() == expected.candidates.tolist()
        assert_allclose(found.statistics, expected.statistics)


def test_contrasts_are_about_the_trimmed_mean():
    effects, covariance = random_effects(0, 11)
    found = contrasts(effects, covariance, without=np.array([10]))
    rows = np.eye(11) - found.weights
    assert found.centre == pytest.approx(trim_mean(effects[:10], 0.2))
    assert_allclose(found.shifts, effects - found.centre)
    assert_allclose(found.standard_errors**2, np.diag(rows @ covariance @ rows.T))


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [(np.eye(2), "too few evaluators"), (np.zeros((4, 4)), "variance"), (np.ones((4, 4)), "variance")],
)
def test_what_cannot_be_tested_names_its_cause(covariance, cause):
    with pytest.raises(UntestableError, match=cause):
        stepwise(np.arange(len(covariance), dtype=float), covariance)
