"""The command line. Each command imports what it needs when it runs, so that `--help` is quick."""

import sys

import typer

from evalqc.cli.shared import say
from evalqc.errors import EvalqcError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback()
def _root() -> None:
    """Find the evaluators whose measurements stand out."""


def main() -> None:
    try:
        app(prog_name="evalqc")
    except EvalqcError as error:
        say(f"Error: {error}", error=True)
        sys.exit(error.exit_code)
