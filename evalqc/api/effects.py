"""The analysis that starts from effects fitted elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from evalqc.api.results import StepwiseResult
from evalqc.detect.arrays import Floats
from evalqc.detect.options import Options
from evalqc.detect.paper.fitting import Effects
from evalqc.detect.results.paper import paper_test
from evalqc.errors import InputError
from evalqc.extract.frames.columns import as_text
from evalqc.study.settings.options import checked_options

_ROUNDING = 1e-4  # of a correlation: a matrix that was printed and read back is only so exact


def stepwise_test(
    effects: pd.Series | Mapping[Any, float],
    covariance: Any,
    *,
    alpha: float = 0.05,
    max_outliers: int = 10,
    trim: float = 0.2,
    trim_count: int | None = None,
) -> StepwiseResult:
    """The paper's stage II alone.

    Args:
        effects: a Series of estimates, indexed by evaluator.
        covariance: their covariance matrix: a DataFrame, which is matched by its labels, or an array in their order.
        alpha, max_outliers, trim, trim_count: as in `find_outliers`.

    Raises:
        SettingsError: an option cannot be used.
        InputError: the effects or their covariance cannot be used.
    """
    given = {"alpha": alpha, "max_outliers": max_outliers, "trim": trim, "trim_count": trim_count}
    options = Options(method="paper", **checked_options(given))
    if isinstance(effects, Mapping):
        effects = pd.Series(effects)
    if not isinstance(effects, pd.Series):
        raise InputError(f"effects should be a pandas Series indexed by evaluator, not {type(effects).__name__}.")
    evaluators = [as_text(label) for label in effects.index]
    if len(set(evaluators)) < len(evaluators) or effects.index.to_flat_index().isna().any():
        raise InputError("The index of effects should name each evaluator once, with none missing.")
    fit = Effects(evaluators, _finite("effects", effects), _matrix(covariance, evaluators))
    return StepwiseResult(paper_test(fit, [0] * len(evaluators), options))


def _finite(name: str, given: Any) -> Floats:
    try:
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} should hold numbers only.") from None
    if not np.isfinite(values).all():
        raise InputError(f"{name} has missing or infinite values. Leave out the evaluators concerned.")
    return values


def _matrix(covariance: Any, evaluators: list[str]) -> Floats:
    size = len(evaluators)
    matrix = _finite(
        "covariance", _aligned(covariance, evaluators) if isinstance(covariance, pd.DataFrame) else covariance
    )
    if matrix.shape != (size, size):
        raise InputError(
            f"covariance should be a {size} by {size} matrix, like the effects, not of shape {matrix.shape}."
        )
    if (matrix.diagonal() <= 0).any():
        raise InputError("covariance has a variance that is zero or negative. Leave out the evaluators concerned.")
    scales = matrix.diagonal() ** -0.5
    correlation = matrix * scales * scales[:, None]
    if not np.allclose(correlation, correlation.T, rtol=0, atol=_ROUNDING):
        raise InputError("covariance is not symmetric. Check that its rows and columns are in the same order.")
    try:
        np.linalg.cholesky(correlation + _ROUNDING * np.eye(size))
    except np.linalg.LinAlgError:
        raise InputError("covariance is not positive semi-definite. Check how it was made.") from None
    return (matrix + matrix.T) / 2


def _aligned(covariance: pd.DataFrame, evaluators: list[str]) -> pd.DataFrame:
    """An axis without labels of its own is taken to be in the order of the other, or else of the effects."""
    orders = [_order(axis, evaluators) for axis in covariance.axes]
    rows, columns = orders[0] or orders[1], orders[1] or orders[0]
    if rows is None or columns is None:
        return covariance
    if max(rows) >= covariance.shape[0] or max(columns) >= covariance.shape[1]:
        raise InputError("covariance should be square, with the evaluators as both its index and its columns.")
    return covariance.iloc[rows, columns]


def _order(axis: pd.Index, evaluators: list[str]) -> list[int] | None:
    if isinstance(axis, pd.RangeIndex) and axis.start == 0 and len(axis) == len(evaluators):
        return None
    places = {as_text(label): place for place, label in enumerate(axis)}
    if len(places) < len(axis) or not places.keys() >= set(evaluators):
        raise InputError("The labels of covariance should name each evaluator in effects once. Relabel it to match.")
    return [places[name] for name in evaluators]
