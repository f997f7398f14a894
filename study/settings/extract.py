"""The sections that say where the extract is and what its columns mean."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from evalqc.study.settings.base import Names, Section, listed

Codes = Annotated[tuple[float | str, ...], BeforeValidator(listed)]


class Extract(Section):
    path: str | None = None
    stale_after_days: int = Field(default=7, ge=0)
    max_shrink: float = Field(default=0.01, ge=0, le=1)


class Columns(Section):
    participant: str | None = None
    evaluator: str
    date: str | None = None
    device: str | None = None
    side: str | None = None
    occasion: Names = ()
    covariates: Names = ()
    measurement_covariates: Names = ()
    categorical: Names = ()

    @property
    def terms(self) -> tuple[str, ...]:
        return (*self.covariates, *self.measurement_covariates)


class LongOutcome(Section):
    column: str
    where: dict[str, float | str] = Field(default_factory=dict)


Outcome = LongOutcome | dict[str, str] | str


class Values(Section):
    preset: Literal["audiometry"] | None = None
    unit: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    step: float | None = Field(default=None, gt=0)
    no_response: Codes = ()
    missing: Codes = ()
