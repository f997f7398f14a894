"""What has happened while an alert waited: it is withdrawn if that makes it false, and otherwise says so."""

from evalqc.followup.latest import findings_about
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case
from evalqc.study.cases.matching import seen_again
from evalqc.study.cases.outbox import Alert
from evalqc.study.settings import Study
from evalqc.study.store.folder import Store
from evalqc.study.store.history import current_runs
from evalqc.study.store.ledger import Entry
from evalqc.study.words import day

_DECISIONS = {"check": "checked", "fix": "repaired", "corrected": "corrected", "close": "closed"}
_ABOUT_DELAY = ("reminder", "chase", "escalation")


def overtaken_because(alert: Alert, case: Case | None, later: list[Alert]) -> str | None:
    """`later` are the alerts queued after it. A trouble is withdrawn by the run that shows it to be over."""
    if alert.kind in _ABOUT_DELAY and any((a.kind, a.case) == (alert.kind, alert.case) for a in later):
        return "a newer one has taken its place"
    if case:
        return _case_has_moved_on(alert, case)
    if alert.kind == "digest" and any((a.kind, a.recipient) == (alert.kind, alert.recipient) for a in later):
        return "a newer digest has taken its place"
    if alert.kind == "all_clear" and any(a.audience == "failures" and a.run_id != alert.run_id for a in later):
        return "a later message tells how the check stands"
    return None


def updates_for(alert: Alert, case: Case | None, store: Store, study: Study) -> list[str]:
    sentences = [f"This message of {day(alert.day)} could not be delivered earlier."] if alert.has_failed else []
    if alert.over_on:
        sentences.append(f"Since then, the check of {day(alert.over_on)} has run to its end.")
    if case is None:
        return sentences
    since = _entries_since(alert, case)
    if case.state == "acknowledged" and any(entry.data.get("action") == "acknowledge" for entry in since):
        sentences.append(f"The case has since been acknowledged by {case.owner}.")
    if any(entry.kind == "renamed" or entry.data.get("was_about") or entry.data.get("whose") for entry in since):
        sentences.append(f"The case is now about {Wording.of(study).subject(*case.subject)}.")
    is_of_a_flag = alert.kind not in ("cleared", "confirmed") and case.findings[0].kind.source != "staff"
    if alert.has_failed and is_of_a_flag and _is_no_longer_flagged(alert, case, store):
        sentences.append("The latest run did not flag it, but the case is still open.")
    return sentences


def _case_has_moved_on(alert: Alert, case: Case) -> str | None:
    if case.merged_into:
        return f"the case was merged into case {case.merged_into}"
    if alert.kind == "confirmed":
        return None if case.is_confirmed else "the check's result was withdrawn meanwhile"
    if case.followed_by:
        return f"case {case.followed_by} has taken over"
    if (alert.kind == "cleared") != bool(case.cleared_on):
        return "it no longer stands out" if case.cleared_on else "it stands out again"
    actions = [entry.data.get("action") for entry in _entries_since(alert, case)]
    if case.state in ("checked", "closed") and (done := [_DECISIONS[a] for a in actions if a in _DECISIONS]):
        return f"the case was {done[-1]} meanwhile"
    if alert.kind in _ABOUT_DELAY and {*actions} & {"acknowledge", "reopen", *_DECISIONS}:
        return "somebody has taken the case up meanwhile"
    return None


def _entries_since(alert: Alert, case: Case) -> list[Entry]:
    return [entry for entry in case.entries if entry.number > alert.entry_number]


def _is_no_longer_flagged(alert: Alert, case: Case, store: Store) -> bool:
    for run in reversed(current_runs(store.ledger)):
        if run.run_id == alert.run_id:
            break
        if run.status in ("complete", "running") and (store.runs / run.run_id / "flags.parquet").exists():
            return not seen_again(case, findings_about(store, case, run.run_id))
    return False
