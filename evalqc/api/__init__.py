"""The Python API. Use it through `evalqc`, which loads it on first use."""

from evalqc.api.controls import check_controls
from evalqc.api.effects import stepwise_test
from evalqc.api.measurements import backtest, find_outliers
from evalqc.api.results import Outliers, StepwiseResult
from evalqc.api.study import ImpactResult, OpenedStudy, open_study

__all__ = [
    "ImpactResult",
    "OpenedStudy",
    "Outliers",
    "StepwiseResult",
    "backtest",
    "check_controls",
    "find_outliers",
    "open_study",
    "stepwise_test",
]
