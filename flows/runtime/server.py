"""The Prefect server that flows report to: the user's own, or one started on loopback behind a password."""

import importlib
import os
import secrets
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

import httpx
from filelock import FileLock
from prefect.context import SettingsContext, get_settings_context
from prefect.settings import get_current_settings

from evalqc.errors import EvalqcError
from evalqc.flows.runtime.imports import lasting_objects
from evalqc.flows.runtime.processes import child
from evalqc.flows.runtime.progress import report_stage
from evalqc.study.settings.network import bypass_proxy_for_loopback
from evalqc.study.words import capitalised

_START_SECONDS = 300
_DRAIN_SECONDS = 30
_URL_VARIABLE = "PREFECT_API_URL"
_DATABASE = "prefect.db"
_DATABASE_VARIABLES = [
    f"PREFECT_{part}_DATABASE_{name}" for part in ("SERVER", "API") for name in ("CONNECTION_URL", "DRIVER")
]


class ServerError(EvalqcError):
    """The Prefect server cannot be started or reached."""


@dataclass(frozen=True)
class Server:
    port: int
    password: str = field(repr=False)
    process: subprocess.Popen[bytes]

    @property
    def environment(self) -> dict[str, str]:
        """What a client needs to use this server."""
        return {"PREFECT_API_URL": api_url(self.port), "PREFECT_API_AUTH_STRING": self.password}


@dataclass(frozen=True)
class ChosenServer:
    """`address` holds no password or path. `source` is None when the environment names the server."""

    url: str
    address: str
    source: str | None

    def __str__(self) -> str:
        return f"the Prefect server at {self.address}, named by {self.source or _URL_VARIABLE}"

    @property
    def way_out(self) -> str:
        return f"To run without it, {f'set {_URL_VARIABLE} to nothing' if self.source else f'unset {_URL_VARIABLE}'}."


def chosen_server() -> ChosenServer | None:
    """That server learns the evaluators' names, so users must know which it is, and why."""
    context = get_settings_context()
    if not (url := context.settings.api.url):
        return None
    if os.environ.get(_URL_VARIABLE):
        return ChosenServer(url, _address(url), None)
    if url in context.profile.settings.values():
        return ChosenServer(url, _address(url), f'your Prefect profile "{context.profile.name}"')
    return ChosenServer(url, _address(url), f"a .env, prefect.toml or pyproject.toml file in {Path.cwd()}")


def api_url(port: int) -> str:
    return f"http://127.0.0.1:{port}/api"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def orchestration(preload: Sequence[str] = ()) -> Iterator[None]:
    """Run flows on the configured server, or else on a temporary one. `preload` is imported while that starts."""
    with ExitStack() as stack:
        if chosen := chosen_server():
            if chosen.source:  # before anything is sent: it may have been set up for other work
                print(f"Using {chosen}. It will hold the evaluators' names. {chosen.way_out}", file=sys.stderr)
            report_stage(f"Joining {chosen}")
            check_server(chosen)
            _import_all(preload)
        else:
            report_stage("Starting a temporary Prefect server")
            server = stack.enter_context(start_server(free_port(), dedicated=False, preload=preload))
            stack.enter_context(connected(server.environment))
        stack.callback(_drain_events)
        yield


@contextmanager
def start_server(
    port: int, *, dedicated: bool, password: str | None = None, preload: Sequence[str] = ()
) -> Iterator[Server]:
    """Only a dedicated server has a UI and fires schedules."""
    bypass_proxy_for_loopback()
    password = password or f"evalqc:{secrets.token_urlsafe(24)}"
    home = get_current_settings().home
    folder = home / "evalqc"  # the rest of Prefect's home may hold the user's other work
    for each in (home, folder):
        each.mkdir(mode=0o700, parents=True, exist_ok=True)
    environment = {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_API_AUTH_STRING": password,
        "PREFECT_API_AUTH_STRING": password,
        "PREFECT_API_URL": api_url(port),
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": f"http://127.0.0.1:{port}",
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_ENABLED": str(dedicated),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(folder / "ui"),  # the default, inside the package, may be read-only
        "PREFECT_SERVER_MEMO_STORE_PATH": str(folder / "memo_store.toml"),
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": str(dedicated),
        "PREFECT__SERVER_FINAL": "1",
        **({} if dedicated else {"PREFECT__SERVER_EPHEMERAL": "1"}),
    }
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile())
        # Two servers that create the same database at once corrupt each other's migrations.
        with FileLock(folder / "start.lock"):
            environment |= own_database(folder, home)
            process = stack.enter_context(
                child("evalqc.flows.runtime.server_process", [str(port)], environment=environment, output=log)
            )
            _import_all(preload)
            if not _wait_until_listening(process, port):
                log.seek(0)
                raise ServerError(
                    f"The Prefect server did not start on port {port} ({_last_error(log.read())}). Check that the port "
                    f"is free, and that {folder} is writable and has room. If Prefect refuses the database there, "
                    "delete that folder: only the history in Prefect's UI is lost."
                )
        yield Server(port, password, process)


@contextmanager
def connected(environment: dict[str, str]) -> Iterator[None]:
    """Point Prefect at a server, in this process and in its children."""
    earlier = {name: os.environ.get(name) for name in environment}
    os.environ.update(environment)
    try:
        context = get_settings_context()
        with SettingsContext(profile=context.profile, settings=type(context.settings)()):
            yield
    finally:
        for name, value in earlier.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def check_server(chosen: ChosenServer) -> None:
    from prefect.client.orchestration import get_client

    bypass_proxy_for_loopback(chosen.url)
    try:
        with get_client(sync_client=True) as client:
            client.hello()
    except httpx.HTTPStatusError as error:
        refused = error.response.status_code in (401, 403)
        remedy = "Set PREFECT_API_AUTH_STRING to its user:password" if refused else "Check that the URL ends in /api"
        raise ServerError(f"{capitalised(str(chosen))}, answered {error.response.status_code}. {remedy}.") from None
    except (httpx.HTTPError, httpx.InvalidURL, RuntimeError):
        raise ServerError(f"{capitalised(str(chosen))}, does not answer. Start it. {chosen.way_out}") from None


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _import_all(modules: Sequence[str]) -> None:
    with lasting_objects() if modules else nullcontext():
        for module in modules:
            importlib.import_module(module)


def _wait_until_listening(process: subprocess.Popen[bytes], port: int) -> bool:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if is_listening(port):  # uvicorn binds only once the application has started
            return True
        time.sleep(0.05)
    return False


def _last_error(log: bytes) -> str:
    """The exception's type alone: its text could hold a database URL."""
    kinds = [line.split(":")[0] for line in log.decode(errors="replace").splitlines() if "Error:" in line]
    return next((kind for kind in reversed(kinds) if " " not in kind), "no reason given")


def _drain_events() -> None:
    """Task records travel as events in the background; send them before the process or the server ends."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=_DRAIN_SECONDS, at_exit=False)
    APILogWorker.drain_all(timeout=_DRAIN_SECONDS, at_exit=False)


def _address(url: str) -> str:
    try:
        parts = httpx.URL(url)
    except httpx.InvalidURL:
        return "an address that cannot be read"
    return f"{parts.scheme}://{parts.netloc.decode()}" if parts.host else "an address that cannot be read"


def own_database(folder: Path, home: Path) -> dict[str, str]:
    """The server's setting. It migrates its database, so that is never one which a profile names for other work."""
    if any(map(os.environ.get, _DATABASE_VARIABLES)):
        return {}
    note = home / "evalqc-copied"  # outside the folder, so that deleting that gives an empty database
    if not ((folder / _DATABASE).exists() or note.exists()) and _carry_over(home / _DATABASE, folder / _DATABASE):
        note.touch()
    return {"PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{folder / _DATABASE}"}


def _carry_over(shared: Path, own: Path) -> bool:
    """Earlier releases used Prefect's default database. If it holds only evalqc's flows, go on from a copy of it."""
    partial = own.with_suffix(".partial")
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{shared.absolute().as_uri()}?mode=ro", uri=True)) as source:
        flows = [name for (name,) in source.execute("SELECT name FROM flow")]
        if flows and all(name.startswith("evalqc-") for name in flows):
            with closing(sqlite3.connect(partial)) as copy:
                source.backup(copy)
            partial.replace(own)
    return own.exists()
