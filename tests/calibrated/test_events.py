"""Yes-no and count outcomes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import evalqc
from support import ROOT
from support.studies import call_cli

CASES = Path(__file__).with_name("cases")
COLUMNS = {"evaluator": "site", "participant": "id", "date": "date", "outcome": "event", "covariates": ["age"]}


def trial(seed=0):
    generator, size = np.random.default_rng(seed), 1440
    frame = pd.DataFrame({"id": range(size), "site": np.arange(size) % 12, "age": generator.normal(55, 12, size)})
    frame["date"] = pd.Timestamp("2025-01-06") + pd.to_timedelta(generator.integers(26, size=size), "W")
    frame["months"] = generator.uniform(2, 10, size) / np.where(frame["site"] < 2, 8, 1)
    frame["count"] = generator.poisson(0.5 * generator.gamma(3, 1 / 3, size) * frame["months"])
    return frame.assign(event=1 * (generator.random(size) < expit(-1.7 + 0.03 * (frame["age"] - 55))))


@pytest.mark.parametrize("kind", ["yes-no", None])
def test_no_event_at_all_is_found_and_told_in_events(kind):
    frame = trial()
    frame["event"] *= frame["site"] != 3
    result = evalqc.find_outliers(frame, kind=kind, **COLUMNS)
    (found,) = result.findings.itertuples()
    expected = 120 * frame.query("site != 3")["event"].mean()
    assert (found.evaluator, found.observed, found.ratio, found.ratio_lower) == ("3", 0, 0, 0)
    assert (found.expected, found.shift) == pytest.approx((expected, -expected / 120), rel=0.15)
    assert found.ratio_upper == pytest.approx(3.7 / expected, rel=0.4)  # the exact limit for no event is 3.7
    assert f"0 events in 120 people, where {found.expected:.0f} were expected (odds ratio 0," in repr(result)
    assert evalqc.backtest(frame, kind=kind, **COLUMNS)[["evaluator", "detector"]].to_numpy().tolist() == [
        ["3", "cumulative"]
    ]


def test_counts_are_judged_by_their_exposure():
    frame, counts = trial(), COLUMNS | {"outcome": "count", "kind": "count"}
    assert set(evalqc.find_outliers(frame, **counts).flagged) >= {"0", "1"}
    assert evalqc.backtest(frame, exposure="months", **counts).empty
    frame["count"] *= np.where((frame["site"] == 5) & (frame["date"] > "2025-04-01"), 3, 1)
    (found,) = evalqc.find_outliers(frame, exposure="months", spread="auto", **counts).findings.itertuples()
    assert (found.evaluator, found.ratio_lower < 3 < found.ratio_upper) == ("5", True)
    assert abs(found.onset - pd.Timestamp("2025-04-07")) <= pd.Timedelta(days=14)


@pytest.mark.parametrize("factor", [0.1, 5])
def test_a_change_in_every_sites_events_is_the_whole_studys(factor):
    frame = trial()
    rates = 0.15 * np.where(frame["date"] > "2025-04-01", factor, 1)
    first = evalqc.backtest(frame.assign(event=1 * (np.random.default_rng(1).random(len(frame)) < rates)), **COLUMNS)
    assert (first["evaluator"].isna().tolist(), first["date"][0] > pd.Timestamp("2025-04-01")) == ([True], True)


def test_yes_and_no_are_read_and_the_site_that_never_says_yes_is_flagged():
    folder = ROOT / "tests/ingest/cases/yes-no-outcome"
    assert json.loads(call_cli("detect", folder / "x.csv", "--study", folder / "study.toml", "--json").out)[
        "flagged"
    ] == ["S05"]


def test_a_count_of_zero_is_neither_rounded_nor_uniform():
    folder = CASES / "zeros-as-rounding"
    assert json.loads(call_cli("backtest", folder / "study.toml", "--json").out)["first_flags"] == []
    (first,) = json.loads(call_cli("backtest", folder / "silent.toml", "--json").out)["first_flags"]
    assert (first["evaluator"], first["detector"] in ("cumulative", "limit")) == ("S05", True)
    look = evalqc.find_outliers(pd.read_csv(folder / "silent.csv"), evaluator="site", outcome="events")
    assert (look.flagged, {*look.patterns["pattern"]} - {"limit"}) == (["S05"], set())
