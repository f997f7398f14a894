"""Fit the study's association four ways, to see what the faults did to it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Mask, combined
from evalqc.detect.association import InseparableError, Question
from evalqc.detect.design import compact_codes
from evalqc.detect.families import FAMILIES
from evalqc.detect.untestable import UntestableError
from evalqc.errors import SettingsError
from evalqc.extract.names import header_key
from evalqc.followup.exports.affected import Affected, Exporter
from evalqc.followup.exports.coverage import sort_cases
from evalqc.followup.exports.window_names import name_windows, standing_faults
from evalqc.followup.paragraph import paper_paragraph
from evalqc.report.impact import ADJUSTED, AS_RECORDED, BY_EVALUATOR, LEFT_OUT, Impact
from evalqc.report.wording import Wording
from evalqc.study.cases.kinds import SHIFT
from evalqc.study.settings import Study
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX
from evalqc.tasks.analysis.model_rows import ModelRequest, ModelRows, read_model_rows
from evalqc.tasks.analysis.run_extract import RunExtract


class _Way(NamedTuple):
    levels: Codes  # each has an intercept of its own
    kept: Mask
    confounders: str  # what an effect that cannot be estimated is mixed up with


def estimate_impact(study: Study, exporter: Exporter, request: ModelRequest) -> Impact:
    run = RunExtract(study, exporter.store, exporter.run.run_id)
    outcomes = _choose_outcomes(run.settings, request.outcomes)
    model, faults = read_model_rows(study, run, exporter, request, outcomes), standing_faults(exporter)
    family = FAMILIES[run.settings.values_of(outcomes[0]).kind]
    question = Question.of(model.rows, model.effect, model.covariates, family, study.detection.correlation)
    ways = _four_ways(model.rows, name_windows(exporter, faults, model.row_of, len(model.rows)))
    estimates = pd.DataFrame(row for name, way in ways.items() for row in _estimate(question, model, name, way))
    touching = [fault for fault in faults if (model.row_of[fault.rows] >= 0).any()]
    cases = sort_cases(exporter) | {
        "allowed_for": [fault.case.number for fault in touching],
        "not_adjusted": [fault.case.number for fault in touching if _has_pattern(fault)],
    }
    effect = model.rows[COVARIATE_PREFIX + model.effect]
    return Impact(
        effect_of=model.effect,
        reference=_reference_of(effect, question.terms, model.effect),
        outcomes=outcomes,
        scale=family.ratio or "difference",
        unit=None if family.counts_events else Wording.of(run.settings).on(outcomes[0]).unit or None,
        covariates=model.covariates,
        estimates=estimates,
        cases=cases,
        notes=model.notes,
        monitoring=paper_paragraph(run.settings, exporter, faults),
        run_id=exporter.run.run_id,
    )


def _four_ways(rows: pd.DataFrame, windows: pd.Series) -> dict[str, _Way]:
    """`adjusted` estimates each window's shift beside the effect, and does not take the exported estimate off.

    That estimate knows nothing of the effect, so it holds a part of it wherever the column is commoner in the window.
    """
    is_outside, everything = windows.isna().to_numpy(), np.ones(len(rows), bool)
    one_level, sides = np.zeros(len(rows), np.intp), np.where(is_outside, 0, compact_codes(rows["side"]))
    return {
        AS_RECORDED: _Way(one_level, everything, "the covariates"),
        LEFT_OUT: _Way(one_level, is_outside, "the covariates, outside the faults' windows"),
        ADJUSTED: _Way(combined(compact_codes(windows), sides), everything, "the faults' windows and the covariates"),
        BY_EVALUATOR: _Way(compact_codes(rows["evaluator"]), everything, "the evaluators and the covariates"),
    }


def _estimate(question: Question, model: ModelRows, analysis: str, way: _Way) -> Iterator[dict[str, Any]]:
    """If even the recorded values give no estimate, that is an error."""
    figures, correlation, reason = np.full((4, len(question.terms)), np.nan), None, None
    try:
        fit = question.fit(way.levels, way.kept)
    except InseparableError:
        reason = f"The effect of {model.effect} cannot be told from {way.confounders}."
    except UntestableError as error:
        reason = str(error)
    else:
        figures, correlation = np.array([fit.coefficients, *fit.interval, fit.standard_errors]), fit.correlation
    if reason and analysis == AS_RECORDED:
        raise UntestableError(f"There is no estimate. {reason} Name another column, outcome or covariate.")
    if question.family.counts_events:
        figures[:3] = np.exp(figures[:3])
    for term, own in zip(question.terms, figures.T.tolist(), strict=True):
        yield {
            "analysis": analysis,
            "term": term,
            **dict(zip(("estimate", "lower", "upper", "standard_error"), own, strict=True)),
            "participants": len(np.unique(question.participant[way.kept])),
            "measurements": int(way.kept.sum()),
            "correlation": correlation,
            "reason": reason,
        }


def _reference_of(effect: pd.Series, terms: Sequence[str], name: str) -> str | None:
    """What the estimates are compared with; None for a number whose effect is per unit."""
    if pd.api.types.is_numeric_dtype(effect):
        return "0" if set(effect.unique()) == {0, 1} else None
    return next(level for level in map(str, effect.unique()) if f"{name}[{level}]" not in terms)


def _has_pattern(fault: Affected) -> bool:
    return any(finding.kind.family != SHIFT for finding in fault.case.findings)


def _choose_outcomes(settings: Study, asked: Sequence[str]) -> list[str]:
    """Without any, all of them. An item that is no outcome's name may be several, with commas between."""
    known, listed = {header_key(name): name for name in settings.outcomes}, ", ".join(settings.outcomes)
    names = [part for item in asked for part in ([item] if header_key(item) in known else item.split(","))]
    if stray := [name for name in names if header_key(name) not in known]:
        raise SettingsError(f"The study has no outcome `{stray[0].strip()}`. Choose from: {listed}.")
    chosen = dict.fromkeys(name if name in settings.outcomes else known[header_key(name)] for name in names)
    outcomes = list(chosen or settings.outcomes)
    values = [settings.values_of(name) for name in outcomes]
    if len(outcomes) > 1 and (any(each.kind for each in values) or len({each.unit for each in values}) > 1):
        raise SettingsError(
            f"Only measured outcomes in one unit can be averaged. Name one outcome, or several such, from: {listed}."
        )
    if not asked and len(outcomes) > 1 and values[0].unit is None:
        raise SettingsError(f"The study has several outcomes. Name one, or several to average, from: {listed}.")
    return outcomes
