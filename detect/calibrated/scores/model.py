"""What is fitted at a refit, and the scores of any shapes under it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.calibrated.scores.baselines import take_off_baselines
from evalqc.detect.calibrated.scores.bounds import ScoreCurve, Scores
from evalqc.detect.calibrated.scores.covariates import Covariates, fit_covariates
from evalqc.detect.calibrated.scores.events import Events, fit_events, score_events
from evalqc.detect.calibrated.scores.measured import MeasuredModel, fit_measured, score_shapes
from evalqc.detect.calibrated.scores.residuals import EXACT, Residuals, fit_residuals
from evalqc.detect.calibrated.scores.shapes import Shape, list_shapes
from evalqc.detect.calibrated.visits import History, Subjects, Visits, first_crossing, history_of
from evalqc.detect.families import FAMILIES, YES_OR_NO, Family
from evalqc.detect.options import Options
from evalqc.detect.wrapping import explain_wrapping, period_of

NO_MEASUREMENT = "There is no usable measurement of this outcome yet."

_SAMPLE = 5000  # visits, from which it is told whether values wrap


@dataclass(frozen=True, kw_only=True)
class Model:
    visits: Visits
    refit: int  # the night up to which it was fitted
    covariates: Covariates
    history: History | None
    residuals: Residuals
    measured: MeasuredModel | None  # None without a measured outcome that can be scored
    events: dict[int, Events]  # by outcome
    shapes: list[Shape]
    usable: Mask  # (slots,)
    reasons: dict[int, str]  # why an outcome has no scores
    is_crossed: bool  # whether one evaluator's visits are the baselines of another's
    options: Options

    @property
    def against(self) -> Codes:
        """(visits,): the kind of baseline."""
        against = self.measured.departures.against if self.measured else None
        return np.zeros(len(self.visits), dtype=np.intp) if against is None else against.max(axis=0).astype(np.intp)


def fit_model(visits: Visits, refit: int, options: Options) -> Model:
    """Raises UntestableError if the covariates cannot be used."""
    fitted, outcome, history = visits.count_by(refit), visits.slot_outcome, history_of(visits)
    covariates = fit_covariates(visits, fitted)
    families = {each: _family_of(visits, each, fitted, options) for each in range(len(visits.outcomes))}
    counts_events = np.array([families[each].counts_events for each in outcome.tolist()], dtype=bool)
    sampled = visits.values[:, : fitted : max(fitted // _SAMPLE, 1)]
    periods = {each: period_of(sampled[outcome == each]) for each in set(outcome[~counts_events].tolist())}
    reasons = {each: explain_wrapping(period) for each, period in periods.items() if period}
    residuals = fit_residuals(visits, covariates, ~counts_events & ~np.isin(outcome, list(reasons)), options)
    reasons |= dict.fromkeys(set(families) - set(outcome.tolist()), NO_MEASUREMENT) | residuals.reasons

    departures = take_off_baselines(visits, history, residuals, fitted, np.zeros(len(visits), dtype=bool))
    usable = np.array([np.abs(row[:fitted]).max() > EXACT for row in departures.values], dtype=bool)
    for each in set(outcome[~counts_events].tolist()) - set(outcome[usable].tolist()) - set(reasons):
        reasons[each] = "The evaluators agree exactly on every participant, so there is nothing to test."
    joint = usable & ~residuals.coarse[:, 0]
    joint &= ~np.isin(outcome, outcome[usable & ~joint])

    events = {}
    for each in sorted(set(outcome[counts_events].tolist())):
        seen = visits.values[outcome == each, :fitted]
        if np.isnan(seen).all():
            reasons[each] = NO_MEASUREMENT
        elif np.nanmin(seen) == np.nanmax(seen):
            reasons[each] = "The outcome is constant, so there is nothing to compare."
        else:
            events[each] = fit_events(visits, covariates, history, each, families[each])
            usable |= outcome == each
    bands = [tuple(at for at, name in enumerate(visits.outcomes) if name in band) for band in options.bands]
    shapes = []
    if usable.any():
        shapes = list_shapes(visits, usable, joint, families, is_profile=residuals.is_profile, bands=bands)
    joint &= not all(shape.is_plain for shape in shapes)
    measured = None
    if (usable & ~counts_events).any():
        min_shifts = _min_shifts(visits, residuals, options)
        measured = fit_measured(visits, covariates, history, residuals, departures, joint, min_shifts)
    return Model(
        visits=visits,
        refit=refit,
        covariates=covariates,
        history=history,
        residuals=residuals,
        measured=measured,
        events=events,
        shapes=shapes,
        usable=usable,
        reasons=reasons,
        is_crossed=first_crossing(visits) < fitted,
        options=options,
    )


def without_baselines_of(model: Model, subjects: Subjects) -> Model:
    """So that a fault is not echoed by whoever measures the same participants next."""
    if not subjects or not model.is_crossed or model.measured is None:
        return model
    apart = model.visits.of_any(subjects)
    departures = take_off_baselines(model.visits, model.history, model.residuals, model.covariates.fitted, apart)
    visits, residuals, joint = model.visits, model.residuals, model.measured.joint
    min_shifts = _min_shifts(visits, residuals, model.options)
    measured = fit_measured(visits, model.covariates, model.history, residuals, departures, joint, min_shifts)
    return replace(model, measured=measured)


def score(model: Model, shapes: Sequence[Shape]) -> tuple[Scores, tuple[ScoreCurve, ...]]:
    """The shapes have to be of one family. The curves, one for each stratum, let their scores be made again."""
    outcomes, spread = [shape.outcomes[0] for shape in shapes], model.options.spread_in_force
    curves: tuple[ScoreCurve, ...] = ()
    if shapes[0].family.counts_events or model.measured is None:
        scores = score_events([model.events[outcome] for outcome in outcomes], shapes[0].family, model.covariates)
        per_unit = scores.scatter**2  # the slope of the link
    else:
        scores, curves = score_shapes(model.measured, model.covariates, *slots_of(model, shapes))
        per_unit = 1 / model.residuals.units[outcomes, None]
    given = spread if isinstance(spread, float) else 0.0 if spread == "none" else np.nan
    return scores._replace(spread=given * per_unit), curves


def slots_of(model: Model, shapes: Sequence[Shape]) -> tuple[Mask, Mask]:
    """(shapes, slots), and whether each shape is plain."""
    slots = np.array([shape.slots(model.visits) for shape in shapes]) & model.usable
    return slots, np.array([shape.is_plain for shape in shapes])


def _family_of(visits: Visits, outcome: int, fitted: int, options: Options) -> Family:
    """An outcome that has no `kind`, and no values but 0 and 1, is yes or no."""
    if kind := options.scale_of(visits.outcomes[outcome]).kind:
        return FAMILIES[kind]
    slots = visits.slot_outcome == outcome
    if repeats := visits.repeats:
        values = repeats.values[slots[repeats.slot] & (repeats.visit < fitted)]
    else:
        values = visits.values[slots, :fitted]
    is_yes_or_no = (values == 1).any() and not ((values != 0) & (values != 1) & ~np.isnan(values)).any()
    return YES_OR_NO if is_yes_or_no else FAMILIES[None]


def _min_shifts(visits: Visits, residuals: Residuals, options: Options) -> Floats:
    by_outcome = np.array([options.scale_of(name).min_shift for name in visits.outcomes]) / residuals.units
    return by_outcome[visits.slot_outcome]
