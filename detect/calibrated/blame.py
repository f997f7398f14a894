"""Whether a shift follows the person or the device: which of the two sets of visits explains it better."""

from typing import Literal, NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.calibrated.scores import Scores
from evalqc.detect.calibrated.visits import Kind, Subject

Follows = Literal["person", "device", "inseparable"]

_DECISIVE = 4.0  # twice the log likelihood ratio
_MAIN_USER = 0.75  # with this share of a device's visits, one evaluator answers for it unless the evidence is decisive


class Blame(NamedTuple):
    subject: Subject
    follows: Follows | None


def blame(scores: Scores, suspect: Subject, channel: int, start: int, without: Mask | None = None) -> Blame:
    """Weigh the suspect against the best of their devices, or of its users, from the night `start` on.

    Visits that are not known yet, or already explained, are given in `without`.
    """
    visits, series = scores.visits, scores.series[channel]
    if not visits.devices:
        return Blame(suspect, None)
    weights = series.weights * (visits.night[: len(scores)] >= start)
    if without is not None:
        weights = weights * ~without
    other: Kind = "device" if suspect.kind == "evaluator" else "evaluator"
    own, theirs = visits.codes(suspect.kind)[: len(scores)], visits.codes(other)[: len(scores)]
    together = (own == suspect.code) & (theirs >= 0) & (weights > 0)
    if not together.any():
        return Blame(suspect, None)
    deviate = _deviates(own, series.scores, weights)[suspect.code]
    rivals = np.unique(theirs[together])
    deviates = _deviates(theirs, series.scores, weights)[rivals] * np.sign(deviate)
    rival = Subject(other, int(rivals[deviates.argmax()]))
    lead = deviate**2 - max(deviates.max(), 0) ** 2
    person, device, for_device = (suspect, rival, -lead) if other == "device" else (rival, suspect, lead)
    if abs(for_device) > _DECISIVE:
        return Blame(device, "device") if for_device > 0 else Blame(person, "person")
    on_device = weights * visits.of(device)[: len(scores)]
    widely_used = on_device @ visits.of(person)[: len(scores)] < _MAIN_USER * on_device.sum()
    return Blame(device if widely_used and for_device > 0 else person, "inseparable")


def _deviates(codes: Codes, scores: Floats, weights: Floats) -> Floats:
    """Each subject's visits against all the others, as a normal deviate."""
    total = weights.sum()
    own = np.bincount(codes + 1, weights)[1:]
    excess = np.bincount(codes + 1, weights * (scores - weights @ scores / total))[1:]
    return excess / np.sqrt(np.maximum(own * (1 - own / total), 1e-9))
