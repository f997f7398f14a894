"""What the sections of a study file share."""

import os
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from evalqc.errors import SettingsError

FROM_ENVIRONMENT = "env:"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, allow_inf_nan=False)


def listed(value: Any) -> Any:
    """Let one item stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[tuple[str, ...], BeforeValidator(listed)]


def resolve_secret(reference: str, setting: str) -> str:
    """The text itself, or for `env:NAME` the value of that environment variable."""
    if not reference.startswith(FROM_ENVIRONMENT):
        return reference
    name = reference.removeprefix(FROM_ENVIRONMENT)
    if value := os.environ.get(name, "").strip():
        return value
    raise SettingsError(f"{setting} reads the environment variable {name}, which is not set. Set it and try again.")
