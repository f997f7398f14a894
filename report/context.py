"""What the report knows beyond a run's tables."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field

from evalqc.detect.options import Options
from evalqc.study.cases.case import Case
from evalqc.study.settings import Study


@dataclass(frozen=True, kw_only=True)
class RowChanges:
    """How this extract's rows differ from those of the last complete run."""

    added: int
    changed: int
    removed: int


@dataclass(frozen=True, kw_only=True)
class ReportContext:
    """`run_id` is None for a one-off analysis, which has no cases, ledger or earlier run."""

    study: Study
    created_at: dt.datetime
    as_of: dt.date
    latest_date: dt.date | None = None  # of any usable measurement
    run_id: str | None = None
    looks_back: bool = False
    failure: str | None = None  # why the run ended early; the tables of later steps are then empty
    warnings: tuple[str, ...] = ()  # operational trouble that did not stop the run, such as a stale extract
    notes: tuple[str, ...] = ()  # what reading the extract had to decide
    extract_hashes: Mapping[str, str] = field(default_factory=dict)  # by file name
    rows_read: int = 0
    rows_skipped: Mapping[str, int] = field(default_factory=dict)  # rows that hold no measurement, by reason
    changes: RowChanges | None = None  # None on the first run
    unchanged: bool = False  # same extract and settings as the last complete run
    news: tuple[str, ...] = ()  # sentences on what is new since the last run
    untested_devices: Mapping[str, str] = field(default_factory=dict)  # of the device log, each with the reason
    cases: tuple[Case, ...] = ()
    versions: Mapping[str, str] = field(default_factory=dict)
    ledger_head: str | None = None
    sites: tuple[str, ...] | None = None  # to which the page is limited, if it is

    @property
    def spread(self) -> str | float:
        """The setting as it applied to this analysis."""
        detection = self.study.detection
        if detection.method == "paper":
            return "none"
        return Options(spread=detection.spread, nightly=self.run_id is not None).spread_in_force
