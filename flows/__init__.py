"""Prefect flows: the order of the steps."""

import evalqc.tasks  # noqa: F401  (turns telemetry off before Prefect is imported)
from evalqc.study.settings.network import bypass_proxy_for_loopback

bypass_proxy_for_loopback()  # before Prefect makes a client, also on workers: it would send its password to the proxy
