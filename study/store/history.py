"""The runs of a study, as the ledger tells them."""

import datetime as dt
from dataclasses import dataclass, field

from evalqc.errors import SettingsError
from evalqc.study.store.ledger import Ledger
from evalqc.study.store.manifest import Status, subjects_named
from evalqc.study.subject import Subject

# What `run_finished` repeats from the manifest, so that listing runs never has to open their folders.
LISTED = {
    "status",
    "failure",
    "unchanged",
    "rows_read",
    "flagged",
    "flagged_devices",
    "flagged_sites",
    "flagged_study",
    "untested_outcomes",
}

LOOKS_BACK = "It looks back to an earlier day than the latest run, so it changed no case and sent no alert."


@dataclass(kw_only=True)
class RunRecord:
    """A run without `manifest_sha256` is unsealed: still going, or killed and not yet recovered."""

    run_id: str
    started_at: dt.datetime
    actor: str
    as_of: dt.date
    first_entry: int = 0  # the numbers of the ledger entries that began and sealed it
    last_entry: int | None = None
    looks_back: bool = False  # it was made as of an earlier day than a run before it
    status: Status = "running"
    failure: str | None = None
    unchanged: bool = False
    rows_read: int = 0
    flagged: tuple[str, ...] = ()
    flagged_devices: tuple[str, ...] = ()
    flagged_sites: tuple[str, ...] = ()
    flagged_study: bool = False
    untested_outcomes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    warned_sites: dict[str, list[str]] = field(default_factory=dict)  # by kind, for warnings about some sites only
    finished_at: dt.datetime | None = None
    manifest_sha256: str | None = None

    @property
    def is_backdated(self) -> bool:
        return (self.started_at.date() - self.as_of).days > 1

    @property
    def flagged_subjects(self) -> list[Subject]:
        return subjects_named(self.flagged, self.flagged_devices, self.flagged_sites, study=self.flagged_study)


def read_runs(ledger: Ledger) -> list[RunRecord]:
    """Oldest first."""
    runs: dict[str, RunRecord] = {}
    for entry in ledger.of_kind("run_started", "run_finished"):
        run_id = entry.data["run_id"]
        if entry.kind == "run_started":
            as_of = dt.date.fromisoformat(entry.data["as_of"])
            runs[run_id] = RunRecord(run_id=run_id, started_at=entry.at, actor=entry.actor, as_of=as_of)
            runs[run_id].first_entry, runs[run_id].looks_back = entry.number, entry.data.get("looks_back", False)
        else:
            runs[run_id].finished_at, runs[run_id].last_entry = entry.at, entry.number
            runs[run_id].warned_sites = entry.data.get("warned_sites", {})
            for name in {*LISTED, "warnings", "manifest_sha256"} & entry.data.keys():  # older entries list less
                value = entry.data[name]
                setattr(runs[run_id], name, tuple(value) if isinstance(value, list | dict) else value)
    return list(runs.values())


def current_runs(ledger: Ledger) -> list[RunRecord]:
    """Those that each gave the study's state in their turn. A run that looks back is only a record."""
    return [run for run in read_runs(ledger) if not run.looks_back]


def last_complete_run(ledger: Ledger) -> RunRecord | None:
    return next((run for run in reversed(current_runs(ledger)) if run.status == "complete"), None)


def is_look_back(ledger: Ledger, as_of: dt.date | None, today: dt.date) -> bool:
    """A run that was dated in the future, by a wrong clock, does not make the real days past."""
    last = last_complete_run(ledger)
    return bool(as_of and last and as_of < last.as_of <= today + dt.timedelta(days=1) and as_of < today)


def find_run(ledger: Ledger, name: str) -> RunRecord:
    """By id, by its start or end where that is unique, or `latest`."""
    if name == "latest":
        matches = current_runs(ledger)[-1:]
    else:
        matches = [run for run in read_runs(ledger) if run.run_id.startswith(name) or run.run_id.endswith(name)]
    if len(matches) == 1:
        return matches[0]
    problem = f"{len(matches)} runs match" if matches else "No run matches"
    raise SettingsError(f"{problem} `{name}`. Give an id from `evalqc history`, or `latest`.")
