"""The day that a ledger entry stands for. One that has not come yet would silence reminders until it does."""

import datetime as dt
from collections.abc import Sequence

from evalqc.study.store.ledger import Entry

_TIME_ZONES = dt.timedelta(days=1)


class Calendar:
    """An entry that is later than the newest was written by a clock that ran ahead.

    It counts as of the last run before it that had the right time, or else the first after it.
    """

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._latest = entries[-1].at + _TIME_ZONES if entries else None
        self._entries = entries

    def day_of(self, entry: Entry) -> dt.date:
        if self._latest and entry.at > self._latest:
            runs = [each for each in self._entries if each.kind == "run_started" and each.at <= self._latest]
            before = [run for run in runs if run.number < entry.number]
            return _named_day(before[-1] if before else runs[0] if runs else self._entries[-1])
        return _named_day(entry)


def _named_day(entry: Entry) -> dt.date:
    text = entry.data.get("on") or entry.data.get("day") or entry.data.get("as_of")
    named = dt.date.fromisoformat(text) if text else entry.at.date()
    return named if named <= entry.at.date() + 2 * _TIME_ZONES else entry.at.date()
