"""The device log's share of each step. What goes wrong with it is a trouble, and participants are still judged."""

import dataclasses
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from evalqc.detect.controls.tables import baselines_table
from evalqc.expectations.screening import Checker
from evalqc.extract.device_log import as_extract, role_in_log
from evalqc.extract.sources import fetch
from evalqc.study.privacy.erased_list import ErasedList
from evalqc.study.store.artifacts import conform
from evalqc.study.store.disk import make_folder, sha256_of
from evalqc.study.store.log_record import LogRecord
from evalqc.study.store.manifest import Trouble
from evalqc.study.store.run import INCOMING, Run
from evalqc.tasks import device_log, pipeline
from evalqc.tasks.guard import safe_error
from evalqc.tasks.monitoring.device_checks import check_devices, check_log_is_whole
from evalqc.tasks.store.kept_extracts import describe_source, reduce_sources


def ingest_log(run: Run) -> set[int]:
    """Returns the erased participants that it held, by their places in the list. What cannot be read is not kept."""
    if run.study.controls is None:
        return set()
    manifest, before, erased_held = run.manifest, run.previous and run.previous.log, set[int]()
    record = manifest.log = (before or LogRecord()).carried_on(run.study, manifest.as_of)
    incoming = make_folder(run.folder / INCOMING)
    with _as_trouble(run, record):
        with device_log.speaking_of_the_log():
            log = as_extract(run.study)
            fetched = fetch(log, incoming)
            received = [sha256_of(source.path) for source in fetched]
            if {source.received_sha256 or source.sha256 for source in manifest.sources} & set(received):
                # It is a part of the extract's own file, and erasure has to reduce each of them to one table.
                log = log.model_copy(update={"store": log.store.model_copy(update={"columns": "used"})})
            erased = ErasedList.read(run.store, run.study)
            reduced, erased_held = reduce_sources(fetched, log, erased, of_log=run.study.controls)
        ingested = device_log.read(reduced, run.study, run.read("measurements", ["evaluator", "device"]))
        stored = [
            describe_source(
                dataclasses.replace(source, role=role_in_log(source.role)), None if source == original else digest
            )
            for source, original, digest in zip(reduced, fetched, received, strict=True)
        ]
        manifest.sources += stored
        run.save_manifest()  # first, so that no kept file is ever without a run that names it
        for source, each in zip(reduced, stored, strict=True):
            run.store.keep_extract(source.path, each.sha256)
        record.rows_read = ingested.rows_read
        manifest.notes += ingested.notes
        run.write({"controls": ingested.rows})
        run.held_log["rows"] = conform("controls", ingested.rows)
    shutil.rmtree(incoming)
    return erased_held


def validate_log(run: Run, check: Checker) -> None:
    if record := _usable_log(run):
        with _as_trouble(run, record):
            rows = run.held_log["rows"]
            screening = device_log.screen(rows, run.study, pipeline.Moment.of_run(run.manifest), check)
            run.write(screening.tables)
            device_log.refuse_unsound(rows, screening, run.study)
            check_log_is_whole(run, record, rows, screening)


def fit_log(run: Run) -> None:
    if record := _usable_log(run):
        with _as_trouble(run, record):
            rows, dispositions = run.held_log.pop("rows"), run.read("control_dispositions", ["disposition"])
            results = device_log.fit(rows, dispositions, run.study, record.limits, run.manifest.fixes)
            run.write({"control_baselines": baselines_table(results)})
            run.held_log["results"] = results


def detect_in_log(run: Run) -> device_log.JudgedLog | None:
    if record := _usable_log(run):
        with _as_trouble(run, record):
            results, dataset = run.held_log.pop("results"), pipeline.run_dataset(run)
            judged = device_log.judge(results, dataset, run.study, run.manifest.as_of)
            check_devices(run, record, judged)
            run.write(judged.tables)
            return judged
    return None


def _usable_log(run: Run) -> LogRecord | None:
    return run.manifest.log if run.manifest.log and not run.manifest.log.failure else None


@contextmanager
def _as_trouble(run: Run, record: LogRecord) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        record.failure = str(safe_error(error))
        run.held_log.clear()
        message = (
            f"The device log cannot be used. {record.failure} Until that is put right, no device's checks are looked "
            "at. The participants' measurements were judged as usual."
        )
        run.manifest.warnings.append(Trouble(kind="log_unusable", message=message))
