"""Create the process work pool that prefect.yaml names, on the server at PREFECT_API_URL.

`prefect work-pool create` does the same, but makes the server fetch a list of worker types from the internet.
"""

from contextlib import suppress

import evalqc.tasks  # noqa: F401  (turns telemetry off before Prefect is imported)

# isort: split
from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.exceptions import ObjectAlreadyExists
from prefect.workers.process import ProcessWorker

pool = WorkPoolCreate(name="evalqc", type="process", base_job_template=ProcessWorker.get_default_base_job_template())
with get_client(sync_client=True) as client, suppress(ObjectAlreadyExists):
    client.create_work_pool(pool)
