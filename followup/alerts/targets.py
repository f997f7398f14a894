"""Apprise targets: read from the settings, named without their secrets, and sent a letter in their own form."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import apprise

from evalqc.errors import SettingsError
from evalqc.followup.alerts.addresses import doubtful_because, mail_recipients, misdirected_because, unreadable_because
from evalqc.followup.alerts.forms import form_for
from evalqc.followup.alerts.letters import Letter
from evalqc.study.privacy.redaction import target_name
from evalqc.study.settings import Study
from evalqc.study.settings.alerts import Recipient
from evalqc.study.settings.base import resolve_secret
from evalqc.study.settings.network import CERTIFICATE_REMEDY, network_of

# These log whole URLs, passwords and tokens included.
for _name in ("apprise", "urllib3", "httpx", "httpcore"):
    logging.getLogger(_name).propagate = False
    logging.getLogger(_name).handlers = [logging.NullHandler()]
logging.getLogger("apprise").setLevel(logging.DEBUG)  # where it gives the cause of a failure; read only by `_cause`

_PASSWORDS_ARE_OFF = (
    "the server has turned off signing in with a password. For Microsoft 365, use an azure:// URL or your "
    "institution's mail relay"
)
# The first sign that the log holds decides.
_CAUSES = {
    "5.7.30 ": _PASSWORDS_ARE_OFF,
    "basic authentication is": _PASSWORDS_ARE_OFF,
    "smtpclientauthentication is disabled": _PASSWORDS_ARE_OFF,
    "connection refused": "the connection was refused",
    "timed out": "the server did not answer in time",
    "name or service not known": "the host name is unknown",
    "name resolution": "the host name is unknown",
    "certificate verify failed": f"the server's certificate was not trusted. {CERTIFICATE_REMEDY.rstrip('.')}",
    "starttls extension": "the server offers no encryption",
    "(535,": "the user name or password was refused",
    "(530,": "the server wants a user name and password, or encryption",
    "': (55": "the recipient was refused",
    "was refused: 55": "the recipient was refused",
    "(55": "the server refused the sender or the message",
}
# Without image addresses, so that no chat client fetches Apprise's logo from an outside host.
_ASSET = apprise.AppriseAsset(
    app_id="evaluator-qc", app_desc="evaluator-qc", image_url_mask="", image_url_logo="", async_mode=False
)


@dataclass(frozen=True)
class Target:
    """`setting` is where the study file lists it.

    With a `problem` it cannot reach all whom it names, and is still tried if it has a `service`. With a `doubt` it
    delivers, but perhaps not as was meant.
    """

    name: str
    setting: str
    recipient: Recipient | None = None
    service: Any = field(default=None, repr=False)
    problem: str | None = None
    doubt: str | None = None

    @property
    def sites(self) -> tuple[str, ...] | None:
        """None if it may hear of every site."""
        return self.recipient.sites if self.recipient else None

    @property
    def addresses(self) -> list[str]:
        return mail_recipients(self.service)

    def send(self, letter: Letter, study: Study) -> str | None:
        """None once the target has taken the letter; otherwise why not, in words that cannot hold a secret."""
        if self.service is None:
            return self.problem
        self.service.socket_connect_timeout = self.service.socket_read_timeout = study.alerts.timeout_seconds
        form = form_for(self.service, letter)
        with (
            network_of(study),
            apprise.Apprise(self.service, asset=_ASSET).notify(
                title=form.subject,
                body=form.body,
                body_format=form.markup,
                notify_type=apprise.NotifyType.WARNING,
                interpret_escapes=False,
                log_level=logging.DEBUG,
            ) as result,
        ):
            return None if result else _cause("\n".join(entry.message for entry in result.logs()))


def listed_targets(study: Study, key: str) -> list[Target]:
    """Those of `to`, `failures_to` or `escalate_to`."""
    entries = getattr(study.alerts, key) or ()
    return [_target(entry, f"alerts.{key} entry {n}", None) for n, entry in enumerate(entries, start=1)]


def recipients_targets(study: Study) -> list[Target]:
    return [
        _target(entry, f'alerts.recipients "{recipient.name}" entry {n}', recipient)
        for recipient in study.alerts.recipients
        for n, entry in enumerate(recipient.to, start=1)
    ]


def every_listing(study: Study) -> list[Target]:
    """A target that the study file names twice is here twice."""
    to, failures, escalation = (listed_targets(study, key) for key in ("to", "failures_to", "escalate_to"))
    return [*to, *failures, *escalation, *recipients_targets(study)]


def all_targets(study: Study) -> list[Target]:
    return distinct(every_listing(study))


def distinct(targets: Iterable[Target]) -> list[Target]:
    by_name: dict[str, Target] = {}
    for target in targets:
        by_name.setdefault(target.name, target)
    return list(by_name.values())


def target_problems(study: Study) -> list[str]:
    """None of these stops a run: the measurements are still checked, and alerts wait for their targets."""
    problems = [target.problem for target in all_targets(study) if target.problem]
    if study.columns.site is None and any(recipient.sites for recipient in study.alerts.recipients):
        problems.append("alerts.recipients names sites, but the study has none. Set `site` under [columns].")
    try:
        heartbeat_url(study)
    except SettingsError as error:
        problems.append(str(error))
    return problems


def target_doubts(study: Study) -> list[str]:
    return [target.doubt for target in all_targets(study) if target.doubt]


def check_targets(study: Study) -> None:
    """For the commands that try a study's settings."""
    if problems := target_problems(study):
        raise SettingsError("\n".join(problems))


def heartbeat_url(study: Study) -> str | None:
    if study.alerts.heartbeat is None:
        return None
    url = resolve_secret(study.alerts.heartbeat, "alerts.heartbeat")
    if not re.match(r"https?://[^/\s]+\S*$", url):
        raise SettingsError("alerts.heartbeat is not a web address. Give one that starts with https:// or http://.")
    return url


def _target(entry: str, setting: str, recipient: Recipient | None) -> Target:
    try:
        url = resolve_secret(entry, setting)
    except SettingsError as error:
        return Target(target_name(entry), setting, recipient, problem=str(error))
    if reason := unreadable_because(url):
        return Target(target_name(url), setting, recipient, problem=f"{setting} {reason}")
    service: Any = apprise.Apprise.instantiate(url, asset=_ASSET, suppress_exceptions=True)
    if service is None:
        reason = (
            "is not an address that Apprise can send to. Write mail as "
            "mailtos://USER:PASSWORD@HOST?from=SENDER&to=RECIPIENT, and a plain webhook as jsons://HOST/PATH."
        )
        return Target(target_name(url), setting, recipient, problem=f"{setting} {reason}")
    reasons = (misdirected_because(url, service) or _retired_because(service), doubtful_because(url, service))
    problem, doubt = (reason and f"{setting} {reason}" for reason in reasons)
    return Target(target_name(url), setting, recipient, service, problem, doubt)


def _retired_because(service: Any) -> str | None:
    """Apprise's short form leaves out the part of the path that Power Platform's hosts need."""
    is_teams = type(service).__name__ == "NotifyWorkflows"
    if is_teams and ".api.powerplatform." in service.host.lower() and not service.power_automate:
        return "would call an endpoint that Teams has retired. Give the webhook's whole https:// address instead."
    return None


def _cause(log: str) -> str:
    if status := re.search(r"error=(\d{3})\b", log):
        return f"the server answered {status[1]}"
    return next((cause for sign, cause in _CAUSES.items() if sign in log.lower()), "the target did not take it")
