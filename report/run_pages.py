"""Write a run's report, and the store's latest page and index."""

import datetime as dt
import functools
from collections.abc import Callable

import pandas as pd

from evalqc.report.context import ReportContext, RowChanges
from evalqc.report.index import render_index
from evalqc.report.page import render_report
from evalqc.report.wording import Wording
from evalqc.study.cases.fold import read_cases
from evalqc.study.settings import Study
from evalqc.study.store.artifacts import SCHEMAS, empty_table
from evalqc.study.store.disk import write_text
from evalqc.study.store.folder import INDEX_PAGE, LATEST_REPORT, Store
from evalqc.study.store.history import RunRecord, read_runs
from evalqc.study.store.manifest import REPORT_FILE
from evalqc.study.store.run import Run

_NOT_FOR_THE_REPORT = {
    *("measurements", "dispositions", "quarantine", "covariance", "covariance_factors", "alerts"),
    *("caseloads", "means", "controls", "control_dispositions", "control_baselines"),
}
REPORT_TABLES = tuple(name for name in SCHEMAS if name not in _NOT_FOR_THE_REPORT)


def write_report(run: Run) -> None:
    write_text(run.folder / REPORT_FILE, _page(run, run.read))


def write_failure_report(run: Run) -> None:
    try:
        page = _page(run, run.read)
    except Exception:  # the tables may be what failed, and a run that cannot be sealed would block every later one
        page = _page(run, empty_table)
    write_text(run.folder / REPORT_FILE, page)


def publish(run: Run) -> None:
    store = run.store
    if not run.manifest.looks_back:
        write_text(store.path / LATEST_REPORT, (run.folder / REPORT_FILE).read_bytes().decode())
    publish_index(store, run.study)


def publish_index(store: Store, study: Study) -> None:
    page = render_index(study.name, read_runs(store.ledger), functools.partial(has_report, store), Wording.of(study))
    write_text(store.path / INDEX_PAGE, page)


def has_report(store: Store, run: RunRecord) -> bool:
    """Not until it is sealed, and not once it has been pruned."""
    return run.manifest_sha256 is not None and (store.runs / run.run_id / REPORT_FILE).exists()


def _page(run: Run, read: Callable[[str], pd.DataFrame]) -> str:
    return render_report({name: read(name) for name in REPORT_TABLES}, context_of(run))


def context_of(run: Run, until: int | None = None) -> ReportContext:
    """With the cases as they stand, or as they stood after the ledger entry `until`."""
    manifest = run.manifest
    return ReportContext(
        study=run.study,
        created_at=dt.datetime.now(dt.UTC),
        as_of=manifest.as_of,
        latest_date=manifest.usable.latest if manifest.usable else None,
        run_id=run.id,
        looks_back=manifest.looks_back,
        failure=manifest.failure,
        warnings=tuple(trouble.message for trouble in manifest.warnings),
        notes=tuple(manifest.notes),
        extract_hashes={source.name: source.sha256 for source in manifest.sources},
        rows_read=manifest.rows_read,
        rows_skipped=manifest.rows_skipped,
        changes=RowChanges(**manifest.changes.model_dump()) if manifest.changes else None,
        unchanged=manifest.unchanged,
        untested_devices=manifest.log.untested if manifest.log else {},
        news=tuple(manifest.news),
        cases=() if manifest.looks_back else tuple(read_cases(run.store.ledger, until=until)),
        versions=manifest.versions,
        ledger_head=run.store.ledger.head(),
    )
