"""REDCap's events and repeating instruments: keep the measurement rows, and bring other forms' cells to them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.detect.arrays import Mask
from evalqc.detect.terms import columns_in
from evalqc.extract.rows.layout import Field, Layout
from evalqc.extract.rows.records import Account, Records
from evalqc.extract.values import cells, notations
from evalqc.extract.values.cells import Cells
from evalqc.study.settings import Study

EVENT = Field("redcap", "redcap_event_name")
INSTRUMENT = Field("redcap", "redcap_repeat_instrument")
INSTANCE = Field("redcap", "redcap_repeat_instance")
STRUCTURE = (EVENT, INSTRUMENT, INSTANCE)
OTHER_FORM = "another REDCap instrument or event"  # why a row is skipped

_IN_LABEL_EXPORTS = {"Event Name": EVENT, "Repeat Instrument": INSTRUMENT, "Repeat Instance": INSTANCE}
STRUCTURE_COLUMNS = {field.column: field for field in STRUCTURE} | _IN_LABEL_EXPORTS


def structure_fields(present: Collection[str]) -> list[Field]:
    return [Field("redcap", name) for name in STRUCTURE_COLUMNS if name in present]


def with_standard_names(records: Records) -> Records:
    fields = {
        STRUCTURE_COLUMNS[key.column] if key.role == "redcap" else key: column for key, column in records.fields.items()
    }
    return replace(records, fields=fields)


def measurement_rows(records: Records, layout: Layout, study: Study, account: Account) -> tuple[Records, Layout]:
    """The rows of the events and instruments that hold outcomes. An export with neither is returned as it is."""
    structure = [field for field in STRUCTURE if field in records.fields]
    if not structure:
        return records, layout
    form = records.groups([field for field in structure if field != INSTANCE])
    has_value = np.zeros(len(records), bool)
    for field, outcome in {series.value: series.outcome for series in layout.series}.items():
        has_value |= notations.read_values(records.fields[field], study.values_of(outcome))[1] != notations.NOT_MEASURED
    wanted = np.isin(form, form[has_value])
    if layout.participant:
        records = _fill_from_other_forms(records, wanted, form, layout, study, account)
    records = account.skip(records, ~wanted, OTHER_FORM)
    occasions = [field for field in (EVENT, INSTANCE) if field in structure and len(records.fields[field].categories)]
    if occasions and not layout.occasions:
        account.notes.append("REDCap's event and repeat instance tell a participant's occasions apart.")
        layout = replace(layout, occasions=occasions)
    return records, layout


def _fill_from_other_forms(
    records: Records, wanted: Mask, form: NDArray[np.int64], layout: Layout, study: Study, account: Account
) -> Records:
    has_id = records.are_filled(layout.participant)
    person = records.groups(layout.participant)
    visit = records.groups([*layout.participant, *([EVENT] if EVENT in records.fields else [])])
    repeating = records.fields[INSTRUMENT].codes >= 0 if INSTRUMENT in records.fields else np.zeros_like(has_id)
    of_participant = set(columns_in(study.columns.covariates, layout.covariates))
    fields, carried = dict(records.fields), []
    for field in layout.fields:
        if field.role in ("participant", "value"):
            continue
        column = own = records.fields[field]
        # A blank on the form that has the field is really blank: one visit's evaluator says nothing of the next.
        on_another_form = wanted & has_id & ~np.isin(form, form[own.codes >= 0])
        column = _fill_blanks(column, visit, donors=~repeating, takers=on_another_form)
        if field.role == "birth_date" or (field.role == "covariate" and field.column in of_participant):
            column = _fill_blanks(column, person, donors=has_id, takers=wanted & has_id)
        if (column.codes != own.codes).any():
            fields[field] = column
            carried.append(f"`{field.column}`")
    if carried:
        account.notes.append(f"Carried to the measurement rows from other REDCap forms: {', '.join(carried)}.")
    return replace(records, fields=fields)


def _fill_blanks(column: Cells, groups: NDArray[np.int64], *, donors: Mask, takers: Mask) -> Cells:
    """Fill the takers' blanks with the first value that a donor of their group has."""
    offered = pd.Series(column.codes).where(donors & (column.codes >= 0))
    first = offered.groupby(groups).transform("first").fillna(-1).to_numpy(dtype=np.int32)
    return cells.Cells.from_codes(np.where(takers & (column.codes < 0), first, column.codes), dtype=column.dtype)
