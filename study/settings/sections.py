"""A whole study file, and its short sections."""

import datetime as dt
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from cronsim import CronSim, CronSimError
from pydantic import AfterValidator, Field, create_model, field_validator, model_validator

from evalqc.study.settings.alerts import Alerts
from evalqc.study.settings.base import FROM_ENVIRONMENT, Section
from evalqc.study.settings.controls import Controls, Limits
from evalqc.study.settings.extract import Columns, Extract
from evalqc.study.settings.frequencies import is_frequency_column, mentions
from evalqc.study.settings.options import OPTIONS, DetectionOptions, Option
from evalqc.study.settings.outcomes import Outcome, OutcomeSettings, OutcomeValues, Values, in_full
from evalqc.study.settings.presets import Preset
from evalqc.study.settings.web import Web


class Validation(Section):
    max_bad_share: float = Field(default=0.05, ge=0, le=1)
    earliest_date: dt.date = dt.date(1950, 1, 1)
    allow_repeats: bool = False
    keep_blank_covariates: bool = False


def _field(option: Option) -> Any:
    is_number = option.domain.from_text in (int, float)  # pydantic then reads "0.05" and 10.0 too
    return Annotated[option.annotation if is_number else Any, AfterValidator(option.checked)], option.default


if TYPE_CHECKING:
    Detection = DetectionOptions

else:
    Detection = create_model("Detection", __base__=Section, **{name: _field(each) for name, each in OPTIONS.items()})


class StoreSettings(Section):
    path: str = Field(default="qc", min_length=1)
    group: str | None = None
    covariance: Literal["full", "compact"] = "full"
    columns: Literal["all", "used"] = "all"
    keep_days: int | None = Field(default=None, ge=0)
    keep_refused_days: int = Field(default=30, ge=0)
    erasure_secret: str | None = Field(default=None, repr=False)

    @field_validator("erasure_secret")
    @classmethod
    def _is_in_the_environment(cls, secret: str | None) -> str | None:
        if secret is not None and not secret.startswith(FROM_ENVIRONMENT):
            raise ValueError('is of use only outside the file. Put it in an environment variable and write "env:NAME"')
        return secret


class Schedule(Section):
    cron: str = "30 2 * * *"
    timezone: str = "UTC"

    @field_validator("cron")
    @classmethod
    def _is_cron(cls, cron: str) -> str:
        try:
            fires = len(cron.split()) == 5 and next(CronSim(cron, dt.datetime.now(dt.UTC)), None)
        except CronSimError:
            fires = None
        if not fires:
            raise ValueError('should be minute, hour, day, month and weekday, such as "30 2 * * *" for 02:30 daily')
        return cron

    @field_validator("timezone")
    @classmethod
    def _is_zone(cls, timezone: str) -> str:
        try:
            ZoneInfo(timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError('should be an IANA time zone, such as "America/New_York"') from None
        return timezone

    def today(self) -> dt.date:
        return dt.datetime.now(ZoneInfo(self.timezone)).date()


class Compute(Section):
    dask_scheduler: str | None = None


class Network(Section):
    ca_file: str | None = None


class Study(Section):
    name: str = Field(min_length=1)
    extract: Extract = Extract()
    columns: Columns
    outcomes: dict[str, Outcome] = Field(min_length=1)
    values: Values = Values()
    controls: Controls | None = None
    validation: Validation = Validation()
    detection: Detection = Detection()
    alerts: Alerts = Alerts()
    schedule: Schedule = Schedule()
    store: StoreSettings = StoreSettings()
    compute: Compute = Compute()
    network: Network = Network()
    web: Web | None = None
    file: Path = Field(exclude=True)

    @model_validator(mode="after")
    def _has_a_one_line_name(self) -> Self:
        if any(unicodedata.category(character) in ("Cc", "Zl", "Zp") for character in self.name):
            raise ValueError("name should be one line of text")
        return self

    @model_validator(mode="after")
    def _has_consistent_outcomes(self) -> Self:
        for name in self.outcomes:
            if problem := self.values_of(name).contradiction():
                raise ValueError(f"`outcomes.{name}`, with what it takes from [values]: {problem}")
            if self.settings_of(name).date and not self.columns.date:
                raise ValueError(f"`outcomes.{name}` has a date of its own, so [columns] needs a `date` for the rest")
        return self

    @model_validator(mode="after")
    def _can_read_its_log(self) -> Self:
        if (controls := self.controls) is None:
            return self
        if not (controls.path or controls.sql or controls.redcap):
            raise ValueError('[controls] names no device log. Add a line such as path = "checks.csv"')
        if not self.columns.date:
            raise ValueError("[controls] needs `date` under [columns], to tell which participants a check speaks for")
        if controls.calibrate_every_days and not controls.calibrated:
            raise ValueError("[controls] has `calibrate_every_days`, which needs the column `calibrated` too")
        if not self.log_outcomes:
            raise ValueError("[controls] needs `outcomes`, since the study has no measurement that a device makes")
        if problem := controls.stray_outcome(self.log_outcomes):
            raise ValueError(f"[controls] {problem}")
        return self

    @property
    def log_outcomes(self) -> dict[str, OutcomeSettings]:
        return (
            self.controls.outcomes_of({name: self.settings_of(name) for name in self.outcomes}) if self.controls else {}
        )

    @property
    def log_limits(self) -> Limits:
        """The preset's tolerance is for the outcomes that are in the preset's unit."""
        controls, preset = self.controls or Controls(), self.preset
        usual = {
            name: preset.tolerance if own.overriding(self.values).unit == preset.values.get("unit") else None
            for name, own in self.log_outcomes.items()
        }
        return Limits(outcomes={name: controls.limit_of(name, tolerance) for name, tolerance in usual.items()})

    @property
    def folder(self) -> Path:
        """What the file's paths are relative to."""
        return self.file.parent

    @property
    def store_path(self) -> Path:
        return self.folder / Path(self.store.path).expanduser()

    @property
    def preset(self) -> Preset:
        return self.values.conventions

    @property
    def has_devices(self) -> bool:
        return bool(self.columns.device) or any(self.settings_of(name).device for name in self.outcomes)

    def settings_of(self, outcome: str) -> OutcomeSettings:
        return in_full(self.outcomes[outcome])

    def values_of(self, outcome: str) -> OutcomeValues:
        """The kind, codes, range, step and unit that hold for one outcome."""
        own, values = in_full(self.outcomes.get(outcome, outcome)), self.values
        is_extended = self.hertz_of(outcome) in self.preset.extended_frequencies
        if is_extended and values.minimum == self.preset.values["minimum"]:
            values = values.model_copy(update={"minimum": self.preset.extended_minimum})
        return own.overriding(values)

    def hertz_of(self, outcome: str) -> int:
        """The frequency that the outcome's name gives, or else its columns or its `where`; 0 if none does."""
        if not self.preset.frequencies:
            return 0
        own = in_full(self.outcomes.get(outcome, outcome))
        names = dict.fromkeys([outcome, own.column or "", *(own.sides or {}).values()], False)
        names |= {str(value): is_frequency_column(column) for column, value in own.where.items()}
        found = (round(each.hertz) for name in names for each in mentions(name, small_is_kilohertz=names[name]))
        return next(
            (each for each in found if each in self.preset.frequencies or each in self.preset.extended_frequencies), 0
        )

    @property
    def bands(self) -> tuple[tuple[str, ...], ...]:
        """For each of the preset's bands, the outcomes whose frequency lies within it."""
        hertz = {name: found for name in self.outcomes if (found := self.hertz_of(name))}
        bands = (tuple(name for name in hertz if low <= hertz[name] <= high) for low, high in self.preset.bands)
        return tuple(dict.fromkeys(band for band in bands if len(band) > 1))

    @property
    def min_shift(self) -> float:
        return self.preset.min_shift if self.detection.min_shift is None else self.detection.min_shift

    def min_shift_of(self, outcome: str) -> float:
        own = in_full(self.outcomes.get(outcome, outcome))
        if own.min_shift is not None:
            return own.min_shift
        if own.kind is None:
            return self.min_shift
        # A shift that is meant for measurements, such as 3 dB, would hide every fault in a share of events.
        is_only_kind = all(self.settings_of(name).kind == own.kind for name in self.outcomes)
        return (self.detection.min_shift or 0.0) if is_only_kind else 0.0
