"""`evalqc web`, in a process of its own."""

import os
import re
import socket
from contextlib import contextmanager

import httpx
import pytest

from evalqc.cli.web import pages_beside
from evalqc.web.server import serving
from support import PATIENCE
from support.pages import NORTH, ServedStudy
from support.studies import spawn_cli

pytestmark = pytest.mark.slow


@contextmanager
def running(*arguments, **options):
    process = spawn_cli("web", *arguments, **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(timeout=PATIENCE)


def test_at_a_terminal_it_prints_a_link_that_needs_no_set_up(after_one_night, tmp_path):
    pty = pytest.importorskip("pty")
    study = ServedStudy.copy_of(after_one_night, tmp_path).configure()
    ours, theirs = pty.openpty()
    with running(study.file, "--port", 0, stdout=theirs) as process, os.fdopen(ours) as terminal:
        os.close(theirs)
        link = next(filter(None, (re.search(r"http://127.0.0.1:\S+key=\S+", line) for line in terminal)))[0]
        assert "2 open cases" in study.client().get(link).text
        assert study.client().get(link.partition("?")[0]).status_code == 403
        process.terminate()
        assert process.wait(timeout=PATIENCE) == 0


def test_elsewhere_no_link_is_printed_or_logged(after_one_night, tmp_path):
    study = ServedStudy.copy_of(after_one_night, tmp_path)
    with running(study.file) as process:
        first = process.stdout.readline()
        assert study.signed_in(NORTH).get("/nowhere?key=1").status_code == 404
    assert (first, *process.communicate()) == (
        f"Serving the pages of Test study on http://127.0.0.1:{study.port}.\n",
        "Stopped.\n",
        "",
    )


def test_a_port_in_use_is_a_plain_error(tmp_path):
    study = ServedStudy(tmp_path).with_pages()
    with socket.create_server(("127.0.0.1", study.port)):
        result = study.command("web")
    assert result.code == 2
    assert f"cannot be served on 127.0.0.1, port {study.port}" in result.err


def test_serve_has_pages_only_with_a_web_section(tmp_path):
    study, said = ServedStudy(tmp_path), []
    with pages_beside([study.settings], said.append), pytest.raises(httpx.ConnectError):
        study.client().get("/")
    with pages_beside([study.with_pages().settings], said.append):
        assert "No nightly check has run yet" in study.client().get(study.link()).text
    assert said == [f"Serving the pages of Test study on http://127.0.0.1:{study.port}."]


def test_two_studies_share_a_server_but_not_their_links(after_one_night, tmp_path):
    (tmp_path / "other").mkdir()
    study, other = (ServedStudy.copy_of(after_one_night, folder) for folder in (tmp_path, tmp_path / "other"))
    other.text = other.text.replace("Test study", "Étude 2")
    other.with_pages(url=f"http://127.0.0.1:{study.port}/qc")
    with serving([study.settings, other.settings], print) as pages:
        elsewhere = other.link().partition("?")[0]
        assert "/qc/etude-2-" in elsewhere
        assert study.signed_in().get(elsewhere).status_code == 403
        assert "Étude 2" in study.client().get(other.link()).text
        both = study.client()
        assert both.get(pages.sign_in_link).status_code == 200
        assert [both.get(address).status_code for address in (f"{study.root}/", elsewhere)] == [200, 200]
