"""Check the options that a caller gives."""

import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, get_args

from evalqc.detect.options import Correlation, Engine, Method, Options, Spread, Variance
from evalqc.errors import SettingsError

_CHOICES = {"method": Method, "variance": Variance, "correlation": Correlation, "spread": Spread, "engine": Engine}
_NUMBERS: dict[str, tuple[Callable[[float], bool], str]] = {
    "alpha": (lambda value: 0 < value < 1, "a number between 0 and 1, such as 0.05"),
    "trim": (lambda value: 0 <= value < 0.5, "a share from 0 up to, but not including, 0.5"),
    "min_shift": (lambda value: 0 <= value < math.inf, "a number of 0 or more, in the outcome's units"),
}
_LEAST_COUNTS = {"max_outliers": 1, "min_participants": 1, "trim_count": 0}


def checked_options(**given: Any) -> Options:
    return Options(**{name: _checked(name, value) for name, value in given.items()})


def names(argument: str, given: object) -> tuple[Any, ...]:
    """One column's name, or several."""
    if given is None:
        return ()
    if isinstance(given, str | Integral):
        return (given,)
    listed = list(given) if isinstance(given, Iterable) and not hasattr(given, "iloc") else [given]
    if not all(isinstance(name, str | Integral) for name in listed):
        raise SettingsError(f"{argument} should be a column's name or a list of names, not the data itself.")
    return tuple(dict.fromkeys(sorted(listed, key=str) if isinstance(given, set | frozenset) else listed))


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        choices = get_args(_CHOICES[name])
        _require(isinstance(value, str) and value in choices, name, f"one of {', '.join(map(repr, choices))}", value)
    elif name in _NUMBERS:
        fits, wanted = _NUMBERS[name]
        _require(isinstance(value, Real) and not isinstance(value, bool) and fits(float(value)), name, wanted, value)
        return float(value)
    elif name in _LEAST_COUNTS and not (name == "trim_count" and value is None):
        least = _LEAST_COUNTS[name]
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        _require(whole and value >= least, name, f"a whole number of {least} or more", value)
        return int(value)
    return value


def _require(holds: bool, name: str, wanted: str, value: object) -> None:
    if not holds:
        shown = repr(value) if value is None or isinstance(value, str | Real) else f"a {type(value).__name__}"
        raise SettingsError(f"{name} should be {wanted}, not {shown}.")
