"""What the data manager does to a store between runs: prune, restore, begin again, pause and close out."""

import datetime as dt
import hashlib
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from evalqc.errors import AuditError, SettingsError
from evalqc.followup.archive.contents import build_archive
from evalqc.followup.archive.loose_ends import list_loose_ends
from evalqc.followup.exports.files import new_file
from evalqc.study.cases.fold import runs_needed_by_cases
from evalqc.study.privacy.erased_list import ErasedList
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.settings import Study
from evalqc.study.settings.alerts import site_key
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.folder import Store
from evalqc.study.store.history import last_complete_run
from evalqc.study.store.ledger import Entry
from evalqc.study.store.life import ARCHIVED, CLOSED_OUT, PAUSED, RESUMED, Pause, closing_out
from evalqc.study.store.manifest import Manifest
from evalqc.study.store.names import renames_since
from evalqc.study.store.pending import finish_amendment
from evalqc.study.store.restores import record_restore
from evalqc.study.store.retention import Pruning, plan_pruning, prune_runs
from evalqc.study.store.verification import verify_store
from evalqc.study.store.witness import witnessed_head
from evalqc.study.words import listing
from evalqc.tasks.lifecycle import recover_crashed_runs, redraw_index


@dataclass(frozen=True)
class CloseOut:
    sha256: str  # of the archive
    ledger_head: str  # of the entry that ended the study
    still_open: list[str]
    problems: list[str]  # that `verify` has found; the archive names them too


def prune_store(store: Store, study: Study, *, keep_days: int | None, dry_run: bool) -> Pruning:
    """`keep_days` takes the place of the study's own."""
    settings = study.store if keep_days is None else study.store.model_copy(update={"keep_days": keep_days})
    if dry_run:
        return plan_pruning(store, settings, runs_needed_by_cases(store.ledger))
    with store.between_runs():
        recover_crashed_runs(store, study)
        pruning = plan_pruning(store, settings, runs_needed_by_cases(store.ledger))
        prune_runs(store, pruning)
        redraw_index(store, study)
    return pruning


def accept_restore(store: Store, *, why: str, by: str | None, heads: Collection[str], accept_missing: bool) -> Entry:
    require_reason(why)
    with store.between_runs():
        finish_amendment(store)
        result = verify_store(store)
        if len(result.problems) > len(result.removed) or (result.removed and not accept_missing):
            refusal = (
                "The restored store does not verify, so nothing was recorded. Restore the backup into an empty folder. "
                "Files that are gone for good can be recorded with --accept-missing; edited or added ones cannot."
            )
            raise AuditError("\n".join([refusal, *result.problems]))
        return record_restore(store.ledger, why=why, by=by, heads=heads, lost_files=result.removed)


def begin_new_store(study: Study, *, why: str, by: str | None) -> Entry:
    require_reason(why)
    if Store.exists(study):
        raise SettingsError(f"There is a store at {study.store_path}. Move it away, or set another store.path.")
    earlier = witnessed_head(study)
    store = ScreenedStore.open_for_writing(study, afresh=True)
    return store.ledger.append("started_afresh", by=by, why=why, head=earlier)


def pause_study(store: Store, study: Study, *, until: dt.date, site: str | None, why: str, by: str | None) -> Pause:
    require_reason(why)
    last_run, today = last_complete_run(store.ledger), study.schedule.today()
    if until < min(last_run.as_of if last_run else today, today):
        raise SettingsError(f"{until} has passed. Give --until the last day on which no new data is expected.")
    pause = Pause(None if site is None else _site_called(site, store), until)
    store.ledger.append(PAUSED, site=pause.site, until=until, by=by, why=why)
    return pause


def close_out_study(store: Store, study: Study, output: Path, *, why: str, by: str | None) -> CloseOut:
    """Given again, it writes a new archive with whatever has been recorded since."""
    require_reason(why)
    if output.suffix.lower() != ".zip":
        raise SettingsError("The archive is a zip file. End the name after --output in .zip.")
    ErasedList.read(store, study)  # refuses if erased ids could not be kept out of the archive
    with store.between_runs(), new_file(store, output) as file:
        recover_crashed_runs(store, study)
        verification, loose_ends = verify_store(store), list_loose_ends(store, study)
        end = store.ledger.append(CLOSED_OUT, by=by, why=why, still_open=loose_ends, awaits_archive=True)
        file.write(archive := build_archive(store, study, loose_ends, verification))
        file.flush()
        os.fsync(file.fileno())
        digest = hashlib.sha256(archive).hexdigest()
        store.ledger.append(ARCHIVED, sha256=digest)  # only this ends the study
    return CloseOut(digest, end.head, loose_ends, verification.problems)


def resume_study(store: Store, *, why: str, by: str | None) -> Entry:
    require_reason(why)
    with store.ledger.writing():
        if closing_out(store.ledger) is None:
            raise SettingsError("The study is not closed out. To end a pause early, pause again until today.")
        return store.ledger.append(RESUMED, by=by, why=why)


def require_reason(why: str) -> None:
    if not why.strip():
        raise SettingsError("--why is empty. Give the reason, for the ledger.")


def _site_called(name: str, store: Store) -> str:
    """As the extract spells it today. One that has left the extract still has its pace."""
    sites: set[str] = set()
    if run := last_complete_run(store.ledger):
        folder, renamed = store.runs / run.run_id, renames_since(store.ledger, run.run_id).get("site", {})
        known = {
            *read_table(folder, "measurements", ["site"])["site"].dropna().unique(),
            *Manifest.read(folder).site_paces,
        }
        sites = {renamed.get(site, site) for site in known}
    for site in sites:
        if site_key(site) == site_key(name):
            return site
    choices = f"Give one of: {listing(sorted(sites))}." if sites else "Leave --site out to pause the whole study."
    raise SettingsError(f"The last complete run has no such site. {choices}")
