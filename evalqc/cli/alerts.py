"""The command that tries the alert targets."""

from typing import TYPE_CHECKING

from evalqc.cli.shared import Commands, JsonOption, StudyArgument, print_json, print_table, say, working
from evalqc.errors import InputError, SettingsError, UndeliveredError

if TYPE_CHECKING:
    from evalqc.study.settings import Study

_NOT_FOR_THE_LEDGER = ("addresses",)  # they come from settings that may be secret


def send_test_alert(study_file: StudyArgument, as_json: JsonOption = False) -> None:
    """Send a test message to every alert target, and show who gets what.

    Example: evalqc test-alert study.toml
    """
    from evalqc.followup.access import link_for
    from evalqc.followup.alerts.targets import all_targets, check_targets, target_doubts
    from evalqc.followup.alerts.trial import try_targets
    from evalqc.study.settings import load_study
    from evalqc.study.settings.network import check_ca_file
    from evalqc.study.store.folder import Store

    study = load_study(study_file)
    check_targets(study)
    if doubts := target_doubts(study):
        raise SettingsError("\n".join(doubts))
    check_ca_file(study)
    link_for(study, None, None)  # refuses a secret that cannot sign links
    if not all_targets(study):
        raise SettingsError(f"{study.file.name} names no alert target. Add `to` under [alerts].")
    notes = _check_sites(study)
    with working("Sending"):
        trials = try_targets(study)
    notes += [f"{t.setting} takes only short messages, so long alerts are shortened." for t in trials if t.shortened]
    if Store.exists(study):
        results = [{key: value for key, value in vars(t).items() if key not in _NOT_FOR_THE_LEDGER} for t in trials]
        Store.open_for_writing(study).ledger.append("test_alert", results=results)
    if as_json:
        print_json({"targets": [vars(trial) for trial in trials], "notes": notes})
    else:
        rows = [[t.setting, t.target, ", ".join(t.addresses), t.gets, t.problem or "delivered"] for t in trials]
        print_table(["Setting", "Target", "Sent to", "Gets", "Result"], rows)
        for note in notes:
            say(f"Note: {note}")
    if not all(trial.delivered for trial in trials):
        raise UndeliveredError("A target did not take the message. Check its host, port and password.")


def _check_sites(study: "Study") -> list[str]:
    """Hold the recipients' sites against the extract's; returns notes."""
    from evalqc.followup.alerts.routing import check_sites, unknown_sites
    from evalqc.study.words import listing

    if not any(recipient.sites for recipient in study.alerts.recipients):
        return []
    from evalqc.tasks import pipeline

    try:
        with working("Reading the extract's sites"):
            sites = list(pipeline.read(study).measurements["site"].dropna().unique())
    except InputError as error:
        return [f"The recipients' sites were not compared with the extract's, which cannot be read. {error}"]
    check_sites(study, sites)
    unknown = unknown_sites(study, sites)
    return [f"The extract has no site called {listing(unknown)}. Check the spelling."] if unknown else []


COMMANDS: Commands = {"test-alert": send_test_alert}
