"""The kinds of trouble that staff are told of, other than cases."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TroubleKind:
    """A trouble is the same as an earlier one if its kind and its words are."""

    subject: str
    nobody_checked: bool = False  # while it lasts, no measurement is being checked
    lasting: bool = False  # repeated every `remind_after_days`; otherwise once a day
    once: bool = False  # never repeated, and sent to the staff of its site as well
    all_clear: bool = False  # a complete run that does not warn of it shows that it is over, and staff are told so
    stays_true: bool = False  # it tells of a past event, and is still sent when it is over
    withholds_heartbeat: bool = False  # the run completes, but some recent measurements were not checked
    for_every_site: bool = False  # a site's staff see it on their pages, unless it names only other sites


TROUBLE_KINDS = {
    "run_failed": TroubleKind("The quality check failed", nobody_checked=True, all_clear=True),
    "run_crashed": TroubleKind("A quality check was cut off", all_clear=True, stays_true=True),
    "run_overdue": TroubleKind("The quality check is overdue", nobody_checked=True, all_clear=True),
    "validation_stopped": TroubleKind(
        "The extract is unsound and was not analysed", nobody_checked=True, all_clear=True
    ),
    "extract_missing": TroubleKind("The extract is missing", nobody_checked=True, all_clear=True),
    "extract_stale": TroubleKind(
        "The extract has no new measurements",
        lasting=True,
        all_clear=True,
        withholds_heartbeat=True,
        for_every_site=True,
    ),
    "site_stale": TroubleKind("A site has no new measurements", lasting=True, all_clear=True, withholds_heartbeat=True),
    "results_delayed": TroubleKind(
        "Some results have not been entered yet", lasting=True, all_clear=True, for_every_site=True
    ),
    "extract_shrunk": TroubleKind("The extract has shrunk", for_every_site=True),
    "extract_cut": TroubleKind("The extract has shrunk and was not analysed", nobody_checked=True, all_clear=True),
    "store_damaged": TroubleKind("A stored run has been altered"),
    "outcome_untestable": TroubleKind(
        "An outcome can no longer be tested",
        lasting=True,
        all_clear=True,
        withholds_heartbeat=True,
        for_every_site=True,
    ),
    "data_unusable": TroubleKind(
        "Some recent data cannot be used", lasting=True, all_clear=True, withholds_heartbeat=True, for_every_site=True
    ),
    "log_unusable": TroubleKind("The device log cannot be used", lasting=True, all_clear=True, for_every_site=True),
    "log_stale": TroubleKind("The device log has no new checks", lasting=True, all_clear=True, for_every_site=True),
    "log_incomplete": TroubleKind("Some of the device log cannot be used"),
    "device_unchecked": TroubleKind("A device was used with no recent check", once=True, for_every_site=True),
    "calibration_overdue": TroubleKind("A calibration is overdue", once=True, for_every_site=True),
    "device_unmatched": TroubleKind("The extract and the device log differ in a device", once=True),
    "device_untestable": TroubleKind("A device's checks cannot be tested", once=True),
    "store_rolled_back": TroubleKind("The store has gone back in time"),
    "erased_participant_in_extract": TroubleKind("The extract still holds an erased participant"),
    "renamed": TroubleKind("A name in the extract has changed"),
    "site_without_recipient": TroubleKind("A site has nobody to alert", lasting=True, all_clear=True),
    "recipient_without_site": TroubleKind("A recipient's sites are not in the extract", lasting=True, all_clear=True),
    "target_unusable": TroubleKind("An alert target cannot be used", lasting=True, all_clear=True),
    "store_open": TroubleKind("The store is open to other users", lasting=True, all_clear=True),
}


def describe_trouble(kind: str) -> str:
    """In the words of its alert. A later release may have recorded a kind that this one does not know."""
    return TROUBLE_KINDS[kind].subject if kind in TROUBLE_KINDS else "The run gave a warning"
