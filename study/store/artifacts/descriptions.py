"""Tables that describe everyone's measurements, whether or not they stand out. No verdict rests on them."""

from evalqc.study.store.artifacts.columns import COUNT, DATE, LABEL, NUMBER, table

_SUBJECT = {
    "evaluator": (LABEL, "evaluator id, on an evaluator's rows"),
    "device": (LABEL, "device id, on a device's rows"),
    "site": (LABEL, "site id, on a site's rows; all three are empty on the whole study's"),
}

DESCRIPTION_SCHEMAS = {
    "caseloads": table(
        "Visits and their completeness, for each month and each evaluator, device and site that worked together.",
        evaluator=(LABEL, "evaluator id"),
        device=(LABEL, "device id"),
        site=(LABEL, "site id"),
        month=(DATE, "first day of the month; empty for visits without a date"),
        visits=(COUNT, "visits made"),
        due=(COUNT, "values that were due at them: one for each outcome and side"),
        usable=(COUNT, "those of them that were measured, and passed validation"),
    ),
    "means": table(
        "Each subject's mean over time, adjusted to the study's average participant. Repairs leave nothing out here.",
        **_SUBJECT,
        measure=(LABEL, "an outcome, or the outcomes of a band of frequencies, which are averaged"),
        outcome=(LABEL, "the first of those outcomes, which gives the unit"),
        side=(LABEL, "left or right; empty for a site or the study, and for other outcomes"),
        start=(DATE, "first day of the period: a month, or longer for a subject with few visits"),
        end=(DATE, "its last day"),
        participants=(COUNT, "participants in the period; at least five"),
        mean=(NUMBER, "the adjusted mean; for a count, per unit of exposure"),
        standard_error=(NUMBER, "its standard error, taking visits as independent"),
    ),
    "agreement": table(
        "How well repeated measurements agree, for each subject who has them for at least five participants.",
        **_SUBJECT,
        outcome=(LABEL, "outcome name"),
        repeat=(LABEL, "same visit, or next visit"),
        participants=(COUNT, "participants with such a repeat"),
        pairs=(COUNT, "pairs of successive readings; each side counts"),
        limit=(NUMBER, "the outcome's `agreement_limit`, or else its `step`"),
        share_within=(NUMBER, "share of the pairs that differ by no more than the limit"),
        within_sd=(NUMBER, "within-person standard deviation: the technical error of measurement"),
        icc=(NUMBER, "intraclass correlation of single readings, from a one-way analysis of variance"),
    ),
}
