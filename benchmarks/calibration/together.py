"""Faults that come together: whether anyone sound is blamed, and whether the faulty are found."""

from collections.abc import Iterator

import numpy as np

from benchmarks.calibration import studies
from benchmarks.calibration.measuring import YEARS, Plan, Row, first_alerts, rate
from benchmarks.calibration.studies import FIRST_DAY, Generator
from evalqc.study.subject import WHOLE_STUDY

_SIZE, _SPREAD, _STEP, _WEEKS = 12, 1.5, 5, 52
# The week in which each faulty evaluator moves, and how many evaluators there are.
_CROWDS = {
    "2 of 4": ([26] * 2, 4),
    "5 of 15": ([26] * 5, 15),
    "7 of 10": ([26] * 7, 10),
    "All 10 on one day": ([26] * 10, 10),
    "All 10, a week apart": (list(range(22, 32)), 10),
}


def crowds(plan: Plan) -> Iterator[Row]:
    for case, (weeks, evaluators) in _CROWDS.items():
        wrong, found = zip(*(_year(each, weeks, evaluators) for each in plan.generators(case, YEARS)), strict=True)
        yield rate(f"{case}: someone sound is blamed", wrong, at_most=0.05)
        yield rate(f"{case}: share of the faulty found", found, at_least=0.85)


def _year(generator: Generator, weeks: list[int], evaluators: int) -> tuple[bool, float]:
    """An alert on the whole study finds everyone, and is wrong until two have moved."""
    rows = studies.simulated(generator, evaluators, 120, "skewed")
    week = studies.by_participant(rows, generator.integers(_WEEKS, size=studies.participants(rows)))
    code, onsets = rows["evaluator"].cat.codes.to_numpy(), np.array(weeks + [_WEEKS] * (evaluators - len(weeks)))
    moved = rows["value"] + generator.normal(0, _SPREAD, evaluators)[code] + _SIZE * (week >= onsets[code])
    on_grid = _STEP * np.floor(moved / _STEP + generator.random(len(rows)))  # at random, so without bias
    rows = studies.on_days(rows.assign(value=on_grid), 7 * week)
    begins = dict(zip(rows["evaluator"].cat.categories, FIRST_DAY + 7 * onsets, strict=True))
    begins[WHOLE_STUDY.name] = FIRST_DAY + 7 * weeks[1]
    is_right = {alert.name: alert.date >= begins[alert.name] for alert in first_alerts(rows, min_shift=3)}
    found = 1.0 if is_right.get(WHOLE_STUDY.name) else sum(is_right.values()) / len(weeks)
    return not all(is_right.values()), found
