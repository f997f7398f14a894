"""Tables survive the round trip through any form, and no malformed file ends in a traceback."""

import contextlib
import csv
import datetime as dt
import functools
import io
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evalqc.errors import EvalqcError
from evalqc.extract.measurements import load
from evalqc.extract.proposal.drafting import draft
from evalqc.extract.values import numerals
from evalqc.extract.values.dates import parse_dates
from support.extract_forms import FORMS
from support.extracts import listed, read_text, simulated_audiograms, study_in

pytestmark = pytest.mark.slow

NUMBERS = st.floats(-1e9, 1e9).map(lambda number: round(number, 4))
DAYS = st.dates(dt.date(1990, 1, 1), dt.date(2060, 1, 1))
IDS = st.from_regex(r"0{0,2}[1-9][0-9]{0,5}|[A-Zéß][,;\"' \t\n|]?[a-z]{1,3}7", fullmatch=True)
ROWS = st.lists(st.tuples(IDS, st.sampled_from(["NA", "Zoë", "007", "a,b"]), DAYS, NUMBERS | st.none()), min_size=1)
DATE_PATTERNS = ["%Y-%m-%d", "%d %b %Y", "%B %d, %Y", "%Y%m%d", "%d%b%y", "%Y/%m/%d 23:59:59"]


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def assert_reads_back(rows, ingested):
    ids, evaluators, days, values = map(list, zip(*rows, strict=True))
    assert listed(ingested, "participant") == ids
    assert listed(ingested, "evaluator") == evaluators
    assert [day.date() for day in listed(ingested, "date")] == days
    assert listed(ingested, "value") == values


@settings(max_examples=30)
@given(
    ROWS,
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(DATE_PATTERNS),
    st.sampled_from([[], [["Export, all sites"], []]]),
)
def test_text_round_trip(rows, marks, encoding, newline, pattern, titles):
    rows, text = [*rows, ("1", "AB", dt.date(2025, 1, 1), 0.5)], io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], lineterminator=newline)
    writer.writerows([*titles, ["ID ", "By", "On", "y"]])
    for id_, by, day, y in rows:
        writer.writerow([id_, by, day.strftime(pattern), "" if y is None else str(y).replace(".", marks[1])])
    with scratch() as folder:
        assert_reads_back(rows, read_text(folder, text.getvalue().encode(encoding), columns={"date": "on"}))


@pytest.mark.parametrize(("suffix", "examples"), [("parquet", 20), ("xlsx", 6), ("dta", 4)])
def test_typed_round_trip(suffix, examples):
    @settings(max_examples=examples)
    @given(ROWS)
    def check(rows):
        rows, content = [*rows, ("1", "AB", dt.date(2025, 1, 1), 1.234)], io.BytesIO()
        frame = pd.DataFrame(rows, columns=["id", "who", "on", "y"]).astype({"on": "datetime64[s]"})
        if suffix == "dta":
            frame.to_stata(content, write_index=False, version=118, convert_dates={"on": "td"})
        else:
            (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(content, index=False)
        with scratch() as folder:
            columns = {"date": "on", "evaluator": "who"}
            assert_reads_back(rows, read_text(folder, content.getvalue(), name=f"x.{suffix}", columns=columns))

    check()


@given(NUMBERS, st.sampled_from([(".", ","), (",", "."), (",", "\u202f"), (".", "’")]), st.sampled_from(["", " mg"]))
def test_grouped_numbers_round_trip(number, marks, unit):
    text = f"{number:,.4f}".translate({ord("."): marks[0], ord(","): marks[1], ord("-"): "−"}) + unit
    assert float(numerals.plain_spelling(text, marks[0], ["mg"])) == number


@settings(max_examples=100)
@given(st.lists(DAYS, min_size=1), st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d.%m.%Y"]))
def test_a_column_of_dates_is_read_right_or_refused(days, pattern):
    try:
        read = parse_dates([day.strftime(pattern) for day in days], None, "")[0]
    except EvalqcError:
        assert all(day.day <= 12 for day in days)
    else:
        assert read == days


@functools.cache
def sound_file(form):
    with scratch() as folder:
        name = FORMS[form](simulated_audiograms(12), folder)["path"]
        return name, (folder / name).read_bytes()


SPLICES = st.binary(max_size=4) | st.sampled_from([b'"', b",", b";", b"\n", b"\r", b"\0", b"\xff" * 4, b"9" * 30])
DAMAGE = st.lists(
    st.tuples(st.integers(0, 999), st.sampled_from([0, 1, 4, 40, 10**6]), SPLICES), min_size=1, max_size=4
)
EXAMPLES = {"plain": 30, "utf16": 10, "redcap_raw": 10, "gzipped": 10, "zipped": 20, "parquet": 20}


@pytest.mark.parametrize("form", [*EXAMPLES, "excel", "spss", "stata", "sas_transport"])
def test_a_damaged_file_is_read_or_refused(form):
    @settings(max_examples=EXAMPLES.get(form, 3))
    @given(DAMAGE)
    def check(damage):
        name, content = sound_file(form)
        for place, length, splice in damage:
            start = len(content) * place // 1000
            content = content[:start] + splice + content[start + length :]
        with scratch() as folder, contextlib.suppress(EvalqcError):
            (folder / name).write_bytes(content)
            ingested = load(study_in(folder), folder / name)
            assert len(ingested.measurements) == 4 * (ingested.rows_read - sum(ingested.rows_skipped.values()))

    check()


CELLS = st.text(max_size=6) | st.from_regex(r"[-+>]?\d{0,5}[-/., ]?\d{0,3}[-/.,ek]?\d{0,4}", fullmatch=True)


@settings(max_examples=20)
@given(st.lists(st.lists(CELLS, min_size=7, max_size=7), max_size=5))
def test_any_cells_are_read_or_refused_by_load_and_init(rows):
    text = io.StringIO()
    csv.writer(text).writerows([["id", "rater", "date", "age", "ear", "freq", "level"], *rows])
    sections = {
        "columns": {"evaluator": "rater", "date": "date", "covariates": ["age"], "occasion": ["date", "freq"]},
        "outcomes": {"all": "level", "some": {"column": "level", "where": {"freq": 1}}},
        "values": {"preset": "audiometry"},
    }
    with scratch() as folder:
        with contextlib.suppress(EvalqcError):
            assert read_text(folder, text.getvalue(), **sections).rows_read == len(rows)
        with contextlib.suppress(EvalqcError):
            assert "[columns]" in draft(folder / "extract.csv", folder / "study.toml")[0]
