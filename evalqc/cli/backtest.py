"""The rule applied to past nights. Nothing is stored or sent."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evalqc.cli.shared import (
    Commands,
    JsonOption,
    StudyArgument,
    print_json,
    print_table,
    progress_bar,
    records,
    say,
    working,
)

if TYPE_CHECKING:
    from evalqc.detect.results.backtest import Backtest
    from evalqc.study.settings import Study


def backtest(
    study_file: StudyArgument,
    extract: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use this file instead of the study's extract.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show when the nightly rule would first have flagged whom.

    Each date of the extract is judged on the measurements up to that date. Recorded repairs play no part, and nothing
    is stored or sent.

    \b
    Example:
      evalqc backtest study.toml --extract last-year.csv
    """
    with working("Reading"):
        from evalqc.detect.results.backtest import backtest_study
        from evalqc.errors import SettingsError
        from evalqc.study.settings import load_study
        from evalqc.tasks.pipeline import current_dataset, options_for

        study = load_study(study_file)
        if study.columns.date is None:
            raise SettingsError("A backtest needs the date of each measurement. Set `date` under [columns].")
        dataset = current_dataset(study, extract)
    with progress_bar("Judging nights") as progress:
        result = backtest_study(dataset, options_for(study, nightly=True), progress)
    if as_json:
        print_json(_document(result, study))
    else:
        _print_result(result, study)


def _document(result: "Backtest", study: "Study") -> dict[str, Any]:
    flags = result.first_flags
    return {
        "method": study.detection.method,
        "alpha": study.detection.alpha,
        "first_date": result.dates[0].date(),
        "last_date": result.dates[-1].date(),
        "nights": len(result.dates),
        "nights_tested": result.nights_tested,
        "flagged": flags["evaluator"].dropna().tolist(),
        "flagged_devices": flags["device"].dropna().tolist(),
        "flagged_sites": flags["site"].dropna().tolist() if "site" in flags else [],
        "first_flags": records(flags),
        "untested_outcomes": result.untestable,
        "undated_measurements": result.undated,
    }


def _print_result(result: "Backtest", study: "Study") -> None:
    from evalqc.report.wording import Wording
    from evalqc.study.words import counted, day

    words = Wording.of(study)
    say(
        f"Judged {counted(len(result.dates), 'night')} from {day(result.dates[0])} to {day(result.dates[-1])} by the "
        f"{study.detection.method} method; {result.nights_tested:,} had enough data to test."
    )
    if result.undated:
        say(f"Left out: {counted(result.undated, 'measurement')} without a date.")
    for outcome, reason in result.untestable.items():
        say(f"{outcome} could not be tested. {reason}")
    if result.first_flags.empty:
        say("Nobody would have been flagged.")
        return
    say()
    print_table(
        ["First flagged", "Who", "Detector", "Outcome", "Participants by then"],
        [
            [
                flag["date"],
                words.subject(flag["evaluator"], flag["device"], flag.get("site")),
                flag["detector"],
                flag["outcome"] or "several",
                flag["participants"],
            ]
            for flag in records(result.first_flags)
        ],
    )


COMMANDS: Commands = {"backtest": backtest}
