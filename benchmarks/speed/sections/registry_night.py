"""The six steps on a registry of whole audiograms, beside the time that it takes only to read its extract."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pyarrow.csv

from benchmarks.speed.audiograms import NEW_SHARE, measure_night, simulate_audiograms, without_last_night, write_study
from benchmarks.speed.measuring import Row, duration, scaled, size, timed

READS, MEMORY = 50, 2e9


def measure(scale: float) -> Iterator[Row]:
    participants, evaluators = scaled(400_000, scale), scaled(1000, scale, at_least=46)
    extract = simulate_audiograms(participants, evaluators)
    nights = {"first night": without_last_night(extract), f"a night with {NEW_SHARE:.1%} new rows": extract}
    with tempfile.TemporaryDirectory() as folder:
        for label, rows in nights.items():
            night = measure_night(write_study(Path(folder), rows))
            reading, _ = timed(partial(pyarrow.csv.read_csv, Path(folder) / "extracts" / "extract.csv"), repeats=5)
            seconds = sum(night.seconds.values())
            steps = ", ".join(f"{name} {duration(taken)}" for name, taken in night.seconds.items())
            yield Row(
                f"The six steps, {participants:,} audiograms, {evaluators:,} evaluators, {label}",
                f"{duration(seconds)} against {duration(reading)} for pyarrow reading the CSV: "
                f"{seconds / reading:.0f} times; {size(night.peak_bytes)} resident ({steps}); "
                f"{duration(night.system_seconds)} in the system",
                missed=(seconds > READS * reading or night.peak_bytes > MEMORY) and f"{READS} times, {size(MEMORY)}",
            )
