"""A study as one viewer may see it. The pages get cases, runs and tables from here alone."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from evalqc.followup.access.gate import Viewer
from evalqc.followup.access.links import root_of
from evalqc.followup.recipients import with_current_sites
from evalqc.report.context import RunListing
from evalqc.report.coverage import applicable_standings
from evalqc.report.privacy import withhold_sizes
from evalqc.report.run_pages import list_runs
from evalqc.report.sites import SiteLimit
from evalqc.report.templating import environment
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case, read_cases
from evalqc.study.privacy.known_ids import KnownIds
from evalqc.study.settings import Study
from evalqc.study.store.artifacts import SCHEMAS, empty_table, read_table
from evalqc.study.store.folder import Store
from evalqc.study.store.names import renames_since
from evalqc.study.subject import Subject
from evalqc.study.words import day

# A run's own words about a failure or a warning may name any site's people or files.
FOR_THE_DATA_MANAGER = "The data manager has the details."

_ALWAYS_READ = ("standings", "flags", "watch", "patterns")  # they decide what may be shown of the others


class NoSuchPageError(Exception):
    """It does not exist, or belongs to another site: the viewer is not told which."""


def render_page(template: str, **values: Any) -> str:
    return environment("evalqc.followup.pages", "staff.css").get_template(template).render(values)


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
        return [case for case in self._all_cases if self.viewer.covers(case.sites)]

    @functools.cached_property
    def runs(self) -> list[RunListing]:
        """Oldest first."""
        runs = list_runs(self.store)
        return runs if self.viewer.sites is None else list(map(self._limited, runs))

    @functools.cached_property
    def last_complete_run(self) -> RunListing | None:
        return next((run for run in reversed(self.runs) if run.status == "complete"), None)

    @functools.cached_property
    def limit(self) -> SiteLimit | None:
        if self.viewer.sites is None:
            return None
        run = self.last_complete_run
        places = _places(self.store.runs / run.run_id) if run else []
        theirs = [place for place in places if place.site is not None and self.viewer.covers([place.site])]
        return SiteLimit(
            self.viewer.covers,
            evaluators={place.evaluator for place in theirs if place.evaluator},
            devices={place.device for place in theirs if place.device},
        )

    def case(self, number: int) -> Case:
        for case in self.cases:
            if case.number == number:
                return case
        raise NoSuchPageError

    def has_cases_elsewhere(self, subject: Subject) -> bool:
        return any(case.subject == subject and not self.viewer.covers(case.sites) for case in self._all_cases)

    def tables(self, run_id: str, names: Iterable[str] = ()) -> dict[str, pd.DataFrame]:
        """A run's findings and standings, and the tables named. Any other, and any that was pruned, is empty."""
        folder = self.store.runs / run_id
        kept = {name for name in (*_ALWAYS_READ, *names) if (folder / f"{name}.parquet").exists()}
        tables = withhold_sizes({name: read_table(folder, name) if name in kept else _empty(name) for name in SCHEMAS})
        tables["standings"] = applicable_standings(tables["standings"], self.study)
        if self.limit is None:
            return tables
        then = {old for old, new in self._renames(run_id).items() if new in self.limit.evaluators}
        return dataclasses.replace(self.limit, evaluators={*self.limit.evaluators, *then}).restrict(tables)

    def former_names(self, evaluator: str, run_id: str) -> list[str]:
        """What they may have been called in that run, today's name first."""
        return [evaluator, *(old for old, new in self._renames(run_id).items() if new == evaluator)]

    def moment(self, instant: dt.datetime) -> str:
        """In the study's time zone."""
        local = instant.astimezone(ZoneInfo(self.study.schedule.timezone))
        return f"{day(local)}, {local:%H:%M %Z}"

    def masked(self, typed: str) -> str:
        """What was typed before ids were refused as strictly as now may hold one."""
        return self._known_ids.mask(typed)

    def render(self, template: str, **values: Any) -> str:
        return render_page(template, view=self, wording=self.wording, **values)

    @functools.cached_property
    def _all_cases(self) -> list[Case]:
        return read_cases(self.store.ledger)

    @functools.cached_property
    def _known_ids(self) -> KnownIds:
        return KnownIds.of_store(self.store.path, self.store.ledger)

    def _renames(self, run_id: str) -> dict[str, str]:
        return renames_since(self.store.ledger, run_id).get("evaluator", {})

    def _limited(self, run: RunListing) -> RunListing:
        """Every flag has a case, which says whose it is."""
        cases = {case.subject: case for case in self._all_cases if case.opened_on <= run.as_of}
        shown = {subject for subject, case in cases.items() if case.number in self._case_numbers}
        return dataclasses.replace(
            run,
            flagged=tuple(name for name in run.flagged if Subject(name) in shown),
            flagged_devices=tuple(name for name in run.flagged_devices if Subject(device=name) in shown),
            flagged_sites=tuple(name for name in run.flagged_sites if Subject(site=name) in shown),
            failure=run.failure and FOR_THE_DATA_MANAGER,
        )

    @functools.cached_property
    def _case_numbers(self) -> set[int]:
        return {case.number for case in self.cases}


def _at_current_sites(viewer: Viewer, study: Study) -> Viewer:
    if not any(recipient.sites for recipient in viewer.recipients):
        return viewer
    current = with_current_sites(study).alerts
    return dataclasses.replace(
        viewer, recipients=tuple(current.recipient_named(r.name) or r for r in viewer.recipients)
    )


_empty = functools.cache(empty_table)


@functools.lru_cache(maxsize=16)
def _places(run_folder: Path) -> list[Subject]:
    """Each evaluator, device and site that have measured together. A finished run never changes them."""
    together = read_table(run_folder, "measurements", Subject._fields).drop_duplicates()
    return [Subject(*(None if pd.isna(name) else name for name in row)) for row in together.itertuples(index=False)]
