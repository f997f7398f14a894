"""The columns of the verdict's tables, and frames that have them even when empty."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from evalqc.detect.calibrated.sizes import Shift
from evalqc.detect.calibrated.visits import THE_STUDY, SubjectCode, Visits
from evalqc.study.store.artifacts.columns import DATE, NUMBERS, TEXTS

Record = dict[str, Any]


def table_of(schema: pa.Schema, records: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """A frame with the schema's columns and types. A column that a record lacks is missing there."""
    records = list(records)
    columns = [_array([record.get(field.name) for record in records], field.type) for field in schema]
    table = pa.table(columns, schema=schema)
    lists = {f.name: pd.Series(table[f.name].to_pylist(), dtype=object) for f in schema if f.type in (TEXTS, NUMBERS)}
    return table.to_pandas(date_as_object=False).assign(**lists)


def _array(values: list[Any], kind: pa.DataType) -> pa.Array:
    return pa.array(np.array(values, dtype="datetime64[D]") if kind == DATE else values, kind, from_pandas=True)


def subject_fields(visits: Visits, subject: SubjectCode) -> Record:
    return {} if subject == THE_STUDY else {subject.kind: visits.name(subject)}


def shift_fields(shift: Shift) -> Record:
    fields = {
        "participants": shift.participants,
        "shift": shift.size,
        "lower": shift.interval[0],
        "upper": shift.interval[1],
    }
    if not (events := shift.events):
        return fields
    ratios = {"ratio": events.ratio, "ratio_lower": events.interval[0], "ratio_upper": events.interval[1]}
    return fields | {"observed": events.seen, "expected": events.expected} | ratios
