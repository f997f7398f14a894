"""`evalqc init`: write a study file from an extract."""

import dataclasses
import json
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evalqc.cli.shared import Commands, JsonOption, print_json, print_log_reading, say
from evalqc.errors import SettingsError
from evalqc.study.words import listing, quote_argument

if TYPE_CHECKING:
    from evalqc.extract.proposal.choices import Guess, Proposal

_ROLE_OPTIONS = ("evaluator", "participant", "date")


def init(
    extract: Annotated[
        Path | None, typer.Argument(metavar="EXTRACT", help="An export of the study.", show_default=False)
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The study file to write.")] = Path("study.toml"),
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet, if not the largest.")] = None,
    evaluator: Annotated[str | None, typer.Option(metavar="COLUMN", help="Who made the measurement.")] = None,
    participant: Annotated[
        str | None, typer.Option(metavar="COLUMN", help='Who was measured: one column, or A,B; "" for none.')
    ] = None,
    date: Annotated[
        str | None, typer.Option(metavar="COLUMN", help='The day: one column, or YEAR,MONTH,DAY; "" for none.')
    ] = None,
    outcome: Annotated[
        list[str] | None, typer.Option(metavar="COLUMNS", help="A column; or A,B or NAME=A,B for repeats. Repeatable.")
    ] = None,
    controls: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A log of device checks. Without EXTRACT, add it to the study file."),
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
    from evalqc.tasks.first_look import review
    from evalqc.tasks.one_off import read_outcome_option

    output = output.expanduser()
    of_log = [setting for setting in settings or () if controls and setting.startswith("controls.")]
    if extract is None:
        return _add_log_to_file(output, controls, of_log, force=force, as_json=as_json)
    if output.exists() and extract.exists() and output.samefile(extract):
        raise SettingsError(f"{output} is the extract itself. Give another --output.")
    if output.exists() and not force:
        raise SettingsError(f"{output} already exists. Give another --output, or --force to replace it.")
    roles = zip(_ROLE_OPTIONS, (evaluator, participant, date), strict=True)
    columns = {role: name for role, name in roles if name is not None}
    own_store = f"store.path={json.dumps(free_store_path(output), ensure_ascii=False)}"  # first, so that --set wins
    of_study = [setting for setting in settings or () if setting not in of_log]
    given = Given(sheet, columns, dict(map(read_outcome_option, outcome or ())), [own_store, *of_study])
    can_ask = sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty() and not as_json
    text, proposal = draft(extract, output, given, _prompt if can_ask else None, review)
    log = None
    if controls:
        text, log = _try_to_add_log(text, controls, output, of_log)
    _write(output, text, "w" if force else "x")
    if as_json:
        print_json({"study_file": str(output.absolute()), **dataclasses.asdict(proposal), "controls": log})
    else:
        _describe(proposal, output)
        if log:
            _describe_log(log)
    return None


def _try_to_add_log(text: str, log: Path, output: Path, settings: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """A proposal for the extract that still needs work is written all the same."""
    from evalqc.tasks.log_proposal import add_log

    try:
        return add_log(text, log, output, settings)
    except SettingsError as error:
        failure = f"{error} Once that is mended, add it with `evalqc init --controls FILE`."
        return text, {"settings": {}, "questions": [], "dry_run": {"failure": failure, "notes": []}}


def _add_log_to_file(output: Path, log: Path | None, settings: Sequence[str], *, force: bool, as_json: bool) -> None:
    from evalqc.study.settings.loading import read_document, read_text
    from evalqc.tasks.log_proposal import add_log

    if log is None:
        raise SettingsError("Give an export, as in `evalqc init export.csv`.")
    if "controls" in read_document(output) and not force:
        raise SettingsError(f"{output} already has [controls]. Give --force to replace that section.")
    text, found = add_log(read_text(output), log, output, settings)
    _write(output, text, "w")
    if as_json:
        print_json({"study_file": str(output.absolute()), "controls": found})
    else:
        say(f"Added [controls] to {output}.")
        _describe_log(found)


def _write(output: Path, text: str, mode: str) -> None:
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with output.open(mode, encoding="utf-8", errors="replace") as file:
            file.write(text)
    except OSError as error:
        raise SettingsError(f"{output} cannot be written: {error.strerror}. Give another --output.") from None


def _describe_log(log: dict[str, Any]) -> None:
    say("\nThe device log:")
    for key, chosen in log["settings"].items():
        say(f"  {key:<18} {', '.join(chosen) if isinstance(chosen, list | dict) else chosen}")
    for question in log["questions"]:
        say(f"  - {question}")
    print_log_reading(log["dry_run"])


def _prompt(guess: "Guess", columns: Collection[str]) -> Sequence[str]:
    _list_candidates(guess)
    say("  0  no column")
    answers: dict[str, Sequence[str]] = {name.casefold(): (name,) for name in columns}
    answers["0"] = ()
    answers |= {str(number): offer.columns for number, offer in enumerate(guess.candidates, 1)}
    while (
        answer := typer.prompt("Number, or a column's name", default=f"{guess.is_taken:d}").strip().casefold()
    ) not in answers:
        say(f"Give a number from 0 to {len(guess.candidates)}, or the name of one of the export's columns.")
    say()
    return answers[answer]


def _list_candidates(guess: "Guess") -> None:
    from evalqc.extract.proposal.questions import cells_of, heading_of

    say(heading_of(guess.role))
    names = [" + ".join(offer.columns) for offer in guess.candidates]
    for number, (name, offer) in enumerate(zip(names, guess.candidates, strict=True), 1):
        say(f"  {number}  {name:<{max(map(len, names))}}  {cells_of(offer)}")


def _state_guess(guess: "Guess") -> None:
    _list_candidates(guess)
    option = f"--{guess.role} " if guess.role in _ROLE_OPTIONS else f"--set columns.{guess.role}="
    taken = " + ".join(guess.candidates[0].columns) if guess.is_taken else "None of these"
    say(f"{taken} was taken for now. To settle it, add {option}COLUMN --force.\n")


def _describe(proposal: "Proposal", output: Path) -> None:
    asked, tried = proposal.guesses, proposal.dry_run
    for guess in asked:
        _state_guess(guess)
    say(f"Wrote {output}.\n")
    settings = {**proposal.columns, "outcomes": list(proposal.outcomes)}
    shown = {key: chosen for key, chosen in settings.items() if chosen and not isinstance(chosen, dict)}
    for key, chosen in shown.items():
        say(f"  {key:<{max(12, *map(len, shown))}} {chosen if isinstance(chosen, str) else ', '.join(chosen)}")
    if proposal.left_out:
        say("\nLeft out:")
        for reason, names in proposal.left_out_by_reason().items():
            say(f"  {', '.join(names)}: {reason}")
    said_below = tuple(filter(None, [tried["failure"], *tried["cautions"]]))
    if questions := [each for each in proposal.questions[len(asked) :] if not each.endswith(said_below)]:
        say("\nTo confirm in the file:")
        for question in questions:
            say(f"  - {question}")
    say()
    for note in tried["notes"]:
        say(f"Note: {note}")
    unsure = (
        [f"The {listing([each.role for each in asked])} could not be told for certain: see the top."] if asked else []
    )
    cautions = [*unsure, *tried["cautions"]]
    if tried["failure"]:
        say(f"As it stands, a run would stop. {tried['failure']}")
    elif cautions:
        say(f"{tried['summary']} A run would not stop, but that does not show that the file is right:")
        for caution in cautions:
            say(f"  - {caution}")
    else:
        say(f"The dry run passed. {tried['summary']}")
    say(f"After a change, try it again: evalqc run {quote_argument(str(output))} --dry-run")


COMMANDS: Commands = {"init": init}
