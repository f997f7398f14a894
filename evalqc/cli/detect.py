"""The one-off analysis: no Prefect, and nothing stored."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evalqc.cli.shared import JsonOption, print_json, print_reading, print_table, records, say, working, write_output
from evalqc.detect.options import Correlation, Engine, Method, Spread, Variance
from evalqc.errors import InputError, ValidationStoppedError

if TYPE_CHECKING:
    from evalqc.study.settings import Study
    from evalqc.tasks.analysis import Analysis


def _option(metavar: str, about: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=about, show_default=False)


def detect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The data, in any format that a study can read.")],
    evaluator: Annotated[str | None, _option("COLUMN", "Who made the measurement.")] = None,
    outcome: Annotated[
        list[str] | None, _option("COLUMNS", "A column; or A,B or NAME=A,B for repeats, such as ears. Repeatable.")
    ] = None,
    participant: Annotated[str | None, _option("COLUMN", "Who was measured; else each row is one person.")] = None,
    covariates: Annotated[str | None, _option("TERMS", "Such as age,age^2,sex,age:sex.")] = None,
    categorical: Annotated[str | None, _option("COLUMNS", "Numeric covariates that are codes.")] = None,
    date: Annotated[str | None, _option("COLUMN", "Lets it find recent shifts.")] = None,
    device: Annotated[str | None, _option("COLUMN", "Lets it tell device from person.")] = None,
    side: Annotated[str | None, _option("COLUMN", "The ear or side, in a long file.")] = None,
    preset: Annotated[str | None, _option("audiometry", "Range, step, notations and wording.")] = None,
    missing: Annotated[str | None, _option("CODES", "Codes for a missing value, such as 888,999.")] = None,
    no_response: Annotated[str | None, _option("CODES", "Codes for no response, such as 666.")] = None,
    method: Annotated[Method | None, typer.Option(help="Default: calibrated.")] = None,
    variance: Annotated[Variance | None, typer.Option(help="Default: auto.")] = None,
    correlation: Annotated[Correlation | None, typer.Option(help="Default: exchangeable.")] = None,
    spread: Annotated[Spread | None, typer.Option(help="random allows for ordinary differences.")] = None,
    engine: Annotated[Engine | None, typer.Option(help="Default: structured.")] = None,
    alpha: Annotated[float | None, _option("NUMBER", "Chance of any false flag in this look. Default: 0.05.")] = None,
    max_outliers: Annotated[int | None, _option("COUNT", "Steps of the test. Default: 10.")] = None,
    trim: Annotated[float | None, _option("SHARE", "Trimmed from each end of the mean. Default: 0.2.")] = None,
    trim_count: Annotated[int | None, _option("COUNT", "Trim this many instead, as the authors' R code does.")] = None,
    min_participants: Annotated[int | None, _option("COUNT", "Fewer are not tested. Default: 5.")] = None,
    min_shift: Annotated[float | None, _option("NUMBER", "Smaller shifts are not flagged.")] = None,
    study_file: Annotated[Path | None, _option("FILE", "Start from this study file's settings.", "--study")] = None,
    settings: Annotated[
        list[str] | None, _option("KEY=VALUE", "Any study-file setting, such as extract.sheet=Data.", "--set")
    ] = None,
    report: Annotated[Path | None, _option("FILE", "Also write the HTML report.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Analyse one file, once. Nothing is stored or sent.

    \b
    Example:
      evalqc detect export.csv --evaluator audiologist --participant id --outcome R8000,L8000 --covariates age,age^2,sex
    """
    with working("Analysing"):
        from evalqc.tasks.analysis import analyse
        from evalqc.tasks.one_off import one_off_report, one_off_study, split_codes, split_names

        sections: dict[str, dict[str, Any]] = {
            "columns": {
                **{"evaluator": evaluator, "participant": participant, "date": date, "device": device, "side": side},
                **{"covariates": split_names(covariates), "categorical": split_names(categorical)},
            },
            "values": {"preset": preset, "missing": split_codes(missing), "no_response": split_codes(no_response)},
            "detection": {
                **{"method": method, "variance": variance, "correlation": correlation, "spread": spread},
                **{"engine": engine, "alpha": alpha, "max_outliers": max_outliers, "trim": trim},
                **{"trim_count": trim_count, "min_participants": min_participants, "min_shift": min_shift},
            },
        }
        study = one_off_study(file, sections, outcome or (), settings or (), study_file)
        try:
            analysis = analyse(study, file)
        except ValidationStoppedError as error:  # there is no run to stop: the input cannot be used
            raise InputError(str(error)) from None
        if report:
            write_output(report, one_off_report(study, analysis, file))
    if as_json:
        print_json(_document(analysis, study))
    else:
        _print_analysis(analysis, study)
        if report:
            say(f"Report: {report}")


def _document(analysis: "Analysis", study: "Study") -> dict[str, Any]:
    from evalqc.tasks.validate.screening import counts_by_disposition
    from evalqc.tasks.verdict import Verdict

    tables = analysis.tables
    steps, accounting = tables["steps"], tables["accounting"]
    effects = tables["standings"].merge(tables["effects"].drop(columns="participants"), how="left")
    return {
        **dataclasses.asdict(Verdict.of(tables)),
        "method": study.detection.method,
        "findings": records(tables["flags"]),
        "steps": records(steps[steps["method"] == study.detection.method]),
        "paper_steps": records(steps[steps["method"] == "paper"]),
        "effects": records(effects),
        **{name: records(tables[name]) for name in ("coefficients", "fits", "outcomes", "alphas")},
        "rows_read": analysis.ingested.rows_read,
        "rows_skipped": analysis.ingested.rows_skipped,
        "measurements": counts_by_disposition(accounting),
        "notes": analysis.ingested.notes,
    }


def _print_analysis(analysis: "Analysis", study: "Study") -> None:
    from evalqc.tasks.verdict import Verdict
    from evalqc.tasks.wording import findings_in

    tables = analysis.tables
    print_reading(analysis.ingested, tables["accounting"])
    for note in dict.fromkeys(
        note for name in ("fits", "outcomes") for notes in tables[name]["notes"].dropna() for note in notes
    ):
        say(f"Note: {note}")
    steps = tables["steps"][tables["steps"]["method"] == study.detection.method]
    # For each outcome, the steps that exceed and the first that does not.
    shown = steps[steps["step"] <= steps.groupby("outcome")["flagged"].transform("sum") + 1]
    if len(shown):
        say()
        print_table(
            ["Outcome", "Step", "Evaluator", "Statistic", "Critical value", "Selected"],
            [
                [
                    s.outcome,
                    s.step,
                    s.evaluator,
                    f"{s.statistic:.2f}",
                    f"{s.critical_value:.2f}",
                    "yes" if s.flagged else "no",
                ]
                for s in shown.itertuples()
            ],
        )
    say()
    for line in Verdict.of(tables).describe(findings_in(tables["flags"]), study):
        say(line)
