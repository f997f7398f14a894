"""How evalqc reaches other machines: whose certificates it trusts, and that loopback never goes through a proxy."""

import ipaddress
import os
import ssl
import threading
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import certifi
import httpx
import truststore
import urllib3.connection

from evalqc.errors import SettingsError
from evalqc.study.settings import Study

CERTIFICATE_REMEDY = "Ask IT for your institution's root certificate, and name its file as `ca_file` under [network]."

_LOOPBACK = ("localhost", "127.0.0.1", "127.0.0.0/8", "::1")  # only some libraries understand a range
_LIBRARY_DEFAULTS = threading.RLock()


def http_client(study: Study, url: str) -> httpx.Client:
    """A client for this one address. It follows no redirect."""
    return httpx.Client(verify=tls_context(study), trust_env=not is_loopback(url))


@contextmanager
def network_of(study: Study) -> Iterator[None]:
    """The same rules for Apprise, which cannot be handed a client: for its webhooks (requests) and its mail."""
    bypass_proxy_for_loopback()
    with _LIBRARY_DEFAULTS:
        for_mail, for_webhooks = ssl.create_default_context, vars(urllib3.connection)["create_urllib3_context"]

        def mail_context(*args: Any, **kwargs: Any) -> ssl.SSLContext:
            return for_mail(*args, **kwargs) if args or kwargs else tls_context(study)

        def webhook_context(*, cert_reqs: ssl.VerifyMode | None = None, **_: Any) -> ssl.SSLContext:
            """The whole context is ours: urllib3 would add rules of its own, which differ between Pythons."""
            context = tls_context(study)
            context.check_hostname = cert_reqs != ssl.CERT_NONE  # a URL may say verify=no
            return context

        _set_context_makers(mail_context, webhook_context)
        try:
            yield
        finally:
            _set_context_makers(for_mail, for_webhooks)


def tls_context(study: Study) -> ssl.SSLContext:
    """The one verification for REDCap, mail, webhooks and the heartbeat. It also trusts the system's store."""
    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # IT may hand out the issuing certificate, not its root
    public = os.environ.get("SSL_CERT_FILE") or certifi.where()
    for file in (public, os.environ.get("REQUESTS_CA_BUNDLE"), _ca_file(study)):
        # Word that `ca_file` is unusable must itself get out, to every target that does not need it.
        with suppress(OSError, ValueError):
            if file:
                _trust(context, Path(file))
    return context


def check_ca_file(study: Study) -> None:
    if (file := _ca_file(study)) is None:
        return
    try:
        _trust(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), file)
    except (ssl.SSLError, ValueError):
        raise SettingsError(
            f"network.ca_file: {file} holds no certificate. Give a PEM or DER file (.pem, .crt or .cer)."
        ) from None
    except OSError as error:
        raise SettingsError(f"network.ca_file: {file} cannot be read: {error.strerror}. Check the path.") from None


def is_loopback(url: str) -> bool:
    try:
        host = urlsplit(url).hostname or ""
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def bypass_proxy_for_loopback(url: str | None = None) -> None:
    """For libraries that make their own clients, as Prefect does, here and in child processes."""
    proxies = urllib.request.getproxies()
    exempt = [host.strip() for host in proxies.pop("no", "").split(",") if host.strip()]
    if not proxies or exempt == ["*"]:
        return
    if not urllib.request.getproxies_environment():
        # Once NO_PROXY is set, Python no longer looks at the proxy settings of Windows and macOS.
        os.environ.update({f"{scheme}_proxy": address for scheme, address in proxies.items()})
    own = [str(urlsplit(url).hostname)] if url and is_loopback(url) else []
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join(dict.fromkeys([*exempt, *_LOOPBACK, *own]))


def _ca_file(study: Study) -> Path | None:
    return study.folder / Path(study.network.ca_file).expanduser() if study.network.ca_file else None


def _trust(context: ssl.SSLContext, file: Path) -> None:
    content = file.read_bytes()
    if b"-----BEGIN" in content:
        context.load_verify_locations(cafile=file)
    else:
        context.load_verify_locations(cadata=content)


def _set_context_makers(for_mail: Any, for_webhooks: Any) -> None:
    ssl.create_default_context = for_mail
    vars(urllib3.connection)["create_urllib3_context"] = for_webhooks
