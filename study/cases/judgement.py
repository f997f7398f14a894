"""Which measurements a run leaves out of its judgement: those before a repair, and confirmed windows that have ended.

They would otherwise hide the subject's next fault, and be taken for a part of it.
"""

import datetime as dt
from collections.abc import Sequence

from evalqc.study.cases.case import Case
from evalqc.study.cases.check import DATA_ENTRY
from evalqc.study.cases.events import rename
from evalqc.study.cases.fold import read_cases
from evalqc.study.store.ledger import Ledger
from evalqc.study.store.names import Renames, chain_renames, renames_since
from evalqc.study.store.repairs import Repair
from evalqc.study.subject import WHOLE_STUDY


def read_repairs(ledger: Ledger, day: dt.date, pending: Renames | None = None) -> list[Repair]:
    """`pending` are renames that no run has recorded yet."""
    cases = [rename(case, pending) if pending else case for case in read_cases(ledger)]
    repairs = repairs_by(cases, day)
    if not (pending or ledger.of_kind("renamed")):
        return repairs
    runs = {repair.last_run for repair in repairs}
    renamed = {run_id: chain_renames(renames_since(ledger, run_id), pending or {}) for run_id in runs}
    return [repair.model_copy(update={"renamed": renamed[repair.last_run]}) for repair in repairs]


def repairs_by(cases: Sequence[Case], day: dt.date) -> list[Repair]:
    return [repair for case in cases for repair in left_out_by(case) if repair.fixed_on <= day]


def left_out_by(case: Case) -> list[Repair]:
    """One for each of its subjects, or none.

    Records that were corrected, or may still be, stay in: only a run can show whether they are right now.
    """
    window, last_run = case.window, case.stop.last_run if case.stop else None
    if case.check is None or window.last is None or not case.is_confirmed:
        return []
    if not case.repaired_on and (case.corrected_on or (case.check_result == DATA_ENTRY and not case.check.ended)):
        return []
    # A repair of the whole study must not take everyone's past away.
    since = None if case.repaired_on and case.subject != WHOLE_STUDY else window.first
    return [
        Repair(
            case=case.number,
            **subject._asdict(),
            since=since,
            fixed_on=case.repaired_on or window.last,
            is_repair=case.repaired_on is not None,
            last_run=last_run,
        )
        for subject in case.subjects
    ]
