"""The reference pages say what the code does. Run this file to rewrite docs/reference/artifacts.md."""

import re
from pathlib import Path

import pyarrow as pa
import pytest

from evalqc.study.settings import Study
from evalqc.study.store.artifacts import SCHEMAS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

INTRODUCTION = """\
# A run's tables

For the statistician. Each table is a Parquet file in the run's folder. To read one, in Python or in R:

```text
pandas.read_parquet("qc/runs/RUN_ID/flags.parquet")
arrow::read_parquet("qc/runs/RUN_ID/flags.parquet")
```

Start with [`flags`](#flags) for who needs a check, and [`standings`](#standings) for each evaluator's shift. To compare
with R, use [`effects`](#effects) and [`steps`](#steps). Shifts and their 95% intervals are in the outcome's units. Only
the tables with a column `participant` hold participant ids, or the names of a device log's controls.

A table is written even when it is empty, and has its format's version in its metadata as `evalqc.format`. An older run
may lack a table or a column, and [a pruned run](../guides/store.md#prune) lacks its bulky tables.

The rows that the model was fitted to are those of `measurements` whose `disposition` is `used`, less those of
evaluators under `min_participants`.
"""


def type_name(kind):
    if pa.types.is_list(kind):
        return "list of text"
    names = {"int64": "integer", "double": "number", "bool": "yes/no", "date32[day]": "date"}
    return "UTC time" if pa.types.is_timestamp(kind) else names.get(str(kind), "text")


def artifacts_page():
    sections = [INTRODUCTION]
    for name, schema in SCHEMAS.items():
        rows = [
            f"| `{field.name}` | {type_name(field.type)} | {field.metadata[b'about'].decode()} |" for field in schema
        ]
        about = schema.metadata[b"about"].decode()
        sections.append(
            "\n".join([f"## {name}\n\n{about}\n", "| Column | Type | Meaning |", "|---|---|---|", *rows, ""])
        )
    return "\n".join(sections)


def test_the_table_reference_is_current():
    assert (ROOT / "docs" / "reference/artifacts.md").read_text() == artifacts_page()


def test_every_setting_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    keys = [key for field in Study.model_fields.values() for key in getattr(field.annotation, "model_fields", ())]
    assert [key for key in keys if not re.search(rf"`(\[extract\.)?{key}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)(?:#([^)]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_index_lists_every_page():
    index = (ROOT / "docs" / "README.md").read_text()
    assert [page for page in (ROOT / "docs").glob("*/*.md") if f"({page.parent.name}/{page.name})" not in index] == []


def test_the_pages_that_released_deployment_files_name_are_still_there():
    assert {ROOT / "docs" / "operations.md", ROOT / "docs" / "prefect.md"} <= set(PAGES)


if __name__ == "__main__":
    (ROOT / "docs" / "reference/artifacts.md").write_text(artifacts_page())
