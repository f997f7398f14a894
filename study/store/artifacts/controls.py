"""The tables of the device log. Only a study with [controls] has them."""

from evalqc.study.store.artifacts.columns import COUNT, DATE, LABEL, NUMBER, TEXT, YES_NO, table
from evalqc.study.store.artifacts.data import DATA_SCHEMAS
from evalqc.study.store.artifacts.statistics import DETECT_SCHEMAS

VALUE_PREFIX = "value:"
TARGET_PREFIX = "target:"
ONLY_DEVICE = "(only)"  # the name of the device in a log that names none

_DEVICE = (LABEL, "device id, spelled as in the extract")
_CONTROL_NAME = (LABEL, "the control: a simulator, listener, phantom or lot. It is guarded as a participant's id is")
_CONTROL = (COUNT, "the control's number on this device, by first use; pages show this, and never its name")
_FLAGS = DETECT_SCHEMAS["flags"]


def _as_in_flags(*names: str) -> dict[str, tuple[object, str]]:
    return {name: (_FLAGS.field(name).type, _FLAGS.field(name).metadata[b"about"].decode()) for name in names}


LOG_SCHEMAS = {
    "controls": table(
        "Each row of the device log, once for each side, plus a `value:NAME` column for each outcome and a "
        "`target:NAME` column where the log gives one.",
        log_file=(LABEL, "name of the file the row came from"),
        log_row=(COUNT, "its row there"),
        participant=_CONTROL_NAME,
        device=_DEVICE,
        date=(DATE, "day of the check"),
        time=(NUMBER, "seconds since midnight, if the log gives a time"),
        side=(LABEL, "left, right, or another name of a measurement within an outcome"),
        calibrated=(YES_NO, "whether the row is marked as the first check after a calibration"),
        calibrated_on=(DATE, "the day of the last calibration, if the row gives it"),
        status=(LABEL, "measured; or not_measured, if it has no value"),
        unreadable=(LABEL, "what could not be read, first of: value, side, calibrated, target"),
    ),
    "control_dispositions": table(
        "What became of each row, in the order of `controls`.",
        participant=_CONTROL_NAME,
        disposition=(LABEL, "used, or the reason it was not used"),
    ),
    "control_validation": DATA_SCHEMAS["validation"].with_metadata({"about": "As `validation`, for the device log."}),
    "control_baselines": table(
        "The baseline and the tolerance that applied to each check.",
        device=_DEVICE,
        participant=_CONTROL_NAME,
        control=_CONTROL,
        outcome=(LABEL, "outcome name"),
        side=(LABEL, "its side"),
        since=(DATE, "the first check to which they applied; they hold until the next row of this control and slot"),
        baseline=(NUMBER, "the target, or else the middle one of the first checks"),
        tolerance=(NUMBER, "a check further than this from the baseline fails; empty for none"),
    ),
    "control_checks": table(
        "The points of the control charts: the checks of the last 400 days, and those around each fault.",
        device=_DEVICE,
        participant=_CONTROL_NAME,
        control=_CONTROL,
        date=(DATE, "day of the check"),
        outcomes=(LABEL, "those that the row sums up, joined by commas; empty for all"),
        side=(LABEL, "their side"),
        mean=(NUMBER, "the readings less their baselines, on average"),
        furthest=(NUMBER, "the same for the reading that is furthest off"),
        tolerance=(NUMBER, "the tolerance on that day"),
        failed=(YES_NO, "whether a reading was beyond it"),
        new_baseline=(YES_NO, "whether a baseline begins with this check"),
    ),
    "control_findings": table(
        "Each fault that the device log shows, ended ones included.",
        **_as_in_flags("evaluator", "device", "site", "outcome", "outcomes", "side", "shifts", "all_outcomes"),
        pattern=(TEXT, "always control"),
        fault=(COUNT, "which of the device's faults it is, counted from 1"),
        checked_device=(
            TEXT,
            "the device in the log; the subject is its evaluator, or the study, if the extract has no devices",
        ),
        detectors=(_FLAGS.field("detectors").type, "tolerance, control (a smaller shift) or both, the earlier first"),
        date=(DATE, "the day on which the log first showed it"),
        shift=(NUMBER, "how far the latest checks are from the baseline, on average over the slots affected"),
        last_good_check=(DATE, "the last check that was surely made before the fault began"),
        earliest_onset=(DATE, "the day after it"),
        onset=(DATE, "the first check that shows the fault"),
        until=(DATE, "the last check that shows it; empty while it lasts"),
        latest_until=(DATE, "the day before the checks passed again"),
        passing_since=(DATE, "the day on which they did"),
        participants=(COUNT, "participants measured on the device from `earliest_onset` to `latest_until`"),
        **_as_in_flags("first_date", "last_date", "devices", "evaluators", "sites", "follows", "basis", "drifting"),
        **_as_in_flags("caveat"),
        headline=(TEXT, "the fault in a few words"),
        seen=(TEXT, "what the checks show, in sentences"),
    ),
    "device_days": table(
        "Each day on which a device measured participants, was checked or was calibrated.",
        device=_DEVICE,
        site=(LABEL, "where it measured on that day, or else where it did last"),
        date=(DATE, "the day"),
        used=(YES_NO, "whether it measured participants"),
        checked=(YES_NO, "whether the log has a check"),
        missed=(YES_NO, "whether it measured participants with no check in the last `check_every_days`"),
        failed=(YES_NO, "whether a check was out of tolerance"),
        calibrated=(YES_NO, "whether it was calibrated"),
    ),
}
LOG_RULE_TABLES = ("control_baselines", "control_checks", "control_findings", "device_days")
