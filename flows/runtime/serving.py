"""Keep studies on their schedules: a Prefect server, a process that executes the runs, and a watch over both."""

import datetime as dt
import hashlib
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import Timeout
from prefect.settings import get_current_settings

from evalqc.errors import EvalqcError, SettingsError
from evalqc.flows.dashboard import show_crashes
from evalqc.flows.runtime.cron import schedule_for_prefect
from evalqc.flows.runtime.processes import child
from evalqc.flows.runtime.server import (
    ChosenServer,
    ServerError,
    api_url,
    check_server,
    chosen_server,
    connected,
    is_listening,
    start_server,
)
from evalqc.followup.alerts.delivery import send_unrecorded
from evalqc.followup.alerts.targets import target_doubts, target_problems
from evalqc.study.settings import Study, load_study
from evalqc.study.store.folder import Store
from evalqc.study.store.witness import refuse_missing_store
from evalqc.tasks.guard import safe_error
from evalqc.tasks.lifecycle import record_failed_start
from evalqc.tasks.monitoring.punctuality import is_idle, keep_watch

_WATCH_SECONDS = 5
_FINISH_SECONDS = 45
# A service's log is where its operator looks first, so each run's steps show there.
_LOGGING = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "INFO"}

Say = Callable[[str], None]
Processes = dict[str, subprocess.Popen[bytes]]

_told_on: dict[Path, str] = {}


def serve_studies(studies: Sequence[Study], port: int, say: Say, pages: AbstractContextManager[None]) -> None:
    """Returns on SIGTERM or Ctrl-C. `pages` serves the staff's pages meanwhile."""
    for study in studies:
        schedule_for_prefect(study.schedule)  # refused here, where the user sees it
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    with ExitStack() as stack:
        stores = [stack.enter_context(_claim_store(study)) for study in studies]
        try:
            stack.enter_context(pages)
            processes = stack.enter_context(_start_or_join_server(port, say))
            files = [str(study.file) for study in studies]
            processes["scheduler"] = stack.enter_context(
                child("evalqc.flows.runtime.scheduler_process", files, environment=_LOGGING)
            )
            for study in studies:
                say(f'Serving {study.name} on "{study.schedule.cron}", {study.schedule.timezone}.')
                for warning in (*target_problems(study), *target_doubts(study)):
                    say(f"Warning: {warning}")
            _watch_studies(list(zip(studies, stores, strict=True)), processes, stopping)
        except EvalqcError as error:  # whatever ends `serve` ends the nightly checks, so staff must hear
            for study in studies:
                record_failed_start(study, error)
            raise
        deadline = time.monotonic() + _FINISH_SECONDS
        while not all(map(is_idle, stores)) and time.monotonic() < deadline:
            time.sleep(0.2)
    say("Stopped.")


@contextmanager
def _claim_store(study: Study) -> Iterator[Store]:
    try:
        store = Store.open_for_writing(study)
    except (EvalqcError, OSError) as error:
        _tell_once_a_day(study, error)
        raise
    with ExitStack() as stack:
        try:
            stack.enter_context(store.lock("serve").acquire(blocking=False))
        except Timeout:
            raise SettingsError(
                f"The store of {study.name} is being served already. Stop that, or set another store.path."
            ) from None
        store.ledger.append("serving_started", cron=study.schedule.cron, timezone=study.schedule.timezone)
        yield store
        store.ledger.append("serving_stopped")


@contextmanager
def _start_or_join_server(port: int, say: Say) -> Iterator[Processes]:
    password = os.environ.get("PREFECT_SERVER_API_AUTH_STRING") or os.environ.get("PREFECT_API_AUTH_STRING")
    if chosen := chosen_server():
        say(f"Using {chosen}. {chosen.way_out}")
        check_server(chosen)
        yield {}
    elif is_listening(port):
        if not password:
            raise ServerError(
                f"Port {port} is in use. Choose another with --port; or, to join a Prefect server there, set "
                "PREFECT_API_AUTH_STRING to its user:password."
            )
        with connected({"PREFECT_API_URL": api_url(port), "PREFECT_API_AUTH_STRING": password}):
            chosen = ChosenServer(api_url(port), f"http://127.0.0.1:{port}", "--port")
            check_server(chosen)
            say(f"Using {chosen}, which was running already.")
            yield {}
    else:
        with start_server(port, dedicated=True, password=password) as server, connected(server.environment):
            sign_in = "" if password else " To sign in, restart with PREFECT_API_AUTH_STRING set to a user:password."
            say(f"Prefect's UI is at http://127.0.0.1:{port}.{sign_in}")
            yield {"server": server.process}


def _watch_studies(served: list[tuple[Study, Store]], processes: Processes, stopping: threading.Event) -> None:
    since = dt.datetime.now(dt.UTC)
    while not stopping.wait(_WATCH_SECONDS):
        for name, process in processes.items():
            if process.poll() is not None and not stopping.wait(1):  # a service manager may signal all at once
                raise ServerError(f"The Prefect {name} ended, so no run is scheduled. Restart `evalqc serve`.")
        for study, store in served:
            with suppress(EvalqcError):  # while the file does not load, its last good settings still reach staff
                study = load_study(study.file).model_copy(update={"schedule": study.schedule})
            try:
                refuse_missing_store(study)
                if keep_watch(store, study, since=since, now=dt.datetime.now(dt.UTC)):
                    show_crashes(study)
            except Exception as error:  # trouble with one store must not stop the other studies
                _tell_once_a_day(study, error)


def _tell_once_a_day(study: Study, error: Exception) -> None:
    """The store cannot remember that it was told, and a service manager may restart `serve` every minute."""
    today = str(study.schedule.today())
    note = get_current_settings().home / f"evalqc-told-{hashlib.sha256(bytes(study.file)).hexdigest()[:12]}"
    with suppress(OSError):
        _told_on.setdefault(study.file, note.read_text())
    if _told_on.get(study.file) != today:
        _told_on[study.file] = today
        send_unrecorded(study, str(safe_error(error)))
        with suppress(OSError):
            note.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            note.write_text(today)
