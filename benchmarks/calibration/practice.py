"""The nightly rule on cohorts as they are in practice, with the preset's `min_shift` and every pattern on."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from benchmarks.calibration.cohorts import YEAR, Cohort, Drawn, People
from benchmarks.calibration.measuring import (
    YEARS,
    Alert,
    Plan,
    Row,
    first_alerts,
    judge,
    median_row,
    not_measured,
    rate,
)
from benchmarks.calibration.studies import FIRST_DAY, Generator
from evalqc.detect.arrays import Mask
from evalqc.study.settings.options import PATTERNS
from evalqc.study.settings.presets import AUDIOMETRY

ORDINARY = Cohort(spread=1.5, habits=True)
AT_SITES = Cohort(evaluators=24, spread=1, sites=7, site_spread=3)
EVERYTHING = replace(
    ORDINARY, evaluators=18, sites=4, site_spread=3, batch_spread=2, drift=2, season=2, turnover=True, returning=0.5,
    wobble=0.5, days_between_looks=1,
)  # fmt: skip

_QUIET = {
    "Evaluators differ by SD 2 dB, and in their habits": replace(ORDINARY, spread=2),
    "Five evaluators who differ by SD 1.5 dB, and in their habits": replace(ORDINARY, evaluators=5, visits=700),
    "24 evaluators at 7 sites that differ by SD 3 dB": AT_SITES,
    "Eight people from one workplace a day, SD 3 dB": Cohort(batch_spread=3),
    "Drift of 3 dB a year, seasons of ±3 dB, and staff turnover": Cohort(drift=3, season=3, turnover=True),
    "Half of later visits are returns, 2 dB better": Cohort(spread=1, returning=0.5),
}
_PATTERN_COHORTS = {"swapped": replace(ORDINARY, returning=1.0)}  # it shows only against an earlier visit
_ALPHA = 0.05
FEWER = 100  # replicates, where a median is all that is wanted


def quiet_years(plan: Plan) -> Iterator[Row]:
    yield from with_people(
        plan, lambda people: (_quiet(plan, people, case, cohort, YEARS) for case, cohort in _QUIET.items())
    )


def everything_at_once(plan: Plan) -> Iterator[Row]:
    case = "All of these at once, with a look every night"
    yield from with_people(plan, lambda people: iter([_quiet(plan, people, case, EVERYTHING, 2 * YEARS)]))


def fault_among_everything(plan: Plan) -> Iterator[Row]:
    """A rule that had gone blind would be just as quiet."""
    yield from with_people(plan, lambda people: iter([_shift_among_everything(plan, people)]))


def shifts(plan: Plan) -> Iterator[Row]:
    def measure(people: People) -> Iterator[Row]:
        for size in (10, 5):
            yield from _shift(plan, people, size)
        yield from _site(plan, people)

    yield from with_people(plan, measure)


def patterns(plan: Plan) -> Iterator[Row]:
    yield from with_people(plan, lambda people: (_pattern(plan, people, name) for name in PATTERNS))


def with_people(plan: Plan, measure: Callable[[People], Iterator[Row]]) -> Iterator[Row]:
    file = plan.data / "nhanes" / "clean.csv"
    yield from measure(People.read(file)) if file.exists() else [not_measured("Cohorts of real audiograms", file)]


def _alerts(drawn: Drawn, since: int | None = None) -> Iterator[Alert]:
    return first_alerts(drawn.rows(), None if since is None else FIRST_DAY + since, min_shift=AUDIOMETRY.min_shift)


def _quiet(plan: Plan, people: People, case: str, cohort: Cohort, years: int) -> Row:
    alerts = [next(_alerts(cohort.draw(people, each)), None) for each in plan.generators(case, years)]
    row = rate(case, [alert is not None for alert in alerts], at_most=_ALPHA)
    causes = Counter(alert.detector for alert in alerts if alert)
    named = ", ".join(f"{count} {name}" for name, count in causes.most_common())
    return row._replace(measured=f"{row.measured} ({named})" if named else row.measured)


def _from_midyear(people: People, generator: Generator, cohort: Cohort = ORDINARY) -> tuple[Drawn, Mask]:
    drawn = cohort.draw(people, generator)
    return drawn, (drawn.evaluator == 0) & (drawn.day >= YEAR // 2)


def first_alert(drawn: Drawn, affected: Mask) -> tuple[Alert | None, float]:
    """On the evaluator at fault, and how many of their participants had been affected by then."""
    name = f"E{drawn.evaluator[affected][0]}"
    alert = next((each for each in _alerts(drawn, YEAR // 2) if each.name == name), None)
    return alert, float((affected & (FIRST_DAY + drawn.day <= alert.date)).sum()) if alert else np.inf


def _shift(plan: Plan, people: People, size: float) -> Iterator[Row]:
    case, waits, covered = f"One evaluator +{size} dB from midyear", [], []
    for generator in plan.generators(case, YEARS):
        drawn, affected = _from_midyear(people, generator)
        drawn = drawn.shifted(size * affected, generator)
        alert, wait = first_alert(drawn, affected)
        waits.append(wait)
        if alert:
            rows = drawn.rows()
            flags = judge(rows[rows["date"] <= alert.date], nightly=True, min_shift=AUDIOMETRY.min_shift).table("flags")
            covered += [flag.lower <= size <= flag.upper for flag in flags.itertuples() if flag.evaluator == "E0"]
    yield median_row(case, waits)
    yield rate("The first alert's interval holds the true size", covered, at_least=0.92)


def _shift_among_everything(plan: Plan, people: People) -> Row:
    case, waits = "All of these at once, and the busiest evaluator +10 dB from midyear", []
    for generator in plan.generators(case, FEWER):
        drawn = EVERYTHING.draw(people, generator)
        is_late = drawn.day >= YEAR // 2
        affected = is_late & (drawn.evaluator == np.bincount(drawn.evaluator[is_late]).argmax())
        waits.append(first_alert(drawn.shifted(10 * affected, generator), affected)[1])
    return median_row(case, waits)


def _site(plan: Plan, people: People) -> Iterator[Row]:
    case, alerted = "A whole site +6 dB from midyear", []
    for generator in plan.generators(case, FEWER):
        drawn = AT_SITES.draw(people, generator)
        drawn = drawn.shifted(6 * ((drawn.site == 0) & (drawn.day >= YEAR // 2)), generator)
        alerted.append([alert.name for alert in _alerts(drawn, YEAR // 2)])
    yield rate(f"{case}: the site is flagged", ["S0" in names for names in alerted])
    yield rate(
        f"{case}: any evaluator is", [any(name[0] == "E" for name in names) for names in alerted], at_most=_ALPHA
    )


def _pattern(plan: Plan, people: People, name: str) -> Row:
    found = []
    for generator in plan.generators(name, FEWER):
        drawn, affected = _from_midyear(people, generator, _PATTERN_COHORTS.get(name, ORDINARY))
        found.append(first_alert(drawn.with_pattern(name, affected, generator), affected))
    row, named = median_row(name, [wait for _, wait in found]), [alert.detector == name for alert, _ in found if alert]
    return row._replace(measured=f"{row.measured}; the first alert names it in {np.mean(named):.2f}")
