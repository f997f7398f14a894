"""A study as one viewer may see it. The pages get cases, runs and tables from here alone."""

import dataclasses
import datetime as dt
import functools
import threading
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import pandas as pd
from cachetools import LRUCache

from evalqc.followup.access.gate import Viewer
from evalqc.followup.access.links import root_of
from evalqc.followup.recipients import with_current_sites
from evalqc.report.coverage import applicable_standings
from evalqc.report.links import with_root
from evalqc.report.privacy import withhold_sizes
from evalqc.report.sites import SiteLimit
from evalqc.report.templating import environment
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case
from evalqc.study.cases.findings import FINDING_TABLES
from evalqc.study.cases.fold import read_cases
from evalqc.study.privacy.known_ids import KnownIds
from evalqc.study.settings import Study
from evalqc.study.store.artifacts import SCHEMAS, Tables, conform, empty_table, read_table
from evalqc.study.store.folder import Store
from evalqc.study.store.history import RunRecord, read_runs
from evalqc.study.store.ledger import Entry
from evalqc.study.store.life import closing_out
from evalqc.study.store.names import renames_since
from evalqc.study.subject import Subject
from evalqc.study.troubles import TROUBLE_KINDS
from evalqc.study.words import day

# A run's own words about a failure or a warning may name any site's people or files.
FOR_THE_DATA_MANAGER = "The data manager has the details."

_ALWAYS_READ = (
    "standings",
    "watch",
    "control_findings",
    *FINDING_TABLES,
)  # they decide what may be shown of the others
_ABOUT_CASES = ("case_", "alert_")  # entries that leave the runs and their tables as they are

T = TypeVar("T")
_remembered: LRUCache[tuple[Hashable, ...], Any] = LRUCache(maxsize=128)
_remembering = threading.Lock()


class NoSuchPageError(Exception):
    """It does not exist, or belongs to another site: the viewer is not told which."""


def render_page(template: str, **values: Any) -> str:
    return environment("evalqc.followup.pages", "frame.css", "staff.css").get_template(template).render(values)


class View:
    """Made anew for each request: a Store is not to be shared between threads."""

    def __init__(self, study: Study, viewer: Viewer, form_token: str) -> None:
        self.study = study
        self.viewer = _at_current_sites(viewer, study)
        self.form_token = form_token
        self.root = root_of(study)
        self.wording = Wording.of(study)
        self.today = study.schedule.today()

    @functools.cached_property
    def store(self) -> Store:
        return Store.open(self.study)

    @functools.cached_property
    def cases(self) -> list[Case]:
        return self.remember("cases", lambda: [case for case in self._all_cases if self.may_see(case)])

    @property
    def runs(self) -> list[RunRecord]:
        """Oldest first. Show one only through `limited`."""
        return self.remember("runs", lambda: read_runs(self.store.ledger), on_cases=False)

    @functools.cached_property
    def last_run(self) -> RunRecord | None:
        return next((run for run in reversed(self.runs) if not run.looks_back), None)

    @functools.cached_property
    def last_complete_run(self) -> RunRecord | None:
        return next((run for run in reversed(self.runs) if run.status == "complete" and not run.looks_back), None)

    @functools.cached_property
    def end(self) -> Entry | None:
        """The entry that closed the study out."""
        return self.remember("end", lambda: closing_out(self.store.ledger)) if Store.exists(self.study) else None

    @functools.cached_property
    def limit(self) -> SiteLimit | None:
        if self.viewer.sites is None:
            return None
        return self.remember("limit", lambda: SiteLimit.of(self.viewer.covers, self._caseloads()), on_cases=False)

    def remember(self, what: Hashable, make: Callable[[], T], *, on_cases: bool = True) -> T:
        """Make something once, until the ledger, the settings or the viewer's sites change. Leave it as it is.

        What does not depend `on_cases` outlives the steps that staff record.
        """
        of_runs, now = self._heads
        key = self.study.file, of_runs, on_cases and now, self._circumstances, what
        with _remembering:
            if key in _remembered:
                known: T = _remembered[key]
                return known
        made = make()
        with _remembering:
            for outdated in [each for each in _remembered if each[0] == key[0] and each[1] != of_runs]:
                del _remembered[outdated]  # or a server would keep weeks of a registry's tables
            _remembered[key] = made
        return made

    def case(self, number: int) -> Case:
        for case in self.cases:
            if case.number == number:
                return case
        raise NoSuchPageError

    def may_see(self, case: Case) -> bool:
        return self.viewer.covers(case.sites)

    def has_cases_elsewhere(self, subject: Subject) -> bool:
        return subject in self.hidden_subjects

    @functools.cached_property
    def hidden_subjects(self) -> set[Subject]:
        """Those with a case that the viewer may not see, which their page would give away."""
        return self.remember("hidden", lambda: {case.subject for case in self._all_cases if not self.may_see(case)})

    def tables(self, run_id: str, names: Iterable[str] = ()) -> Tables:
        """A run's findings and standings, and the tables named. Any other, and any that was pruned, is empty."""
        names = frozenset([*_ALWAYS_READ, *names, *["caseloads"] * bool(self.limit)])  # which names their sites
        return self.remember((run_id, names), lambda: self._read_tables(run_id, names), on_cases=False)

    def restricted(self, run_id: str, made: Tables) -> Tables:
        """As `tables`, for some that were made afresh from that run's measurements."""
        return self._read_tables(run_id, frozenset(_ALWAYS_READ), made)

    def limited(self, run: RunRecord) -> RunRecord:
        """With only the flags and the warnings that concern the viewer's sites."""
        if self.viewer.sites is None:
            return run
        # Every flag has a case, which says whose it is.
        shown = self.remember("shown", lambda: {subject for case in self.cases for subject in case.concerns})
        return dataclasses.replace(
            run,
            flagged=tuple(name for name in run.flagged if Subject(name) in shown),
            flagged_devices=tuple(name for name in run.flagged_devices if Subject(device=name) in shown),
            flagged_sites=tuple(name for name in run.flagged_sites if Subject(site=name) in shown),
            warnings=tuple(kind for kind in run.warnings if self._concerns(kind, run.warned_sites.get(kind))),
            warned_sites={},
            failure=run.failure and FOR_THE_DATA_MANAGER,
        )

    def moment(self, instant: dt.datetime) -> str:
        """In the study's time zone."""
        local = instant.astimezone(ZoneInfo(self.study.schedule.timezone))
        return f"{day(local)}, {local:%H:%M %Z}"

    def masked(self, typed: str) -> str:
        """What was typed before ids were refused as strictly as now may hold one."""
        return self._known_ids.mask(typed)

    def render(self, template: str, **values: Any) -> str:
        return with_root(render_page(template, view=self, wording=self.wording, **values), self.root)

    @functools.cached_property
    def _circumstances(self) -> Hashable:
        return self.study.model_dump_json(), self.viewer.sites, self.today

    @functools.cached_property
    def _heads(self) -> tuple[str, str]:
        """The ledger's head when it last told of anything but cases, and now."""
        entries = self.store.ledger.entries()
        of_runs = next((entry.head for entry in reversed(entries) if not entry.kind.startswith(_ABOUT_CASES)), "")
        return of_runs, entries[-1].head if entries else ""

    @property
    def _all_cases(self) -> list[Case]:
        return self.remember("all cases", lambda: read_cases(self.store.ledger))

    @functools.cached_property
    def _known_ids(self) -> KnownIds:
        return self.remember("ids", lambda: KnownIds.of_store(self.store.path, self.store.ledger), on_cases=False)

    def _read_tables(self, run_id: str, names: frozenset[str], made: Tables | None = None) -> Tables:
        folder = self.store.runs / run_id
        kept = {name for name in names if (folder / f"{name}.parquet").exists()}
        tables = withhold_sizes({name: read_table(folder, name) if name in kept else _empty(name) for name in SCHEMAS})
        if "caseloads" in names - kept and self.last_complete_run and run_id == self.last_complete_run.run_id:
            tables["caseloads"] = self._caseloads()
        tables |= {"standings": applicable_standings(tables["standings"], self.study), **(made or {})}
        if self.limit is None:
            return tables
        renames = renames_since(self.store.ledger, run_id).get("evaluator", {})
        then = {old for old, new in renames.items() if new in self.limit.evaluators}
        return dataclasses.replace(self.limit, evaluators={*self.limit.evaluators, *then}).restrict(tables)

    def _caseloads(self) -> pd.DataFrame:
        """Of every site."""
        if (run := self.last_complete_run) is None:
            return _empty("caseloads")
        folder = self.store.runs / run.run_id
        return read_table(folder, "caseloads") if (folder / "caseloads.parquet").exists() else _count_visits(folder)

    def _concerns(self, kind: str, sites: list[str] | None) -> bool:
        return self.viewer.covers(sites) if sites else kind in TROUBLE_KINDS and TROUBLE_KINDS[kind].for_every_site


def _at_current_sites(viewer: Viewer, study: Study) -> Viewer:
    if not any(recipient.sites for recipient in viewer.recipients):
        return viewer
    current = with_current_sites(study).alerts
    return dataclasses.replace(
        viewer, recipients=tuple(current.recipient_named(r.name) or r for r in viewer.recipients)
    )


_empty = functools.cache(empty_table)


def _count_visits(run_folder: Path) -> pd.DataFrame:
    """For a run from before there was a table of caseloads."""
    visits = read_table(run_folder, "measurements", [*Subject._fields, "participant", "date"]).drop_duplicates()
    counts = visits.groupby(list(Subject._fields), observed=True, dropna=False).size().reset_index(name="visits")
    return conform("caseloads", counts.assign(due=0, usable=0))
