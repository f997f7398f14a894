"""The weekly digest: what was checked and what is open, for each recipient's own sites."""

import datetime as dt
from typing import get_args

import pandas as pd

from evalqc.expectations.screening import USED
from evalqc.followup.latest import current_findings
from evalqc.followup.recipients import with_current_sites
from evalqc.report.wording import Wording
from evalqc.study.cases.case import ACKNOWLEDGED, OPEN, Case
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.outbox import Message, queue_alert, read_alerts
from evalqc.study.cases.status import describe_status
from evalqc.study.settings.alerts import Recipient, Weekday
from evalqc.study.store.history import read_runs
from evalqc.study.store.life import read_pauses
from evalqc.study.store.run import Run
from evalqc.study.troubles import TROUBLE_KINDS
from evalqc.study.words import capitalised, counted, day, listing

_WEEK = dt.timedelta(days=7)


def queue_digests(run: Run) -> None:
    """On the study's weekday, or with the first complete run after it."""
    settings, ledger, today = run.study.alerts, run.store.ledger, run.manifest.as_of
    if settings.digest is None:
        return
    due_on = today - dt.timedelta(days=(today.weekday() - get_args(Weekday).index(settings.digest)) % _WEEK.days)
    served = {alert.recipient for alert in read_alerts(ledger) if alert.kind == "digest" and alert.day >= due_on}
    readers: dict[str | None, Recipient | None] = {None: None} if settings.to or not settings.recipients else {}
    readers |= {recipient.name: recipient for recipient in with_current_sites(run.study).alerts.recipients}
    if not readers.keys() - served:
        return
    rows = run.read("measurements", ["evaluator", "site", "date"])
    rows["is_used"] = run.read("dispositions")["disposition"] == USED
    for name, reader in readers.items():
        if name not in served:
            message = _digest(run, rows, reader if reader and reader.sites else None)
            queue_alert(ledger, message, kind="digest", audience="digest", day=today, run_id=run.id, recipient=name)


def _digest(run: Run, rows: pd.DataFrame, limited: Recipient | None) -> Message:
    words, today = Wording.of(run.study), run.manifest.as_of
    cases = [case for case in read_cases(run.store.ledger) if limited is None or limited.covers(case.sites)]
    unclosed = [case for case in cases if case.state != "closed"]
    closed = [case for case in cases if case.state == "closed" and case.last_step_on > today - _WEEK]
    if limited:
        rows = rows[rows["site"].isin([site for site in rows["site"].dropna().unique() if limited.covers([site])])]
    standing = f"{counted(len(unclosed), 'case')} open" if unclosed else "no case open"
    where = f", at {listing(limited.sites)}" if limited and limited.sites else ""
    pauses = [pause for pause in read_pauses(run.store.ledger) if pause.until >= today]
    sections = {
        "Open:": [_open_line(run, case, words) for case in unclosed],
        "Closed this week:": [
            f"Case {case.number}, {words.subject(*case.subject)}: {describe_status(case)}." for case in closed
        ],
        "Paused:": [
            pause.describe() for pause in pauses if not (limited and pause.site) or limited.covers([pause.site])
        ],
        "Checked:": _checked(run, rows, words),
        "Not checked:": _not_checked(run, rows, words),
        "Warnings:": list(dict.fromkeys(f"{TROUBLE_KINDS[w.kind].subject}." for w in run.manifest.warnings)),
    }
    paragraphs = [
        f"{capitalised(standing)}.\nThe week to {day(today)}{where}.",
        *("\n".join([title, *(f"- {line}" for line in lines)]) for title, lines in sections.items() if lines),
    ]
    return Message(f"Weekly digest: {standing} [{run.study.name}]", "\n\n".join(paragraphs))


def _open_line(run: Run, case: Case, words: Wording) -> str:
    whose_turn = {OPEN: "nobody has acknowledged it", ACKNOWLEDGED: f"acknowledged by {case.owner}"}
    progress = whose_turn.get(case.status, case.status.words)
    days = (run.manifest.as_of - case.opened_on).days
    age = f"Open for {counted(days, 'day')}" if days > 0 else "Opened today"
    headline = words.headline(current_findings(run.store, case, run.manifest)[0])
    return f"Case {case.number}: {words.subject(*case.subject)} {headline}. {age}; {progress}."


def _checked(run: Run, rows: pd.DataFrame, words: Wording) -> list[str]:
    today, used = run.manifest.as_of, rows[rows["is_used"]]
    week = [record for record in read_runs(run.store.ledger) if today - _WEEK < record.as_of <= today]
    checked_on = {today, *(record.as_of for record in week if record.status == "complete")}
    tested = set(used["evaluator"].dropna().unique()) - set(run.manifest.untested_evaluators)
    lines = [
        f"The check ran on {len(checked_on)} of the last {_WEEK.days} days.",
        f"It used {counted(len(used), 'measurement')}, and tested {counted(len(tested), words.evaluator)}.",
    ]
    if used["date"].notna().any():
        recent = int((used["date"] > pd.Timestamp(today - _WEEK)).sum())
        lines.append(
            f"Of those measurements, {recent:,} are from this week; the latest, from {day(used['date'].max())}."
        )
    return lines


def _not_checked(run: Run, rows: pd.DataFrame, words: Wording) -> list[str]:
    theirs = set(rows["evaluator"].dropna().unique())
    untested = {
        f"{capitalised(words.evaluator)}s who cannot be tested yet": [
            n for n in run.manifest.untested_evaluators if n in theirs
        ],
        f"{capitalised(words.preset.outcomes)} that cannot be tested": list(run.manifest.untested_outcomes),
    }
    return [f"{what}: {listing(names)}." for what, names in untested.items() if names]
