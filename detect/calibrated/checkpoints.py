"""The nights on which the model is refitted. Each follows from the visits up to it, and from nothing later."""

from functools import partial

import numpy as np

from evalqc.detect.arrays import Codes, combined, is_first
from evalqc.detect.calibrated.baselines import history_of
from evalqc.detect.calibrated.regression import LEAST_IN_GROUP
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.parts import by_rows

_STUDY_GROWTH = 1.5  # between two refits the study grows by at most this factor,
_PART_GROWTH = 3.0  # any part of it (a slot, a site, a category's level, a visit number) by at most this,
_LONGEST_WAIT = np.timedelta64(90, "D")  # and at most this time passes


def checkpoints_of(visits: Visits) -> Codes:
    return visits.remember("checkpoints", lambda: _choose(visits))


def checkpoint_before(visits: Visits, night: int) -> int:
    checkpoints = checkpoints_of(visits)
    return int(checkpoints[np.searchsorted(checkpoints, night, side="right") - 1])


def devices_shared_from(visits: Visits) -> int:
    """The first night on which evaluators and devices are not paired one to one; past the last if there is none."""

    def find() -> int:
        known = np.flatnonzero(visits.codes["device"] >= 0)
        evaluator, device = visits.evaluator[known], visits.codes["device"][known]
        broken = is_first(combined(evaluator, device)) & ~(is_first(evaluator) & is_first(device))
        return int(visits.night[known[broken.argmax()]]) if broken.any() else len(visits.dates)

    return visits.remember("devices shared", find)


def _choose(visits: Visits) -> Codes:
    chosen = [0]
    if len(visits.dates) > 1:
        study, parts, shared = visits.counts_before[1:], _running_sizes(visits), devices_shared_from(visits)
        for night in range(1, len(visits.dates)):
            last = chosen[-1]
            if (
                study[night] >= _STUDY_GROWTH * study[last]
                or night == shared
                or not visits.dates[night] - visits.dates[last] < _LONGEST_WAIT
                or ((parts[night] >= _PART_GROWTH * parts[last]) & (parts[night] >= LEAST_IN_GROUP)).any()
            ):
                chosen.append(night)
    return np.array(chosen)


def _running_sizes(visits: Visits) -> Codes:
    """(nights, parts): how many visits each part had by then."""
    nights, history = len(visits.dates), history_of(visits, len(visits))
    by_night = partial(np.add.reduceat, indices=visits.counts_before[:-1], axis=1, dtype=np.intp)
    sizes = [by_rows(by_night, visits.present.shape, visits.present).T]
    for level in (
        *visits.levels,
        visits.codes["site"] + 1,
        *([history.number, history.has_peers.astype(np.intp)] if history else []),
    ):
        width = int(level.max()) + 1
        sizes.append(np.bincount(visits.night * width + level, minlength=nights * width).reshape(nights, width))
    return np.hstack(sizes).cumsum(axis=0)
