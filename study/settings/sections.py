"""A whole study file."""

import datetime as dt
import unicodedata
from pathlib import Path
from typing import Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from cronsim import CronSim, CronSimError
from pydantic import Field, field_validator, model_validator

from evalqc.study.settings.base import Names, Section
from evalqc.study.settings.extract import Columns, Extract, Outcome, Values

AUDIOMETRY_MIN_SHIFT = 3.0


class Validation(Section):
    max_bad_share: float = Field(default=0.05, ge=0, le=1)
    earliest_date: dt.date = dt.date(1950, 1, 1)
    allow_repeats: bool = False


class Detection(Section):
    method: Literal["calibrated", "paper"] = "calibrated"
    variance: Literal["auto", "sandwich", "model"] = "auto"
    correlation: Literal["independent", "exchangeable", "unstructured"] = "exchangeable"
    alpha: float = Field(default=0.05, gt=0, lt=1)
    max_outliers: int = Field(default=10, ge=1)
    trim: float = Field(default=0.2, ge=0, lt=0.5)
    trim_count: int | None = Field(default=None, ge=0)
    spread: Literal["none", "random"] = "none"
    min_participants: int = Field(default=5, ge=1)
    min_shift: float | None = Field(default=None, ge=0)
    engine: Literal["structured", "statsmodels"] = "structured"


class Alerts(Section):
    to: Names = Field(default=(), repr=False)
    failures_to: Names | None = Field(default=None, repr=False)
    heartbeat: str | None = Field(default=None, repr=False)
    remind_after_days: int = Field(default=7, ge=1)
    timeout_seconds: float = Field(default=30, gt=0)
    attempts: int = Field(default=3, ge=1, le=10)
    checklist: Names | None = None
    report_url: str | None = None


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


class StoreSettings(Section):
    path: str = Field(default="qc", min_length=1)
    group: str | None = None


class Compute(Section):
    dask_scheduler: str | None = None


class Study(Section):
    name: str = Field(min_length=1)
    extract: Extract = Extract()
    columns: Columns
    outcomes: dict[str, Outcome] = Field(min_length=1)
    values: Values = Values()
    validation: Validation = Validation()
    detection: Detection = Detection()
    alerts: Alerts = Alerts()
    schedule: Schedule = Schedule()
    store: StoreSettings = StoreSettings()
    compute: Compute = Compute()
    file: Path = Field(exclude=True)

    @model_validator(mode="after")
    def _has_a_one_line_name(self) -> Self:
        if any(unicodedata.category(character) in ("Cc", "Zl", "Zp") for character in self.name):
            raise ValueError("name should be one line of text")
        return self

    @property
    def folder(self) -> Path:
        """What the file's paths are relative to."""
        return self.file.parent

    @property
    def store_path(self) -> Path:
        return self.folder / Path(self.store.path).expanduser()

    @property
    def is_audiometry(self) -> bool:
        return self.values.preset == "audiometry"

    @property
    def min_shift(self) -> float:
        if self.detection.min_shift is not None:
            return self.detection.min_shift
        return AUDIOMETRY_MIN_SHIFT if self.is_audiometry else 0.0
