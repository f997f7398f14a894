"""The ledger as a spreadsheet."""

import json
from collections.abc import Sequence

import pandas as pd

from evalqc.report.spreadsheet import to_csv
from evalqc.study.cases.narration import narrate
from evalqc.study.store.ledger import Entry

_COLUMNS = ["number", "time_utc", "actor", "kind", "run_id", "case", "description", "data", "hash"]


def ledger_csv(entries: Sequence[Entry]) -> str:
    return to_csv(pd.DataFrame(map(_row, entries), columns=_COLUMNS).astype({"case": "Int64"}))


def _row(entry: Entry) -> tuple[object, ...]:
    links = entry.data.get("run_id"), entry.data.get("case")
    content = narrate(entry), json.dumps(entry.data, ensure_ascii=False)
    return entry.number, entry.at.isoformat(), entry.actor, entry.kind, *links, *content, entry.hash
