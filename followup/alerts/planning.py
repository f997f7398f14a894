"""Put into the outbox what staff have to hear, once."""

import datetime as dt
from collections import defaultdict
from functools import partial

from evalqc.followup.alerts.case_messages import case_message, confirmation_message
from evalqc.followup.alerts.messages import all_clear_message, trouble_message
from evalqc.followup.alerts.routing import Routes
from evalqc.followup.latest import current_findings, latest_run
from evalqc.study.cases.case import CLEARED, Case
from evalqc.study.cases.check import is_fault
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.outbox import Alert, queue_alert, read_alerts, withdraw_alert
from evalqc.study.settings import Study
from evalqc.study.store.folder import Store
from evalqc.study.store.history import last_complete_run
from evalqc.study.store.life import read_pauses
from evalqc.study.store.run import Run
from evalqc.study.troubles import TROUBLE_KINDS

_STALENESS = ("extract_stale", "site_stale")


def queue_case_alerts(run: Run) -> None:
    ledger, study, today = run.store.ledger, run.study, run.manifest.as_of
    routes = Routes(study)
    with ledger.writing():
        cases, sent_about = read_cases(ledger), defaultdict[int | None, list[Alert]](list)
        for alert in read_alerts(ledger):
            if alert.audience != "manager":
                sent_about[alert.case].append(alert)
        known_from = _start_of_last_run(run.store)
        for case in cases:
            queue, sent = (
                partial(queue_alert, ledger, day=today, run_id=run.id, case=case.number),
                sent_about[case.number],
            )
            if kind := _alert_due(case, sent, study, routes, today):
                message = case_message(
                    study,
                    case,
                    kind,
                    findings=current_findings(run.store, case, run.manifest),
                    run_id=run.id,
                    today=today,
                    earlier=cases[case.earlier - 1] if case.earlier else None,
                    sent=sent,
                )
                is_escalated = kind == "escalation" or (kind == "cleared" and any(a.kind == "escalation" for a in sent))
                queue(message, kind=kind, audience="escalation" if is_escalated else "flags")
            if _is_newly_confirmed(case, study, known_from):
                message = confirmation_message(study, case, current_findings(run.store, case, run.manifest))
                queue(message, kind="confirmed", audience="manager")


def _start_of_last_run(store: Store) -> int:
    """The number of its entry. Times would mislead after a run whose clock was wrong."""
    run = latest_run(store)
    return max(
        (e.number for e in store.ledger.of_kind("run_started") if run and e.data["run_id"] == run.run_id), default=0
    )


def _is_newly_confirmed(case: Case, study: Study, since: int) -> bool:
    """With one list of targets and no pages, whoever typed the check is all the data manager that there is."""
    checks = [entry for entry in case.entries if entry.data.get("finding") or entry.data.get("check")]
    if not case.is_confirmed or checks[-1].number < since:
        return False
    # Told once, unless the result was withdrawn in between, or the list has gained people.
    for entry in reversed(case.entries):
        data = entry.data
        if data.get("kind") == "confirmed":
            return False
        is_withdrawal = data.get("action") == "reopen" or (data.get("finding") and not is_fault(data["finding"]))
        if is_withdrawal or entry.kind == "case_widened" or (data.get("retests") or {}).get("added"):
            break
    is_from_a_page = any(entry.data.get("signed_in_as") for entry in checks if entry.number > since)
    return bool(study.alerts.failures_to or study.alerts.recipients or is_from_a_page)


def queue_trouble(store: Store, study: Study, kind: str, reason: str, *, day: dt.date, run_id: str | None) -> None:
    with store.ledger.writing():
        same = [alert for alert in read_alerts(store.ledger) if (alert.kind, alert.reason) == (kind, reason)]
        if not (same and _is_still_fresh(same[-1], store, study, day)):
            message = trouble_message(study, kind, reason, day)
            queue_alert(store.ledger, message, kind=kind, audience="failures", day=day, run_id=run_id, reason=reason)


def queue_warnings(run: Run) -> None:
    """Those of a kind that is told once go to their site as well, and share one message."""
    store, study, today = run.store, run.study, run.manifest.as_of
    with store.ledger.writing():
        told = {line for alert in read_alerts(store.ledger) for line in (alert.reason or "").splitlines()}
        untold: dict[tuple[str, tuple[str, ...]], list[str]] = {}
        for trouble in run.manifest.warnings:
            if not TROUBLE_KINDS[trouble.kind].once:
                queue_trouble(store, study, trouble.kind, trouble.message, day=today, run_id=run.id)
            elif not told.issuperset(trouble.message.splitlines()):
                untold.setdefault((trouble.kind, tuple(trouble.sites)), []).append(trouble.message)
        for (kind, sites), messages in untold.items():
            reason = "\n\n".join(messages)
            queue_alert(
                store.ledger,
                trouble_message(study, kind, reason, today),
                kind=kind,
                audience="site" if sites or not study.columns.site else "failures",
                day=today,
                run_id=run.id,
                reason=reason,
                sites=sites,
            )


def queue_all_clear(run: Run) -> None:
    """For a run that has done its work: withdraw the troubles that it shows to be over, and say that they are."""
    ledger, warnings, today = run.store.ledger, run.manifest.warnings, run.manifest.as_of
    with ledger.writing():
        troubles = [alert for alert in read_alerts(ledger) if _could_end(alert)]
        ended = [alert for alert in troubles if alert.kind not in {warning.kind for warning in warnings}]
        unsent = [alert for alert in troubles if not (alert.settled or TROUBLE_KINDS[alert.kind].stays_true)]
        # A pause silences staleness, but does not show that it is over.
        silenced = _STALENESS if any(pause.until >= today for pause in read_pauses(ledger)) else ()
        worth_telling = [a for a in ended if (a.delivered_to or a in unsent) and a.kind not in silenced]
        # In this order, a crash between two entries at worst repeats the all-clear.
        if worth_telling:
            message = all_clear_message(run.study, worth_telling, warnings, today)
            queue_alert(ledger, message, kind="all_clear", audience="failures", day=today, run_id=run.id)
        for alert in unsent:
            if (alert.kind, alert.reason) not in {(warning.kind, warning.message) for warning in warnings}:
                withdraw_alert(ledger, alert, "it is over" if alert in ended else "a newer message takes its place")
        if ended:
            ledger.append("trouble_ended", run_id=run.id, day=today, alert_ids=[alert.alert_id for alert in ended])


def _could_end(alert: Alert) -> bool:
    """What the first release sent has long been dealt with, and gets no all-clear."""
    kind = TROUBLE_KINDS.get(alert.kind)
    return bool(kind and kind.all_clear and not alert.over_on and not (alert.has_closing and alert.settled))


def _alert_due(case: Case, earlier: list[Alert], study: Study, routes: Routes, today: dt.date) -> str | None:
    if not case.status.is_chased:
        return case.owed_alert if case.status.name == CLEARED.name else None
    if case.state == "open" and case.owed_alert:
        return case.owed_alert
    # One target that is down must not silence the others, but what nobody has got yet is not repeated.
    if any(not (alert.settled or alert.delivered_to) for alert in earlier):
        return None
    is_unheard = not any(alert.delivered_to for alert in earlier)
    if case.state == "open" and is_unheard and routes.of_audience("flags", sites=case.sites):
        return "flag"  # the case opened before there was anyone to send it to
    return _escalation_due(case, earlier, study, today) or _nudge_due(case, study, today)


def _nudge_due(case: Case, study: Study, today: dt.date) -> str | None:
    if case.state == "open":
        waited = (today - (case.last_alert_on or case.opened_on)).days
        return "reminder" if waited >= study.alerts.remind_after_days else None
    quiet_since = max(filter(None, [case.last_step_on, case.last_note_on, case.last_alert_on]))
    return "chase" if 0 < study.alerts.chase_after_days <= (today - quiet_since).days else None


def _escalation_due(case: Case, earlier: list[Alert], study: Study, today: dt.date) -> str | None:
    """Notes put off a chase, but not this: only a step forward does. Whoever has the case is nudged first."""
    settings = study.alerts
    if case.state == "open" and not (settings.escalate_to or settings.failures_to):
        return None  # it would reach the same people as the reminders
    nudge = "reminder" if case.state == "open" else "chase"
    was_nudged = any(alert.kind == nudge and alert.day >= case.last_step_on for alert in earlier)
    if not (was_nudged or case.last_note_on or not settings.chase_after_days):
        return None
    since = max([case.last_step_on, *(alert.day for alert in earlier if alert.kind == "escalation")])
    return "escalation" if 0 < settings.escalate_after_days <= (today - since).days else None


def _is_still_fresh(alert: Alert, store: Store, study: Study, today: dt.date) -> bool:
    """The same failure is told once a day until a run succeeds; a lasting trouble, at the reminder interval."""
    if alert.over_on:
        return False
    if not alert.settled:
        return True
    if TROUBLE_KINDS[alert.kind].lasting:
        return (today - alert.day).days < study.alerts.remind_after_days
    recovered = last_complete_run(store.ledger)
    return alert.day == today and not (recovered and recovered.started_at > alert.queued_at)
