"""The processor time of each of the staff's pages: with 1,000 evaluators and 1,000 runs, and in the demo.

    python -m benchmarks.pages [DEMO]

DEMO is a folder that `evalqc demo` has made; without it, one is made. The large study is simulated. Its last run is
real. The 999 before it are entries in its ledger, and have been pruned.
"""

import datetime as dt
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx

from benchmarks.nights import EVALQC
from benchmarks.speed.audiograms import steps_of
from evalqc.detect.simulation.hearing_study import STUDY_FILE, Fault, simulate_extract
from evalqc.followup.access.links import root_of
from evalqc.followup.actions import record_action
from evalqc.followup.pages import view
from evalqc.study.cases.fold import read_cases
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.settings import Study, load_study
from evalqc.study.store.folder import Store
from evalqc.study.store.run import Run
from evalqc.tasks.lifecycle import run_night
from evalqc.web.server import serving

EVALUATORS, RUNS, CASELOAD, FAULTY, CONFIRMED = 1000, 1000, 50, 30, 10
LAST_DAY = dt.date(2025, 12, 31)
REPEATS = 9
MOST_TIMES_THE_DEMO = 3


def make_large_study(folder: Path) -> Study:
    faults = [Fault(f"A{number}", 20) for number in range(101, 101 + FAULTY)]
    extract = simulate_extract(seed=0, participants=EVALUATORS * CASELOAD, audiologists=EVALUATORS, faults=faults)
    (folder / "extracts").mkdir(parents=True)
    extract.to_csv(folder / "extracts" / "extract.csv", index=False)
    (folder / "study.toml").write_text(STUDY_FILE)
    study = load_study(folder / "study.toml")
    ledger = Store.open_for_writing(study).ledger
    for days in range(RUNS - 1, 0, -1):
        night = {"run_id": f"earlier-{days}", "as_of": LAST_DAY - dt.timedelta(days)}
        ledger.append("run_started", **night, study_file=study.file.name)
        ledger.append("run_finished", **night, status="complete", manifest_sha256="0" * 64, flagged=["A101"])
        ledger.append("heartbeat_sent", run_id=night["run_id"])

    def take_steps(run: Run) -> None:
        run.manifest.warnings.clear()  # that the run before it cannot be read
        for step in steps_of(run).values():
            step()

    if error := run_night(study, take_steps, as_of=LAST_DAY).error:
        raise error
    store = ScreenedStore.open_for_writing(study)
    for number in range(1, CONFIRMED + 1):
        record_action(
            store, number, "check", today=LAST_DAY, finding="device-fault", why="Simulated", fixed_on=LAST_DAY
        )
    return study


@contextmanager
def timer_of(study: Study) -> Iterator[Callable[[str], float]]:
    """The time is this process's, and so includes the client's."""
    with serving([study], print, port=0) as pages, httpx.Client(trust_env=False, timeout=None) as client:
        client.get(pages.sign_in_link)

        def seconds_for(path: str) -> float:
            start = time.process_time()
            client.get(f"{pages.address}{root_of(study)}{path}").raise_for_status()
            return time.process_time() - start

        yield seconds_for


def measure(study: Study) -> dict[str, tuple[float, float]]:
    """For each page: its first visit after a run, in this order, and the median of later ones."""
    case = next(case for case in reversed(read_cases(Store.open(study).ledger)) if case.evaluator)
    paths = {
        "Cases": "/",
        "A case": f"/cases/{case.number}",
        "Evaluators": "/evaluators",
        "An evaluator": f"/evaluator?name={case.evaluator}",
        "Devices": "/devices",
        "A device": f"/device?name={case.findings[0].devices[0]}",
        "Summary": "/summary",
        "Summary of a quarter": "/summary?since=2025-07-01&until=2025-09-30",
        "Report": "/report",
        "Runs": "/runs",
    }
    with timer_of(study) as seconds_for:
        return {
            name: (seconds_for(path), statistics.median(seconds_for(path) for _ in range(REPEATS)))
            for name, path in paths.items()
        }


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        demo = Path(sys.argv[1]) if sys.argv[1:] else Path(scratch, "demo")
        if not sys.argv[1:]:
            subprocess.run([EVALQC, "demo", demo], check=True, stdout=subprocess.DEVNULL)
        small, large = load_study(demo / "study.toml"), make_large_study(Path(scratch, "large"))
        measure(small)  # compiles the templates
        view._remembered.clear()
        report(measure(small), measure(large))


def report(small: dict[str, tuple[float, float]], large: dict[str, tuple[float, float]]) -> None:
    print("| Page | The demo | The large study | Times | First visit after a run |\n|---|---|---|---|---|")
    for name, (first, usual) in large.items():
        demo_first, demo = small[name]
        verdict = "" if usual <= MOST_TIMES_THE_DEMO * demo else ", missed"
        print(
            f"| {name} | {1000 * demo:.0f} ms | {1000 * usual:.0f} ms | {usual / demo:.1f}{verdict} | "
            f"{1000 * demo_first:.0f} ms against {1000 * first:.0f} ms |"
        )


if __name__ == "__main__":
    main()
