"""What the commands share: arguments, and output that keeps users' text as text."""

import datetime as dt
import json
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evalqc.errors import SettingsError

if TYPE_CHECKING:
    import pandas as pd

    from evalqc.extract.measurements import Ingested
    from evalqc.study.settings import Study
    from evalqc.study.store.folder import Store

Commands = dict[str, Callable[..., None]]

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]

ExtractOption = Annotated[
    Path | None, typer.Option("--extract", metavar="FILE", help="Read this file instead of the study's extract.")
]

json_printed = threading.Event()

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def date_option(name: str, about: str) -> Any:
    return typer.Option(name, parser=_parse_date, metavar="YYYY-MM-DD", help=about, show_default=False)


def open_store(study_file: Path, *, writing: bool = False) -> tuple["Study", "Store"]:
    from evalqc.study.privacy.screened_store import ScreenedStore
    from evalqc.study.settings import load_study

    study = load_study(study_file)
    store = ScreenedStore.open(study)
    return study, ScreenedStore.open_for_writing(study) if writing else store


def write_output(path: Path, text: str) -> None:
    try:
        path.write_bytes(text.encode())
    except OSError as error:
        raise SettingsError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None


def say(text: str = "", *, error: bool = False) -> None:
    typer.echo(_printable(text), err=error)


@contextmanager
def working(activity: str) -> Iterator[None]:
    """A spinner for a person at a terminal; nothing for cron."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console

    with Console(stderr=True).status(f"{activity}…"):
        yield


@contextmanager
def progress_bar(activity: str) -> Iterator[Callable[[int, int], None]]:
    """A bar for a person at a terminal, moved by calling it with how many are done and of how many."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        line = bar.add_task("Starting", total=None)
        yield lambda done, total: bar.update(line, description=activity, completed=done, total=total)


def print_reading(ingested: "Ingested", accounting: "pd.DataFrame") -> None:
    from evalqc.expectations.screening import account_for
    from evalqc.study.words import counted

    skipped = "".join(f"; {count:,} skipped ({reason})" for reason, count in ingested.rows_skipped.items())
    say(f"Read {counted(ingested.rows_read, 'row')}{skipped}. {account_for(accounting)}")
    for note in ingested.notes:
        say(f"Note: {note}")


def print_log_reading(log: dict[str, Any]) -> None:
    from evalqc.study.words import counted

    if log["failure"]:
        say(f"Warning: The device log cannot be used. {log['failure']}")
    else:
        say(f"Read {counted(log['rows_read'], 'row')} of the device log, on {counted(len(log['devices']), 'device')}.")
    for note in log["notes"]:
        say(f"Note: {note}")


def print_json(document: Any) -> None:
    json_printed.set()
    typer.echo(json.dumps(document, indent=2, default=_as_json, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(Text(title), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_printable("" if cell is None else str(cell))) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)


def records(frame: "pd.DataFrame") -> list[dict[str, Any]]:
    """A frame's rows for JSON: every digit kept, days as YYYY-MM-DD, and null for what is missing."""
    import pyarrow as pa

    days = {name: frame[name].dt.strftime("%Y-%m-%d") for name in frame.select_dtypes("datetime").columns}
    finite = {name: frame[name].where(frame[name].abs() < float("inf")) for name in frame.select_dtypes("float")}
    return pa.Table.from_pandas(frame.assign(**days, **finite), preserve_index=False).to_pylist()


def _as_json(value: object) -> str:
    return value.isoformat() if isinstance(value, dt.date) else str(value)


def _parse_date(text: str) -> dt.date:
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter("write the date as YYYY-MM-DD, such as 2025-09-01") from None


def _printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub("?", text)
