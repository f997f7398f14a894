"""The days that a summary covers."""

import calendar
import datetime as dt
from typing import NamedTuple

import pandas as pd

from evalqc.errors import SettingsError
from evalqc.study.words import day


class SummaryPeriod(NamedTuple):
    """Both days belong to it. None leaves that end open."""

    since: dt.date | None = None
    until: dt.date | None = None

    def check(self, today: dt.date) -> None:
        if self.since and self.since > min(self.until or today, today):
            end = f"its end, {day(self.until)}" if self.until and self.until < today else "today"
            raise SettingsError(f"The period begins on {day(self.since)}, which is after {end}. Give an earlier day.")

    def within(self, first: dt.date, last: dt.date, *, today: dt.date) -> tuple[dt.date, dt.date]:
        """Its first and last day in a study that has these. No day after today belongs to it."""
        until = min(self.until or (last if (self.since or last) <= last else today), today)
        return self.since or min(first, until), until

    def holds(self, days: pd.Series) -> pd.Series:
        return days.between(pd.Timestamp(self.since or dt.date.min), pd.Timestamp(self.until or dt.date.max))

    def overlaps(self, first: dt.date, last: dt.date | None) -> bool:
        return first <= (self.until or dt.date.max) and (last or dt.date.max) >= (self.since or dt.date.min)


def usual_periods(latest: dt.date) -> dict[str, SummaryPeriod]:
    """The last whole month, quarter and year by that day, under their names."""
    ended = 12 * latest.year + latest.month - 1 + (latest.day == calendar.monthrange(latest.year, latest.month)[1])
    periods = {}
    for length in (1, 3, 12):
        stop = ended - ended % length
        first, after = (dt.date(months // 12, months % 12 + 1, 1) for months in (stop - length, stop))
        names = {1: f"{first:%B %Y}", 3: f"Q{first.month // 3 + 1} {first.year}", 12: str(first.year)}
        periods[names[length]] = SummaryPeriod(first, after - dt.timedelta(days=1))
    return periods
