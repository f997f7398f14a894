"""A run in one JSON-ready document, for `run --json`, `show` and Prefect's artifact. It holds no participant data."""

import dataclasses
import datetime as dt
from typing import Any

from evalqc.expectations.screening import account_for, counts_by_disposition
from evalqc.report.privacy import withhold_size
from evalqc.report.quality import as_modelled
from evalqc.report.verdict import Verdict
from evalqc.study.cases.findings import Finding, findings_in
from evalqc.study.settings import Study
from evalqc.study.store.history import LOOKS_BACK
from evalqc.study.store.life import Pause, read_pauses
from evalqc.study.store.manifest import REPORT_FILE, Manifest
from evalqc.study.store.run import Run
from evalqc.study.troubles import TROUBLE_KINDS
from evalqc.study.words import counted

Summary = dict[str, Any]

_FROM_MANIFEST = {
    "run_id",
    "status",
    "failure",
    "started_at",
    "finished_at",
    "as_of",
    "looks_back",
    "sources",
    "rows_read",
    "rows_skipped",
    "notes",
    "changes",
    "unchanged",
    "flagged",
    "flagged_devices",
    "flagged_sites",
    "flagged_study",
    "watch_study",
    "watch",
    "watch_devices",
    "watch_sites",
    "rule_version",
    "untested_outcomes",
    "untested_evaluators",
    "untested_because",
    "news",
    "gaps",
    "versions",
}


def summarise(run: Run) -> Summary:
    accounting = run.read("accounting")
    alerts = [
        {
            "alert_id": alert.alert_id,
            "kind": alert.kind,
            "subject": alert.subject,
            "body": alert.body,
            "delivered_to": list(alert.delivered_to),
            "waiting_for": list(alert.waiting_for),
        }
        for alert in run.read("alerts").itertuples()
    ]
    return {
        **run.manifest.model_dump(mode="json", include=_FROM_MANIFEST),
        "study": run.study.name,
        "run_dir": str(run.folder),
        "report": str(run.folder / REPORT_FILE),
        "measurements": counts_by_disposition(accounting),
        "accounting": account_for(as_modelled(accounting, run.read("fits"))),
        "findings": _as_json(run, "flags"),
        "patterns": _as_json(run, "patterns"),
        "controls": _describe_log(run),
        "warnings": [trouble.message for trouble in run.manifest.warnings],
        "paused": [
            {"site": pause.site, "until": pause.until.isoformat()}
            for pause in read_pauses(run.store.ledger, before=run.manifest.started_at)
            if pause.until >= run.manifest.as_of
        ],
        "alerts": alerts,
        "undelivered": sum(bool(alert["waiting_for"]) for alert in alerts),
        "heartbeat_withheld": _why_no_heartbeat(run.manifest, any(alert["waiting_for"] for alert in alerts)),
        "ledger_head": run.store.ledger.head(),
    }


def describe(summary: Summary, study: Study) -> list[str]:
    """The summary as lines of plain text."""
    lines = [f"{study.name}: run {summary['run_id']}, as of {summary['as_of']}, {summary['status']}."]
    if summary["looks_back"]:
        lines.append(LOOKS_BACK)
    if summary["failure"]:
        return [*lines, summary["failure"]]
    if summary["status"] != "complete":
        return lines
    lines.append(f"Read {counted(summary['rows_read'], 'row')}{_describe_changes(summary)}. {summary['accounting']}")
    findings = [Finding.from_row(finding) for finding in (*summary["findings"], *summary["patterns"])]
    in_log = map(Finding.from_row, summary["controls"]["findings"] if summary["controls"] else ())
    findings += [finding for finding in in_log if not finding.until]
    verdict = Verdict(**{field.name: summary[field.name] for field in dataclasses.fields(Verdict)})
    lines += [*verdict.describe(findings, study), *(f"Warning: {warning}" for warning in summary["warnings"])]
    lines += [Pause(each["site"], dt.date.fromisoformat(each["until"])).describe() for each in summary["paused"]]
    if study.alerts.heartbeat and summary["heartbeat_withheld"]:
        lines.append(f"No heartbeat was sent, since {summary['heartbeat_withheld']}.")
    return lines


def _why_no_heartbeat(manifest: Manifest, undelivered: bool) -> str | None:
    """The heartbeat means that the measurements were checked tonight, and that whatever was found has been told."""
    if manifest.status != "complete":
        return "the run is not complete"
    if manifest.looks_back:
        return "the run looks back to an earlier day"
    if any(TROUBLE_KINDS[trouble.kind].withholds_heartbeat for trouble in manifest.warnings):
        return "not all recent measurements could be checked"
    if manifest.untested_outcomes.keys() >= manifest.settings["outcomes"].keys():
        return "no outcome could be tested"
    return "an alert has not been delivered" if undelivered else None


def _as_json(run: Run, table: str) -> list[dict[str, Any]]:
    return [withhold_size(finding).as_json() for finding in findings_in(run.read(table))]


def _describe_log(run: Run) -> dict[str, Any] | None:
    if (log := run.manifest.log) is None:
        return None
    counts = log.model_dump(include={"failure", "rows_read", "rows_set_aside", "untested"})
    return counts | {"findings": _as_json(run, "control_findings")}


def _describe_changes(summary: Summary) -> str:
    if summary["unchanged"]:
        return "; extract and settings are unchanged"
    changes = summary["changes"]
    return f" ({', '.join(f'{count:,} {name}' for name, count in changes.items())})" if changes else ""
