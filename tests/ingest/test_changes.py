"""The rows that differ between two extracts."""

from collections import Counter

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from evalqc.extract.changes import compare_extracts
from evalqc.study.artifacts import conform

VALUES = st.sampled_from([0.0, 5.0, None])
ROWS = st.lists(st.tuples(st.sampled_from("PQR"), st.sampled_from(["A", "B", None]), VALUES, VALUES), max_size=7)


def measurements(rows):
    """Side by side for each row, or one side after the other: a row is known by its number."""
    cells = [
        {"source_file": "f", "source_row": at, "participant": who, "evaluator": by, "side": side, "value": value}
        for at, (who, by, *values) in enumerate(rows)
        for side, value in zip(("left", "right"), values, strict=True)
    ]
    return conform("measurements", pd.DataFrame(sorted(cells, key=lambda cell: len(rows) % 2 and cell["side"])))


@settings(max_examples=60)
@given(kept=ROWS, old=ROWS, new=ROWS)
def test_rows_are_counted_as_by_hand(kept, old, new):
    old, new = [*kept, *old], [*new, *reversed(kept)]
    went, came = Counter(old) - Counter(new), Counter(new) - Counter(old)
    changed = (Counter(row[0] for row in went.elements()) & Counter(row[0] for row in came.elements())).total()
    found = compare_extracts(measurements(old), measurements(new), has_participants=True)
    assert vars(found.changes) == {
        "added": came.total() - changed,
        "changed": changed,
        "removed": went.total() - changed,
    }
    for rows, differing in ((old, found.old), (new, found.new)):
        assert set(differing["source_row"]) == {at for at, row in enumerate(rows) if row in went + came}
