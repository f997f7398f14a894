"""What a message gains on its way to one reader: their link or the commands, and where to look."""

from collections.abc import Sequence
from contextlib import suppress

from evalqc.errors import SettingsError
from evalqc.followup.access import link_for
from evalqc.followup.alerts.letters import Letter, Link
from evalqc.followup.alerts.targets import Target
from evalqc.study.cases.case import OVER, SETTLED, Case
from evalqc.study.cases.check import CHECK_CHOICES
from evalqc.study.cases.outbox import Alert, Message
from evalqc.study.settings import Study
from evalqc.study.store.folder import LATEST_REPORT
from evalqc.study.words import quote_argument

_LINK_LABELS = {"open": "Open case {} to acknowledge it", "acknowledged": "Open case {} to record the check"}


def address_letter(
    study: Study,
    target: Target,
    message: Message,
    *,
    case: Case | None = None,
    updates: Sequence[str] = (),
    has_closing: bool = False,
) -> Letter:
    """`updates` are sentences on what has happened since the message was written."""
    lead, *rest = message.body.split("\n\n")
    paragraphs = [lead, " ".join(updates), *rest]
    link = _link(study, target, case)
    if case and not (link or has_closing or _is_read_only(target)):
        paragraphs.append(_commands(case, str(study.file)))
    if (
        target.sites is None and not has_closing and (study.alerts.report_url or not link)
    ):  # the report shows every site
        paragraphs.append(f"Report: {study.alerts.report_url or study.store_path / LATEST_REPORT}")
    notice = ("The link is meant for you alone. Do not forward it.",) if link else ()
    return Letter(message.subject, tuple(filter(None, paragraphs)), link, notice)


def without_details(message: Message) -> Message:
    """For a site's staff: a trouble's own words may name the evaluators of other sites."""
    lead = message.body.partition("\n\n")[0]
    return Message(message.subject, f"{lead}\n\nThe study's data manager can say more.")


def text_to_keep(study: Study, alert: Alert, case: Case | None) -> str:
    """For the store, which holds neither a link nor an absolute path."""
    if alert.has_closing:
        return alert.message.body
    report = f"Report: {study.alerts.report_url or f'{LATEST_REPORT} in the store ({study.store.path})'}"
    return "\n\n".join(filter(None, [alert.message.body, _commands(case, study.file.name) if case else None, report]))


def _link(study: Study, target: Target, case: Case | None) -> Link | None:
    with suppress(SettingsError):  # an unusable secret must not hold an alert back; `test-alert` and `web` report it
        if url := link_for(study, target.recipient.name if target.recipient else None, case.number if case else None):
            return Link(_label(case, target) if case else "Open the study's page", url)
    return None


def _label(case: Case, target: Target) -> str:
    is_asked = not (case.cleared_on or _is_read_only(target))
    return ((is_asked and _LINK_LABELS.get(case.state)) or "Open case {}").format(case.number)


def _is_read_only(target: Target) -> bool:
    return target.recipient is not None and target.recipient.read_only


def _commands(case: Case, study_file: str) -> str:
    command = f"evalqc case {quote_argument(study_file)} {case.number}"
    *results, last = CHECK_CHOICES
    close = f'To close the case:\n{command} close --why "..."'
    if case.state == "closed":
        return f"To see the case:\n{command}"
    if case.status in (SETTLED, OVER):
        return close
    if case.cleared_on:
        return f'To record a correction:\n{command} corrected --why "..."\n{close}'
    if case.is_confirmed and case.state != "open":
        return f"To record the repair:\n{command} fix --fixed-on YYYY-MM-DD\n{close}"
    lines = ["To stop reminders:", f"{command} acknowledge"] if case.state == "open" else []
    return "\n".join(
        [
            *lines,
            "To record what you found:",
            f'{command} check --finding device-fault --why "..." --fixed-on YYYY-MM-DD',
            f"After --finding, give {', '.join(results)} or {last}. Leave out --fixed-on if nothing was repaired.",
        ]
    )
