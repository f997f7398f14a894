"""The table of constants in docs/methods/calibrated.md is the code's. Run this file to rewrite it."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np

PAGE = Path(__file__).parents[2] / "docs" / "methods/calibrated.md"
HEAD = "| Constant | Value | In |\n|---|---|---|\n"
CONSTANTS = {
    "scores.covariates._RIDGE": "Ridge on the standardised covariates, in visits",
    "scores.measured._SCATTER_RANGE": "Limits of a visit's scale, as multiples of the mean",
    "scores.measured._LEAST_EIGENVALUE": "Floor of the eigenvalues of the slots' correlations",
    "scores.bounds.BOUND": "Cap of a score, in standard deviations",
    "scores.bounds.ORDINARY": "An ordinary difference, in standard deviations of one visit",
    "scores.events._MOST_DEVIANCE": "Bound `B` of one participant's deviance",
    "thresholds._NIGHTLY": "Prior of a run's stretches: all days, the last days, ended",
    "thresholds._SUBJECT_SHARES": "Shares of the prior: evaluators, devices, sites, the study",
    "thresholds._PATTERN_SHARE": "Patterns' share of a run's `alpha`",
    "thresholds._CALIBRATION": "Factor of the nightly threshold",
    "whole_study._CURVATURE": "Allowance for the seasons beside the study's step, in ordinary differences",
    "attribution._CLOSE": "Multiple of the threshold that needs no new round",
    "attribution._INFLUENTIAL": "Share of the baselines from which a colleague is left out",
    "rivals._WORTH_NAMING": "Odds against a rival for which a run waits",
    "attribution._SURE": "Odds of having moved that a change needs",
    "attribution._PLAUSIBLE": "The same for a pattern, or the stepwise test",
    "moves._SEASONS": "Standard deviation of `p`, in ordinary differences",
    "moves._WIDE_CHANCE": "Chance that `p` is wider",
    "moves._WIDE_SD": "How many times wider",
    "moves._BESIDE_A_STEP": "Standard deviation of `p` in a finding on the whole study",
    "moves._OWN_FAULT": "Prior of a subject's own fault, beside a signal",
    "moves._EVENT": "Prior of an event, beside a signal",
    "moves._HIT": "Shares of the subjects that an event may hit",
    "moves._ALIKE": "Standard deviation of an event's effects, as a share of its size",
    "moves._SURELY_SPARED": "Chance of having been hit, below which someone is `unmoved`",
    "story.DECISIVE": 'Odds that count as "clearly"',
    "story._FROM_THE_START": "Prior that a fault was there on the first day",
    "story._ENDED": "Prior that it has ended",
    "story._DRIFT": "Prior of a drift, beside those",
    "story._LIKELIER": "Odds that a pattern's onset needs",
    "slots._UNEVEN": "Standard deviation of a fault from slot to slot, as a share of its size",
}


def table():
    rows = []
    for place, meaning in CONSTANTS.items():
        module, name = place.rsplit(".", 1)
        value = getattr(import_module(f"evalqc.detect.calibrated.{module}"), name)
        numbers = np.ravel(list(value.values()) if isinstance(value, dict) else value)
        rows.append(f"| {meaning} | {', '.join(f'{each:g}' for each in numbers)} | `{module.replace('.', '/')}.py` |\n")
    return HEAD + "".join(rows)


def test_the_table_holds_the_codes_values():
    assert table() + "\n" in PAGE.read_text()


if __name__ == "__main__":
    PAGE.write_text(re.sub(rf"{re.escape(HEAD)}(\|.*\n)*", table(), PAGE.read_text()))
