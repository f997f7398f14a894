"""Yes-no and count outcomes, as they reach the statistics."""

import datetime as dt
from unittest import mock

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import evalqc
from evalqc.errors import InputError, SettingsError
from evalqc.extract.measurements import load
from evalqc.tasks import pipeline
from evalqc.tasks.one_off import one_off_study
from support.extracts import MINIMAL, listed, read_text, study_in

DAY = dt.date(2025, 6, 1)


def screened(folder, header, rows, outcomes, **sections):
    text = f"id,by,{header}\n" + "".join(f"P{number},E1,{row}\n" for number, row in enumerate(rows))
    sections = {"outcomes": outcomes, "validation": {"max_bad_share": 1}, **sections}
    study, ingested = study_in(folder, MINIMAL, **sections), read_text(folder, text, **sections)
    return pipeline.screened(study, ingested, pipeline.Moment(DAY, DAY))


def fates(analysis):
    return analysis.tables["dispositions"]["disposition"].tolist()


@pytest.mark.parametrize("outcome", ["y", {"column": "y", "kind": "yes-no"}])
def test_yes_and_no_are_read_in_their_usual_spellings(tmp_path, outcome):
    pairs = ["Yes", "no", "TRUE", "False", "Checked", "Unchecked", "Y", "N", "1", "0", "1. Yes", "(2) No", "Ja", "Nein"]
    analysis = screened(tmp_path, "y", [*pairs, "maybe", "NA"], {"y": outcome})
    assert listed(analysis.ingested, "value") == [1, 0] * 7 + [None, None]
    assert fates(analysis)[-2:] == ["value_readable", "not_measured"]


def test_a_stray_no_among_measurements_is_not_zero(tmp_path):
    assert fates(screened(tmp_path, "y", ["120", "131", "no"], {"y": "y"})) == ["used", "used", "value_readable"]


def test_other_codes_are_set_aside_until_the_study_gives_their_meaning(tmp_path):
    outcome = {"column": "y", "kind": "yes-no"}
    stopped = screened(tmp_path, "y", ["1", "2", "0.5"], {"y": outcome}, validation={})
    assert fates(stopped) == ["used", "value_yes_or_no", "value_yes_or_no"]
    assert "yes = 1, no = 2" in stopped.stop_reason
    told = screened(tmp_path, "y", ["1", "2", "0", "9"], {"y": outcome | {"yes": 2, "no": 1, "missing": 9}})
    assert listed(told.ingested, "value") == [0, 1, None, None]


def test_a_labelled_file_says_which_code_is_yes(tmp_path):
    frame = pd.DataFrame({"id": list("abc"), "by": "E1", "y": [1.0, 2.0, 8.0]})
    labels = {"y": {1: "Yes", 2: "No", 8: "Don't know"}}
    pyreadstat.write_sav(frame, tmp_path / "x.sav", variable_value_labels=labels)
    study = study_in(tmp_path, MINIMAL, outcomes={"y": {"column": "y", "kind": "yes-no"}})
    assert listed(load(study, tmp_path / "x.sav"), "value") == [1, 0, None]


def test_a_count_needs_a_whole_number_and_an_exposure_above_zero(tmp_path):
    rows = ["3,1.5", "-1,2", "2.5,2", "1,", "1,-4", "1,0", "1,long", "0,0"]
    analysis = screened(tmp_path, "y,years", rows, {"y": {"column": "y", "kind": "count", "exposure": "years"}})
    assert fates(analysis) == ["used", *["value_a_count"] * 2, *["exposure_present"] * 4, "not_measured"]
    assert analysis.dataset.rows[["value", "exposure"]].to_numpy().tolist() == [[3, 1.5]]


def test_events_do_not_take_the_scale_of_the_measurements_beside_them(tmp_path):
    outcomes = {"threshold": "t", "y": {"column": "y", "kind": "count"}}
    analysis = screened(tmp_path, "t,y", ["5,131"], outcomes, values={"preset": "audiometry"})
    options = pipeline.options_for(analysis.study, nightly=True)
    assert fates(analysis) == ["used", "used"]
    assert options.scale_of("y") == (0, None, None, None, None, "count", None)
    assert (options.scale_of("threshold").min_shift, options.entry_days) == (3, 28)


def test_detect_gives_a_kind_to_all_outcomes_or_to_one(tmp_path):
    sections = {"columns": {"evaluator": "by"}}
    study = one_off_study(tmp_path / "x.csv", sections, ["a", "b"], [], None, ["yes-no", "b=count"], ["days"])
    given = [(study.settings_of(name).kind, study.settings_of(name).exposure) for name in "ab"]
    assert given == [("yes-no", None), ("count", "days")]


@pytest.fixture
def events():
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"by": np.arange(200) % 5, "days": random.integers(1, 90, 200).astype(float)})
    return frame.assign(falls=random.poisson(frame["days"] / 30), ill=random.choice(["Yes", "No"], 200))


def test_a_frame_gives_kinds_and_exposures_by_outcome(events):
    events.loc[:2, "days"] = np.nan, -1, 0
    events.loc[2, "falls"] = 1
    kind = {"falls": "count", "ill": "yes-no"}
    with mock.patch.object(pipeline, "judge", wraps=pipeline.judge) as judge:
        result = evalqc.find_outliers(events, evaluator="by", outcome=list(kind), kind=kind, exposure="days")
    dataset, options = judge.call_args.args
    falls, ill = (dataset.rows[dataset.rows["outcome"] == name] for name in kind)
    assert result.dropped == {"days": 3}
    assert falls["exposure"].tolist() == events["days"][3:].tolist()
    assert ill["exposure"].isna().all()
    assert ill["value"].tolist() == (events["ill"] == "Yes").tolist()
    assert {name: options.scale_of(name).kind for name in kind} == kind


@pytest.mark.parametrize(
    ("arguments", "error", "said"),
    [
        ({"kind": "binary"}, SettingsError, "'yes-no' or 'count'"),
        ({"kind": {"fall": "count"}}, SettingsError, "not among the outcomes"),
        ({"exposure": "days"}, SettingsError, "Only a count"),
        ({"kind": "count", "exposure": "day"}, SettingsError, "Did you mean 'days'"),
        ({"kind": "yes-no"}, InputError, "should hold yes or no"),
    ],
)
def test_a_frame_that_does_not_fit_its_kind_is_refused(events, arguments, error, said):
    with pytest.raises(error, match=said):
        evalqc.find_outliers(events, evaluator="by", outcome="falls", **arguments)
