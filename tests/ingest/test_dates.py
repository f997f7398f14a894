"""Dates that are in several columns, that differ between outcomes, or that a reset clock wrote."""

import datetime as dt

import pandas as pd
import pytest

from evalqc.errors import SettingsError
from evalqc.expectations.screening import screen
from support.extracts import MINIMAL, listed, read_text, study_in

TODAY = dt.date(2026, 1, 15)


def days(ingested, column="date"):
    return [day and f"{day:%Y-%m-%d}" for day in listed(ingested, column)]


def test_a_date_is_made_of_year_month_and_day(tmp_path):
    parts = ["2025,3,4", "2025.0,Mar,04", "25,12,31", "2025,3,", "2025,2,30", ",3,4", "2025,99,99"]
    text = "id,by,y,yr,mo,dy\n" + "".join(f"P{n},A,1,{part}\n" for n, part in enumerate(parts))
    ingested = read_text(tmp_path, text, columns={"date": ["yr", "mo", "dy"]})
    assert days(ingested) == ["2025-03-04", "2025-03-04", "2025-12-31", None, None, None, None]
    assert days(ingested, "partial_date")[3:] == ["2025-03-01", None, None, "2025-01-01"]
    assert listed(ingested, "unreadable")[3:] == [None, "date", None, None]
    with pytest.raises(SettingsError, match="or three"):
        study_in(tmp_path, MINIMAL, columns={"date": ["yr", "mo"]})


def test_an_outcome_has_its_own_date_and_the_age_on_that_day(tmp_path):
    text = "id,by,born,d1,d2,a,b\nP1,A,2000-01-01,2020-01-01,2025-01-01,1,2\nP2,B,2000-01-01,2021-01-01,,3,\n"
    outcomes = {"b": {"column": "b", "date": "d2"}, "a": "a"}
    columns = {"date": "d1", "birth_date": "born", "covariates": ["age"]}
    ingested = read_text(tmp_path, text, columns=columns, outcomes=outcomes)
    assert (listed(ingested, "value"), listed(ingested, "source_row")) == ([2, 1, None, 3], [2, 2, 3, 3])
    assert days(ingested) == ["2025-01-01", "2020-01-01", None, "2021-01-01"]
    assert listed(ingested, "covariate:age") == [25, 20, None, 21]
    with pytest.raises(SettingsError, match="needs a `date`"):
        study_in(tmp_path, MINIMAL, outcomes=outcomes)


@pytest.fixture
def visits():
    dates = pd.date_range("2025-01-01", periods=40).strftime("%Y-%m-%d")
    return pd.DataFrame({"id": range(100, 140), "by": list("ABCD") * 10, "y": 1, "day": dates})


def read(tmp_path, frame, **sections):
    return read_text(tmp_path, frame.to_csv(index=False), columns={"date": "day"}, **sections)


def test_the_dates_of_two_reset_clocks_are_placed_by_the_order_of_the_rows(tmp_path, visits):
    visits.loc[[21, 25, 30], "day"] = "1980-01-06", "1980-01-10", "2000-01-01"
    ingested = read(tmp_path, visits)
    assert [days(ingested)[row] for row in (21, 25, 30)] == ["2025-01-21", "2025-01-25", "2025-01-30"]
    assert "3 row(s), all of `B`, `C`, are dated 25 years before the rest" in ingested.notes[0]
    shuffled = read(tmp_path, visits.sample(frac=1, random_state=1))
    assert (days(shuffled).count(None), "except where the day matters" in shuffled.notes[0]) == (3, True)
    as_written = read(tmp_path, visits, validation={"earliest_date": "1975-01-01"})
    assert (days(as_written), as_written.notes) == (visits["day"].tolist(), ())


def test_an_earlier_wave_keeps_its_dates(tmp_path, visits):
    visits.loc[:14, "day"] = visits["day"].str.replace("2025", "2005")
    assert days(read(tmp_path, visits)) == visits["day"].tolist()


@pytest.mark.parametrize(
    ("column", "cell", "remedy", "values"),
    [
        ("day", "[not completed]", "no date under values.missing", {"missing": ["[not completed]"]}),
        ("day", "", 'values.covariate_missing = { "day" = [""] }', {"covariate_missing": {"day": [""]}}),
        ("y", "Not detected", "`no_response`", {"no_response": ["Not detected"], "no_response_value": 0.5}),
    ],
)
def test_the_remedy_that_a_stopped_run_names_mends_it(tmp_path, visits, column, cell, remedy, values):
    visits = visits.astype(str)
    visits.loc[::4, column] = cell

    def stop_reason(**sections):
        study = study_in(tmp_path, MINIMAL, columns={"date": "day"}, **sections)
        return screen(read(tmp_path, visits, **sections).measurements, study, as_of=TODAY, today=TODAY).stop_reason

    reason = stop_reason()
    assert remedy in reason
    assert not any(words in reason for words in ("max_bad_share", "not completed", "Not detected"))
    assert stop_reason(values=values) is None
