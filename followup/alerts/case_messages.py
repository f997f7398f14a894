"""What an alert about a case says. The subject and first lines tell the reader what to do; detail follows."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from evalqc.report.cards import call_to_action
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import CHECK_RESULTS, NOTHING_FOUND
from evalqc.study.cases.events import subject_in
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.outbox import Alert, Message
from evalqc.study.cases.status import describe_window
from evalqc.study.settings import Study
from evalqc.study.words import capitalised, counted, day, listing

_PREFIXES = {
    "flag": "",
    "reminder": "Reminder: ",
    "worse": "Worse: ",
    "new_finding": "New finding: ",
    "moved": "Check elsewhere: ",
    "returned": "Flagged again: ",
    "uncorrected": "Still flagged: ",
    "chase": "Still open: ",
    "escalation": "Overdue: ",
}
_NEWS = {
    "worse": "The shift has clearly grown or changed.",
    "new_finding": "It has a new finding.",
    "returned": "It had stopped standing out, and does so again.",
    "uncorrected": "The records were said to be corrected, but the extract still shows it, so the case is open again.",
}
_PAST_CHECK = "What to check, as it was on those days:"
_WHILE_CHECKS_SHOW_IT = (
    "The device's own checks show the fault, so use another if you can. Anyone tested on it may need a retest."
)
_MEANWHILE = (
    "Testing can go on, but make the check before the next session if you can. Anyone tested until then may need "
    "a retest."
)


def meanwhile(study: Study, findings: Sequence[Finding] = ()) -> str:
    """What to do about testing until the check."""
    usual = (
        _WHILE_CHECKS_SHOW_IT if any(each.kind.source == "log" and not each.until for each in findings) else _MEANWHILE
    )
    return usual if study.alerts.meanwhile is None else study.alerts.meanwhile.strip()


def case_message(
    study: Study,
    case: Case,
    kind: str,
    *,
    findings: Sequence[Finding],
    run_id: str,
    today: dt.date,
    earlier: Case | None,
    sent: Sequence[Alert] = (),
) -> Message:
    """`findings` have the figures of the run `run_id`, where it shows them. `sent` are the case's alerts so far."""
    words, findings = Wording.of(study), _for_every_site(case, findings)
    if kind == "cleared":
        return _cleared_message(study, case, today)
    first = _leading(case, kind, findings)
    action = action_for(words, case, first) + _at_sites(case)
    lead = [
        f"{action}: {_what_is_due(study, case, first)}.",
        " ".join(filter(None, [f"Case {case.number}, as of {day(today)}.", _progress(case, kind, today, words)])),
    ]
    paragraphs = ["\n".join(lead), _who_was_asked(sent) if kind == "escalation" else None, _history(case, earlier)]
    if all(finding.run_id != run_id and finding.kind.source != "staff" for finding in findings):
        paragraphs.append("What follows is from an earlier run; the latest run did not flag it.")
    is_for_the_checker = not case.is_confirmed and kind != "escalation"
    for place, finding in enumerate([first, *(finding for finding in findings if finding is not first)], start=1):
        heading = f"Finding {place} of {len(findings)}:\n" if len(findings) > 1 else ""
        paragraphs.append(heading + " ".join(words.evidence(finding)))
        if is_for_the_checker:
            steps = (f"{number}. {step}" for number, step in enumerate(words.checklist(finding), start=1))
            paragraphs.append("\n".join([_PAST_CHECK if finding.until else "What to check:", *steps]))
    # Nobody is retested for a fault in how events are recorded.
    lasting = [finding for finding in findings if not finding.until and finding.kind.voice != "events"]
    if is_for_the_checker and meanwhile(study) and lasting:
        paragraphs.append(f"Until the check:\n{meanwhile(study, lasting)}")
    if not case.is_confirmed:
        paragraphs.append("A flag is statistical evidence, not proof of a fault or of anyone's mistake.")
    more = f", and {counted(len(findings) - 1, 'more finding')}" if len(findings) > 1 else ""
    subject = f"{_PREFIXES[kind]}{action}: {words.headline(first)}{more}{_tag(study, case)}"
    return Message(subject, "\n\n".join(filter(None, paragraphs)))


def action_for(words: Wording, case: Case, finding: Finding) -> str:
    """What to check: the case's subject, whomever the finding named."""
    return call_to_action(words, replace(finding, **case.subject._asdict()))


def confirmation_message(study: Study, case: Case, findings: Sequence[Finding]) -> Message:
    """For the data manager, who alone can make the lists."""
    words, found = Wording.of(study), CHECK_RESULTS[str(case.check_result)].lower()
    who, window = words.subject(*case.subject) + _at_sites(case), describe_window(case)
    standing = f"It was repaired on {day(case.repaired_on)}." if case.repaired_on else "No repair is recorded."
    to_do = "Make the list of participants to retest with `evalqc retest-list`, and mark the data with `analysis-data`."
    if case.corrected_on:
        standing, to_do = f"The records were corrected on {day(case.corrected_on)}.", "Nobody needs a retest for it."
    paragraphs = [
        f"The check of {who} found {found}.\nCase {case.number}, checked on {day(case.settled_on or case.opened_on)}. "
        f"{standing} {to_do}",
        window and f"The fault's window:\n{window}",
        *(" ".join(words.evidence(finding)) for finding in _for_every_site(case, findings)),
    ]
    return Message(f"Fault confirmed: {who}, {found}{_tag(study, case)}", "\n\n".join(filter(None, paragraphs)))


def _cleared_message(study: Study, case: Case, today: dt.date) -> Message:
    words = Wording.of(study)
    who = words.subject(*case.subject) + _at_sites(case)
    paragraphs = [
        f"{capitalised(who)} no longer stands out.\nCase {case.number}, as of {day(today)}. The records have changed "
        "since the alert, as when late values arrive or an error is corrected.",
        "There will be no more reminders. If the records were corrected, record that; then close the case.",
        f"What had been seen:\n{' '.join(words.gist(finding) for finding in case.findings)}",
    ]
    return Message(f"No longer flagged: {who}{_tag(study, case)}", "\n\n".join(paragraphs))


def _for_every_site(case: Case, findings: Sequence[Finding]) -> list[Finding]:
    """One message goes to all the case's sites, so it must not name one site's staff to another."""
    return [replace(finding, evaluators=()) if len(case.sites) > 1 else finding for finding in findings]


def _tag(study: Study, case: Case) -> str:
    return f" [{study.name}, case {case.number}]"


def _at_sites(case: Case) -> str:
    if case.site or not case.sites:
        return ""
    return f" at {'site' if len(case.sites) == 1 else 'sites'} {listing(case.sites)}"


def _who_was_asked(sent: Sequence[Alert]) -> str:
    days: dict[str, dict[dt.date, None]] = {}
    for alert in (alert for alert in sent if alert.kind not in ("escalation", "cleared")):
        for delivery in alert.deliveries:
            days.setdefault(delivery.reader, {})[delivery.at.date() if alert.has_failed else alert.day] = None
    lines = [f"- {reader}, on {listing([day(each) for each in asked])}." for reader, asked in days.items()]
    return "\n".join(["Who was asked:", *lines]) if lines else "No alert about it has reached anyone."


def _leading(case: Case, kind: str, findings: list[Finding]) -> Finding:
    """The finding that is the news, or else the first that still lasts."""
    news = _last_news(case) if kind in ("new_finding", "worse", "moved") else {}
    patterns = news.get("new") or [finding.pattern for finding in findings if news and finding.kind.has_size]
    candidates = [finding for finding in reversed(findings) if finding.pattern in patterns] or findings
    return min(candidates, key=lambda finding: finding.until is not None)


def _last_news(case: Case) -> dict[str, Any]:
    return next((entry.data for entry in reversed(case.entries) if entry.kind == "case_worsened"), {})


def _what_is_due(study: Study, case: Case, finding: Finding) -> str:
    if case.is_confirmed:
        return "a fault was found, and " + (
            "it is over" if finding.until or case.has_ended else "no repair is recorded"
        )
    is_of_events = finding.kind.voice == "events"
    if finding.until:
        since = f" from about {day(finding.onset)}" if finding.onset else ""
        who = f"{counted(finding.participants, 'participant')} measured{since} until about {day(finding.until)}"
        return f"what stood out is over, but {who} may need {'their records checked' if is_of_events else 'a retest'}"
    has_device = study.preset.always_has_device or study.columns.device
    is_of_device = finding.kind.points_to_device and finding.follows != "person" and (case.evaluator or case.device)
    return f"a {'device ' if has_device and is_of_device else ''}check is due"


def _progress(case: Case, kind: str, today: dt.date, words: Wording) -> str | None:
    age = f"It has been open for {counted((today - case.opened_on).days, 'day')}"
    if kind == "flag":
        return None
    if kind == "moved":
        was = words.subject(*subject_in(_last_news(case)["was_about"]))
        return f"It pointed to {was}. There is now clearly stronger evidence that it is {words.subject(*case.subject)}."
    if kind in _NEWS:
        return _NEWS[kind]
    if case.state == "open":
        return f"{age}, and nobody has acknowledged it."
    if case.state == "acknowledged":
        return f"{age}. It was acknowledged by {case.owner} on {day(case.last_step_on)}, and no check is recorded."
    found = CHECK_RESULTS[str(case.check_result)].lower()
    return (
        f"{age}. The check on {day(case.last_step_on)} found {found}. Record the repair, or close the case if none "
        "is needed."
    )


def _history(case: Case, earlier: Case | None) -> str | None:
    if earlier is None or earlier.settled_on is None:
        return None
    if earlier.repaired_on:
        found = CHECK_RESULTS[str(earlier.check_result)].lower()
        return (
            f"This follows case {earlier.number}, whose check found {found}. "
            f"The repair was made on {day(earlier.repaired_on)}; only later measurements count here."
        )
    if earlier.corrected_on:
        return f"This follows case {earlier.number}, whose records were corrected on {day(earlier.corrected_on)}."
    if earlier.check and earlier.check.result != NOTHING_FOUND:
        found = CHECK_RESULTS[earlier.check.result].lower()
        return f"This is apart from case {earlier.number}, whose check on {day(earlier.check.on)} found {found}."
    ended, outcome = ("checked", "and nothing was found") if earlier.check else ("closed", "with no repair")
    persists = case.entries[0].data.get("because") == "persists"
    since = "Measurements made since then still show it." if persists else "There is new evidence since then."
    return f"This follows case {earlier.number}, which was {ended} on {day(earlier.settled_on)}, {outcome}. {since}"
