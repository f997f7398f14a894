"""The simulation flows and the Dask runner, with a real Prefect server, scheduler and workers on loopback."""

import asyncio
import json
import os
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import psutil
import pytest
from pandas.testing import assert_frame_equal

from evalqc.cli.simulate import _print_tables
from evalqc.detect.paper.fitting import FIT_TABLES
from evalqc.detect.simulation.paper_tables import SCENARIOS, count_flags, tabulate
from evalqc.flows import simulate
from evalqc.flows.launch import call_nightly
from evalqc.flows.runtime import runners
from evalqc.flows.runtime.progress import progress_to
from evalqc.flows.runtime.server import connected, free_port, orchestration
from evalqc.study.store.artifacts import read_table
from support import PATIENCE
from support.forks import exit_code
from support.studies import STUDY, StudyOnDisk, call_cli

pytestmark = pytest.mark.slow


@cache
def paper_cells(replicates, seed):
    return tabulate({scenario: count_flags(scenario, seed, range(replicates)) for scenario in SCENARIOS})


def undated_study(folder):
    return StudyOnDisk(folder, text=STUDY.replace('date = "test_date"\n', ""))


def temporary_servers(parent):
    """Those that Prefect starts when it knows of no server; evalqc's own take no --app-dir."""
    children = (child.as_dict(["cmdline"])["cmdline"] or () for child in psutil.Process(parent).children())
    return [command for command in children if "--app-dir" in command]


@pytest.fixture
def served(prefect_server):
    with connected(prefect_server), orchestration():
        yield


@pytest.fixture
def cluster(tmp_path):
    pytest.importorskip("prefect_dask", reason='install the extra "evaluator-qc[dask]"')
    from support.dask_cluster import Cluster

    with Cluster(tmp_path).running() as running:
        yield running


@pytest.mark.usefixtures("served")
def test_two_processes_give_the_figures_of_one_and_start_no_server():
    progress = []
    with progress_to(lambda *step: progress.append(step)):
        cells = simulate.simulate_paper(3, 5, workers=2)
    assert_frame_equal(cells, paper_cells(3, 5), check_exact=True)
    assert progress == [(done, 24) for done in range(25)]
    assert temporary_servers(os.getpid()) == []


@pytest.mark.usefixtures("served")
def test_the_papers_tables_as_json_and_as_text(capsys):
    result = call_cli("simulate", "--replicates", 1, "--seed", 2, "--workers", 1, "--json")
    cells = json.loads(result.out)["cells"]
    assert [cell["estimate"] for cell in cells] == paper_cells(1, 2)["estimate"].tolist()
    assert (cells[0]["rho"], cells[0]["printed"]) == (None, 0.051)
    _print_tables(paper_cells(1, 2), 1, 2)
    shown = re.findall(r"(\d\.\d+)±\S+ \((\S+)\)", capsys.readouterr().out)
    assert [tuple(map(float, pair)) for pair in shown] == [(cell["estimate"], cell["printed"]) for cell in cells]


@pytest.mark.usefixtures("served")
def test_a_study_is_simulated_and_nothing_is_left_beside_it(tmp_path):
    study = undated_study(tmp_path)
    result = study.command("simulate", "--replicates", 2, "--shift", 30, "--workers", 1)
    assert result.code == 0, result.err
    (line,) = [line for line in result.out.splitlines() if "+30 dB throughout" in line]
    assert line.split()[-4:] == ["100.0%", "15.8%", "to", "100.0%"]
    assert "no dates" in result.out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["extract.csv", "study.toml"]


@pytest.mark.parametrize(
    ("arguments", "cause"), [(["--shift", 5], "need a study file"), (["x", "--shift", 0], "other than 0")]
)
def test_mistaken_options_are_explained(arguments, cause):
    result = call_cli("simulate", *arguments)
    assert result.code == 2
    assert cause in result.err


@pytest.mark.usefixtures("served")
def test_dask_gives_the_local_results_though_a_worker_is_killed(cluster, tmp_path):
    study = undated_study(tmp_path)
    local = study.good_night()
    # The only worker dies as it reads the run for its first fit; two others come after that.
    doomed = cluster.add_worker(KILL_ON_OPENING="manifest.json")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: (exit_code(doomed), cluster.add_worker(), cluster.add_worker()))
        night = call_nightly(study.configure(compute={"dask_scheduler": cluster.address}).settings)
    assert doomed.exitcode == -signal.SIGKILL
    assert night.error is None, night.error
    assert night.summary["run_dir"] != local["run_dir"]
    for name in FIT_TABLES:
        on_dask, here = (read_table(Path(summary["run_dir"]), name) for summary in (night.summary, local))
        assert_frame_equal(on_dask, here, check_exact=True)
    assert study.command("verify").code == 0

    options = ["--replicates", 3, "--shift", 3]
    assert study.json("simulate", *options) == study.json("simulate", *options, "--workers", 1)

    cluster.kill_a_worker_midway("paper", workers=2)
    cells = simulate.simulate_paper(3, 5, dask_scheduler=cluster.address)
    assert_frame_equal(cells, paper_cells(3, 5), check_exact=True)
    (survivor,) = [worker for worker in cluster.workers if worker.is_alive()]
    assert temporary_servers(survivor.pid) == []


@pytest.mark.usefixtures("served")
def test_no_task_is_sent_before_the_cluster_has_imported_it(cluster, monkeypatch):
    """On a busy machine the imports take minutes, and a connection with tasks waiting in it is closed."""
    from prefect_dask import DaskTaskRunner

    def is_imported():
        return "evalqc.tasks.simulation.replicates" in sys.modules

    def on_scheduler_and_workers():
        return [cluster.client.run_on_scheduler(is_imported), *cluster.client.run(is_imported).values()]

    def submit(*_):
        seen.append(on_scheduler_and_workers())
        raise OSError

    cluster.add_worker()
    cluster.client.wait_for_workers(1, timeout=PATIENCE)
    seen = [on_scheduler_and_workers()]
    monkeypatch.setattr(DaskTaskRunner, "submit", submit)
    call_cli("simulate", "--replicates", 1, "--dask-scheduler", cluster.address)
    assert seen == [[False, False], [True, True]]


@pytest.mark.usefixtures("served")
def test_a_cluster_that_cannot_work_names_the_cause(cluster, monkeypatch):
    def error_from(address):
        result = call_cli("simulate", "--replicates", 1, "--dask-scheduler", address)
        assert result.code == 2
        return result.err

    monkeypatch.setattr("evalqc.flows.runtime.cluster.WORKER_SECONDS", 0)
    assert "has no workers" in error_from(cluster.address)
    monkeypatch.setattr("evalqc.flows.runtime.cluster.CONNECT_SECONDS", 1)
    assert "does not answer" in error_from(f"tcp://127.0.0.1:{free_port()}")
    assert "tcp://HOST:PORT" in error_from("dask://127.0.0.1")
    monkeypatch.setattr(runners, "find_spec", lambda name: None)
    assert 'pip install "evaluator-qc[dask]"' in error_from(cluster.address)


def test_a_scheduler_that_cannot_import_a_task_says_what_to_install(cluster):
    from evalqc.flows.runtime.cluster import ClusterError, _import_ahead

    with pytest.raises(ClusterError, match="scheduler cannot run evalqc"):
        _import_ahead(cluster.client, "evalqc.not_installed")


def test_a_request_that_dask_cancels_is_made_again(cluster, monkeypatch):
    from evalqc.flows.runtime.cluster import _await_a_worker

    answers = []

    async def cancelled_once(**options):
        answers.append(None)
        if len(answers) == 1:
            asyncio.current_task().cancel()
        await asyncio.sleep(0)
        return {"worker": 1}

    monkeypatch.setattr("evalqc.flows.runtime.cluster._POLL_SECONDS", 0)
    cluster.client.scheduler.ncores = cancelled_once
    with pytest.raises(UnboundLocalError):
        cluster.client.nthreads()
    answers.clear()
    _await_a_worker(cluster.client)
    assert len(answers) == 2


def test_a_worker_that_is_not_set_up_says_what_it_lacks(prefect_server, tmp_path):
    pytest.importorskip("prefect_dask", reason='install the extra "evaluator-qc[dask]"')
    from evalqc import __version__
    from evalqc.flows.runtime.cluster import worker_problem

    url = prefect_server["PREFECT_API_URL"]
    assert worker_problem(__version__, url, tmp_path) is None
    assert "Install 0.0.0" in worker_problem("0.0.0", url, tmp_path)
    assert "cannot see" in worker_problem(__version__, url, tmp_path / "unmounted")
    assert "cannot reach" in worker_problem(__version__, f"http://127.0.0.1:{free_port()}/api", tmp_path)
