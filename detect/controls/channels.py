"""The series that are tested for a small shift: a device's mean over the slots of each shape."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.calibrated.scores.shapes import list_shapes
from evalqc.detect.controls.checks import Slots
from evalqc.detect.controls.protocol import Protocol
from evalqc.detect.families import MEASURED


@dataclass(frozen=True)
class Channels:
    members: Mask  # (slots, channels)
    prior: Floats
    min_shift: Floats

    @classmethod
    def of(cls, slots: Slots, protocol: Protocol) -> Self:
        """The shapes and their priors are those of the rule for participants."""
        every, bands = np.ones(len(slots), bool), protocol.bands
        shapes = list_shapes(
            slots,
            every,
            every,
            dict.fromkeys(range(len(slots.outcomes)), MEASURED),
            is_profile=is_one_quantity(protocol),
            bands=[tuple(at for at, name in enumerate(slots.outcomes) if name in band) for band in bands],
        )
        priors: dict[tuple[bool, ...], float] = defaultdict(float)
        for shape in shapes:
            priors[tuple(shape.slots(slots))] += shape.prior
        members = np.array(list(priors)).T
        min_shifts = np.array([protocol.scales[slots.outcome_of(slot)].min_shift for slot in members.argmax(axis=0)])
        return cls(members, np.array(list(priors.values())), min_shifts)

    def within(self, slots: Mask) -> "Channels":
        """For a device that is checked in these slots alone."""
        members = self.members & slots[:, None]
        kept = np.flatnonzero(members.any(axis=0))
        return Channels(members, self.prior / self.prior[kept].sum(), self.min_shift).take(kept)

    def take(self, chosen: Codes) -> "Channels":
        return Channels(self.members[:, chosen], self.prior[chosen], self.min_shift[chosen])

    @property
    def weights(self) -> Floats:
        return self.members / self.members.sum(axis=0)


def is_one_quantity(protocol: Protocol) -> bool:
    """Whether the outcomes can be averaged: they share a unit or, where none is given, a smallest shift."""
    (unit, min_shift), *others = {(scale.unit, scale.min_shift) for scale in protocol.scales.values()}
    return not others and bool(unit or min_shift)
