"""A device's readings in each slot, beside what its series' first checks showed."""

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.controls.checks import Checks, count_before

REFERENCES = np.array([3, 4, 6, 9, 13, 20, 30, 45, 60])  # first checks: the most of these that a series has had
WILD = 6  # a reading so many times further off than usual is a slip of the pen

_REFERENCE_AFTER = np.searchsorted(REFERENCES, np.arange(REFERENCES[-1] + 1), side="right")  # so many checks


class Levels:
    """The arrays are (checks, slots). `steps` are those of the grid on which each slot is read."""

    def __init__(self, checks: Checks, values: Floats, steps: Floats) -> None:
        self.checks, self.steps, self.present = checks, steps, ~np.isnan(values)
        self.earlier = count_before(self.present, checks.opening)
        self.values = _filled_and_centred(values, self.present, self.earlier, checks)
        first = checks.first_readings(np.where(self.present, self.values, np.nan), self.earlier, REFERENCES[-1])
        tamed = [_tamed(first[..., :count], steps) for count in REFERENCES]
        means = np.stack([np.zeros(first.shape[:2]), *(each.mean(axis=-1) for each in tamed)], axis=-1)
        place = _REFERENCE_AFTER[np.minimum(self.earlier, REFERENCES[-1])]
        self.reference = checks.look_up(means, place)  # the mean of the first checks, from those before each
        self.known = np.append(0.0, REFERENCES)[place]  # and how many they are
        self.first_variance = np.nan_to_num(tamed[-1].var(axis=-1))  # (series, slots), once there is a whole reference


def _filled_and_centred(values: Floats, present: Mask, earlier: Codes, checks: Checks) -> Floats:
    """Less the first reading of their series. A missing one is taken to be as the one before it."""
    if present.all():
        return values - values.take(checks.opening, axis=0)
    rows, columns = np.arange(len(values))[:, None], np.arange(values.shape[1])
    latest, first = (np.maximum.accumulate(rows * each, axis=0) for each in (present, present & (earlier == 0)))
    return np.where(present | (earlier > 0), values[latest, columns] - values[first, columns], 0)


def _tamed(readings: Floats, steps: Floats) -> Floats:
    """Along the last axis, cut down to WILD median distances from the median, or as many steps."""
    half = readings.shape[-1] // 2
    middle = np.sort(readings)[..., half, None]
    limit = WILD * np.maximum(np.sort(np.abs(readings - middle))[..., half, None], steps[:, None])
    return np.minimum(np.maximum(readings, middle - limit), middle + limit)
