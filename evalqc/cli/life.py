"""The commands that pause a study, end it, and take it up again."""

import datetime as dt
from pathlib import Path
from typing import Annotated

import typer

from evalqc.cli.shared import Commands, JsonOption, StudyArgument, date_option, open_store, print_json, say, working
from evalqc.cli.store import ByOption, WhyOption
from evalqc.errors import AuditError


def pause(
    study_file: StudyArgument,
    until: Annotated[dt.date, date_option("--until", "The last day on which no new data is expected.")],
    why: WhyOption,
    site: Annotated[str | None, typer.Option(metavar="NAME", help="Only this site.")] = None,
    by: ByOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say that no new data is expected for a while, from the study or from one site.

    The checks and the heartbeat go on, and nobody is warned that the data is stale. It ends by itself.

    \b
    Example:
      evalqc pause study.toml --until 2027-01-04 --why "Closed for the holidays"
    """
    from evalqc.tasks.store.upkeep import pause_study

    study, store = open_store(study_file, writing=True)
    paused = pause_study(store, study, until=until, site=site, why=why, by=by)
    if as_json:
        return print_json({**vars(paused), "ledger_head": store.ledger.head()})
    return say(f"{paused.describe()} The checks go on. To change the day, give this command again.")


def close_out(
    study_file: StudyArgument,
    output: Annotated[Path, typer.Option(metavar="FILE.zip", help="A new file, for the archive.", show_default=False)],
    why: WhyOption,
    by: ByOption = None,
    as_json: JsonOption = False,
) -> None:
    """End the study, and write its record for an inspector.

    No more runs are made. The store stays readable, and participants can still be erased from it.

    \b
    Example:
      evalqc close-out study.toml --output qc-record.zip --why "Last visit made; database locked"
    """
    from evalqc.tasks.store.upkeep import close_out_study

    study, store = open_store(study_file, writing=True)
    with working("Verifying, and writing the archive"):
        result = close_out_study(store, study, output, why=why, by=by)
    if as_json:
        print_json({"output": str(output), **vars(result)})
    else:
        say(f"The study is closed out. Wrote {output}: unpack it, and open index.html.")
        say("\n- ".join(["Still open:", *result.still_open]) if result.still_open else "Nothing is still open.")
        if result.still_open:
            say("The archive says so too. If you settle any of it, give this command again for a new archive.")
        if study.alerts.heartbeat:
            say("The heartbeat stops now, so switch its monitor off.")
        say(f"Keep this apart from the archive, as its witness. Ledger head: {result.ledger_head}")
    if result.problems:
        raise AuditError("The store does not verify, and the archive says so. `evalqc verify` lists what differs.")


def resume(study_file: StudyArgument, why: WhyOption, by: ByOption = None, as_json: JsonOption = False) -> None:
    """Take up a study that was closed out.

    Example: evalqc resume study.toml --why "The study was extended"
    """
    from evalqc.tasks.store.upkeep import resume_study

    entry = resume_study(open_store(study_file, writing=True)[1], why=why, by=by)
    if as_json:
        return print_json({"ledger_head": entry.head})
    return say("The study is taken up again. Its next run is made as scheduled.")


COMMANDS: Commands = {"pause": pause, "close-out": close_out, "resume": resume}
