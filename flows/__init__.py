"""Prefect flows: the order of the steps."""

import evalqc.tasks  # noqa: F401  (turns telemetry off before Prefect is imported)
