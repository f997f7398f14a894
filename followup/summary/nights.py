"""The nights on which a run was due, and what became of each."""

import datetime as dt
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from cronsim import CronSim

from evalqc.study.store.history import RunRecord
from evalqc.study.store.ledger import Ledger
from evalqc.study.store.life import CLOSED_OUT, RESUMED
from evalqc.study.words import day

_ONE_DAY = dt.timedelta(days=1)


class Nights(NamedTuple):
    complete: int
    failed: int  # there was a run, and it did not finish
    missed: int
    gaps: list[tuple[dt.date, dt.date, int]]  # each stretch without a complete run, and its nights; the longest first

    @property
    def due(self) -> int:
        return self.complete + self.failed + self.missed

    def describe_gaps(self) -> list[str]:
        return [day(first) if count == 1 else f"{day(first)} to {day(last)}" for first, last, count in self.gaps]


def count_nights(
    runs: Sequence[RunRecord], ledger: Ledger, cron: str, first: dt.date, last: dt.date, today: dt.date
) -> Nights:
    """From the study's first run on, by today's schedule. A late run counts if it came before the next was due."""
    runs = [run for run in runs if not run.looks_back]
    first = max(first, min((run.as_of for run in runs), default=dt.date.max))
    complete, tried = {run.as_of for run in runs if run.status == "complete"}, {run.as_of for run in runs}
    closed, fates = _closed_stretches(ledger), {}
    for night, following in itertools.pairwise(_due_days(cron, first, last) if first <= last else ()):
        days = [night + n * _ONE_DAY for n in range((following - night).days)]
        fate = "complete" if complete.intersection(days) else "failed" if tried.intersection(days) else "missed"
        is_excused = night >= today or any(start <= night <= end for start, end in closed)
        if fate != "missed" or not is_excused:
            fates[night] = fate
    stretches = itertools.groupby(fates, key=lambda night: fates[night] == "complete")
    gaps = [
        (nights[0], nights[-1], len(nights)) for is_sound, each in stretches if not is_sound and (nights := [*each])
    ]
    counts = Counter(fates.values())
    return Nights(counts["complete"], counts["failed"], counts["missed"], sorted(gaps, key=lambda gap: -gap[2]))


def _due_days(cron: str, first: dt.date, last: dt.date) -> list[dt.date]:
    """With one more, after the last."""
    daily, days = " ".join(["0", "0", *cron.split()[2:]]), []
    for midnight in CronSim(daily, dt.datetime.combine(first, dt.time()) - dt.timedelta(seconds=1)):
        days.append(midnight.date())
        if days[-1] > last:
            break
    return days


def _closed_stretches(ledger: Ledger) -> list[tuple[dt.date, dt.date]]:
    stretches, since = [], None
    for entry in ledger.of_kind(CLOSED_OUT, RESUMED):
        if entry.kind == RESUMED and since:
            stretches.append((since, entry.at.date()))
        since = (since or entry.at.date()) if entry.kind == CLOSED_OUT else None
    return [*stretches, *([(since, dt.date.max)] if since else [])]
