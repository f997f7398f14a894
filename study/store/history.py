"""The runs of a study, as the ledger tells them."""

import datetime as dt
from dataclasses import dataclass

from evalqc.errors import SettingsError
from evalqc.study.store.ledger import Ledger
from evalqc.study.store.manifest import Status

# What `run_finished` repeats from the manifest, so that listing runs never has to open their folders.
LISTED = {
    "status",
    "failure",
    "unchanged",
    "rows_read",
    "flagged",
    "flagged_devices",
    "flagged_sites",
    "untested_outcomes",
}


@dataclass(kw_only=True)
class RunRecord:
    """A run without `manifest_sha256` is unsealed: still going, or killed and not yet recovered."""

    run_id: str
    started_at: dt.datetime
    actor: str
    as_of: dt.date
    status: Status = "running"
    failure: str | None = None
    unchanged: bool = False
    rows_read: int = 0
    flagged: tuple[str, ...] = ()
    flagged_devices: tuple[str, ...] = ()
    flagged_sites: tuple[str, ...] = ()
    untested_outcomes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    finished_at: dt.datetime | None = None
    manifest_sha256: str | None = None


def read_runs(ledger: Ledger) -> list[RunRecord]:
    """Oldest first."""
    runs: dict[str, RunRecord] = {}
    for entry in ledger.of_kind("run_started", "run_finished"):
        run_id = entry.data["run_id"]
        if entry.kind == "run_started":
            as_of = dt.date.fromisoformat(entry.data["as_of"])
            runs[run_id] = RunRecord(run_id=run_id, started_at=entry.at, actor=entry.actor, as_of=as_of)
        else:
            runs[run_id].finished_at = entry.at
            for name in {*LISTED, "warnings", "manifest_sha256"} & entry.data.keys():  # older entries list less
                value = entry.data[name]
                setattr(runs[run_id], name, tuple(value) if isinstance(value, list | dict) else value)
    return list(runs.values())


def last_complete_run(ledger: Ledger) -> RunRecord | None:
    return next((run for run in reversed(read_runs(ledger)) if run.status == "complete"), None)


def find_run(ledger: Ledger, name: str) -> RunRecord:
    """By id, by its start or end where that is unique, or `latest`."""
    runs = read_runs(ledger)
    matches = (
        runs[-1:] if name == "latest" else [r for r in runs if r.run_id.startswith(name) or r.run_id.endswith(name)]
    )
    if len(matches) == 1:
        return matches[0]
    problem = f"{len(matches)} runs match" if matches else "No run matches"
    raise SettingsError(f"{problem} `{name}`. Give an id from `evalqc history`, or `latest`.")
