"""Settings as they may be stored: secrets replaced by a name that still shows when a target changes."""

import hashlib
import json
import re
from typing import Any

from evalqc.study.settings import Study
from evalqc.study.settings.base import FROM_ENVIRONMENT

# Chosen by people and so guessable; they stay out of even the hash.
_PASSWORDS = re.compile(r"(?<=://)([^/:@?]*):[^/?]*(?=@)|([?&]pass(?:word)?=)[^&]*", re.IGNORECASE)
_SCHEME = re.compile(r"[A-Za-z0-9+]{1,20}(?=://)")


def target_name(url: str) -> str:
    """Such as `mailto-3fa9c1d2`."""
    scheme = _SCHEME.match(url)
    digest = hashlib.sha256(_PASSWORDS.sub(r"\1\2", url).encode()).hexdigest()
    return f"{scheme[0].lower() if scheme else 'target'}-{digest[:8]}"


def public_settings(study: Study) -> dict[str, Any]:
    settings = study.model_dump(mode="json")
    alerts = settings["alerts"]
    for key in ("to", "failures_to", "escalate_to"):
        if alerts[key]:
            alerts[key] = [_public(target) for target in alerts[key]]
    for recipient in alerts["recipients"]:
        recipient["to"] = [_public(target) for target in recipient["to"]]
    if alerts["heartbeat"]:
        alerts["heartbeat"] = _public(alerts["heartbeat"])
    return settings


def settings_changes(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> dict[str, dict[str, Any]]:
    """The settings that differ, by dotted name, each with its old and new value."""
    changes: dict[str, dict[str, Any]] = {}
    for key in {**old, **new}:
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            changes |= settings_changes(before, after, f"{prefix}{key}.")
        elif json.dumps(before) != json.dumps(after):
            changes[f"{prefix}{key}"] = {"from": before, "to": after}
    return changes


def _public(target: str) -> str:
    return target if target.startswith(FROM_ENVIRONMENT) else target_name(target)
