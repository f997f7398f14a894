"""Notice where the device log does not vouch for a device: it is unchecked, overdue, unknown, or the log has stopped.

A message keeps its words for as long as its trouble lasts, so that staff are told once.
"""

import datetime as dt
from collections.abc import Iterator

import numpy as np
import pandas as pd

from evalqc.detect.controls.checks import as_date
from evalqc.detect.controls.rule import ALWAYS_NEW
from evalqc.expectations.device_log import LogScreening
from evalqc.extract.names import nearest
from evalqc.study.settings.controls import Controls
from evalqc.study.store.artifacts.controls import VALUE_PREFIX
from evalqc.study.store.log_record import LogRecord
from evalqc.study.store.manifest import Trouble
from evalqc.study.store.run import Run
from evalqc.study.words import capitalised, counted, day, listing
from evalqc.tasks.device_log import JudgedLog, describe_set_aside

_MOST_HINTS = 8
_RETIRED_AFTER = dt.timedelta(days=30)  # in which a device has measured nobody


def check_log_is_whole(run: Run, record: LogRecord, rows: pd.DataFrame, screening: LogScreening) -> None:
    """Warn of what the log has lost since the last run."""
    before, controls = (run.previous and run.previous.log) or LogRecord(), run.study.controls or Controls()
    record.rows_set_aside = screening.count_set_aside
    record.outcomes = [name.removeprefix(VALUE_PREFIX) for name in rows if name.startswith(VALUE_PREFIX)]
    losses = []
    if record.rows_set_aside:
        run.manifest.notes.append(f"In the device log, {describe_set_aside(rows, screening)}")
        losses += run.manifest.notes[-1:] if record.rows_set_aside > before.rows_set_aside else []
    if record.rows_read < (1 - controls.max_shrink) * before.rows_read:
        losses.append(
            f"The device log had {counted(before.rows_read, 'row')}, and now has {record.rows_read:,}. Baselines come "
            "from its first checks, so export all of it each night, or raise `max_shrink` under [controls]."
        )
    if lost := [name for name in before.outcomes if name in run.study.log_outcomes and name not in record.outcomes]:
        losses.append(f"The device log no longer has a column for {listing(lost)}. Put it back into the export.")
    if losses:
        run.manifest.warnings.append(Trouble(kind="log_incomplete", message="\n".join(losses)))


def check_devices(run: Run, record: LogRecord, judged: JudgedLog) -> None:
    record.untested = judged.results.untested()
    run.manifest.notes += judged.results.remarks()
    watch = _Watch(run, record, judged)
    run.manifest.warnings += watch.troubles()
    record.told = sorted(watch.told)


class _Watch:
    def __init__(self, run: Run, record: LogRecord, judged: JudgedLog) -> None:
        self.run, self.record, self.judged = run, record, judged
        self.controls = run.study.controls or Controls()
        self.days, self.told = judged.tables["device_days"], set(record.told)
        self.patience = dt.timedelta(days=max(self.controls.stale_after_days, self.controls.check_every_days))
        self.latest_day = self.days["date"].max()
        self.latest_check = self.days["date"][self.days["checked"]].max()
        is_since = self.days["missed"] & (self.days["date"] > self.latest_check)
        self.since_latest = self.days[is_since]
        is_late = (self.since_latest["date"] > self.latest_check + self.patience).any()
        self.is_stale = bool(is_late and self.controls.stale_after_days)

    def troubles(self) -> Iterator[Trouble]:
        if self.is_stale:
            yield self._stale()
        yield from self._unmatched()
        for device in self.days["device"][self.days["missed"]].unique():
            if device in self.judged.results.comparisons:
                yield from self._unchecked(device, self.days[self.days["device"] == device])
        latest = self.days.drop_duplicates("device", keep="last")
        for row in (row for row in latest.itertuples() if self._is_recent(row.date)):
            sites, name = [] if pd.isna(row.site) else [row.site], self.judged.name(row.device)
            if message := self._describe_overdue(row.device):
                yield Trouble(kind="calibration_overdue", message=capitalised(f"{name} {message}"), sites=sites)
            if self.record.untested.get(row.device) == ALWAYS_NEW:
                message = f"{name} cannot be tested: {ALWAYS_NEW}. Check `control` and `calibrated` under [controls]."
                yield Trouble(kind="device_untestable", message=capitalised(message), sites=sites)

    def _stale(self) -> Trouble:
        devices = [self.judged.name(device) for device in self.since_latest["device"].unique()]
        message = (
            f"The device log has no check after {day(self.latest_check)}, but participants have since been measured on "
            f"{listing(devices)}. See that the checks are made, entered and exported."
        )
        return Trouble(kind="log_stale", message=message)

    def _unchecked(self, device: str, days: pd.DataFrame) -> Iterator[Trouble]:
        """A gap is the days that were missed after one check. It is warned of while it lasts, and a past one once."""
        missed = days.assign(last_check=days["date"].where(days["checked"]).ffill())[days["missed"]]
        past, name = [], self.judged.name(device)
        for last_check, gap in missed.groupby("last_check", dropna=False):
            lasts = (
                self._is_recent(gap["date"].iloc[-1])
                and not (days["checked"] & (days["date"] > gap["date"].iloc[-1])).any()
            )
            if self.is_stale and gap["date"].iloc[0] > self.latest_check:
                continue  # the checks may have been made, and only the export have stopped
            is_news = self._is_news(f"unchecked {device} {gap['date'].iloc[0]:%Y-%m-%d}")
            if lasts:
                last = "The log has none of it." if pd.isna(last_check) else f"The last was on {day(last_check)}."
                since = f"{name} has measured participants with no recent check since {day(gap['date'].iloc[0])}"
                yield _trouble("device_unchecked", f"{since}. {last} Check it before the next participant.", gap)
            elif is_news:
                past.append(gap)
        if past:
            gaps = pd.concat(past)
            first, last = day(gaps["date"].iloc[0]), day(gaps["date"].iloc[-1])
            when = f"on {first}" if len(gaps) == 1 else f"on {len(gaps):,} days from {first} to {last}"
            remedy = "If the checks were made, enter them."
            yield _trouble(
                "device_unchecked", f"{name} measured participants with no recent check {when}. {remedy}", gaps
            )

    def _describe_overdue(self, device: str) -> str | None:
        """In a study that has come to rest, nothing falls due."""
        every = self.controls.calibrate_every_days or self.run.study.preset.calibrate_every_days
        if not (every and self.controls.calibrated and (comparison := self.judged.results.comparisons.get(device))):
            return None
        calibrations = comparison.checks.calibration_days
        last = pd.Timestamp(as_date(calibrations[-1] if len(calibrations) else comparison.checks.days[0]))
        due = last + dt.timedelta(days=every)
        if due >= min(pd.Timestamp(self.run.manifest.as_of), self.latest_day + self.patience):
            return None
        known = "The last was" if len(calibrations) else "The log has none since it began"
        return (
            f"was due for calibration by {day(due)}. {known} on {day(last)}. Calibrate it, and enter that in the log."
        )

    def _unmatched(self) -> Iterator[Trouble]:
        """A device that lacks checks is warned of while it is in use; one that may be a spare, once."""
        usage, aliases = self.judged.usage, f"`{self.judged.usage.column}_aliases` under [columns]"
        only_in_log = [device for device in usage.checked if device not in usage.rows]
        missed = self.days[self.days["missed"] & ~self.days["device"].isin(usage.checked)]
        latest = missed.drop_duplicates("device", keep="last")
        due = [self._is_news(f"unmatched {row.device}") | self._is_recent(row.date) for row in latest.itertuples()]
        for _, rows in latest[np.array(due, bool)].groupby("site", dropna=False, observed=True):
            devices = list(rows["device"])
            alike = {name: own for own in devices[:_MOST_HINTS] if (name := nearest(own, only_in_log))}
            only_in_log = [name for name in only_in_log if name not in alike]
            pairs = listing([f"{name} is {own}" for name, own in alike.items()])
            message = f"The device log has no check of {listing(list(map(self.judged.name, devices)))}"
            remedy = f"If its {pairs}, set {aliases}." if alike else "Add the checks to the log."
            yield _trouble("device_unmatched", f"{message}, on which participants were measured. {remedy}", rows)
        if spares := [self.judged.name(device) for device in only_in_log if self._is_news(f"unmatched {device}")]:
            message = (
                f"The device log has {listing(spares)}, which the extract has not. A fault there could list nobody for "
                f"a retest. For a spare, there is nothing to do. For another spelling, set {aliases}."
            )
            yield Trouble(kind="device_unmatched", message=message)

    def _is_recent(self, date: pd.Timestamp) -> bool:
        """By the study's own latest day: a late export or a holiday ends no trouble."""
        return bool(date >= self.latest_day - max(self.patience, _RETIRED_AFTER))

    def _is_news(self, key: str) -> bool:
        is_news = key not in self.told
        self.told.add(key)
        return is_news


def _trouble(kind: str, message: str, days: pd.DataFrame) -> Trouble:
    return Trouble(kind=kind, message=capitalised(message), sites=sorted(days["site"].dropna().unique()))
