"""The demo's story: six nights of the real flow on a simulated study, with repairs and a device log."""

import datetime as dt
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from evalqc.detect.simulation.device_log import LOG_SECTION, simulate_log
from evalqc.detect.simulation.hearing_study import STUDY_FILE, Fault, simulate_extract
from evalqc.errors import SettingsError
from evalqc.flows.launch import NIGHTLY_MODULES, call_nightly
from evalqc.flows.runtime.server import orchestration
from evalqc.followup.actions import record_action
from evalqc.study.cases.fold import read_cases
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.settings import Study, load_study
from evalqc.study.words import day, listing
from evalqc.tasks.summary import Summary

REPAIRED_ON, LOG_BEGINS = dt.date(2025, 5, 15), dt.date(2025, 5, 16)
FAULTS = (
    Fault("A07", 10, start=dt.date(2025, 4, 1), end=REPAIRED_ON),
    Fault("A07", -10, start=dt.date(2025, 9, 1)),
    Fault("A14", 15, start=dt.date(2025, 8, 1), ears="L", frequencies=(4000, 8000)),
    Fault("A11", pattern="rounding", start=dt.date(2025, 8, 15)),
)
# Too small and too brief for participants to show.
SMALL_FAULT = Fault("A03", 5, start=dt.date(2025, 7, 1), end=dt.date(2025, 7, 4))
_OF_DEVICES = (SMALL_FAULT, FAULTS[2])  # since the log began; the others lie with people

Say = Callable[[str], None]


def create_study(folder: Path) -> Study:
    if taken := [name for name in ("study.toml", "extracts", "checks.csv", "qc") if (folder / name).exists()]:
        raise SettingsError(f"{folder} already holds {listing(taken)}. Give the demo a new folder.")
    try:
        (folder / "extracts").mkdir(parents=True)
    except OSError as error:
        raise SettingsError(f"{folder} cannot be made: {error.strerror}. Give the demo another folder.") from None
    (folder / "study.toml").write_text(STUDY_FILE)
    return load_study(folder / "study.toml")


def tell_story(study: Study, say: Say) -> list[Summary]:
    extract = simulate_extract(seed=1, faults=[*FAULTS, SMALL_FAULT])
    days = pd.date_range(LOG_BEGINS, extract["test_date"].max())
    log = simulate_log(sorted(set(extract["audiometer"])), days, seed=1, faults=_OF_DEVICES)
    say(f"A simulated study: {len(extract):,} participants, 20 audiologists, one year. Planted faults:")
    for fault in sorted([*FAULTS, SMALL_FAULT], key=lambda fault: fault.start):
        say(f"  {_describe(fault)}")
    say("")

    def night(date: str) -> Summary:
        extract[extract["test_date"] <= date].to_csv(study.folder / "extracts" / f"{date}.csv", index=False)
        if date >= LOG_BEGINS.isoformat():
            log[log["test_date"] <= date].to_csv(study.folder / "checks.csv", index=False)
        return _run(study, dt.date.fromisoformat(date), say)

    with orchestration(preload=NIGHTLY_MODULES):
        nights = list(map(night, ("2025-03-28", "2025-05-06", "2025-05-07", "2025-05-14")))
        _repair(study, FAULTS[0], say)
        study.file.write_text(STUDY_FILE + LOG_SECTION)
        say(f"{LOG_BEGINS}  From now on, each audiometer is checked every morning, and the log of checks is read too")
        nights.append(night("2025-07-04"))
        _repair(study, SMALL_FAULT, say)
        return [*nights, night("2025-11-14")]


def _run(study: Study, date: dt.date, say: Say) -> Summary:
    night = call_nightly(study, as_of=date)
    if night.error or night.summary is None:
        raise night.error or SettingsError("The demo's run was skipped.")
    flagged, alerts = [*night.summary["flagged"], *night.summary["flagged_devices"]], night.summary["alerts"]
    verdict = f"flagged {listing(flagged)}" if flagged else "nobody flagged"
    say(f"{date}  {night.summary['rows_read']:,} participants, {verdict}{'' if alerts else ', no alert'}")
    for alert in alerts:
        say(f"{'':12}Alert: {alert['subject']}")
    return night.summary


def _repair(study: Study, fault: Fault, say: Say) -> None:
    store, today = ScreenedStore.open(study), fault.end
    for case in read_cases(store.ledger):
        if case.state == "open":
            record_action(store, case.number, "acknowledge", today=today, by="simulated staff")
            why = f"Simulated check: output was {fault.shift} dB low"
            record_action(store, case.number, "check", today=today, finding="device-fault", why=why, fixed_on=today)
            record_action(store, case.number, "close", today=today, why="Recalibrated")
            say(f"{today}  Staff acknowledge case {case.number}, find a device fault, repair it and close the case")


def _describe(fault: Fault) -> str:
    if fault.pattern:
        return f"{fault.audiologist}: no shift, but a pattern ({fault.pattern}), from {day(fault.start)}"
    place = (
        f", left ear at {listing([f'{hertz // 1000}' for hertz in fault.frequencies])} kHz" if fault.ears == "L" else ""
    )
    until = f" until its repair on {day(fault.end)}" if fault.end != dt.date.max else ""
    return f"{fault.audiologist}: {fault.shift:+} dB{place}, from {day(fault.start)}{until}"
