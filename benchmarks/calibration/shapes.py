"""Faults at some frequencies or in one ear, and faults that end or grow: how soon each is found, and how it is told."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.calibration.cohorts import SLOTS, YEAR, Cohort, Drawn, People
from benchmarks.calibration.measuring import Plan, Row, judge, median_row, rate
from benchmarks.calibration.practice import FEWER, ORDINARY, first_alert, with_people
from benchmarks.calibration.studies import FIRST_DAY, FREQUENCIES, Generator
from evalqc.detect.arrays import Floats, Mask
from evalqc.study.settings.presets import AUDIOMETRY

_MONTH = pd.Timedelta(days=28)


@dataclass(frozen=True)
class Planted:
    """In the first evaluator. `days` are the first, and the first sound one."""

    size: float
    at: Sequence[int] = FREQUENCIES
    side: str | None = None
    days: tuple[int, int] = (YEAR // 2, 10 * YEAR)
    grows: bool = False  # from nothing, to `size` at the year's end
    cohort: Cohort = ORDINARY

    def draw(self, people: People, generator: Generator) -> tuple[Drawn, Mask]:
        drawn, (first, stop) = self.cohort.draw(people, generator), self.days
        affected = (drawn.evaluator == 0) & (drawn.day >= first) & (drawn.day < stop)
        frequency, ear = np.divmod(np.arange(SLOTS), 2)
        slots = np.isin(np.array(FREQUENCIES)[frequency], self.at) & (
            self.side is None or ear == (self.side == "right")
        )
        sizes: Floats = self.size * affected * ((drawn.day - first) / (YEAR - first) if self.grows else 1)
        return drawn.shifted(slots[:, None] * sizes, generator), affected


_SHAPES = {
    "One ear": Planted(10, side="left"),
    "500 Hz": Planted(10, [500]),
    "4 kHz": Planted(10, [4000]),
    "8 kHz": Planted(10, [8000]),
    "6 and 8 kHz in one ear": Planted(10, [6000, 8000], "right"),
    "2 and 3 kHz, 10 dB low": Planted(-10, [2000, 3000]),
    "4 kHz, with a look every night": Planted(10, [4000], cohort=replace(ORDINARY, days_between_looks=1)),
}
_STORIES = {
    "+10 dB all along": Planted(10, days=(0, 10 * YEAR)),
    "+10 dB in one ear, all along": Planted(10, side="left", days=(0, 10 * YEAR)),
    "+10 dB from midyear": Planted(10),
    "+15 dB at 4 kHz in one ear, from midyear": Planted(15, [4000], "left"),
    "+15 dB for the first three months": Planted(15, days=(0, 91)),
    "+15 dB for the second three months": Planted(15, days=(91, 182)),
    "A drift to +15 dB, from the second month": Planted(15, days=(30, 10 * YEAR), grows=True),
}


def delays(plan: Plan) -> Iterator[Row]:
    def measure(people: People) -> Iterator[Row]:
        for case, planted in _SHAPES.items():
            yield median_row(
                case, [first_alert(*planted.draw(people, each))[1] for each in plan.generators(case, FEWER)]
            )

    yield from with_people(plan, measure)


def stories(plan: Plan) -> Iterator[Row]:
    """On the year's last night. The share listed is of the affected visits, between the outer limits of the dates."""

    def measure(people: People) -> Iterator[Row]:
        for case, planted in _STORIES.items():
            told = [_tell(planted, *planted.draw(people, each)) for each in plan.generators(case, FEWER)]
            for what in dict.fromkeys(name for each in told for name in each):
                yield rate(f"{case}: {what}", [each[what] for each in told if what in each])

    yield from with_people(plan, measure)


def _tell(planted: Planted, drawn: Drawn, affected: Mask) -> dict[str, float]:
    flags = judge(drawn.rows(), nightly=True, min_shift=AUDIOMETRY.min_shift, patterns=()).table("flags")
    flag: Any = next((each for each in flags.itertuples() if each.evaluator == "E0"), None)
    if flag is None:
        return {"found": 0}
    dates = pd.Series(FIRST_DAY + drawn.day[affected])
    first, stop = (pd.Timestamp(FIRST_DAY + day) for day in planted.days)
    if planted.grows:
        begins = True  # a drift's first days look sound, so only its name is judged
    elif planted.days[0]:
        begins = first - _MONTH <= flag.onset <= first + _MONTH
    else:
        begins = pd.isna(flag.onset)
    ends = stop - _MONTH <= flag.until <= stop + _MONTH if planted.days[1] < YEAR else pd.isna(flag.until)
    side = None if pd.isna(flag.side) else flag.side
    is_placed = flag.outcomes == [f"{hertz} Hz" for hertz in planted.at] and side == planted.side
    return {
        "found": 1,
        "dates right": bool(begins and ends and flag.drifting == planted.grows),
        "ears and frequencies right": is_placed,
        "sign wrong": flag.shift * planted.size < 0,
        "share listed": (~(dates < flag.earliest_onset) & ~(dates > flag.latest_until)).mean(),
    }
