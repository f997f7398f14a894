"""Read a study once, and leave its rows where the replicates can fetch them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from evalqc.detect.design import compact_codes
from evalqc.detect.families import FAMILIES
from evalqc.detect.options import Options
from evalqc.detect.results import Results
from evalqc.detect.simulation.faults import PlantedFault
from evalqc.detect.simulation.own_data import level_evaluators, without_faults
from evalqc.detect.untestable import UntestableError
from evalqc.errors import SettingsError
from evalqc.report.wording import Wording
from evalqc.study.settings import Study
from evalqc.tasks.pipeline import current_dataset, judge, options_for
from evalqc.tasks.simulation.plan import Plan

SHIFTS_IN_SDS = (0.5, 1.0)


def prepare(
    study: Study,
    extract: Path | None,
    sizes: Sequence[float],
    folder: Path,
    patterns: Sequence[str] = (),
    outcomes: Sequence[str] = (),
) -> Plan:
    """`sizes` are in the outcomes' units. Faults go into the `outcomes`, or into all.

    Participant ids are replaced by numbers before anything is written.
    """
    dataset, options = current_dataset(study, extract), options_for(study, nightly=False)
    if unsought := [name for name in patterns if name not in options.patterns or options.method == "paper"]:
        raise SettingsError(
            f"This study does not look for `{unsought[0]}`. See `method` and `patterns` under [detection]."
        )
    _check_faults(study, options, sizes, outcomes)
    results = judge(dataset, options)
    evidence = results.evidence
    untested = evidence.untestable
    if len(untested) == len(study.outcomes):
        raise UntestableError(
            f"The study cannot be tested yet, so there is nothing to simulate. {evidence.explain_untestable()}"
        )
    everyone = dataset.rows["participant"].nunique()
    sound = without_faults(dataset, judge(dataset, options_for(study, nightly=True)))
    # A study with very few evaluators cannot spare any.
    if sound is not dataset and (again := judge(sound, options)).evidence.untestable.keys() <= untested.keys():
        results, dataset = again, sound
    # Dealing could make these testable, and the figures would then promise more than the study gets.
    gaps = dataset.rows[:0] if dataset.gaps is None else dataset.gaps.dropna(subset="participant")
    rows = pd.concat([dataset.rows, gaps.assign(value=np.nan)])
    rows, spreads = level_evaluators(rows[~rows["outcome"].isin(untested)].reset_index(drop=True), results)
    rows["participant"] = pd.Categorical(compact_codes(rows["participant"]))
    rows.to_feather(folder / "rows.arrow")

    chosen = np.array([not outcomes or name in outcomes for name in study.outcomes], dtype=float)
    is_measured = np.array([not options.scale_of(name).kind for name in study.outcomes])
    if sizes or patterns:
        scales, unit = chosen, Wording.of(study).on(outcomes[0] if len(outcomes) == 1 else "").unit
    elif study.preset.simulated_shifts and (chosen * is_measured).any():
        sizes, scales, unit = study.preset.simulated_shifts, chosen * is_measured, _unit_of_measured(study)
    else:  # outcomes may each have a unit of their own
        scatters = evidence.fit_tables["fits"].set_index("outcome")["residual_sd"]
        scatters = scatters.fillna(rows.groupby("outcome", observed=False)["value"].std())
        sizes, scales, unit = SHIFTS_IN_SDS, chosen * scatters.to_numpy(), "residual SD"
    span = rows["date"].max() - rows["date"].min()
    return Plan(
        rows_file=folder / "rows.arrow",
        options=options,
        faults=(
            *(PlantedFault(size, tuple(scales.tolist())) for size in dict.fromkeys(sizes)),
            *(PlantedFault(0.0, tuple(chosen.tolist()), name) for name in dict.fromkeys(patterns)),
        ),
        spreads=spreads,
        shift_unit=unit,
        participants=dataset.rows["participant"].nunique(),
        left_out=everyone - dataset.rows["participant"].nunique(),
        evaluators=dataset.rows["evaluator"].nunique(),
        days=None if pd.isna(span) else span.days + 1,
        untested_outcomes=untested,
        planted_in=tuple(name for name, scale in zip(study.outcomes, scales, strict=True) if scale),
        untested_patterns=_untested_patterns(results, patterns),
    )


def _check_faults(study: Study, options: Options, sizes: Sequence[float], outcomes: Sequence[str]) -> None:
    if unknown := [name for name in outcomes if name not in study.outcomes]:
        raise SettingsError(f"The study has no outcome `{unknown[0]}`. Choose from {', '.join(study.outcomes)}.")
    for name in outcomes or study.outcomes:
        if FAMILIES[options.scale_of(name).kind].has_trials and max(map(abs, sizes), default=0) > 1:
            raise SettingsError(
                f"{name} is yes or no, so a shift in it lies between -1 and 1: 0.1 is ten more events in a hundred. "
                "Give a smaller --shift, or choose other outcomes with --outcome."
            )


def _unit_of_measured(study: Study) -> str:
    wording = Wording.of(study)
    units = {wording.on(name).unit for name in study.outcomes if not study.values_of(name).kind}
    return units.pop() if len(units) == 1 else ""


def _untested_patterns(results: Results, patterns: Sequence[str]) -> dict[str, str]:
    if not patterns:
        return {}
    checks = results.table("pattern_checks").groupby("pattern")
    return {
        str(name): str(rows["reason"].iloc[0])
        for name, rows in checks
        if name in patterns and rows["status"].eq("untestable").all()
    }
