"""The command line. Each command imports what it needs when it runs, so that `--help` is quick."""

import io
import os
import sys
import warnings
from typing import Annotated

import typer

from evalqc.cli import (
    alerts,
    audit,
    backtest,
    cases,
    demo,
    detect,
    impact,
    init,
    life,
    run,
    simulate,
    store,
    summary,
    web,
)
from evalqc.cli.shared import json_printed, print_json, say
from evalqc.tasks.guard import safe_error

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

for _module in (demo, init, run, detect, alerts, web, cases, summary, impact, audit, store, life, backtest, simulate):
    for _name, _command in _module.COMMANDS.items():
        app.command(_name, short_help=(_command.__doc__ or "").partition("\n")[0])(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from evalqc import __version__

        say(f"evaluator-qc {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find the evaluators whose measurements stand out.

    Example: evalqc demo
    """


def main() -> None:
    # Libraries' warnings can quote data, and Prefect's own chatter belongs in its UI.
    if not sys.warnoptions:
        warnings.simplefilter("ignore")
        os.environ["PYTHONWARNINGS"] = "ignore"
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ["PREFECT_SERVER_EPHEMERAL_ENABLED"] = "false"  # the server that Prefect would start has no password
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no reason to fail
    try:
        app(prog_name="evalqc")
    except Exception as unexpected:
        error = safe_error(unexpected)
        if "--json" in sys.argv and not json_printed.is_set():
            print_json({"status": "failed", "failure": str(error)})
        say(f"Error: {error}", error=True)
        sys.exit(error.exit_code)
