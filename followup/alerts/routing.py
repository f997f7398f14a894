"""Who gets what."""

from collections.abc import Iterable, Sequence

from evalqc.errors import SettingsError
from evalqc.followup.alerts.targets import Target, distinct, listed_targets, recipients_targets
from evalqc.followup.recipients import site_heirs, with_current_sites
from evalqc.study.cases.case import Case
from evalqc.study.cases.outbox import Alert, Audience
from evalqc.study.settings import Study
from evalqc.study.settings.alerts import site_key
from evalqc.study.words import counted, listing

_NO_RECIPIENT = "no-recipient"


class Routes:
    """A study's targets, read once."""

    def __init__(self, study: Study) -> None:
        self._named = recipients_targets(with_current_sites(study))
        self._to, self._failures = listed_targets(study, "to"), listed_targets(study, "failures_to")
        self._escalation = listed_targets(study, "escalate_to") or self._failures

    def of_alert(self, alert: Alert, case: Case | None) -> list[Target]:
        return self.of_audience(alert.audience, sites=case.sites if case else alert.sites, recipient=alert.recipient)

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
            case "site":
                return distinct([*self._failures, *self._covering(sites)])
            case "manager":
                return distinct(self._failures or self._covering(()))
            case "digest":
                named = [target for target in self._named if target.recipient and target.recipient.name == recipient]
                return distinct(self._to if recipient is None else named)

    def _covering(self, sites: Sequence[str]) -> list[Target]:
        return [*self._to, *(target for target in self._named if target.recipient and target.recipient.covers(sites))]

    def _of_case(self, sites: Sequence[str]) -> list[Target]:
        targets = distinct(self._covering(sites))
        if not self._named or any(
            not target.recipient or not target.recipient.read_only for target in self._covering(sites)
        ):
            return targets
        # A stand-in that takes nothing, so that the alert waits and the run says so.
        where = f"site {listing(sites)}" if sites else "a case without a site"
        problem = f"no recipient gets the alerts of {where}. Add one under [[alerts.recipients]], or set alerts.to"
        return [*targets, Target(_NO_RECIPIENT, "alerts.recipients", problem=problem)]


def check_sites(study: Study, sites: Iterable[str]) -> None:
    """Every site of the extract needs somebody to alert who can act on it."""
    if study.alerts.to or not study.alerts.recipients:
        return
    acting = [recipient for recipient in with_current_sites(study).alerts.recipients if not recipient.read_only]
    if left_out := sorted(site for site in sites if not any(recipient.covers([site]) for recipient in acting)):
        raise SettingsError(
            f"Nobody would get the alerts of {counted(len(left_out), 'site')}: {listing(left_out)}. "
            "Add each to a recipient's `sites` under [[alerts.recipients]], or set `to` under [alerts]."
        )


def unknown_sites(study: Study, sites: Iterable[str]) -> list[str]:
    """Those that a recipient names and the extract does not have: misspelled, or not started yet."""
    known, heirs = set(map(site_key, sites)), site_heirs(study)
    named = {site for recipient in study.alerts.recipients for site in recipient.sites or ()}
    return sorted(site for site in named if known.isdisjoint(map(site_key, (site, heirs.get(site_key(site), site)))))


def describe_cut_off_recipients(study: Study, sites: Iterable[str]) -> str | None:
    unknown = set(unknown_sites(study, sites))
    sentences = [
        f"{recipient.name} gets no alert and sees no case: the extract has no site called {listing(recipient.sites)}."
        for recipient in study.alerts.recipients
        if recipient.sites and unknown.issuperset(recipient.sites)
    ]
    remedy = "Correct `sites` under [[alerts.recipients]]. For a site that has not started yet, there is nothing to do."
    return "\n".join([*sentences, remedy]) if sentences else None
