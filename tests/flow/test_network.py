"""Certificates and proxies, against real TLS servers and a real proxy on loopback."""

import datetime as dt
import ipaddress
import os
import ssl
from importlib.metadata import version
from unittest import mock

import apprise
import httpx
import pytest
from aiosmtpd.controller import Controller
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from evalqc.errors import SettingsError
from evalqc.study.settings import parse_study
from evalqc.study.settings.network import bypass_proxy_for_loopback, check_ca_file, http_client, network_of
from support.receivers import Mailbox, Webhook

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def own_environment():
    kept = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    with mock.patch.dict(os.environ, kept, clear=True):
        yield


def certificate_of(name, key, issuer, issuers_key, extension):
    """The extension is not marked critical, as with many inspecting proxies. A strict verification refuses that."""
    now, names = dt.datetime.now(dt.UTC), [x509.Name.from_rfc4514_string(f"CN={each}") for each in (issuer, name)]
    builder = x509.CertificateBuilder(*names, key.public_key(), 1, now - dt.timedelta(1), now + dt.timedelta(1))
    return builder.add_extension(extension, critical=False).sign(issuers_key, hashes.SHA256())


@pytest.fixture
def tls(tmp_path):
    """A server's context. Its root lies in ca.pem and ca.cer, and the authority between the two in issuer.pem."""
    roots_key, issuers_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(3))
    authority = x509.BasicConstraints(ca=True, path_length=None)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    root = certificate_of("Root", roots_key, "Root", roots_key, authority)
    issuer = certificate_of("Issuer", issuers_key, "Root", roots_key, authority)
    own = certificate_of("Server", key, "Issuer", issuers_key, address)
    pem = serialization.Encoding.PEM
    (tmp_path / "ca.pem").write_bytes(root.public_bytes(pem))
    (tmp_path / "ca.cer").write_bytes(root.public_bytes(serialization.Encoding.DER))
    (tmp_path / "issuer.pem").write_bytes(issuer.public_bytes(pem))
    (tmp_path / "chain.pem").write_bytes(own.public_bytes(pem) + issuer.public_bytes(pem))
    (tmp_path / "key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "chain.pem", tmp_path / "key")
    return context


@pytest.fixture
def https(tls):
    server = Webhook()
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    with server.running():
        yield server


def study_with(folder, **network):
    document = {"columns": {"evaluator": "e"}, "outcomes": {"o": "o"}, "network": network}
    return parse_study(document, folder / "study.toml")


def posts(study, url):
    with http_client(study, url) as client:
        try:
            return client.post(url, json={}).is_success
        except httpx.ConnectError:
            return False


def notifies(study, url):
    with network_of(study):
        return bool(apprise.Apprise(url).notify("text"))


@pytest.mark.parametrize("file", ["ca.pem", "ca.cer", "issuer.pem"])
def test_one_file_serves_httpx_webhooks_and_mail_of_its_own_study_only(tmp_path, tls, https, file, monkeypatch):
    monkeypatch.setattr("urllib3.util.ssl_.sys", mock.Mock(version_info=(3, 13, 0)))  # from which urllib3 is strict
    mailbox = Mailbox()
    smtp = Controller(mailbox, hostname="127.0.0.1", port=mailbox.port, server_hostname="localhost", tls_context=tls)
    smtp.ready_timeout = 60
    smtp.start()
    try:
        for study, trusted in ((study_with(tmp_path, ca_file=file), True), (study_with(tmp_path), False)):
            assert posts(study, f"https://{https.address}/") is trusted
            assert notifies(study, f"jsons://{https.address}/") is trusted
            assert notifies(study, mailbox.url().replace("mailto:", "mailtos:")) is trusted
    finally:
        smtp.stop()


def test_a_webhook_checks_the_servers_name_unless_its_url_says_not_to(tmp_path, https):
    study, url = study_with(tmp_path, ca_file="ca.pem"), f"jsons://localhost:{https.server_port}/"
    assert (notifies(study, url), notifies(study, f"{url}?verify=no")) == (False, True)


@pytest.mark.parametrize("variable", ["SSL_CERT_FILE", "REQUESTS_CA_BUNDLE"])
def test_what_the_environment_trusts_serves_every_client(tmp_path, https, variable):
    os.environ[variable] = str(tmp_path / "ca.pem")
    assert posts(study_with(tmp_path), f"https://{https.address}/")
    assert notifies(study_with(tmp_path), f"jsons://{https.address}/")


@pytest.mark.parametrize(("content", "problem"), [(None, "cannot be read"), (b"", "no cert"), (b"text", "no cert")])
def test_an_unusable_file_is_refused_and_word_of_it_can_still_be_sent(tmp_path, webhook, content, problem):
    if content is not None:
        (tmp_path / "ca.pem").write_bytes(content)
    study = study_with(tmp_path, ca_file="ca.pem")
    with pytest.raises(SettingsError, match=problem):
        check_ca_file(study)
    assert posts(study, f"http://{webhook.address}/")


def test_a_dask_worker_is_checked_with_prefects_tls_settings(tmp_path, https):
    cluster = pytest.importorskip("evalqc.flows.runtime.cluster", reason='install the extra "evaluator-qc[dask]"')

    def problem_with(**settings):
        tls = {f"api.{name}": value for name, value in settings.items()}
        return cluster.worker_problem(version("evaluator-qc"), f"https://{https.address}/api", tmp_path, tls)

    assert "does not trust" in problem_with()
    assert "cannot read" in problem_with(ssl_cert_file=str(tmp_path / "absent.pem"))
    is_strict = ssl.VERIFY_X509_STRICT in ssl.create_default_context().verify_flags  # then Prefect refuses this root
    assert (problem_with(ssl_cert_file=str(tmp_path / "ca.pem")) is not None) == is_strict
    assert problem_with(tls_insecure_skip_verify=True) is None


def test_loopback_never_goes_through_the_proxy(tmp_path, webhook):
    with Webhook().running() as proxy:
        os.environ["HTTP_PROXY"] = f"http://{proxy.address}"
        assert posts(study_with(tmp_path), f"http://{webhook.address}/")
        assert notifies(study_with(tmp_path), f"json://{webhook.address}/")
        assert (len(webhook.requests), proxy.requests) == (2, [])


@pytest.mark.parametrize(
    ("before", "after"), [("*", "*"), (".example.org", ".example.org,localhost,127.0.0.1,127.0.0.0/8,::1")]
)
def test_the_users_own_exemptions_stay(before, after):
    os.environ.update(HTTP_PROXY="http://127.0.0.1:1", NO_PROXY=before)
    bypass_proxy_for_loopback()
    bypass_proxy_for_loopback()
    assert os.environ["NO_PROXY"] == after
