"""The covariance of the effects in a form that grows with the evaluators, not with their square.

When each participant has one evaluator, two effects covary only through the covariates' coefficients, which both rest
on. Off its diagonal the (M, M) matrix is then L R' + R L', where L and R have a column for each covariate.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Floats


class Factors(NamedTuple):
    left: Floats  # (q, M)
    right: Floats  # (q, M)


def tabulate_factors(outcome: str, evaluators: list[str], factors: Factors | None) -> pd.DataFrame:
    """Rows of `covariance_factors`. Without covariates there is one factor of zeros, since no rows mean no factors."""
    if factors is None:
        factors = Factors(*np.zeros((2, 0, len(evaluators))))
    elif not len(factors.left):
        factors = Factors(*np.zeros((2, 1, len(evaluators))))
    count = len(factors.left)
    return pd.DataFrame(
        {
            "outcome": pd.array([outcome] * factors.left.size, dtype="str"),
            "evaluator": pd.array(evaluators * count, dtype="str"),
            "factor": np.repeat(np.arange(1, count + 1), len(evaluators)),
            "left": factors.left.ravel(),
            "right": factors.right.ravel(),
        }
    )


def expand_factors(rows: pd.DataFrame, standard_errors: Floats) -> Floats:
    """One outcome's covariance matrix, from its rows of `covariance_factors`."""
    left, right = (rows[side].to_numpy(np.float64).reshape(-1, len(standard_errors)) for side in ("left", "right"))
    covariance = np.vstack([left, right]).T @ np.vstack([right, left])
    np.fill_diagonal(covariance, standard_errors**2)
    return covariance
