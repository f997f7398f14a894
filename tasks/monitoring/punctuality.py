"""Whether the runs that a schedule calls for have happened."""

import datetime as dt
from contextlib import suppress
from zoneinfo import ZoneInfo

from cronsim import CronSim
from filelock import Timeout

from evalqc.followup.alerts.delivery import deliver
from evalqc.followup.alerts.planning import queue_trouble
from evalqc.study.settings import Study
from evalqc.study.store.folder import RUN_LOCK, Store
from evalqc.study.store.history import current_runs
from evalqc.study.store.life import RESUMED, closing_out
from evalqc.tasks.lifecycle import recover_crashed_runs

OVERDUE_AFTER = dt.timedelta(hours=2)

_MOST_TRIES = 3


def last_due(study: Study, before: dt.datetime) -> dt.datetime:
    """As in Prefect, a time that the clocks repeat comes once, and one that they skip comes an hour later."""
    zone = ZoneInfo(study.schedule.timezone)
    local = before.astimezone(zone)
    start = local.replace(tzinfo=None) + dt.timedelta(hours=local.fold, minutes=1)  # too late, if anything
    times = (wall.replace(tzinfo=zone).astimezone(dt.UTC) for wall in CronSim(study.schedule.cron, start, reverse=True))
    return next(time for time in times if time < before).astimezone(zone)


def has_run_since(store: Store, due: dt.datetime) -> bool:
    """A run that was cut off does not count, nor one that was made as of an earlier day."""
    return any(
        run.started_at >= due and run.status not in ("running", "crashed") and (due.date() - run.as_of).days <= 1
        for run in current_runs(store.ledger)
    )


def missed_run(store: Store, study: Study, now: dt.datetime) -> dt.datetime | None:
    """The latest scheduled time that passed without a run since the study was first run or served.

    A run that is killed for memory can take `serve` with it, and so would each catch-up: hence a limit on the tries.
    """
    due = last_due(study, now)
    cut_off = sum(run.started_at >= due and run.status in ("running", "crashed") for run in current_runs(store.ledger))
    return due if _is_owed(store, due) and cut_off < _MOST_TRIES else None


def _is_owed(store: Store, due: dt.datetime) -> bool:
    beginnings = [*store.ledger.entries()[:1], *store.ledger.of_kind(RESUMED)]
    if not beginnings or beginnings[-1].at > due or closing_out(store.ledger):
        return False
    return not has_run_since(store, due)


def is_idle(store: Store) -> bool:
    with suppress(Timeout), store.lock(RUN_LOCK).acquire(blocking=False):
        return True
    return False


def was_cut_off(store: Store) -> bool:
    """Whether a run has not been sealed, although no process is at work on it any more."""
    with suppress(Timeout, OSError), store.lock(RUN_LOCK).acquire(blocking=False):
        return any(run.status == "running" for run in current_runs(store.ledger))
    return False


def keep_watch(store: Store, study: Study, *, since: dt.datetime, now: dt.datetime) -> int:
    """Tell staff at once of a run that died, hangs or never started. Returns how many had died."""
    queued, crashed = len(store.ledger.of_kind("alert_queued")), 0
    with suppress(Timeout), store.lock(RUN_LOCK).acquire(blocking=False):
        crashed = recover_crashed_runs(store, study)
    due = last_due(study, now - OVERDUE_AFTER)
    if now - OVERDUE_AFTER >= since and _is_owed(store, due):
        reason = (
            f"No run has finished since the one that was due at {due:%Y-%m-%d %H:%M %Z}. Look at the run in Prefect's "
            "UI, and restart `evalqc serve`."
        )
        queue_trouble(store, study, "run_overdue", reason, day=study.schedule.today(), run_id=None)
    if len(store.ledger.of_kind("alert_queued")) > queued:
        deliver(store, study)
    return crashed
