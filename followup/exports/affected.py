"""Which measurements each case touches: all of them, or a refusal."""

import copy
import datetime as dt
import itertools
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from evalqc.detect.arrays import Codes, Mask
from evalqc.errors import SettingsError
from evalqc.expectations.screening import USABLE
from evalqc.followup.changes import were_changed
from evalqc.followup.exports.files import write_export
from evalqc.followup.exports.marks import IndexedRows, Marker
from evalqc.followup.latest import findings_about
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import DATA_ENTRY
from evalqc.study.cases.findings import settings_of_outcome
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.judgement import left_out_by
from evalqc.study.cases.matching import seen_again
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.folder import Store
from evalqc.study.store.history import RunRecord, current_runs, find_run, last_complete_run
from evalqc.study.store.manifest import Manifest
from evalqc.study.store.names import rename_table, renames_since
from evalqc.study.store.verification import verify_run
from evalqc.study.words import counted, day, listing

_COLUMNS = [
    *("source_file", "source_row", "participant", "evaluator", "device", "date", "occasion"),
    *("outcome", "side", "value", "status"),
]


@dataclass(frozen=True)
class Affected:
    """A case's measurements: `rows` are their positions, and the other arrays have an element for each.

    In the `shown` the fault was seen. The `uncertain` count as faulty only because the window's start or end is an
    estimate. `spell` is as in `Marks`.
    """

    case: Case
    rows: Codes
    shown: Mask
    uncertain: Mask
    spell: Codes
    is_corrected: bool

    @property
    def is_fault(self) -> bool:
        """Whether the values, as they stand, are wrong."""
        return self.case.is_confirmed and not self.is_corrected


class Exporter:
    """Reads the last complete run, and refuses if that lacks part of a fault's window.

    A run that the user names is taken as it is.
    """

    def __init__(self, store: Store, run_name: str | None = None) -> None:
        self.store, self.cases, self._is_chosen = store, read_cases(store.ledger), run_name is not None
        self.run = _choose_run(store, run_name)
        self._manifest = verify_run(store, self.run)
        self.measurements = self.read(self.run.run_id, "measurements")
        self._measured, self._marker = IndexedRows(self.measurements), Marker(store, self.cases)
        self._earlier: dict[str, IndexedRows] = {}

    def with_case(self, case: Case) -> Self:
        """As it would be if that case, which may be a new one, stood so."""
        other = copy.copy(self)
        other.cases = [*self.cases[: case.number - 1], case, *self.cases[case.number :]]
        other._marker = Marker(self.store, other.cases)
        return other

    def read(self, run_id: str, table: str) -> pd.DataFrame:
        """Under today's names."""
        return rename_table(read_table(self.store.runs / run_id, table), renames_since(self.store.ledger, run_id))

    def has(self, run_id: str, table: str) -> bool:
        return (self.store.runs / run_id / f"{table}.parquet").exists()

    @property
    def settings(self) -> dict[str, Any]:
        """The run's."""
        return self._manifest.settings

    @cached_property
    def dispositions(self) -> pd.Series:
        return self.read(self.run.run_id, "dispositions")["disposition"]

    @cached_property
    def is_usable(self) -> Mask:
        return self.dispositions.isin(USABLE).to_numpy()

    @property
    def has_participants(self) -> bool:
        return self.settings["columns"]["participant"] is not None

    @property
    def event_outcomes(self) -> list[str]:
        renamed = renames_since(self.store.ledger, self.run.run_id).get("outcome", {})
        events = (name for name in self.settings["outcomes"] if settings_of_outcome(self.settings, name).get("kind"))
        return [renamed.get(name, name) for name in events]

    def affected_by(self, case: Case, since: dt.date | None = None) -> Affected:
        marks, is_corrected = self._marker.mark(self._measured, case, since), self.is_corrected(case)
        uncertain = ~marks.likely & (case.is_confirmed and not is_corrected)
        affected = Affected(case, marks.rows, marks.shown, uncertain, marks.spell, is_corrected)
        if affected.is_fault and not self._is_chosen:
            self._refuse_if_outdated(case)
            self._refuse_if_rows_are_lost(case, since, self.measurements.take(marks.rows))
        return affected

    def is_corrected(self, case: Case) -> bool:
        """By the record, or for an entry error that was only closed, by the values: they changed, and the flag went."""
        if case.corrected_on:
            return True
        if case.check_result != DATA_ENTRY or case.state != "closed" or left_out_by(case) or self.still_shows(case):
            return False
        if not self.has(opened_by := case.entries[0].data["run_id"], "measurements"):
            return False
        then, now = (
            each.rows.take(each.positions_of([case.subject])) for each in (self._of_run(opened_by), self._measured)
        )
        return were_changed(case, then, now, has_participants=self.has_participants)

    def still_shows(self, case: Case) -> bool:
        """Whether this run has one of the case's findings, and no later case has taken that over."""
        return not case.cleared_on and bool(seen_again(case, findings_about(self.store, case, self.run.run_id)))

    def may_lack_visits(self, case: Case) -> bool:
        """Whether the run has seen nothing of the last day of the case's window."""
        return case.window.last is not None and case.has_dates and self._seen_until < case.window.last

    @cached_property
    def _seen_until(self) -> dt.date:
        days = self.measurements["date"]
        latest = days[days <= pd.Timestamp(self._manifest.today)].max()
        # A night's run has the visits of the day before.
        as_of = min(self._manifest.as_of, self._manifest.today - dt.timedelta(days=1))
        return as_of if pd.isna(latest) else max(as_of, latest.date())

    @cached_property
    def _outcomes(self) -> set[str]:
        return set(self.measurements["outcome"].unique())

    def _refuse_if_outdated(self, case: Case) -> None:
        if case.window.last and self._manifest.today < case.window.last:
            raise SettingsError(
                f"The last complete run read the extract on {day(self._manifest.today)}, before the fault in case "
                f"{case.number} ended, and may lack measurements. Run the check first, or add `--run latest` to go "
                "without."
            )
        if gone := sorted({outcome for finding in case.findings for outcome in finding.outcomes} - self._outcomes):
            raise SettingsError(
                f"Case {case.number} showed in {listing(gone)}, which the last run no longer has. Put that back in "
                "the study file and run the check, or name an earlier run with --run."
            )

    def _refuse_if_rows_are_lost(self, case: Case, since: dt.date | None, found: pd.DataFrame) -> None:
        for run_id in self._fullest_runs(case):
            earlier = self._of_run(run_id)
            then = earlier.rows.take(self._marker.mark(earlier, case, since).rows)
            if self.has_participants:
                lost = int((_visits_by_participant(then).sub(_visits_by_participant(found), fill_value=0) > 0).sum())
                what = f"visits of {counted(lost, 'participant')}"
            else:
                lost = len(then) - len(found)
                what = counted(lost, "measurement")
            if lost > 0:
                raise SettingsError(
                    f"The file would be incomplete: the last run lacks {what} in case {case.number} that run {run_id} "
                    f"had. Restore the extract and run the check, or add `--run {run_id}` to use that run. If they "
                    "were removed or corrected on purpose, add `--run latest`."
                )

    def _of_run(self, run_id: str) -> IndexedRows:
        """The rows of every case's subjects. They are kept, since many cases ask for the same runs."""
        if run_id not in self._earlier:
            every = IndexedRows(self.read(run_id, "measurements"))
            positions = every.positions_of({subject for case in self.cases for subject in case.subjects})
            self._earlier[run_id] = IndexedRows(every.rows.take(positions))
        return self._earlier[run_id]

    def _fullest_runs(self, case: Case) -> list[str]:
        """The case's own runs, and each that came just before a loss of rows; latest first."""
        entries = [entry for entry in case.entries if entry.data.get("evidence")]
        wanted = {entry.data.get("run_id") or entry.data["last_run"] for entry in entries}
        wanted |= {run_id for run_id, lost_at in self._losses.items() if lost_at > case.entries[0].at}
        kept = [run_id for run_id in wanted - {self.run.run_id} if run_id in self._kept_runs]
        return sorted(kept, key=lambda run_id: self._kept_runs[run_id].started_at, reverse=True)

    @cached_property
    def _kept_runs(self) -> dict[str, RunRecord]:
        sealed = [run for run in current_runs(self.store.ledger) if run.manifest_sha256]
        return {run.run_id: run for run in sealed if self.has(run.run_id, "measurements")}

    @cached_property
    def _losses(self) -> dict[str, dt.datetime]:
        pairs = itertools.pairwise(run for run in self._kept_runs.values() if run.status == "complete")
        return {run.run_id: following.started_at for run, following in pairs if self._has_lost_rows(run, following)}

    def _has_lost_rows(self, run: RunRecord, following: RunRecord) -> bool:
        changes = Manifest.read(self.store.runs / following.run_id).changes
        return changes is None or changes.removed > 0 or following.rows_read < run.rows_read


def _visits_by_participant(rows: pd.DataFrame) -> pd.Series:
    """Counted, so that a corrected date is no loss."""
    return rows[["participant", "date", "occasion"]].drop_duplicates()["participant"].astype(object).value_counts()


def _choose_run(store: Store, name: str | None) -> RunRecord:
    run = last_complete_run(store.ledger) if name in (None, "latest") else find_run(store.ledger, str(name))
    if run is None or run.status != "complete":
        raise SettingsError("An export needs a complete run. Run the check, or name one from `evalqc history`.")
    if not (store.runs / run.run_id / "measurements.parquet").exists():
        raise SettingsError(f"Run {run.run_id} has been pruned, and no longer holds measurements. Name a later one.")
    return run


def export_case(
    store: Store, case: Case, output: Path, *, since: dt.date | None = None, run: str | None = None
) -> tuple[int, bool]:
    """Write every measurement in the case's window. Returns their number, and whether the run may lack some."""
    number = case.number
    if not case.is_confirmed:
        raise SettingsError(f"Case {number} has no confirmed fault. Record the check first, with its --finding.")
    exporter = Exporter(store, run)
    affected = exporter.affected_by(case, since)
    within = exporter.measurements.take(affected.rows)
    rows = within[_COLUMNS].assign(shift_seen=affected.shown, case=number, finding=case.check_result)
    if exporter.measurements["site"].notna().any():
        rows["site"] = within["site"]
    rows = rows.assign(window_uncertain=affected.uncertain, corrected=affected.is_corrected)
    digest = write_export(store, rows, output)
    store.ledger.append(
        "case_action", case=number, action="export", run_id=exporter.run.run_id, rows=len(rows), sha256=digest
    )
    return len(rows), exporter.may_lack_visits(case)
