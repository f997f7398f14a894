"""Faults that come together: in several subjects, in the whole study, and several in one subject."""

import numpy as np
import pandas as pd
import pytest

from evalqc.study.cases.findings import findings_in
from support.calibrated import as_rows, at_sites, hearing_rows, results_of, shifted, with_offsets

FREQUENCIES = ("1 kHz", "2 kHz", "4 kHz", "8 kHz")
LATER = "date >= '2025-07-01'"


def found(rows, **choices):
    return findings_in(results_of(rows, patterns=(), **choices).table("flags"))


def is_near(day, truth):
    return abs(pd.Timestamp(day) - pd.Timestamp(truth)) <= pd.Timedelta(days=21)


def names(count, first=0):
    return [f"E{code:02}" for code in range(first, count)]


def crowd(faulty, of, size=12):
    rows = with_offsets(hearing_rows(of, of, 120), "evaluator", 1)
    return shifted(rows, f"evaluator in {names(faulty)} and {LATER}", size)


@pytest.mark.parametrize("nightly", [True, False])
@pytest.mark.parametrize(("faulty", "of"), [(2, 5), (3, 6), (5, 12)])
def test_up_to_half_who_move_together_are_each_flagged(faulty, of, nightly):
    findings = found(crowd(faulty, of), nightly=nightly, spread="auto")
    assert sorted(each.subject.name for each in findings) == names(faulty)
    assert np.mean([each.shift for each in findings]) == pytest.approx(12, abs=2)


@pytest.mark.parametrize("nightly", [True, False])
@pytest.mark.parametrize(("faulty", "of", "size"), [(2, 3, 12), (7, 10, -12), (8, 8, 12)])
def test_when_most_move_the_whole_study_answers_and_says_who(faulty, of, size, nightly):
    (finding,) = found(crowd(faulty, of, size), nightly=nightly)
    assert (finding.subject.kind, finding.until, is_near(finding.onset, "2025-07-01")) == ("study", None, True)
    assert finding.earliest_onset <= pd.Timestamp("2025-07-02").date()
    assert finding.shift == pytest.approx(size, rel=0.3)
    assert finding.participants == pytest.approx(60 * faulty, rel=0.15)
    assert (list(finding.moved), list(finding.unmoved)) == (names(faulty), names(of, faulty))


def test_seasons_and_a_drift_are_nobodys_fault_and_do_not_hide_a_step():
    rows = hearing_rows(caseload=200)
    day = rows["date"].dt.day_of_year
    rows = rows.assign(value=rows["value"] + 3 * np.sin(day / 58) + day / 80)
    assert found(rows) == []
    (finding,) = found(shifted(rows, LATER, 8))
    assert (finding.subject.kind, finding.lower < 8 < finding.upper) == ("study", True)


def test_a_fault_of_ones_own_is_still_told_beside_the_whole_studys():
    findings = found(shifted(crowd(8, 8), "evaluator == 'E03' and date >= '2025-10-01'", 15))
    assert {each.subject.name: round(each.shift / 3) for each in findings} == {"E03": 5, "the whole study": 4}


def test_the_site_that_has_most_of_the_staff_is_not_the_whole_study():
    rows = hearing_rows(caseload=80)
    rows = as_rows(rows.assign(site=np.where(rows["evaluator"].cat.codes < 9, "Large", "Small")))
    assert [each.subject.name for each in found(shifted(rows, f"site == 'Large' and {LATER}", 12))] == ["Large"]


def test_the_spread_leaves_out_what_is_flagged_and_has_an_interval():
    rows = with_offsets(at_sites(hearing_rows(evaluators=16, caseload=100, devices=8), 2), "evaluator", 0.5)
    sound, faulty = (results_of(shifted(rows, "device == 'D1'", size)).table("outcomes").iloc[0] for size in (0, 12))
    assert faulty["spread"] == pytest.approx(sound["spread"], abs=0.3)
    assert faulty["spread_lower"] < 0.5 < faulty["spread_upper"] < 2


@pytest.fixture(scope="module")
def audiograms():
    return with_offsets(hearing_rows(evaluators=8, caseload=120, outcomes=FREQUENCIES), "evaluator", 1)


SPRING, AUTUMN = "'2025-03-01' <= date <= '2025-04-30'", "date >= '2025-09-15'"


@pytest.mark.parametrize(
    ("first", "days", "side"),
    [
        (SPRING, ("2025-03-01", "2025-04-30"), "left"),
        (SPRING, ("2025-03-01", "2025-04-30"), None),
        ("date == date", None, "left"),
    ],
    ids=["spring, then one ear", "the same twice", "always, and one ear besides"],
)
def test_two_faults_of_one_evaluator_are_each_told(audiograms, first, days, side):
    second = f"{AUTUMN} and side == 'left'" if side else AUTUMN
    rows = shifted(shifted(audiograms, f"evaluator == 'E03' and {first}", 15), f"evaluator == 'E03' and {second}", 15)
    earlier, later = sorted(found(rows), key=lambda each: each.first_date)
    assert ({earlier.fault, later.fault}, earlier.side, later.side, later.until) == ({1, 2}, None, side, None)
    assert is_near(later.onset, "2025-09-15")
    assert all(map(is_near, (earlier.onset, earlier.until), days)) if days else earlier.basis == "always"
    assert all(each.lower < 15 < each.upper < each.lower + 8 for each in (earlier, later))


@pytest.mark.parametrize("onset", ["2025-04-01", "2025-09-01"])
def test_a_gross_step_is_one_step_with_its_own_day_and_size(audiograms, onset):
    where = f"evaluator == 'E03' and date >= '{onset}'"
    (finding,) = found(shifted(audiograms, where, 150))
    assert (finding.onset, finding.drifting) == (audiograms.query(where)["date"].min().date(), False)
    assert finding.shifts == pytest.approx([150] * 4, abs=3)


def test_a_new_device_has_no_past_to_have_moved_from():
    rows = hearing_rows(caseload=120, devices=4)
    is_new = rows.eval(f"device == 'D1' and {LATER}")
    rows = as_rows(rows.assign(device=rows["device"].astype(str).mask(is_new, "new")))
    (finding,) = found(shifted(rows, "device == 'new' and date > '2025-07-02'", 10))
    assert (finding.device, finding.basis) == ("new", "always")


def test_outcomes_far_apart_in_their_values_are_not_given_one_amount(audiograms):
    rows = audiograms.assign(value=audiograms["value"] + 100 * audiograms["outcome"].cat.codes)
    rows = shifted(
        shifted(rows, "evaluator == 'E03' and outcome == '4 kHz'", 10), "evaluator == 'E03' and outcome == '8 kHz'", 14
    )
    (finding,) = found(rows)
    assert finding.outcomes == ("4 kHz", "8 kHz")
    assert finding.shifts == pytest.approx([10, 14], abs=1.5)
