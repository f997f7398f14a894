"""Record what staff do with a case. Each step is one ledger entry; none changes an earlier one."""

import datetime as dt
from dataclasses import replace
from typing import Any

import pandas as pd

from evalqc.errors import SettingsError
from evalqc.extract.names import loose
from evalqc.followup.exports.marks import IndexedRows
from evalqc.followup.exports.retests import count_changes
from evalqc.followup.latest import findings_about, latest_run
from evalqc.followup.repairs import made_before
from evalqc.study.cases.case import Case
from evalqc.study.cases.events import Event, apply
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.judgement import read_repairs
from evalqc.study.cases.steps import ALLOWED_FROM, DECISIONS, Occasion, Statement, StepError, report_fault, take_step
from evalqc.study.store.artifacts import empty_table, read_table
from evalqc.study.store.folder import Store
from evalqc.study.store.ledger import current_actor
from evalqc.study.store.names import rename_table, renames_since
from evalqc.study.subject import Subject
from evalqc.study.words import listing

_WHO_AND_WHEN = ["participant", *Subject._fields, "date", "occasion", "value"]


class StaleActionError(SettingsError):
    """The case has moved on since the person who acts last saw it. Nothing was recorded."""


def find_case(store: Store, number: int) -> Case:
    cases = read_cases(store.ledger)
    if not 1 <= number <= len(cases):
        raise SettingsError(f"There is no case {number}. `evalqc cases --all` lists them.")
    return cases[number - 1]


def record_action(
    store: Store,
    number: int,
    action: str,
    *,
    today: dt.date,
    signed_in_as: str | None = None,
    seen_version: int | None = None,
    **said: Any,
) -> Case:
    """`said` are the details of a `Statement`, with the check's result as `finding`.

    A web page gives who is signed in, and the `Case.version` that its form showed. The same form sent twice is then
    recorded once, and one that events have overtaken raises StaleActionError.
    """
    step = _step_of(action, today, **said)
    with store.ledger.writing():
        case = find_case(store, number)
        measured = _latest_measurements(store) if step.subject or step.began else None
        step = _with_known_subject(step, measured, case.concerns)
        if seen_version is not None:
            if any(_repeats(entry.data, step, signed_in_as) for entry in case.entries if entry.number > seen_version):
                return case
            _refuse_if_stale(case, action, seen_version)
        occasion = _occasion(store, today, signed_in_as, measured)
        if occasion.last_run and action in DECISIONS:
            occasion = replace(occasion, findings=findings_about(store, case, occasion.last_run))
        _record(store, case, take_step(case, step, occasion), step, signed_in_as)
        return find_case(store, number)


def open_case(store: Store, subject: Subject, *, today: dt.date, signed_in_as: str | None = None, **said: Any) -> Case:
    """Record a fault that staff found themselves. The same report given twice is one case."""
    step = _step_of("open", today, subject=subject, **said)
    with store.ledger.writing():
        measured, cases = _latest_measurements(store), read_cases(store.ledger)
        if measured.rows.empty:
            raise StepError("A case needs the study's measurements. Run the check first.")
        step = _with_known_subject(step, measured, [])
        subject = step.subject or subject
        own = [case for case in cases if case.subject == subject and not case.merged_into]
        if own and len(own[-1].entries) == 1 and _repeats(own[-1].entries[0].data, step, signed_in_as):
            return own[-1]
        occasion, described = _occasion(store, today, signed_in_as, measured), _describe(store, subject, step, measured)
        event = report_fault(len(cases) + 1, step, occasion, described, own[-1].number if own else None)
        _record(store, None, event, step, signed_in_as)
        return find_case(store, len(cases) + 1)


def sites_by_subject(store: Store) -> dict[Subject, list[str]]:
    """Everyone for whom a case can be opened, each with the sites at which they have measured."""
    places = _latest_measurements(store).rows[list(Subject._fields)].drop_duplicates()
    return {
        Subject(**{kind: name}): list(sites.dropna().unique())
        for kind in ("device", "evaluator", "site")
        for name, sites in sorted(places["site"].groupby(places[kind], observed=True), key=lambda group: group[0])
    }


def _step_of(
    action: str,
    today: dt.date,
    *,
    on: dt.date | None = None,
    by: str | None = None,
    why: str | None = None,
    finding: str | None = None,
    **details: Any,
) -> Statement:
    why, by = (why or "").strip() or None, (by or "").strip() or None
    return Statement(action=action, on=on or today, by=by, why=why, result=finding, **details)


def _occasion(store: Store, today: dt.date, signed_in_as: str | None, measured: IndexedRows | None) -> Occasion:
    run, first_day = latest_run(store), measured and measured.rows["date"].min()
    return Occasion(
        today=today,
        actor=signed_in_as or current_actor(),
        last_run=run.run_id if run else None,
        first_day=first_day.date() if isinstance(first_day, pd.Timestamp) else None,
    )


def _record(store: Store, case: Case | None, event: Event, step: Statement, signed_in_as: str | None) -> None:
    after, details = apply(case, event, step.on), {"signed_in_as": signed_in_as} if signed_in_as else {}
    if step.action not in ("acknowledge", "note") and (after.is_confirmed or (case and case.is_confirmed)):
        store.ledger.append(event.kind, **event.data, **details, retests=count_changes(store, after))
    else:
        store.ledger.append(event.kind, **event.data, **details)


def _latest_measurements(store: Store) -> IndexedRows:
    run = latest_run(store)
    if run is None or not (store.runs / run.run_id / "measurements.parquet").exists():
        return IndexedRows(empty_table("measurements"))
    rows = read_table(store.runs / run.run_id, "measurements", _WHO_AND_WHEN)
    return IndexedRows(rename_table(rows, renames_since(store.ledger, run.run_id)))


def _with_known_subject(step: Statement, measured: IndexedRows | None, known: list[Subject]) -> Statement:
    """As the extract spells it. A name that it lacks would leave the retest list empty."""
    subject = step.subject
    if subject is None or measured is None or subject in known:
        return step
    names = measured.names(subject.kind)
    spelled = [name for name in names if name == subject.name] or [n for n in names if loose(n) == loose(subject.name)]
    if len(spelled) != 1:
        refusal = f"The last complete run has no {subject.kind} of that name."
        choices = f"Give one of: {listing(sorted(names))}." if names else f"Set `{subject.kind}` under [columns]."
        raise StepError(f"{refusal} {choices}", "subject", refusal)
    return replace(step, subject=Subject(**{subject.kind: spelled[0]}))


def _describe(store: Store, subject: Subject, step: Statement, measured: IndexedRows) -> dict[str, Any]:
    """What the subject has measured since the fault began, or else since their last repair."""
    rows = measured.rows.take(measured.positions_of([subject]))
    if step.began:
        concerned = rows[~(rows["date"] < str(step.began))]
    else:
        repairs = [each for each in read_repairs(store.ledger, step.on) if each.subject == subject and each.is_repair]
        concerned = rows[~made_before(repairs, rows, store.runs)]
    days, places = concerned["date"], concerned if len(concerned) else rows
    return {
        **{f"{kind}s": places[kind].value_counts().loc[lambda counts: counts > 0].index for kind in Subject._fields},
        "participants": concerned["participant"].nunique(),
        "first_date": days.min() if len(days) else rows["date"].max(),
        "last_date": rows["date"].max(),
    }


def _repeats(recorded: dict[str, Any], step: Statement, signed_in_as: str | None) -> bool:
    implied = {"corrected": {"finding"}, "open": {"action", "whose"}}.get(step.action, set())
    said = step.as_json() | {"signed_in_as": signed_in_as}
    return all(recorded.get(name) == said[name] for name in said.keys() - implied)


def _refuse_if_stale(case: Case, action: str, seen_version: int) -> None:
    """A note is never stale, and neither notes nor an acknowledgement make a decision so."""
    since = [entry for entry in case.entries if entry.number > seen_version]
    decided = any(entry.kind == "case_worsened" or entry.data.get("action") in DECISIONS for entry in since)
    if action != "note" and (decided or (since and case.state not in ALLOWED_FROM.get(action, ()))):
        raise StaleActionError(
            f"Case {case.number} has changed since you opened it, and is now {case.state}. Nothing was recorded. "
            "Read what is new, and try again if it is still needed."
        )
