"""How the names in the extract have changed, as the ledger tells it. What is stored keeps the names of its own day."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from evalqc.study.store.ledger import Ledger
from evalqc.study.subject import Subject

NAMED_COLUMNS = ("evaluator", "device", "site", "outcome")

Renames = dict[str, dict[str, str]]  # for each column, from an old name to the one that took its place


def renames_since(ledger: Ledger, run_id: str | None) -> Renames:
    """From the names in a run's tables to today's; with None, from the first that the study had."""
    renames: Renames = {}
    for entry in ledger.of_kind("renamed", "run_started"):
        if entry.data["run_id"] == run_id:  # a run's tables have the names that it recorded as new
            renames = {}
        elif entry.kind == "renamed":
            renames = chain_renames(renames, entry.data["names"])
    return renames


def chain_renames(first: Renames, then: Renames) -> Renames:
    chained: Renames = {}
    for column in {**first, **then}:
        earlier, later = first.get(column, {}), then.get(column, {})
        names = later | {old: later.get(new, new) for old, new in earlier.items()}
        if changed := {old: new for old, new in names.items() if old != new}:
            chained[column] = changed
    return chained


def rename_subject(subject: Subject, renames: Renames) -> Subject:
    return Subject(**{kind: name and renames.get(kind, {}).get(name, name) for kind, name in subject._asdict().items()})


def rename_finding(row: Mapping[str, Any], renames: Renames) -> dict[str, Any]:
    """`row` is a finding as the ledger keeps it."""
    renamed = dict(row)
    for column, names in renames.items():
        if row.get(column) in names:
            renamed[column] = names[row[column]]
        for key in (f"{column}s", *(("moved", "unmoved") if column == "evaluator" else ())):
            if several := row.get(key):
                renamed[key] = list(dict.fromkeys(names.get(name, name) for name in several))
    return renamed


def rename_table(table: pd.DataFrame, renames: Renames) -> pd.DataFrame:
    renamed = {}
    for column in renames.keys() & set(table):
        labels = table[column].astype("category")
        names = {name: renames[column].get(name, name) for name in labels.cat.categories}
        renamed[column] = labels.map(names, na_action="ignore").astype("category")
    return table.assign(**renamed)
