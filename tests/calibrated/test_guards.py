"""The rule cannot change unless its version does, and cannot spend more than alpha.

After raising `RULE_VERSION`, run this file with Python to pin the new version's numbers.
"""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evalqc.detect.calibrated import evidence
from evalqc.detect.calibrated.moves import weigh_moves
from evalqc.detect.calibrated.patterns.screen import Screen
from evalqc.detect.calibrated.search import stepwise_alpha, threshold_of, track_of, weigh_everyone
from evalqc.detect.options import Scale
from evalqc.detect.rule import RULE_VERSION
from evalqc.study.cases.findings import findings_in
from support.calibrated import as_rows, at_sites, hearing_rows, results_of, shifted, with_offsets

PINNED = Path(__file__).with_name("pinned") / f"rule-{RULE_VERSION}.json"


def hearing():
    """With sites, shared devices, gaps, return visits and a fault."""
    first, generator = hearing_rows(1, 8, 40, tuple("abcd"), days=60, devices=4), np.random.default_rng(1)
    again = first[first["participant"].cat.codes < 100]
    again = again.assign(
        date=again["date"] + pd.Timedelta(days=60), value=again["value"] + 5 * generator.integers(-1, 2, len(again))
    )
    rows = at_sites(as_rows(pd.concat([first, again], ignore_index=True)), 2)
    rows = shifted(rows, "evaluator == 'E03' and side == 'left' and date > '2025-02-01'", 15)
    return rows.assign(value=rows["value"].mask(generator.random(len(rows)) < 0.02))


def events():
    rows, generator = hearing_rows(2, 8, 60, ("count", "yes"), days=40), np.random.default_rng(2)
    counts = generator.poisson(generator.gamma(3, 0.4, len(rows)) * np.where(rows["evaluator"] == "E01", 0.4, 1))
    return rows.assign(value=np.where(rows["outcome"] == "yes", counts > 1, counts).astype(float))


STUDIES = {
    "nightly": lambda: results_of(hearing(), min_shift=3),
    "one look": lambda: results_of(
        with_offsets(hearing_rows(3, 8, 30, ("a", "b"), days=40), "evaluator", 3), nightly=False
    ),
    "events": lambda: results_of(events(), scales={"count": Scale(kind="count")}),
}


def searches(ruling):
    return {"shifts": ruling.search, "patterns": ruling.rule.patterns}


def numbers_of(results):
    ruling, numbers = results.evidence.ruling, {}
    for name, search in searches(ruling).items():
        for signal in weigh_everyone(search, search.track(), ruling.night) if search.channels else ():
            numbers[f"{name}, {ruling.visits.name(signal.subject)}: log odds"] = math.log(sum(signal.odds.values()))
            numbers[f"{name}, {signal.subject.kind}: threshold"] = signal.threshold
    for step in results.table("steps").query("method == 'calibrated' and step < 3").itertuples():
        numbers[f"{step.outcome}, step {step.step}, {step.evaluator}: statistic"] = step.statistic
        numbers[f"{step.outcome}, step {step.step}: critical value"] = step.critical_value
    for suspect in ruling.judgement.inquiry.suspects:
        track, code = track_of(ruling.search.track()[suspect.subject.kind], suspect.channel), suspect.subject.code
        moves = weigh_moves(track, code, suspect.story, ruling.night, track.members)
        numbers[f"{ruling.visits.name(suspect.subject)}: log chance of being sound"] = math.log(moves.sound[code])
    return numbers | findings_of(results)


def findings_of(results, night=""):
    numbers = {}
    for finding in findings_in(results.table("flags")):
        days = (finding.earliest_onset, finding.onset, finding.until, finding.latest_until)
        told = (night, finding.subject.name, finding.follows, finding.side, *finding.outcomes, *days, *finding.unmoved)
        numbers |= {
            f"{' '.join(map(str, told))}: {name}": getattr(finding, name) for name in ("shift", "lower", "upper")
        }
    return numbers


def night_by_night(where, size, nights, **design):
    """What is said while the evidence grows, which passes each of the rule's thresholds on some night."""
    rows, numbers = shifted(hearing_rows(4, days=40, **design), where, size), {}
    for night in nights:
        so_far = rows[rows["date"] <= rows["date"].min() + pd.Timedelta(days=night)]
        numbers |= findings_of(results_of(so_far, patterns=()), night)
    return numbers


PINS = {
    **{name: lambda study=study: numbers_of(study()) for name, study in STUDIES.items()},
    "an end": lambda: night_by_night(
        "evaluator == 'E01' and '2025-01-11' <= date <= '2025-01-25'", 10, range(26, 34), evaluators=5, caseload=100
    ),
    "two of three": lambda: night_by_night(
        "evaluator != 'E02' and date > '2025-01-20'", 14, range(22, 36), evaluators=3, caseload=120
    ),
    "a shared device": lambda: night_by_night(
        "device == 'D1' and date > '2025-01-20'", 14, range(21, 33, 2), evaluators=6, caseload=80, devices=4
    ),
}


@pytest.mark.parametrize("study", PINS)
def test_the_rule_gives_the_numbers_that_are_pinned_to_its_version(study):
    pinned = json.loads(PINNED.read_text())[study]
    assert PINS[study]() == pytest.approx(pinned, rel=1e-4, abs=1e-4), "Raise RULE_VERSION."


@pytest.mark.parametrize("nightly", [True, False])
@pytest.mark.parametrize(("evaluators", "days"), [(6, 365), (24, 365), (12, 180), (12, None)])
def test_alpha_is_divided_among_tests_subjects_and_nights(nightly, evaluators, days, monkeypatch):
    """With every likelihood ratio at its mean of 1, the odds are the priors, and add up to what can be spent."""
    monkeypatch.setattr(evidence, "log_likelihood_ratio", lambda contrast, size, one_sided: 0 * contrast.mean)
    monkeypatch.setattr(Screen, "_steps_of", lambda *_: None)
    rows = at_sites(hearing_rows(0, evaluators, 1200 // evaluators, tuple("abcd"), days=days, devices=3), 2)
    ruling, spent = results_of(rows, nightly=nightly, alpha=0.04).evidence.ruling, {}
    for name, search in searches(ruling).items():
        tracked = search.track()
        signals = weigh_everyone(search, tracked, ruling.night)
        spent[name] = search.alpha * sum(sum(signal.odds.values()) for signal in signals)
        spent[name] += sum(
            stepwise_alpha(search, each, kind) for each in search.stepwise for kind in {*tracked} - {"site", "study"}
        )
        assert all(0.05 <= threshold_of(search, each) * search.alpha + 1e-9 < 1 for each in tracked.values())
    allowed = 0.04 * (0.6 if nightly and days == 180 else 1 + 1e-9)  # half a year has half of the beginnings
    for each in [sum(spent.values())] if nightly else spent.values():
        assert 0.7 * allowed < each <= allowed


if __name__ == "__main__":
    with PINNED.open("x") as file:
        numbers = {name: pin() for name, pin in PINS.items()}
        json.dump(
            {name: {key: round(value, 6) for key, value in each.items()} for name, each in numbers.items()},
            file,
            indent=0,
        )
