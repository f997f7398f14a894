"""Code families, durations, and the columns that say how to read a result."""

import numpy as np
import pandas as pd
import pytest

from evalqc.errors import SettingsError
from evalqc.extract.values.durations import read_duration
from evalqc.extract.values.wild_values import find_wild
from evalqc.tasks.pipeline import options_for
from support.extracts import MINIMAL, listed, read_text, study_in

COUNTS = [0, 0, 1, 2, 3, 5, 8, 20, 45, 70] * 4


def read(folder, header, rows, outcome="y", **sections):
    text = f"id,by,{header}\n" + "".join(f"P{number},E1,{row}\n" for number, row in enumerate(rows))
    return read_text(folder, text, outcomes={"y": outcome}, **sections)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*range(95, 160)], [-99, -98, -97, -96, -95]),
        (COUNTS, [-88, -66]),
        (COUNTS, [-999999999]),
        ([0, 1, 2] * 12, [95, 96, 97, 98, 99]),
        ([*range(50, 90)], [-9, -9, -3, -2]),
        ([*range(60, 100)], []),
        ([*range(-99, 40, 3)], []),
        ([*COUNTS, -88, -40], []),
    ],
)
def test_codes_are_found_as_a_family_and_however_rare(values, codes):
    assert find_wild(np.array([*values, *codes], float)).codes.tolist() == sorted(set(codes))


@pytest.mark.parametrize("written", ["01-01-2999", "2999-01-01 00:00:00"])
def test_a_declared_date_code_leaves_the_measurement_without_a_date(tmp_path, written):
    sections = {"columns": {"date": "on"}, "values": {"missing": ["01-01-2999"]}}
    ingested = read(tmp_path, "on,y", ["13-02-2025,5", f"{written},6"], **sections)
    assert listed(ingested, "date") == [pd.Timestamp("2025-02-13"), None]
    assert listed(ingested, "partial_date") == [None, pd.Timestamp("1950-01-01")]
    assert listed(ingested, "unreadable") == [None, None]


@pytest.mark.parametrize(
    ("text", "unit", "length"),
    [
        *(("00:41:30", None, 41.5), ("01.00:00:30", None, 1440.5), ("1 day, 2:00:00", "h", 26), ("PT1M3S", "s", 63)),
        *(("0 days 00:02:00", None, 2), ("1h 5min", None, 65), ("41:30", "min", 41.5), ("1:30", "hours", 1.5)),
        *(("1:40", None, None), ("5m", None, None), ("00:61:00", None, None), ("p", None, None)),
    ],
)
def test_lengths_of_time(text, unit, length):
    assert read_duration(text, unit) == length


def test_a_stray_time_among_numbers_is_no_duration(tmp_path):
    assert listed(read(tmp_path, "y", ["120", "131", "10:30:00"]), "value") == [120, 131, None]


def test_the_time_from_a_start_to_an_end(tmp_path):
    rows = [
        "2025-02-03 23:50:00,2025-02-04 00:20:30",
        "2025-02-03T09:00:00.000+03:00,2025-02-03T06:45:00.000Z",
        '"Feb 3, 2025 11:55:00 AM","Feb 3, 2025 12:05:00 PM"',
        "9:00,9:07",
        "2025-02-03 10:00,2025-02-03 09:00",
        "2025-02-03,2025-02-03 09:00",
        ",2025-02-03 09:00",
    ]
    ingested = read(tmp_path, "start,end", rows, {"column": "end", "since": "start"})
    assert listed(ingested, "value") == [30.5, 45, 10, 7, None, None, None]
    assert listed(ingested, "unreadable")[4:] == ["value", "value", None]


def test_a_qualifier_marks_a_limit(tmp_path):
    outcome = {"column": "y", "qualifier": "q", "censored": "half"}
    ingested = read(tmp_path, "q,y", ["<,3", ",4", "ND,2", ">,90", "=,5", "J,6", "<,"], outcome)
    assert listed(ingested, "value") == [1.5, 4, 1, 90, 5, 6, None]
    assert listed(ingested, "status")[:4] == ["below_limit", "measured", "below_limit", "above_limit"]
    assert "1 result(s) whose qualifier" in ingested.notes[0]


def test_a_high_limit_counts_as_what_the_others_measure_beyond_it(tmp_path):
    ingested = read(tmp_path, "y", ["<3", ">8", *[0.5, 1.5, 4, 9, 10] * 10])
    assert listed(ingested, "value")[:2] == [1, 9.5]


def test_each_unit_has_its_factor(tmp_path):
    outcome = {"column": "y", "unit": "mmol/L", "unit_column": "u", "unit_factors": {"mg/dL": 0.0555}, "missing": 999}
    ingested = read(tmp_path, "y,u", ["5.2,mmol/l", "104,MG/DL", "999,mg/dL", "1.1,g/L", "5,"], outcome)
    assert listed(ingested, "value") == [5.2, 5.8, None, None, None]
    assert listed(ingested, "unreadable") == [None, None, None, "value", "value"]
    with pytest.raises(SettingsError, match="needs both"):
        study_in(tmp_path, MINIMAL, outcomes={"y": {"column": "y", "unit_factors": {"mg/dL": 0.0555}}})


def test_extended_high_frequencies_have_a_lower_floor(tmp_path):
    outcomes = {"8 kHz": "R8000", "12.5 kHz": "a", "high": {"column": "t", "where": {"hz": 16000}}, "1.9k": "R900"}
    outcomes["own"] = {"column": "R9000", "minimum": -10}
    study = study_in(tmp_path, outcomes=outcomes)
    assert [study.values_of(name).minimum for name in outcomes] == [-10, -20, -20, -10, -10]


@pytest.mark.parametrize("name", ["12500 Hz", "12,500 Hz", "12.500 Hz", "12 500 Hz", "12,5 kHz", "ehf_12_5k", "R12500"])
def test_each_spelling_of_a_frequency_gets_its_floor_and_its_band(tmp_path, name):
    study = study_in(tmp_path, outcomes={"500 Hz": "a", "8 kHz": "b", name: "c"})
    assert (study.values_of(name).minimum, study.bands) == (-20, (("8 kHz", name),))


def test_frequencies_are_put_in_bands(tmp_path):
    outcomes = {"500 Hz": "a", "1 kHz": "b", "4000": "c", "top": {"right": "R8000", "left": "L8000"}, "speech": "d"}
    assert options_for(study_in(tmp_path, outcomes=outcomes), nightly=True).bands == (
        ("500 Hz", "1 kHz"),
        ("4000", "top"),
    )
