"""How well repeated measurements agree.

A set is the readings of one thing: one outcome on one side of one participant. With g sets, of sizes n_i and means m_i,
N readings in all and a grand mean m, a one-way analysis of variance gives

    W = sum of (reading - m_i)^2 / (N - g)         B = sum of n_i (m_i - m)^2 / (g - 1)
    within-person SD = sqrt(W)                     ICC = (B - W) / (B + (n_0 - 1) W)

where n_0 = (N - sum of n_i^2 / N) / (g - 1), which is n for sets of equal size. For pairs, sqrt(W) is the technical
error of measurement, sqrt(sum of d^2 / 2g). The ICC is Shrout and Fleiss's ICC(1,1).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Floats, distinct_members, stable_order, sums
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.descriptions.repeats import retested_outcomes, side_stem
from evalqc.detect.descriptions.subjects import FEWEST_PARTICIPANTS, subject_column, subjects_by_kind
from evalqc.detect.options import Options

SAME_VISIT, NEXT_VISIT = "same visit", "next visit"

_ROUNDING = 1e-9  # so that 0.4 - 0.3 is within 0.1


class _Sets(NamedTuple):
    """Each has two readings or more."""

    first_visit: Codes
    last_visit: Codes
    size: Floats
    mean: Floats
    squares: Floats  # about its mean
    close: Floats  # how many of its pairs of successive readings are within the limit


def agreement_frames(visits: Visits, options: Options) -> Iterator[pd.DataFrame]:
    by_participant = stable_order(visits.participant)  # and then by time
    has_returns = bool((np.diff(visits.participant[by_participant]) == 0).any())
    for outcome, things in _slots_by_thing(visits).items():
        scale = options.scale_of(outcome)
        if scale.kind:  # an event is not measured twice
            continue
        limit = next((each for each in (scale.agreement_limit, scale.step) if each is not None), np.nan)
        repeats = {
            SAME_VISIT: [_within_visits(visits, slots, limit) for slots in things if len(slots) > 1 or visits.repeats],
            NEXT_VISIT: [_between_visits(visits, slots[0], by_participant, limit) for slots in things if has_returns],
        }
        for repeat, parts in repeats.items():
            if parts:
                frames = _by_subject(visits, _Sets(*map(np.concatenate, zip(*parts, strict=True))))
                for frame in frames:
                    share = frame["share_within"] if np.isfinite(limit) else np.nan
                    yield frame.assign(outcome=outcome, repeat=repeat, limit=limit, share_within=share)


def _slots_by_thing(visits: Visits) -> dict[str, list[list[int]]]:
    """For each outcome that is no retest: the slots that are readings of one thing, a retest's last."""
    tests = retested_outcomes(visits.outcomes)
    things: dict[str, dict[str, list[int]]] = {name: {} for name in visits.outcomes if name not in tests}
    names = [visits.outcomes[outcome] for outcome in visits.slot_outcome]
    for slot in sorted(range(len(names)), key=lambda slot: names[slot] in tests):
        stem = side_stem(visits.sides[visits.slot_side[slot]]) if visits.slot_side[slot] >= 0 else ""
        things.setdefault(tests.get(names[slot], names[slot]), {}).setdefault(stem, []).append(slot)
    return {name: list(slots.values()) for name, slots in things.items()}


def _readings(visits: Visits, slot: int) -> tuple[Codes, Floats]:
    """Their visits and values. A stand-in for no response is no reading.

    Rows that a covariate tells apart, such as air and bone conduction, are no repeats, and their mean is taken.
    """
    if (repeats := visits.repeats) and visits.cell_covariates is None:
        at, values = repeats.visit[repeats.slot == slot], repeats.values[repeats.slot == slot]
    else:
        at = np.flatnonzero(visits.present[slot])
        values = visits.values[slot, at]
    is_measured = ~visits.censored[slot, at]
    return at[is_measured], values[is_measured]


def _within_visits(visits: Visits, slots: list[int], limit: float) -> _Sets:
    at, values = map(np.concatenate, zip(*(_readings(visits, slot) for slot in slots), strict=True))
    order = np.argsort(at, kind="stable")
    at, values, count = at[order], values[order], len(visits)
    size = np.bincount(at, minlength=count).astype(np.float64)
    mean = sums(at, values, count) / np.maximum(size, 1)
    is_close = (np.diff(at) == 0) & _is_within(np.diff(values), limit)
    squares, close = sums(at, (values - mean[at]) ** 2, count), sums(at[1:], is_close.astype(np.float64), count)
    repeated = np.flatnonzero(size > 1)
    return _Sets(repeated, repeated, size[repeated], mean[repeated], squares[repeated], close[repeated])


def _between_visits(visits: Visits, slot: int, by_participant: Codes, limit: float) -> _Sets:
    """The first readings of each two successive visits of a participant."""
    at, values = _readings(visits, slot)
    first_reading = np.full(len(visits), np.nan)
    first_reading[at[::-1]] = values[::-1]
    measured = by_participant[~np.isnan(first_reading[by_participant])]
    is_return = np.diff(visits.participant[measured]) == 0
    earlier, later = measured[:-1][is_return], measured[1:][is_return]
    difference = first_reading[later] - first_reading[earlier]
    mean, close = first_reading[earlier] + difference / 2, _is_within(difference, limit).astype(np.float64)
    return _Sets(earlier, later, np.full(len(later), 2.0), mean, difference**2 / 2, close)


def _is_within(differences: Floats, limit: float) -> np.ndarray:
    return np.abs(differences) <= limit * (1 + _ROUNDING)


def _by_subject(visits: Visits, sets: _Sets) -> Iterator[pd.DataFrame]:
    """A set of two visits counts for the subjects of both."""
    for kind, codes, count in subjects_by_kind(visits):
        first, last = codes[sets.first_visit], codes[sets.last_visit]
        own, shared = np.flatnonzero(last >= 0), np.flatnonzero((first != last) & (first >= 0))
        chosen, subject = np.concatenate([own, shared]), np.concatenate([last[own], first[shared]])
        theirs = _Sets(*(field[chosen] for field in sets))
        participants = distinct_members(subject, visits.participant[theirs.last_visit], count)
        columns = subject_column(visits, kind, np.arange(count)) | _analyse_variance(theirs, subject, count)
        if (is_shown := participants >= FEWEST_PARTICIPANTS).any():
            yield pd.DataFrame(columns | {"participants": participants})[is_shown]


def _analyse_variance(sets: _Sets, subject: Codes, count: int) -> dict[str, np.ndarray]:
    def total(values: Floats) -> Floats:
        return sums(subject, values, count)

    groups, readings = np.bincount(subject, minlength=count), total(sets.size)
    pairs = readings - groups
    with np.errstate(divide="ignore", invalid="ignore"):
        grand_mean = total(sets.size * sets.mean) / readings
        within = total(sets.squares) / pairs
        between = total(sets.size * (sets.mean - grand_mean[subject]) ** 2) / (groups - 1)
        typical_size = (readings - total(sets.size**2) / readings) / (groups - 1)
        return {
            "pairs": pairs.astype(np.int64),
            "share_within": total(sets.close) / pairs,
            "within_sd": np.sqrt(within),
            "icc": (between - within) / (between + (typical_size - 1) * within),
        }
