"""The built wheel, in an environment of its own, away from the checkout."""

import datetime as dt
import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
import venv
from contextlib import contextmanager, suppress
from pathlib import Path
from zoneinfo import ZoneInfo

import httpx
import psutil
import pytest

from support import PATIENCE, ROOT
from support.receivers import unused_port, wait_for
from support.studies import ask_prefect, run_cli, spawn_cli

SOURCE = ["evalqc", "flows", "tasks", "followup", "report", "extract", "expectations", "detect", "study"]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def copy_source(folder):
    for name in SOURCE:
        shutil.copytree(ROOT / name, folder / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


def package_files(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and "__pycache__" not in file.parts)
    return {file.relative_to(folder).as_posix() for file in files}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment's bin folder. It borrows the libraries, but not the editable install of the checkout.

    The wheel is built as where git makes no links, and writes a small text file in the place of each.
    """
    folder = tmp_path_factory.mktemp("installed")
    source = copy_source(folder / "source")
    for link in filter(Path.is_symlink, list((source / "evalqc").iterdir())):
        target = link.readlink()
        link.unlink()
        link.write_text(str(target))
    subprocess.run([*PIP, "wheel", *OFFLINE, "-w", folder, source], check=True)
    shutil.rmtree(source)
    venv.create(folder / "env", symlinks=True)
    python = folder / "env" / "bin" / "python"
    subprocess.run([*PIP, "--python", python, "install", *OFFLINE, *folder.glob("*.whl")], check=True)
    site_packages = next((folder / "env").glob("lib/*/site-packages"))
    (site_packages / "libraries.pth").write_text(str(Path(httpx.__file__).parents[1]))
    return python.parent


@pytest.fixture
def crowded_folder(tmp_path):
    """A working directory with modules of the user's own, named like the product's folders."""
    folder = tmp_path / "crowded"
    (folder / "flows").mkdir(parents=True)
    for name in ("tasks.py", "study.py", "detect.py", "flows/__init__.py"):
        (folder / name).write_text("raise SystemExit('the wrong module was imported')")
    return folder


@contextmanager
def service(*arguments, log, stop=subprocess.Popen.terminate, **options):
    with log.open("a") as output:
        process = spawn_cli(*arguments, stdout=output, stderr=output, **options)
    try:
        yield process
    finally:
        family = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
        stop(process)
        process.wait(timeout=PATIENCE)
        print(log.read_text())
        wait_for(lambda: not any(map(is_alive, family)))


def while_running(process, condition):
    """Wait for something that a service brings about."""

    def has_happened():
        assert process.poll() is None, "the service has ended"
        return condition()

    return wait_for(has_happened)


def flow_runs(server, wanted):
    return ask_prefect(server, "flow_runs/filter", {"flow_runs": wanted, "sort": "EXPECTED_START_TIME_ASC"})


def skip_to_the_next_run(process, server, wanted=()):
    """Make the first run that Prefect has put on the schedule due now. Returns when it was due."""

    def scheduled():
        with suppress(httpx.ConnectError):  # the server is still starting
            return flow_runs(server, {"tags": {"all_": ["auto-scheduled"]}, **dict(wanted)})

    run = while_running(process, scheduled)[0]
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": dt.datetime.now(dt.UTC).isoformat()}}
    ask_prefect(server, f"flow_runs/{run['id']}/set_state", {"state": state, "force": True})
    return dt.datetime.fromisoformat(run["expected_start_time"])


def hours_away(zone):
    """A time of day that cannot come while a test runs, and its cron expression."""
    time = (dt.datetime.now(ZoneInfo(zone)) + dt.timedelta(hours=12)).replace(second=0, microsecond=0)
    return time, f"{time.minute} {time.hour} * * *"


def kill_group(process):
    os.killpg(process.pid, signal.SIGKILL)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def finished_runs(study):
    exists = (study.folder / "qc" / "store.json").exists()
    return [run for run in study.json("history")["runs"] if run["status"] != "running"] if exists else []


def test_the_wheel_is_whole_and_a_git_url_installs_the_same(installed, tmp_path):
    source = copy_source(tmp_path / "source")
    author = ["-c", "user.name=Test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for command in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Source"]):
        subprocess.run(["git", *command], cwd=source, check=True)
    target = ["--no-compile", "--target", tmp_path / "from-git"]
    subprocess.run([*PIP, "install", *OFFLINE, *target, f"git+{source.as_uri()}"], check=True)

    whole = package_files(source / "evalqc")
    whole |= {f"{name}/{file}" for name in SOURCE[1:] for file in package_files(source / name)}
    assert package_files(next(installed.parent.glob("lib/*/site-packages/evalqc"))) == whole
    assert package_files(tmp_path / "from-git" / "evalqc") == whole


def test_the_demo_tells_its_story(installed, crowded_folder, prefect_server):
    result = run_cli("demo", program=installed / "evalqc", cwd=crowded_folder, environment=prefect_server)
    assert (result.code, result.err) == (0, "")
    alerts = [line.split("Alert: ")[1] for line in result.out.splitlines() if "Alert: " in line]
    assert [alert.split(": reads")[0] for alert in alerts[:3]] == [
        "Check audiometer D07 (audiologist A07)",
        "Reminder: Check audiometer D07 (audiologist A07)",
        "Check audiometer D03",  # by its checks alone
    ]
    assert sorted(re.search(r"[AD]\d\d", alert)[0] for alert in alerts[3:]) == ["A07", "A11", "D14"]
    assert "evalqc web" in result.out
    assert str(crowded_folder / "evalqc-demo" / "qc" / "latest.html") in result.out


def test_serve_fires_by_itself_and_stops_cleanly(installed, crowded_folder, study, mailbox, new_prefect_home, tmp_path):
    port, log = unused_port(), tmp_path / "serve.log"
    shutil.copytree(new_prefect_home, tmp_path / "prefect")
    options = {"program": installed / "evalqc", "cwd": crowded_folder, "log": log}
    options["environment"] = {"PREFECT_HOME": str(tmp_path / "prefect"), "PREFECT_API_AUTH_STRING": "qc:MARKERSECRET"}
    pages = unused_port()
    web = {"url": f"http://127.0.0.1:{pages}", "port": pages, "secret": "env:QC_WEB_SECRET"}
    options["environment"]["QC_WEB_SECRET"] = f"MARKERSECRET{secrets.token_hex(24)}"
    due, cron = hours_away("Asia/Kolkata")
    study.configure(alerts={"to": [mailbox.url()]}, schedule={"cron": cron, "timezone": "Asia/Kolkata"}, web=web)
    server = {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api", **options["environment"]}
    with service("serve", study.file, "--port", port, **options) as serve:
        assert skip_to_the_next_run(serve, server) == due
        while_running(serve, lambda: mailbox.messages)
        assert httpx.get(f"http://127.0.0.1:{port}/", follow_redirects=True, timeout=PATIENCE).status_code == 200
        link = re.search(rf"{web['url']}/\S+", mailbox.bodies[0])[0]
        assert "A03" in httpx.get(link, follow_redirects=True, timeout=PATIENCE).text
        assert httpx.post(f"http://127.0.0.1:{port}/api/flow_runs/filter", timeout=PATIENCE).status_code == 401
        family = psutil.Process(serve.pid).children(recursive=True)
        assert {c.laddr.ip for p in family if is_alive(p) for c in p.net_connections() if c.status == "LISTEN"} == {
            "127.0.0.1"
        }
    assert serve.returncode == 0
    assert "A03" in mailbox.subjects[0]
    assert {run["status"] for run in finished_runs(study)} == {"complete"}
    assert "MARKERSECRET" not in log.read_text()


def test_after_downtime_serve_makes_one_run_and_dies_whole(installed, study, prefect_server, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "store-format-1" / "qc", study.folder / "qc")  # last run long ago
    before = len(finished_runs(study))
    study.configure(schedule={"cron": hours_away("UTC")[1]})
    options = {
        "program": installed / "evalqc",
        "environment": prefect_server,
        "cwd": ROOT,
        "log": tmp_path / "serve.log",
    }
    with service("serve", study.file, **options) as serve:
        while_running(serve, lambda: len(finished_runs(study)) > before)
        assert "served already" in study.command("serve").err
        family = psutil.Process(serve.pid).children(recursive=True)
        serve.send_signal(signal.SIGKILL)
        wait_for(lambda: not any(map(is_alive, family)))
    assert len(study.json("history")["runs"]) == before + 1
    assert len(flow_runs(prefect_server, {"tags": {"all_": ["catch-up"]}})) == 1


def test_a_worker_fires_prefect_yaml_and_collapses_a_backlog(installed, crowded_folder, study, mailbox, prefect_server):
    study.configure(alerts={"to": [mailbox.url()]})
    template = (ROOT / "deployments" / "prefect.yaml").read_text()
    deployment = template.replace("/srv/hearing/study.toml", str(study.file))
    (crowded_folder / "prefect.yaml").write_text(deployment)
    environment = {
        **prefect_server,
        "PATH": f"{installed}{os.pathsep}{os.environ['PATH']}",
        "PREFECT_WORKER_QUERY_SECONDS": "2",
    }
    options = {"program": installed / "python", "cwd": crowded_folder, "environment": environment}
    assert run_cli(ROOT / "deployments" / "create_work_pool.py", **options).code == 0
    deployed = run_cli("-m", "prefect", "--no-prompt", "deploy", "--all", **options)
    assert deployed.code == 0, deployed.out + deployed.err

    (found,) = ask_prefect(prefect_server, "deployments/filter", {"deployments": {"name": {"any_": ["hearing-study"]}}})
    for days in (1, 2):
        missed = (dt.datetime.now(dt.UTC) - dt.timedelta(days=days)).isoformat()
        state = {"type": "SCHEDULED", "state_details": {"scheduled_time": missed}}
        ask_prefect(prefect_server, f"deployments/{found['id']}/create_flow_run", {"state": state, "tags": ["backlog"]})

    def completed(*tags):
        return flow_runs(
            prefect_server,
            {
                "deployment_id": {"any_": [found["id"]]},
                "tags": {"all_": tags},
                "state": {"type": {"any_": ["COMPLETED"]}},
            },
        )

    options |= {"stop": kill_group, "start_new_session": True}
    command = ("-m", "prefect", "worker", "start", "--pool", "evalqc")
    with service(*command, log=study.folder / "worker.log", **options) as worker:
        skip_to_the_next_run(worker, prefect_server, {"deployment_id": {"any_": [found["id"]]}})
        while_running(worker, lambda: len(completed("backlog")) == 2 and completed("auto-scheduled"))
        ask_prefect(prefect_server, f"deployments/{found['id']}/pause_deployment", {})
    assert "Skipped" in [run["state_name"] for run in completed("backlog")]
    assert ["A03" in subject for subject in mailbox.subjects] == [True]
