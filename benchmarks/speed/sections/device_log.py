"""What ten years of daily checks on a hundred audiometers add to a registry's night."""

import datetime as dt
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.speed.audiograms import measure_night, simulate_audiograms, write_study
from benchmarks.speed.measuring import DisagreementError, Row, duration, scaled, size
from evalqc.detect.simulation.device_log import LOG_SECTION, simulate_log
from evalqc.detect.simulation.hearing_study import Fault
from evalqc.study.store.artifacts import read_table

MOST_ADDED = 0.1
REPEATS = 3
FAULTS = (
    Fault("A02", 5, start=dt.date(2025, 12, 1)),
    Fault("A03", 15, start=dt.date(2025, 3, 3), end=dt.date(2025, 3, 7), ears="L"),
    *(Fault("A04", 10, start=dt.date(year, 6, 1), end=dt.date(year, 6, 9)) for year in range(2016, 2025)),
)


def simulate_checks(count: int) -> pd.DataFrame:
    """Each audiometer is checked on every weekday, and calibrated once a year."""
    devices, days = [f"D{number:02}" for number in range(1, count + 1)], pd.bdate_range("2016-01-01", "2025-12-31")
    calibrations = [(device, day.date()) for device in devices for day in days[::260]]
    frequencies = (500, 1000, 2000, 3000, 4000, 6000, 8000)
    return simulate_log(devices, days, seed=0, faults=FAULTS, calibrations=calibrations, frequencies=frequencies)


def measure(scale: float) -> Iterator[Row]:
    extract = simulate_audiograms(scaled(400_000, scale), scaled(1000, scale, at_least=46))
    checks = simulate_checks(devices := scaled(100, scale, at_least=4))
    with tempfile.TemporaryDirectory() as folder:
        without = write_study(Path(folder), extract)
        checks.to_csv(without.with_name("checks.csv"), index=False)
        with_log = without.with_name("with_log.toml")
        with_log.write_text(without.read_text() + LOG_SECTION.replace("check_every_days = 1", "check_every_days = 3"))
        nights = {without: [], with_log: []}
        for file in [without, with_log] * REPEATS:
            shutil.rmtree(Path(folder) / "qc", ignore_errors=True)
            file.with_name(f".{file.name}.head").unlink(missing_ok=True)
            nights[file].append(measure_night(file))
        found = set(read_table(nights[with_log][-1].folder, "control_findings")["device"])
    if not {"D02", "D03"} <= found:
        raise DisagreementError("The night does not find the faults that were planted in the log.")
    before, after = (min(each, key=lambda night: night.processor_seconds) for each in nights.values())
    added = after.processor_seconds / before.processor_seconds - 1
    yield Row(
        f"A registry's night, with {len(checks):,} checks of {devices} audiometers",
        f"{duration(before.processor_seconds)} to {duration(after.processor_seconds)} of processor time: {added:+.0%}; "
        f"{size(before.peak_bytes)} to {size(after.peak_bytes)} resident",
        missed=added > MOST_ADDED and f"{MOST_ADDED:+.0%}",
    )
