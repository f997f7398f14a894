"""Find the evaluators whose measurements stand out."""

from typing import TYPE_CHECKING, Any

from evalqc.errors import EvalqcError, InputError, SettingsError

if TYPE_CHECKING:
    from evalqc.api import backtest, check_controls, find_outliers, open_study, stepwise_test

__all__ = [
    "EvalqcError",
    "InputError",
    "SettingsError",
    "backtest",
    "check_controls",
    "find_outliers",
    "open_study",
    "stepwise_test",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts without pandas and SciPy.
    if name == "__version__":
        from importlib.metadata import version

        return version("evaluator-qc")
    if name in __all__:
        from evalqc import api

        return getattr(api, name)
    raise AttributeError(f"module 'evalqc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
