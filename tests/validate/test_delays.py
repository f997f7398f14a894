"""Results that are not entered yet are a delay, and no loss."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from evalqc.study.store.manifest import Gap
from evalqc.tasks import pipeline
from evalqc.tasks.monitoring.gaps import find_gaps
from evalqc.tasks.monitoring.losses import _sites_with
from support.extracts import read_text, study_in
from support.studies import StudyOnDisk, small_extract

TONIGHT = dt.date(2025, 7, 19)
STUDY = {
    "columns": {"participant": "id", "evaluator": "by", "site": "site", "date": "day"},
    "outcomes": {"pulse": "pulse", "lab": "lab"},
}


def gaps_with(folder, blank, code=None):
    row = np.arange(1200)
    frame = pd.DataFrame({"id": row + 7000, "by": [f"E{n}" for n in row % 6], "site": np.where(row % 6 < 3, "N", "S")})
    frame = frame.assign(ago=199 - row // 6, luck=np.random.default_rng(1).random(1200), pulse=70, lab=5.0)
    frame["day"] = pd.Timestamp(TONIGHT) - pd.to_timedelta(frame["ago"], "D")
    frame.loc[frame.eval(blank), "lab"] = code
    ingested = read_text(folder, frame.to_csv(index=False), STUDY, values={"missing": [999]})
    tables = pipeline.screened(study_in(folder, STUDY), ingested, pipeline.Moment(TONIGHT, TONIGHT)).tables
    dispositions = tables["dispositions"]["disposition"]
    found = find_gaps(ingested.measurements, dispositions, as_of=TONIGHT, days_to_enter=7, entry_days=28)
    return [(gap.evaluator or gap.site, gap.outcome, gap.reason) for gap in found]


@pytest.mark.parametrize(
    ("blank", "expected"),
    [
        ("by == 'E1' and ago < 21", [("E1", "lab", "delayed")]),
        ("by == 'E1' and ago < 50", [("E1", "lab", "delayed")]),  # still blank, so no all-clear
        ("site == 'S' and ago < 21", [("S", "lab", "delayed")]),
        ("ago < 21", [(None, "lab", "delayed")]),
        ("ago < 50", [(None, "lab", "not_measured")]),
        ("ago < 6", []),
        ("site == 'S'", []),  # has not begun to measure it
        ("luck < 0.6", []),
    ],
)
def test_a_run_of_blanks_up_to_tonight_is_a_delay(tmp_path, blank, expected):
    assert gaps_with(tmp_path, blank) == expected


def test_a_missing_code_has_been_entered(tmp_path):
    assert gaps_with(tmp_path, "ago < 21", code=999) == [(None, "lab", "declared_missing")]


def test_the_data_manager_is_told_of_a_delay(tmp_path):
    extract = small_extract(faults=())
    extract.loc[extract["test_date"] > "2025-12-01", ["R8000", "L8000"]] = np.nan
    summary = StudyOnDisk(tmp_path, extract).good_night("2025-12-22")
    assert [alert["kind"] for alert in summary["alerts"]] == ["results_delayed"]
    assert summary["warnings"][0].startswith("The latest results of the whole study at 8 kHz are all still blank.")


def test_a_gap_concerns_the_sites_where_its_subject_works():
    rows = pd.DataFrame({"evaluator": [*"AABC"], "device": None, "site": [*"NSSW"]}, dtype="category")
    gaps = [Gap(evaluator="A", reason="not_measured"), Gap(outcome="1 kHz", reason="not_measured")]
    assert (_sites_with(gaps[:1], rows), _sites_with(gaps, rows)) == (["N", "S"], [])
