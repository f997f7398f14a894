"""The sections that say where the extract is and what its columns mean."""

import ipaddress
import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from evalqc.study.settings.base import FROM_ENVIRONMENT, Names, Section
from evalqc.study.settings.conditions import Where

NAMED_DATE_FORMATS = ("DMY", "MDY", "YMD", "excel", "sas")

_PASSWORD_IN_URL = re.compile(r"://[^/]*:.*@|(pwd|pass|secret|token|key|credential)\w*(=|%3D)", re.IGNORECASE)


class FileOptions(Section):
    """How to read a file. Each is worked out from the file when left out."""

    sheet: str | int | None = None
    member: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None

    @field_validator("encoding")
    @classmethod
    def _is_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError('should name a text encoding, such as "utf-8" or "cp1252"') from None
        return encoding

    @field_validator("delimiter")
    @classmethod
    def _is_one_character(cls, delimiter: str | None) -> str | None:
        if delimiter in ("tab", r"\t"):
            return "\t"
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n\0'):
            raise ValueError('should be one character, such as ";", or "tab"')
        return delimiter

    @field_validator("date_format")
    @classmethod
    def _is_date_format(cls, text: str | None) -> str | None:
        if text is None:
            return None
        if "%" in text:
            parts = re.findall(r"%(.?)", text)
            if len(set(parts)) == len(parts) and set(parts) <= set("aAbBdfHIjmMpSyYz") and set(parts) & set("yY"):
                return text
        else:
            letters = re.sub(r"(.)\1+", r"\1", re.sub(r"[-/. ]", "", text.lower()))  # DD/MM/YYYY is DMY
            for name in NAMED_DATE_FORMATS:
                if letters == name.lower():
                    return name
        raise ValueError('should be "DMY", "MDY", "YMD", "excel", "sas", or a pattern such as "%d/%m/%Y"')


# One column, or several that together make the id.
IdColumns = str | Annotated[tuple[str, ...], Field(min_length=1)]


def _check_date_parts(date: Any) -> Any:
    if isinstance(date, list | tuple) and len(date) != 3:
        raise ValueError('should be one column, or three: ["YEAR", "MONTH", "DAY"]')
    return date


DateColumns = Annotated[IdColumns, BeforeValidator(_check_date_parts)]


def id_columns(setting: IdColumns | None) -> tuple[str, ...]:
    return (setting,) if isinstance(setting, str) else setting or ()


class Join(FileOptions):
    path: str = Field(min_length=1)
    participant: IdColumns | None = None
    on: IdColumns | Annotated[dict[str, str], Field(min_length=1)] | None = None  # the extract's name: this table's


def _join_form(join: Any) -> str:
    return "<several>" if isinstance(join, list | tuple) else "<one>"


Joins = Annotated[
    Annotated[Join, Tag("<one>")] | Annotated[tuple[Join, ...], Tag("<several>")], Discriminator(_join_form)
]


class Sql(Section):
    url: str = Field(repr=False)
    query: str = Field(min_length=1)

    @field_validator("url")
    @classmethod
    def _holds_no_password(cls, url: str) -> str:
        if _PASSWORD_IN_URL.search(url):
            raise ValueError('holds a password. Put the whole URL in an environment variable and write "env:NAME"')
        return url


class Redcap(Section):
    url: str
    token: str = Field(repr=False)
    report_id: int | None = Field(default=None, ge=1)
    batch_size: int = Field(default=500, ge=1)

    @field_validator("url")
    @classmethod
    def _is_safe_for_a_token(cls, url: str) -> str:
        if not url.startswith(FROM_ENVIRONMENT) and not is_private_channel(url):
            raise ValueError('should be like "https://redcap.example.org/api/": HTTPS, with no password or query')
        return url

    @field_validator("token")
    @classmethod
    def _is_a_reference(cls, token: str) -> str:
        if not token.startswith(FROM_ENVIRONMENT):
            raise ValueError('must not stand in the file. Put it in an environment variable and write "env:NAME"')
        return token


class Extract(FileOptions):
    path: str | None = None
    files: Literal["newest", "all"] = "newest"
    order_by: Literal["modified", "name"] = "modified"
    row_key: Names | None = None
    settle_seconds: float = Field(default=2, ge=0, le=3600)
    where: Where = Field(default_factory=dict)
    join: Joins | None = None
    sql: Sql | None = None
    redcap: Redcap | None = None
    attempts: int = Field(default=3, ge=1, le=10)
    timeout_seconds: float = Field(default=300, gt=0, le=86_400)
    stale_after_days: int = Field(default=7, ge=0)
    entry_days: int = Field(default=28, ge=0)
    max_shrink: float = Field(default=0.01, ge=0, le=1)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(source is not None for source in (self.path, self.sql, self.redcap)) > 1:
            raise ValueError("should have only one of `path`, [extract.sql] and [extract.redcap]")
        return self

    @property
    def joins(self) -> dict[str, Join]:
        """Each joined table under its role as a source: join, join-2 and so on."""
        joins = (self.join,) if isinstance(self.join, Join) else self.join or ()
        return {"join" if number == 1 else f"join-{number}": join for number, join in enumerate(joins, 1)}


class Columns(Section):
    participant: IdColumns | None = None
    evaluator: str
    date: DateColumns | None = None
    birth_date: str | None = None
    device: str | None = None
    site: str | None = None
    batch: str | None = None
    side: str | None = None
    occasion: Names = ()
    covariates: Names = ()
    measurement_covariates: Names = ()
    categorical: Names = ()
    evaluator_aliases: dict[str, str] = Field(default_factory=dict)
    device_aliases: dict[str, str] = Field(default_factory=dict)
    site_aliases: dict[str, str] = Field(default_factory=dict)
    side_aliases: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _can_derive_age(self) -> Self:
        if self.birth_date and not self.date:
            raise ValueError("birth_date gives the age on the day of the measurement, so it needs `date` too")
        return self

    @property
    def terms(self) -> tuple[str, ...]:
        return (*self.covariates, *self.measurement_covariates)


def is_private_channel(url: str) -> bool:
    """Whether a token may be sent there: over HTTPS or to this machine, with no secret in the address itself."""
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.username or parts.password or parts.query or parts.port == 0:
            return False
        if parts.scheme != "http":
            return parts.scheme == "https"
        return parts.hostname == "localhost" or ipaddress.ip_address(parts.hostname).is_loopback
    except ValueError:
        return False
