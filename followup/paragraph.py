"""A paragraph for the study's paper: how its measurements were checked, and what that found."""

from collections.abc import Sequence
from importlib.metadata import version

import numpy as np

from evalqc.followup.exports.affected import Affected, Exporter
from evalqc.followup.exports.coverage import sort_cases
from evalqc.report.wording import Wording
from evalqc.study.settings import Study
from evalqc.study.words import counted, day, listing

_CITATION = "Xu and Wang (Hypothesis Testing for Detecting Outlier Evaluators, arXiv:2209.13526)"
_METHODS = {"calibrated": "a calibrated extension of the method", "paper": "the method"}
_SCOPES = {"calibrated": "in a year", "paper": "in each test of an outcome"}


def paper_paragraph(settings: Study, exporter: Exporter, faults: Sequence[Affected]) -> str:
    """`settings` are those of the exporter's run, and `faults` the confirmed ones that stand uncorrected."""
    measurements, words = exporter.measurements, Wording.of(settings)
    used = measurements[exporter.is_usable]
    noun, days = "participant" if exporter.has_participants else "record", used["date"].dropna()
    period = f" from {day(days.min())} to {day(days.max())}" if len(days) else ""
    method = settings.detection.method
    participants = used["participant"].nunique()
    shown = np.concatenate([np.empty(0, np.intp), *(fault.rows[fault.shown] for fault in faults)])
    affected = measurements["participant"].take(shown).nunique()
    sentences = [
        f"The measurements of {counted(participants, noun)}, made by "
        f"{counted(used['evaluator'].nunique(), words.evaluator)}{period}, were monitored with evaluator-qc "
        f"{version('evaluator-qc')}, which uses {_METHODS[method]} of {_CITATION}.",
        f"It compares each {words.evaluator}{f' and {words.device}' * settings.has_devices} with the others"
        f"{', allowing for covariates' * bool(settings.columns.terms)}, and flags those that stand out for a check.",
        f"The chance of any false flag {_SCOPES[method]} was set at {100 * settings.detection.alpha:g}%.",
        _outcome_of_cases(exporter),
    ]
    if faults:
        share = f"{affected / max(participants, 1):.1%}"
        which = "The uncorrected faults" if sort_cases(exporter)["corrected"] else "The faults"
        sentences.append(
            f"{which if len(faults) > 1 else which[:-1]} may have affected {counted(affected, noun)} ({share})."
        )
    return " ".join(sentences)


def _outcome_of_cases(exporter: Exporter) -> str:
    numbers = sort_cases(exporter)
    opened = len(exporter.cases) - len(numbers["merged"])
    if not opened:
        return "No fault was suspected."
    counts = {
        "suspected": opened,
        "confirmed": len(numbers["confirmed"]) + len(numbers["corrected"]),
        "found to be intended": len(numbers["intended"]),
        "not checked": len({*numbers["unchecked"], *numbers["closed_unchecked"]} - {*numbers["corrected"]}),
    }
    parts = [
        f"{counted(count, 'fault') if what == 'suspected' else count or 'none'} {'were' if count > 1 else 'was'} {what}"
        for what, count in counts.items()
        if count or what == "confirmed"
    ]
    corrected = f" The records were corrected for {len(numbers['corrected'])}." if numbers["corrected"] else ""
    return f"In all, {listing(parts)}.{corrected}"
