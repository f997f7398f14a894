"""The Python API. Use it through `evalqc`, which loads it on first use."""

from evalqc.api.effects import stepwise_test
from evalqc.api.measurements import backtest, find_outliers
from evalqc.api.results import Outliers, StepwiseResult

__all__ = ["Outliers", "StepwiseResult", "backtest", "find_outliers", "stepwise_test"]
