"""The command that shows the product at work."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from evalqc.cli.shared import Commands, JsonOption, print_json, say


def demo(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="Where to build it; else evalqc-demo.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Build a simulated study, and run the real flow on six of its nights.

    Example: evalqc demo
    """
    from evalqc.flows.demo import FAULTS, create_study, tell_story
    from evalqc.study.store.folder import LATEST_REPORT
    from evalqc.study.words import quote_argument

    folder = folder or _unused_folder()
    study = create_study(folder)
    nights = tell_story(study, (lambda line: None) if as_json else say)
    if as_json:
        planted = sorted({fault.audiologist for fault in FAULTS})
        print_json({**nights[-1], "study_file": str(study.file), "planted": planted, "nights": nights})
    else:
        study_file = quote_argument(str(folder / "study.toml"))
        say(f"\nReport: {study.store_path / LATEST_REPORT}")
        say("To follow the cases up in a browser, as staff would, run this and open the link that it prints:")
        say(f"\n  evalqc web {quote_argument(str(study_file))}\n")


def _unused_folder() -> Path:
    names = itertools.chain(["evalqc-demo"], (f"evalqc-demo-{number}" for number in itertools.count(2)))
    return next(Path(name) for name in names if not Path(name).exists())


COMMANDS: Commands = {"demo": demo}
