"""The command that writes a period's summary."""

import datetime as dt
import functools
from pathlib import Path
from typing import Annotated

import typer

from evalqc.cli.shared import (
    Commands,
    JsonOption,
    StudyArgument,
    date_option,
    open_store,
    print_json,
    say,
    working,
    write_output,
)
from evalqc.errors import SettingsError
from evalqc.study.words import counted, day


def summary(
    study_file: StudyArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.html", help="The page to write.")],
    since: Annotated[dt.date | None, date_option("--since", "The period's first day; else the study's.")] = None,
    until: Annotated[dt.date | None, date_option("--until", "Its last day; else today.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Write the summary of a period, for a steering committee.

    Example: evalqc summary study.toml --since 2025-07-01 --until 2025-09-30 --output third-quarter.html
    """
    from evalqc.followup.access.gate import Viewer
    from evalqc.followup.pages.view import View
    from evalqc.followup.summary.page import summarise_period, summary_file
    from evalqc.followup.summary.period import SummaryPeriod
    from evalqc.tasks.descriptions import describe_run

    study, store = open_store(study_file)
    if output.suffix.lower() not in (".html", ".htm"):
        raise SettingsError("The summary is a web page. End the name after --output in .html, and print it for a PDF.")
    if output.resolve().is_relative_to(store.path.resolve()):
        raise SettingsError(f"{output} lies in the store, which would no longer verify. Give --output another place.")
    view = View(study, Viewer("the terminal"), form_token="")
    with working("Summarising"):
        made = summarise_period(view, SummaryPeriod(since, until), functools.partial(describe_run, study))
    write_output(output, summary_file(view, made))
    if as_json:
        nights = {name: getattr(made.nights, name) for name in ("due", "complete", "failed", "missed")}
        cases = [{**row._asdict(), "subject": row.subject._asdict()} for row in made.cases.rows]
        figures = {"run_id": made.run.run_id, "visits": made.visits, "cases": cases, "nights": nights}
        return print_json({"output": str(output.absolute()), "since": made.first, "until": made.last, **figures})
    what = f"{counted(made.visits, 'visit')} and {counted(len(made.cases.rows), 'case')}"
    return say(f"Wrote {output}: {what}, from {day(made.first)} to {day(made.last)}.")


COMMANDS: Commands = {"summary": summary}
