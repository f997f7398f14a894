"""Run the nightly flow from the command line."""

import datetime as dt
from pathlib import Path

from evalqc.flows.runtime.server import orchestration
from evalqc.study.settings import Study
from evalqc.tasks.guard import safe_error
from evalqc.tasks.lifecycle import Night, record_failed_start, resting_because

NIGHTLY_MODULES = ("evalqc.flows.nightly", "evalqc.expectations.suite")


def launch(study: Study, extract: Path | None = None, as_of: dt.date | None = None) -> Night:
    """A night on which Prefect itself fails is recorded, and told to staff, like any other failure."""
    night = None
    try:
        with orchestration(preload=NIGHTLY_MODULES):
            night = call_nightly(study, extract, as_of)
    except Exception as unexpected:
        error = safe_error(unexpected)
    return night or record_failed_start(study, error, as_of)


def call_nightly(study: Study, extract: Path | None = None, as_of: dt.date | None = None) -> Night:
    from evalqc.flows.nightly import NightFailedError, nightly

    try:
        summary = nightly(str(study.file), str(extract.absolute()) if extract else None, as_of)
    except NightFailedError as failure:
        return failure.night
    return Night(summary, skipped_because=None if summary else resting_because(study))
