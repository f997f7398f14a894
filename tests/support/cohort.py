"""A simulated cohort in which a noisy job costs 2 dB, and is commoner among those whom A03 saw."""

import datetime as dt

import numpy as np

from evalqc.detect.simulation.hearing_study import Fault, simulate_extract
from support.studies import STUDY, StudyOnDisk

WITH_EVENTS = STUDY.replace(
    "\n[values]",
    """\
Referral = { column = "referred", kind = "yes-no" }
Presses = { column = "false_responses", kind = "count", exposure = "minutes" }

[values]""",
)
FAULTS = (
    Fault("A03", 15, dt.date(2025, 5, 1), dt.date(2025, 10, 31)),
    Fault("A07", 25, dt.date(2025, 7, 1), ears="L", frequencies=(8000,)),
)


def cohort_extract(faults=FAULTS):
    extract = simulate_extract(seed=11, participants=800, audiologists=8, faults=faults, returning=0.3, events=True)
    extract, random = extract[extract["test_date"] < "2025-12-01"], np.random.RandomState(5)
    share = np.where(extract["audiologist"] == "A03", 0.7, 0.2)
    noise = (random.random_sample(len(extract)) < share).astype(int)
    extract = extract.assign(noise_job=noise, shift_work=random.choice(["days", "nights", "mixed"], len(extract)))
    for name in ("noise_job", "shift_work"):
        extract[name] = extract.groupby("participant")[name].transform("first")
    for column in ("R1000", "L1000", "R8000", "L8000"):
        hit = (extract[column] < 666) & (extract["noise_job"] == 1) & (random.random_sample(len(extract)) < 0.4)
        extract[column] += 5 * hit
    extract.loc[extract.index[::97], "R8000"] = 666
    kept = extract.drop(columns=[f"{ear}{hertz}" for ear in "RL" for hertz in (500, 2000, 4000)])
    return kept.assign(postcode=[f"0{1000 + number}" for number in range(len(kept))], remark="=1+1")


def flagged_cohort(folder):
    """After its first night, which opens a case about A03 and one about A07."""
    study = StudyOnDisk(folder, cohort_extract(), WITH_EVENTS)
    assert sorted(flagged := study.good_night()["flagged"]) == ["A03", "A07"], flagged
    return study


def case_of(study, evaluator):
    return next(case["id"] for case in study.json("cases", "--all")["cases"] if case["evaluator"] == evaluator)


def check(study, evaluator, finding, *more):
    result = study.command("case", case_of(study, evaluator), "check", "--finding", finding, "--why", "Checked", *more)
    assert result.code == 0, result.err
