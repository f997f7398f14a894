"""The test alert: who would get what, and whether it arrives."""

from dataclasses import dataclass

from evalqc.followup.alerts.closing import address_letter
from evalqc.followup.alerts.forms import form_for
from evalqc.followup.alerts.routing import Routes
from evalqc.followup.alerts.targets import Target, all_targets, every_listing
from evalqc.study.cases.outbox import Audience, Message
from evalqc.study.settings import Study
from evalqc.study.words import day

_LENGTH_OF_AN_ALERT = 2600  # characters, for a case with several findings
_FILLER = "This sentence is here only to make the test as long as a real alert, which some services would refuse."


@dataclass(frozen=True)
class Trial:
    """`addresses` are those that mail was really sent to; other services have none."""

    setting: str
    target: str
    recipient: str | None
    addresses: list[str]
    gets: str
    delivered: bool
    problem: str | None
    shortened: bool


def try_targets(study: Study) -> list[Trial]:
    routes, listings, trials = Routes(study), every_listing(study), []
    for target in all_targets(study):
        gets = _what_it_gets(study, routes, [other for other in listings if other.name == target.name])
        letter = address_letter(study, target, trial_message(study, gets))
        trials.append(
            Trial(
                setting=target.setting,
                target=target.name,
                recipient=target.recipient.name if target.recipient else None,
                addresses=target.addresses,
                gets=gets,
                problem=(problem := target.send(letter, study)),
                delivered=not problem,
                shortened=not problem and form_for(target.service, letter).is_shortened,
            )
        )
    return trials


def _what_it_gets(study: Study, routes: Routes, listings: list[Target]) -> str:
    def is_in(audience: Audience, recipient: str | None = None) -> bool:
        return listings[0].name in {target.name for target in routes.of_audience(audience, recipient=recipient)}

    sites = list(dict.fromkeys(site for target in listings for site in target.sites or ()))
    readers = [None, *(target.recipient.name for target in listings if target.recipient)]
    kinds = {
        "all cases": is_in("flags"),
        f"the cases of {', '.join(sites)}": bool(sites) and not is_in("flags"),
        "overdue cases": is_in("escalation") and not is_in("flags") and study.alerts.escalate_after_days > 0,
        "failures of the check": is_in("failures"),
        "the weekly digest": bool(study.alerts.digest) and any(is_in("digest", reader) for reader in readers),
    }
    return "; ".join(kind for kind, gets in kinds.items() if gets) or "nothing"


def trial_message(study: Study, gets: str) -> Message:
    lead = f"Alerts from evaluator-qc reach this address.\nSent on {day(study.schedule.today())}."
    fillers = [_FILLER] * (_LENGTH_OF_AN_ALERT // len(_FILLER))
    body = "\n\n".join([lead, f"It gets {gets}.", "There is no need to read on.", *fillers])
    return Message(f"Test alert: nothing to do [{study.name}]", body)
