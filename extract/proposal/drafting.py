"""`init`: read an extract, propose a study file, ask what is in doubt, and try it before it is offered."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evalqc.errors import ExtractMissingError, InputError
from evalqc.extract.formats import Request, read_table
from evalqc.extract.proposal.choices import Guess, Proposal
from evalqc.extract.proposal.dry_run import DryRun, learn_from, report_on, shortcomings_of, try_out
from evalqc.extract.proposal.guessing import Guesser, Settled
from evalqc.extract.proposal.joined import join_given, join_parents
from evalqc.extract.proposal.study_file import render
from evalqc.study.settings import parse_study
from evalqc.study.settings.extract import Extract
from evalqc.study.settings.overrides import apply_setting

Prompt = Callable[[Guess, Collection[str]], Sequence[str]]  # has a person pick a candidate, any of the columns, or none
Review = Callable[[DryRun], list[str]]  # says what a first look at the results casts doubt on

_SECTIONS = ("extract", "columns", "outcomes", "values", "validation")
_MOST_TRIES = 6


@dataclass(frozen=True)
class Given:
    """What the user has settled."""

    sheet: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    outcomes: Mapping[str, Any] = field(default_factory=dict)
    settings: Sequence[str] = ()  # as `--set` takes them


def draft(
    extract: Path, output: Path, given: Given | None = None, prompt: Prompt | None = None, review: Review | None = None
) -> tuple[str, Proposal]:
    """The text of a study file to be saved at `output`, and the proposal behind it."""
    extract, output, given = extract.expanduser().absolute(), output.expanduser().absolute(), given or Given()
    if not extract.is_file():
        raise ExtractMissingError(f"There is no file {extract}. Check the path.")
    options, columns = _read_given(given)
    request = Request(extract, extract.name, options, None)
    try:
        table = read_table(request)
    except PermissionError as error:
        raise InputError(f"{extract} cannot be read: {error.strerror}. Check its permissions.") from None
    joins = list(options.joins.values())
    joined = join_given(request, table, joins, output.parent) if joins else join_parents(request, table)
    guesser, settled = Guesser(table, extract.name, joined), Settled(columns, given.outcomes)

    def written(path: Path) -> str:
        return (path.relative_to(output.parent) if path.is_relative_to(output.parent) else path).as_posix()

    source = table.picked | {"path": written(extract)} | ({"sheet": given.sheet} if given.sheet else {})
    parents = [{"path": written(path), **options} for path, options in joined.settings]
    for _ in range(_MOST_TRIES):
        proposal = _propose_and_ask(guesser, settled, prompt)
        proposal.extract |= source | ({"join": parents} if parents else {})
        settings = _settings_of(proposal, given)
        if joined.on:
            settings["extract"]["join"] = _with_key(settings["extract"]["join"], joined.on)
        tried = _lacking(proposal) or try_out(render(proposal, settings), output)
        if isinstance(tried, str) or not learn_from(tried, settled):
            break
    if isinstance(tried, str) and joined.problems:  # which is why it failed
        tried = " ".join(joined.problems)
    if not len(table.row_numbers):
        tried = f"{extract.name} has no rows, and init goes by the cells too. Give it an export with data."
    proposal.dry_run = report_on(tried) | {"cautions": []}
    if failure := proposal.dry_run["failure"]:
        findings = [] if failure == _lacking(proposal) else [f"As it stands, a run would stop. {failure}"]
    else:
        assert isinstance(tried, DryRun)
        findings = proposal.dry_run["cautions"] = [*shortcomings_of(tried), *(review(tried) if review else ())]
    proposal.questions[len(proposal.guesses) : len(proposal.guesses)] = findings
    return render(proposal, settings), proposal


def _read_given(given: Given) -> tuple[Extract, dict[str, Any]]:
    """How to read the extract, and the keys of [columns]. A mistake in these is refused before anything is written."""
    document: dict[str, Any] = {
        "extract": {"sheet": given.sheet} if given.sheet else {},
        "columns": dict(given.columns),
    }
    for setting in given.settings:
        apply_setting(document, setting)
    columns = document["columns"]
    stand_ins = {"columns": {"evaluator": "any", "date": "any"} | columns} if isinstance(columns, dict) else {}
    return parse_study(document | stand_ins | {"outcomes": {"any": "any"}}, Path("--set")).extract, columns


def _propose_and_ask(guesser: Guesser, settled: Settled, prompt: Prompt | None) -> Proposal:
    """An answer can change every later choice, so each is followed by a new proposal."""
    proposal = guesser.propose(settled)
    while prompt and proposal.guesses:
        guess = proposal.guesses[0]
        settled.columns[guess.role] = list(prompt(guess, [profile.name for profile in guesser.profiles])) or ""
        proposal = guesser.propose(settled)
    return proposal


def _settings_of(proposal: Proposal, given: Given) -> dict[str, Any]:
    """The whole study file. Its sections are the proposal's own, so that both have what the user has set."""
    settings = {"name": proposal.name, **{name: getattr(proposal, name) for name in _SECTIONS}}
    settings["store"] = {"covariance": "compact"}
    for setting in given.settings:
        apply_setting(settings, setting)
    proposal.name = settings["name"]
    for role in [role for role, name in proposal.columns.items() if name == ""]:
        del proposal.columns[role]
    return settings


def _with_key(join: Any, on: dict[str, str]) -> dict[str, Any]:
    return {**(join[0] if isinstance(join, list) else join), "on": on}


def _lacking(proposal: Proposal) -> str | None:
    lacking = "evaluator" if "evaluator" not in proposal.columns else None if proposal.outcomes else "outcome"
    return lacking and f"The study file names no {lacking}. Give one with --{lacking}, or in the file."
