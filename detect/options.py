"""The choices that shape an analysis."""

from dataclasses import dataclass
from typing import Literal

Method = Literal["calibrated", "paper"]
Variance = Literal["auto", "sandwich", "model"]
Correlation = Literal["independent", "exchangeable", "unstructured"]
Spread = Literal["none", "random"]
Engine = Literal["structured", "statsmodels"]


@dataclass(frozen=True, kw_only=True)
class Options:
    """`nightly` makes alpha the chance of any false flag in a year of nightly looks; otherwise, in this one look."""

    covariates: tuple[str, ...] = ()
    method: Method = "calibrated"
    variance: Variance = "auto"
    correlation: Correlation = "exchangeable"
    alpha: float = 0.05
    max_outliers: int = 10
    trim: float = 0.2
    trim_count: int | None = None
    spread: Spread = "none"
    min_participants: int = 5
    min_shift: float = 0.0
    engine: Engine = "structured"
    nightly: bool = False
