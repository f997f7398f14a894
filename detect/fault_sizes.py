"""The size of each known fault in one outcome and side, all estimated together so that overlapping ones come apart.

    y = X beta + F delta + sum over groupings of Z u + e,    u ~ N(0, tau²),  e ~ N(0, sigma²)

F marks the measurements of each fault. The groupings, such as evaluators and months, differ ordinarily. So a fault
that began is measured mainly against its subject's own past, and one that was always there against the colleagues.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from evalqc.detect.arrays import Codes, Floats, Mask

# Penalties are sigma² over a term's prior variance. These two are as good as none, but keep the equations solvable.
_COVARIATE_PENALTY = 1e-9
_FAULT_PENALTY = 1e-5
_DOUBTED_PENALTY = 1.0  # so that a doubted fault gives way to a certain one in the same measurements
_WIDEST_ERROR = 10  # in sigmas; beyond it the data say nothing of a size


@dataclass(frozen=True)
class FaultSizes:
    sizes: Floats  # (faults,)
    covariance: Floats  # (faults, faults)
    scatter: float  # sigma

    def total(self, faults: sparse.csr_array) -> tuple[Floats, Floats]:
        """For each row of (rows, faults): the sum of the sizes that it marks, and that sum's standard error."""
        totals, errors = np.full((2, faults.shape[0]), np.nan)
        counts = np.diff(faults.indptr)
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            marked = faults.indices[faults.indptr[rows, None] + np.arange(count)]
            totals[rows] = self.sizes[marked].sum(axis=1)
            errors[rows] = np.sqrt(self.covariance[marked[:, :, None], marked[:, None, :]].sum(axis=(1, 2)).clip(0))
        is_known = errors <= _WIDEST_ERROR * self.scatter
        return np.where(is_known, totals, np.nan), np.where(is_known, errors, np.nan)


def estimate_fault_sizes(
    values: Floats, covariates: Floats, groupings: Sequence[Codes], faults: sparse.csr_array, is_doubted: Mask
) -> FaultSizes:
    """`covariates` is (N, p), without an intercept, and `faults` is (N, faults). A grouping codes each value."""
    count, first_fault = len(values), covariates.shape[1] + 1
    centred = covariates - covariates.mean(axis=0)
    scaled = centred / np.where(centred.std(axis=0) > 0, centred.std(axis=0), 1)
    columns = [sparse.csr_array(np.column_stack([np.ones(count), scaled])), faults]
    penalties = [np.full(first_fault, _COVARIATE_PENALTY), np.where(is_doubted, _DOUBTED_PENALTY, _FAULT_PENALTY)]

    residuals = _solve(values, columns, penalties)[1]
    variance = float(residuals @ residuals) / max(count - first_fault - np.count_nonzero(faults.sum(axis=0)), 1)
    for codes in groupings:
        if (between := _variance_between(residuals, codes, variance)) > 0:
            columns.append(sparse.csr_array((np.ones(count), (np.arange(count), codes))))
            penalties.append(np.full(columns[-1].shape[1], variance / between))

    at = first_fault + np.arange(faults.shape[1])
    estimates, _, inverse = _solve(values, columns, penalties, at)
    return FaultSizes(estimates[at], variance * inverse, variance**0.5)


def _solve(
    values: Floats, columns: Sequence[sparse.csr_array], penalties: Sequence[Floats], at: Codes | None = None
) -> tuple[Floats, Floats, Floats]:
    """Solve (W'W + diag(penalties)) b = W'y. Returns b, the residuals, and the block `at` of that matrix's inverse."""
    design, at = sparse.hstack(columns, format="csr"), np.empty(0, np.intp) if at is None else at
    factors = splu(sparse.csc_array(design.T @ design + sparse.diags_array(np.concatenate(penalties))))
    estimates = factors.solve(design.T @ values)
    units = np.zeros((design.shape[1], len(at)))
    units[at, np.arange(len(at))] = 1
    return estimates, values - design @ estimates, factors.solve(units)[at] if len(at) else units[at]


def _variance_between(residuals: Floats, codes: Codes, variance: float) -> float:
    """tau² by moments, from E[sum of n mean²] = (groups - 1) sigma² + (N - sum of n² / N) tau²."""
    sizes = np.bincount(codes)
    weight = len(codes) - float(sizes @ sizes) / len(codes)
    squares = float(np.sum(np.bincount(codes, residuals) ** 2 / np.maximum(sizes, 1)))
    return (squares - (np.count_nonzero(sizes) - 1) * variance) / weight if weight > 0 and variance > 0 else 0.0
