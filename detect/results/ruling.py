"""The calibrated rule on a study's last night, with the series that the tables are read from."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from evalqc.detect.arrays import Floats, Mask
from evalqc.detect.calibrated.attribution import Inquiry
from evalqc.detect.calibrated.days import subjects_needed
from evalqc.detect.calibrated.finding import measuring_shapes
from evalqc.detect.calibrated.rule import Judgement, RuleInForce, judge, model_on, rule_under
from evalqc.detect.calibrated.scores.model import NO_MEASUREMENT
from evalqc.detect.calibrated.scores.shapes import Shape, outcome_shapes
from evalqc.detect.calibrated.search import (
    Search,
    Tracks,
    stepwise_alpha,
    threshold_of,
    track_of,
    track_some,
)
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.steps import Step, compared_on, from_the_others, take_steps
from evalqc.detect.calibrated.visits import SubjectKind, Subjects, Visits
from evalqc.detect.options import Options
from evalqc.detect.results.measures import critical_contrasts, detectable_shifts
from evalqc.detect.sidak import sidak
from evalqc.detect.untestable import UntestableError


class Ruling:
    """`rule` is None while no outcome has scores."""

    def __init__(self, visits: Visits, options: Options) -> None:
        self.visits, self.options, self.night = visits, options, visits.last_night
        self.rule: RuleInForce | None = None
        self._reasons = dict.fromkeys(range(len(visits.outcomes)), NO_MEASUREMENT)
        self._steps: dict[tuple[int, bool], list[Step]] = {}
        try:
            if len(visits):
                model = model_on(visits, self.night, options)
                self.rule, self._reasons = rule_under(model) if model.shapes else None, model.reasons
        except UntestableError as error:
            self._reasons = dict.fromkeys(self._reasons, str(error))

    @cached_property
    def judgement(self) -> Judgement:
        return judge(self.rule, self.night) if self.rule else Judgement([], [], Inquiry([], {}, []))

    @property
    def search(self) -> Search[Shape] | None:
        return self.rule.shifts if self.rule else None

    def measuring(self, kind: SubjectKind, apart: Subjects) -> list[Track[Shape]]:
        """With each outcome and each slot by itself among their channels."""
        return self.search.measure(apart, measuring_shapes(self.search.model))[kind] if self.search else []

    def level(self, outcome: int, kind: SubjectKind = "evaluator") -> Track[Shape] | None:
        """The track of an outcome by itself, with nobody set apart; None if it has no scores."""
        shape = Shape((outcome,), is_plain=True)
        if not self.search or shape not in self.search.channels:
            return None
        return track_of((self.search.track() if "judgement" in vars(self) else self._levels)[kind], shape)

    @cached_property
    def _levels(self) -> Tracks[Shape]:
        """For whoever asks only what can be tested, which needs no other shape."""
        return track_some(self.tested, frozenset(), outcome_shapes(self.tested.channels))

    def is_compared_since_start(self, outcome: int) -> Mask:
        """For each evaluator: testable, and not alone at their site."""
        if (track := self.level(outcome)) is None:
            return np.zeros(len(self.visits.evaluators), dtype=bool)
        compared = compared_on(track, self.night)[:, 0]
        return (compared & (track.days.homes.total(compared) > 1))[:-1]

    @property
    def tested(self) -> Search[Shape]:
        if self.search is None:
            raise UntestableError("No outcome could be tested.")
        return self.search

    def _level(self, outcome: int) -> Track[Shape]:
        return track_of(self.tested.track()["evaluator"], Shape((outcome,), is_plain=True))

    def steps(self, outcome: int, *, one_look: bool = False) -> list[Step]:
        """Every step on the outcome by itself, also those that a decision had no need to take."""
        if (outcome, one_look) not in self._steps:
            track, alpha = self._level(outcome), self.options.alpha
            threshold = partial(sidak, alpha=alpha) if one_look else self._critical(track)
            self._steps[outcome, one_look] = take_steps(track, self.night, threshold, to_the_end=True)
        return self._steps[outcome, one_look]

    def detectable_shifts(self, outcome: int) -> Floats:
        """By evaluator: the least of a shift in this outcome alone that either of its shapes would show."""
        shapes = [shape for shape in self.tested.channels if shape.outcomes == (outcome,) and shape.side is None]
        found = []
        for track in (track_of(self.tested.track()["evaluator"], shape) for shape in shapes):
            members = compared_on(track, self.night)
            contrast = from_the_others(track, self.night, members)
            critical = np.sqrt(np.c_[self._critical(track)(max(int(members.sum()), 1))] * contrast.variance)
            found.append(detectable_shifts(track, contrast, critical)[:, 0])
        return np.min(found, axis=0)

    def _critical(self, track: Track[Shape]) -> Callable[[int], Floats]:
        """What the squared deviate since the start has to exceed in the test in force, given the candidates left."""
        search, (shape,) = self.tested, track.channels
        if shape in search.stepwise:
            return partial(sidak, alpha=stepwise_alpha(search, shape, "evaluator"))
        odds = threshold_of(search, search.track()["evaluator"]) / search.share_of("evaluator")
        contrast = from_the_others(track, self.night, compared_on(track, self.night))
        by_evaluator = (critical_contrasts(track, contrast, self.night, odds) ** 2 / contrast.variance)[:, 0]
        return lambda candidates: by_evaluator

    def reason(self, outcome: int, by_the_paper: Callable[[int], str | None]) -> str | None:
        """Why the outcome cannot be tested."""
        if (track := self.level(outcome)) is None:
            return self._reasons[outcome]
        if compared_on(track, self.night).any():
            if self.night > 0 or self.is_compared_since_start(outcome).any():
                return None
            return "No site has two evaluators to compare, and there are no dates to show a change. Leave `site` out."
        visits, options, needed = self.visits, self.options, subjects_needed("evaluator", self.options)
        enough = (
            visits.caseloads(visits.present[visits.slot_outcome == outcome].any(axis=0)) >= options.min_participants
        )
        if enough.sum() < needed:
            purpose = ' for spread = "random"' if options.spread == "random" else ""
            return (
                f"There are too few evaluators to compare: {enough.sum()} with at least "
                f"{options.min_participants} participants, where {needed} are needed{purpose}."
            )
        if (enough & track.days.is_separable[track.days.stops(self.night)[:-1] - 1]).sum() < needed:
            return by_the_paper(outcome) or "The covariates cannot be told apart from the evaluators. Use fewer."
        return "There are too few measurements to estimate their ordinary scatter."
