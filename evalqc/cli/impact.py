"""The statistician's last step: did the faults change the study's answer?"""

import dataclasses
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from evalqc.cli.shared import (
    Commands,
    JsonOption,
    StudyArgument,
    open_store,
    print_json,
    print_table,
    records,
    say,
    working,
)
from evalqc.errors import SettingsError

_PICTURES = (".png", ".svg", ".pdf")


def _option(metavar: str, about: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=about, show_default=False)


def impact(
    study_file: StudyArgument,
    effect_of: Annotated[str, _option("COLUMN", "The risk factor: any column of the extract or of a joined file.")],
    outcome: Annotated[
        list[str] | None, _option("NAME", "An outcome. Repeat it to average several. Default: all.")
    ] = None,
    covariates: Annotated[list[str] | None, _option("TERMS", "Beyond the study's, such as site,age:sex.")] = None,
    categorical: Annotated[list[str] | None, _option("COLUMNS", "Numeric columns that are codes.")] = None,
    join: Annotated[Path | None, _option("FILE", "A file with more columns, joined on the participant.")] = None,
    join_id: Annotated[str | None, _option("COLUMN", "Its column of ids, if that has another name.")] = None,
    plot: Annotated[Path | None, _option("FILE", "Also write a forest plot: .png, .svg or .pdf.")] = None,
    run: Annotated[str | None, _option("RUN", "Use what this run read, even if that is incomplete.", "--run")] = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate a risk factor's effect with and without the confirmed faults.

    \b
    as recorded   every usable value, as it is
    left out      without the windows of confirmed faults
    adjusted      with a shift of its own for each window
    by evaluator  with a level for each evaluator

    \b
    Example:
      evalqc impact study.toml --effect-of noise_job --outcome "4 kHz" --plot forest.png
    """
    if plot and plot.suffix.lower() not in _PICTURES:
        raise SettingsError(f"The plot cannot be written as {plot.name}. End the name in .png, .svg or .pdf.")
    with working("Fitting"):
        from evalqc.followup.exports.affected import Exporter
        from evalqc.tasks.analysis.impact import estimate_impact
        from evalqc.tasks.analysis.model_rows import ModelRequest
        from evalqc.tasks.one_off import split_names

        study, store = open_store(study_file)
        request = ModelRequest(
            effect_of=effect_of,
            outcomes=outcome or (),
            covariates=split_names(",".join(covariates or ())) or (),
            categorical=split_names(",".join(categorical or ())) or (),
            join=join,
            join_id=join_id,
        )
        result = estimate_impact(study, Exporter(store, run), request)
        if plot:
            from evalqc.report.figures import forest_figure

            if plot.resolve().is_relative_to(store.path.resolve()):
                raise SettingsError(f"{plot} lies in the store, which would no longer verify. Choose another place.")
            try:
                forest_figure(result).savefig(plot, dpi=200)
            except OSError as error:
                raise SettingsError(f"{plot} cannot be written: {error.strerror}. Choose another place.") from None
    if as_json:
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        del fields["monitoring"]
        return print_json(fields | {"estimates": records(result.estimates), "paragraph": result.paragraph})
    say(f"{result.heading}\n{_wrapped(result.model)}\n")
    print_table(list(result.table), result.table.itertuples(index=False))
    say("\n".join(["", *result.remarks, "", "For the paper:", _wrapped(result.paragraph)]))
    return say(f"\nForest plot: {plot}") if plot else None


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


COMMANDS: Commands = {"impact": impact}
