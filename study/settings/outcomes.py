"""The [outcomes] and [values] sections: what is measured, and what its cells mean."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Discriminator, Field, PositiveFloat, Tag, field_validator, model_validator

from evalqc.errors import SettingsError
from evalqc.study.settings.base import Section, listed
from evalqc.study.settings.conditions import Where
from evalqc.study.settings.presets import PRESETS, Preset

Codes = Annotated[tuple[float | str, ...], BeforeValidator(listed)]
Censored = Literal["auto", "limit", "half", "set_aside"]
Kind = Literal["yes-no", "count"]

COMPANIONS = ("exposure", "qualifier", "unit_column", "since")


class Values(Section):
    preset: str | None = None
    unit: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    step: float | None = Field(default=None, gt=0)
    agreement_limit: float | None = Field(default=None, ge=0)
    no_response: Codes = ()
    no_response_value: float | None = None
    missing: Codes = ()
    censored: Censored = "auto"
    covariate_missing: dict[str, Codes] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(name := given.get("preset"), str) and name in PRESETS:
            return {**PRESETS[name].values, **{key: value for key, value in given.items() if value is not None}}
        return given

    @field_validator("preset")
    @classmethod
    def _is_a_preset(cls, name: str | None) -> str | None:
        if name not in PRESETS:
            raise ValueError(f"should be {' or '.join(repr(known) for known in PRESETS if known)}")
        return name

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if problem := self.contradiction():
            raise ValueError(problem)
        return self

    def contradiction(self) -> str | None:
        if self.minimum is not None and self.maximum is not None and self.minimum >= self.maximum:
            return "minimum should be below maximum"
        if set(self.no_response) & set(self.missing):
            return "a code should be in `no_response` or in `missing`, not both"
        if self.no_response and self.stand_in is None:
            return "no_response needs a value to count as: set no_response_value, maximum or a preset"
        return None

    @property
    def conventions(self) -> Preset:
        return PRESETS[self.preset]

    @property
    def stand_in(self) -> float | None:
        """What a measurement with no response counts as."""
        return self.maximum if self.no_response_value is None else self.no_response_value


class OutcomeValues(Values):
    """All that holds for the cells of one outcome: its own settings, and the study's where it has none."""

    kind: Kind | None = None
    yes: Codes = ()
    no: Codes = ()
    unit_factors: dict[str, float] = Field(default_factory=dict)


class OutcomeSettings(Section):
    """An outcome in full. What it leaves out is as the study has it."""

    column: str | None = None
    sides: dict[str, str] | None = Field(default=None, min_length=1)
    where: Where = Field(default_factory=dict)
    evaluator: str | None = None
    device: str | None = None
    date: str | None = None
    unit: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    step: float | None = Field(default=None, gt=0)
    agreement_limit: float | None = Field(default=None, ge=0)
    no_response: Codes | None = None
    no_response_value: float | None = None
    missing: Codes | None = None
    censored: Censored | None = None
    min_shift: float | None = Field(default=None, ge=0)
    kind: Kind | None = None
    exposure: str | None = None
    yes: Codes | None = None
    no: Codes | None = None
    qualifier: str | None = None
    unit_column: str | None = None
    unit_factors: dict[str, PositiveFloat] | None = None
    since: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _gather_ears(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.keys() & _EARS and not given.keys() & {"column", "sides"}:
            ears = {key: value for key, value in given.items() if key in _EARS}
            return {"sides": ears, **{key: value for key, value in given.items() if key not in _EARS}}
        return given

    @model_validator(mode="after")
    def _names_its_columns(self) -> Self:
        if (self.column is None) == (self.sides is None):
            raise ValueError('should have either column = "COLUMN" or sides = { first = "COLUMN", second = "COLUMN" }')
        return self

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        if self.exposure is not None and self.kind != "count":
            raise ValueError('has an exposure, which only a count can have. Set kind = "count"')
        if (self.yes or self.no) and self.kind != "yes-no":
            raise ValueError('has codes for yes or no. Set kind = "yes-no"')
        if set(self.yes or ()) & set(self.no or ()):
            raise ValueError("a code should be in `yes` or in `no`, not both")
        return self

    @model_validator(mode="after")
    def _can_be_converted(self) -> Self:
        if bool(self.unit_column) != bool(self.unit_factors or (self.unit_column and self.unit)):
            raise ValueError('needs both unit_column = "COLUMN" and unit_factors = { "UNIT" = NUMBER }, or neither')
        return self

    @property
    def companions(self) -> dict[str, str]:
        """The columns that say how to read this outcome's results, by their settings."""
        return {key: column for key in COMPANIONS if (column := getattr(self, key))}

    def overriding(self, values: Values) -> OutcomeValues:
        """Events take only the study's missing codes: its unit, range and notations are those of its measurements."""
        shared = {"missing": values.missing, "censored": "set_aside"} if self.kind else vars(values)
        own = {key: value for key in vars(_NO_SETTINGS) if (value := vars(self).get(key)) is not None}
        return _NO_SETTINGS.model_copy(update=shared | own)


_EARS = {"right", "left"}
_NO_SETTINGS = OutcomeValues()


def _outcome_form(outcome: Any) -> str | None:
    if not isinstance(outcome, dict):
        return "<full>" if isinstance(outcome, OutcomeSettings) else "<column>" if isinstance(outcome, str) else None
    # A side may have any name, even `device`. So a text is a setting only beside `column`, `right` and `left`.
    settings = outcome.keys() & OutcomeSettings.model_fields.keys()
    is_full = (
        settings & {"column", "where"}
        or any(not isinstance(outcome[key], str) for key in settings)
        or (settings and outcome.keys() - settings == _EARS)
    )
    return "<full>" if is_full else "<sides>"


Outcome = Annotated[
    Annotated[OutcomeSettings, Tag("<full>")]
    | Annotated[dict[str, str], Field(min_length=1), Tag("<sides>")]
    | Annotated[str, Tag("<column>")],
    Discriminator(
        _outcome_form,
        custom_error_type="outcome_form",
        custom_error_message='should be "COLUMN", { right = "COLUMN", left = "COLUMN" } or { column = .., where = .. }',
    ),
]


def in_full(outcome: OutcomeSettings | dict[str, str] | str) -> OutcomeSettings:
    if isinstance(outcome, OutcomeSettings):
        return outcome
    return OutcomeSettings(column=outcome) if isinstance(outcome, str) else OutcomeSettings(sides=outcome)


def columns_of(outcome: OutcomeSettings) -> list[str]:
    return list(outcome.sides.values()) if outcome.sides else [str(outcome.column)]


def written_in_full(outcome: str | dict[str, Any]) -> dict[str, Any]:
    """An outcome as a study file has it, in the form to which settings can be added."""
    if isinstance(outcome, str):
        return {"column": outcome}
    return dict(outcome) if _outcome_form(outcome) == "<full>" else {"sides": outcome}


def with_events(outcomes: Mapping[str, Any], kind: object, exposure: object) -> dict[str, dict[str, Any]]:
    """The outcomes with a kind and an exposure. Each is None, one for all that can have it, or a mapping by outcome."""
    full = {name: written_in_full(outcome) for name, outcome in outcomes.items()}
    for name, given in _by_outcome("kind", kind, list(full), list(full)).items():
        if given not in get_args(Kind):
            raise SettingsError(f"kind should be {' or '.join(map(repr, get_args(Kind)))}.")
        full[name]["kind"] = given
    counts = [name for name, outcome in full.items() if outcome.get("kind") == "count"]
    for name, given in _by_outcome("exposure", exposure, list(full), counts or list(full)).items():
        if name not in counts:
            raise SettingsError(f"Only a count can have an exposure. Give `{name}` the kind 'count'.")
        full[name]["exposure"] = given
    return full


def _by_outcome(setting: str, given: object, outcomes: list[str], by_default: list[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping | str | int | None):
        raise SettingsError(f"{setting} should be one name for all outcomes, or a mapping from outcomes to names.")
    named = (
        {str(name): value for name, value in given.items()}
        if isinstance(given, Mapping)
        else dict.fromkeys(by_default, given)
    )
    if stray := [name for name in named if name not in outcomes]:
        raise SettingsError(f"{setting} names `{stray[0]}`, which is not among the outcomes: {', '.join(outcomes)}.")
    return {name: value for name, value in named.items() if value is not None}
