"""The search for patterns: which features a study has, and their priors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from evalqc.detect.arrays import Mask
from evalqc.detect.calibrated.days import subjects_needed, testable
from evalqc.detect.calibrated.patterns import pattern_named
from evalqc.detect.calibrated.patterns.feature import Feature
from evalqc.detect.calibrated.patterns.scores import score_features
from evalqc.detect.calibrated.patterns.screen import Screen
from evalqc.detect.calibrated.patterns.view import PatternView
from evalqc.detect.calibrated.scores.shapes import Shape
from evalqc.detect.calibrated.search import Search
from evalqc.detect.calibrated.thresholds import share_alpha

_LEAST_FITTED = 20  # visits with a feature, before what is usual can be told


@dataclass(frozen=True, kw_only=True, eq=False)
class PatternSearch(Search[Feature]):
    shown: list[Feature]  # for every subject, whether or not they are among the channels
    applies: dict[str, Mask]  # by pattern, if the study has a feature of it: the visits that have one

    def counts(self, channel: Feature, night: int) -> bool:
        return channel.first_night <= night

    def can_test(self, pattern: str, night: int) -> Mask:
        """By evaluator: with enough participants who could show it, and with colleagues or a past to compare."""
        model, days = self.model, self.days[0]
        has_events = np.any([each.trials for each in model.events.values()], axis=0)
        chosen = self.applies[pattern] & (model.residuals.present.any(axis=0) | has_events | ~model.visits.measured)
        enough = model.visits.participants_by(days.subject_of_visit, chosen) >= model.options.min_participants
        enough &= testable(days, night, model.options)
        enough &= enough.sum() >= subjects_needed("evaluator", model.options)
        return enough & (night > 0 or days.homes.total(enough) > 1)


def search_for_patterns(shifts: Search[Shape]) -> PatternSearch:
    """Evaluators always differ a little in their habits, whatever `spread` says of their level."""
    model = replace(shifts.model, options=replace(shifts.model.options, spread="auto"), is_crossed=False)
    view, screen = PatternView(model), Screen(model, shifts.kinds)
    tested, shown, portions, applies = list[Feature](), list[Feature](), dict[str, float](), dict[str, Mask]()
    for feature in _list_features(view):
        name = feature.pattern
        shown += [feature] * feature.is_shown
        if feature.portion:
            portions[name] = portions.get(name, 0) + feature.portion
            applies[name] = feature.applies(model.visits) | applies.get(name, False)
            tested += [feature] * screen.passes(feature)
    total = sum(pattern_named(name).share for name in portions)
    priors = {name: pattern_named(name).share / total / portion for name, portion in portions.items()}
    return PatternSearch(
        model=model,
        days=shifts.days,
        channels=[
            replace(feature, prior=priors[feature.pattern] * feature.portion) for feature in screen.dated(tested)
        ],
        scorer=score_features,
        alpha=share_alpha(model.options, is_stepwise_enough=False).patterns,
        one_sided=True,
        remembered=shifts.remembered,
        shown=shown,
        applies=applies,
    )


def _list_features(view: PatternView) -> Iterator[Feature]:
    for name in view.model.options.patterns if view.model.shapes else ():
        for feature in pattern_named(name).features(view):
            values = view.until_first_shown(feature.values) if feature.is_personal else feature.values
            feature = replace(feature, pattern=name, values=values)
            if _is_informative(feature, view.fitted):
                yield feature


def _is_informative(feature: Feature, fitted: int) -> bool:
    """A share that was always 0 is; one that was always 1 cannot rise, and a constant size has no scale."""
    seen = feature.values[:fitted]
    if np.count_nonzero(~np.isnan(seen)) < _LEAST_FITTED:
        return False
    return bool((seen < 1).any() if feature.is_share else np.nanmin(seen) < np.nanmax(seen))
