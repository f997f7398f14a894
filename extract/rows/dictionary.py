"""REDCap's data dictionary, which gives the labels of coded fields and the project's missing-data codes."""

import csv
from pathlib import Path

from evalqc.extract import limits
from evalqc.extract.formats import Table
from evalqc.extract.names import header_key

FIELD, TYPE, CHOICES = "field_name", "field_type", "select_choices_or_calculations"
MISSING_CODES = "missing_data_codes"  # the type of a last row, which is no field, with the codes as its choices

_FIXED_CHOICES = {"yesno": "1, Yes | 0, No", "truefalse": "1, True | 0, False"}


def apply_dictionary(path: Path, table: Table) -> None:
    csv.field_size_limit(max(csv.field_size_limit(), limits.CELL_BYTES))
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    fields = {header_key(row[FIELD]): row for row in rows if row[TYPE] != MISSING_CODES}
    codes = {code for row in rows if row[TYPE] == MISSING_CODES for code in _choices(row[CHOICES])}
    for name in table.columns:
        field = fields.get(header_key(name))
        if field and field[TYPE] in ("radio", "dropdown", *_FIXED_CHOICES):
            choices = _choices(_FIXED_CHOICES.get(field[TYPE], field[CHOICES]))
            table.labels[name] = {code: label for code, label in choices.items() if label}
            table.choice_columns.append(name)
        if field and field is not rows[0]:  # a record's id is never a code
            table.missing_codes[name] = codes - table.labels.get(name, {}).keys()
    exported = set(map(header_key, table.header))
    table.not_exported = [field[FIELD] for key, field in fields.items() if key not in exported]


def _choices(written: str) -> dict[str, str]:
    choices = (choice.partition(",") for choice in written.replace(r"\n", "|").replace("\n", "|").split("|"))
    return {code.strip(): label.strip() for code, _, label in choices if code.strip()}
