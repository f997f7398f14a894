"""The ledger in plain words: an entry in one line, and what has become of a run since it was sealed."""

from collections.abc import Callable
from typing import Any

from evalqc.study.cases.events import subject_in
from evalqc.study.cases.outbox import reader_of
from evalqc.study.store.amendments import ERASED, PRUNED, RESTORED, Amendments, FileChange
from evalqc.study.store.ledger import Entry, Ledger
from evalqc.study.store.manifest import Manifest
from evalqc.study.subject import WHOLE_STUDY
from evalqc.study.words import counted, day, listing

_ACTIONS_DONE = {
    "acknowledge": "acknowledged",
    "note": "noted",
    "check": "checked",
    "fix": "had its repair recorded",
    "corrected": "had its records corrected",
    "close": "closed",
    "reopen": "reopened",
    "export": "exported",
}
_ACTION_DETAILS = {
    "by": "by {}",
    "on": "on {}",
    "finding": "found {}",
    "began": "which began on {}",
    "ended": "ended on {}",
    "fixed_on": "repaired on {}",
    "rows": "{} rows",
}
_RETURNS = {"returned": "stands out again", "uncorrected": "still stands out after its correction"}
_WITHDRAWN = {
    "subject": "whose fault it was",
    "began": "the day on which it began",
    "ended": "the day on which it ended",
    "repair": "the repair",
    "correction": "the correction",
}
_AMENDED = {
    ERASED: "A participant was erased from it",
    PRUNED: "Its extract and bulky files were pruned",
    RESTORED: "Files of it were recorded as lost",
}


def narrate(entry: Entry) -> str:
    sentence = _SENTENCES.get(entry.kind, entry.kind)
    return sentence.format_map(entry.data) if isinstance(sentence, str) else sentence(entry.data)


def describe_amendments(ledger: Ledger, manifest: Manifest) -> list[str]:
    amendments = Amendments(ledger)
    return _describe(_changes(amendments, manifest, list(manifest.files)), amendments.pruning_of(manifest.run_id))


def explain_missing_rows(ledger: Ledger, manifest: Manifest) -> str | None:
    """Why the run's results can no longer be computed from what is stored; None if they can."""
    amendments = Amendments(ledger)
    # An extract that was rewritten reads as it did, unless the measurements lost rows too.
    changes = [one for one in _changes(amendments, manifest, ["measurements.parquet"]) if not one.is_rewritten_extract]
    sentences = _describe(changes, amendments.pruning_of(manifest.run_id))
    return " ".join([*sentences, "Its results rest on rows that are no longer kept."]) if sentences else None


def _changes(amendments: Amendments, manifest: Manifest, names: list[str]) -> list[FileChange]:
    return amendments.changes_to_run(manifest.run_id, names, [source.sha256 for source in manifest.sources])


def _describe(changes: list[FileChange], pruning: Entry | None) -> list[str]:
    entries = {entry.number: entry for entry in (*(change.entry for change in changes), pruning) if entry}
    return [
        f"{_AMENDED[entry.kind]} on {day(entry.at.date())} (ledger entry {number})."
        for number, entry in sorted(entries.items())
    ]


def _settings_changed(data: dict[str, Any]) -> str:
    changes = [f"{name} from {change['from']} to {change['to']}" for name, change in data["changes"].items()]
    return f"Settings changed: {'; '.join(changes)}" if changes else "Settings first recorded"


def describe_accepted_loss(data: dict[str, Any]) -> str:
    losses = (
        [] if data["rows"] is None else [f"the extract shrank from {data['rows_before']:,} to {data['rows']:,} rows"]
    )
    for gap in data["gaps"]:
        names = [gap[key] for key in ("site", "evaluator", "device", "outcome") if gap[key]]
        losses.append(f"no usable recent data for {', '.join(names) or 'the whole study'}")
    return f"Loss accepted ({'; '.join(losses)}): {data['why']}"


def describe_retest_change(data: dict[str, Any]) -> str | None:
    """Of a step's entry, or of the one by which staff opened a case."""
    change = data.get("retests") or {}
    parts = [
        change.get("added") and f"adds {counted(change['added'], 'participant')} to",
        change.get("removed") and f"takes {counted(change['removed'], 'participant')} off",
    ]
    return f"This {', and '.join(filter(None, parts))} the retest list." if any(parts) else None


def describe_withdrawal(data: dict[str, Any]) -> str | None:
    withdrawn = [_WITHDRAWN[name] for name in data.get("withdrawn", ())]
    return f"This withdraws {listing(withdrawn)}." if withdrawn else None


def _case_action(data: dict[str, Any]) -> str:
    return _step(_ACTIONS_DONE[data["action"]], data)


def _step(done: str, data: dict[str, Any]) -> str:
    details = [form.format(data[name]) for name, form in _ACTION_DETAILS.items() if data.get(name)]
    if data.get("whose"):
        details.append(f"put down to {_subject(data['whose'])}")
    details += [f"{count} {change} the retest list" for change, count in _retest_counts(data) if count]
    if data.get("signed_in_as"):
        details.append(f"recorded on the web by {data['signed_in_as']}")
    why = f": {data['why']}" if data.get("why") else ""
    return f"Case {data['case']} {', '.join([done, *details])}{why}"


def _retest_counts(data: dict[str, Any]) -> list[tuple[str, int]]:
    change = data.get("retests") or {}
    return [("added to", change.get("added", 0)), ("taken off", change.get("removed", 0))]


def _case_opened(data: dict[str, Any]) -> str:
    if data.get("check"):
        return _step(f"opened by staff for {_subject(data['about'])}", data)
    after = f", after case {data['earlier']}" if data.get("earlier") else ""
    return f"Case {data['case']} opened by run {data['run_id']}{after}"


def _case_worsened(data: dict[str, Any]) -> str:
    if data.get("because") == "moved":
        return f"Case {data['case']} now points to {_subject(data['about'])}, in run {data['run_id']}"
    change = f"has a new finding ({', '.join(data['new'])})" if data.get("new") else "worsened"
    return f"Case {data['case']} {_RETURNS.get(data.get('because', ''), change)} in run {data['run_id']}"


def _case_restated(data: dict[str, Any]) -> str:
    change = {
        "rule": "restated under a new version of the rule",
        "window": "has a new estimate of its window",
        "findings": "has a further finding of the same fault",
        "sites": f"now concerns {', '.join(data['evidence'].get('sites') or ())}",
        "subject": f"now points to {_subject(data['evidence'])}",
    }[data["changed"]]
    return f"Case {data['case']} {change}, in run {data['run_id']}"


def _renamed(data: dict[str, Any]) -> str:
    names = [f"{column} {old} is now {new}" for column, pairs in data["names"].items() for old, new in pairs.items()]
    return f"Names changed in run {data['run_id']}: {'; '.join(names)}"


def describe_target(data: dict[str, Any]) -> str:
    return f"{reader_of(data)} ({data['target']})" if data.get("recipient") else str(data["target"])


def _alert_settled(data: dict[str, Any]) -> str:
    if not data["targets"]:
        return f"Alert {data['alert_id']} was not sent, since no target is set for it"
    return f"Alert {data['alert_id']} left the outbox, having reached {counted(data['targets'], 'target')}"


def _subject(data: dict[str, Any]) -> str:
    subject = subject_in(data)
    return subject.name if subject == WHOLE_STUDY else f"{subject.kind} {subject.name}"


def _by(data: dict[str, Any]) -> str:
    return f" by {data['by']}" if data["by"] else ""


def _erased(data: dict[str, Any]) -> str:
    files = counted(len(data["files"]) - 1, "file")  # the list of the erased is always among them
    return f"{counted(data['participants'], 'participant')} erased from {files}{_by(data)}: {data['why']}"


def _left_out(data: dict[str, Any]) -> str:
    return f"Run {data['run_id']} left {counted(len(data['places']), 'erased participant')} out of its extract"


def _pruned(data: dict[str, Any]) -> str:
    return f"Pruned {counted(len(data['runs']), 'run')} and {counted(len(data['extracts']), 'extract')}"


def _restored(data: dict[str, Any]) -> str:
    lost = f", with {counted(len(data['files']), 'file')} lost" if data["files"] else ""
    return f"Restored from a backup that ends at entry {data['intact_to']}{lost}{_by(data)}: {data['why']}"


def _paused(data: dict[str, Any]) -> str:
    what = f"Site {data['site']}" if data["site"] else "The study"
    return f"{what} was paused until {data['until']}{_by(data)}: {data['why']}"


# For each kind of entry: a template that its data fills, or a function of its data.
_SENTENCES: dict[str, str | Callable[[dict[str, Any]], str]] = {
    # Runs, their settings and their schedule
    "run_started": "Run {run_id} started, as of {as_of}",
    "run_finished": "Run {run_id} sealed as {status}",
    "rule_changed": "The detection rule changed from version {from} to {to}, starting with run {run_id}",
    "loss_accepted": describe_accepted_loss,
    "settings_refused": "The study file was refused: {reason}",
    "heartbeat_failed": "The heartbeat after run {run_id} was not answered",
    "serving_started": "Schedule started: {cron}, {timezone}",
    "serving_stopped": "Schedule stopped",
    "settings_changed": _settings_changed,
    # Cases and alerts
    "case_opened": _case_opened,
    "case_worsened": _case_worsened,
    "case_restated": _case_restated,
    "case_widened": lambda data: f"Case {data['case']} also covers {_subject(data)}",
    "case_cleared": "Case {case} no longer stands out in run {run_id}, now that its records have changed",
    "case_merged": "Case {case} merged into case {into}: they are about one subject under two names",
    "renamed": _renamed,
    "data_exported": "The {what} was exported from run {run_id}, with {rows} rows",
    "alert_withdrawn": "Alert {alert_id} withdrawn: {why}",
    "trouble_ended": lambda data: f"Run {data['run_id']} ended the trouble of alert {', '.join(data['alert_ids'])}",
    "alert_queued": "Alert {alert_id} queued: {subject}",
    "alert_delivered": lambda data: f"Alert {data['alert_id']} delivered to {describe_target(data)}",
    "alert_failed": lambda data: (
        f"Alert {data['alert_id']} not delivered to {describe_target(data)}: {data['problem']}"
    ),
    "alert_settled": _alert_settled,
    "test_alert": "Test alert sent",
    "case_action": _case_action,
    # The store itself
    "torn_entry_dropped": "An unfinished line of {bytes} bytes was dropped",
    "participant_erased": _erased,
    "erased_participant_left_out": _left_out,
    "runs_pruned": _pruned,
    "amendment_finished": "Entry {entry} carried out",
    "rollback_noticed": "The ledger no longer reaches head {head}",
    "store_restored": _restored,
    "study_paused": _paused,
    "study_closed_out": lambda data: f"The study was closed out{_by(data)}: {data['why']}",
    "archive_written": "The archive for an inspector was written, with SHA-256 {sha256}",
    "study_resumed": lambda data: f"The study was taken up again{_by(data)}: {data['why']}",
    "started_afresh": lambda data: f"A new store was begun{_by(data)}: {data['why']}",
}
