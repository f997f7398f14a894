"""What a night adds to the store, and what ten years come to. Sizes are the blocks that the disk gives the files."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.nights import EVALQC
from benchmarks.speed.audiograms import NEW_SHARE, measure_night, simulate_audiograms, without_last_night, write_study
from benchmarks.speed.measuring import Row, scaled, size
from evalqc.extract.sources import fetch
from evalqc.study.privacy.erased_list import ErasedList
from evalqc.study.settings import load_study
from evalqc.study.store.folder import LATEST_REPORT
from evalqc.study.store.manifest import REPORT_FILE
from evalqc.tasks.store.kept_extracts import reduce_sources

NIGHTS, KEEP_DAYS, UNCHANGED_SHARE = 3652, 90, 0.05


def measure(scale: float) -> Iterator[Row]:
    for participants, evaluators in ((4000, 46), (scaled(400_000, scale), scaled(1000, scale, at_least=46))):
        with tempfile.TemporaryDirectory() as folder:
            yield from _measure_study(Path(folder), participants, evaluators)


def _measure_study(folder: Path, participants: int, evaluators: int) -> Iterator[Row]:
    study, store = f"{participants:,} audiograms, {evaluators:,} evaluators", folder / "qc"
    extract = simulate_audiograms(participants, evaluators)
    file = write_study(folder, without_last_night(extract))
    measure_night(file)
    first = _bytes_but_reports(store)
    write_study(folder, extract)
    run, ledger_before = measure_night(file).folder, (store / "ledger.jsonl").stat().st_size
    changed, report = _bytes_but_reports(store) - first, _bytes_of([run / REPORT_FILE])
    measure_night(file)
    unchanged = _bytes_but_reports(store) - first - changed
    whole_extract = _bytes_of([folder / "extracts" / "extract.csv"])
    subprocess.run([EVALQC, "prune", file, "--keep-days", "0"], check=True, stdout=subprocess.DEVNULL)
    left = _bytes_of([run, *run.iterdir()]) + (store / "ledger.jsonl").stat().st_size - ledger_before
    used_columns = _bytes_of_used_columns(write_study(folder, extract, 'columns = "used"'))

    yield Row(
        f"First run, {study}", f"{size(first)}, of which the extract {size(whole_extract)}; report {size(report)}"
    )
    yield Row(
        "An unchanged night, report aside",
        f"{size(unchanged)}: {unchanged / first:.2%} of the first run",
        missed=unchanged > UNCHANGED_SHARE * first and f"{UNCHANGED_SHARE:.0%} of the first run",
    )
    lean = changed - whole_extract + used_columns
    yield Row(
        f"A night with {NEW_SHARE:.1%} new rows, report aside",
        f'{size(changed)}; {size(lean)} with `columns = "used"`',
    )
    totals = [KEEP_DAYS * (night + report) + (NIGHTS - KEEP_DAYS) * left for night in (changed, lean)]
    yield Row(
        f"Ten years of such nights, `keep_days = {KEEP_DAYS}`",
        f'{size(totals[0])}; {size(totals[1])} with `columns = "used"`. A pruned night keeps {size(left)}',
    )


def _bytes_of_used_columns(study_file: Path) -> int:
    study = load_study(study_file)
    with tempfile.TemporaryDirectory() as folder:
        sources, _ = reduce_sources(fetch(study, Path(folder)), study, ErasedList(salt=""))
        return _bytes_of([source.path for source in sources])


def _bytes_but_reports(store: Path) -> int:
    return _bytes_of([item for item in store.rglob("*") if item.name not in (REPORT_FILE, LATEST_REPORT)])


def _bytes_of(items: list[Path]) -> int:
    return sum({state.st_ino: state.st_blocks * 512 for state in map(Path.stat, items)}.values())
