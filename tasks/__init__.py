"""The steps of a run, a module each: ingest > validate > fit > detect > report > alert.

`lifecycle` starts and seals the run around them, and `pipeline` holds the work that every analysis shares.
"""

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
