"""`evalqc init`: write a study file from an extract."""

import dataclasses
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
    force: Annotated[bool, typer.Option("--force", help="Replace the study file if it exists.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a commented study file from an extract's columns.

    Example: evalqc init export.csv --output hearing.toml
    """
    from evalqc.extract.proposal.study_file import draft

    output = output.expanduser()
    if output.exists() and extract.exists() and output.samefile(extract):
        raise SettingsError(f"{output} is the extract itself. Give another --output.")
    if output.exists() and not force:
        raise SettingsError(f"{output} already exists. Give another --output, or --force to replace it.")
    text, proposal = draft(extract, output, sheet)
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


def _describe(proposal: "Proposal", output: Path) -> None:
    say(f"Wrote {output}.\n")
    for role, chosen in {**proposal.columns, "outcomes": list(proposal.outcomes)}.items():
        if chosen and not isinstance(chosen, dict):
            say(f"  {role:<12} {chosen if isinstance(chosen, str) else ', '.join(chosen)}")
    if proposal.left_out:
        say("\nLeft out:")
        for reason, names in proposal.left_out_by_reason().items():
            say(f"  {', '.join(names)}: {reason}")
    if proposal.questions:
        say("\nTo confirm in the file:")
        for question in proposal.questions:
            say(f"  - {question}")
    say(f"\nThen: evalqc run {quote_argument(str(output))} --dry-run")


COMMANDS: Commands = {"init": init}
