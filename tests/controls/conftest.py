from contextlib import nullcontext
from unittest import mock

import pandas as pd
import pytest

from evalqc.detect.simulation.device_log import LOG_SECTION, simulate_log
from evalqc.detect.simulation.hearing_study import simulate_extract
from evalqc.expectations.screening import check_plainly
from support.studies import STUDY, StudyOnDisk

DEVICES = ["D01", "D02", "D03", "D04", "D05"]
EVERY_DAY = pd.date_range("2025-01-01", "2025-12-31")


class PlainValidator:
    """The same rules without Great Expectations, which is half of a small night."""

    failing_rows = failing_checks = staticmethod(check_plainly)

    def has_columns(self, header, required):
        return set(required) <= set(header)

    def suites_as_json(self):
        return "[]"


class StudyWithLog(StudyOnDisk):
    """Five audiologists, each with an audiometer that is checked every day."""

    asks_great_expectations = False

    def __init__(self, folder, faults=(), text=STUDY + LOG_SECTION, in_participants=None):
        planted = faults if in_participants is None else in_participants
        super().__init__(folder, simulate_extract(seed=7, participants=900, audiologists=5, faults=planted), text)
        self.write_log(simulate_log(DEVICES, EVERY_DAY, seed=7, faults=faults, frequencies=(1000, 8000)))

    def night(self, as_of=None):
        plainly = mock.patch("support.remembered.RememberingValidator", PlainValidator)
        with nullcontext() if self.asks_great_expectations else plainly:
            return super().night(as_of)

    def write_log(self, log):
        self.log = log
        log.to_csv(self.folder / "checks.csv", index=False)

    def table(self, summary, name):
        return pd.read_parquet(f"{summary['run_dir']}/{name}.parquet")


@pytest.fixture
def with_log(tmp_path):
    return lambda *faults, **options: StudyWithLog(tmp_path, faults, **options)
