"""Who gets what."""

from collections.abc import Iterable, Sequence

from evalqc.errors import SettingsError
from evalqc.followup.alerts.targets import Target, distinct, listed_targets, recipients_targets
from evalqc.study.cases import Case
from evalqc.study.outbox import Alert, Audience
from evalqc.study.settings import Study
from evalqc.study.settings.alerts import site_key
from evalqc.study.words import counted, listing

_NO_RECIPIENT = "no-recipient"


class Routes:
    """A study's targets, read once."""

    def __init__(self, study: Study) -> None:
        self._named = recipients_targets(study)
        self._to, self._failures = listed_targets(study, "to"), listed_targets(study, "failures_to")
        self._escalation = listed_targets(study, "escalate_to") or self._failures

    def of_alert(self, alert: Alert, case: Case | None) -> list[Target]:
        return self.of_audience(alert.audience, sites=case.sites if case else (), recipient=alert.recipient)

    def of_audience(
        self, audience: Audience, *, sites: Sequence[str] = (), recipient: str | None = None
    ) -> list[Target]:
        match audience:
            case "flags":
                return self._of_case(sites)
            case "escalation":
                return distinct([*self._escalation, *self._of_case(sites)])
            case "failures":  # a site's staff are the last resort, since somebody has to know
                return distinct(self._failures or self._covering(()) or self._named)
            case "digest":
                named = [target for target in self._named if target.recipient and target.recipient.name == recipient]
                return distinct(self._to if recipient is None else named)

    def _covering(self, sites: Sequence[str]) -> list[Target]:
        return [*self._to, *(target for target in self._named if target.recipient and target.recipient.covers(sites))]

    def _of_case(self, sites: Sequence[str]) -> list[Target]:
        if (targets := self._covering(sites)) or not self._named:
            return distinct(targets)
        # A stand-in that takes nothing, so that the alert waits and the run says so.
        where = f"site {listing(sites)}" if sites else "a case without a site"
        problem = f"no recipient gets the alerts of {where}. Add one under [[alerts.recipients]], or set alerts.to"
        return [Target(_NO_RECIPIENT, "alerts.recipients", problem=problem)]


def could_leave_a_site_out(study: Study) -> bool:
    recipients = study.alerts.recipients
    return bool(recipients) and not study.alerts.to and all(recipient.sites for recipient in recipients)


def check_sites(study: Study, sites: Iterable[str]) -> None:
    """Every site of the extract needs somebody to alert."""
    if not could_leave_a_site_out(study):
        return
    if left_out := sorted(site for site in sites if not any(r.covers([site]) for r in study.alerts.recipients)):
        raise SettingsError(
            f"Nobody would get the alerts of {counted(len(left_out), 'site')}: {listing(left_out)}. "
            "Add each to a recipient's `sites` under [[alerts.recipients]], or set `to` under [alerts]."
        )


def unknown_sites(study: Study, sites: Iterable[str]) -> list[str]:
    """Those that a recipient names and the extract does not have: misspelled, or not started yet."""
    known = set(map(site_key, sites))
    return sorted({site for r in study.alerts.recipients for site in r.sites or () if site_key(site) not in known})
