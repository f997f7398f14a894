"""A small simulated study on disk, and ways to run it."""

import contextlib
import copy
import datetime as dt
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import httpx

from evalqc.detect.simulation.hearing_study import Fault, simulate_extract
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.settings import load_study
from support import PATIENCE

EVALQC = str(Path(sys.executable).with_name("evalqc"))
A03_READS_HIGH = (Fault("A03", 15),)

STUDY = """\
name = "Test study"

[extract]
path = "extract.csv"
settle_seconds = 0

[columns]
participant = "participant"
evaluator = "audiologist"
date = "test_date"
device = "audiometer"
covariates = ["age", "sex"]

[outcomes]
"1 kHz" = { right = "R1000", left = "L1000" }
"8 kHz" = { right = "R8000", left = "L8000" }

[values]
preset = "audiometry"
no_response = [666]
missing = [888]
"""


def small_extract(faults=A03_READS_HIGH, participants=600):
    return simulate_extract(seed=7, participants=participants, audiologists=10, faults=faults)


def analyse(study, extract=None, *, nightly=False):
    from evalqc.tasks import pipeline

    screened = pipeline.screened(study, pipeline.read(study, extract), pipeline.Moment.now(study))
    return pipeline.judged(screened, nightly=nightly)


class StudyOnDisk:
    def __init__(self, folder, extract=None, text=STUDY):
        self.folder = folder
        self.file = folder / "study.toml"
        self.text = text
        self.configure()
        self.write(small_extract() if extract is None else extract)

    def configure(self, **sections):
        """Rewrite the study file with these further sections."""
        lines = [self.text]
        for name, section in sections.items():
            lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in section.items())]
        self.file.write_text("\n".join(lines) + "\n")
        return self

    def write(self, extract):
        self.extract = extract
        extract.to_csv(self.folder / "extract.csv", index=False)

    def copy_to(self, folder):
        """A study of its own with the same files and store, keeping the links between its runs."""
        first_names = {}

        def copy_file(source, target):
            first = first_names.setdefault(Path(source).stat().st_ino, target)
            shutil.copy2(source, target) if first == target else os.link(first, target)

        shutil.copytree(self.folder, folder, copy_function=copy_file, dirs_exist_ok=True)
        study = copy.copy(self)
        study.folder, study.file, study.extract = folder, folder / self.file.name, self.extract.copy()
        return study

    @property
    def settings(self):
        return load_study(self.file)

    @property
    def store(self):
        return ScreenedStore.open(self.settings)

    def night(self, as_of=None):
        """The flow's own steps and bookkeeping, in this process and without a Prefect server."""
        from evalqc.tasks import alert, detect, fit, ingest, report, validate
        from evalqc.tasks.lifecycle import load_for_a_night, run_night
        from support.remembered import remembering

        def in_order(run):
            ingest.ingest.fn(run, None)
            for step in (validate.validate, fit.fit, detect.detect, report.report, alert.alert):
                step.fn(run)

        with remembering():
            return run_night(load_for_a_night(self.file), in_order, as_of=as_of and dt.date.fromisoformat(as_of))

    def good_night(self, as_of=None):
        night = self.night(as_of)
        assert night.error is None, night.error
        return night.summary

    def command(self, name, *arguments):
        return call_cli(name, self.file, *arguments)

    def json(self, name, *arguments):
        result = self.command(name, *arguments, "--json")
        assert result.code == 0, result.err
        return json.loads(result.out)


def call_cli(*arguments):
    """A command in this process, through the real entry point."""
    from evalqc.cli import main, shared

    out, err, code = io.StringIO(), io.StringIO(), 0
    shared.json_printed.clear()
    with (
        mock.patch.object(sys, "argv", ["evalqc", *map(str, arguments)]),
        mock.patch.dict(os.environ),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())


def spawn_cli(*arguments, environment=(), program=EVALQC, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.Popen(
        [program, *map(str, arguments)], env={**os.environ, **dict(environment)}, text=True, **pipes
    )


def run_cli(*arguments, **options):
    """A command in a process of its own."""
    process = spawn_cli(*arguments, **options)
    try:
        out, err = process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    return SimpleNamespace(code=process.returncode, out=out, err=err)


def ask_prefect(server, path, document):
    auth = tuple(server["PREFECT_API_AUTH_STRING"].split(":"))
    return (
        httpx.post(f"{server['PREFECT_API_URL']}/{path}", json=document, auth=auth, timeout=PATIENCE, verify=False)
        .raise_for_status()
        .json()
    )
