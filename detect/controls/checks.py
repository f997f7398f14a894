"""From the rows of a log to each device's checks: one for each control and day, in series that share a baseline."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.study.store.artifacts.controls import TARGET_PREFIX, VALUE_PREFIX

_DAY = 86_400  # in seconds
_TICKS_A_DAY = 8 * _DAY  # two a second, and room for a time in another zone, which can lie a day either way


@dataclass(frozen=True)
class Slots:
    """Each outcome on each side that the log has a value of."""

    outcomes: tuple[str, ...]
    sides: tuple[str, ...]
    slot_outcome: Codes
    slot_side: Codes  # -1 for none

    def __len__(self) -> int:
        return len(self.slot_outcome)

    def outcome_of(self, slot: int) -> str:
        return self.outcomes[self.slot_outcome[slot]]

    def side_of(self, slot: int) -> str | None:
        return self.sides[self.slot_side[slot]] if self.slot_side[slot] >= 0 else None


class TiedReadings(NamedTuple):
    """Readings that may have been the day's last: no time tells them from the one that stands."""

    check: Codes
    slot: Codes
    value: Floats


@dataclass(frozen=True)
class Checks:
    """One device's, by control and then by day. A series has one control, one calibration and one target."""

    device: str
    day: Codes  # counted from 1970
    control: Codes  # numbered from 0 by first use
    control_names: list[str | None]
    calibration: Codes  # how many the device had had
    calibration_days: Codes
    is_first: Mask  # of its series
    values: Floats  # (checks, slots); NaN where there is none
    targets: Floats | None  # the same, where the log gives them
    repeats: TiedReadings

    def __len__(self) -> int:
        return len(self.day)

    @cached_property
    def series(self) -> Codes:
        return np.cumsum(self.is_first) - 1

    @cached_property
    def opening(self) -> Codes:
        """The first check of each check's series."""
        return np.flatnonzero(self.is_first)[self.series]

    @cached_property
    def closing(self) -> Codes:
        """The check after the last of each check's series."""
        return np.append(np.flatnonzero(self.is_first)[1:], len(self))[self.series]

    def first_readings(self, values: Floats, earlier: Codes, count: int) -> Floats:
        """(series, slots, count), filled up with NaN. `earlier` counts a slot's readings before each in its series."""
        first = np.full((self.series[-1] + 1, values.shape[1], count), np.nan)
        check, slot = np.nonzero((earlier < count) & ~np.isnan(values))
        first[self.series[check], slot, earlier[check, slot]] = values[check, slot]
        return first

    def look_up(self, table: Floats, place: Codes) -> Floats:
        """(checks, slots): from a table of (series, slots, places), each check's own."""
        _, slots, places = table.shape
        return table.take((self.series[:, None] * slots + np.arange(slots)) * places + place)

    @cached_property
    def days(self) -> Codes:
        """Those on which the device was checked, in order."""
        days = np.sort(self.day)
        return days[_changes(days)]


class Log:
    """`rows` are the usable rows of the `controls` table."""

    def __init__(self, rows: pd.DataFrame) -> None:
        outcomes = [name.removeprefix(VALUE_PREFIX) for name in rows if name.startswith(VALUE_PREFIX)]
        self._values = [rows[VALUE_PREFIX + name].to_numpy() for name in outcomes]
        self._targets = [
            rows[column].to_numpy() if (column := TARGET_PREFIX + name) in rows else None for name in outcomes
        ]
        self._devices, self._controls, sides = (rows[name].array for name in ("device", "participant", "side"))
        sides = sides.reorder_categories(sorted(sides.categories))
        self._side, self._day = sides.codes.astype(np.intp), day_numbers(rows["date"])
        self._marked = rows["calibrated"].to_numpy(bool)
        self._seconds, self._calibrated_on = rows["time"].to_numpy(), rows["calibrated_on"].to_numpy()
        present = [
            np.bincount(self._side[~np.isnan(each)] + 1, minlength=len(sides.categories) + 1) for each in self._values
        ]
        outcome, side = np.nonzero(present)
        self.slots = Slots(tuple(outcomes), tuple(sides.categories), outcome, side - 1)
        self.readings = int(np.sum(present))
        self._slot_of = np.zeros(np.shape(present), np.intp)
        self._slot_of[outcome, side] = np.arange(len(outcome))

    def by_device(self) -> Iterator[Checks]:
        codes = self._devices.codes
        order, ends = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))
        rows = dict(zip(self._devices.categories, np.split(order, ends[:-1]), strict=False))
        return (self._checks_of(name, rows[name]) for name in sorted(rows) if len(rows[name]))

    def _checks_of(self, device: str, rows: Codes) -> Checks:
        day, stated = self._day[rows], self._calibrated_on[rows]
        moment = day * _TICKS_A_DAY + 2 * (np.nan_to_num(self._seconds[rows]) + _DAY).astype(np.intp)
        stated_days = day_numbers(stated)
        is_marked = self._marked[rows] | (stated_days == day)
        earlier = np.setdiff1d(stated_days[~np.isnat(stated)], day[is_marked]) * _TICKS_A_DAY
        calibrations = np.sort(np.concatenate([_first_of_each_day(moment[is_marked]), earlier]))
        calibration = np.searchsorted(calibrations, moment, side="right")
        moment += is_marked  # where no time says otherwise, the check after a calibration is the day's last

        in_time = np.argsort(moment, kind="stable")
        control = np.empty(len(rows), np.intp)
        control[in_time], used = pd.factorize(self._controls.codes[rows[in_time]])
        order = in_time[np.argsort(control[in_time], kind="stable")]
        rows, day, moment, control, calibration = (each[order] for each in (rows, day, moment, control, calibration))
        begins_series = _changes(control) | _changes(calibration)
        heads = np.flatnonzero(begins_series | _changes(day))
        check = np.repeat(np.arange(len(heads)), np.diff(heads, append=len(rows)))

        by_side = np.argsort(check * (len(self.slots.sides) + 1) + self._side[rows], kind="stable")
        values, targets, repeats = self._spread(rows[by_side], check, moment[by_side])
        is_first = begins_series[heads]
        if targets is not None:
            known = pd.DataFrame(targets).groupby(np.cumsum(is_first)).ffill().to_numpy()
            is_first[1:] |= (np.abs(np.diff(known, axis=0)) > 0).any(axis=1)
            targets = known
        return Checks(
            device=device,
            day=day[heads],
            control=control[heads],
            control_names=[self._controls.categories[code] if code >= 0 else None for code in used],
            calibration=calibration[heads],
            calibration_days=calibrations // _TICKS_A_DAY,
            is_first=is_first,
            values=values,
            targets=targets,
            repeats=repeats,
        )

    def _spread(self, rows: Codes, check: Codes, moment: Codes) -> tuple[Floats, Floats | None, TiedReadings]:
        """The rows come by check, side and time. Of a day's readings in one slot, the last stands."""
        values = np.full((check[-1] + 1, len(self.slots)), np.nan)
        targets = values.copy() if any(each is not None for each in self._targets) else None
        side, repeats = self._side[rows] + 1, [TiedReadings(check[:0], check[:0], np.empty(0))]
        for outcome, (column, target) in enumerate(zip(self._values, self._targets, strict=True)):
            read = column[rows]
            at = np.flatnonzero(~np.isnan(read))
            cell = check[at] * len(self.slots) + self._slot_of[outcome][side[at]]
            stands = _changes(cell[::-1])[::-1]
            if not stands.all():
                is_tied = ~stands & (moment[at] == moment[at[stands]][np.cumsum(_changes(cell)) - 1])
                tied_check, tied_slot = np.divmod(cell[is_tied], len(self.slots))
                repeats.append(TiedReadings(tied_check, tied_slot, read[at[is_tied]]))
                at, cell = at[stands], cell[stands]
            values.reshape(-1)[cell] = read[at]
            if targets is not None and target is not None:
                targets.reshape(-1)[cell] = target[rows[at]]
        return values, targets, TiedReadings(*map(np.concatenate, zip(*repeats, strict=True)))


def day_numbers(dates: object) -> Codes:
    return np.asarray(dates).astype("datetime64[D]").view(np.int64)


def as_dates(days: object) -> np.ndarray:
    return np.asarray(days, np.int64).view("datetime64[D]").astype("datetime64[ms]")


def as_date(day: int | None) -> dt.date | None:
    return None if day is None else dt.date(1970, 1, 1) + dt.timedelta(days=int(day))


def count_before(present: Mask, opening: Codes) -> Codes:
    """In each column, how many of the earlier rows since `opening` are present."""
    if present.all():
        return np.broadcast_to((np.arange(len(present)) - opening)[:, None], present.shape)
    before = np.cumsum(present, axis=0, dtype=np.int32) - present
    return before - before.take(opening, axis=0)


def _changes(codes: Codes) -> Mask:
    changes = np.ones(len(codes), bool)
    np.not_equal(codes[1:], codes[:-1], out=changes[1:])
    return changes


def _first_of_each_day(moments: Codes) -> Codes:
    moments = np.sort(moments)
    return moments[_changes(moments // _TICKS_A_DAY)]
