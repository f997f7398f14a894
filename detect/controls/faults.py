"""A fault in a device, as its checks show it, and which of the things that they show are one fault."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask

Detector = Literal["tolerance", "control"]

QUIET_CHECKS = 3  # days of checks, after which a further failure is another fault


@dataclass(frozen=True, kw_only=True)
class LogFault:
    """Its days are counted from 1970."""

    alerts: dict[Detector, int]  # the day on which each detector first saw it
    sizes: Floats  # by slot; NaN for those that it spares
    first: int  # the first check that shows it
    last: int  # and the last
    last_good: int | None  # the last check that was surely made before it began
    passing_since: int | None  # None until the checks show that it is over
    controls: frozenset[int]  # those that show it
    drifting: bool = False
    repaired: int | None = None  # the first recorded repair since it began
    goes_on: bool = False  # it is what was left of an earlier fault after its repair

    @property
    def earliest(self) -> int | None:
        """The first day that it may have touched."""
        return None if self.last_good is None else min(self.last_good + 1, self.first)

    @property
    def latest(self) -> int | None:
        """And the last; None while it lasts."""
        ends = [] if self.passing_since is None else [max(self.passing_since - 1, self.last)]
        return min([*ends, *([] if self.repaired is None else [self.repaired])], default=None)

    @property
    def slots(self) -> Mask:
        return ~np.isnan(self.sizes)

    @property
    def alerted(self) -> int:
        return min(self.alerts.values())

    @property
    def detector(self) -> Detector:
        return "tolerance" if self.alerts.get("tolerance") == self.alerted else "control"


def join_faults(faults: Iterable[LogFault], days: Codes, services: Codes) -> list[LogFault]:
    """What begins together is one fault, and so is what goes on in the same slot. A service ends any fault.

    `days` are those of the device's checks. After each day of `services`, it had been calibrated or repaired.
    """
    joined: list[LogFault] = []
    done: list[LogFault] = []

    def checks_between(earlier: int, later: int) -> int:
        return int(np.searchsorted(days, later) - np.searchsorted(days, earlier, side="right"))

    for fault in sorted(faults, key=lambda fault: fault.first):
        era, apart = np.searchsorted(services, fault.first), []
        for other in reversed(joined):
            if np.searchsorted(services, other.first) < era or checks_between(other.last, fault.first) >= QUIET_CHECKS:
                done.append(other)
            elif (other.slots & fault.slots).any() or checks_between(other.first, fault.first) < QUIET_CHECKS:
                fault = _as_one(other, fault)
            else:
                apart.append(other)
        joined = [*reversed(apart), fault]
    return sorted([*done, *joined], key=lambda fault: (fault.alerted, fault.first))


def end_at_repairs(faults: Sequence[LogFault], repairs: Codes) -> Iterator[LogFault]:
    def follows(later: LogFault, earlier: LogFault) -> bool:
        return later.last_good == earlier.last and bool((later.slots & earlier.slots).any())

    for fault in faults:
        if len(since := repairs[repairs >= fault.first]):
            has_outlasted = any(follows(other, fault) for other in faults)
            fault = replace(fault, repaired=int(since[0]), passing_since=None if has_outlasted else fault.passing_since)
        is_after_repair = fault.last_good is not None and ((repairs >= fault.last_good) & (repairs < fault.first)).any()
        yield (
            replace(fault, goes_on=True) if is_after_repair and any(follows(fault, each) for each in faults) else fault
        )


def _as_one(one: LogFault, other: LogFault) -> LogFault:
    """The rule for small shifts has the better figures, since it sets many checks against many."""
    better, worse = sorted((one, other), key=lambda fault: "control" not in fault.alerts)
    last_goods, passings = [one.last_good, other.last_good], [one.passing_since, other.passing_since]
    return replace(
        better,
        alerts=one.alerts
        | other.alerts
        | {key: min(day, other.alerts.get(key, day)) for key, day in one.alerts.items()},
        sizes=np.where(better.slots, better.sizes, worse.sizes),
        first=min(one.first, other.first),
        last=max(one.last, other.last),
        last_good=None if None in last_goods else min(day for day in last_goods if day is not None),
        passing_since=None if None in passings else max(day for day in passings if day is not None),
        controls=one.controls | other.controls,
    )
