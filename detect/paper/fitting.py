"""Stage I for a study's outcomes: rows in, the fit tables out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from evalqc.detect.arrays import Codes, Floats, distinct_members, one_thread
from evalqc.detect.dataset import chosen_rows
from evalqc.detect.design import POSITION_COLUMNS, RARE, Design, build_design, compact_codes, positions, sorted_codes
from evalqc.detect.families import FAMILIES, Family
from evalqc.detect.options import Options
from evalqc.detect.paper.events import EventFit, EventRows, fit_events
from evalqc.detect.paper.factors import expand_factors, tabulate_factors
from evalqc.detect.paper.gee import GeeFit, fit_gee
from evalqc.detect.paper.stepwise import MIN_EVALUATORS
from evalqc.detect.untestable import UntestableError
from evalqc.detect.wrapping import explain_wrapping, period_of
from evalqc.study.store.artifacts import Tables
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

FIT_TABLES = ("fits", "effects", "covariance", "covariance_factors", "coefficients")


@dataclass(frozen=True)
class Sample:
    """The rows of one outcome that enter its model, with codes that run from 0 without gaps."""

    rows: pd.DataFrame
    evaluators: list[str]  # sorted
    evaluator: Codes
    participant: Codes
    caseloads: Codes  # each evaluator's participants
    left_out: int  # evaluators with too few
    family: Family

    @property
    def values(self) -> Floats:
        return self.rows["value"].to_numpy(dtype=np.float64)

    @property
    def offset(self) -> Floats:
        """The logarithm of what each count is per."""
        if "exposure" not in self.rows:
            return np.zeros(len(self.rows))
        return np.log(self.rows["exposure"].fillna(1).to_numpy(dtype=np.float64))


class Effects(NamedTuple):
    evaluators: list[str]
    effects: Floats
    covariance: Floats


def fit_study(rows: pd.DataFrame, options: Options) -> Tables:
    """The fit tables of every outcome, in the study's order."""
    outcomes = rows["outcome"].astype("category").cat.categories
    return join_fits([fit_outcome(rows, str(outcome), options) for outcome in outcomes])


def fit_outcome(rows: pd.DataFrame, outcome: str, options: Options) -> Tables:
    """The fit tables of one outcome. If it cannot be fitted, `fits` says why and the others are empty."""
    sample = select_sample(rows, outcome, options)
    try:
        with one_thread():
            fit, design = fit_sample(sample, options)
    except UntestableError as error:
        return {"fits": _summary(outcome, sample, options, reason=str(error)), **_estimates(outcome, sample)}
    summary = _summary(
        outcome,
        sample,
        options,
        correlation=fit.correlation,
        working_correlation=_mean_correlation(fit),
        variance=fit.variance,
        residual_sd=fit.residual_sd if isinstance(fit, EventFit) else fit.scale**0.5,
        notes=[
            *_event_notes(sample, fit, options),
            *_design_notes(design, fit),
            *_variance_notes(sample, fit, options),
        ],
    )
    return {"fits": summary, **_estimates(outcome, sample, (fit, design), compact=options.compact_covariance)}


def join_fits(parts: Sequence[Mapping[str, pd.DataFrame]]) -> Tables:
    """The tables of several outcomes as one set."""
    if len(parts) == 1:
        return dict(parts[0])
    tables = {
        name: pd.concat([part[name] for part in parts], ignore_index=True)
        for name in FIT_TABLES
        if name != "covariance"
    }
    pairs = [part["covariance"] for part in parts if len(part["covariance"])] or [parts[0]["covariance"]]
    labels = {name: union_categoricals([pair[name] for pair in pairs]) for name in ("outcome", "evaluator", "other")}
    covariances = np.concatenate([pair["covariance"].to_numpy() for pair in pairs])
    return {**tables, "covariance": pd.DataFrame({**labels, "covariance": covariances}, copy=False)}


def effects_of(tables: Mapping[str, pd.DataFrame], outcome: str) -> Effects:
    """One outcome's effects and covariance matrix, back from the fit tables; empty if it could not be fitted."""
    effects, pairs = tables["effects"], tables["covariance"]
    effects = effects[effects["outcome"] == outcome]
    covariances = pairs["covariance"].to_numpy(dtype=np.float64)[(pairs["outcome"] == outcome).to_numpy()]
    if len(covariances) < len(effects):
        factors = tables["covariance_factors"]
        matrix = expand_factors(factors[factors["outcome"] == outcome], effects["standard_error"].to_numpy(np.float64))
    else:
        matrix = covariances.reshape(len(effects), len(effects))  # the pairs are written row by row
    return Effects(effects["evaluator"].tolist(), effects["effect"].to_numpy(dtype=np.float64), matrix)


def select_sample(rows: pd.DataFrame, outcome: str, options: Options) -> Sample:
    """The outcome's rows, less those before a fix and those of evaluators with too few participants."""
    wanted = (rows["outcome"] == outcome).to_numpy()
    if "before_fix" in rows:
        wanted = wanted & ~rows["before_fix"].to_numpy(dtype=bool)
    read = {"participant", "evaluator", "value", *(POSITION_COLUMNS if options.correlation == "unstructured" else ())}
    family = FAMILIES[options.scale_of(outcome).kind]
    read |= {"exposure"} if family.counts_events else set()
    rows = rows[[name for name in rows if name in read or name.startswith(COVARIATE_PREFIX)]]
    sample = _sample(chosen_rows(rows, wanted), family, left_out=0)
    enough = sample.caseloads >= options.min_participants
    return (
        sample
        if enough.all()
        else _sample(sample.rows[enough[sample.evaluator]], family, left_out=int((~enough).sum()))
    )


def fit_sample(sample: Sample, options: Options) -> tuple[GeeFit, Design]:
    """Stage I with the engine that the options name. Raises UntestableError, naming the cause."""
    if not sample.evaluators and not sample.left_out:
        raise UntestableError("There is no usable measurement of this outcome yet.")
    if len(sample.evaluators) < MIN_EVALUATORS:
        raise UntestableError(
            f"There are too few evaluators to compare: {len(sample.evaluators)} with at least "
            f"{options.min_participants} participants, where {MIN_EVALUATORS} are needed."
        )
    if options.method != "paper" and not sample.family.counts_events and (period := period_of(sample.values)):
        raise UntestableError(explain_wrapping(period))  # or the paper's second opinion would tell it as a shift
    design = build_design(sample.rows, options.covariates)
    position = positions(sample.rows, sample.participant) if options.correlation == "unstructured" else None
    data = sample.values, sample.evaluator, sample.participant, design.matrix
    if sample.family.counts_events:
        return fit_events(EventRows(*data, position, sample.offset), sample.family, options, design.names), design
    fit = fit_gee(
        *data, correlation=options.correlation, variance=options.variance, position=position, names=design.names
    )
    if options.engine == "statsmodels":
        from evalqc.detect.paper.statsmodels_engine import refit_with_statsmodels

        fit = refit_with_statsmodels(fit, *data, position)
    return fit, design


def _sample(rows: pd.DataFrame, family: Family, left_out: int) -> Sample:
    evaluator, evaluators = sorted_codes(rows["evaluator"])
    participant = compact_codes(rows["participant"])
    caseloads = distinct_members(evaluator, participant, len(evaluators))
    return Sample(rows, evaluators, evaluator, participant, caseloads, left_out, family)


def _summary(outcome: str, sample: Sample, options: Options, reason: str | None = None, **fitted: Any) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "outcome": _texts([outcome]),
            "testable": [reason is None],
            "reason": _texts([reason]),
            "measurements": [len(sample.rows)],
            "participants": [int(sample.participant.max(initial=-1)) + 1],
            "evaluators": [len(sample.evaluators)],
            "correlation": _texts([fitted.get("correlation")]),
            "working_correlation": [fitted.get("working_correlation", np.nan)],
            "variance": _texts([fitted.get("variance")]),
            "residual_sd": [fitted.get("residual_sd", np.nan)],
            "engine": _texts([options.engine]),
            "notes": [fitted.get("notes", [])],
            "kind": _texts([sample.family.name]),
        }
    )


def _estimates(
    outcome: str, sample: Sample, fitted: tuple[GeeFit, Design] | None = None, *, compact: bool = False
) -> Tables:
    evaluators: list[str] = []
    terms: list[str] = []
    effects = coefficients = errors = np.empty(0)
    covariance, factors = np.empty((0, 0)), None
    if fitted:
        fit, design = fitted
        shown = np.isfinite(fit.coefficients) & ~np.array([column.rare for column in design.columns], dtype=bool)
        terms = [column.label for column, show in zip(design.columns, shown, strict=True) if show]
        evaluators, effects, covariance = sample.evaluators, fit.effects, fit.covariance
        coefficients, errors = fit.coefficients[shown], fit.coefficient_errors[shown]
        factors = fit.factors if compact else None
    count = len(evaluators)
    events = fitted[0] if fitted and isinstance(fitted[0], EventFit) else None
    by_evaluator = {
        "outcome": _texts([outcome] * count),
        "evaluator": _texts(evaluators),
        "participants": sample.caseloads[:count],
        "measurements": np.bincount(sample.evaluator)[:count],
        "effect": effects,
        "standard_error": np.sqrt(np.maximum(covariance.diagonal(), 0)),
        "observed": events.observed if events else np.full(count, np.nan),
        "fitted": events.fitted if events else np.full(count, np.nan),
    }
    by_term = {
        "outcome": _texts([outcome] * len(terms)),
        "term": _texts(terms),
        "estimate": coefficients,
        "standard_error": errors,
    }
    return {
        "effects": pd.DataFrame(by_evaluator),
        "covariance": _pairs(outcome, [], np.empty((0, 0))) if factors else _pairs(outcome, evaluators, covariance),
        "covariance_factors": tabulate_factors(outcome, evaluators, factors),
        "coefficients": pd.DataFrame(by_term),
    }


def _pairs(outcome: str, evaluators: list[str], covariance: Floats) -> pd.DataFrame:
    codes, kind = np.arange(len(evaluators), dtype=np.int32), pd.CategoricalDtype(_texts(evaluators))
    columns = {
        "outcome": pd.Categorical.from_codes(np.zeros(covariance.size, dtype=np.int8), _texts([outcome])),
        "evaluator": pd.Categorical.from_codes(np.repeat(codes, len(codes)), dtype=kind),
        "other": pd.Categorical.from_codes(np.tile(codes, len(codes)), dtype=kind),
        "covariance": covariance.ravel(),
    }
    return pd.DataFrame(columns, copy=False)


def _texts(texts: Sequence[str | None]) -> Any:
    return pd.array(texts, dtype="str")


def _mean_correlation(fit: GeeFit) -> float:
    estimate = fit.working_correlation
    return float(estimate[~np.eye(len(estimate), dtype=bool)].mean() if estimate.ndim else estimate)


def _event_notes(sample: Sample, fit: GeeFit, options: Options) -> Iterator[str]:
    if not isinstance(fit, EventFit):
        return
    offset = ", with the logarithm of the exposure as its offset" if sample.offset.any() else ""
    yield (
        f"Stage I is a {sample.family.regression} regression{offset}. Effects, coefficients and the trimmed mean are "
        f"{sample.family.link_name}; shifts are in events for each measurement."
    )
    has_none = fit.observed == 0
    for which, what in ((has_none, "no event"), (~has_none, "only events, or only those that a covariate foretells")):
        if names := [sample.evaluators[at] for at in np.flatnonzero(fit.unbounded & which)]:
            yield (
                f"{', '.join(names)} recorded {what}, which has no finite estimate. The model is fitted to the others. "
                "Up to half an event stands in for the effect, and the likelihood ratio gives its standard error."
            )
    if fit.foretold:
        yield (
            f"The covariates foretell {fit.foretold:,} of the values exactly, as when a level has no event. "
            "These say nothing of the evaluators, and were left out of the fit."
        )
    if fit.scale > 1 and fit.variance == "model":
        yield f"The variance is {fit.scale:.2f} times Poisson's, and the standard errors allow for that."
    if fit.gave_way:
        yield f"An {options.correlation} working correlation did not converge, so it is independent."


def _design_notes(design: Design, fit: GeeFit) -> Iterator[str]:
    for term in design.constant:
        yield f"The covariate {term} has a single level so far, and was left out."
    for term in dict.fromkeys(design.names):
        needed = [at for at, column in enumerate(design.columns) if column.term == term and not column.spare]
        dropped = np.isnan(fit.coefficients[needed])
        if dropped.any():
            what = "The" if dropped.all() else "Part of the"
            yield f"{what} covariate {term} is constant, or follows from other covariates, and was left out."
    for term in dict.fromkeys(column.term for column in design.columns if column.rare):
        yield f"Levels of {term} held by fewer than {RARE} participants are adjusted for, but not listed."
    if fit.centred:
        yield "The covariates lie very far from zero, so the effects are given at their means. Shifts are unaffected."


def _variance_notes(sample: Sample, fit: GeeFit, options: Options) -> Iterator[str]:
    if options.correlation == "unstructured" and fit.correlation == "exchangeable":
        yield (
            "The working correlation is exchangeable: an unstructured one needs a side, occasion, date or covariate "
            "that tells a participant's measurements apart, and enough participants to estimate it."
        )
    if fit.bounded:
        yield (
            "The moment estimate of the working correlation was out of range, as it can be with few participants, "
            "so it was taken from the variance within participants."
        )
    if fit.borrowed.any():
        names = ", ".join(sample.evaluators[at] for at in np.flatnonzero(fit.borrowed))
        yield f"The sandwich variance of {names} is zero, so the model-based variance stands in for it."
    if sample.participant.max() < len(sample.evaluators) and options.variance != "model":
        remedy = 'Try variance = "model".' if fit.variance == "sandwich" else "The model-based variance is used."
        yield f"With no more participants than evaluators, the sandwich variance is unreliable. {remedy}"
