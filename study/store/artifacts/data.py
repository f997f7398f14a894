"""Tables written by ingest, validate and alert."""

from evalqc.study.store.artifacts.columns import COUNT, DATE, INSTANT, LABEL, NUMBER, TEXT, TEXTS, YES_NO, table

COVARIATE_PREFIX = "covariate:"
BLANK_SUFFIX = " is blank"  # of the covariate that marks where another was filled in
MISPLACED_ID = "misplaced_id"

_MEASUREMENT = {
    "source_file": (LABEL, "name of the file the row came from"),
    "source_row": (COUNT, "its row there, as an editor or spreadsheet numbers it"),
    "participant": (LABEL, "participant id; the parts of a composite one are joined by /"),
    "evaluator": (LABEL, "evaluator id, after aliases"),
    "device": (LABEL, "device id"),
    "date": (DATE, "day of the measurement"),
    "occasion": (LABEL, "named round of the study that tells repeated measurements apart"),
    "outcome": (LABEL, "outcome name from the study file"),
    "side": (LABEL, "left, right, or another name of a measurement within the outcome"),
    "value": (NUMBER, "the measurement; for no response or a censored result, the value that stands in for it"),
    "status": (LABEL, "measured, no_response, below_limit, above_limit, declared_missing, likely_code or not_measured"),
    "unreadable": (LABEL, "what could not be read, first of: misplaced_id, value, date, side, covariate:NAME"),
    "site": (LABEL, "site id"),
    "batch": (LABEL, "the batch that the extract names"),
    "partial_date": (DATE, "of a date without its day or month, the first day that it could be; `date` is then null"),
    "unknown": (LABEL, "evaluator, where the extract or an alias says that nobody knows who measured"),
    "exposure": (NUMBER, "what a count is per, such as days of follow-up; null unless it is a number above 0"),
}

DATA_SCHEMAS = {
    "measurements": table(
        "Every cell of every outcome in the extract, plus a `covariate:NAME` column for each covariate.",
        **_MEASUREMENT,
    ),
    "extract_columns": table(
        "The columns of each file that was read.",
        source_file=(TEXT, "name of the file"),
        role=(TEXT, "extract; or join, join-2 and so on"),
        column=(TEXT, "as the study file spells it or, if it is not used, as the file does"),
    ),
    "dispositions": table(
        "What became of each measurement, in the order of `measurements`.",
        disposition=(LABEL, "used, before_fix, or the reason it was not used"),
    ),
    "validation": table(
        "The result of each expectation.",
        check=(TEXT, "short name of the check"),
        description=(TEXT, "what it demands"),
        expectation=(TEXT, "Great Expectations type"),
        severity=(TEXT, "stop, quarantine or warning"),
        success=(YES_NO, "whether every measurement passed"),
        checked=(COUNT, "measurements checked"),
        failed=(COUNT, "measurements that failed"),
    ),
    "quarantine": table(
        "The measurements set aside.",
        **_MEASUREMENT,
        reason=(TEXT, "every check that it failed"),
    ),
    "accounting": table(
        "Every measurement read, counted once by what became of it.",
        disposition=(TEXT, "as in `dispositions`"),
        description=(TEXT, "the same in plain words"),
        quarantined=(YES_NO, "whether it was set aside for failing a check"),
        measurements=(COUNT, "how many"),
    ),
    "quality": table(
        "Counts of irregular measurements by evaluator.",
        evaluator=(TEXT, "evaluator id"),
        measurements=(COUNT, "measurements expected of them"),
        not_measured=(COUNT, "left blank"),
        declared_missing=(COUNT, "given a missing-value code"),
        no_response=(COUNT, "given a no-response code"),
        off_grid=(COUNT, "not a multiple of the step"),
        quarantined=(COUNT, "set aside"),
        censored=(COUNT, "given as below or above a limit"),
        likely_code=(COUNT, "left out as a code that the study file does not declare"),
    ),
    "alerts": table(
        "The alerts that this run queued or tried to deliver.",
        alert_id=(TEXT, "stays the same if the alert has to be sent again"),
        kind=(TEXT, "flag, reminder, or another of the kinds in the manual on alerts"),
        case=(COUNT, "the case it belongs to"),
        queued_at=(INSTANT, "when it was recorded"),
        subject=(TEXT, "subject line"),
        body=(TEXT, "message"),
        delivered_to=(TEXTS, "targets that took it"),
        waiting_for=(TEXTS, "targets still to be reached"),
    ),
}
