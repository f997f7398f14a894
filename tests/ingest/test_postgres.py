"""SQL on a real PostgreSQL server, which the tests start on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
import traceback
from pathlib import Path

import pandas as pd
import pytest

from evalqc.errors import InputError, SettingsError, SourceUnavailableError
from evalqc.extract.measurements import load
from evalqc.extract.sources import retrying
from support import skip_without
from support.extracts import MINIMAL, listed, study_in

pytestmark = pytest.mark.slow

psycopg = pytest.importorskip("psycopg", reason='install the extra "evaluator-qc[postgres]"')

PASSWORD = "hunter2"
VISITS = """
    CREATE TABLE visits (id text, by text, seen timestamptz, y numeric(5, 2));
    INSERT INTO visits VALUES ('007', 'AB', '2025-03-04 19:30-05', 12.50), ('008', 'AB', '2025-03-05 09:00-05', NULL);
"""


def find_programs():
    found = [Path(path) for path in [shutil.which("initdb")] if path] or sorted(
        Path("/usr/lib/postgresql").glob("*/bin/initdb")
    )
    return found[-1].parent if found else skip_without("postgresql")


@pytest.fixture(scope="module")
def server():
    """The address of a new cluster, in a time zone that is neither the study's nor UTC."""
    programs = find_programs()
    owner = {"user": "nobody"} if hasattr(os, "geteuid") and os.geteuid() == 0 else {}  # it refuses to run as root
    with tempfile.TemporaryDirectory(prefix="evalqc-postgres-") as name, socket.socket() as probe:
        folder = Path(name)
        (folder / "password").write_text(PASSWORD)
        for path in (folder, folder / "password") if owner else ():
            shutil.chown(path, **owner)
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()

        def run(program, *arguments):
            subprocess.run(
                [programs / program, "-D", "data", *arguments], cwd=folder, check=True, capture_output=True, **owner
            )

        run(
            "initdb",
            "--username=qc",
            "--pwfile=password",
            "--auth=scram-sha-256",
            "--no-sync",
            "--locale=C",
            "-E",
            "UTF8",
        )
        options = f"-h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off -c timezone=Asia/Tokyo"
        run("pg_ctl", "start", "--wait", "--log=log", "-o", options)
        try:
            address = f"postgresql://qc:{PASSWORD}@127.0.0.1:{port}/postgres"
            ask(address, VISITS)
            yield address
        finally:
            run("pg_ctl", "stop", "--wait", "--mode=immediate")


def ask(address, query):
    with psycopg.connect(address, autocommit=True) as connection:
        cursor = connection.execute(query)
        return cursor.fetchone() if cursor.description else None


@pytest.fixture
def query(server, tmp_path, monkeypatch):
    monkeypatch.setattr(retrying, "FIRST_PAUSE_SECONDS", 0)

    def read(text, address=server, date=None, **extract):
        monkeypatch.setenv("QC_DATABASE", address.replace("postgresql:", "postgresql+psycopg:"))
        extract["sql"] = {"url": "env:QC_DATABASE", "query": text}
        sections = {"columns": {"date": date}, "schedule": {"timezone": "America/New_York"}}
        return load(study_in(tmp_path, MINIMAL, extract=extract, **sections))

    return read


@pytest.mark.parametrize("date", ["seen", "day"])
def test_an_evening_visit_keeps_its_day_in_the_studys_zone(date, query):
    ingested = query("SELECT *, seen::date AS day FROM visits WHERE id LIKE '0%'", date=date)
    assert listed(ingested, "date") == [pd.Timestamp("2025-03-04"), pd.Timestamp("2025-03-05")]
    assert (listed(ingested, "participant"), listed(ingested, "value")) == (["007", "008"], [12.5, None])


def test_a_query_that_timed_out_does_not_run_on(query, server):
    with pytest.raises(SourceUnavailableError, match="did not answer within 1 seconds"):
        query("SELECT *, pg_sleep(600) FROM visits", attempts=1, timeout_seconds=1)
    others = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid != pg_backend_pid()"
    give_up = time.monotonic() + 8  # before the server's own limit would end it
    while ask(server, others) != (0,) and time.monotonic() < give_up:
        time.sleep(0.1)
    assert ask(server, others) == (0,)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (("/postgres", "/postgres?sslmode=require"), SettingsError, r"was reached, but no encrypted \(TLS\)"),
        (("/postgres", "/postgres?sslmode=yes"), SettingsError, "does not accept an option"),
        (("/postgres", "/postgres?ssl_ca=ca.pem"), SettingsError, "the option `ssl_ca`.*sslrootcert"),
        ((PASSWORD, PASSWORD + "2"), SettingsError, "refused the user, password or database"),
        (("/postgres", "/tls"), SettingsError, "refused the user, password or database"),
    ],
)
def test_a_refused_connection_names_its_cause(change, error, message, query, server):
    with pytest.raises(error, match=message) as caught:
        query("SELECT 1", change[1].join(server.rsplit(change[0], 1)))
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))


def test_a_server_that_is_down_is_not_a_matter_of_tls(query):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(SourceUnavailableError, match="cannot be reached"):
            query("SELECT 1", f"postgresql://qc@127.0.0.1:{deaf.getsockname()[1]}/x?sslmode=require")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("SELECT age FROM visits", "does not know `age`"),
        ("SELECT timeout_at FROM visits", r"does not know `timeout_at` \(code 42703\)"),
        ("DELETE FROM visits RETURNING *", "one SELECT"),
        ("SELECT by::int FROM visits", "one SELECT"),
    ],
)
def test_a_bad_query_changes_and_quotes_nothing(text, message, query, server):
    with pytest.raises(InputError, match=message) as caught:
        query(text)
    assert "AB" not in str(caught.value)
    assert ask(server, "SELECT count(*) FROM visits") == (2,)
