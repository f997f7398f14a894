"""Cells that could pass for something else: codes, limits, placeholders, misplaced ids and partial dates."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evalqc.extract.measurements import load
from evalqc.extract.native.statistical import date_spelling
from evalqc.extract.reshaping.misplaced_ids import find_misplaced
from evalqc.extract.values import cells
from evalqc.extract.values.dates import parse_partial_date
from evalqc.extract.values.wild_values import find_wild
from support.extracts import MINIMAL, listed, read_text, study_in

HEIGHTS = np.random.default_rng(1).normal(170, 8, 60).round(1).tolist()


def read_frame(folder, sections=None, **columns):
    size = max(map(len, columns.values()))
    frame = pd.DataFrame({"id": [f"P{n:03}" for n in range(size)]})
    frame = frame.assign(by=np.resize(["AB", "CD", "EF"], size), y=5).assign(**columns)
    return read_text(folder, frame.to_csv(index=False), **(sections or {}))


@pytest.mark.parametrize(
    ("extra", "codes", "others"),
    [
        ([999.9] * 3, [999.9], []),
        ([-9999, 9999, 888], [-9999, 888, 9999], []),
        ([-9, -9], [-9], []),
        ([99801] * 500, [99801], []),
        ([1665], [], [1665]),
        ([1.62, 1.75, 1.81], [], [1.62, 1.75, 1.81]),
        ([990, 999, 1010], [], [990, 999, 1010]),
        ([120, 215], [], []),
    ],
)
def test_what_is_wild(extra, codes, others):
    wild = find_wild(np.array(HEIGHTS + extra, float))
    assert (wild.codes.tolist(), wild.others.tolist()) == (codes, others)


@settings(max_examples=40)
@given(st.integers(0, 2**32 - 1), st.integers(15, 2000), st.sampled_from([0.1, 1, 5]))
def test_no_ordinary_measurement_is_taken_for_a_code(seed, size, step):
    random = np.random.default_rng(seed)
    for values in (random.normal(80, 12, size), random.normal(0, 6, size), random.gamma(3, 15, size)):
        assert not len(find_wild(step * np.round(values / step)).codes)


def test_a_code_is_named_only_where_enough_participants_share_it(tmp_path):
    (rare,) = read_frame(tmp_path, y=[*HEIGHTS, 999.9, 999.9]).notes
    assert "999" not in rare
    assert "row 62 of extract.csv" in rare
    assert "missing = [999.9]" in read_frame(tmp_path, y=HEIGHTS + [999.9] * 5).notes[0]
    ingested = read_frame(tmp_path, y=[*HEIGHTS, 1665])
    assert (listed(ingested, "value")[-1], "1665" in ingested.notes[0]) == (1665, False)


@pytest.mark.parametrize(("values", "last"), [({"missing": 999.9}, None), ({"maximum": 1000}, 999.9)])
def test_a_setting_settles_a_wild_value(values, last, tmp_path):
    ingested = read_frame(tmp_path, {"values": values}, y=HEIGHTS + [999.9] * 5)
    assert (listed(ingested, "value")[-1], ingested.notes) == (last, ())


def test_thousands_among_hundreds_stay_thousands(tmp_path):
    assert listed(read_frame(tmp_path, y=["1,234", *(f"{n}.5" for n in range(100, 900, 50))]), "value")[0] == 1234


@pytest.mark.parametrize(
    ("cell", "others", "values", "read"),
    [
        ("<2", [3, 6, 12], {}, (1, "below_limit")),
        ("≤ 0,5 mg", [0.75, 2, 3], {"unit": "mg"}, (0.25, "below_limit")),
        ("<2", [3, 6, 12], {"censored": "limit"}, (2, "below_limit")),
        ("<2", [3, 6, 12], {"minimum": 1.5}, (1.5, "below_limit")),
        ("<90", [95, 97, 99], {}, (90, "below_limit")),
        (">=1,000.0", [3.5, 6, 12], {}, (1000, "above_limit")),
        ("<-10", [0, 5, 20], {"preset": "audiometry"}, (-10, "below_limit")),
        ("<2", [3, 6, 12], {"missing": "<2"}, (None, "declared_missing")),
        ("<2", [3, 6, 12], {"no_response": "<2", "no_response_value": 0.7}, (0.7, "no_response")),
        ("<2", [3, 6, 12], {"censored": "set_aside"}, (None, "measured")),
    ],
)
def test_censored_results(cell, others, values, read, tmp_path):
    ingested = read_frame(tmp_path, {"values": values}, y=[cell, *others])
    assert (listed(ingested, "value")[0], listed(ingested, "status")[0]) == read


def test_placeholders_and_error_cells_name_nobody(tmp_path):
    names = ["UNK", "not recorded", "#REF!", "NI", "AB"]
    ingested = read_frame(tmp_path, by=names)
    assert listed(ingested, "evaluator") == [None, None, None, "NI", "AB"]
    assert listed(ingested, "unknown") == ["evaluator", "evaluator", None, None, None]
    assert (
        listed(read_frame(tmp_path, {"columns": {"evaluator_aliases": {"UNK": "UNK"}}}, by=names), "evaluator")[0]
        == "UNK"
    )


def test_a_closing_mark_makes_no_new_category_and_a_slip_is_told(tmp_path):
    sexes = ["female."] + ["female", "male"] * 60 + ["femal", "#VALUE!"]
    ingested = read_frame(tmp_path, {"columns": {"covariates": "sex"}}, sex=sexes)
    assert set(listed(ingested, "covariate:sex")) == {"female", "male", "femal", None}
    assert listed(ingested, "unreadable")[-1] == "covariate:sex"
    assert ["merged" in ingested.notes[0], "1 row(s) have a rare category" in ingested.notes[1]] == [True, True]


def test_labelled_choices_stay_categories_and_labelled_codes_are_missing(tmp_path):
    frame = pd.DataFrame({"id": range(30), "by": "AB", "y": [9] + [5] * 29, "age": [999, *range(30, 59)]})
    frame["noise"] = [-999] + [1, 2, 3] * 9 + [1, 1]
    labels = {"noise": {1: "none", 2: "some", 3: "much"}, "age": {999: "Refused"}, "y": {9: "Don't know"}}
    pyreadstat.write_sav(frame, tmp_path / "x.sav", variable_value_labels=labels)
    ingested = load(study_in(tmp_path, MINIMAL, columns={"covariates": ["age", "noise"]}), tmp_path / "x.sav")
    assert [listed(ingested, name)[:2] for name in ("covariate:noise", "covariate:age", "value")] == [
        [None, "none"],
        [None, 30],
        [None, 5],
    ]


def misplaced(staff, ids, slips):
    """`slips` gives, for some rows, what was typed in place of the evaluator."""
    column = [slips.get(row, staff[row % len(staff)]) for row in range(len(ids))]
    column = cells.from_texts(list(map(str, column)))
    return set(column.categories[find_misplaced(column, cells.from_texts(list(map(str, ids))))])


@pytest.mark.parametrize(
    ("staff", "ids", "slips"),
    [
        (["A01", "A02", "A03"], range(70001, 70101), {5: 70006}),
        (["A01", "A02", "A03"], range(70001, 70101), dict.fromkeys(range(8), 70050)),
        (["A01", "A02", "A03"], range(70001, 70101), {5: 79999}),
        (["Ann", "Bo"], range(1, 100), {5: 17}),
        (["T1", "T2"], [f"P{n:03}" for n in range(99)], {5: "p044"}),
        (range(1, 9), range(1001, 1100), {5: 1044}),
        (range(1, 9), range(1, 400), {56: 57, 9: 347}),
        (["Ann", "Bo"], [f"{site}/{n}" for site in "NS" for n in range(1001, 1050)], {5: 1044}),
    ],
)
def test_a_participants_id_in_place_of_an_evaluator(staff, ids, slips):
    assert misplaced(list(staff), list(ids), slips) == set(map(str, slips.values()))


@pytest.mark.parametrize(
    ("staff", "ids", "newcomers"),
    [
        (range(1, 9), range(1, 400), {8: 9, 300: 10, 301: 25}),
        (range(1, 9), range(4000, 6000), dict.fromkeys(range(100), 5001)),
        (range(1, 199), range(1, 300), {}),
        (range(1, 32), list(range(1, 13)) * 31, {}),
        (range(101, 110), range(1, 400), {7: 201}),
        (range(1001, 1010), range(1001, 1400), {7: 1011}),
        (["A01", "A02"], [f"A{n:02}" for n in range(99)], {7: "A03"}),
        (["Ann", "Bo"], range(70001, 70101), {7: "Cy", 8: "12"}),
    ],
)
def test_evaluators_and_participants_may_share_a_numbering(staff, ids, newcomers):
    assert misplaced(list(staff), list(ids), newcomers) == set()


@pytest.mark.parametrize("role", ["evaluator", "device", "site"])
def test_a_misplaced_id_appears_nowhere_but_as_the_participant(role, tmp_path):
    staff = ["p007 ", "P007", *(["X1", "X2"] * 10)]
    ingested = read_frame(tmp_path, {"columns": {role: "staff"}}, staff=staff)
    assert listed(ingested, "unreadable")[:3] == ["misplaced_id", "misplaced_id", None]
    assert "007" not in str(ingested.notes) + str(ingested.measurements[role].cat.categories)


@pytest.mark.parametrize(
    ("text", "known"),
    [
        *((text, "2025-03") for text in ("2025-03", "2025-03-UN", "UN-MAR-2025", "UNMAR2025", "Mar 2025", "03/2025")),
        *((text, "2025-03") for text in ("2025-03-00", "2025-03-??", "2025-03--")),
        *((text, "2025") for text in ("2025", "2025---15", "UN-UNK-2025", "2025-XX-XX", "UN/03/2025")),
        *((text, None) for text in ("2025-02-30", "2025-13", "soon", "3025", "2025-2026", "visit 2025", "")),
    ],
)
def test_partial_dates(text, known):
    assert parse_partial_date(text) == known


def test_ages_from_birth_dates(tmp_path):
    born = ["15/06/1980", "15/06/55", "1990", "15/06/2052", ""]
    columns = {"date": "on", "birth_date": "born", "covariates": "age"}
    ingested = read_frame(tmp_path, {"columns": columns}, born=born, on=["2025-06-15"] * 5)
    assert listed(ingested, "covariate:age") == [45, 70, 34.95, None, None]
    assert listed(ingested, "unreadable") == [None, None, None, "covariate:age", None]


def test_an_evening_stored_in_utc_keeps_its_day(tmp_path):
    times = ["2025-03-05T01:30:00Z", "2025-03-05 00:00:00+00", "2025-03-05T01:30:00+09:00", "2025-03-05 01:30"]
    ingested = read_frame(tmp_path, {"columns": {"date": "on"}, "schedule": {"timezone": "America/New_York"}}, on=times)
    assert [day.day for day in listed(ingested, "date")] == [4, 5, 5, 5]


@pytest.mark.parametrize(
    ("kind", "display", "number", "text"),
    [
        ("xport", "YYMMDDN8.", 23804, "2025-03-04"),
        ("sas7bdat", "NLDATM20", 23804 * 86400 + 60, "2025-03-04 00:01:00"),
        ("dta", "%-tcDDmonCCYY_HH:MM", 23804 * 86_400_000, "2025-03-04"),
        ("dta", "%tm", 782, "2025-03"),
        ("sav", "EDATE10", 13_960_425_600, "2025-03-04"),
    ],
)
def test_display_formats_that_mark_a_date(kind, display, number, text):
    assert date_spelling(kind, display)(number) == text
    assert not any(date_spelling(kind, other) for other in ("TIME8.", "BEST12.", "DTIME11", "%10.0g", None))


@pytest.mark.parametrize(
    ("columns", "is_told"),
    [
        ({"age": [40, 41], "on": ["2025-01-15", "2025-12-15"]}, False),
        ({"age": [40, 50], "on": ["2015-01-15", "2025-01-15"]}, False),
        ({"age": [40, 40], "on": ["2015-01-15", "2025-01-15"]}, False),
        ({"age": [40, 50], "on": ["2025-01-15", "2025-02-15"]}, True),
        ({"sex": ["f", "m"], "on": ["2025-01-15", "2025-02-15"]}, True),
    ],
)
def test_one_id_with_two_ages_or_sexes(columns, is_told, tmp_path):
    sections = {"columns": {"date": "on", "covariates": next(iter(columns))}}
    notes = read_frame(tmp_path, sections, id=["P1", "P1"], **columns).notes
    assert any("one person cannot have" in note for note in notes) == is_told
