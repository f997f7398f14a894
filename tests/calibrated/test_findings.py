"""What a flag says: who, how much, since when, which ear, which frequencies, device or person."""

import numpy as np
import pandas as pd
import pytest

from evalqc.detect.calibrated.attribution import find_suspects
from evalqc.detect.calibrated.search import Search
from support.calibrated import (
    as_rows,
    at_sites,
    flagged,
    hearing_rows,
    judge,
    only_flag,
    results_of,
    shifted,
    with_offsets,
)

FREQUENCIES = ("1 kHz", "4 kHz", "6 kHz", "8 kHz")


@pytest.fixture(scope="module")
def audiograms():
    return hearing_rows(outcomes=FREQUENCIES, devices="own")


@pytest.mark.parametrize("size", [10, -10])
def test_a_fault_present_all_along_has_every_frequency_and_no_onset(audiograms, size):
    flag = only_flag(judge(shifted(audiograms, "evaluator == 'E03'", size)))
    assert (flag.evaluator, flag.participants, tuple(flag.outcomes)) == ("E03", 60, FREQUENCIES)
    assert flag.lower < size < flag.upper < flag.lower + 5
    assert pd.isna(flag.onset)
    assert pd.isna(flag.side)
    assert "recent" not in flag.detectors
    assert (flag.follows, list(flag.devices)) == ("inseparable", ["D3"])


@pytest.mark.parametrize("onset", ["2025-04-01", "2025-10-01"])
def test_a_later_fault_is_dated_and_sized_from_its_onset(audiograms, onset):
    tables = judge(shifted(audiograms, f"evaluator == 'E03' and date >= '{onset}'", 15))
    flag = only_flag(tables)
    assert abs(flag.onset - pd.Timestamp(onset)) <= pd.Timedelta(days=21)
    assert flag.first_date == flag.onset
    # Chance is the same in both studies, so the sizes have to differ by just what was added.
    larger = results_of(shifted(audiograms, f"evaluator == 'E03' and date >= '{onset}'", 25), patterns=()).table(
        "flags"
    )
    assert larger["shift"].item() - flag.shift == pytest.approx(10, abs=0.8)
    assert flag.shift == pytest.approx(15, abs=0.75 * (flag.upper - flag.lower))  # three standard errors
    assert flag.lower > 15 / 4  # averaged over the whole year, the later fault would come to this
    course = tables["course"].query("evaluator == 'E03'")
    assert course["participants"].min() >= 5
    assert course["participants"].sum() == 60
    assert ((course["shift"] > 7.5) == (course["start"] >= flag.onset)).all()
    assert len(tables["profile"].query("evaluator == 'E03' and since_onset")) == 2 * len(FREQUENCIES)


@pytest.mark.parametrize(("side", "size"), [("left", 15), ("right", -15)])
def test_one_earphone_is_named_with_its_frequencies(audiograms, side, size):
    fault = f"evaluator == 'E07' and side == '{side}' and outcome in ['6 kHz', '8 kHz']"
    tables = judge(shifted(audiograms, fault, size))
    flag = only_flag(tables)
    assert (flag.side, list(flag.outcomes)) == (side, ["6 kHz", "8 kHz"])
    assert flag.shift == pytest.approx(size, abs=3)
    assert "asymmetry" in flag.detectors
    assert tables["standings"].query("status == 'flag'")["outcome"].tolist() == ["6 kHz", "8 kHz"]


def test_two_ears_shifted_unequally_name_no_side(audiograms):
    rows = shifted(shifted(audiograms, "evaluator == 'E07'", 10), "evaluator == 'E07' and side == 'left'", 10)
    assert pd.isna(only_flag(judge(rows)).side)


@pytest.mark.parametrize("devices", [2, 3, 4, 6])
def test_a_shared_device_is_flagged_and_its_users_are_not(devices):
    rows = hearing_rows(devices=devices)
    flag = only_flag(judge(shifted(rows, "device == 'D1' and date >= '2025-07-01'", 12)))
    assert pd.isna(flag.evaluator)
    assert (flag.device, flag.follows) == ("D1", "device")
    assert flag.lower < 12 < flag.upper
    assert abs(flag.onset - pd.Timestamp("2025-07-01")) <= pd.Timedelta(days=14)
    assert len(flag.evaluators) > 1


def test_a_device_that_its_users_never_leave_is_still_found_as_a_device():
    rows = hearing_rows()
    rows["device"] = ("D" + (rows["evaluator"].cat.codes % 4).astype(str)).astype("category")
    flag = only_flag(judge(shifted(rows, "device == 'D2'", 10)))
    assert (flag.device, sorted(flag.evaluators)) == ("D2", ["E02", "E06", "E10"])


def test_a_faulty_person_and_a_faulty_device_are_told_apart():
    rows = shifted(shifted(hearing_rows(devices=4), "device == 'D1'", 20), "evaluator == 'E02'", -10)
    flags = judge(rows)["flags"]
    assert dict(zip(flags["evaluator"].fillna(flags["device"]), flags["follows"], strict=True)) == {
        "D1": "device",
        "E02": "person",
    }


def test_a_pair_stays_inseparable_when_others_swap_devices():
    rows = hearing_rows(devices="own")
    rows["device"] = rows["device"].mask((rows["evaluator"] == "E00") & (rows["date"] > "2025-06-01"), "D1")
    flag = only_flag(judge(shifted(rows, "evaluator == 'E03'", 10)))
    assert (flag.evaluator, flag.follows) == ("E03", "inseparable")


def test_without_a_device_column_nothing_is_said_of_devices():
    flag = only_flag(judge(shifted(hearing_rows(), "evaluator == 'E03'", 10)))
    assert pd.isna(flag.follows)
    assert not len(flag.devices)


def test_a_participant_who_comes_back_shows_a_new_fault():
    first = hearing_rows(caseload=15, days=100)
    noise = np.random.default_rng(1).normal(0, 3, len(first))
    again = first.assign(date=first["date"] + pd.Timedelta(days=200), value=first["value"] + noise)
    rows = as_rows(pd.concat([first, again], ignore_index=True))
    assert not flagged(judge(rows))
    flag = only_flag(judge(shifted(rows, "evaluator == 'E04' and date > '2025-06-01'", 8)))
    assert (flag.evaluator, flag.detectors[0]) == ("E04", "recent")


@pytest.mark.parametrize(("second", "rounds"), [("E01", 2), ("E04", 3)])
def test_gross_faults_are_set_apart_in_one_round_unless_they_share_a_site(second, rounds, monkeypatch):
    rows = at_sites(hearing_rows(evaluators=24), 4)
    ruling = results_of(shifted(rows, f"evaluator in ['E00', '{second}']", 40)).evidence.ruling
    tracked = []
    track = Search.track
    monkeypatch.setattr(Search, "track", lambda *given: tracked.append(given) or track(*given))
    inquiry = find_suspects(ruling.search, ruling.night)
    assert sorted(ruling.visits.name(suspect.subject) for suspect in inquiry.suspects) == ["E00", second]
    assert len(tracked) == rounds


@pytest.mark.parametrize("seed", range(8))
def test_an_ear_that_always_read_high_is_not_told_as_the_other_reading_low(seed):
    rows = hearing_rows(seed, outcomes=FREQUENCIES, days=20)
    rows = with_offsets(rows.assign(cell=rows["evaluator"].astype(str) + rows["side"].astype(str)), "cell", 1, seed)
    results = results_of(shifted(rows.drop(columns="cell"), "evaluator == 'E03' and side == 'left'", 20))
    (flag,) = results.table("flags").itertuples()
    assert (flag.evaluator, flag.side, flag.all_outcomes) == ("E03", "left", True)
    assert flag.shift == pytest.approx(20, abs=5)
