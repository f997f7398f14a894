"""The alert step: queue what staff have to hear, and deliver it."""

from evalqc.errors import SettingsError
from evalqc.followup.alerts.digest import queue_digests
from evalqc.followup.alerts.planning import queue_all_clear, queue_case_alerts, queue_warnings
from evalqc.followup.alerts.routing import check_sites, describe_cut_off_recipients
from evalqc.followup.alerts.run_copy import deliver_and_keep
from evalqc.study.store.manifest import Trouble
from evalqc.study.store.run import Run
from evalqc.tasks.step import step


@step
def alert(run: Run) -> None:
    if run.manifest.looks_back:
        return
    queue_case_alerts(run)
    _hold_sites_against_recipients(run)
    queue_warnings(run)
    queue_all_clear(run)
    queue_digests(run)
    deliver_and_keep(run)


def _hold_sites_against_recipients(run: Run) -> None:
    """Only warnings, since a new site must not stop the check of the others."""
    if not (run.study.alerts.recipients and run.has("measurements")):
        return
    sites, warnings = run.read("measurements", ["site"])["site"].dropna().unique(), run.manifest.warnings
    try:
        check_sites(run.study, sites)
    except SettingsError as error:
        warnings.append(Trouble(kind="site_without_recipient", message=str(error)))
    if message := describe_cut_off_recipients(run.study, sites):
        warnings.append(Trouble(kind="recipient_without_site", message=message))
