"""The program that executes scheduled runs: `python -m evalqc.flows.runtime.scheduler_process STUDY...`."""

import asyncio
import datetime as dt
import hashlib
import sys
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.client.schemas.objects import State
from prefect.runner import Runner
from prefect.states import Scheduled
from prefect.types.entrypoint import EntrypointType

from evalqc.flows.dashboard import slug
from evalqc.flows.nightly import nightly
from evalqc.flows.runtime.cron import schedule_for_prefect
from evalqc.flows.runtime.processes import end_with_parent
from evalqc.study.settings import Study, load_study
from evalqc.study.store.folder import Store
from evalqc.tasks.monitoring.punctuality import missed_run

_POLL_SECONDS = 5
_RUNS_AT_ONCE = 2


async def execute_schedules(studies: list[Study]) -> None:
    runner = Runner(name="evalqc", query_seconds=_POLL_SECONDS, prefetch_seconds=0, limit=_RUNS_AT_ONCE)
    for study in studies:
        deployment = await nightly.ato_deployment(
            name=f"{slug(study.name)}-{hashlib.sha256(bytes(study.file)).hexdigest()[:6]}",
            schedule=schedule_for_prefect(study.schedule),
            paused=False,
            parameters={"study": str(study.file)},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        await _catch_up(study, await runner.aadd_deployment(deployment))
    await runner.start()


async def _catch_up(study: Study, deployment_id: UUID) -> None:
    """Replace whatever backlog the server holds with one run, if one was missed."""
    now = dt.datetime.now(dt.UTC)
    backlog = {"state": {"type": {"any_": ["SCHEDULED"]}}, "expected_start_time": {"before_": now}}
    async with get_client() as client:
        for flow_run in await client.read_flow_runs(
            deployment_filter=DeploymentFilter.model_validate({"id": {"any_": [deployment_id]}}),
            flow_run_filter=FlowRunFilter.model_validate(backlog),
        ):
            await client.delete_flow_run(flow_run.id)
        if due := missed_run(Store.open(study), study, now):
            state: State[None] = Scheduled(scheduled_time=due)
            await client.create_flow_run_from_deployment(deployment_id, state=state, tags=["catch-up"])


if __name__ == "__main__":
    end_with_parent()
    asyncio.run(execute_schedules([load_study(path) for path in sys.argv[1:]]))
