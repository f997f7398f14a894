"""Data that has left the extract or can no longer be used. It is told until it is back, or someone accepts that."""

from typing import Any

import pandas as pd

from evalqc.errors import ExtractCutError, SettingsError
from evalqc.expectations.screening import WITHOUT_VALUE
from evalqc.report.wording import Wording
from evalqc.study.settings import Study
from evalqc.study.store.folder import Store
from evalqc.study.store.history import current_runs, last_complete_run
from evalqc.study.store.ledger import Ledger
from evalqc.study.store.manifest import Gap, Manifest, Trouble
from evalqc.study.store.run import Run
from evalqc.study.words import capitalised, counted, day, listing, quote_argument
from evalqc.tasks.monitoring.gaps import DELAYED, find_gaps

_LARGE_SHARE, _LARGE_ROWS = 0.1, 10
_DAYS_TO_ENTER = 7
_GAPS_NAMED = 10


def check_rows(run: Run) -> None:
    """Stops the run at a large loss, and warns of a smaller one."""
    manifest, previous = run.manifest, run.previous
    expected = _rows_expected(run.store.ledger, previous)
    manifest.most_rows = max(expected, manifest.rows_read)
    if _is_large_loss(run.study, manifest.rows_read, expected):
        raise ExtractCutError(_describe_large_loss(run.study, manifest.rows_read, expected))
    before = min(previous.rows_read, expected) if previous else 0
    if before - manifest.rows_read > run.study.extract.max_shrink * before:
        message = (
            f"The extract has shrunk from {before:,} to {counted(manifest.rows_read, 'row')}, and this run judged only "
            "those. Check that the export is whole, and that no filter has changed."
        )
        manifest.warnings.append(Trouble(kind="extract_shrunk", message=message))


def large_loss_in(study: Study, rows: int) -> str | None:
    """Why a run would stop at an extract of so many rows. This changes nothing."""
    store = Store.open(study) if Store.exists(study) else None
    if store is None or (last := last_complete_run(store.ledger)) is None:
        return None
    expected = _rows_expected(store.ledger, Manifest.read(store.runs / last.run_id))
    return _describe_large_loss(study, rows, expected) if _is_large_loss(study, rows, expected) else None


def check_gaps(run: Run, measurements: pd.DataFrame, tables: dict[str, pd.DataFrame]) -> None:
    """`tables` are those of the screening."""
    days_to_enter = run.study.extract.stale_after_days or _DAYS_TO_ENTER
    dispositions = tables["dispositions"]["disposition"]
    as_of, entry_days = run.manifest.as_of, run.study.extract.entry_days
    found = _record(
        run, find_gaps(measurements, dispositions, as_of=as_of, days_to_enter=days_to_enter, entry_days=entry_days)
    )
    descriptions = dict(zip(tables["accounting"]["disposition"], tables["accounting"]["description"], strict=True))
    unusable, delayed = [gap for gap in found if gap.reason != DELAYED], [gap for gap in found if gap.reason == DELAYED]
    sentences = [_describe(gap, run.study, descriptions) for gap in unusable]
    remedy = "A fault there would not be seen. Correct the export or the records."
    _warn(run, "data_unusable", sentences, remedy, _sites_with(unusable, measurements))
    remedy = f"Have them entered. A blank counts as missing after {counted(entry_days, 'day')} (extract.entry_days)."
    _warn(run, "results_delayed", _describe_delays(delayed, run.study), remedy, _sites_with(delayed, measurements))


def _sites_with(gaps: list[Gap], measurements: pd.DataFrame) -> list[str]:
    """Where their subjects have measured; none if a gap is the whole study's."""
    if not gaps or not all(any(gap.subject) for gap in gaps):
        return []
    theirs = measurements[["evaluator", "device", "site"]].isin(
        {kind: [getattr(gap, kind) for gap in gaps if getattr(gap, kind)] for kind in ("evaluator", "device", "site")}
    )
    return sorted(measurements.loc[theirs.any(axis=1), "site"].dropna().unique())


def _warn(run: Run, kind: str, sentences: list[str], remedy: str, sites: list[str]) -> None:
    if sentences:
        more = ["There are more."] if len(sentences) > _GAPS_NAMED else []
        lines = [*sentences[:_GAPS_NAMED], *more, f"{remedy} {_how_to_accept(run.study)}"]
        run.manifest.warnings.append(Trouble(kind=kind, message="\n".join(lines), sites=sites))


def check_outcomes(run: Run, previous: Manifest) -> None:
    """Warns of outcomes that could be tested once, and cannot be now."""
    untested = run.manifest.untested_outcomes
    were_tested = set(previous.settings["outcomes"]) - set(previous.untested_outcomes)
    were_tested |= {gap.outcome for gap in previous.gaps if gap.reason == Gap.UNTESTABLE}
    found = [Gap(outcome=outcome, reason=Gap.UNTESTABLE) for outcome in untested if outcome in were_tested]
    if lost := [str(gap.outcome) for gap in _record(run, found)]:
        sentences = [
            f"{outcome} was tested in an earlier run, but not in this one: {untested[outcome]}" for outcome in lost
        ]
        message = "\n".join([*sentences, _how_to_accept(run.study)])
        run.manifest.warnings.append(Trouble(kind="outcome_untestable", message=message))


def accept_loss(store: Store, study: Study, why: str) -> dict[str, Any]:
    """Accept what the latest run found missing, and no more. Returns what the ledger now says."""
    if not why.strip():
        raise SettingsError("Say with --why how the data came to be gone.")
    with store.ledger.writing():
        for record in reversed(current_runs(store.ledger)):
            if record.status not in ("complete", "stopped"):
                continue
            manifest = Manifest.read(store.runs / record.run_id)
            is_cut = record.status == "stopped" and _is_large_loss(study, manifest.rows_read, manifest.most_rows)
            gaps = [gap.model_dump(mode="json") for gap in manifest.gaps if not gap.accepted]
            if is_cut or gaps:
                rows = {"rows_before": manifest.most_rows, "rows": manifest.rows_read if is_cut else None}
                return store.ledger.append("loss_accepted", run_id=record.run_id, why=why, gaps=gaps, **rows).data
            break
    raise SettingsError("The latest run found no loss to accept. Run `evalqc run` first, and read what it says.")


def _rows_expected(ledger: Ledger, previous: Manifest | None) -> int:
    """The most that a complete run has read since a loss was last accepted, so that small losses add up."""
    if accepted := [entry["rows"] for entry in _accepted_since_last_run(ledger) if entry["rows"] is not None]:
        return int(accepted[-1])
    last = last_complete_run(ledger)
    return max(last.rows_read if last else 0, previous.most_rows if previous else 0)


def _describe_large_loss(study: Study, rows: int, expected: int) -> str:
    return (
        f"The extract has shrunk from {expected:,} to {counted(rows, 'row')}, so it was not analysed. Check that the "
        f"export is whole, and that no filter has changed. {_how_to_accept(study)}"
    )


def _is_large_loss(study: Study, rows: int, expected: int) -> bool:
    """An empty extract is for validation to refuse: it can never be accepted."""
    share = max(_LARGE_SHARE, study.extract.max_shrink)
    return rows > 0 and expected - rows >= _LARGE_ROWS and expected - rows > share * expected


def _accepted_since_last_run(ledger: Ledger) -> list[dict[str, Any]]:
    last = last_complete_run(ledger)
    return [entry.data for entry in ledger.of_kind("loss_accepted") if not last or entry.at > last.started_at]


def _record(run: Run, found: list[Gap]) -> list[Gap]:
    """Returns those that nobody has accepted. An acceptance ends with its gap, so that the next is told again."""

    def identify(gap: Gap) -> tuple[object, bool]:
        return gap.place, gap.reason == DELAYED  # whoever accepts a delay has not accepted a loss

    accepted = {identify(gap) for gap in (run.previous.gaps if run.previous else ()) if gap.accepted}
    accepted |= {identify(Gap(**gap)) for entry in _accepted_since_last_run(run.store.ledger) for gap in entry["gaps"]}
    run.manifest.gaps += [gap.model_copy(update={"accepted": identify(gap) in accepted}) for gap in found]
    return [gap for gap in found if identify(gap) not in accepted]


def _describe(gap: Gap, study: Study, descriptions: dict[str, str]) -> str:
    """With no counts, so that staff are not told anew each night that the gap grows."""
    words = Wording.of(study)
    whose = words.subject(*gap.subject) if any(gap.subject) else "the whole study"
    outcome = f" {study.preset.preposition} {gap.outcome}" if gap.outcome else ""
    when = f"since {day(gap.since)}" if gap.since else "in the latest rows"
    cause = "blank, or coded as missing" if gap.reason in WITHOUT_VALUE else f"set aside ({descriptions[gap.reason]})"
    return capitalised(f"{whose} has had little or no usable data{outcome} {when}: the measurements are {cause}.")


def _describe_delays(delays: list[Gap], study: Study) -> list[str]:
    """With no dates, which move on each night at a laboratory that is always three weeks behind."""
    outcomes: dict[str, list[str]] = {}
    for delay in delays:
        whose = Wording.of(study).subject(*delay.subject) if any(delay.subject) else "the whole study"
        outcomes.setdefault(whose, []).append(str(delay.outcome))
    return [
        f"The latest results of {whose} {study.preset.preposition} {listing(names)} are all still blank."
        for whose, names in outcomes.items()
    ]


def _how_to_accept(study: Study) -> str:
    command = f"evalqc accept-loss {quote_argument(study.file.name)} --why REASON"
    return f"If this is as it should be, say so with `{command}`."
