"""Nights in a process that can be killed: the flow's own steps and bookkeeping, without a Prefect server."""

import datetime as dt
import multiprocessing
from multiprocessing.connection import Connection
from pathlib import Path

from evalqc.errors import EvalqcError
from evalqc.study.store.run import Run
from evalqc.tasks import alert, detect, fit, ingest, report, validate
from evalqc.tasks.lifecycle import load_for_a_night, run_night

Ending = tuple[int | None, str]  # the exit code, or None if killed; and the error


class Runner:
    def __init__(self) -> None:
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload([__name__, "evalqc.expectations.suite"])
        self._start()

    def night(self, file: Path, as_of: dt.date, kill_after: float | None) -> Ending:
        self._pipe.send((file, as_of))
        if self._pipe.poll(kill_after):
            return self._pipe.recv()
        self.close()
        self._start()
        return None, ""

    def close(self) -> None:
        self._process.kill()
        self._process.join()

    def _start(self) -> None:
        self._pipe, theirs = self._context.Pipe()
        self._process = self._context.Process(target=_run_nights, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()


def _run_nights(pipe: Connection) -> None:
    while True:
        file, as_of = pipe.recv()
        try:
            error = run_night(load_for_a_night(file), _steps, as_of=as_of).error
        except EvalqcError as refusal:
            error = refusal
        pipe.send((error.exit_code, str(error)) if error else (0, ""))


def _steps(run: Run) -> None:
    ingest.ingest.fn(run, None)
    for step in (validate.validate, fit.fit, detect.detect, report.report, alert.alert):
        step.fn(run)
