import os

from hypothesis import HealthCheck, settings

import evalqc.tasks  # noqa: F401  (turns telemetry off before any test imports Prefect)

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
