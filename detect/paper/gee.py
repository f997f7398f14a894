"""Stage I: y = T b + X g + e, by GEE clustered on the participant.

T, one indicator for each evaluator, is never formed: it is eliminated from the normal equations, which leaves a system
as small as the number of covariates. Time and memory are linear in the measurements.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import lapack

from evalqc.detect.arrays import Codes, Floats
from evalqc.detect.families import Family
from evalqc.detect.paper.basis import Basis, orthonormal_basis
from evalqc.detect.paper.clusters import Clusters, Links
from evalqc.detect.paper.factors import Factors
from evalqc.detect.paper.working import (
    BoundedExchangeable,
    Exchangeable,
    Independent,
    NotEstimableError,
    Products,
    Unstructured,
)
from evalqc.detect.untestable import UntestableError
from evalqc.study.settings.options import Correlation, Variance

MAX_ITERATIONS = 200
MAX_POSITIONS = 60  # a participant's positions are held as the bits of one integer
_TOLERANCE = 1e-10
_NOTHING = 1e-10  # a share of a variance that is only rounding error


@dataclass(frozen=True)
class GeeFit:
    effects: Floats  # (M,), with every covariate at zero, or at its mean if `centred`
    covariance: Floats  # (M, M), of the kind `variance`
    model_covariance: Floats  # (M, M), model-based whatever `variance` is
    coefficients: Floats  # (p,); NaN for a covariate that is constant, or collinear with earlier ones
    coefficient_errors: Floats  # (p,)
    residuals: Floats  # (N,); Pearson's, for events
    scale: float  # the residual variance; for events, the multiple of their family's
    correlation: Correlation  # the structure used
    working_correlation: Floats  # a number, or a matrix when unstructured
    variance: Literal["sandwich", "model"]
    centred: bool
    bounded: bool  # whether the bounded estimate of the correlation had to stand in for the moment estimate
    borrowed: Floats  # (M,): the model-based variance given to evaluators whose sandwich variance is zero
    factors: Factors | None  # of `covariance`; None when participants cross evaluators


class Solution(NamedTuple):
    effects: Floats  # (M,), at the mean of the covariates
    slopes: Floats  # (q,), on the basis
    evaluator_bread: Floats  # (T' R^-1 T)^-1: (M, M), or (M,) when diagonal
    case_mix: Floats  # (q, M): each evaluator's weighted mean of the covariates
    slope_bread: Floats  # (q, q)
    residuals: Floats


def fit_gee(
    values: Floats,
    evaluator: Codes,
    participant: Codes,
    covariates: Floats | None = None,
    *,
    correlation: Correlation = "exchangeable",
    variance: Variance = "auto",
    position: Codes | None = None,
    names: Sequence[str] = (),
) -> GeeFit:
    """Fit N values with (N, p) covariates, in any row order. Raises UntestableError, naming the cause.

    `evaluator`, `participant` and `position` are numbered from 0 without gaps. `position` tells a participant's
    measurements apart; without it, or with too few participants, unstructured gives way to exchangeable.
    `names` are the covariates' names, for messages.
    """
    clusters, basis = Clusters(evaluator, participant), basis_for(values, covariates)
    freedom = freedom_of(clusters, basis)
    used, working, solution = fit_structure(clusters, basis, correlation, position, labels_of(basis, names))
    scale = float(solution.residuals @ solution.residuals) / freedom
    return with_covariance(clusters, basis, used, working, solution, scale, variance)


def basis_for(values: Floats, covariates: Floats | None) -> Basis:
    if values.min() == values.max():
        raise UntestableError("The outcome is constant: every measurement has the same value.")
    return orthonormal_basis(values, np.empty((len(values), 0)) if covariates is None else covariates)


def freedom_of(clusters: Clusters, basis: Basis) -> int:
    freedom = len(clusters.evaluator) - clusters.evaluators - len(basis.origin)
    if freedom < 1:
        raise UntestableError("There are too few measurements for this many evaluators and covariates.")
    return freedom


def scale_for(family: Family, pearson: float) -> float:
    """The scale, from Pearson's estimate of it. A count is given no less than Poisson's variance."""
    return 1.0 if family.has_trials else max(pearson, 1.0) if family.counts_events else pearson


def labels_of(basis: Basis, names: Sequence[str]) -> list[str]:
    return [names[index] if names else f"number {index + 1}" for index in np.flatnonzero(basis.kept).tolist()]


def with_covariance(
    clusters: Clusters,
    basis: Basis,
    used: Correlation,
    working: Independent,
    solution: Solution,
    scale: float,
    variance: Variance,
) -> GeeFit:
    """The fit that a solution stands for. `scale` multiplies the model-based covariance."""
    reach = solution.case_mix - basis.origin[:, None]  # how an error in the slopes reaches each effect
    slope_covariance = scale * solution.slope_bread
    covariance = model_covariance = _plus(reach.T @ slope_covariance @ reach, scale * solution.evaluator_bread)
    factors = Factors(reach, slope_covariance @ reach / 2) if solution.evaluator_bread.ndim == 1 else None
    borrowed = np.zeros(clusters.evaluators)
    # A sandwich is a sum over participants, so it is singular unless they outnumber the evaluators.
    sandwich = variance == "sandwich" or (
        variance == "auto" and clusters.are_repeated and clusters.participants > clusters.evaluators
    )
    if sandwich:
        covariance, slope_covariance, borrowed, factors = _sandwich(clusters, basis, working, solution, scale)
    coefficients, errors = original_coefficients(basis, solution.slopes, slope_covariance)
    return GeeFit(
        effects=solution.effects + (basis.level + basis.origin @ solution.slopes),
        covariance=covariance,
        model_covariance=model_covariance,
        coefficients=coefficients,
        coefficient_errors=errors,
        residuals=solution.residuals,
        scale=scale,
        correlation=used,
        working_correlation=working.estimate,
        variance="sandwich" if sandwich else "model",
        centred=basis.centred,
        bounded=isinstance(working, BoundedExchangeable),
        borrowed=borrowed,
        factors=factors,
    )


def original_coefficients(basis: Basis, slopes: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The covariates' coefficients and standard errors, from slopes on the basis and their covariance."""
    coefficients, errors = np.full((2, len(basis.kept)), np.nan)
    back = basis.to_coefficients
    coefficients[basis.kept] = back @ slopes
    errors[basis.kept] = np.sqrt(np.maximum(((back @ covariance) * back).sum(axis=1), 0))
    return coefficients, errors


def fit_structure(
    clusters: Clusters, basis: Basis, correlation: Correlation, position: Codes | None, names: Sequence[str]
) -> tuple[Correlation, Independent, Solution]:
    """The fit under the structure asked for or, if that cannot be estimated, under the next simpler one."""
    working: Independent
    if correlation == "independent" or not clusters.are_repeated:
        working = Independent(clusters, basis.columns)
        return "independent", working, _iterate(clusters, basis, working, names)
    if correlation == "unstructured" and position is not None and position.max() < MAX_POSITIONS:
        try:
            working = Unstructured(clusters, basis.columns, position)
            return correlation, working, _iterate(clusters, basis, working, names)
        except NotEstimableError:
            pass
    try:
        working = Exchangeable(clusters, basis.columns)
        return "exchangeable", working, _iterate(clusters, basis, working, names)
    except NotEstimableError:
        working = BoundedExchangeable(clusters, basis.columns)
        return "exchangeable", working, _iterate(clusters, basis, working, names)


def _iterate(clusters: Clusters, basis: Basis, working: Independent, names: Sequence[str]) -> Solution:
    products = working.products()
    check_separable(products, clusters.workloads, names)
    solution = solve(clusters, basis, products)
    if solution.residuals @ solution.residuals <= _NOTHING**2 * products.dense[-1, -1]:
        raise UntestableError(
            "The variance is zero: evaluator and covariates determine the outcome exactly. "
            "Check that the outcome is not also a covariate."
        )
    for _ in range(MAX_ITERATIONS):
        previous = working.estimate
        working.update(solution.residuals, clusters.evaluators + len(names))
        if np.abs(working.estimate - previous).max() < _TOLERANCE:
            return solution
        solution = solve(clusters, basis, working.products())
    raise UntestableError(
        f"The fit did not converge in {MAX_ITERATIONS} iterations. "
        'Try a simpler working correlation, such as correlation = "independent".'
    )


def check_separable(plain: Products, workloads: Floats, names: Sequence[str]) -> None:
    """On an orthonormal basis, a squared Cholesky pivot is the share of a covariate left within evaluators."""
    if not names:
        return
    within = plain.dense[:-1, :-1] - (plain.mixed[:-1] / workloads) @ plain.mixed[:-1].T
    factor, failed_at = lapack.dpotrf(within)
    lost = np.diag(factor) ** 2 < _NOTHING
    if failed_at:
        lost[failed_at - 1] = True
    if lost.any():
        raise UntestableError(
            f"The covariate {names[lost.argmax()]} is confounded with evaluator: its effect cannot be told from "
            "theirs. Remove it from the covariates, or test the evaluators of each of its groups separately."
        )


def solve(clusters: Clusters, basis: Basis, products: Products) -> Solution:
    diagonal = products.evaluators.ndim == 1
    evaluator_bread = 1 / products.evaluators if diagonal else _inverse(products.evaluators)
    means = _times(products.mixed, evaluator_bread)
    within = products.dense - means @ products.mixed.T
    slope_bread = np.asarray(np.linalg.inv(within[:-1, :-1]), dtype=np.float64)
    slopes = slope_bread @ within[:-1, -1]
    combination = np.append(-slopes, 1.0)
    effects = combination @ means
    residuals = np.dot(combination, basis.columns)
    residuals -= clusters.loaded(effects[clusters.evaluator])
    return Solution(effects, slopes, evaluator_bread, means[:-1], slope_bread, residuals)


def _sandwich(
    clusters: Clusters, basis: Basis, working: Independent, solution: Solution, scale: float
) -> tuple[Floats, Floats, Floats, Factors | None]:
    """The covariances of the effects and of the slopes, as sums of squares of each participant's influence."""
    weighed, bread = working.weigh(solution.residuals), solution.evaluator_bread
    scores = Links(clusters, weighed)
    slope_scores = clusters.by_participant(basis.columns[:-1] * weighed) - scores.to_participants(solution.case_mix)
    influence = solution.slope_bread @ slope_scores
    slope_covariance = influence @ influence.T

    meat = scores.gram(np.ones(clusters.participants))
    own = meat * bread**2 if meat.ndim == bread.ndim == 1 else _times(_times(meat, bread).T, bread)
    # The residuals of an evaluator with one participant, or with one repeated value, cancel. That is no precision.
    expected = scale * _diagonal(bread)
    borrowed = np.where(_diagonal(own) < _NOTHING * expected, expected, 0.0)

    reach = solution.case_mix - basis.origin[:, None]
    factors = Factors(reach, slope_covariance @ reach / 2 - _times(scores.to_evaluators(influence), bread))
    half = factors.left.T @ factors.right
    return _plus(_plus(half + half.T, own), borrowed), slope_covariance, borrowed, factors if own.ndim == 1 else None


def _inverse(matrix: Floats) -> Floats:
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        raise NotEstimableError
    upper = lapack.dpotri(factor)[0]
    return upper + np.triu(upper, 1).T


# A symmetric (M, M) matrix that is diagonal is held as a vector; these three take either form.
def _times(rows: Floats, matrix: Floats) -> Floats:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix


def _diagonal(matrix: Floats) -> Floats:
    return matrix if matrix.ndim == 1 else np.diag(matrix)


def _plus(square: Floats, matrix: Floats) -> Floats:
    if matrix.ndim == 1:
        square.flat[:: len(square) + 1] += matrix
        return square
    return square + matrix
