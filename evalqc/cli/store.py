"""The commands that look after a store."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evalqc.cli.shared import Commands, JsonOption, StudyArgument, open_store, print_json, print_table, say, working
from evalqc.errors import AuditError, SettingsError
from evalqc.study.words import counted, listing

if TYPE_CHECKING:
    from evalqc.study.store.folder import Store
    from evalqc.tasks.store.erasure.search import Erasure

WhyOption = Annotated[str, typer.Option(metavar="TEXT", help="The reason, for the ledger. Name no participant.")]
ByOption = Annotated[str | None, typer.Option(metavar="NAME", help="Who decided it, if not you.")]

_FILES_SHOWN = 30


def erase(
    study_file: StudyArgument,
    participants: Annotated[
        list[str], typer.Option("--participant", metavar="ID", help="As the extract has it. Repeatable.")
    ],
    why: WhyOption,
    by: ByOption = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
    in_advance: Annotated[bool, typer.Option("--in-advance", help="Also if no stored file has them yet.")] = False,
    drop_unreadable: Annotated[
        bool, typer.Option("--drop-unreadable", help="Drop analysed extracts that can no longer be searched.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Remove a participant from every stored file, for good.

    It shows what it will touch, and asks. Later extracts are stored without them.

    \b
    Example:
      evalqc erase study.toml --participant P0042 --why "Consent withdrawn by letter"
    """
    from evalqc.tasks.store.erasure.request import ErasureRequest, erase_participants, preview_erasure

    ids = frozenset(name.strip() for name in participants)
    request = ErasureRequest(ids=ids, why=why, by=by, in_advance=in_advance, drop_unreadable=drop_unreadable)
    study, store = open_store(study_file)
    document: dict[str, Any] = {"status": "already_erased", "files": []}

    def show(erasure: "Erasure") -> None:
        if not as_json and not document["files"]:
            _print_erasure(erasure)
        files = [{"path": file.path, "rows": file.rows, "what": file.what} for file in erasure.files]
        document.update(files=files, ids_alike=len(erasure.alike), ledger_mentions=erasure.ledger_mentions)

    if not yes:
        with working("Searching the store"):
            preview = preview_erasure(store, study, request)
        if preview:
            show(preview)
            if as_json:
                print_json({**document, "status": "preview"})
            if as_json or not _is_confirmed():
                raise SettingsError("Nothing was erased. Answer y, or add --yes.")
    study, store = open_store(study_file, writing=True)
    entry = erase_participants(store, study, request, show)
    if as_json:
        print_json({**document, **({"status": "erased"} if entry else {}), "ledger_head": store.ledger.head()})
    elif entry:
        say(f"Erased, and recorded in ledger entry {entry.number}. Later extracts are stored without them.")
        say(f"They are still in the study's own data and in backups of the store{_exports_made(store)}.")
    else:
        say("They have been erased already: no stored file holds them.")


def prune(
    study_file: StudyArgument,
    keep_days: Annotated[
        int | None, typer.Option(min=0, metavar="DAYS", help="Keep runs whole for this long. Default: store.keep_days.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would go, and change nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Drop the bulky files of old runs, and refused extracts.

    The ledger, manifests and verdicts stay. So do the last complete run and the runs that cases rest on.

    \b
    Example:
      evalqc prune study.toml --keep-days 90 --dry-run
    """
    from rich.filesize import decimal

    from evalqc.tasks.store.upkeep import prune_store

    study, store = open_store(study_file, writing=not dry_run)
    with working("Pruning"):
        pruning = prune_store(store, study, keep_days=keep_days, dry_run=dry_run)
    if as_json:
        print_json({"dry_run": dry_run, **dataclasses.asdict(pruning), "ledger_head": store.ledger.head()})
    else:
        runs, extracts = counted(len(pruning.runs), "run"), counted(len(pruning.extracts), "extract")
        dropped = f"the bulky files of {runs}, and {extracts}: {decimal(pruning.bytes_freed)}."
        say(f"{'Would drop' if dry_run else 'Dropped'} {dropped}" if pruning.runs else "There is nothing to drop.")
        if pruning.kept_for_cases:
            say(f"Kept whole, since cases rest on them: {listing(pruning.kept_for_cases)}.")
        if pruning.keep_days is None:
            say("Complete runs are kept until you say for how long: give --keep-days, or set keep_days under [store].")
    if pruning.damaged:
        raise AuditError(
            f"These runs do not verify, and were left alone: {listing(pruning.damaged)}. See `evalqc verify`."
        )


def restore(
    study_file: StudyArgument,
    why: WhyOption,
    by: ByOption = None,
    heads: Annotated[
        list[str] | None,
        typer.Option("--head", metavar="HEAD", help="The newest head that an alert or heartbeat gave before the loss."),
    ] = None,
    accept_missing: Annotated[
        bool, typer.Option("--accept-missing", help="Record the files that the backup lacks as lost.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Record that the store was restored from a backup.

    Copy the backup into place first. `verify` then accepts the heads that were lost, and says so.

    \b
    Example:
      evalqc restore study.toml --why "Disk failed; backup of 3 March"
    """
    from evalqc.tasks.store.upkeep import accept_restore

    _, store = open_store(study_file, writing=True)
    given = [head.strip() for head in heads or ()]
    with working("Verifying"):
        entry = accept_restore(store, why=why, by=by, heads=given, accept_missing=accept_missing)
    if as_json:
        return print_json({**entry.data, "ledger_head": entry.head})
    say(f"Recorded in ledger entry {entry.number}. The ledger is intact up to entry {entry.data['intact_to']}.")
    if entry.data["files"]:
        say(f"Recorded as lost: {listing(list(entry.data['files']))}.")
    if entry.data["lost_heads"]:
        say(f"`verify` now accepts the lost heads up to {entry.data['lost_heads'][-1]}.")
    else:
        say("No lost head is known. If an alert or heartbeat has a later one, run this again with --head.")
    return say("Enter again any erasure, check and repair made since the backup, before the next run.")


def start_afresh(study_file: StudyArgument, why: WhyOption, by: ByOption = None, as_json: JsonOption = False) -> None:
    """Begin a new store for a study whose store is gone.

    Its cases, repairs and erasures are forgotten, and flags that still stand are sent again.

    \b
    Example:
      evalqc start-afresh study.toml --why "The pilot's store was deleted"
    """
    from evalqc.study.settings import load_study
    from evalqc.tasks.store.upkeep import begin_new_store

    study = load_study(study_file)
    entry = begin_new_store(study, why=why, by=by)
    if as_json:
        return print_json(
            {"store": str(study.store_path), "earlier_head": entry.data["head"], "ledger_head": entry.head}
        )
    return say(f"A new store is at {study.store_path}. Erase again anyone who was erased, with --in-advance.")


def _print_erasure(erasure: "Erasure") -> None:
    files = erasure.files
    runs = {Path(file.path).parent for file in files if file.path.startswith("runs/")}
    extracts = sum(file.path.startswith("extracts/") for file in files)
    where = f"{counted(extracts, 'extract')}, and files of {counted(len(runs), 'run')}"
    say(f"This touches {counted(len(files), 'file')}: {where}.")
    shown = sorted(files, key=lambda file: file.new is not None)[:_FILES_SHOWN]
    if shown:
        print_table(["File", "Rows", "Change"], [[file.path, file.rows or "", file.what] for file in shown])
    if len(files) > len(shown):
        say(f"These are the first {_FILES_SHOWN}; --json without --yes lists every one.")
    if erasure.alike:
        say(f"Other ids that differ only in case or spaces: {len(erasure.alike)}. If they are theirs, erase those too.")
    if erasure.ledger_mentions:
        entries = listing([str(number) for number in erasure.ledger_mentions])
        say(f"The id stays in the ledger, which cannot be changed. The entries that hold it: {entries}.")


def _is_confirmed() -> bool:
    try:
        return typer.confirm("Erase? It cannot be undone")
    except typer.Abort:
        say()
        return False


def _exports_made(store: "Store") -> str:
    entries = store.ledger.of_kind("case_action", "data_exported")
    count = sum(entry.kind == "data_exported" or entry.data["action"] == "export" for entry in entries)
    return f", and perhaps in the {counted(count, 'export')} made from it" if count else ""


COMMANDS: Commands = {"erase": erase, "prune": prune, "restore": restore, "start-afresh": start_afresh}
