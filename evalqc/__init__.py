"""Find the evaluators whose measurements stand out."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

# In a checkout the other parts lie beside this folder. Python finds this copy first when it is started there.
if not Path(__file__).with_name("errors").is_dir():
    __path__.append(str(Path(__file__).parents[1]))

from evalqc.errors import EvalqcError, InputError, SettingsError

if TYPE_CHECKING:
    from evalqc.api import backtest, find_outliers, stepwise_test

__all__ = ["EvalqcError", "InputError", "SettingsError", "backtest", "find_outliers", "stepwise_test"]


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
