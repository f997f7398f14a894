"""The detection options, defined once: the study file, the API and the command line all read them from here.

`--help` imports this module, so it must import nothing heavy.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, get_args

from evalqc.errors import SettingsError

Method = Literal["calibrated", "paper"]
Variance = Literal["auto", "sandwich", "model"]
Correlation = Literal["independent", "exchangeable", "unstructured"]
SpreadName = Literal["auto", "none", "random"]
Engine = Literal["structured", "statsmodels"]

# Each is a module of `detect/calibrated/patterns`.
PATTERNS = (
    *("rounding", "copied", "uniform", "noisy", "missing", "limit", "wild", "swapped"),
    *("avoided", "interpolated", "intermittent"),
)


class Domain(NamedTuple):
    """The values that an option takes."""

    wanted: str
    metavar: str
    read: Callable[[Any], Any]  # the value in its one form, or None if it lies outside
    from_text: Callable[[str], Any] = str


def _choice(names: Any) -> Domain:
    choices = get_args(names)
    wanted = f"one of {', '.join(map(repr, choices))}"
    return Domain(wanted, "|".join(choices), lambda name: name if isinstance(name, str) and name in choices else None)


def _number(wanted: str, holds: Callable[[float], bool]) -> Domain:
    def read(value: Any) -> float | None:
        return float(value) if isinstance(value, Real) and not isinstance(value, bool) and holds(float(value)) else None

    return Domain(wanted, "NUMBER", read, float)


def _count(least: int) -> Domain:
    def read(value: Any) -> int | None:
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        return int(value) if whole and value >= least else None

    return Domain(f"a whole number of {least} or more", "COUNT", read, int)


def _read_patterns(value: Any) -> tuple[str, ...] | None:
    names = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    return tuple(name for name in PATTERNS if name in names) if all(name in PATTERNS for name in names) else None


_SIZE = _number("a number of 0 or more, in the outcome's units", lambda value: 0 <= value < math.inf)
_SPREAD = Domain(
    f"{_choice(SpreadName).wanted}, or a standard deviation in the outcome's units",
    "auto|none|random|SD",
    lambda value: _choice(SpreadName).read(value) or _SIZE.read(value),
    lambda text: text if text in get_args(SpreadName) else float(text),
)
_PATTERNS = Domain(
    f"a list of any of {', '.join(map(repr, PATTERNS))}",
    "NAMES",
    _read_patterns,
    lambda text: [name.strip() for name in text.split(",") if name.strip() not in ("", "none")],
)


def _option(default: Any, domain: Domain, about: str) -> Any:
    return field(default=default, metadata={"domain": domain, "about": about})


@dataclass(frozen=True, kw_only=True)
class DetectionOptions:
    """An option whose default is None is settled by the preset, or by whether the rule is nightly."""

    method: Method = _option(
        "calibrated", _choice(Method), "calibrated holds its error rate in real studies; paper is Xu and Wang's test."
    )
    variance: Variance = _option("auto", _choice(Variance), "The variance of the paper's stage I.")
    correlation: Correlation = _option(
        "exchangeable", _choice(Correlation), "The working correlation of the paper's stage I."
    )
    alpha: float = _option(
        0.05,
        _number("a number between 0 and 1, such as 0.05", lambda value: 0 < value < 1),
        "The chance of any false flag, in one look or in a year of nights; by the paper's method, for each outcome.",
    )
    max_outliers: int = _option(10, _count(1), "The steps of the test.")
    trim: float = _option(
        0.2,
        _number("a share from 0 up to, but not including, 0.5", lambda value: 0 <= value < 0.5),
        "The share of evaluators trimmed from each end of their mean.",
    )
    trim_count: int | None = _option(None, _count(0), "Trim this many instead, as the authors' R code does.")
    spread: SpreadName | float | None = _option(
        None, _SPREAD, "Ordinary differences between evaluators, which are not flagged. Nightly auto, otherwise none."
    )
    min_participants: int = _option(5, _count(1), "An evaluator with fewer is not tested.")
    min_shift: float | None = _option(None, _SIZE, "A smaller shift, in the outcome's units, is not flagged.")
    engine: Engine = _option("structured", _choice(Engine), "The solver of the paper's stage I.")
    patterns: tuple[str, ...] = _option(PATTERNS, _PATTERNS, "What to look for besides shifts.")


class Option(NamedTuple):
    name: str
    annotation: Any
    default: Any
    domain: Domain
    about: str

    def checked(self, value: Any) -> Any:
        """Raises SettingsError, whose text follows the option's name."""
        if value is None and self.default is None:
            return None
        if (read := self.domain.read(value)) is None:
            shown = repr(value) if value is None or isinstance(value, str | Real) else f"this {type(value).__name__}"
            raise SettingsError(f"should be {self.domain.wanted}, not {shown}")
        return read


OPTIONS = {each.name: Option(each.name, each.type, each.default, **each.metadata) for each in fields(DetectionOptions)}


def checked_options(given: dict[str, Any]) -> dict[str, Any]:
    checked = {}
    for name, value in given.items():
        try:
            checked[name] = OPTIONS[name].checked(value)
        except SettingsError as error:
            raise SettingsError(f"{name} {error}.") from None
    return checked
