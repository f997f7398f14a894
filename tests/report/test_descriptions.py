"""Caseloads, adjusted means and agreement, against published figures and plain calculations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evalqc.detect.descriptions.repeats import side_stem
from evalqc.detect.descriptions.tables import describe_dataset
from evalqc.study.settings import parse_study
from evalqc.tasks import pipeline

# Shrout and Fleiss (1979), Psychological Bulletin 86:420, Table 2: six targets, four judges.
RATINGS = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
# Bland and Altman (1986), Lancet 327:307: the peak flow of 17 people, twice with the mini Wright meter.
FIRST = [512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451]
SECOND = [525, 415, 508, 444, 500, 625, 460, 390, 642, 432, 420, 605, 227, 467, 268, 370, 443]


def describe(folder, extract, outcomes, columns=None, **sections):
    extract = pd.DataFrame(extract)
    extract.assign(id=extract.get("id", extract.index), who=extract.get("who", "A")).to_csv(folder / "x.csv")
    document = {"extract": {"path": "x.csv", "settle_seconds": 0}, "outcomes": outcomes, **sections}
    document["columns"] = {"participant": "id", "evaluator": "who", **(columns or {})}
    study = parse_study(document, folder / "study.toml")
    return describe_dataset(pipeline.current_dataset(study), pipeline.options_for(study, nightly=True))


def of_the_study(table):
    return table[table[["evaluator", "device", "site"]].isna().all(axis=1)]


def test_the_intraclass_correlation_is_shrout_and_fleisss(tmp_path):
    readings = pd.DataFrame(RATINGS, columns=["r1", "r2", "r3", "r4"])
    agreement = describe(tmp_path, readings, {"rating": {name: name for name in readings}})["agreement"]
    (row,) = of_the_study(agreement).itertuples()
    assert (round(row.icc, 2), round(row.within_sd**2, 2)) == (0.17, 6.26)
    assert np.isnan(row.share_within), "there is no step and no limit"


@pytest.mark.parametrize("form", ["retest", "sides", "rows", "visits"])
def test_the_technical_error_is_bland_and_altmans_however_the_repeats_are_written(tmp_path, form):
    wide = {"one": FIRST, "two": SECOND}
    long = {"id": [*range(17)] * 2, "one": FIRST + SECOND, "day": ["2025-01-13"] * 17 + ["2025-02-13"] * 17}
    arguments, sections = {
        "retest": ((wide, {"flow retest": "two", "flow": "one"}), {}),
        "sides": ((wide, {"flow": {"first": "one", "second": "two"}}), {}),
        "rows": ((long, {"flow": "one"}), {"validation": {"allow_repeats": True}}),
        "visits": ((long, {"flow": "one"}, {"date": "day"}), {}),
    }[form]
    agreement = describe(tmp_path, *arguments, values={"agreement_limit": 15}, **sections)["agreement"]
    (row,) = of_the_study(agreement).itertuples()
    assert (row.outcome, row.repeat) == ("flow", "next visit" if form == "visits" else "same visit")
    assert round(row.within_sd * np.sqrt(2), 1) == 28.2  # the paper's standard deviation of the differences
    assert (row.participants, row.pairs, row.share_within) == (17, 17, 10 / 17)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_sets_of_unequal_size_agree_with_a_plain_analysis_of_variance(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    readings = pd.DataFrame(rng.normal(1e6, 3, (9, 1)) + rng.normal(0, 1, (9, 3)), columns=["w1", "w2", "w3"]).round(1)
    readings.loc[rng.random(9) < 0.5, "w3"] = np.nan
    outcomes = {"weight": {name: name for name in readings}}
    (row,) = of_the_study(describe(tmp_path_factory.mktemp("x"), readings, outcomes)["agreement"]).itertuples()
    sizes = readings.count(axis=1)
    within = (readings.var(axis=1) * (sizes - 1)).sum() / (sizes.sum() - 9)
    between = (sizes * (readings.mean(axis=1) - np.nanmean(readings)) ** 2).sum() / 8
    share = (between - within) / ((sizes.sum() - (sizes**2).sum() / sizes.sum()) / 8)
    assert (row.within_sd, row.icc) == pytest.approx((np.sqrt(within), share / (share + within)))


def test_two_ears_are_no_repeats_and_four_participants_give_no_figure(tmp_path):
    assert len({side_stem(side) for side in ("left", "right", "R", "L", "arm", "ankle")}) == 6
    extract = {"one": FIRST, "two": SECOND, "who": ["A"] * 13 + ["B"] * 4}
    assert describe(tmp_path, extract, {"flow": {"left": "one", "right": "two"}})["agreement"].empty
    agreement = describe(tmp_path, extract, {"flow": {"a": "one", "b": "two"}})["agreement"]
    assert agreement["evaluator"].dropna().tolist() == ["A"]


def test_means_allow_for_age_and_keep_a_high_site_and_a_drift(tmp_path):
    """North sees people who are 20 years older, and reads 4 high. Everyone reads 3 higher in February."""
    rng = np.random.default_rng(1)
    north, february = np.arange(400) % 2, np.arange(400) >= 200
    age = rng.uniform(30, 50, 400) + 20 * north
    extract = pd.DataFrame({"age": age, "y": 0.5 * age + 4 * north + 3 * february + rng.normal(0, 0.01, 400)})
    extract["who"] = np.char.add(np.where(north, "N", "S"), np.where(february, "2", "1"))
    extract["site"], extract["day"] = np.where(north, "North", "South"), np.where(february, "2025-02-14", "2025-01-14")
    extract.loc[len(extract)] = [40, 20, "S1", "South", "2025-03-14"]  # too few for a mean
    extract.loc[[0, 2], "y"] = np.nan
    tables = describe(tmp_path, extract, {"y": "y"}, {"site": "site", "date": "day", "covariates": ["age"]})
    means = tables["means"].dropna(subset="site").pivot(index="start", columns="site", values="mean")
    at_average_age = 0.5 * extract.dropna()["age"].mean()
    assert means[["North", "South"]].to_numpy() - at_average_age == pytest.approx(np.array([[4, 0], [7, 3]]), abs=0.1)
    south = tables["caseloads"].query("site == 'South'").groupby("month")[["visits", "due", "usable"]].sum()
    assert south.to_numpy().tolist() == [[100, 100, 98], [100, 100, 100], [1, 1, 1]]
