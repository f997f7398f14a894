"""What holds for any log, however ragged."""

import warnings

import numpy as np
import pandas as pd
import pytest

import evalqc


def ragged_log(seed):
    """Random devices, controls, days, repeats, blanks, calibrations and steps, on a grid or off it."""
    random = np.random.default_rng(seed)
    size = int(random.choice([3, 30, 400]))
    day = random.integers(0, max(size // 4, 2), size)
    log = pd.DataFrame(
        {
            "device": random.choice(["A", "B"], size),
            "date": pd.Timestamp("2025-01-01") + pd.to_timedelta(day * 24 + random.permutation(size) / size * 20, "h"),
            "side": random.choice(["left", "right"], size),
            "lot": random.choice(["one", "two", None], size, p=[0.8, 0.15, 0.05]),
            "calibrated": random.random(size) < 0.005,
        }
    )
    for name in "xy":
        steps = sum(random.normal(0, 8) * (day >= start) for start in random.choice(day, 3))
        values = 50 + steps + random.normal(0, random.choice([0, 1]), size)
        log[name] = np.where(random.random(size) < 0.1, np.nan, 5 * np.round(values / 5) if seed % 2 else values)
    return log


def check(log, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        roles = {"device": "device", "date": "date", "side": "side", "control": "lot", "calibrated": "calibrated"}
        return evalqc.check_controls(log, outcome=["x", "y"], **roles, **arguments)


@pytest.mark.parametrize("seed", range(6))
def test_the_days_of_a_fault_are_in_order_and_do_not_depend_on_the_order_of_rows(seed):
    log, arguments = ragged_log(seed), {"tolerance": [None, 5, "10%"][seed % 3], "min_shift": [0, 3][seed // 2 % 2]}
    found = check(log, **arguments)
    assert (found["last_good_check"] <= found["onset"]).all()
    assert (found["onset"] <= found["date"]).all()
    assert not ((found["until"] < found["date"]) | (found["passing_since"] < found["until"])).any()
    assert np.isfinite(found["shift"]).all()
    pd.testing.assert_frame_equal(check(log.sample(frac=1, random_state=0), **arguments), found)


@pytest.mark.parametrize("seed", range(6))
def test_every_last_reading_of_a_day_that_is_off_its_target_lies_in_a_fault(seed):
    log = ragged_log(seed).assign(calibrated=False)
    found = check(log, tolerance=6, target=50)
    readings = log.melt(["device", "date", "side", "lot"], ["x", "y"]).dropna(subset="value").sort_values("date")
    readings["date"] = readings["date"].dt.normalize()
    last = readings.drop_duplicates(["device", "date", "side", "lot", "variable"], keep="last")
    failed = last[(last["value"] - 50).abs() > 6]
    for row in failed.itertuples():
        own = found[(found["device"] == row.device) & (found["date"] <= row.date) & ~(found["until"] < row.date)]
        assert any(
            row.variable in each.outcomes and each.side != {"left": "right"}.get(row.side, "left")
            for each in own.itertuples()
        )
    told = found[found["detector"] == "tolerance"]
    assert set(zip(told["device"], told["date"], strict=True)) <= set(
        zip(failed["device"], failed["date"], strict=True)
    )
