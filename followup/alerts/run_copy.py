"""Deliver a run's alerts, and keep a copy in its folder."""

import pandas as pd

from evalqc.followup.alerts.closing import text_to_keep
from evalqc.followup.alerts.delivery import case_of, deliver, still_to_reach
from evalqc.followup.alerts.routing import Routes
from evalqc.study.cases.outbox import Alert, read_alerts, waiting_alerts
from evalqc.study.store.disk import write_text
from evalqc.study.store.run import Run

MESSAGES_FILE = "alerts.txt"


def deliver_and_keep(run: Run) -> None:
    ledger = run.store.ledger
    carried = {alert.alert_id for alert in waiting_alerts(ledger)}
    deliver(run.store, run.study)
    # What was withdrawn tonight was not sent tonight; the ledger tells of it.
    withdrawn = {entry.data["alert_id"] for entry in ledger.of_kind("alert_withdrawn")}
    routes = Routes(run.study)
    rows = [
        _row(alert, run, routes)
        for alert in read_alerts(ledger)
        if (alert.alert_id in carried or alert.run_id == run.id) and alert.alert_id not in withdrawn
    ]
    run.write({"alerts": pd.DataFrame(rows)})
    if rows:
        texts = [f"Subject: {row['subject']}\n\n{row['body']}\n" for row in rows]
        write_text(run.folder / MESSAGES_FILE, f"\n{'-' * 72}\n\n".join(texts))


def _row(alert: Alert, run: Run, routes: Routes) -> dict[str, object]:
    case = case_of(alert, run.store)
    return {
        "alert_id": alert.alert_id,
        "kind": alert.kind,
        "case": alert.case,
        "queued_at": alert.queued_at,
        "subject": alert.message.subject,
        "body": text_to_keep(run.study, alert, case),
        "delivered_to": alert.delivered_to,
        "waiting_for": [target.name for target in still_to_reach(alert, case, routes)],
    }
