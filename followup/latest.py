"""A run's findings under today's names, and a case's findings with the latest run's figures."""

import datetime as dt

from evalqc.study.cases.case import Case
from evalqc.study.cases.findings import FINDING_TABLES, Finding, findings_in, with_origin
from evalqc.study.cases.fold import CASE_CHANGES, read_cases
from evalqc.study.cases.matching import refreshed, share_out
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.folder import Store
from evalqc.study.store.history import RunRecord, last_complete_run, read_runs
from evalqc.study.store.manifest import Manifest
from evalqc.study.store.names import rename_finding, renames_since
from evalqc.study.words import day

_RUNS = ("run_started", "run_finished")
_NAMES = ("renamed", *_RUNS)


def findings_of_run(store: Store, run_id: str, manifest: Manifest | None = None) -> list[Finding]:
    """The run that is under way gives its `manifest`."""
    folder, renames = store.runs / run_id, renames_since(store.ledger, run_id)
    tables = [read_table(folder, name) for name in FINDING_TABLES if (folder / f"{name}.parquet").exists()]
    if not (found := [finding for table in tables for finding in findings_in(table)]):
        return []
    manifest = manifest or Manifest.read(folder)
    found = [with_origin(finding, run_id, manifest.rule_version, manifest.settings) for finding in found]
    return [Finding.from_row(rename_finding(finding.as_json(), renames)) for finding in found] if renames else found


def findings_about(store: Store, case: Case, run_id: str, manifest: Manifest | None = None) -> list[Finding]:
    """Those of the run's findings that the case follows."""
    ledger = store.ledger

    def by_case() -> dict[int, list[Finding]]:
        found = ledger.remember(f"findings of {run_id}", _NAMES, lambda: findings_of_run(store, run_id, manifest))
        return share_out(read_cases(ledger), found)

    return ledger.remember(f"findings of {run_id} by case", (*_NAMES, *CASE_CHANGES), by_case).get(case.number, [])


def latest_run(store: Store) -> RunRecord | None:
    """The last complete one."""
    return store.ledger.remember("last complete run", _RUNS, lambda: last_complete_run(store.ledger))


def current_findings(store: Store, case: Case, tonight: Manifest | None = None) -> list[Finding]:
    """With the latest run's figures, while the case is live and that run shows them. Shifts come first.

    The latest run is the last complete one, or `tonight` for the run that asks.
    """
    run, spells = tonight or latest_run(store), case.spells
    if run and not _why_figures_are_kept(case):
        spells = refreshed(case, findings_about(store, case, run.run_id, tonight))
    return sorted((spell.finding for spell in spells), key=lambda finding: not finding.kind.has_size)


def age_of_figures(store: Store, case: Case) -> str | None:
    """Why the case's size may differ from the latest report's; None if it is the latest run's."""
    days: dict[str | None, dt.date] = {run.run_id: run.as_of for run in read_runs(store.ledger)}
    latest, first = latest_run(store), current_findings(store, case)[0]
    if first.kind.source == "staff" or first.run_id not in days or (latest and first.run_id == latest.run_id):
        return None
    why = _why_figures_are_kept(case) or "the latest did not flag it"
    return f"These figures are from an earlier run, of {day(days[first.run_id])}; {why}."


def _why_figures_are_kept(case: Case) -> str | None:
    if case.is_put_right or case.state == "closed":
        return f"they were kept when it was {'put right' if case.is_put_right else 'closed'}"
    return "its days are no longer judged" if case.has_ended else None
