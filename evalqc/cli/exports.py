"""The commands that tell the data manager what the faults mean for the study's data."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from evalqc.cli.shared import JsonOption, StudyArgument, open_store, print_json, say

if TYPE_CHECKING:
    from evalqc.followup.exports.affected import Exporter

OutputOption = Annotated[
    Path, typer.Option(metavar="FILE", help="A new .csv, .parquet, .dta or .sav file.", show_default=False)
]
RunOption = Annotated[
    str | None, typer.Option("--run", metavar="RUN", help="Export what this run read, even if that is incomplete.")
]

KEEP_PRIVATE = "The file holds participant data: keep it private."


def retest_list(
    study_file: StudyArgument, output: OutputOption, run: RunOption = None, as_json: JsonOption = False
) -> None:
    """List each participant whom a confirmed fault touched, over all cases.

    Example: evalqc retest-list study.toml --output retests.csv
    """
    from evalqc.followup.exports.affected import Exporter
    from evalqc.followup.exports.files import write_and_record
    from evalqc.followup.exports.retests import list_retests

    _, store = open_store(study_file, writing=True)
    exporter = Exporter(store, run)
    rows = list_retests(exporter)
    write_and_record(store, rows, output, what="retest list", run_id=exporter.run.run_id)
    _tell(exporter, output, len(rows), "participant", int(rows["window_uncertain"].sum()), as_json=as_json)


def analysis_data(
    study_file: StudyArgument,
    output: OutputOption,
    layout: Annotated[
        Literal["long", "extract"],
        typer.Option(help="A row for each measurement; or the extract's own rows and columns, with adjusted values."),
    ] = "long",
    run: RunOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write every measurement with its case, its fault's window and the estimated shift.

    Example: evalqc analysis-data study.toml --layout extract --output study.dta
    """
    from evalqc.followup.exports.affected import Exporter
    from evalqc.followup.exports.analysis_data import build_analysis_data
    from evalqc.followup.exports.files import is_csv, write_and_record
    from evalqc.tasks.analysis.extract_layout import mark_extract

    study, store = open_store(study_file, writing=True)
    exporter = Exporter(store, run)
    if layout == "long":
        rows, codebook, notes = build_analysis_data(exporter), None, []
        unit, uncertain = "measurement", int(rows["window_uncertain"].sum())
    else:
        marked = mark_extract(study, exporter)
        rows, codebook, notes = marked.rows(as_spelled=is_csv(output)), marked.codebook, marked.notes
        unit, uncertain = "row", marked.uncertain_rows
    write_and_record(store, rows, output, what="analysis data set", run_id=exporter.run.run_id, codebook=codebook)
    _tell(exporter, output, len(rows), unit, uncertain, notes, as_json=as_json)


def _tell(
    exporter: "Exporter",
    output: Path,
    rows: int,
    unit: str,
    uncertain: int,
    notes: Sequence[str] = (),
    *,
    as_json: bool,
) -> None:
    from evalqc.followup.exports.coverage import describe_cases, sort_cases
    from evalqc.study.words import counted

    numbers = sort_cases(exporter)
    if as_json:
        about = {"output": str(output), "rows": rows, "window_uncertain": uncertain, "run_id": exporter.run.run_id}
        return print_json({**about, **numbers, "notes": notes})
    say(f"Wrote {counted(rows, unit)} to {output}, from run {exporter.run.run_id}. {KEEP_PRIVATE}")
    for sentence in (*describe_cases(numbers), *notes):
        say(sentence)
    if uncertain:
        say(
            f"Marked uncertain, since a window's start or end is only estimated: {counted(uncertain, unit)}. "
            "If a check can tell the days, record them with `check --began --ended`."
        )
    return None
