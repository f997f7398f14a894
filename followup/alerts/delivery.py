"""Send what waits in the outbox, target by target, recording each result at once."""

from collections.abc import Callable
from dataclasses import replace

import httpx
import tenacity

from evalqc.errors import SettingsError
from evalqc.followup.alerts.closing import address_letter, without_details
from evalqc.followup.alerts.letters import Letter
from evalqc.followup.alerts.messages import trouble_message
from evalqc.followup.alerts.overtaking import overtaken_because, updates_for
from evalqc.followup.alerts.routing import Routes
from evalqc.followup.alerts.targets import Target, heartbeat_url
from evalqc.study.cases.case import Case
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.outbox import Alert, read_alerts, withdraw_alert
from evalqc.study.settings import Study
from evalqc.study.settings.network import http_client
from evalqc.study.store.folder import Store

_FIRST_PAUSE_SECONDS = 1


def deliver(store: Store, study: Study) -> None:
    """What does not arrive stays in the outbox, and goes to whichever targets the settings name at the next try."""
    ledger, routes = store.ledger, Routes(study)
    with store.lock("outbox"):
        failing: set[str] = set()
        alerts = read_alerts(ledger)
        for place, alert in enumerate(alerts):
            if alert.settled:
                continue
            case = case_of(alert, store)  # read anew for each: staff may act while a slow target is tried
            if reason := overtaken_because(alert, case, alerts[place + 1 :]):
                withdraw_alert(ledger, alert, reason)
                continue
            for target in still_to_reach(alert, case, routes):
                attempts = 1 if target.name in failing else study.alerts.attempts
                recipient = target.recipient.name if target.recipient else target.setting
                entry = {"alert_id": alert.alert_id, "target": target.name, "recipient": recipient}
                if problem := _send(target, _letter(alert, case, target, store, study), study, attempts):
                    ledger.append("alert_failed", **entry, problem=problem)
                    failing.add(target.name)
                else:
                    ledger.append("alert_delivered", **entry)
                    alert.delivered_to.append(target.name)
            if not still_to_reach(alert, case, routes):
                ledger.append("alert_settled", alert_id=alert.alert_id, targets=len(alert.delivered_to))


def case_of(alert: Alert, store: Store) -> Case | None:
    return None if alert.case is None else read_cases(store.ledger)[alert.case - 1]


def still_to_reach(alert: Alert, case: Case | None, routes: Routes) -> list[Target]:
    targets = [] if alert.settled else routes.of_alert(alert, case)
    return [target for target in targets if target.name not in alert.delivered_to]


def send_unrecorded(study: Study, reason: str, kind: str = "run_failed") -> None:
    """The last resort when the store itself is the trouble, so that the outbox cannot be written."""
    message = trouble_message(study, kind, reason, study.schedule.today())
    for target in Routes(study).of_audience("failures"):
        letter = address_letter(study, target, without_details(message) if target.sites else message)
        _send(target, letter, study, study.alerts.attempts)


def call_heartbeat(store: Store, study: Study, run_id: str) -> bool:
    try:
        url = heartbeat_url(study)
    except SettingsError:  # the run has warned of it
        return False
    if url is None:
        return True
    payload = {"study": study.name, "run_id": run_id, "ledger_head": store.ledger.head()}

    def post() -> str | None:
        try:
            with http_client(study, url) as http:
                answer = http.post(url, json=payload, timeout=study.alerts.timeout_seconds)
        except (httpx.HTTPError, httpx.InvalidURL):
            return "it could not be reached"
        return None if answer.is_success else f"it answered {answer.status_code}"

    if problem := _retry(post, study.alerts.attempts):
        store.ledger.append("heartbeat_failed", run_id=run_id, problem=problem)
    return problem is None


def _letter(alert: Alert, case: Case | None, target: Target, store: Store, study: Study) -> Letter:
    message = without_details(alert.message) if target.sites and alert.audience == "failures" else alert.message
    updates = updates_for(alert, case, store, study)
    letter = address_letter(study, target, message, case=case, updates=updates, has_closing=alert.has_closing)
    # The head lets whoever keeps this message show later that the ledger was cut or rewritten.
    signature = (f"Alert id: {alert.alert_id}", f"Ledger head: {store.ledger.head()}")
    return replace(letter, small_print=(*letter.small_print, *signature))


def _send(target: Target, letter: Letter, study: Study, attempts: int) -> str | None:
    return _retry(lambda: target.send(letter, study), 1 if target.problem else attempts)


def _retry(attempt: Callable[[], str | None], attempts: int) -> str | None:
    """`attempt` returns its problem, or None; so does this, for the last one made."""
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_result(bool),
        stop=tenacity.stop_after_attempt(attempts),
        wait=tenacity.wait_exponential(multiplier=_FIRST_PAUSE_SECONDS),
        retry_error_callback=lambda state: state.outcome and state.outcome.result(),
    )
    return retrying(attempt)
