"""The [controls] section: where the device log is, what its columns mean, and the protocol's rules."""

import datetime as dt
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Annotated, Any

from pydantic import BaseModel, Field, PlainValidator

from evalqc.study.settings.extract import DateColumns, Extract, IdColumns, id_columns
from evalqc.study.settings.outcomes import Outcome, OutcomeSettings, in_full

_PERCENTAGE = re.compile(r"(\d+\.?\d*|\.\d+) ?%")
# The settings of a study's outcome that say what its values are, and hold wherever they are written.
_OF_VALUES = ("unit", "minimum", "maximum", "step", "no_response", "no_response_value", "missing", "min_shift")
_NAMES_A_PERSON = re.compile(r"listen|person|subject|participant|volunteer|examinee", re.IGNORECASE)


class Limit(BaseModel, frozen=True):
    """What the protocol demands of one outcome's checks. The tolerance is an amount or a share of the baseline."""

    amount: float | None = None
    share: float | None = None
    target: float | None = None


class Limits(BaseModel, frozen=True):
    """By outcome, from one day until the next `Limits` begin."""

    since: dt.date = dt.date.min
    outcomes: dict[str, Limit] = {}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _each(written: Any) -> Iterable[Any]:
    return written.values() if isinstance(written, dict) else [written]


def checked_tolerance(written: Any) -> Any:
    for each in _each(written) if written is not None else ():
        if not ((_is_number(each) and each >= 0) or (isinstance(each, str) and _PERCENTAGE.fullmatch(each))):
            raise ValueError(
                'should be an amount such as 5, a percentage such as "2.5%", or a table of them by outcome'
            )
    return written


def checked_target(written: Any) -> Any:
    if written is not None and not all(_is_number(each) or (each and isinstance(each, str)) for each in _each(written)):
        raise ValueError("should be a number, the name of a column, or a table of them by outcome")
    return written


_ByOutcome = float | str | dict[str, float | str] | None


class Controls(Extract):
    """A column that is left out has the name that it has in the extract."""

    device: str | None = None
    date: DateColumns | None = None
    side: str | None = None
    control: IdColumns | None = None
    calibrated: str | None = None
    outcomes: Annotated[dict[str, Outcome], Field(min_length=1)] | Annotated[list[str], Field(min_length=1)] | None = (
        None
    )
    listeners: bool | None = None

    tolerance: Annotated[Any, PlainValidator(checked_tolerance, json_schema_input_type=_ByOutcome)] = None
    target: Annotated[Any, PlainValidator(checked_target, json_schema_input_type=_ByOutcome)] = None
    limits_since: dt.date | None = None
    check_every_days: int = Field(default=7, ge=1)
    calibrate_every_days: int | None = Field(default=None, ge=1)
    entry_days: int = Field(default=0, ge=0)
    alpha: float = Field(default=0.05, gt=0, lt=1)

    @property
    def are_people(self) -> bool:
        return any(map(_NAMES_A_PERSON.search, id_columns(self.control))) if self.listeners is None else self.listeners

    def outcomes_of(self, theirs: Mapping[str, OutcomeSettings]) -> dict[str, OutcomeSettings]:
        """The log's outcomes, given the study's. In a list, a name is that of an outcome or else of a column."""
        given: Mapping[str, Any]
        if isinstance(self.outcomes, dict):
            given = self.outcomes
        else:
            by_column = {own.column: name for name, own in theirs.items()}
            measured = [name for name, own in theirs.items() if not (own.kind or own.since)]
            names = [name if name in theirs else by_column.get(name, name) for name in self.outcomes or measured]
            places = {"column", "sides", "where", *(() if self.device else ["device"])}
            given = {name: _only(theirs[name], places) if name in theirs else name for name in names}
        return {
            name: in_full(own).model_copy(update=_unset_values(in_full(own), theirs.get(name)))
            for name, own in given.items()
        }

    def target_column(self, outcome: str) -> str | None:
        target = _of_outcome(self.target, outcome)
        return target if isinstance(target, str) else None

    def limit_of(self, outcome: str, usual_tolerance: float | None = None) -> Limit:
        tolerance, target = _of_outcome(self.tolerance, outcome), _of_outcome(self.target, outcome)
        target = None if isinstance(target, str) else target
        if isinstance(tolerance, str):
            return Limit(share=float(tolerance.rstrip("% ")) / 100, target=target)
        return Limit(amount=usual_tolerance if tolerance is None else tolerance, target=target)

    def stray_outcome(self, outcomes: Iterable[str]) -> str | None:
        """What is wrong, if a table of tolerances or targets names an outcome that the log does not have."""
        known = list(outcomes)
        for key in ("tolerance", "target"):
            written = getattr(self, key)
            if isinstance(written, dict) and (stray := [name for name in written if name not in known]):
                return f"{key} names `{stray[0]}`, which is not among the log's outcomes: {', '.join(known)}"
        return None


def _of_outcome(written: Any, outcome: str) -> Any:
    return written.get(outcome) if isinstance(written, dict) else written


def _only(outcome: OutcomeSettings, keys: set[str]) -> OutcomeSettings:
    return OutcomeSettings(**{key: getattr(outcome, key) for key in keys})


def _unset_values(own: OutcomeSettings, theirs: OutcomeSettings | None) -> dict[str, Any]:
    return {key: getattr(theirs, key) for key in _OF_VALUES if theirs and getattr(own, key) is None}
