"""The ingest step: bring tonight's extract into the store, and read it from there."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from evalqc.errors import MissingColumnsError
from evalqc.extract.rows.headers import find_columns
from evalqc.extract.sources import Source, fetch
from evalqc.followup.renaming import follow_names
from evalqc.study.privacy.erased_list import ErasedList
from evalqc.study.store.disk import make_folder, remove_file
from evalqc.study.store.history import read_runs
from evalqc.study.store.manifest import StoredSource, Trouble
from evalqc.study.store.restores import unrecorded_rollbacks
from evalqc.study.store.run import INCOMING, Run
from evalqc.study.words import counted, quote_argument
from evalqc.tasks import pipeline
from evalqc.tasks.log_steps import ingest_log
from evalqc.tasks.monitoring.freshness import compare_with_last_run
from evalqc.tasks.step import step
from evalqc.tasks.store.kept_extracts import describe_source, reduce_sources

_LEFT_OUT = "erased_participant_left_out"
_ROLLED_BACK = "store_rolled_back"


@step
def ingest(run: Run, extract: Path | None) -> None:
    _warn_of_rollback(run)
    try:
        _store_measurements(run, _take_extract(run, extract))
    except MissingColumnsError as error:  # a structural fault, for the validate step to record and stop on
        if not error.columns:
            raise
        run.manifest.missing_columns, run.manifest.failure = list(error.columns), str(error)
    else:
        _warn_of_erased(run, ingest_log(run), "device log")
        difference = compare_with_last_run(run)
        if not run.manifest.looks_back:
            follow_names(run, difference)
    run.save_manifest()


def _take_extract(run: Run, extract: Path | None) -> list[StoredSource]:
    """Returns the files that the store did not have yet."""
    manifest, incoming = run.manifest, make_folder(run.folder / INCOMING)
    erased = ErasedList.read(run.store, run.study)
    fetched = fetch(run.study, incoming, extract=extract)
    received = manifest.refused_sources = list(map(describe_source, fetched))  # until they prove readable
    with _listing_columns_on_failure(run, fetched):
        reduced, erased_held = reduce_sources(fetched, run.study, erased)
    manifest.refused_sources, manifest.sources = [], []
    for source, original, stored in zip(reduced, fetched, received, strict=True):
        manifest.sources.append(
            stored if source == original else describe_source(source, received_sha256=stored.sha256)
        )
    run.save_manifest()  # first, so that no kept extract is ever without a run that names it
    pairs = zip(reduced, manifest.sources, strict=True)
    new = [stored for source, stored in pairs if run.store.keep_extract(source.path, stored.sha256)]
    shutil.rmtree(incoming)
    _warn_of_erased(run, erased_held)
    return new


def _store_measurements(run: Run, new_files: list[StoredSource]) -> None:
    manifest = run.manifest
    kept = [Source(one.role, one.name, run.store.extracts / one.sha256, one.modified_at) for one in manifest.sources]
    try:
        with _listing_columns_on_failure(run, kept):
            ingested = pipeline.read_kept(run.study, run.store, manifest)
    except Exception:  # a file that cannot be read could hold anything, and nobody could be erased from it
        for stored in new_files:
            remove_file(run.store.extracts / stored.sha256)
        manifest.refused_sources = new_files
        raise
    manifest.rows_read, manifest.rows_skipped = ingested.rows_read, dict(ingested.rows_skipped)
    manifest.notes = list(ingested.notes)
    run.write({"measurements": ingested.measurements, "extract_columns": ingested.extract_columns})


@contextmanager
def _listing_columns_on_failure(run: Run, sources: list[Source]) -> Iterator[None]:
    """The validate step checks the headers of an extract that lacks a column, and by then its files are gone."""
    try:
        yield
    except MissingColumnsError:
        run.write({"extract_columns": find_columns(sources, run.study)})
        raise


def _warn_of_erased(run: Run, places: set[int], source: str = "extract") -> None:
    """Once for each participant. Only a run that completes sends its warnings."""
    if not places:
        return
    ledger = run.store.ledger
    complete = {record.run_id for record in read_runs(ledger) if record.status == "complete"}
    told = [entry.data["places"] for entry in ledger.of_kind(_LEFT_OUT) if entry.data["run_id"] in complete]
    if untold := sorted(places.difference(*told)):
        ledger.append(_LEFT_OUT, run_id=run.id, places=untold)
        message = (
            f"The {source} of run {run.id} held {counted(len(untold), 'erased participant')}. It was stored and "
            f"checked without their rows, and later ones will be too. Remove them where the {source} comes from. You "
            "will not be told of them again."
        )
        run.manifest.warnings.append(Trouble(kind="erased_participant_in_extract", message=message))


def _warn_of_rollback(run: Run) -> None:
    for entry in unrecorded_rollbacks(run.store.ledger)[-1:]:
        since = [record for record in read_runs(run.store.ledger) if record.started_at > entry.at]
        if not any(record.status == "complete" and _ROLLED_BACK in record.warnings for record in since):
            message = (
                f"The store no longer reaches ledger head {entry.data['head']}, as after a restore from a backup. "
                "Cases, repairs and erasures recorded after that backup are lost, and have to be entered again. "
                f"Record the restore with `evalqc restore {quote_argument(run.study.file.name)} --why REASON`."
            )
            run.manifest.warnings.append(Trouble(kind=_ROLLED_BACK, message=message))
