"""The commands that read the audit trail."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from evalqc.cli.run import print_summary
from evalqc.cli.shared import (
    Commands,
    JsonOption,
    StudyArgument,
    open_store,
    print_json,
    print_table,
    say,
    working,
    write_output,
)
from evalqc.errors import AuditError, SettingsError
from evalqc.study.troubles import describe_trouble
from evalqc.study.words import counted

if TYPE_CHECKING:
    from evalqc.study.store.folder import Store
    from evalqc.study.store.history import RunRecord
    from evalqc.study.store.ledger import Entry
    from evalqc.study.store.run import Run

RunArgument = Annotated[str, typer.Argument(metavar="RUN", help="A run's id, its start or end, or `latest`.")]

_RUNS_SHOWN = 20


def history(
    study_file: StudyArgument,
    everything: Annotated[bool, typer.Option("--all", help=f"Not just the last {_RUNS_SHOWN}.")] = False,
    ledger: Annotated[bool, typer.Option("--ledger", help="List ledger entries instead of runs.")] = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Export the whole ledger as CSV.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List a study's runs, failed ones too, or export its ledger.

    Example: evalqc history study.toml --csv ledger.csv
    """
    from evalqc.study.store.amendments import Amendments
    from evalqc.study.store.history import read_runs

    _, store = open_store(study_file)
    if csv:
        from evalqc.report.ledger_csv import ledger_csv

        write_output(csv, ledger_csv(store.ledger.entries()))
    head = store.ledger.head()
    items = store.ledger.entries() if ledger else read_runs(store.ledger)
    amendments = Amendments(store.ledger)

    def describe(run: "RunRecord") -> dict[str, Any]:
        return {**vars(run), "patterns": _patterns_of(store, run), "pruned": bool(amendments.pruning_of(run.run_id))}

    if as_json:
        listed = map(vars, items) if ledger else map(describe, read_runs(store.ledger))
        return print_json({"entries" if ledger else "runs": list(listed), "ledger_head": head})
    shown = slice(None if everything else -_RUNS_SHOWN, None)
    if csv:
        say(f"Wrote {len(store.ledger.entries()):,} ledger entries to {csv}.")
    elif ledger:
        print_entries(store.ledger.entries()[shown])
    else:
        rows = [
            [r.run_id, r.as_of, r.status, f"{r.rows_read:,}", _result(describe(r))]
            for r in read_runs(store.ledger)[shown]
        ]
        print_table(["Run", "As of", "Status", "Rows", "Result"], rows)
    if not csv and len(items[shown]) < len(items):
        say(f"These are the last {_RUNS_SHOWN} of {len(items):,}; --all lists every one.")
    return say(f"Ledger head: {head}")


def show(
    study_file: StudyArgument,
    run: RunArgument = "latest",
    covariance: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write its covariance, a row for each pair, as Parquet.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show one run: what it read, found and sent.

    Example: evalqc show study.toml latest
    """
    from evalqc.study.cases.narration import describe_amendments
    from evalqc.study.store.history import find_run
    from evalqc.study.store.run import Run
    from evalqc.study.store.verification import verify_run
    from evalqc.tasks.summary import summarise

    study, store = open_store(study_file)
    record = find_run(store.ledger, run)
    if record.manifest_sha256 is None:
        text = f"Run {record.run_id} is under way, or was cut off. It has no result."
        return print_json(vars(record)) if as_json else say(text)
    manifest = verify_run(store, record)
    stored = Run(study, store, manifest)
    summary, amended = summarise(stored), describe_amendments(store.ledger, manifest)
    if covariance:
        _write_covariance(stored, covariance)
    if as_json:
        recorded = manifest.model_dump(mode="json", include={"settings", "files", "refused_sources"})
        return print_json({**summary, "actor": record.actor, **recorded, "amendments": amended})
    if not Path(summary["report"]).exists():
        summary["report"] = "no longer kept"
    print_summary(summary, study)
    say(f"Started {record.started_at:%Y-%m-%d %H:%M:%S} UTC by {record.actor}.")
    for source in manifest.sources:
        reduced = f", kept in part as {source.sha256}" if source.received_sha256 else ""
        say(f"Extract {source.name}: SHA-256 {source.received_sha256 or source.sha256}{reduced}")
    for source in manifest.refused_sources:
        say(f"Refused, and not kept: {source.name}, SHA-256 {source.sha256}")
    say(f"Versions: {', '.join(f'{name} {version}' for name, version in manifest.versions.items())}")
    for sentence in (*amended, *([f"Wrote the covariance to {covariance}."] if covariance else [])):
        say(sentence)
    return None


def verify(
    study_file: StudyArgument,
    heads: Annotated[
        list[str] | None, typer.Option("--head", metavar="HEAD", help="A ledger head from an alert or heartbeat.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Check that nothing in the store was edited, removed, added or reordered.

    Example: evalqc verify study.toml
    """
    from evalqc.study.store.verification import verify_store

    with working("Verifying"):
        result = verify_store(open_store(study_file)[1], [head.strip() for head in heads or ()])
    if as_json:
        print_json({"verified": not result.problems, **dataclasses.asdict(result)})
    else:
        for line in (*result.problems, *result.notes):
            say(line)
        if not result.problems:
            entries = f"{result.entries:,} ledger {'entry' if result.entries == 1 else 'entries'}"
            say(f"Verified: {entries}, {counted(result.runs, 'run')}, {counted(result.files, 'file')}.")
            say(f"Ledger head: {result.head}")
    if result.problems:
        raise AuditError("The audit trail does not verify. Keep this store as evidence, and restore from a copy.")


def replay(
    study_file: StudyArgument,
    run: RunArgument = "latest",
    engine: Annotated[Literal["structured", "statsmodels"] | None, typer.Option(help="Fit with this solver.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Recompute a past run from what it stored, and compare.

    Example: evalqc replay study.toml latest --engine statsmodels
    """
    from evalqc.study.cases.narration import explain_missing_rows
    from evalqc.study.store.history import find_run
    from evalqc.study.store.verification import verify_run
    from evalqc.tasks.store.replay import replay_run

    study, store = open_store(study_file)
    record = find_run(store.ledger, run)
    if record.status == "complete" and (reason := explain_missing_rows(store.ledger, verify_run(store, record))):
        if as_json:
            print_json({"run_id": record.run_id, "matches": False, "tables": [], "reason": reason})
        raise AuditError(f"Run {record.run_id} cannot be reproduced. {reason} Nothing is wrong with the store.")
    with working("Recomputing"):
        result = replay_run(store, study, record, engine)
    if as_json:
        print_json({"matches": result.matches, "partly": result.is_partial, **dataclasses.asdict(result)})
    else:
        print_table(
            ["Table", "Rows", "Result", "Largest relative difference"],
            [
                [
                    t.table,
                    f"{t.rows:,}",
                    "same" if t.matches else "DIFFERS",
                    t.largest_difference and f"{t.largest_difference:.0e}",
                ]
                for t in result.tables
            ],
        )
        for table, why in result.left_out.items():
            say(f"Not compared: {table}, since {why}.")
        for name, (then, now) in result.changed_versions.items():
            say(f"{name} was {then} and is now {now}.")
        if result.matches and result.is_partial:
            say(f"Run {result.run_id} is only partly reproduced: its verdict was not compared.")
        elif result.matches:
            say(f"Run {result.run_id} is reproduced, with the {result.engine} engine.")
    if not result.matches:
        raise AuditError(f"Run {result.run_id} is not reproduced. Replay it with the versions that its manifest names.")


def print_entries(entries: "list[Entry]") -> None:
    from evalqc.study.cases.narration import narrate

    print_table(
        ["No.", "Time (UTC)", "Actor", "What"],
        [[e.number, f"{e.at:%Y-%m-%d %H:%M}", e.actor, narrate(e)] for e in entries],
    )


def _patterns_of(store: "Store", run: "RunRecord") -> list[dict[str, str | None]]:
    """A pattern's subject is flagged, so other runs' manifests need not be opened."""
    from evalqc.study.store.manifest import Manifest

    with suppress(AuditError):
        if run.flagged_subjects:
            return Manifest.read(store.runs / run.run_id).patterns
    return []


def _result(run: dict[str, Any]) -> str:
    if run["status"] != "complete":
        return str(run["failure"] or "under way, or cut off").split(". ")[0]
    flagged = ["the whole study"] if run.get("flagged_study") else []
    for kind, names in (
        ("evaluator", run["flagged"]),
        ("device", run["flagged_devices"]),
        ("site", run["flagged_sites"]),
    ):
        for name in names:
            patterns = ", ".join(found["pattern"] for found in run["patterns"] if found[kind] == name)
            flagged.append((name if kind == "evaluator" else f"{kind} {name}") + (f" ({patterns})" if patterns else ""))
    untested = run["untested_outcomes"]
    parts = [f"flagged {', '.join(flagged)}"] if flagged else [] if untested else ["nobody flagged"]
    if untested:
        parts.append(f"could not test {', '.join(untested)}")
    parts += [describe_trouble(kind).lower() for kind in run["warnings"]]
    return "; ".join([*parts, *(state for state in ("unchanged", "pruned") if run[state])])


def _write_covariance(run: "Run", output: Path) -> None:
    from evalqc.study.cases.narration import explain_missing_rows
    from evalqc.tasks.store.covariance import full_covariance, needs_refit

    if needs_refit(run) and (reason := explain_missing_rows(run.store.ledger, run.manifest)):
        raise SettingsError(f"The covariance of run {run.id} cannot be had. {reason} Choose a later run.")
    try:
        full_covariance(run).to_parquet(output, index=False)
    except OSError as error:
        raise SettingsError(f"{output} cannot be written: {error.strerror or error}. Choose another place.") from None


COMMANDS: Commands = {"history": history, "show": show, "verify": verify, "replay": replay}
