"""What the patterns see of a study at a refit."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, count_in_columns, ratio
from evalqc.detect.calibrated.scores.baselines import Departures
from evalqc.detect.calibrated.scores.model import Model
from evalqc.detect.calibrated.scores.residuals import Residuals
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.descriptions.repeats import retested_outcomes
from evalqc.detect.options import Scale

Value = TypeVar("Value")

_LONG_PROFILE = 5  # so many outcomes of one quantity are made in one go, and are not looked at one by one
_LEAST_PAIRS = 10  # visits with both sides
_SAMPLE = 2000  # visits, from which the shape of a scale is taken
_FEW = 0.02  # of the values
_WIDE_RATIO = 2.0  # of the last decile to the first: below it, a share of the level is much the same as an amount


class Part(NamedTuple):
    """Some slots that are looked at together."""

    slots: Codes
    outcomes: tuple[int, ...]  # none for all
    words: str  # such as ` of weight`; empty for all
    portion: float


class PatternView:
    """Whatever is estimated rests on the first `fitted` visits. The `slots` are those of measured outcomes."""

    def __init__(self, model: Model, visits: Visits | None = None) -> None:
        """`visits` are the model's own with other values, to see what would then be found."""
        self.model, self.history, self.visits = model, model.history, visits or model.visits
        self.fitted, self.values, self.present = model.covariates.fitted, self.visits.values, self.visits.present
        self.slots = np.flatnonzero(model.usable & ~np.isin(self.visits.slot_outcome, list(model.events)))
        self.outcomes: list[int] = np.unique(self.visits.slot_outcome[self.slots]).tolist()
        self.sampled = slice(0, self.fitted, max(self.fitted // _SAMPLE, 1))
        self._shared: dict[Any, Any] = {}

    def shared(self, compute: Callable[["PatternView"], Value]) -> Value:
        """What several patterns need is computed once."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        return self._shared[compute]

    def scale_of(self, outcome: int) -> Scale:
        return self.model.options.scale_of(self.visits.outcomes[outcome])

    def on_side(self, side: int) -> str:
        """Such as ` in the left ear`; empty for -1."""
        if side < 0:
            return ""
        name, word = self.visits.sides[side], self.model.options.side_word
        return f" in the {name} {word}" if word else f" on the {name} side"

    def slots_of(self, outcome: int) -> Codes:
        return self.slots[self.visits.slot_outcome[self.slots] == outcome]

    @cached_property
    def sides(self) -> list[int]:
        """-1 stands for none."""
        return np.unique(self.visits.slot_side[self.slots]).tolist()

    @cached_property
    def pairs(self) -> Codes:
        """(pairs, 2): the slots of each outcome that has exactly two sides."""
        sided = (slots[self.visits.slot_side[slots] >= 0] for slots in map(self.slots_of, self.outcomes))
        pairs = [
            pair
            for pair in sided
            if len(pair) == 2 and self.present[pair, : self.fitted].all(axis=0).sum() >= _LEAST_PAIRS
        ]
        return np.array(pairs, dtype=np.intp).reshape(-1, 2)

    @cached_property
    def retests(self) -> Codes:
        """(pairs, 2): the slots of outcomes called like `1 kHz` and `1 kHz retest`."""
        visits, tests = self.visits, retested_outcomes(self.visits.outcomes)
        slots = {(visits.outcomes[visits.slot_outcome[slot]], visits.slot_side[slot]): slot for slot in self.slots}
        pairs = [(slots.get((tests.get(name, ""), side)), slot) for (name, side), slot in slots.items()]
        return np.array([pair for pair in pairs if pair[0] is not None], dtype=np.intp).reshape(-1, 2)

    @cached_property
    def is_one_procedure(self) -> bool:
        return len(self.outcomes) == 1 or (self.model.residuals.is_profile and len(self.outcomes) >= _LONG_PROFILE)

    def parts(self, *, with_events: bool = False, each_outcome: bool = False) -> Iterator[Part]:
        """All slots together; then each outcome, if that is asked for or they are not all one procedure."""
        slots = np.flatnonzero(self.model.usable) if with_events else self.slots
        outcomes = np.unique(self.visits.slot_outcome[slots]).tolist()
        if outcomes:
            yield Part(slots, tuple(outcomes) if len(outcomes) == 1 else (), "", 1.0)
        each_outcome |= not self.is_one_procedure or outcomes != self.outcomes
        for outcome in outcomes if each_outcome and len(outcomes) > 1 else ():
            chosen = slots[self.visits.slot_outcome[slots] == outcome]
            yield Part(chosen, (outcome,), f" of {self.visits.outcomes[outcome]}", 1 / len(outcomes))

    def procedures(self) -> Iterator[Part]:
        """All slots together if they are one procedure, and otherwise each outcome."""
        return (part for part in self.parts() if part.words or self.is_one_procedure)

    def scales(self) -> Iterator[Part]:
        """All slots together if they are of one quantity and their values overlap; and each outcome, as in `parts`."""
        return (part for part in self.parts(each_outcome=not self._is_one_scale) if part.outcomes or self._is_one_scale)

    @cached_property
    def _is_one_scale(self) -> bool:
        samples = filter(len, (self.sample_of(self.slots_of(outcome)) for outcome in self.outcomes))
        lows, highs = np.reshape([np.quantile(each, (0.1, 0.9)) for each in samples], (-1, 2)).T
        return self.model.residuals.is_profile and bool(lows.max(initial=-np.inf) < highs.min(initial=np.inf))

    def sample_of(self, slots: Codes) -> Floats:
        """Some of their values, in order of size."""
        values = self.values[slots, self.sampled]
        return np.sort(values[~np.isnan(values)])

    def grows_with_level(self, slots: Codes) -> bool:
        """Whether their scatter does, as with most laboratory results: they are positive, wide and skewed upwards."""
        values = self.sample_of(slots)
        least, low, median, high = np.quantile(values, (_FEW, 0.1, 0.5, 0.9)) if len(values) else np.zeros(4)
        # The median is nearer to the deciles' geometric mean than to their plain one.
        return bool(least > 0 and high > _WIDE_RATIO * low and 2 * median < np.sqrt(low * high) + (low + high) / 2)

    def residuals_of(self, slots: Codes) -> Floats:
        """(slots, visits): the values less what the covariates and the site predict, in the outcome's units."""
        return self._in_units(self.model.residuals, slots, slice(None))

    def departures_of(self, slots: Codes, at: slice = slice(None)) -> Floats:
        """The same, less what the participant's other visits predict."""
        measured = self.model.measured
        return self._in_units(measured.departures if measured else self.model.residuals, slots, at)

    def _in_units(self, cells: Residuals | Departures, slots: Codes, at: slice) -> Floats:
        values = cells.values[slots, at] * self.model.residuals.units[self.visits.slot_outcome[slots], None]
        if self.visits is not self.model.visits:
            values += self.values[slots, at] - self.model.visits.values[slots, at]
        return np.where(cells.present[slots, at], values, np.nan)

    def least_of(self, slots: Codes) -> float:
        """Their lowest value, but for a few."""
        return float(np.quantile(self.sample_of(slots), _FEW))

    def level_of(self, slots: Codes) -> Floats | float:
        """(visits,): what is predicted of them if their scatter grows with it, and otherwise 1."""
        if not self.grows_with_level(slots):
            return 1.0
        return np.fmax(mean_of_known(self.values[slots] - self.departures_of(slots)), self.least_of(slots))

    def until_first_shown(self, values: Floats) -> Floats:
        """Of a feature: NaN at a participant's visits after the first that showed it."""
        if self.history is None:
            return values
        return np.where(self.history.of_participant.earlier(values > 0) > 0, np.nan, values)

    def with_visits_left_out(self, left_out: Mask, at: Codes) -> Floats:
        return np.where(left_out[at], np.nan, self.values[:, at])

    def usual_count(self, slots: Codes) -> float:
        """How many of these slots a visit that has any usually has."""
        counts = count_in_columns(self.present[slots, : self.fitted])
        return float(np.median(counts[counts > 0])) if counts.any() else 0.0


def typical_share(visits: Visits, shares: Floats, at: Codes) -> float:
    """The median evaluator's among those visits, which one large evaluator cannot drag."""
    at = at[~np.isnan(shares[at])]
    counts, totals = (np.bincount(visits.evaluator[at], each) for each in (None, shares[at]))
    return float(np.median(totals[counts > 0] / counts[counts > 0])) if len(at) else 0.0


def where_applicable(values: Floats | Mask, applies: Mask) -> Floats:
    return np.where(applies, values, np.nan)


def mean_of_known(values: Floats) -> Floats:
    """Of each column; NaN where it has no value."""
    known = ~np.isnan(values)
    counts = count_in_columns(known)
    return where_applicable(ratio(np.where(known, values, 0).sum(axis=0), counts), counts > 0)
