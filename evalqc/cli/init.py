"""`evalqc init`: write a study file from an extract."""

import dataclasses
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evalqc.cli.shared import Commands, JsonOption, print_json, say
from evalqc.errors import SettingsError
from evalqc.study.words import quote_argument

if TYPE_CHECKING:
    from evalqc.extract.proposal.choices import Proposal


def init(
    extract: Annotated[Path, typer.Argument(metavar="EXTRACT", help="An export of the study.", show_default=False)],
    output: Annotated[Path, typer.Option("--output", "-o", help="The study file to write.")] = Path("study.toml"),
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet, if not the largest.")] = None,
    evaluator: Annotated[str | None, typer.Option(metavar="COLUMN", help="Who made the measurement.")] = None,
    participant: Annotated[str | None, typer.Option(metavar="COLUMN", help='Who was measured; "" for none.')] = None,
    date: Annotated[str | None, typer.Option(metavar="COLUMN", help='The day of the measurement; "" for none.')] = None,
    outcome: Annotated[
        list[str] | None, typer.Option(metavar="COLUMNS", help="A column; or A,B or NAME=A,B for repeats. Repeatable.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Any study-file setting, such as columns.site=region."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the study file if it exists.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a commented study file from an extract, and try it.

    At a terminal it asks where it is in doubt. Elsewhere it makes its best choice, and lists its questions.

    Example: evalqc init export.csv --output hearing.toml
    """
    from evalqc.extract.proposal.drafting import Given, draft
    from evalqc.study.store.ownership import free_store_path
    from evalqc.tasks.one_off import read_outcome_option

    output = output.expanduser()
    if output.exists() and extract.exists() and output.samefile(extract):
        raise SettingsError(f"{output} is the extract itself. Give another --output.")
    if output.exists() and not force:
        raise SettingsError(f"{output} already exists. Give another --output, or --force to replace it.")
    roles = {"evaluator": evaluator, "participant": participant, "date": date}
    columns = {role: name for role, name in roles.items() if name is not None}
    own_store = f"store.path={json.dumps(free_store_path(output), ensure_ascii=False)}"  # first, so that --set wins
    given = Given(sheet, columns, dict(map(read_outcome_option, outcome or ())), [own_store, *(settings or ())])
    can_ask = sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty() and not as_json
    text, proposal = draft(extract, output, given, _prompt if can_ask else None)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with output.open("w" if force else "x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except OSError as error:
        raise SettingsError(f"{output} cannot be written: {error.strerror}. Give another --output.") from None
    if as_json:
        print_json({"study_file": str(output.absolute()), **dataclasses.asdict(proposal)})
    else:
        _describe(proposal, output)


def _prompt(question: str, columns: Sequence[str]) -> str | None:
    say(question)
    for number, column in enumerate(columns, 1):
        say(f"  {number}  {column}")
    say("  0  none of these")
    while not 0 <= (answer := typer.prompt("Number", default=1, type=int)) <= len(columns):
        say(f"Give a number from 0 to {len(columns)}.")
    return columns[answer - 1] if answer else None


def _describe(proposal: "Proposal", output: Path) -> None:
    say(f"Wrote {output}.\n")
    for role, chosen in {**proposal.columns, "outcomes": list(proposal.outcomes)}.items():
        if chosen and not isinstance(chosen, dict):
            say(f"  {role:<12} {chosen if isinstance(chosen, str) else ', '.join(chosen)}")
    if proposal.left_out:
        say("\nLeft out:")
        for reason, names in proposal.left_out_by_reason().items():
            say(f"  {', '.join(names)}: {reason}")
    tried = proposal.dry_run
    if questions := [each for each in proposal.questions if not (tried["failure"] and each.endswith(tried["failure"]))]:
        say("\nTo confirm in the file:")
        for question in questions:
            say(f"  - {question}")
    say()
    for note in tried["notes"]:
        say(f"Note: {note}")
    say(
        f"As it stands, a run would stop. {tried['failure']}"
        if tried["failure"]
        else f"The dry run passed. {tried['summary']}"
    )
    say(f"After a change, try it again: evalqc run {quote_argument(str(output))} --dry-run")


COMMANDS: Commands = {"init": init}
