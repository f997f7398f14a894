"""Kill runs at random moments, then check that nothing was lost: `python -m benchmarks.soak`.

The nights move on through a simulated year, so flags, reminders and crash alerts keep coming. Each kill falls at a
random time after the process has first written to the ledger, so some fall while it seals the last crash.
Exits 1 if a promise is broken.
"""

import argparse
import datetime as dt
import json
import random
import re
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from benchmarks.nights import EVALQC, cost_of, simulated_study, workspace
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.outbox import read_alerts
from evalqc.study.settings import load_study
from evalqc.study.store.artifacts import SCHEMAS
from evalqc.study.store.folder import Store
from evalqc.study.store.history import read_runs
from evalqc.study.store.verification import verify_store
from tests.support.receivers import Mailbox


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with workspace() as folder, Mailbox().running() as mailbox:
        file = simulated_study(folder / "study", 1500, 12)
        file.write_text(f'{file.read_text()}\n[alerts]\nto = ["{mailbox.url()}"]\nremind_after_days = 1\n')
        store = Store.open_for_writing(load_study(file))
        problems, reached = _soak(file, store, options.kills, random.Random(options.seed))
        cost_of(EVALQC, "run", file)
        problems += _broken_promises(store, mailbox, options.kills)
        received = Counter(re.findall(r"Alert id: (\w+)", "".join(mailbox.bodies)))
        result = {
            "kills": options.kills,
            "last file written before the kill": dict(reached),
            "runs": Counter(run.status for run in read_runs(store.ledger)),
            "alerts": Counter(alert.kind for alert in read_alerts(store.ledger)),
            "alerts that arrived twice": sum(count > 1 for count in received.values()),
            "problems": problems,
        }
    print(json.dumps(result, indent=2))
    sys.exit(bool(problems))


def _soak(file: Path, store: Store, kills: int, draws: random.Random) -> tuple[list[str], Counter[str]]:
    problems: list[str] = []
    reached: Counter[str] = Counter()
    day, longest = dt.date(2025, 1, 6), 4.0
    while reached.total() - reached["sealed"] < kills:  # a kill after the seal has nothing left to break
        day += dt.timedelta(days=2)
        entries = len(store.ledger.entries())
        process = subprocess.Popen([EVALQC, "run", file, "--as-of", str(day)], stdout=subprocess.DEVNULL)
        while len(store.ledger.entries()) == entries and process.poll() is None:
            time.sleep(0.01)
        start = time.monotonic()
        try:
            if code := process.wait(timeout=draws.uniform(0, longest)):
                problems.append(f"The run of {day} was left alone, and exited {code}.")
            longest = 0.7 * (time.monotonic() - start)  # the rest is the interpreter's shutdown
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
            reached[stage := _last_written(store)] += 1
            longest *= 0.9 if stage == "sealed" else 1.02
        problems += verify_store(store).problems
    return problems, reached


def _last_written(store: Store) -> str:
    run = read_runs(store.ledger)[-1]
    if run.manifest_sha256:
        return "sealed"
    marks = (
        "alerts.parquet",
        "report.html",
        "flags.parquet",
        "effects.parquet",
        "validation.parquet",
        "measurements.parquet",
    )
    return next((name for name in marks if (store.runs / run.run_id / name).exists()), "none")


def _broken_promises(store: Store, mailbox: Mailbox, kills: int) -> list[str]:
    verification, runs, alerts = verify_store(store), read_runs(store.ledger), read_alerts(store.ledger)
    mail = "".join(mailbox.bodies)
    withdrawn = {entry.data["alert_id"] for entry in store.ledger.of_kind("alert_withdrawn")}
    complete = [store.runs / run.run_id for run in runs if run.status == "complete"]
    promises = {
        "the last run completes and flags A07": runs[-1].status == "complete" and "A07" in runs[-1].flagged,
        "every run is complete or crashed": {run.status for run in runs} <= {"complete", "crashed"},
        "a complete run has every table": all(
            (run / f"{name}.parquet").exists() for run in complete for name in SCHEMAS
        ),
        "every alert arrived, unless overtaken": all(
            alert.alert_id in mail or alert.alert_id in withdrawn for alert in alerts
        ),
        "every crash was told": all(run.run_id in mail for run in runs if run.status == "crashed"),
        "each case had one first alert": sum(a.kind == "flag" for a in alerts) == len(read_cases(store.ledger)),
        "the fault has one case": [case.evaluator for case in read_cases(store.ledger)].count("A07") == 1,
        "no more repeats than kills": len(mailbox.messages) <= len(alerts) + kills,
    }
    return [
        *verification.problems,
        *verification.notes,
        *(f"Broken: {name}" for name, kept in promises.items() if not kept),
    ]


if __name__ == "__main__":
    main()
