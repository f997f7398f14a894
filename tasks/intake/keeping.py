"""Bring tonight's extract into the store, and read it from there."""

import shutil
from pathlib import Path

from evalqc.errors import MissingColumnsError
from evalqc.study.disk import make_folder, sha256_of
from evalqc.study.manifest import Manifest, StoredSource
from evalqc.study.store import Store
from evalqc.tasks.ingest.measurements import read_measurements
from evalqc.tasks.ingest.sources import Source, fetch
from evalqc.tasks.run import Run

INCOMING = "incoming"


def take_extract(run: Run, extract: Path | None) -> None:
    incoming = make_folder(run.folder / INCOMING)
    sources = fetch(run.study, incoming, extract=extract)
    run.manifest.sources = [
        StoredSource(
            role=source.role,
            name=source.name,
            sha256=sha256_of(source.path),
            size=source.path.stat().st_size,
            modified_at=source.modified_at,
        )
        for source in sources
    ]
    run.save_manifest()  # first, so that no kept extract is ever without a run that names it
    for source, stored in zip(sources, run.manifest.sources, strict=True):
        run.store.keep_extract(source.path, stored.sha256)
    shutil.rmtree(incoming)


def store_measurements(run: Run) -> None:
    manifest = run.manifest
    try:
        ingested = read_measurements(kept_sources(run.store, manifest), run.study)
    except MissingColumnsError as error:  # a structural fault, for the validate step to record and stop on
        if not error.columns:
            raise
        manifest.missing_columns, manifest.failure = list(error.columns), str(error)
        return
    manifest.rows_read, manifest.rows_skipped = ingested.rows_read, dict(ingested.rows_skipped)
    manifest.notes = list(ingested.notes)
    run.write({"measurements": ingested.measurements})


def kept_sources(store: Store, manifest: Manifest) -> list[Source]:
    return [
        Source(role=source.role, name=source.name, path=store.extracts / source.sha256, modified_at=source.modified_at)
        for source in manifest.sources
    ]
