"""Error rates by simulation: the paper's tables, or a study's own."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evalqc.cli.shared import Commands, ExtractOption, JsonOption, print_json, print_table, progress_bar, records, say
from evalqc.errors import SettingsError
from evalqc.study.settings.options import PATTERNS

if TYPE_CHECKING:
    import pandas as pd

PAPER_REPLICATES = 5000
STUDY_REPLICATES = 100


def simulate(
    study_file: Annotated[
        Path | None,
        typer.Argument(metavar="[STUDY]", help="A study file, to simulate on its data.", show_default=False),
    ] = None,
    extract: ExtractOption = None,
    shifts: Annotated[
        list[float] | None,
        typer.Option(
            "--shift",
            metavar="SIZE",
            help="A shift to plant, in the outcomes' units; repeat for more. Default: 5 and 10 dB for audiometry, "
            "and otherwise half and one residual SD.",
        ),
    ] = None,
    patterns: Annotated[
        list[str] | None,
        typer.Option("--pattern", metavar="NAME", help=f"A pattern to plant; repeat for more: {', '.join(PATTERNS)}."),
    ] = None,
    outcomes: Annotated[
        list[str] | None,
        typer.Option("--outcome", metavar="NAME", help="An outcome to plant in; repeat for more. Default: all."),
    ] = None,
    replicates: Annotated[
        int | None,
        typer.Option(
            min=1, help=f"Default: {PAPER_REPLICATES} for the paper's tables, {STUDY_REPLICATES} for a study."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same figures.")] = 0,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes to use here. Default: one a core.")] = None,
    dask_scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on this Dask cluster. Default: the study's, if it has one."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure false alerts and power by simulation.

    Without a study, regenerate Tables 1 to 4 of the paper. With one, deal its batches out afresh within each site
    and period, plant faults, and count the alerts. Nothing is stored or sent.

    \b
    Examples:
      evalqc simulate --replicates 200
      evalqc simulate study.toml --shift 10
    """
    if not all(math.isfinite(shift) and shift for shift in shifts or ()):
        raise SettingsError("A shift should be a number other than 0. False alerts are measured in any case.")
    if unknown := [name for name in patterns or () if name not in PATTERNS]:
        raise SettingsError(f"There is no pattern `{unknown[0]}`. Choose from {', '.join(PATTERNS)}.")
    if study_file is not None:
        _on_study(
            study_file,
            extract,
            shifts or [],
            patterns or [],
            outcomes or [],
            replicates or STUDY_REPLICATES,
            seed,
            workers,
            dask_scheduler,
            as_json,
        )
    elif shifts or patterns or outcomes or extract:
        raise SettingsError(
            "--outcome, --shift, --pattern and --extract need a study file: evalqc simulate study.toml --shift 10"
        )
    else:
        _on_paper(replicates or PAPER_REPLICATES, seed, workers, dask_scheduler, as_json)


def _on_paper(replicates: int, seed: int, workers: int | None, dask_scheduler: str | None, as_json: bool) -> None:
    with _running():
        from evalqc.flows.simulate import simulate_paper

        cells = simulate_paper(replicates, seed, workers, dask_scheduler)
    if as_json:
        print_json({"replicates": replicates, "seed": seed, "cells": records(cells)})
    else:
        _print_tables(cells, replicates, seed)


def _on_study(
    study_file: Path,
    extract: Path | None,
    shifts: list[float],
    patterns: list[str],
    outcomes: list[str],
    replicates: int,
    seed: int,
    workers: int | None,
    dask_scheduler: str | None,
    as_json: bool,
) -> None:
    from evalqc.study.settings import load_study

    study = load_study(study_file)
    scheduler = dask_scheduler or (None if workers else study.compute.dask_scheduler)
    with _running():
        from evalqc.flows.simulate import simulate_study

        file, extract = study.file.absolute(), extract and extract.absolute()
        plan, rates = simulate_study(
            file, replicates, extract, tuple(shifts), seed, workers, scheduler, tuple(patterns), tuple(outcomes)
        )
    document = {
        "study": study.name,
        "method": plan.options.method,
        "alpha": plan.options.alpha,
        "replicates": replicates,
        "seed": seed,
        "participants": plan.participants,
        "participants_left_out": plan.left_out,
        "evaluators": plan.evaluators,
        "days": plan.days,
        "shift_unit": plan.shift_unit,
        "untested_outcomes": plan.untested_outcomes,
        "planted_in": list(plan.planted_in),
        "untested_patterns": plan.untested_patterns,
        "spreads": dict(zip(study.outcomes, plan.spreads, strict=True)),
        "rates": records(rates),
    }
    (print_json if as_json else _print_rates)(document)


@contextmanager
def _running() -> Iterator[None]:
    """A Prefect server, and a progress bar for a person at a terminal."""
    with progress_bar("Simulating") as advance:
        from evalqc.flows.runtime.progress import progress_to
        from evalqc.flows.runtime.server import orchestration

        with orchestration(preload=["evalqc.flows.simulate"]), progress_to(advance):
            yield


def _print_tables(cells: "pd.DataFrame", replicates: int, seed: int) -> None:
    say(f"{replicates:,} simulated studies a cell, seed {seed}. Each cell: estimate ± standard error (printed value).")
    for (table, measure, variance), block in cells.groupby(["table", "measure", "variance"], sort=False):
        design, varied = ("one measurement", "alpha") if table <= 2 else ("two ears, alpha 0.05", "rho")
        say(f"\nTable {table}: {measure}, {design}, {variance} variance")
        print_table(
            [varied, *(f"sigma {sigma:g}" for sigma in block["sigma"].unique())],
            [[setting, *map(_cell, records(row))] for setting, row in block.groupby(varied)],
        )
    outside = int((~cells["within_tolerance"]).sum())
    say(f"\n{len(cells) - outside} of {len(cells)} cells are within tolerance of the printed value.")
    if outside:
        say("* marks the others. Tolerances: type I error 0.015 (0.03 at alpha 0.3), TPR 0.03, TNR 0.003.")
    if outside and replicates < PAPER_REPLICATES:
        say(f"They are meant for {PAPER_REPLICATES:,} replicates; with fewer, some cells miss by chance.")


def _cell(cell: dict[str, Any]) -> str:
    mark = "" if cell["within_tolerance"] else "*"
    return f"{cell['estimate']:.4f}±{cell['standard_error']:.4f} ({cell['printed']:.3f}){mark}"


def _print_rates(document: dict[str, Any]) -> None:
    from evalqc.detect.calibrated.patterns import pattern_named

    say(
        f"{document['study']}: {document['participants']:,} participants dealt out to {document['evaluators']:,} "
        f"evaluators, in whole batches within each site and period, {document['replicates']:,} times. "
        f"Method {document['method']}, "
        f"alpha {document['alpha']:g}, seed {document['seed']}."
    )
    if left_out := document["participants_left_out"]:
        say(f"Another {left_out:,} are left out, because a fault was found in their measurements.")
    for outcome, reason in document["untested_outcomes"].items():
        say(f"{outcome} is left out, as it cannot be tested. {reason}")
    for pattern, reason in document["untested_patterns"].items():
        say(f"Nobody in this study can be tested for {pattern} yet. {reason}")
    if len(document["planted_in"]) < len(document["spreads"]):
        say(f"Faults are planted in {', '.join(document['planted_in'])} only.")
    say()
    print_table(
        ["Rule", "Fault", "Alerted", "95% interval", "Delay"],
        [_rate(rate, document) for rate in document["rates"]],
    )
    say("\nWith no fault, any alert counts, and is false. With one, only an alert on that evaluator counts.")
    for name in dict.fromkeys(rate["pattern"] for rate in document["rates"] if rate["pattern"]):
        say(f"Planted as {name}: {pattern_named(name).planted}.")
    if document["days"] is None:
        say("The study has no dates, so it has no nights to judge.")
        return
    say("For the nights, evaluators also differ by as much as they do in the study.")
    say("Delay is the median number of their participants from the fault to the alert.")
    promise = "in 365 days" if document["method"] == "calibrated" else "on one outcome on one night"
    say(f"The nights span {document['days']:,} days. Alpha is the chance of a false alert {promise}.")


def _rate(rate: dict[str, Any], document: dict[str, Any]) -> list[str]:
    nightly, delay = rate["rule"] == "nightly", rate["median_participants"]
    size = rate["pattern"] or f"{rate['shift']:+g} {document['shift_unit']}".strip()
    return [
        "nightly" if nightly else "one look",
        f"{size} {'from halfway' if nightly else 'throughout'}" if rate["measure"] == "power" else "none",
        f"{rate['estimate']:.1%}",
        f"{rate['lower']:.1%} to {rate['upper']:.1%}",
        "" if delay is None else f"{delay:g}",
    ]


COMMANDS: Commands = {"simulate": simulate}
