"""What a first look at the results says about a study file: that a role or a covariate is probably wrong."""

from typing import TYPE_CHECKING

from evalqc.study.store.artifacts import Tables
from evalqc.study.words import counted
from evalqc.tasks import pipeline
from evalqc.tasks.left_out_columns import advice_on, find_explanations

if TYPE_CHECKING:
    from evalqc.extract.proposal.dry_run import DryRun

_LARGE_SHARE = 0.25
_FEWEST_FLAGS = 3


def review(tried: "DryRun") -> list[str]:
    """For `init`. It names no evaluator, since the column may turn out to hold participants."""
    study = tried.study
    analysis = pipeline.screened(study, tried.ingested, pipeline.Moment.now(study, with_repairs=False))
    tables = pipeline.judge(analysis.dataset, pipeline.options_for(study, nightly=False)).tables()
    found = find_explanations(tables["flags"], study, analysis.table, lambda: pipeline.read_whole(study))
    columns = [each.column for each in found if each]
    return [
        *too_many_flags(tables),
        *(
            f"`{column}` is left out, and explains {counted(columns.count(column), 'flag')} of a first look. "
            f"{advice_on(column, study)}"
            for column in dict.fromkeys(columns)
        ),
    ]


def too_many_flags(tables: Tables) -> list[str]:
    standings = tables["standings"]
    flagged, tested = (
        tables["flags"]["evaluator"].nunique(),
        standings["evaluator"][standings["status"] != "untestable"].nunique(),
    )
    if flagged < max(_FEWEST_FLAGS, _LARGE_SHARE * tested):
        return []
    return [
        f"A first look flags {flagged:,} of the {tested:,} evaluators. Unless they truly differ that much, the "
        "evaluator or the participant is probably the wrong column, or a covariate is missing."
    ]
