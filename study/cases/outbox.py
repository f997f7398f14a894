"""The outbox: alerts as the ledger tells them. An alert is recorded before any attempt to send it."""

import datetime as dt
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from evalqc.study.cases.calendar import Calendar
from evalqc.study.store.ledger import Entry, Ledger

Audience = Literal["flags", "escalation", "failures", "manager", "digest", "site"]

_LISTS = {
    "alerts.to": "the study's alert list",
    "alerts.failures_to": "the data manager's list",
    "alerts.escalate_to": "the list for overdue cases",
}


@dataclass(frozen=True)
class Message:
    """Plain text. Paragraphs are parted by an empty line."""

    subject: str
    body: str


class Delivery(NamedTuple):
    reader: str
    at: dt.datetime


@dataclass(kw_only=True)
class Alert:
    alert_id: str
    kind: str
    audience: Audience
    case: int | None
    run_id: str | None
    day: dt.date
    queued_at: dt.datetime
    entry_number: int
    message: Message
    recipient: str | None = None  # for whom a digest was written
    reason: str | None = None  # a trouble's own words
    sites: Sequence[str] = ()  # that a trouble concerns
    has_closing: bool = False  # the first release stored where to look with the message; now it is added on sending
    delivered_to: list[str] = field(default_factory=list)
    deliveries: list[Delivery] = field(default_factory=list)
    has_failed: bool = False
    over_on: dt.date | None = None  # when a run showed that its trouble had ended
    settled: bool = False  # every target has it, there was no target to send it to, or it was withdrawn


def read_alerts(ledger: Ledger) -> list[Alert]:
    alerts: dict[str, Alert] = {}
    kinds = ("alert_queued", "alert_delivered", "alert_failed", "alert_settled", "alert_withdrawn", "trouble_ended")
    entries, calendar = ledger.of_kind(*kinds), Calendar(ledger.entries())
    for entry in entries:
        data = entry.data
        match entry.kind:
            case "alert_queued":
                alerts[data["alert_id"]] = _read_alert(entry, calendar.day_of(entry))
            case "alert_delivered":
                alerts[data["alert_id"]].delivered_to.append(data["target"])
                alerts[data["alert_id"]].deliveries.append(Delivery(reader_of(data), entry.at))
            case "alert_failed":
                alerts[data["alert_id"]].has_failed = True
            case "trouble_ended":
                for alert_id in data["alert_ids"]:
                    alerts[alert_id].over_on = calendar.day_of(entry)
            case _:
                alerts[data["alert_id"]].settled = True
    return list(alerts.values())


def waiting_alerts(ledger: Ledger) -> list[Alert]:
    return [alert for alert in read_alerts(ledger) if not alert.settled]


def queue_alert(
    ledger: Ledger,
    message: Message,
    *,
    kind: str,
    audience: Audience,
    day: dt.date,
    run_id: str | None,
    case: int | None = None,
    **details: Any,
) -> None:
    """`details` are an Alert's `recipient`, `reason` or `sites`."""
    ledger.append(
        "alert_queued",
        alert_id=secrets.token_hex(6),
        kind=kind,
        audience=audience,
        case=case,
        run_id=run_id,
        day=day,
        subject=message.subject,
        body=message.body,
        has_closing=False,
        **details,
    )


def withdraw_alert(ledger: Ledger, alert: Alert, why: str) -> None:
    ledger.append("alert_withdrawn", alert_id=alert.alert_id, why=why)
    alert.settled = True


def reader_of(data: dict[str, Any]) -> str:
    """Whom a delivery's entry names. It gives a target without a recipient by its setting, or if old by its hash."""
    reader = str(data.get("recipient") or data["target"])
    setting, _, number = reader.partition(" entry ")
    return f"address {number} of {_LISTS[setting]}" if setting in _LISTS else reader


def _read_alert(entry: Entry, day: dt.date) -> Alert:
    data = entry.data
    return Alert(
        **{name: data[name] for name in ("alert_id", "kind", "audience", "case", "run_id")},
        day=day,
        queued_at=entry.at,
        entry_number=entry.number,
        message=Message(data["subject"], data["body"]),
        recipient=data.get("recipient"),
        reason=data.get("reason"),
        sites=data.get("sites", ()),
        has_closing=data.get("has_closing", True),
    )
