"""What is still open when a study ends."""

from collections.abc import Iterator

from evalqc.errors import EvalqcError
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.coverage import sort_cases
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.outbox import waiting_alerts
from evalqc.study.cases.status import describe_status
from evalqc.study.settings import Study
from evalqc.study.store.folder import Store
from evalqc.study.store.history import last_complete_run, read_runs
from evalqc.study.store.ledger import Entry
from evalqc.study.store.manifest import Manifest
from evalqc.study.troubles import TROUBLE_KINDS
from evalqc.study.words import counted, day, listing

_DOUBTS = {
    "incomplete": "its window ends after the last day that the last run saw, so a list of it may lack visits.",
    "still_flagged": "its records were said to be corrected, but the last run still flagged it.",
}


def list_loose_ends(store: Store, study: Study) -> list[str]:
    words, sentences, doubted = Wording.of(study), [], _cases_in_doubt(store)
    for case in read_cases(store.ledger):
        name = f"Case {case.number}, {words.subject(*case.subject)}"
        if case.state != "closed":
            sentences.append(f"{name}: {describe_status(case)}.")
        elif not (case.check_result or case.merged_into or case.followed_by):
            sentences.append(f"{name}, was closed with no check recorded.")
        if case.is_confirmed and not case.corrected_on and not exports_covering(store, case):
            sentences.append(f"{name}: no list of the affected measurements was made after its last check or repair.")
        sentences += [f"{name}: {doubt}" for kind, doubt in _DOUBTS.items() if case.number in doubted.get(kind, ())]
    sentences += [f"An alert was never delivered: {alert.message.subject}" for alert in waiting_alerts(store.ledger)]
    return [*sentences, *_of_the_last_run(store, words)]


def exports_covering(store: Store, case: Case) -> list[Entry]:
    """Of a confirmed case: those made since its window was last set."""
    decided = max(entry.number for entry in case.entries if _sets_the_window(entry))
    whole = store.ledger.remember("exports", ("data_exported",), lambda: store.ledger.of_kind("data_exported"))
    exports = [*whole, *(entry for entry in case.entries if entry.data.get("action") == "export")]
    return [entry for entry in exports if entry.number > decided]


def _sets_the_window(entry: Entry) -> bool:
    """Closing a case does not, unless that changed whom it lists."""
    is_listed_anew = any((entry.data.get("retests") or {}).values()) or entry.kind in ("case_opened", "case_widened")
    return bool(entry.data.get("finding") or entry.data.get("fixed_on") or is_listed_anew)


def _cases_in_doubt(store: Store) -> dict[str, list[int]]:
    try:
        return sort_cases(Exporter(store, "latest"))
    except EvalqcError:  # there is no complete run, or it is damaged, and the archive says so
        return {}


def _of_the_last_run(store: Store, words: Wording) -> Iterator[str]:
    if (run := last_complete_run(store.ledger)) is None:
        yield "No run was ever complete, so no measurement has been checked."
        return
    if (last := read_runs(store.ledger)[-1]) != run:
        yield f"The last run, of {day(last.as_of)}, did not finish. Nothing later than {day(run.as_of)} was checked."
    yield from (f"The last complete run warned: {TROUBLE_KINDS[kind].subject}." for kind in dict.fromkeys(run.warnings))
    if run.untested_outcomes:
        yield f"The last complete run could not test {listing(run.untested_outcomes)}."
    if untested := Manifest.read(store.runs / run.run_id).untested_evaluators:
        yield f"The last complete run could not test {counted(len(untested), words.evaluator)}: {listing(untested)}."
