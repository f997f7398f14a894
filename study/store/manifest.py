"""A run's manifest: what it read, with which settings and software, and how it ended."""

import datetime as dt
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ValidationError

from evalqc.errors import AuditError
from evalqc.study.store.disk import FORMAT_VERSION, write_text
from evalqc.study.store.log_record import LogRecord
from evalqc.study.store.repairs import Repair
from evalqc.study.subject import WHOLE_STUDY, Subject

MANIFEST_FILE = "manifest.json"
REPORT_FILE = "report.html"

Status = Literal["running", "complete", "stopped", "failed", "crashed"]

_PACKAGES = ("evaluator-qc", "prefect", "great-expectations", "pandas", "pyarrow", "numpy", "scipy", "statsmodels")


class StoredSource(BaseModel):
    role: str
    name: str
    sha256: str
    size: int
    modified_at: dt.datetime | None = None
    received_sha256: str | None = None  # of the file as it came, when what is kept has lost rows or columns


class Changes(BaseModel):
    added: int = 0
    changed: int = 0
    removed: int = 0


class UsableData(BaseModel):
    """Enough to tell whether a later run has anything new to check."""

    measurements: int
    latest: dt.date | None
    digest: str


class SitePace(BaseModel):
    """How a site's measurements have been arriving."""

    measurements: int
    latest: dt.date | None
    last_news_on: dt.date
    waits: list[int] = []  # the days that each of its latest deliveries took
    usual_wait: int | None = None  # in days; None until it is known


class Gap(BaseModel):
    """Recent data that cannot be used: a subject's or else the whole study's, on one outcome or else on all."""

    UNTESTABLE: ClassVar[str] = "untestable"

    evaluator: str | None = None
    device: str | None = None
    site: str | None = None
    outcome: str | None = None
    reason: str  # the commonest disposition, or UNTESTABLE
    since: dt.date | None = None
    accepted: bool = False

    @property
    def subject(self) -> Subject:
        return Subject(self.evaluator, self.device, self.site)

    @property
    def place(self) -> tuple[Subject, str | None]:
        return self.subject, self.outcome


class Trouble(BaseModel):
    """Something that staff must hear of although the run went on."""

    kind: str
    message: str
    sites: list[str] = []  # that it concerns, unless it is the whole study's


class Manifest(BaseModel):
    format: int = FORMAT_VERSION
    run_id: str
    status: Status = "running"
    failure: str | None = None
    started_at: dt.datetime
    finished_at: dt.datetime | None = None
    as_of: dt.date
    today: dt.date
    looks_back: bool = False  # as of an earlier day than a run before it, so it touches no case and sends nothing
    prefect_flow_run: str | None = None
    versions: dict[str, str] = {}
    settings: dict[str, Any] = {}
    fixes: list[Repair] = []
    rule_version: int = 1

    sources: list[StoredSource] = []
    refused_sources: list[StoredSource] = []  # could not be read, and so were not kept
    rows_read: int = 0
    most_rows: int = 0  # that a run has read since a loss was last accepted
    rows_skipped: dict[str, int] = {}
    missing_columns: list[str] = []
    notes: list[str] = []
    previous_run: str | None = None
    changes: Changes | None = None
    unchanged: bool = False
    measurements_due: int = 0
    measurements_digest: tuple[int, str] | None = None  # by which the next run knows that rows were only added
    usable: UsableData | None = None
    gaps: list[Gap] = []
    last_news_on: dt.date | None = None
    site_paces: dict[str, SitePace] = {}
    log: LogRecord | None = None  # of a study with [controls]
    warnings: list[Trouble] = []

    flagged: list[str] = []
    flagged_devices: list[str] = []
    flagged_sites: list[str] = []
    flagged_study: bool = False
    watch: list[str] = []
    watch_devices: list[str] = []
    watch_sites: list[str] = []
    watch_study: bool = False
    patterns: list[dict[str, str | None]] = []  # each has an evaluator, device, site and pattern
    untested_outcomes: dict[str, str] = {}
    untested_evaluators: list[str] = []
    untested_because: dict[str, list[str]] = {}
    news: list[str] = []

    files: dict[str, str] = {}

    @property
    def flagged_subjects(self) -> list[Subject]:
        return subjects_named(self.flagged, self.flagged_devices, self.flagged_sites, study=self.flagged_study)

    @property
    def watched_subjects(self) -> list[Subject]:
        return subjects_named(self.watch, self.watch_devices, self.watch_sites, study=self.watch_study)

    @classmethod
    def read(cls, run_dir: Path) -> Self:
        try:
            return cls.model_validate_json((run_dir / MANIFEST_FILE).read_bytes())
        except (FileNotFoundError, ValidationError):
            raise AuditError(
                f"The manifest of run {run_dir.name} is missing or has been edited. Restore it from a copy."
            ) from None

    def write(self, run_dir: Path) -> None:
        write_text(run_dir / MANIFEST_FILE, self.model_dump_json(indent=2) + "\n")


def software_versions() -> dict[str, str]:
    return {**{name: version(name) for name in _PACKAGES}, "python": platform.python_version()}


def subjects_named(
    evaluators: Sequence[str], devices: Sequence[str], sites: Sequence[str], *, study: bool
) -> list[Subject]:
    return [
        *([WHOLE_STUDY] if study else []),
        *(Subject(evaluator=name) for name in evaluators),
        *(Subject(device=name) for name in devices),
        *(Subject(site=name) for name in sites),
    ]
