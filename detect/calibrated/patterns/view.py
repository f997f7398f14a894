"""What the patterns see of a study at a checkpoint."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, count_in_columns
from evalqc.detect.calibrated.baselines import History
from evalqc.detect.calibrated.shift_model import ShiftModel
from evalqc.detect.options import Options, Scale
from evalqc.detect.remembering import Remembering

_LONG_PROFILE = 5  # so many outcomes of one quantity are made in one go, and are not looked at one by one


class Part(NamedTuple):
    """Some slots that are looked at together."""

    slots: Codes
    outcomes: tuple[int, ...]  # none for all
    words: str  # such as ` of weight`; empty for all
    portion: float


class PatternView(Remembering):
    """Arrays end with the last visit of the nights in hand; whatever is estimated rests on the first `fitted`."""

    def __init__(self, model: ShiftModel, history: History | None, options: Options) -> None:
        self.model, self.history, self.visits = model, history, model.covariates.visits
        self.fitted, self.size = model.covariates.fitted, model.covariates.size
        self.values, self.present = self.visits.values[:, : self.size], self.visits.present[:, : self.size]
        self.slots = np.flatnonzero(model.usable[model.is_slot])
        self.outcomes: list[int] = np.unique(self.visits.slot_outcome[self.slots]).tolist()
        self._options = options

    def scale_of(self, outcome: int) -> Scale:
        return self._options.scale_of(self.visits.outcomes[outcome])

    def on_side(self, side: int) -> str:
        """Such as ` in the left ear`; empty for -1."""
        if side < 0:
            return ""
        name, word = self.visits.sides[side], self._options.side_word
        return f" in the {name} {word}" if word else f" on the {name} side"

    def slots_of(self, outcome: int) -> Codes:
        return self.slots[self.visits.slot_outcome[self.slots] == outcome]

    @cached_property
    def sides(self) -> list[int]:
        """-1 stands for none."""
        return np.unique(self.visits.slot_side[self.slots]).tolist()

    @cached_property
    def is_one_procedure(self) -> bool:
        return len(self.outcomes) == 1 or (self.model.is_profile and len(self.outcomes) >= _LONG_PROFILE)

    def parts(self) -> Iterator[Part]:
        """All slots together; then each outcome, unless they are all one procedure."""
        yield Part(self.slots, (), "", 1.0)
        for outcome in () if self.is_one_procedure else self.outcomes:
            yield Part(
                self.slots_of(outcome), (outcome,), f" of {self.visits.outcomes[outcome]}", 1 / len(self.outcomes)
            )

    def usual_count(self, slots: Codes) -> float:
        """How many of these slots a visit that has any usually has."""
        counts = count_in_columns(self.present[slots, : self.fitted])
        return float(np.median(counts[counts > 0])) if counts.any() else 0.0


def where_applicable(values: Floats | Mask, applies: Mask) -> Floats:
    return np.where(applies, values, np.nan)
