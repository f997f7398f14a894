"""The outbox: alerts as the ledger tells them. An alert is recorded before any attempt to send it."""

import datetime as dt
import secrets
from dataclasses import dataclass, field
from typing import Literal

from evalqc.study.ledger import Ledger

Audience = Literal["flags", "failures"]


@dataclass(frozen=True)
class Message:
    subject: str
    body: str


@dataclass(kw_only=True)
class Alert:
    alert_id: str
    kind: str
    audience: Audience
    case: int | None
    run_id: str | None
    day: dt.date
    queued_at: dt.datetime
    message: Message
    delivered_to: list[str] = field(default_factory=list)
    settled: bool = False  # every target has it, or there was no target to send it to


def read_alerts(ledger: Ledger) -> list[Alert]:
    alerts: dict[str, Alert] = {}
    for entry in ledger.of_kind("alert_queued", "alert_delivered", "alert_settled"):
        data = entry.data
        if entry.kind == "alert_queued":
            alerts[data["alert_id"]] = Alert(
                alert_id=data["alert_id"],
                kind=data["kind"],
                audience=data["audience"],
                case=data["case"],
                run_id=data["run_id"],
                day=dt.date.fromisoformat(data["day"]),
                queued_at=entry.at,
                message=Message(data["subject"], data["body"]),
            )
        elif entry.kind == "alert_delivered":
            alerts[data["alert_id"]].delivered_to.append(data["target"])
        else:
            alerts[data["alert_id"]].settled = True
    return list(alerts.values())


def waiting_alerts(ledger: Ledger) -> list[Alert]:
    return [alert for alert in read_alerts(ledger) if not alert.settled]


def queue_alert(
    ledger: Ledger,
    message: Message,
    *,
    kind: str,
    day: dt.date,
    run_id: str | None,
    case: int | None = None,
) -> None:
    ledger.append(
        "alert_queued",
        alert_id=secrets.token_hex(6),
        kind=kind,
        audience="failures" if case is None else "flags",
        case=case,
        run_id=run_id,
        day=day,
        subject=message.subject,
        body=message.body,
    )
