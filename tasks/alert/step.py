"""The alert step: queue, deliver, and keep a copy in the run's folder."""

import pandas as pd

from evalqc.study.disk import write_text
from evalqc.study.outbox import Alert, read_alerts, waiting_alerts
from evalqc.tasks.alert.delivery import deliver, still_to_reach
from evalqc.tasks.alert.planning import queue_case_alerts, queue_trouble
from evalqc.tasks.run import Run

MESSAGES_FILE = "alerts.txt"


def alert_staff(run: Run) -> None:
    queue_case_alerts(run)
    for trouble in run.manifest.warnings:
        queue_trouble(run.store, run.study, trouble.kind, trouble.message, day=run.manifest.as_of, run_id=run.id)
    deliver_and_keep(run)


def deliver_and_keep(run: Run) -> None:
    ledger = run.store.ledger
    carried = {alert.alert_id for alert in waiting_alerts(ledger)}
    deliver(run.store, run.study)
    alerts = [alert for alert in read_alerts(ledger) if alert.alert_id in carried or alert.run_id == run.id]
    run.write({"alerts": pd.DataFrame([_row(alert, run) for alert in alerts])})
    if alerts:
        texts = [f"Subject: {alert.message.subject}\n\n{alert.message.body}\n" for alert in alerts]
        write_text(run.folder / MESSAGES_FILE, f"\n{'-' * 72}\n\n".join(texts))


def _row(alert: Alert, run: Run) -> dict[str, object]:
    return {
        "alert_id": alert.alert_id,
        "kind": alert.kind,
        "case": alert.case,
        "queued_at": alert.queued_at,
        "subject": alert.message.subject,
        "body": alert.message.body,
        "delivered_to": alert.delivered_to,
        "waiting_for": [target.name for target in still_to_reach(alert, run.study)],
    }
