"""The one-off analysis: no Prefect, and nothing stored."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evalqc.cli.shared import (
    Commands,
    JsonOption,
    print_json,
    print_reading,
    print_table,
    records,
    say,
    working,
    write_output,
)
from evalqc.errors import InputError, ValidationStoppedError
from evalqc.study.settings.options import OPTIONS, Option

if TYPE_CHECKING:
    from evalqc.study.settings import Study
    from evalqc.tasks.pipeline import Analysis


def _option(metavar: str, about: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=about, show_default=False)


def _with_detection_options(command: Callable[..., None]) -> Callable[..., None]:
    """Spell the command's `**options` out as a flag for each detection option."""
    signature = inspect.signature(command)
    *named, _ = signature.parameters.values()
    flags = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_flag(option))
        for name, option in OPTIONS.items()
    ]
    command.__signature__ = signature.replace(parameters=[*named, *flags])  # type: ignore[attr-defined]
    command.__annotations__ |= {flag.name: flag.annotation for flag in flags}
    return command


def _flag(option: Option) -> Any:
    default = ",".join(option.default) if isinstance(option.default, tuple) else option.default
    about = option.about if default is None else f"{option.about} Default: {default}."
    return Annotated[str | None, _option(option.domain.metavar, about)]


def _from_text(name: str, text: str | None) -> Any:
    """What does not read as the option's kind is left as text, for the settings to refuse in their own words."""
    try:
        return None if text is None else OPTIONS[name].domain.from_text(text)
    except ValueError:
        return text


@_with_detection_options
def detect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The data, in any format that a study can read.")],
    evaluator: Annotated[str | None, _option("COLUMN", "Who made the measurement.")] = None,
    outcome: Annotated[
        list[str] | None, _option("COLUMNS", "A column; or A,B or NAME=A,B for repeats, such as ears. Repeatable.")
    ] = None,
    kind: Annotated[
        list[str] | None, _option("yes-no|count", "For outcomes that are events; NAME=count for one. Repeatable.")
    ] = None,
    exposure: Annotated[
        list[str] | None, _option("COLUMN", "What the counts are per; NAME=COLUMN for one. Repeatable.")
    ] = None,
    participant: Annotated[str | None, _option("COLUMN", "Who was measured; else each row is one person.")] = None,
    covariates: Annotated[str | None, _option("TERMS", "Such as age,age^2,sex,age:sex.")] = None,
    categorical: Annotated[str | None, _option("COLUMNS", "Numeric covariates that are codes.")] = None,
    date: Annotated[str | None, _option("COLUMN", "Lets it find recent shifts.")] = None,
    device: Annotated[str | None, _option("COLUMN", "Lets it tell device from person.")] = None,
    site: Annotated[str | None, _option("COLUMN", "Evaluators are compared within their site.")] = None,
    batch: Annotated[str | None, _option("COLUMN", "Who was measured together; else an evaluator's day.")] = None,
    side: Annotated[str | None, _option("COLUMN", "The ear or side, in a long file.")] = None,
    preset: Annotated[str | None, _option("audiometry", "Range, step, notations and wording.")] = None,
    missing: Annotated[str | None, _option("CODES", "Codes for a missing value, such as 888,999.")] = None,
    no_response: Annotated[str | None, _option("CODES", "Codes for no response, such as 666.")] = None,
    study_file: Annotated[Path | None, _option("FILE", "Start from this study file's settings.", "--study")] = None,
    settings: Annotated[
        list[str] | None, _option("KEY=VALUE", "Any study-file setting, such as extract.sheet=Data.", "--set")
    ] = None,
    report: Annotated[Path | None, _option("FILE", "Also write the HTML report.")] = None,
    as_json: JsonOption = False,
    **options: str | None,
) -> None:
    """Analyse one file, once. Nothing is stored or sent.

    \b
    Example:
      evalqc detect export.csv --evaluator audiologist --participant id --outcome R8000,L8000 --covariates age,age^2,sex
    """
    with working("Analysing"):
        from evalqc.tasks import pipeline
        from evalqc.tasks.one_off import one_off_report, one_off_study, split_codes, split_names

        sections: dict[str, dict[str, Any]] = {
            "columns": {
                **{"evaluator": evaluator, "participant": participant, "date": date, "device": device, "side": side},
                **{"site": site, "batch": batch},
                **{"covariates": split_names(covariates), "categorical": split_names(categorical)},
            },
            "values": {"preset": preset, "missing": split_codes(missing), "no_response": split_codes(no_response)},
            "detection": {name: _from_text(name, text) for name, text in options.items()},
        }
        study = one_off_study(file, sections, outcome or (), settings or (), study_file, kind or (), exposure or ())
        try:
            moment = pipeline.Moment.now(study, with_repairs=study_file is not None)
            analysis = pipeline.judged(pipeline.screened(study, pipeline.read(study, file), moment), nightly=False)
        except ValidationStoppedError as error:  # there is no run to stop: the input cannot be used
            raise InputError(str(error)) from None
        analysis = pipeline.explained(analysis, lambda: pipeline.read_whole(study, file))
        if report:
            write_output(report, one_off_report(study, analysis, file))
    if as_json:
        print_json(_document(analysis, study))
    else:
        _print_analysis(analysis, study)
        if report:
            say(f"Report: {report}")


def _document(analysis: "Analysis", study: "Study") -> dict[str, Any]:
    from evalqc.expectations.screening import counts_by_disposition
    from evalqc.report.verdict import Verdict

    tables = analysis.tables
    steps, accounting = tables["steps"], tables["accounting"]
    effects = tables["standings"].merge(tables["effects"].drop(columns="participants"), how="left")
    return {
        **dataclasses.asdict(Verdict.of(tables)),
        "method": study.detection.method,
        "findings": records(tables["flags"]),
        **{name: records(tables[name]) for name in ("patterns", "pattern_checks")},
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
    from evalqc.expectations.remedies import remedies_for
    from evalqc.report.privacy import withhold_sizes
    from evalqc.report.verdict import Verdict
    from evalqc.study.cases.findings import findings_in
    from evalqc.tasks.first_look import too_many_flags

    tables = withhold_sizes(analysis.tables)
    accounting = tables["accounting"]
    print_reading(analysis.ingested, accounting)
    # A run would stop and say this. Here much may be set aside, and dropping `Not detected` hides whoever reads low.
    unread = accounting[accounting["disposition"].isin(["value_readable", "date_readable"])]
    for remedy in remedies_for(unread, tables["quarantine"], study):
        say(f"To use what was set aside: {remedy}")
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
                    "withheld" if math.isnan(s.statistic) else f"{s.statistic:.2f}",
                    f"{s.critical_value:.2f}",
                    "yes" if s.flagged else "no",
                ]
                for s in shown.itertuples()
            ],
        )
    say()
    for line in Verdict.of(tables).describe([*findings_in(tables["flags"]), *findings_in(tables["patterns"])], study):
        say(line)
    for line in too_many_flags(tables):
        say(line)


COMMANDS: Commands = {"detect": detect}
