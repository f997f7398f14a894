"""A ledger entry in one line of plain words."""

from typing import Any

from evalqc.study.ledger import Entry

_SENTENCES = {
    "run_started": "Run {run_id} started, as of {as_of}",
    "run_finished": "Run {run_id} sealed as {status}",
    "settings_refused": "The study file was refused: {reason}",
    "case_opened": "Case {case} opened by run {run_id}",
    "case_worsened": "Case {case} worsened in run {run_id}",
    "alert_queued": "Alert {alert_id} queued: {subject}",
    "alert_delivered": "Alert {alert_id} delivered to {target}",
    "alert_failed": "Alert {alert_id} not delivered to {target}: {problem}",
    "alert_settled": "Alert {alert_id} left the outbox, having reached {targets} target(s)",
    "test_alert": "Test alert sent",
    "heartbeat_failed": "The heartbeat after run {run_id} was not answered",
    "serving_started": "Schedule started: {cron}, {timezone}",
    "serving_stopped": "Schedule stopped",
    "torn_entry_dropped": "An unfinished line of {bytes} bytes was dropped",
}
_ACTIONS_DONE = {
    "acknowledge": "acknowledged",
    "note": "noted",
    "check": "checked",
    "fix": "repaired",
    "close": "closed",
    "reopen": "reopened",
    "export": "exported",
}
_ACTION_DETAILS = {"by": "by {}", "on": "on {}", "finding": "found {}", "fixed_on": "fixed on {}", "rows": "{} rows"}


def narrate(entry: Entry) -> str:
    if entry.kind == "case_action":
        return _case_action(entry.data)
    if entry.kind == "settings_changed":
        changes = [f"{name} from {change['from']} to {change['to']}" for name, change in entry.data["changes"].items()]
        return f"Settings changed: {'; '.join(changes)}" if changes else "Settings first recorded"
    return _SENTENCES.get(entry.kind, entry.kind).format_map(entry.data)


def _case_action(data: dict[str, Any]) -> str:
    details = [form.format(data[name]) for name, form in _ACTION_DETAILS.items() if data.get(name)]
    why = f": {data['why']}" if data.get("why") else ""
    return f"Case {data['case']} {', '.join([_ACTIONS_DONE[data['action']], *details])}{why}"
