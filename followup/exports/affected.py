"""Which measurements each case touches: all of them, or a refusal."""

import datetime as dt
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Mask
from evalqc.errors import SettingsError
from evalqc.followup.actions import current_findings, find_case, flagged_in
from evalqc.followup.comparison import began_since, were_changed
from evalqc.followup.exports.files import write_export
from evalqc.followup.repairs import made_before, made_by
from evalqc.study.cases.case import DATA_ENTRY, Case, latest_by_subject, read_cases
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.windows import whole_window, windows_of
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.folder import Store
from evalqc.study.store.history import RunRecord, find_run, last_complete_run, read_runs
from evalqc.study.store.manifest import Manifest
from evalqc.study.store.names import rename_table, renames_since
from evalqc.study.store.repairs import Repair
from evalqc.study.store.verification import verify_run
from evalqc.study.subject import Subject
from evalqc.study.words import counted, day, listing

_MISSING = "missing"  # the one pattern that lies in the blanks

_COLUMNS = [
    *("source_file", "source_row", "participant", "evaluator", "device", "date", "occasion"),
    *("outcome", "side", "value", "status"),
]


@dataclass(frozen=True)
class Affected:
    """A case's measurements: those `within` its window, and of those the ones in which it has `shown`.

    The `uncertain` count as faulty only because the window's start or end is an estimate.
    """

    case: Case
    within: Mask
    shown: Mask
    uncertain: Mask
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
        self._earlier_rows: dict[str, pd.DataFrame] = {}

    def read(self, run_id: str, table: str) -> pd.DataFrame:
        """Under today's names."""
        return rename_table(read_table(self.store.runs / run_id, table), renames_since(self.store.ledger, run_id))

    def has(self, run_id: str, table: str) -> bool:
        return (self.store.runs / run_id / f"{table}.parquet").exists()

    @property
    def has_participants(self) -> bool:
        return self._manifest.settings["columns"]["participant"] is not None

    @property
    def event_outcomes(self) -> list[str]:
        renamed = renames_since(self.store.ledger, self.run.run_id).get("outcome", {})
        return [
            renamed.get(name, name) for name, each in self._manifest.settings["outcomes"].items() if each.get("kind")
        ]

    def affected_by(self, case: Case, since: dt.date | None = None) -> Affected:
        findings, rows = current_findings(self.store, case), self.measurements
        within, shown, likely = self._mark(rows, case, findings, since)
        is_corrected = self.is_corrected(case)
        uncertain = within & ~likely & (case.is_confirmed and not is_corrected)
        affected = Affected(case, within, shown, uncertain, is_corrected)
        if affected.is_fault and not self._is_chosen:
            self._check_is_current(case, findings)
            self._check_nothing_is_lost(case, findings, since, rows[within])
        return affected

    def is_corrected(self, case: Case) -> bool:
        """By the record, or for an entry error that was only closed, by the values: they changed, and the flag went."""
        if case.corrected_on:
            return True
        if case.check_result != DATA_ENTRY or case.state != "closed" or case.repair or self.still_shows(case):
            return False
        if not self.has(opened_by := case.entries[0].data["run_id"], "measurements"):
            return False
        then = self._rows_of_cases(opened_by)
        return were_changed(case, then, self.measurements, has_participants=self.has_participants)

    def still_shows(self, case: Case) -> bool:
        """Whether this run has one of the case's findings, in the case's own days, and no later case has it."""
        if latest_by_subject(self.cases).get(case.subject) is not case:
            return False
        last, patterns = whole_window(case).last, {finding.pattern for finding in case.findings}
        findings = map(Finding.from_row, self._flagged.get(case.subject, ()))
        return any(now.pattern in patterns and not began_since(now, last) for now in findings)

    @cached_property
    def _flagged(self) -> dict[Subject, list[dict[str, Any]]]:
        return flagged_in(self.store, self.run.run_id)

    def _mark(
        self, rows: pd.DataFrame, case: Case, findings: Sequence[Finding], since: dt.date | None
    ) -> tuple[Mask, Mask, Mask]:
        """Which rows lie within the window, which of those showed the fault, and which lie within its likely days."""
        theirs: Mask = np.logical_or.reduce([made_by(rows, subject) for subject in case.subjects])
        if not (since or case.began):
            earlier = [c.repair for c in self.cases[: case.number - 1] if c.repair and c.subject == case.subject]
            theirs &= ~made_before(earlier, rows, self.store.runs)
        marks, own, windows = np.zeros((3, len(rows)), bool), rows[theirs], windows_of(case)
        for finding in findings:
            window = windows[finding.pattern]
            touched = own["value"].isna() if finding.pattern == _MISSING else own["value"].notna()
            within = touched.to_numpy() & self._between(own, case, since or window.first, window.last)
            outcomes = own["outcome"].isin(finding.outcomes) if finding.outcomes else own["outcome"].notna()
            shown = (outcomes & (finding.side is None or own["side"] == finding.side)).to_numpy()
            likely = self._between(own, case, since or window.likely_first, window.likely_last)
            marks[:, theirs] |= [within, within & shown, within & likely]
        return marks[0], marks[1], marks[2]

    def _between(self, rows: pd.DataFrame, case: Case, first: dt.date | None, last: dt.date | None) -> Mask:
        """Without dates, what the last run had read when the case was repaired, corrected or closed."""
        between = ~(rows["date"] < pd.Timestamp(first)).to_numpy()
        run_id = case.repair.last_run if case.repair else case.last_run
        if last is None or not (run_id or case.has_dates):
            return between
        renamed = renames_since(self.store.ledger, run_id)
        ends = [
            Repair(case=case.number, **subject._asdict(), fixed_on=last, last_run=run_id, renamed=renamed)
            for subject in case.subjects
        ]
        return between & made_before(ends, rows, self.store.runs)

    def _check_is_current(self, case: Case, findings: Sequence[Finding]) -> None:
        if case.repair and self._manifest.today < case.repair.fixed_on:
            raise SettingsError(
                f"The last complete run read the extract on {day(self._manifest.today)}, before the repair in case "
                f"{case.number}, and may lack measurements. Run the check first, or add `--run latest` to go without."
            )
        outcomes = set(self.measurements["outcome"].unique())
        if gone := sorted({outcome for finding in findings for outcome in finding.outcomes} - outcomes):
            raise SettingsError(
                f"Case {case.number} showed in {listing(gone)}, which the last run no longer has. Put that back in "
                "the study file and run the check, or name an earlier run with --run."
            )

    def _check_nothing_is_lost(
        self, case: Case, findings: Sequence[Finding], since: dt.date | None, found: pd.DataFrame
    ) -> None:
        for run_id in self._fullest_runs(case):
            rows = self._rows_of_cases(run_id)
            then = rows[self._mark(rows, case, findings, since)[0]]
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

    def _rows_of_cases(self, run_id: str) -> pd.DataFrame:
        """Kept, since every case may ask for the same runs."""
        if run_id not in self._earlier_rows:
            rows = self.read(run_id, "measurements")
            subjects = {subject for case in self.cases for subject in case.subjects}
            self._earlier_rows[run_id] = rows[np.logical_or.reduce([made_by(rows, subject) for subject in subjects])]
        return self._earlier_rows[run_id]

    def _fullest_runs(self, case: Case) -> list[str]:
        """The case's own runs, and each that came just before a loss of rows; latest first."""
        entries = [entry for entry in case.entries if entry.data.get("evidence")]
        wanted = {entry.data.get("run_id") or entry.data["last_run"] for entry in entries}
        wanted |= {run_id for run_id, lost_at in self._losses.items() if lost_at > case.entries[0].at}
        return [run.run_id for run in reversed(self._kept_runs) if run.run_id in wanted - {self.run.run_id}]

    @cached_property
    def _kept_runs(self) -> list[RunRecord]:
        sealed = [run for run in read_runs(self.store.ledger) if run.manifest_sha256]
        return [run for run in sealed if self.has(run.run_id, "measurements")]

    @cached_property
    def _losses(self) -> dict[str, dt.datetime]:
        pairs = itertools.pairwise(run for run in self._kept_runs if run.status == "complete")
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
    store: Store, number: int, output: Path, *, since: dt.date | None = None, run: str | None = None
) -> int:
    """Write every measurement in the case's window; `shift_seen` marks the outcomes and side that showed it."""
    case = find_case(store, number)
    if not case.is_confirmed:
        raise SettingsError(f"Case {number} has no confirmed fault. Record the check first, with its --finding.")
    exporter = Exporter(store, run)
    affected, measurements = exporter.affected_by(case, since), exporter.measurements
    rows = measurements[_COLUMNS].assign(shift_seen=affected.shown, case=number, finding=case.check_result)
    if measurements["site"].notna().any():
        rows["site"] = measurements["site"]
    rows = rows.assign(window_uncertain=affected.uncertain, corrected=affected.is_corrected)[affected.within]
    digest = write_export(store, rows, output)
    store.ledger.append(
        "case_action", case=number, action="export", run_id=exporter.run.run_id, rows=len(rows), sha256=digest
    )
    return len(rows)
