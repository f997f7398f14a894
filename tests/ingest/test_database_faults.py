"""Real drivers fail on loopback: against MariaDB, and against listeners that refuse as Oracle and SQL Server do."""

import getpass
import shutil
import socket
import socketserver
import struct
import subprocess
import threading
import traceback
from contextlib import contextmanager, suppress

import pytest

from evalqc.errors import InputError, SettingsError, SourceUnavailableError
from evalqc.extract.measurements import load
from evalqc.extract.sources import retrying
from support import skip_without
from support.extracts import MINIMAL, listed, study_in

pytestmark = pytest.mark.slow

PASSWORD = "hunter2"
SET_UP = f"""
CREATE DATABASE study;
CREATE TABLE study.visits (id text, `by` text, y decimal(5, 2));
CREATE TABLE study.payroll (id text);
INSERT INTO study.visits VALUES ('007', 'AB', 12.50), ('008', 'AB', NULL);
CREATE USER qc IDENTIFIED BY '{PASSWORD}';
GRANT SELECT ON study.visits TO qc;
"""


@pytest.fixture
def query(tmp_path, monkeypatch):
    monkeypatch.setattr(retrying, "FIRST_PAUSE_SECONDS", 0)

    def read(address, text="SELECT 1"):
        monkeypatch.setenv("QC_DATABASE", address)
        return load(study_in(tmp_path, MINIMAL, extract={"sql": {"url": "env:QC_DATABASE", "query": text}}))

    return read


@pytest.fixture
def deaf_port():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        yield deaf.getsockname()[1]


def assert_fails(action, error, message):
    with pytest.raises(error, match=message) as caught:
        action()
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    if not shutil.which("openssl"):
        skip_without("openssl")
    for name in ("server", "stranger"):
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"]
        command = ["openssl", "req", "-x509", "-nodes", "-newkey", "rsa:2048", *files]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture(scope="module")
def mariadb(certificates, tmp_path_factory):
    server = shutil.which("mariadbd") or shutil.which("mariadbd", path="/usr/sbin") or skip_without("mariadb-server")
    folder = tmp_path_factory.mktemp("mariadb")
    (folder / "set-up.sql").write_text(SET_UP)
    options = ["--no-defaults", f"--datadir={folder}/data", f"--user={getpass.getuser()}", "--innodb-log-file-size=4M"]
    subprocess.run(["mariadb-install-db", *options, "--skip-test-db"], check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options += ["--bind-address=127.0.0.1", f"--port={port}", "--socket=socket", f"--init-file={folder}/set-up.sql"]
    options += [f"--ssl-cert={certificates}/server.pem", f"--ssl-key={certificates}/server.key"]
    with subprocess.Popen([server, *options], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("ready for connections" in line for line in process.stderr)
            yield f"mysql+pymysql://qc:{PASSWORD}@127.0.0.1:{port}/study"
        finally:
            process.kill()


def test_mariadb_is_read(mariadb, query):
    ingested = query(mariadb, "SELECT * FROM visits WHERE id LIKE '0%'")
    assert (listed(ingested, "participant"), listed(ingested, "value")) == (["007", "008"], [12.5, None])


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("?sslmode=require", "does not accept the option `sslmode`.*this one takes ssl_ca"),
        ("?connect_timeout=soon", "does not accept an option"),
        ("?ssl_ca={}/lost.pem", r"cannot be read \(code ENOENT\)"),
        ("?ssl_ca={}/stranger.pem&ssl_verify_cert=true", r"no encrypted .*2003, CERTIFICATE_VERIFY_FAILED.*ssl_ca"),
        ("_of_another", r"user, password or database .*\(code 1044\)"),
    ],
)
def test_a_wrong_address_is_not_tried_again(ending, message, mariadb, certificates, query):
    assert_fails(lambda: query(mariadb + ending.format(certificates)), SettingsError, message)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("SELECT timeout_at FROM visits", InputError, r"does not know `timeout_at` \(code 1054\)"),
        ("SELECT * FROM payroll", InputError, r"may not do .*\(code 1142\)"),
        ("KILL CONNECTION_ID()", SourceUnavailableError, r"dropped the connection .*3 time"),
    ],
)
def test_a_query_is_tried_again_only_if_its_fault_may_pass(text, error, message, mariadb, query):
    assert_fails(lambda: query(mariadb, text), error, message)


@pytest.mark.parametrize(
    ("address", "code"),
    [
        ("mysql+pymysql://qc:{password}@127.0.0.1:{port}/study", "2003, ECONNREFUSED"),
        ("mysql+pymysql://qc:{password}@/study?unix_socket={folder}/no.sock", "2003, ENOENT"),
        ("oracle+oracledb://qc:{password}@127.0.0.1:{port}/?service_name=study", "DPY-6005, ECONNREFUSED"),
    ],
)
def test_a_server_that_is_down_is_tried_again(address, code, deaf_port, query, tmp_path):
    address = address.format(password=PASSWORD, port=deaf_port, folder=tmp_path)
    assert_fails(lambda: query(address), SourceUnavailableError, rf"cannot be reached \(code {code}\).*3 time")


@contextmanager
def listener(*answers):
    """The port of a server that gives these answers in turn to each caller."""

    class Answering(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                for answer in answers:
                    self.request.recv(1 << 16)
                    self.request.sendall(answer)

    with socketserver.TCPServer(("127.0.0.1", 0), Answering) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def oracle_refusal(number):
    """A TNS packet of type 4."""
    text = f"(DESCRIPTION=(ERR={number}))".encode()
    return struct.pack(">HHBBHBBH", 12 + len(text), 0, 4, 0, 0, 0x22, 0, len(text)) + text


@pytest.mark.parametrize(
    ("number", "ending", "error", "message"),
    [
        (12514, "", SettingsError, r"does not know the service name .*DPY-6001"),
        (12516, "", SourceUnavailableError, r"busy .*DPY-6000.*3 time"),
        (12514, "&sslmode=require", SettingsError, "the option `sslmode`.*dsn=tcps://"),
    ],
)
def test_oracles_driver(number, ending, error, message, query):
    with listener(oracle_refusal(number)) as port:
        address = f"oracle+oracledb://qc:{PASSWORD}@127.0.0.1:{port}/?service_name=study{ending}"
        assert_fails(lambda: query(address), error, message)


def sql_server_refusal(number):
    """Two TDS packets: the answer to PRELOGIN, without encryption, and an ERROR token for the login."""
    prelogin = bytes([0, 0, 11, 0, 6, 1, 0, 17, 0, 1, 255, 15, 0, 7, 208, 0, 0, 2])
    error = struct.pack("<IBBH", number, 1, 14, 6) + "Fehler".encode("utf-16le") + struct.pack("<HI", 0, 1)
    login = struct.pack("<BH", 0xAA, len(error)) + error + struct.pack("<BHHQ", 0xFD, 2, 0, 0)
    return [struct.pack(">BBHHBB", 4, 1, 8 + len(body), 0, 1, 0) + body for body in (prelogin, login)]


@pytest.mark.parametrize(
    ("number", "driver", "error", "message"),
    [
        (18456, "FreeTDS", SettingsError, r"user, password .*code 18456"),
        (40197, "FreeTDS", SourceUnavailableError, r"busy .*code 40197.*3 time"),
        (40197, "No+Such+Driver", SettingsError, r"ODBC driver .* is not installed"),
    ],
)
def test_an_odbc_driver_for_sql_server(number, driver, error, message, query):
    try:
        from pyodbc import drivers
    except ImportError:
        skip_without("unixodbc and tdsodbc")
    if "FreeTDS" not in drivers():
        skip_without("unixodbc and tdsodbc")
    with listener(*sql_server_refusal(number)) as port:
        address = f"mssql+pyodbc://qc:{PASSWORD}@127.0.0.1:{port}/study?driver={driver}&TDS_Version=7.4"
        assert_fails(lambda: query(address), error, message)
