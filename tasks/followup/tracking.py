"""Match tonight's flags with the cases: one case for each fault, however many nights repeat it."""

import dataclasses
import datetime as dt
import math
from typing import Any

from evalqc.study.cases import Case, latest_by_subject, read_cases
from evalqc.tasks.run import Run
from evalqc.tasks.wording import Finding, Wording, capitalised, findings_in

# A shift that has grown by less than this share is the same fault measured again.
_CLEAR_GROWTH = 1.25


def update_cases(run: Run) -> list[str]:
    """Open or escalate cases; returns sentences on what is new."""
    ledger, words, news = run.store.ledger, Wording.of(run.study), []
    findings = findings_in(run.read("flags"))
    with ledger.writing():
        cases = read_cases(ledger)
        latest, count = latest_by_subject(cases), len(cases)
        for finding in findings:
            case = latest.get((finding.evaluator, finding.device))
            facts = {"run_id": run.id, "day": run.manifest.as_of, "evidence": as_evidence(finding)}
            who = capitalised(words.subject(finding.evaluator, finding.device))
            if case is None or _needs_new_case(case, finding, run):
                count += 1
                ledger.append("case_opened", case=count, **facts)
                news.append(f"{who} is newly flagged (case {count}).")
            elif case.fix is None and is_clearly_worse(finding, Finding.from_row(case.evidence)):
                ledger.append("case_worsened", case=case.number, **facts)
                news.append(f"{who} has clearly worsened (case {case.number}).")
    return news


def as_evidence(finding: Finding) -> dict[str, Any]:
    fields = dataclasses.asdict(finding)
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value for name, value in fields.items()
    }


def is_clearly_worse(now: Finding, known: Finding) -> bool:
    """The whole interval lies beyond all that the known evidence allowed, or on the other side of zero."""
    if now.shift * known.shift < 0:
        # One ear reading high and the other reading low are the same asymmetry seen from its two ends.
        return now.outcome == known.outcome and now.side == known.side
    least, most = (now.lower, known.upper) if now.shift > 0 else (-now.upper, -known.lower)
    return least > most and abs(now.shift) > _CLEAR_GROWTH * abs(known.shift)


def _needs_new_case(case: Case, finding: Finding, run: Run) -> bool:
    if case.fix:
        return case.fix in run.manifest.fixes  # only then does the flag rest on measurements made since
    return case.is_put_to_rest and _is_new_evidence(finding, Finding.from_row(case.evidence), case.settled_on)


def _is_new_evidence(now: Finding, known: Finding, checked_on: dt.date | None) -> bool:
    began_since = now.onset is not None and checked_on is not None and now.onset > checked_on
    comparable = (now.onset is None) == (known.onset is None)
    as_much_again = comparable and now.participants >= 2 * known.participants and now.last_date != known.last_date
    undated_as_much_again = now.last_date is None and now.participants >= 2 * known.participants
    return began_since or as_much_again or undated_as_much_again or is_clearly_worse(now, known)
