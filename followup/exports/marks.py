"""Which rows of a table of measurements lie in a case's window."""

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Mask
from evalqc.followup.repairs import made_before
from evalqc.study.cases.case import Case
from evalqc.study.cases.comparison import began_together, is_alike
from evalqc.study.cases.judgement import left_out_by
from evalqc.study.cases.windows import Spell, Window
from evalqc.study.store.folder import Store
from evalqc.study.store.names import renames_since
from evalqc.study.store.repairs import Repair
from evalqc.study.subject import WHOLE_STUDY, Subject

NO_SPELL = -1


class IndexedRows:
    """Measurements, indexed by who made them, so that the work for one case does not grow with the study."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows

    def names(self, kind: str) -> list[str]:
        return list(self._positions[kind])

    def positions_of(self, subjects: Iterable[Subject]) -> Codes:
        own: list[Codes | list[int]] = [
            np.arange(len(self.rows)) if each == WHOLE_STUDY else self._positions[each.kind].get(each.name, [])
            for each in subjects
        ]
        return np.unique(np.concatenate(own)).astype(np.intp)

    @cached_property
    def _positions(self) -> dict[str, dict[str, Codes]]:
        return {kind: self.rows.groupby(kind, observed=True).indices for kind in Subject._fields}


@dataclass(frozen=True)
class Marks:
    """`rows` are the positions of the measurements in the window. The other arrays have an element for each."""

    rows: Codes
    shown: Mask  # the fault showed on its outcome and side
    likely: Mask  # it lies within the window's likely days
    spell: Codes  # the place of the spell whose shift it carries, or NO_SPELL


class Marker:
    def __init__(self, store: Store, cases: Sequence[Case]) -> None:
        self._store, self._left_out = store, dict[Subject, list[Repair]]()
        for repair in (repair for case in cases for repair in left_out_by(case)):
            self._left_out.setdefault(repair.subject, []).append(repair)

    def mark(self, measured: IndexedRows, case: Case, since: dt.date | None = None) -> Marks:
        """`since` takes the place of the window's start."""
        positions = measured.positions_of(case.subjects)
        own = measured.rows.take(positions)
        within, shown, likely, likely_shown, has_shift = np.zeros((5, len(own)), bool)
        shifted_by = np.full(len(own), NO_SPELL)
        spells = sorted(enumerate(case.spells), key=lambda each: each[1].window.likely_first or dt.date.min)
        for place, spell in spells:
            window, finding = case.windows[place], spell.finding
            if since:
                window = Window(since, since, window.likely_last, window.last)
            touched = (own["value"].isna() == finding.kind.lies_in_blanks).to_numpy()
            if case.subject == WHOLE_STUDY:
                touched = touched & ~own["evaluator"].isin(finding.unmoved).to_numpy()
            if not (since or (case.check and case.check.began) or (finding.kind.is_witness and window.first)):
                touched = touched & ~self._before_earlier_fault(own, case, spell)
            inside = touched & self._between(own, case, window.first, window.last)
            in_slots = _in_slots(own, spell)
            within, shown = within | inside, shown | (inside & in_slots)
            # Another subject's repair can hide the days before `seen_from`, and nothing is known of those.
            is_likely = inside & self._between(own, case, window.likely_first or spell.seen_from, window.likely_last)
            likely, likely_shown = likely | is_likely, likely_shown | (is_likely & in_slots)
            if case.is_subtracted(finding):
                # From its own onset on, a later spell takes over in its slots.
                is_later = in_slots & ~(own["date"] < pd.Timestamp(spell.window.likely_first)).to_numpy()
                shifted_by[inside & ((shifted_by == NO_SPELL) | is_later | (in_slots & ~has_shift))] = _first_account(
                    case, place
                )
                has_shift = has_shift | (inside & in_slots)
        shifted_by[shown & ~has_shift] = NO_SPELL  # only a pattern shows there
        likely = np.where(shown, likely_shown, likely)
        return Marks(positions[within], shown[within], likely[within], shifted_by[within])

    def _before_earlier_fault(self, rows: pd.DataFrame, case: Case, spell: Spell) -> Mask:
        """What came before the end of the subject's earlier fault, if the spell has only been seen since."""
        ends = [
            self._under_todays_names(repair.model_copy(update={"since": None}))
            for subject in case.subjects
            for repair in self._left_out.get(subject, ())
            if repair.case != case.number
            and (repair.fixed_on < spell.seen_from if spell.seen_from else repair.case < case.number)
        ]
        return made_before(ends, rows, self._store.runs)

    def _between(self, rows: pd.DataFrame, case: Case, first: dt.date | None, last: dt.date | None) -> Mask:
        """Without dates, what the last run had read when the case was repaired, corrected or closed."""
        between = ~(rows["date"] < pd.Timestamp(first)).to_numpy()
        run_id = case.stop.last_run if case.stop else None
        if last is None or not (run_id or case.has_dates):
            return between
        ends = [
            Repair(case=case.number, **subject._asdict(), fixed_on=last, last_run=run_id) for subject in case.subjects
        ]
        return between & made_before(list(map(self._under_todays_names, ends)), rows, self._store.runs)

    def _under_todays_names(self, repair: Repair) -> Repair:
        ledger, run_id = self._store.ledger, repair.last_run
        renamed = ledger.remember(f"renames since {run_id}", ("renamed",), lambda: renames_since(ledger, run_id))
        return repair.model_copy(update={"renamed": renamed})


def _first_account(case: Case, place: int) -> int:
    """One shift that two sources have seen has one size."""
    own = case.findings[place]
    return next(
        at
        for at, other in enumerate(case.findings)
        if at == place or (other.kind.source != own.kind.source and is_alike(other, own) and began_together(other, own))
    )


def _in_slots(rows: pd.DataFrame, spell: Spell) -> Mask:
    finding = spell.finding
    outcomes = rows["outcome"].isin(finding.outcomes) if finding.outcomes else rows["outcome"].notna()
    return (outcomes & (finding.side is None or rows["side"] == finding.side)).to_numpy(dtype=bool)
