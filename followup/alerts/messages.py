"""What the alerts about the check itself say: its troubles, and their end."""

import datetime as dt
from collections.abc import Sequence

from evalqc.study.cases.outbox import Alert, Message
from evalqc.study.settings import Study
from evalqc.study.store.manifest import Trouble
from evalqc.study.troubles import TROUBLE_KINDS
from evalqc.study.words import day


def trouble_message(study: Study, kind: str, reason: str, today: dt.date) -> Message:
    trouble = TROUBLE_KINDS[kind]
    paragraphs = [f"{trouble.subject}.\nAs of {day(today)}.", reason]
    if trouble.nobody_checked:
        paragraphs.append("Until this is put right, nobody's measurements are being checked.")
    return Message(f"{trouble.subject} [{study.name}]", "\n\n".join(paragraphs))


def all_clear_message(study: Study, ended: Sequence[Alert], remaining: Sequence[Trouble], today: dt.date) -> Message:
    """It gives the words of a trouble that nobody got to hear of while it lasted."""
    lines = []
    for kind in dict.fromkeys(alert.kind for alert in ended):
        alerts = [alert for alert in ended if alert.kind == kind]
        unheard = alerts[-1].reason if not any(alert.delivered_to for alert in alerts) else None
        lines.append(f'- "{TROUBLE_KINDS[kind].subject}", first on {day(alerts[0].day)}. {unheard or ""}'.strip())
    paragraphs = [f"The quality check of {day(today)} ran to its end.", "\n".join(["What is over:", *lines])]
    if remaining:
        subjects = dict.fromkeys(TROUBLE_KINDS[trouble.kind].subject for trouble in remaining)
        paragraphs.append("\n".join(["What still needs attention:", *(f"- {subject}." for subject in subjects)]))
    subject = "Partly put right" if remaining else "All clear"
    return Message(f"{subject}: the quality check of {day(today)} ran [{study.name}]", "\n\n".join(paragraphs))
