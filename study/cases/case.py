"""Follow-up cases, as the ledger tells them: one for each fault, from its first night to the check and beyond."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from evalqc.study.cases.findings import Finding
from evalqc.study.cases.kinds import SHIFT
from evalqc.study.cases.outbox import day_of
from evalqc.study.store.ledger import Entry, Ledger
from evalqc.study.store.names import Renames, chain_renames, rename_finding, rename_subject, renames_since
from evalqc.study.store.repairs import Repair
from evalqc.study.subject import Subject

State = Literal["open", "acknowledged", "checked", "closed"]

DEVICE_FAULT = "device-fault"
DATA_ENTRY = "data-entry"
NOTHING_FOUND = "nothing-found"
CHECK_RESULTS = {
    DEVICE_FAULT: "A fault in the device",
    "technique": "A difference in technique",
    "room": "A problem with the room",
    DATA_ENTRY: "An error in data entry",
    NOTHING_FOUND: "Nothing found",
}

_KINDS = (
    "case_opened",
    "case_worsened",
    "case_restated",
    "case_widened",
    "case_cleared",
    "case_merged",
    "case_action",
    "alert_queued",
    "renamed",
)


@dataclass(kw_only=True)
class Case:
    """Its names are today's, whatever they were when it opened.

    `rows` are the findings that staff last heard of or acted on, each with the run and the rule that made it. A
    worsening is measured against them.
    """

    number: int
    subject: Subject
    opened_on: dt.date
    last_step_on: dt.date  # when its state was last set
    rows: list[dict[str, Any]] = field(default_factory=list)
    earlier: int | None = None  # the subject's case before this one
    followed_by: int | None = None  # the case that took over while this one was not closed yet
    merged_into: int | None = None  # it was opened under a second name of that case's subject
    state: State = "open"
    owner: str | None = None
    check_result: str | None = None
    settled_on: dt.date | None = None
    repair: Repair | None = None
    began: dt.date | None = None  # the fault's first and last day, where a check has established them
    ended: dt.date | None = None
    corrected_on: dt.date | None = None  # when the records themselves were put right
    closed_on: dt.date | None = None
    cleared_on: dt.date | None = None  # since when the records, having changed, no longer show it
    last_run: str | None = None  # the last complete run when it was corrected or closed
    blamed_before: list[Subject] = field(default_factory=list)  # those it pointed to while its fault was confirmed
    also_repaired: list[Subject] = field(default_factory=list)  # under whom the same measurements also stand
    owed_alert: str | None = "flag"  # its kind
    last_alert_on: dt.date | None = None
    last_note_on: dt.date | None = None
    entries: list[Entry] = field(default_factory=list)

    @property
    def evaluator(self) -> str | None:
        return self.subject.evaluator

    @property
    def device(self) -> str | None:
        return self.subject.device

    @property
    def site(self) -> str | None:
        return self.subject.site

    @property
    def findings(self) -> list[Finding]:
        """The shift first, if there is one."""
        return [Finding.from_row(row) for row in self.rows]

    @property
    def sites(self) -> tuple[str, ...]:
        """Where its measurements were made, which decides who may see it."""
        if not any(self.subject):
            return ()
        named = [self.site, *(site for row in self.rows for site in row.get("sites") or ())]
        return tuple(dict.fromkeys(filter(None, named)))

    @property
    def subjects(self) -> list[Subject]:
        """Everyone under whom its measurements stand."""
        return list(dict.fromkeys([self.subject, *self.also_repaired, *self.blamed_before]))

    @property
    def has_dates(self) -> bool:
        return any(row.get("first_date") or row.get("onset") for row in self.rows)

    @property
    def version(self) -> int:
        """Grows with every entry about the case."""
        return self.entries[-1].number

    @property
    def is_confirmed(self) -> bool:
        return self.check_result not in (None, NOTHING_FOUND)

    @property
    def is_put_right(self) -> bool:
        return bool(self.repair or self.corrected_on)

    @property
    def is_dismissed(self) -> bool:
        """Staff have looked and changed nothing, so the same evidence must not call them out again."""
        found_nothing = self.state == "checked" and self.check_result == NOTHING_FOUND
        return not self.is_put_right and (self.state == "closed" or found_nothing)


def read_cases(ledger: Ledger, pending: Renames | None = None) -> list[Case]:
    """`pending` are renames that no run has recorded yet."""
    cases: dict[int, Case] = {}
    for entry in ledger.of_kind(*_KINDS):
        data = entry.data
        if entry.kind == "renamed":
            for case in cases.values():
                _rename(case, data["names"], entry)
            continue
        if entry.kind == "case_opened":
            cases[data["case"]] = Case(
                number=data["case"],
                subject=_subject_in(data["evidence"]),
                opened_on=day_of(entry),
                last_step_on=day_of(entry),
                earlier=data.get("earlier"),
            )
        if data["case"] is not None:
            _apply(cases[data["case"]], entry)
        if entry.kind == "case_opened" or (entry.kind == "case_restated" and data["changed"] == "subject"):
            _take_over(cases[data["case"]], cases.values(), entry)
    has_renames = bool(pending or ledger.of_kind("renamed"))
    for case in cases.values() if has_renames else ():
        _rename(case, pending or {})
        if case.repair:
            renamed = chain_renames(renames_since(ledger, case.repair.last_run), pending or {})
            case.repair = case.repair.model_copy(update={**case.subject._asdict(), "renamed": renamed})
    return list(cases.values())


def latest_by_subject(cases: list[Case]) -> dict[Subject, Case]:
    """Each subject's open case, or else their last."""
    closed_first = sorted(cases, key=lambda case: case.state != "closed")
    return {case.subject: case for case in closed_first if case.merged_into is None}


def repairs_by(cases: list[Case], day: dt.date) -> list[Repair]:
    return [
        case.repair.model_copy(update=subject._asdict())
        for case in cases
        if case.repair and case.repair.fixed_on <= day
        for subject in dict.fromkeys([case.subject, *case.also_repaired])
    ]


def runs_needed_by_cases(ledger: Ledger) -> set[str]:
    """The runs whose tables exports, undated repairs and the following of names read."""
    entries = ledger.of_kind("case_opened", "case_worsened", "case_restated", "case_action")
    named = [entry.data.get("last_run" if entry.kind == "case_action" else "run_id") for entry in entries]
    return set(filter(None, named))


def evidence_of(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Findings as an entry holds them."""
    ordered = sorted(rows, key=lambda row: row.get("pattern", SHIFT) != SHIFT)
    return {"evidence": ordered[0], "further_evidence": ordered[1:]}


def rows_in(entry: Entry) -> list[dict[str, Any]]:
    """The findings that an entry holds, if any."""
    data = entry.data
    origin = {"run_id": data.get("run_id") or data.get("last_run"), "rule_version": 1}
    return [origin | row for row in (data.get("evidence"), *data.get("further_evidence", ())) if row]


def merge_rows(known: list[dict[str, Any]], newer: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A finding that has gone stays on record, so that its return is no news. So does a site that could see it."""
    merged = {row.get("pattern", SHIFT): row for row in known}
    for row in newer:
        sites = [*row["sites"], *(merged.get(row["pattern"], {}).get("sites") or ())]
        merged[row["pattern"]] = row | {"sites": list(dict.fromkeys(sites))}
    return list(merged.values())


def _subject_in(row: dict[str, Any]) -> Subject:
    return Subject(row["evaluator"], row["device"], row.get("site"))


def _rename(case: Case, renames: Renames, entry: Entry | None = None) -> None:
    before, case.subject = case.subject, rename_subject(case.subject, renames)
    case.rows = [rename_finding(row, renames) for row in case.rows]
    case.also_repaired = [rename_subject(subject, renames) for subject in case.also_repaired]
    case.blamed_before = [rename_subject(subject, renames) for subject in case.blamed_before]
    if entry and case.subject != before:
        case.entries.append(entry)


def _take_over(case: Case, cases: Iterable[Case], entry: Entry) -> None:
    """A subject has one open case."""
    for other in cases if case.state != "closed" else ():
        if other is not case and other.subject == case.subject and other.state != "closed":
            other.state, other.followed_by = "closed", case.number
            other.closed_on = other.last_step_on = day_of(entry)
            other.last_run = other.last_run or entry.data["run_id"]


def _apply(case: Case, entry: Entry) -> None:
    case.entries.append(entry)
    case.rows = rows_in(entry) or case.rows
    data = entry.data
    match entry.kind:
        case "alert_queued" if data["audience"] != "manager":
            case.owed_alert, case.last_alert_on = None, day_of(entry)
        case "case_worsened":
            case.state, case.last_step_on, case.followed_by = "open", day_of(entry), None
            case.corrected_on = case.closed_on = case.cleared_on = case.last_run = None
            owed = None if case.owed_alert == "cleared" else case.owed_alert
            case.owed_alert = owed or data.get("because") or ("new_finding" if data.get("new") else "worse")
        case "case_cleared":
            case.cleared_on, case.owed_alert = day_of(entry), "cleared"
        case "case_restated":
            if case.is_confirmed and case.subject != _subject_in(data["evidence"]):
                case.blamed_before.append(case.subject)
            case.subject = _subject_in(data["evidence"])
        case "case_merged":
            case.state, case.merged_into, case.last_step_on = "closed", data["into"], day_of(entry)
        case "case_widened":
            case.also_repaired.append(_subject_in(data))
        case "case_action" if data["action"] != "export":
            _apply_action(case, entry)


def _apply_action(case: Case, entry: Entry) -> None:
    data, on = entry.data, dt.date.fromisoformat(entry.data["on"])
    if data.get("finding"):
        _apply_check(case, data, on)
    match data["action"]:
        case "note":
            case.last_note_on = on
            return
        case "acknowledge":
            case.state, case.owner = "acknowledged", data.get("by") or data.get("signed_in_as") or entry.actor
        case "corrected":
            case.corrected_on, case.last_run = on, case.last_run or data["last_run"]
        case "close":
            case.state, case.closed_on, case.settled_on = "closed", on, case.settled_on or on
            case.last_run = case.last_run or data.get("last_run")
        case "reopen":
            case.state, case.check_result, case.settled_on, case.repair, case.owner = "open", None, None, None, None
            case.began = case.ended = case.corrected_on = case.closed_on = case.cleared_on = None
            case.last_run = case.followed_by = None
            case.owed_alert = None if case.owed_alert == "cleared" else case.owed_alert
    case.last_step_on = on
    if fixed_on := data.get("fixed_on"):
        case.repair = Repair(case=case.number, **case.subject._asdict(), fixed_on=fixed_on, last_run=data["last_run"])


def _apply_check(case: Case, data: dict[str, Any], on: dt.date) -> None:
    """A second check keeps the dates of the first, unless it gives others or finds nothing."""
    case.check_result, case.settled_on = data["finding"], on
    if case.state != "closed":
        case.state = "checked"
    for name in ("began", "ended"):
        if data.get(name) or not case.is_confirmed:
            setattr(case, name, data.get(name) and dt.date.fromisoformat(data[name]))
