"""The rows that differ between two extracts."""

from collections import Counter

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from evalqc.extract.changes import SourceRows, compare_extracts
from evalqc.study.store.artifacts import conform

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
    found = compare_extracts(measurements(old), SourceRows(measurements(new), has_participants=True))
    assert vars(found.changes) == {
        "added": came.total() - changed,
        "changed": changed,
        "removed": went.total() - changed,
    }
    for rows, differing in ((old, found.old), (new, found.new)):
        assert set(differing["source_row"]) == {at for at, row in enumerate(rows) if row in went + came}


@settings(max_examples=40)
@given(old=ROWS, new=ROWS)
def test_rows_that_were_only_appended_are_known_by_the_digest(old, new):
    def rows_of(rows):
        in_order = measurements(rows).sort_values("source_row", kind="stable", ignore_index=True)
        return SourceRows(in_order, has_participants=True)

    digest, longer = rows_of(old).digest(), rows_of([*old, *new])
    assert longer.added_since(digest).changes == compare_extracts(measurements(old), longer).changes
    assert len(longer.added_since(digest).new) == 2 * len(new)
    if old:
        assert rows_of([(*old[0][:3], 7.0), *old[1:], *new]).added_since(digest) is None
        assert rows_of(old[1:]).added_since(digest) is None
