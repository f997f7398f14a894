"""The steps of the flow. `steps` holds their Prefect tasks; the work itself needs no Prefect."""

import os

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}

# Runs before any module here can import Prefect or Great Expectations; child processes inherit it.
os.environ.update(NO_TELEMETRY)
