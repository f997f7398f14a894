"""Live a simulated year with a device log, and hold the retest list against the truth.

    python -m benchmarks.log_year [--seed N]

Ten audiometers are checked every working morning. Earphones are now and then badly seated, and the check is repeated.
Each audiometer is calibrated once and gets another simulator once. Staff repair a device two working days after its
alert, once that day's work is done. Runs are made every night while there is a fault or an open case, and
otherwise on Fridays. Exits 1 if the list is not the one that it should be.
"""

import argparse
import dataclasses
import datetime as dt
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.year.runner import Runner
from evalqc.detect.simulation.device_log import LOG_SECTION, simulate_log
from evalqc.detect.simulation.hearing_study import STUDY_FILE, Fault, simulate_extract
from evalqc.followup.actions import record_action
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.retests import list_retests
from evalqc.study.cases.fold import read_cases
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.settings import load_study

DAYS = pd.bdate_range("2025-01-06", "2025-12-19")
DEVICES = [f"D{number:02}" for number in range(1, 11)]
FAULTS = (
    Fault("A02", 15, start=dt.date(2025, 3, 3), ears="L"),
    Fault("A05", 5, start=dt.date(2025, 4, 16)),
    Fault("A07", 15, start=dt.date(2025, 6, 10), ears="R", frequencies=(8000,)),
    Fault("A08", -10, start=dt.date(2025, 6, 11)),
    Fault("A02", -5, start=dt.date(2025, 9, 1)),
    Fault("A05", 20, start=dt.date(2025, 11, 6), frequencies=(4000, 8000)),
)
FRIDAY = 4
BADLY_SEATED = 0.008
REPAIRED_AFTER = pd.offsets.BDay(2)


def device_of(fault: Fault) -> str:
    return fault.audiologist.replace("A", "D")


def simulate(seed: int, faults: list[Fault]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The whole year's extract and log. Only the faults' ends differ from night to night."""
    random = np.random.default_rng([seed, 2])
    extract = simulate_extract(seed=seed, participants=4200, audiologists=len(DEVICES), faults=faults)
    services = [(device, *random.choice(DAYS[:35].date, 2)) for device in DEVICES]
    log = simulate_log(DEVICES, DAYS, seed=seed, faults=faults, calibrations=[each[:2] for each in services])
    readings = [name for name in log if name[0] in "RL"]
    for device, _, exchanged in services:
        is_after = (log["audiometer"] == device) & (log["test_date"].dt.date >= exchanged)
        log.loc[is_after, "simulator"] += "b"
        log.loc[is_after, readings] += 5 * random.integers(-2, 3, len(readings))
    first_tries = log[random.random(len(log)) < BADLY_SEATED].assign(L500=lambda rows: rows["L500"] + 15)
    log["test_date"] += pd.Timedelta(minutes=495)
    first_tries["test_date"] += pd.Timedelta(minutes=480)
    return extract[extract["test_date"].isin(DAYS)], pd.concat([log, first_tries]).sample(frac=1, random_state=seed)


def live(seed: int, folder: Path) -> bool:
    file, faults, runner = folder / "study.toml", list(FAULTS), Runner()
    file.write_text(STUDY_FILE + LOG_SECTION + "\n[store]\nkeep_days = 0\n")
    (folder / "extracts").mkdir()
    study, found = load_study(file), {}
    extract, log = simulate(seed, faults)
    nights, is_busy = 0, False
    for today in DAYS:
        if not (
            is_busy or today.day_of_week == FRIDAY or any(each.start <= today.date() <= each.end for each in faults)
        ):
            continue
        nights += 1
        extract[extract["test_date"] <= today].to_csv(folder / "extracts" / "extract.csv", index=False)
        log[log["test_date"].dt.normalize() <= today].to_csv(folder / "checks.csv", index=False)
        code, error = runner.night(file, today.date(), None)
        if code:
            sys.exit(error)
        store = ScreenedStore.open(study)
        for case in read_cases(store.ledger):
            if case.state != "closed" and today >= case.opened_on + REPAIRED_AFTER:
                lasting = [at for at, each in enumerate(faults) if each.start <= case.opened_on <= each.end]
                own = [at for at in lasting if device_of(faults[at]) == case.subject.device]
                result = {"finding": "device-fault", "fixed_on": today.date()} if own else {"finding": "nothing-found"}
                record_action(store, case.number, "check", today=today.date(), why="Simulated check", **result)
                record_action(store, case.number, "close", today=today.date(), why="Done")
                for at in own:
                    faults[at], found[at] = dataclasses.replace(faults[at], end=today.date()), case
                    extract, log = simulate(seed, faults)
        is_busy = any(case.state != "closed" for case in read_cases(store.ledger))
    runner.close()

    print("| Fault | Alert, in checks | Measured meanwhile |\n|---|---|---|")
    affected = set()
    for at, fault in enumerate(faults):
        days = extract["test_date"].dt.date
        own = extract["participant"][(extract["audiometer"] == device_of(fault)) & days.between(fault.start, fault.end)]
        affected |= set(own)
        delay = len(pd.bdate_range(fault.start, found[at].opened_on)) if at in found else "none"
        print(f"| {device_of(fault)}, {fault.shift:+} dB from {fault.start} | {delay} | {len(own)} |")
    listed, cases = set(list_retests(Exporter(store, None))["participant"]), read_cases(store.ledger)
    print(f"\n{nights} nights, {len(cases)} cases for {len(faults)} faults, {len(affected)} participants affected.")
    print(f"The retest list lacks {len(affected - listed)} of them, and has {len(listed - affected)} others.")
    return listed == affected


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.log_year", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not live(parser.parse_args().seed, Path(scratch)))
