"""Keep cases and repairs with their person, device or site when the extract calls them something else."""

import datetime as dt
from collections.abc import Iterator, Sequence

import pandas as pd

from evalqc.detect.blocks import labels_in
from evalqc.errors import AuditError
from evalqc.extract.changes import Difference
from evalqc.extract.names import loose
from evalqc.followup.alerts.planning import queue_trouble
from evalqc.followup.recognition import Move, could_hold_moves, find_moves
from evalqc.followup.repairs import declared_renames
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case
from evalqc.study.cases.comparison import is_alike
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.judgement import read_repairs
from evalqc.study.cases.matching import overlaps
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.manifest import Trouble
from evalqc.study.store.names import NAMED_COLUMNS, Renames, rename_table, renames_since
from evalqc.study.store.run import Run
from evalqc.study.subject import Subject
from evalqc.study.words import capitalised, listing

_SENTENCES_SHOWN = 10

Names = dict[str, set[str]]


def follow_names(run: Run, difference: Difference | None) -> None:
    """Call it once the run has its measurements, and before they are screened: it renames the run's repairs.

    The `difference` from the last run's measurements, if it is known, spares searching them all on an ordinary night.
    """
    ledger, manifest = run.store.ledger, run.manifest
    cases, tonight = read_cases(ledger), run.read("measurements")
    before, moves = None, list[Move]()
    if previous := run.previous:
        is_renamed = bool(renames_since(ledger, previous.run_id))
        if not is_renamed and difference and not could_hold_moves(difference, has_participants=_has_participants(run)):
            before = _measurements_of(run, previous.run_id, NAMED_COLUMNS)
        elif is_renamed or not manifest.unchanged:
            before = _measurements_of(run, previous.run_id)
            moves = [] if before is None else _find_moves(run, before, tonight)
    names = _names_in(tonight)
    names_before = names if before is None else _names_in(before)
    is_upgrade = run.previous is None or run.previous.rule_version != manifest.rule_version
    if is_upgrade or any(names[column] - names_before[column] for column in NAMED_COLUMNS):
        moves += _moves_of_the_absent(run, cases, tonight, names, moves)

    renames = declared_renames(run.study, cases)
    for move in moves:
        if move.is_whole:
            renames.setdefault(move.column, {})[move.old] = move.new
    with ledger.writing():
        if renames:
            ledger.append("renamed", run_id=run.id, names=renames)
            _merge_duplicates(run, cases)
        is_widened = _widen_repairs(run, cases, [move for move in moves if not move.is_whole])
        if renames or is_widened:
            is_today = manifest.as_of == manifest.today
            manifest.fixes = read_repairs(ledger, manifest.as_of + dt.timedelta(days=is_today))
            manifest.unchanged = False
    _tell(run, renames, moves, list(_lookalikes(names_before, names, moves)))


def _measurements_of(run: Run, run_id: str, columns: Sequence[str] | None = None) -> pd.DataFrame | None:
    folder = run.store.runs / run_id
    if not (folder / "measurements.parquet").exists():
        return None
    return rename_table(read_table(folder, "measurements", columns), renames_since(run.store.ledger, run_id))


def _find_moves(run: Run, before: pd.DataFrame, tonight: pd.DataFrame) -> list[Move]:
    return find_moves(before, tonight, has_participants=_has_participants(run))


def _has_participants(run: Run) -> bool:
    return run.study.columns.participant is not None


def _names_in(measurements: pd.DataFrame) -> Names:
    return {column: set(labels_in(measurements[column])) for column in NAMED_COLUMNS}


def _moves_of_the_absent(
    run: Run, cases: list[Case], tonight: pd.DataFrame, names: Names, found: list[Move]
) -> list[Move]:
    """A name may have changed while it was missing from the extract; the run that opened its case still knows it."""
    moves = list(found)
    for case in cases:
        needed = {(column, name) for column, name in case.subject._asdict().items() if name}
        needed |= {("outcome", outcome) for finding in case.findings for outcome in finding.outcomes}
        absent = {(column, name) for column, name in needed if name not in names[column]}
        absent -= {(move.column, move.old) for move in moves}
        try:
            then = _measurements_of(run, case.entries[0].data["run_id"]) if absent else None
        except AuditError:  # `verify` reports a damaged run; tonight's check must not depend on it
            continue
        if then is not None:
            moves += [m for m in _find_moves(run, then, tonight) if m.is_whole and (m.column, m.old) in absent]
    return moves[len(found) :]


def _merge_duplicates(run: Run, before: list[Case]) -> None:
    """Close an unchecked case that was opened only because its subject went by a second name."""
    ledger, first_names = run.store.ledger, {case.number: case.subject for case in before}
    kept: dict[Subject, list[Case]] = {}
    for case in (case for case in read_cases(ledger) if not case.merged_into):
        others = [
            other for other in kept.get(case.subject, ()) if first_names[other.number] != first_names[case.number]
        ]
        if into := next((other for other in reversed(others) if _repeats(case, other)), None):
            ledger.append("case_merged", case=case.number, into=into.number, run_id=run.id, day=run.manifest.as_of)
        else:
            kept.setdefault(case.subject, []).append(case)


def _repeats(case: Case, earlier: Case) -> bool:
    if case.state == "closed" or case.check:
        return False
    answered_until = earlier.settled_on if earlier.is_dismissed else None
    return all(
        (now.start or dt.date.min) <= (answered_until or dt.date.max)
        and any(is_alike(now, known) and overlaps(earlier, place, now) for place, known in enumerate(earlier.findings))
        for now in case.findings
    )


def _widen_repairs(run: Run, cases: list[Case], partial_moves: list[Move]) -> bool:
    """Measurements that were made before a repair stay so under a second name."""
    widened = [
        (case, heir)
        for move in partial_moves
        for case in cases
        if case.subject == Subject(**{move.column: move.old})
        and (heir := Subject(**{move.column: move.new})) not in case.subjects
    ]
    for case, heir in widened:
        run.store.ledger.append("case_widened", case=case.number, run_id=run.id, **heir._asdict())
    return bool(widened)


def _lookalikes(before: Names, tonight: Names, moves: list[Move]) -> Iterator[Move]:
    """New names that differ from an old one by punctuation alone. No measurement shows whether they are the same."""
    for column in ("evaluator", "device"):
        old_names = {_letters_of(name): name for name in sorted(before[column])}
        explained = {move.new for move in moves if move.column == column}
        for name in sorted(tonight[column] - before[column] - explained):
            if (old := old_names.get(_letters_of(name))) and not _is_one_spelling(old, name):
                yield Move(column, old, name, is_whole=False)


def _letters_of(name: str) -> str:
    return "".join(filter(str.isalnum, loose(name)))


def _is_one_spelling(old: str, new: str) -> bool:
    return loose(old) == loose(new)


def _tell(run: Run, renames: Renames, moves: list[Move], lookalikes: list[Move]) -> None:
    """What the study file declares is a note. What was recognised is a warning, since nobody may know of it."""
    words = Wording.of(run.study)
    changed = [f"{words.noun(column)} {old} is now {new}" for column in renames for old, new in renames[column].items()]
    if changed:
        run.manifest.notes.append(f"Cases and repairs follow the new names: {listing(changed)}.")
    sentences = [
        *(_describe(move, words) for move in moves if not _is_declared(run, move)),
        *(
            f"{capitalised(words.noun(move.column))} {move.new} is new, and is spelled nearly like {move.old}. "
            f"{_alias_advice(move)}"
            for move in lookalikes
        ),
    ]
    if sentences:
        more = [f"And {len(sentences) - _SENTENCES_SHOWN} more."] if len(sentences) > _SENTENCES_SHOWN else []
        trouble = Trouble(kind="renamed", message="\n".join([*sentences[:_SENTENCES_SHOWN], *more]))
        run.manifest.warnings.append(trouble)
        # Queued at once: should this run stop, the next would find nothing new to tell.
        queue_trouble(run.store, run.study, trouble.kind, trouble.message, day=run.manifest.as_of, run_id=run.id)


def _is_declared(run: Run, move: Move) -> bool:
    if move.column == "outcome":  # outcomes are named in the study file
        return True
    aliases = getattr(run.study.columns, f"{move.column}_aliases", {})
    return _is_one_spelling(move.old, move.new) or move.new in {name.strip() for name in aliases.values()}


def _describe(move: Move, words: Wording) -> str:
    who = f"{words.noun(move.column)} {move.old}"
    if move.is_whole:
        followers = "Cases, repairs and the site's recipients" if move.column == "site" else "Cases and repairs"
        return (
            f"The visits of {who} now come under the name {move.new}. {followers} have followed them. "
            "If that is as it should be, there is nothing to do."
        )
    return f"Some visits of {who} now come under the new name {move.new}. {_alias_advice(move)}"


def _alias_advice(move: Move) -> str:
    if move.column == "site":
        return "They are judged as two. If they are one, give them one name in the extract."
    alias = f'{move.column}_aliases = {{ "{move.old}" = "{move.new}" }}'
    return f"They are judged as two. If they are one, put {alias} under [columns]."
