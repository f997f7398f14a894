"""Hand tonight's findings to `decide`, and record what it makes of them."""

import functools

import pandas as pd

from evalqc.errors import EvalqcError
from evalqc.expectations.screening import AFTER_AS_OF, USABLE, WITHOUT_VALUE
from evalqc.followup.changes import were_changed
from evalqc.followup.latest import findings_of_run
from evalqc.followup.repairs import made_by
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case
from evalqc.study.cases.decide import decide
from evalqc.study.cases.events import Event, subject_in
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.matching import Tonight
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.names import rename_table, renames_since
from evalqc.study.store.run import Run
from evalqc.study.subject import Subject
from evalqc.study.words import capitalised

_ABOUT_VALUES = {*WITHOUT_VALUE, "value_readable", "value_in_range"}
_NEWS = {  # by the event's `because`
    "persists": "still stands out",
    "returned": "stands out again",
    "uncorrected": "still stands out, although the records were corrected",
}


def update_cases(run: Run) -> list[str]:
    """Open cases and bring them up to date; returns sentences on what is new."""
    ledger, words = run.store.ledger, Wording.of(run.study)
    with ledger.writing():
        cases, findings = read_cases(ledger), findings_of_run(run.store, run.id, run.manifest)
        held_back = [finding for finding in findings if _is_of_incomplete_records(run, finding, cases)]
        findings = [finding for finding in findings if finding not in held_back]
        events = decide(cases, findings, _night_of(run), _Clearing(run).has_cleared)
        for event in events:
            ledger.append(event.kind, run_id=run.id, day=run.manifest.as_of, **event.data)
        cases = read_cases(ledger)
    return [
        *(
            f"The missing values of {words.subject(*finding.subject)} open no case: it is their records that need "
            "correcting."
            for finding in held_back
        ),
        *filter(None, (_announce(event, cases[event.data["case"] - 1], words) for event in events)),
    ]


def _night_of(run: Run) -> Tonight:
    manifest, previous, alerts = run.manifest, run.previous, run.study.alerts
    rules = {(each.rule_version, each.settings["detection"]["method"]) for each in (manifest, previous) if each}
    return Tonight(
        day=manifest.as_of,
        left_out=manifest.fixes,
        is_under_new_rule=previous is None or len(rules) > 1,
        remind_after_days=alerts.remind_after_days,
        raise_again_after_days=alerts.raise_again_after_days,
    )


def _announce(event: Event, case: Case, words: Wording) -> str | None:
    who, because = words.subject(*case.subject), event.data.get("because")
    match event.kind:
        case "case_worsened" if because == "moved":
            return f"Case {case.number} now points to {who}."
        case "case_widened":
            return f"From the next run, case {case.number} also covers {words.subject(*subject_in(event.data))}."
        case "case_opened":
            what = _NEWS.get(because or "", "is newly flagged")
        case "case_worsened":
            what = _NEWS.get(because or "", "has a new finding" if event.data["new"] else "has clearly worsened")
        case "case_cleared":
            what = "no longer stands out, now that the records have changed"
        case _:
            return None
    return f"{capitalised(who)} {what} (case {case.number})."


class _Clearing:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._earlier = functools.lru_cache(maxsize=1)(self._read_earlier)

    def has_cleared(self, case: Case) -> bool:
        run, manifest = self._run, self._run.manifest
        if case.evaluator in manifest.untested_evaluators:
            return False
        if case.corrected_on:
            return True
        untested = any(finding.outcome in manifest.untested_outcomes for finding in case.findings)
        if manifest.unchanged or untested or case.subject in manifest.watched_subjects or not run.has("measurements"):
            return False
        try:
            earlier = self._earlier(str(case.findings[0].run_id))
        except EvalqcError:  # `verify` reports a damaged run; tonight's check must not depend on it
            return False
        has_participants = run.study.columns.participant is not None
        return were_changed(case, earlier, self._tonight, has_participants=has_participants)

    @functools.cached_property
    def _tonight(self) -> pd.DataFrame:
        return self._run.read("measurements")

    def _read_earlier(self, run_id: str) -> pd.DataFrame:
        store = self._run.store
        return rename_table(read_table(store.runs / run_id, "measurements"), renames_since(store.ledger, run_id))


def _is_of_incomplete_records(run: Run, finding: Finding, cases: list[Case]) -> bool:
    """No device check mends an export that has lost a covariate. If that goes on, it is told as a gap."""
    if not finding.kind.lies_in_blanks:
        return False
    own = (case for case in cases if case.subject == finding.subject and case.state != "closed")
    is_followed = any(known.kind.lies_in_blanks for case in own for known in case.findings)
    return not is_followed and _has_incomplete_records(run, finding.subject)


def _has_incomplete_records(run: Run, subject: Subject) -> bool:
    """Whether nothing of the subject's latest day can be used, and not for its values: for a blank covariate, say.

    An occasional blank does not hold a case back for long, since the next day's measurements end this.
    """
    if run.read("quarantine", ["reason"]).empty:
        return False
    rows = run.read("measurements", [*Subject._fields, "date", "source_row"]).join(run.read("dispositions"))
    rows = rows[made_by(rows, subject) & ~rows["disposition"].isin([AFTER_AS_OF, "date_possible"])]
    when = rows["date" if rows["date"].notna().any() else "source_row"]
    fates = set(rows["disposition"][when == when.max()])
    return fates.isdisjoint(USABLE) and bool(fates - _ABOUT_VALUES)
