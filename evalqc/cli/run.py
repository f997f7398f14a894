"""The commands that run a study: once, or on its schedule."""

import datetime as dt
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evalqc.cli.shared import (
    Commands,
    ExtractOption,
    JsonOption,
    StudyArgument,
    date_option,
    open_store,
    print_json,
    print_log_reading,
    print_reading,
    print_table,
    records,
    say,
    working,
)
from evalqc.cli.web import pages_beside
from evalqc.errors import ValidationStoppedError

if TYPE_CHECKING:
    from evalqc.study.settings import Study
    from evalqc.tasks.summary import Summary


def run(
    study_file: StudyArgument,
    extract: ExtractOption = None,
    as_of: Annotated[dt.date | None, date_option("--as-of", "Run as on this day, ignoring later rows.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Read and validate; store and send nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Run the flow once: ingest, validate, fit, detect, report, alert.

    Example: evalqc run study.toml
    """
    if dry_run:
        return _dry_run(study_file, extract, as_of, as_json)

    with _showing_stages():
        from evalqc.flows.runtime.imports import lasting_objects

        with lasting_objects():
            from evalqc.flows.launch import launch
            from evalqc.flows.runtime.server import chosen_server
            from evalqc.tasks.lifecycle import Night, load_for_a_night, refuse_future_date, resting_because

            study = load_for_a_night(study_file)
        refuse_future_date(study, as_of)
        server = str(chosen_server() or "a temporary Prefect server on this machine, since no other is named")
        rest = resting_because(study)
        night = Night(None, skipped_because=rest) if rest else launch(study, extract, as_of)
    if night.skipped_because and as_json:
        print_json({"run_id": None, "status": "closed_out", "failure": None, "message": night.skipped_because})
    elif night.skipped_because:
        say(night.skipped_because)
    elif night.summary and as_json:
        print_json({**night.summary, "prefect_server": server})
    elif night.summary:
        print_summary(night.summary, study, with_failure=False)
        say(f"Orchestration: {server}.")
    if night.error:
        raise night.error
    return None


def serve(
    study_files: Annotated[list[Path], typer.Argument(metavar="STUDY...", help="One or more study files.")],
    port: Annotated[int, typer.Option(min=1, max=65535, help="The Prefect server's port on 127.0.0.1.")] = 4200,
) -> None:
    """Run studies on their schedules, with a Prefect server, until stopped.

    Example: evalqc serve hearing.toml vision.toml
    """
    from evalqc.flows.runtime.serving import serve_studies
    from evalqc.tasks.lifecycle import load_for_a_night

    studies = [load_for_a_night(file) for file in study_files]
    serve_studies(studies, port, say, pages_beside(studies, say))


def accept_loss(
    study_file: StudyArgument,
    why: Annotated[str, typer.Option("--why", metavar="TEXT", help="The reason, for the ledger.")],
    as_json: JsonOption = False,
) -> None:
    """Accept the loss of data that the latest run told of, so that runs go on without it.

    Example: evalqc accept-loss study.toml --why "The pilot's rows were taken out of the export"
    """
    from evalqc.study.cases.narration import describe_accepted_loss
    from evalqc.tasks.monitoring import losses

    study, store = open_store(study_file, writing=True)
    accepted = losses.accept_loss(store, study, why)
    if as_json:
        print_json(accepted)
    else:
        say(f"{describe_accepted_loss(accepted)}\nThe next run goes on from there. Any further loss is told again.")


def print_summary(summary: "Summary", study: "Study", *, with_failure: bool = True) -> None:
    from evalqc.tasks.summary import describe

    for line in describe(summary, study):
        if with_failure or line != summary["failure"]:
            say(line)
    for alert in summary["alerts"]:
        if alert["waiting_for"]:
            say(f"NOT delivered to {', '.join(alert['waiting_for'])}: {alert['subject']}")
        elif alert["delivered_to"]:
            say(f"Sent: {alert['subject']}")
        elif not summary["failure"]:
            say(f"\nNot sent, since [alerts] names no target:\n\n{alert['subject']}\n\n{alert['body']}\n")
    say(f"Report: {summary['report']}")


@contextmanager
def _showing_stages() -> Iterator[None]:
    """A spinner that names each stage, for a person at a terminal; nothing for cron."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("Loading…") as status:
        from evalqc.flows.runtime.progress import stages_to

        with stages_to(lambda activity: status.update(Text(f"{activity}…"))):
            yield


def _dry_run(study_file: Path, extract: Path | None, as_of: dt.date | None, as_json: bool) -> None:
    with working("Reading and validating"):
        from evalqc.expectations.screening import counts_by_disposition
        from evalqc.followup.alerts.routing import check_sites
        from evalqc.followup.alerts.targets import check_targets, target_doubts
        from evalqc.study.settings import load_study
        from evalqc.study.settings.network import check_ca_file
        from evalqc.study.store.witness import refuse_missing_store
        from evalqc.tasks import device_log, pipeline
        from evalqc.tasks.lifecycle import refuse_future_date
        from evalqc.tasks.monitoring.losses import large_loss_in

        study = load_study(study_file)
        check_targets(study)
        check_ca_file(study)
        refuse_future_date(study, as_of)
        refuse_missing_store(study)
        ingested = pipeline.read(study, extract)
        check_sites(study, ingested.measurements["site"].dropna().unique())

        from evalqc.expectations.suite import failing_rows

        screening = pipeline.screened(
            study, ingested, pipeline.Moment.now(study, as_of or study.schedule.today()), failing_rows
        )
        log = device_log.try_log(study, ingested.measurements, screening.moment, failing_rows)
    stop_reason = large_loss_in(study, ingested.rows_read) or screening.stop_reason
    validation, accounting = screening.tables["validation"], screening.tables["accounting"]
    if as_json:
        print_json(
            {
                "run_id": None,
                "status": "stopped" if stop_reason else "valid",
                "failure": stop_reason,
                "rows_read": ingested.rows_read,
                "rows_skipped": ingested.rows_skipped,
                "notes": ingested.notes,
                "warnings": target_doubts(study),
                "measurements": counts_by_disposition(accounting),
                "validation": records(validation),
                "controls": log,
            }
        )
    else:
        print_reading(ingested, accounting)
        results = [
            [r.description, f"{r.failed:,} failed ({r.severity})" if r.failed else "passed"]
            for r in validation.itertuples()
        ]
        print_table(["Check", "Result"], results)
        if log:
            print_log_reading(log)
        for doubt in target_doubts(study):
            say(f"Warning: {doubt}")
        say("This was a dry run: nothing was stored or sent.")
    if stop_reason:
        raise ValidationStoppedError(stop_reason)


COMMANDS: Commands = {"run": run, "serve": serve, "accept-loss": accept_loss}
