"""What the commands share: arguments, and output that keeps users' text as text."""

import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    import pandas as pd

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str = "", *, error: bool = False) -> None:
    typer.echo(_printable(text), err=error)


def print_json(document: Any) -> None:
    typer.echo(json.dumps(document, indent=2, default=str, allow_nan=False))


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


def _printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub("?", text)
