"""Serve the pages from a thread, for as long as a block runs."""

import ipaddress
import os
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

import uvicorn

from evalqc.errors import SettingsError
from evalqc.followup.access.gate import Gate, check_access_settings
from evalqc.followup.access.links import KEY_PARAMETER, root_of, slug_of
from evalqc.study.settings import Study
from evalqc.study.settings.web import DEFAULT_HOST, DEFAULT_PORT, Web
from evalqc.study.store.folder import Store
from evalqc.web.app import Application
from evalqc.web.guards import LOOPBACK_NAMES

_MOST_CONNECTIONS = 256
_LARGEST_HEAD = 32_768  # bytes, with room for the cookies of a single sign-on
_FINISH_SECONDS = 10


class Pages(NamedTuple):
    address: str
    sign_in_link: str
    is_private: bool  # reachable from this machine alone
    thread: threading.Thread


@contextmanager
def serving(
    studies: Sequence[Study], log: Callable[[str], None], *, host: str | None = None, port: int | None = None
) -> Iterator[Pages]:
    """Host and port default to those of the studies' [web] sections; port 0 takes any that is free."""
    _check_studies(studies)
    sections = [study.web for study in studies if study.web]
    host = host or _agreed("host", {web.host for web in sections}) or DEFAULT_HOST
    port = int(_agreed("port", {str(_port_of(web)) for web in sections}) or DEFAULT_PORT) if port is None else port
    hosts = {*LOOPBACK_NAMES, host.lower(), *(urlsplit(web.url).hostname or "" for web in sections)} - {"0.0.0.0", "::"}
    gate = Gate()
    config = uvicorn.Config(
        Application(studies, gate, hosts, log),
        interface="asgi3",
        access_log=False,  # a first visit has its key in the address
        log_config=None,
        http="h11",
        ws="none",
        lifespan="off",
        proxy_headers=False,
        server_header=False,
        limit_concurrency=_MOST_CONNECTIONS,
        h11_max_incomplete_event_size=_LARGEST_HEAD,
        timeout_graceful_shutdown=_FINISH_SECONDS,
    )
    server = uvicorn.Server(config)
    with _listen(host, port) as listener:
        bound, port = ipaddress.ip_address(listener.getsockname()[0]), listener.getsockname()[1]
        name = host if not bound.is_unspecified else "::1" if bound.version == 6 else DEFAULT_HOST
        address = f"http://{f'[{name}]' if ':' in name else name}:{port}"
        start = f"{root_of(studies[0])}/" if len(studies) == 1 else f"{_shared_base(studies)}/"
        thread = threading.Thread(target=server.run, args=([listener],), name="pages", daemon=True)
        thread.start()
        try:
            yield Pages(address, f"{address}{start}?{KEY_PARAMETER}={gate.terminal_key()}", bound.is_loopback, thread)
        finally:
            server.should_exit = True
            thread.join()


def _check_studies(studies: Sequence[Study]) -> None:
    seen: dict[str, Study] = {}
    for study in studies:
        check_access_settings(study)
        Store.refuse_foreign(study)
        if (other := seen.setdefault(slug_of(study), study)) is not study:
            raise SettingsError(
                f"{other.file} and {study.file} would both be served at /{slug_of(study)}/. Give one another `name`."
            )


def _shared_base(studies: Sequence[Study]) -> str:
    bases = {root_of(study).rpartition("/")[0] for study in studies}
    return bases.pop() if len(bases) == 1 else ""


def _port_of(web: Web) -> int:
    """A plain http address with a port has no proxy in front, so that port is the server's own."""
    url = urlsplit(web.url)
    return web.port or (url.scheme == "http" and url.port) or DEFAULT_PORT


def _agreed(setting: str, values: set[str]) -> str | None:
    if len(values) > 1:
        raise SettingsError(
            f"The studies' pages share one server, but their web.{setting} differs: {', '.join(sorted(values))}. "
            "Give them the same."
        )
    return values.pop() if values else None


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise SettingsError(
            f"The pages cannot be served on {host}, port {port}: {reason}. "
            "Choose another with `host` and `port` under [web], or with `evalqc web --host --port`."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each kept-alive request waits for a late ACK
    return listener
