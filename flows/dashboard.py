"""What Prefect's UI shows of a run beyond its steps: its summary, and that it crashed."""

import re
from contextlib import suppress
from uuid import UUID

import httpx
from prefect.artifacts import create_markdown_artifact
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter
from prefect.exceptions import PrefectException
from prefect.states import Crashed

from evalqc.errors import EvalqcError
from evalqc.study.settings import Study
from evalqc.study.store.folder import Store
from evalqc.study.store.history import read_runs
from evalqc.study.store.manifest import Manifest
from evalqc.tasks.summary import Summary, describe

_PUNCTUATION = re.compile(r"[!-/:-@\[-`{-~]")
_CRASHES_CHECKED = 20  # more than the last, since Prefect may have been down when earlier ones were sealed
_RUNNING = {"state": {"type": {"any_": ["RUNNING"]}}}


def publish_summary(summary: Summary, study: Study) -> None:
    paragraphs = [_escape_markdown(line) for line in describe(summary, study)]
    with suppress(httpx.HTTPError):  # the run is sealed and its alerts are out; Prefect's copy is a convenience
        create_markdown_artifact("\n\n".join(paragraphs), key=f"evalqc-{slug(study.name)}", description="Run summary")


def slug(name: str) -> str:
    return "-".join(re.findall(r"[a-z0-9]+", name.lower())) or "study"


def _escape_markdown(line: str) -> str:
    return _PUNCTUATION.sub(lambda match: match[0] if match[0] in ".,;%" else f"\\{match[0]}", line.strip())


def show_crashes(study: Study) -> None:
    """A process that is killed tells Prefect nothing, so the ledger does."""
    with suppress(EvalqcError, OSError, httpx.HTTPError, PrefectException):  # Prefect's copy is a convenience
        if reasons := _crashed_flow_runs(Store.open(study)):
            _mark_crashed(reasons)


def _crashed_flow_runs(store: Store) -> dict[UUID, str | None]:
    crashed = [run for run in read_runs(store.ledger) if run.status == "crashed"][-_CRASHES_CHECKED:]
    manifests = [Manifest.read(store.runs / run.run_id) for run in crashed]
    return {UUID(manifest.prefect_flow_run): manifest.failure for manifest in manifests if manifest.prefect_flow_run}


def _mark_crashed(reasons: dict[UUID, str | None]) -> None:
    ids = {"id": {"any_": list(reasons)}}
    with get_client(sync_client=True) as client:
        for flow_run in client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(ids | _RUNNING)):
            client.set_flow_run_state(flow_run.id, Crashed(message=reasons[flow_run.id]), force=True)
        for task_run in client.read_task_runs(
            flow_run_filter=FlowRunFilter.model_validate(ids), task_run_filter=TaskRunFilter.model_validate(_RUNNING)
        ):
            client.set_task_run_state(task_run.id, Crashed(), force=True)
