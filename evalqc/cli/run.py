"""The commands that run a study: once, on its schedule, or as far as its alert targets."""

import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evalqc.cli.shared import (
    ExtractOption,
    JsonOption,
    StudyArgument,
    date_option,
    print_json,
    print_reading,
    print_table,
    records,
    say,
    working,
)
from evalqc.errors import SettingsError, UndeliveredError, ValidationStoppedError

if TYPE_CHECKING:
    from evalqc.study.settings import Study
    from evalqc.tasks.audit.summary import Summary


def run(
    study_file: StudyArgument,
    extract: ExtractOption = None,
    as_of: Annotated[dt.date | None, date_option("--as-of", "Run as on this day, leaving later rows aside.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Read and validate; store and send nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Run the flow once: ingest, validate, fit, detect, report, alert.

    Example: evalqc run study.toml
    """
    if dry_run:
        return _dry_run(study_file, extract, as_of, as_json)

    with working("Running the flow"):
        from evalqc.tasks.audit.night import load_for_a_night

        study = load_for_a_night(study_file)

        from evalqc.flows.launch import launch

        night = launch(study, extract, as_of)
    if night.summary and as_json:
        print_json(night.summary)
    elif night.summary:
        print_summary(night.summary, study, with_failure=False)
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
    from evalqc.flows.serving import serve_studies
    from evalqc.tasks.audit.night import load_for_a_night

    serve_studies([load_for_a_night(file) for file in study_files], port, say)


def send_test_alert(study_file: StudyArgument, as_json: JsonOption = False) -> None:
    """Send a test message to every alert target.

    Example: evalqc test-alert study.toml
    """
    from evalqc.study.settings import load_study
    from evalqc.study.store import Store
    from evalqc.tasks.alert.messages import trial_message
    from evalqc.tasks.alert.targets import all_targets, check_targets

    study = load_study(study_file)
    check_targets(study)
    if not (targets := all_targets(study)):
        raise SettingsError(f"{study.file.name} names no alert target. Add `to` under [alerts].")
    with working("Sending"):
        problems = [target.send(trial_message(study), timeout=study.alerts.timeout_seconds) for target in targets]
    results = [
        {"setting": target.setting, "target": target.name, "delivered": problem is None, "problem": problem}
        for target, problem in zip(targets, problems, strict=True)
    ]
    if Store.exists(study):
        Store.open_for_writing(study).ledger.append("test_alert", results=results)
    if as_json:
        print_json({"targets": results})
    else:
        print_table(
            ["Setting", "Target", "Result"], [[r["setting"], r["target"], r["problem"] or "delivered"] for r in results]
        )
    if any(problems):
        raise UndeliveredError("A target did not take the message. Check its host, port and password.")


def print_summary(summary: "Summary", study: "Study", *, with_failure: bool = True) -> None:
    from evalqc.tasks.audit.summary import describe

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


def _dry_run(study_file: Path, extract: Path | None, as_of: dt.date | None, as_json: bool) -> None:
    with working("Reading and validating"):
        from evalqc.study.settings import load_study
        from evalqc.tasks.alert.targets import check_targets
        from evalqc.tasks.ingest.measurements import load
        from evalqc.tasks.validate.screening import counts_by_disposition, screen

        study = load_study(study_file)
        check_targets(study)
        ingested, today = load(study, extract), study.schedule.today()

        from evalqc.expectations.suite import failing_rows

        screening = screen(ingested.measurements, study, as_of=as_of or today, today=today, check=failing_rows)
    validation, accounting = screening.tables["validation"], screening.tables["accounting"]
    if as_json:
        print_json(
            {
                "run_id": None,
                "status": "stopped" if screening.stop_reason else "valid",
                "failure": screening.stop_reason,
                "rows_read": ingested.rows_read,
                "rows_skipped": ingested.rows_skipped,
                "notes": ingested.notes,
                "measurements": counts_by_disposition(accounting),
                "validation": records(validation),
            }
        )
    else:
        print_reading(ingested, accounting)
        results = [
            [r.description, f"{r.failed:,} failed ({r.severity})" if r.failed else "passed"]
            for r in validation.itertuples()
        ]
        print_table(["Check", "Result"], results)
        say("This was a dry run: nothing was stored or sent.")
    if screening.stop_reason:
        raise ValidationStoppedError(screening.stop_reason)
