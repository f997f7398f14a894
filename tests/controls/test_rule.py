"""The rule for the device log, through `check_controls`."""

import numpy as np
import pandas as pd
import pytest

import evalqc
from evalqc.detect.controls import shifts
from support import outside_data

DAYS = pd.bdate_range("2025-01-06", periods=160)
OUTCOMES = ["500", "1000", "2000", "4000", "8000"]
ROLES = {"device": "device", "date": "date", "side": "ear", "control": "simulator", "calibrated": "calibrated"}


def levels(seed=0, devices=3):
    """(devices, days, ears, frequencies), before rounding."""
    random = np.random.default_rng(seed)
    return 60 + random.uniform(-5, 5, (devices, 1, 2, 5)) + random.normal(0, 0.9, (devices, len(DAYS), 2, 5))


def as_log(levels):
    device, day, ear = np.indices(levels.shape[:3]).reshape(3, -1)
    return pd.DataFrame(5 * np.round(levels.reshape(-1, 5) / 5), columns=OUTCOMES).assign(
        device=[f"D{number}" for number in device],
        date=DAYS[day],
        ear=np.array(["right", "left"])[ear],
        simulator="first",
        calibrated=False,
    )


def check(log, **arguments):
    return evalqc.check_controls(log, **{"outcome": OUTCOMES, "min_shift": 3, **ROLES, **arguments})


def rows_of(log, day, device="D0", *, onwards=False):
    return (log["device"] == device) & ((log["date"] >= DAYS[day]) if onwards else (log["date"] == DAYS[day]))


def single(values, **arguments):
    return evalqc.check_controls(
        pd.DataFrame({"day": DAYS[: len(values)], "y": values}), date="day", outcome="y", **arguments
    )


def test_sound_devices_give_an_empty_frame_with_its_columns():
    found = check(as_log(levels()), tolerance=5)
    assert found.empty
    assert list(found)[:8] == ["device", "date", "detector", "outcomes", "side", "shift", "onset", "until"]


def test_a_check_out_of_tolerance_is_told_on_its_day_with_the_checks_around_it():
    planted = levels()
    planted[1, 50:70, 1, 3:] += 15
    (fault,) = check(as_log(planted), tolerance=5).itertuples()
    assert (fault.device, fault.detector, fault.side, fault.outcomes) == ("D1", "tolerance", "left", ["4000", "8000"])
    assert (fault.last_good_check, fault.onset, fault.date) == (DAYS[49], DAYS[50], DAYS[50])
    assert (fault.until, fault.passing_since) == (DAYS[69], DAYS[70])
    assert fault.shift == pytest.approx(15, abs=1.5)


def test_the_tolerance_itself_passes():
    assert single([5.2, 5.3, 5.1, 5.2, 5.3, 5.2], tolerance=0.1).empty
    assert single([5.2, 5.3, 5.1, 5.2, 5.31, 5.2], tolerance=0.1)["date"].tolist() == [DAYS[4]]


def test_a_tolerance_can_be_a_share_of_a_target():
    found = single([103, 104, 106, 103], tolerance="5%", target=100)
    assert (found["date"].tolist(), found["shift"].tolist()) == ([DAYS[2]], [6])
    assert single([103, 104, 106, 103], tolerance="5%").empty


def test_a_fault_from_the_second_check_does_not_become_the_baseline():
    (fault,) = single([60] + [75] * 30, tolerance=5).itertuples()
    assert fault.date == DAYS[1]
    assert pd.isna(fault.until)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_shift_is_found_in_days_and_not_from_later_checks(seed):
    planted = levels(seed)
    planted[0, 80:] += 5
    log = as_log(planted)
    (fault,) = check(log).itertuples()
    assert (fault.device, fault.detector, fault.outcomes, fault.onset) == ("D0", "control", OUTCOMES, DAYS[80])
    assert fault.date <= DAYS[83]
    assert check(log[log["date"] <= fault.date])["date"].tolist() == [fault.date]
    assert check(log[log["date"] < fault.date]).empty


def test_a_drift_is_told_as_one_and_its_window_reaches_back_to_its_start():
    planted = levels()
    planted[0, 70:, 1] += np.arange(90)[:, None] / 8
    (fault,) = check(as_log(planted), tolerance=5).itertuples()
    assert (fault.detector, fault.drifting, fault.side) == ("control", True, "left")
    assert fault.last_good_check <= DAYS[78]  # by then it was 1 dB


def test_faults_that_follow_or_overlap_each_get_a_row():
    planted = levels()
    planted[0, 30:50] -= 5
    planted[0, 90:, 1, 4] += 15
    planted[0, 120:, 0] += 5
    found = check(as_log(planted), tolerance=10)
    assert found["onset"].tolist() == [DAYS[30], DAYS[90], DAYS[120]]
    assert found["side"].fillna("both").tolist() == ["both", "left", "right"]
    assert found["until"].notna().tolist() == [True, False, False]


def test_a_fault_that_every_device_shares_is_found_in_each():
    planted = levels()
    planted[:, 80:] += 5
    assert sorted(check(as_log(planted))["device"]) == ["D0", "D1", "D2"]


def test_badly_seated_earphones_are_no_small_shift_even_at_the_start_or_twice_running():
    planted = levels()
    planted[0, [0, 70, 71, 100], 0] += [15, 10, 5, 5, 5]
    assert check(as_log(planted)).empty


@pytest.mark.parametrize("hours", [(8, 9), (0, 0)], ids=["timed", "untimed"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_failure_that_passes_when_repeated_is_no_fault(hours, order):
    log = as_log(levels())
    failed = log[rows_of(log, 40)].assign(date=DAYS[40] + pd.Timedelta(hours=hours[0]))
    log.loc[rows_of(log, 40), "date"] += pd.Timedelta(hours=hours[1])
    failed["500"] += 15
    assert check(pd.concat([failed, log])[::order], tolerance=5).empty


@pytest.mark.parametrize("written", [lambda dates: dates, lambda dates: dates.dt.strftime("%d %b %Y %I:%M %p")])
def test_a_failure_after_the_morning_check_stands(written):
    log = as_log(levels())
    log["date"] += pd.Timedelta(hours=8)
    failed = log[log["date"].dt.normalize() == DAYS[40]].head(1).assign(date=DAYS[40] + pd.Timedelta(hours=14))
    failed["500"] += 15
    both = pd.concat([failed, log])
    assert check(both.assign(date=written(both["date"])), tolerance=5)["date"].tolist() == [DAYS[40]]


@pytest.mark.parametrize("how", ["simulator", "mark", "date"])
def test_a_baseline_starts_again_with_a_new_control_or_a_calibration(how):
    planted = levels()
    planted[0, 60:] += 10
    log = as_log(planted)
    assert len(check(log, tolerance=5)) == 1
    if how == "simulator":
        log.loc[rows_of(log, 60, onwards=True), "simulator"] = "second"
    elif how == "mark":
        log.loc[rows_of(log, 60), "calibrated"] = True
    else:  # on a Sunday, with no check
        log["calibrated"] = np.where(rows_of(log, 60, onwards=True), "2025-03-30", "2024-06-01")
    assert check(log, tolerance=5).empty


def test_a_calibration_ends_a_fault_but_a_new_control_does_not():
    planted = levels()
    planted[0, 60:] += 15
    log = as_log(planted)
    log.loc[rows_of(log, 80, onwards=True), "simulator"] = "second"
    assert check(log, tolerance=5)["passing_since"].isna().tolist() == [True]
    log.loc[rows_of(log, 100), "calibrated"] = True
    assert check(log, tolerance=5)["passing_since"].tolist() == [DAYS[100]]


def test_the_failed_check_before_a_calibration_on_the_same_day_is_no_baseline():
    log = as_log(levels())
    as_found = log[rows_of(log, 40)].copy()
    as_found[OUTCOMES] += 15
    log.loc[rows_of(log, 40), "calibrated"] = True
    assert check(pd.concat([log, as_found]), tolerance=5).empty


def test_lots_that_overlap_keep_their_own_baselines_and_show_one_fault():
    random = np.random.default_rng(3)
    old, new = (
        pd.DataFrame({"day": days, "lot": lot, "y": random.normal(mean, mean / 100, len(days))})
        for days, lot, mean in ((DAYS[:130], "old", 5), (DAYS[60:], "new", 50))
    )
    log, roles = pd.concat([old, new]), {"date": "day", "outcome": "y", "control": "lot", "tolerance": "6%"}
    assert evalqc.check_controls(log, **roles).empty
    found = evalqc.check_controls(log.assign(y=log["y"] * np.where(log["day"] >= DAYS[110], 1.04, 1)), **roles)
    (fault,) = found.itertuples()
    assert fault.last_good_check < DAYS[110] <= fault.date <= DAYS[114]


def test_the_order_of_rows_and_the_shape_of_the_table_change_nothing():
    planted = levels()
    planted[2, 80:, 0] -= 5
    log = as_log(planted)
    found = check(log, tolerance=5)
    by_frequency = pd.concat([log[[*ROLES.values(), name]] for name in OUTCOMES]).sample(frac=1, random_state=1)
    assert len(found) == 1
    pd.testing.assert_frame_equal(check(by_frequency, tolerance=5), found)


def test_gaps_in_the_readings_neither_raise_nor_hide_a_fault():
    planted = levels()
    planted[0, 80:, 1] += 5
    planted[np.random.default_rng(1).random(planted.shape) < 0.1] = np.nan
    planted[1, :, :, 2] = planted[2, ::2, 0] = planted[2, 1::2, 1] = np.nan
    (fault,) = check(as_log(planted)).itertuples()
    assert (fault.device, fault.side) == ("D0", "left")
    assert DAYS[82] <= fault.date <= DAYS[88]


def test_one_slip_of_the_pen_does_not_blind_the_rule():
    values = np.random.default_rng(0).normal(100, 1, 150)
    values[30], values[100:] = 1000, values[100:] + 4
    assert single(values)["onset"].tolist() == [DAYS[100]]


def test_a_series_that_wanders_is_allowed_its_own_wander():
    random, alerts = np.random.default_rng(0), 0
    for _ in range(20):
        values = random.normal(size=len(DAYS))
        for day in range(1, len(DAYS)):
            values[day] += 0.4 * values[day - 1]
        alerts += not single(values).empty
    assert alerts <= 2


@pytest.mark.parametrize("seed", range(4))
def test_the_first_glance_loses_no_alert(seed, monkeypatch):
    planted = levels(seed)
    planted[0, 60:, 1, seed] += 7
    planted[1, 40:] += np.arange(120)[:, None, None] / 15
    planted[2, 100:] += np.random.default_rng(seed).normal(4, 3, (60, 2, 5))
    found = check(as_log(planted))
    monkeypatch.setattr(
        shifts, "_glance", lambda _, channels, needed: np.ones((len(needed), len(channels.prior)), bool)
    )
    assert len(found) >= 3
    assert check(as_log(planted))["date"].tolist() == found["date"].tolist()


def test_a_device_that_cannot_be_tested_is_not_passed_as_sound():
    with pytest.warns(UserWarning, match="D0 could not be tested: nearly every check has a new control or is marked"):
        found = check(as_log(levels()).assign(calibrated="yes"), tolerance=5)
    assert list(found.attrs["untestable"]) == ["D0", "D1", "D2"]
    with pytest.warns(UserWarning, match="too few checks"):
        single([1.0, 2.0, 1.5])


def test_earphones_that_pass_for_repeats_are_pointed_out():
    with pytest.warns(UserWarning, match="give `side` or `control`"):
        check(as_log(levels(devices=1)), side=None)


def test_rows_that_cannot_be_used_are_counted():
    log = as_log(levels()).astype({"500": object})
    log.loc[3, "500"], log.loc[5, "device"] = "sixty", None
    with pytest.warns(UserWarning, match="1 row.* no number.* 1 row.* no device"):
        assert sum(check(log).attrs["dropped"].values()) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tolerance": "five"}, "`tolerance`: should be an amount"),
        ({"tolerance": {"250": 5}}, "tolerance names `250`"),
        ({"alpha": 2}, "`alpha`"),
        ({"min_shift": -1}, "`min_shift`"),
        ({"control": "lot"}, "no column 'lot'"),
        ({"calibrated": "simulator"}, "not yes, no or a date"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(evalqc.EvalqcError, match=message):
        check(as_log(levels(devices=1)), **arguments)


def test_the_rise_in_a_real_check_standard_is_found():
    found = evalqc.check_controls(pd.read_csv(outside_data("controls/nist_mass.csv")), date="date", outcome="value")
    assert found["shift"].iloc[-1] > 0
    assert 1985 <= found["date"].iloc[-1].year <= 1987
