"""Notice where the device log does not vouch for a device: it is unchecked, overdue, unknown, or the log has stopped.

A message keeps its words for as long as its trouble lasts, so that staff are told once.
"""

import datetime as dt
from collections.abc import Iterator

import pandas as pd

from evalqc.detect.controls.rule import ALWAYS_NEW
from evalqc.expectations.device_log import LogScreening
from evalqc.extract.names import nearest
from evalqc.report.wording import Wording
from evalqc.study.settings.controls import Controls
from evalqc.study.store.artifacts.controls import VALUE_PREFIX
from evalqc.study.store.log_record import LogRecord
from evalqc.study.store.manifest import Trouble
from evalqc.study.store.run import Run
from evalqc.study.words import capitalised, counted, day, listing
from evalqc.tasks.device_log import JudgedLog, describe_set_aside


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
    watch = _Watch(run, record, judged)
    run.manifest.warnings += watch.troubles()
    record.told = sorted(watch.told)


class _Watch:
    def __init__(self, run: Run, record: LogRecord, judged: JudgedLog) -> None:
        self.run, self.record, self.judged = run, record, judged
        self.controls, self.words = run.study.controls or Controls(), Wording.of(run.study)
        self.days, self.told = judged.tables["device_days"], set(record.told)
        self._aliases = f"`{judged.usage.column}_aliases` under [columns]"
        self.patience = dt.timedelta(days=max(self.controls.stale_after_days, self.controls.check_every_days))
        self.latest_check = self.days["date"][self.days["checked"]].max()
        is_since = self.days["missed"] & (self.days["date"] > self.latest_check)
        self.since_latest = self.days[is_since]
        self.is_stale = bool((self.since_latest["date"] > self.latest_check + self.patience).any())

    def troubles(self) -> Iterator[Trouble]:
        if self.is_stale:
            yield self._stale()
        for device, days in self.days.groupby("device", observed=True):
            if device not in self.judged.results.comparisons:
                yield from self._only_in_extract(device, days)
                continue
            if device not in self.judged.usage.rows and self._is_news(f"unmatched {device}"):
                yield from self._only_in_log(device)
            yield from self._unchecked(device, days)
            if self._is_in_use(days["date"][days["used"] | days["checked"]]):
                yield from self._overdue(device, days)
                if self.record.untested.get(device) == ALWAYS_NEW:
                    remedy = "Check `control` and `calibrated` under [controls]."
                    yield _trouble(
                        "device_untestable",
                        f"{self.judged.name(device)} cannot be tested: {ALWAYS_NEW}. {remedy}",
                        days,
                    )

    def _stale(self) -> Trouble:
        devices = [self.judged.name(device) for device in self.since_latest["device"].unique()]
        message = (
            f"The device log has no check after {day(self.latest_check)}, but participants have since been measured on "
            f"{listing(devices)}. See that the checks are made, entered and exported."
        )
        return Trouble(kind="log_stale", message=message)

    def _unchecked(self, device: str, days: pd.DataFrame) -> Iterator[Trouble]:
        """A gap is the days that were missed after one check. It is warned of while it lasts, and a past one once."""
        if not days["missed"].any():
            return
        missed = days.assign(last_check=days["date"].where(days["checked"]).ffill())[days["missed"]]
        past, name = [], self.judged.name(device)
        for last_check, gap in missed.groupby("last_check", dropna=False):
            lasts = self._is_in_use(gap["date"]) and not (days["checked"] & (days["date"] > gap["date"].iloc[-1])).any()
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

    def _overdue(self, device: str, days: pd.DataFrame) -> Iterator[Trouble]:
        every = self.controls.calibrate_every_days or self.run.study.preset.calibrate_every_days
        if not (every and self.controls.calibrated):
            return
        calibrations = days["date"][days["calibrated"]]
        last = calibrations.max() if len(calibrations) else days["date"][days["checked"]].min()
        if (due := last + dt.timedelta(days=every)).date() < self.run.manifest.as_of:
            known = (
                f"The last was on {day(last)}"
                if len(calibrations)
                else f"The log has none since it began on {day(last)}"
            )
            message = f"{self.judged.name(device)} was due for calibration by {day(due)}. {known}."
            yield _trouble(
                "calibration_overdue", f"{message} Have it calibrated, and enter that in the log.", days.tail(1)
            )

    def _only_in_extract(self, device: str, days: pd.DataFrame) -> Iterator[Trouble]:
        missed = days[days["missed"]]
        if len(missed) and (self._is_news(f"unmatched {device}") | self._is_in_use(missed["date"])):
            alike = nearest(device, [name for name in self.judged.usage.checked if name not in self.judged.usage.rows])
            message = f"{self.judged.name(device)} measures participants, but the device log has no check of it."
            remedy = f"If the log calls it {alike}, set {self._aliases}." if alike else "Add it to the log."
            yield _trouble("device_unmatched", f"{message} {remedy}", missed)

    def _only_in_log(self, device: str) -> Iterator[Trouble]:
        """If it is another spelling of a device that lacks checks, that device's trouble says so."""
        unchecked = set(self.days["device"][self.days["missed"]]).difference(self.judged.usage.checked)
        if not nearest(device, unchecked):
            message = (
                f"{self.judged.name(device)} is in the device log, but not in the extract, so a fault in it could list "
                f"nobody for a retest. If it is a spare, there is nothing to do. Otherwise set {self._aliases}."
            )
            yield Trouble(kind="device_unmatched", message=capitalised(message))

    def _is_in_use(self, dates: pd.Series) -> bool:
        """Lately, by the study's own latest day: a late export or a holiday ends no trouble."""
        return bool(dates.max() >= self.days["date"].max() - self.patience)

    def _is_news(self, key: str) -> bool:
        is_news = key not in self.told
        self.told.add(key)
        return is_news


def _trouble(kind: str, message: str, days: pd.DataFrame) -> Trouble:
    return Trouble(kind=kind, message=capitalised(message), sites=sorted(days["site"].dropna().unique()))
