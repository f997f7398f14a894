"""A simulated log of daily audiometer checks, to go with the simulated hearing study. Its noise is an assumption."""

import datetime as dt
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Floats
from evalqc.detect.simulation.hearing_study import FREQUENCIES, Fault

LOG_SECTION = """
[controls]
path = "checks.csv"
control = "simulator"
calibrated = "calibrated"
check_every_days = 1
settle_seconds = 0
"""

_STEP, _LEVEL = 5, 60
_SCATTER, _SCATTER_OF_AN_EARPHONE = 0.8, 0.5  # in dB


def simulate_log(
    devices: Sequence[str],
    days: pd.DatetimeIndex,
    *,
    seed: int,
    faults: Sequence[Fault] = (),
    calibrations: Sequence[tuple[str, dt.date]] = (),
    frequencies: Sequence[int] = FREQUENCIES,
    errors: Callable[[int, str], Floats] | None = None,
) -> pd.DataFrame:
    """Each audiometer tests its own bioacoustic simulator on each day. Audiologist A07's faults are those of D07.

    `errors` adds to the readings of a frequency and an ear, before they are rounded.
    """
    random, size = np.random.default_rng(seed), len(devices) * len(days)
    device, date = np.tile(np.arange(len(devices)), len(days)), np.repeat(days.to_numpy("datetime64[D]"), len(devices))
    names = np.array(devices)[device]
    log = pd.DataFrame(
        {"test_date": date, "audiometer": names, "simulator": np.char.add("S-", names), "calibrated": "no"}
    )
    checks = pd.MultiIndex.from_frame(log[["audiometer", "test_date"]])
    log.loc[checks.isin([(name, pd.Timestamp(day)) for name, day in calibrations]), "calibrated"] = "yes"
    seating = {ear: random.normal(0, _SCATTER_OF_AN_EARPHONE, size) for ear in "RL"}
    for frequency in frequencies:
        for ear in "RL":
            levels = _LEVEL + random.uniform(-_STEP, _STEP, len(devices))[device]
            levels += seating[ear] + random.normal(0, _SCATTER, size)
            levels += errors(frequency, ear) if errors else 0
            for fault in faults:
                if ear in fault.ears and frequency in fault.frequencies:
                    lasts = (date >= np.datetime64(fault.start)) & (date <= np.datetime64(fault.end))
                    levels += fault.shift * (lasts & (names == fault.audiologist.replace("A", "D")))
            log[f"{ear}{frequency}"] = (_STEP * np.round(levels / _STEP)).astype(int)
    return log
