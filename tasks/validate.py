"""The validate step: Great Expectations over what ingest stored."""

from typing import TYPE_CHECKING

import pandas as pd

from evalqc.errors import InternalError, ValidationStoppedError
from evalqc.extract.rows.headers import headers_and_needs
from evalqc.study.store.artifacts import Tables
from evalqc.study.store.disk import write_text
from evalqc.study.store.run import Run
from evalqc.tasks import pipeline
from evalqc.tasks.log_steps import validate_log
from evalqc.tasks.monitoring.freshness import check_usable_data
from evalqc.tasks.step import step

if TYPE_CHECKING:
    from evalqc.expectations.suite import Validator

SUITES_FILE = "expectations.json"


@step
def validate(run: Run) -> None:
    from evalqc.expectations.suite import Validator  # two seconds, which a scheduler or a skipped run need not spend

    manifest, validator = run.manifest, Validator()
    columns = _check_columns(run, validator)
    if manifest.missing_columns:
        _record(run, validator, {"validation": columns})
        raise ValidationStoppedError(manifest.failure)
    if not columns["success"].all():
        raise InternalError("Great Expectations misses a column that evalqc has read. Please report it.")

    measurements = run.read("measurements")
    screening = pipeline.screen(measurements, run.study, pipeline.Moment.of_run(manifest), validator.failing_rows)
    validate_log(run, validator.failing_checks)
    _record(run, validator, {**screening.tables, "validation": pd.concat([columns, screening.tables["validation"]])})
    if screening.stop_reason:
        raise ValidationStoppedError(screening.stop_reason)
    check_usable_data(run, measurements, screening.tables)


def _check_columns(run: Run, validator: "Validator") -> pd.DataFrame:
    passed = [validator.has_columns(*each) for each in headers_and_needs(run.read("extract_columns"), run.study)]
    result = {
        "check": "required_columns",
        "description": "The extract has every column that the study file names",
        "expectation": "expect_table_columns_to_match_set",
        "severity": "stop",
        "success": all(passed),
        "checked": len(passed),
        "failed": passed.count(False),
    }
    return pd.DataFrame([result])


def _record(run: Run, validator: "Validator", tables: Tables) -> None:
    run.write(tables)
    write_text(run.folder / SUITES_FILE, validator.suites_as_json())
