"""Figures that the tables show and no verdict needs: everyone's shift, its course, the spread, what is detectable."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from evalqc.detect.arrays import Codes, Floats, Grouping, ratio
from evalqc.detect.calibrated.evidence import (
    BEYOND_ORDINARY,
    SIZE_SD,
    Contrast,
    Stretches,
    against_the_rest,
    prior_of_always,
    since_start,
)
from evalqc.detect.calibrated.scores.measured import PRESSING, PRESSING_SD
from evalqc.detect.calibrated.scores.shapes import Shape
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.sizes import (
    Shift,
    contrast_since_start,
    deviates_of,
    measure_shifts,
    offset_shares,
    weighted_scores_of,
    weights_of,
)
from evalqc.detect.calibrated.spread import estimate_spread
from evalqc.detect.calibrated.steps import compared_on
from evalqc.detect.calibrated.story import Story

POWER_DEVIATE = float(ndtri(0.8))

_SAMPLE = 400  # visits on which shifts are tried
_TRIED = np.concatenate([[0], np.geomspace(0.1, 30, 14)])  # in standard deviations of one visit


def shifts_of_everyone(track: Track[Shape], night: int) -> list[list[Shift]]:
    """For each subject and channel, since the start."""
    days, visits = track.days, track.model.visits
    at = np.arange(visits.count_by(night))
    subjects = Grouping(days.subject_of_visit.codes[at], days.count)
    return measure_shifts(track, contrast_since_start(track, night), at, subjects, is_always=True)


def shifts_over_time(track: Track[Shape], story: Story, first: Codes, stop: Codes) -> list[Shift]:
    """Of a track of one channel, in each stretch, against the others over the same nights."""
    sound = against_the_rest(track, story.stretch, is_decision=False).offset
    centres = sound if track.model.visits.names["site"] and not story.is_always else track.series.centres
    zeros = np.zeros(track.series.centres.shape)
    fixed = track.series._replace(
        centres=centres + zeros, centre_variances=zeros, spread=zeros[:1], visit_variance=zeros[:1]
    )
    stretches = Stretches(first, stop, 0 * stop + story.end)
    contrast = against_the_rest(replace(track, series=fixed), stretches, is_decision=False)
    day = track.days.of_visit.codes
    at = np.flatnonzero((day >= first[0]) & (day < stop[-1]))
    period = np.searchsorted(first, day[at], side="right") - 1
    at, period = at[day[at] < stop[period]], period[day[at] < stop[period]]
    return [each[0] for each in measure_shifts(track, contrast, at, Grouping(period, len(first)), is_always=False)]


def spread_in_units(track: Track[Shape], night: int, quantile: float | None = None) -> float:
    """Of a track of one channel, whatever `spread` says: a quantile of its posterior, or what a test allows for."""
    series, own = track.series, since_start(track, np.maximum(track.days.stops(night), 1), (np.zeros(1), np.zeros(1)))
    variances, members = own.variance - series.spread**2, compared_on(track, night).T & track.members
    spread = estimate_spread(
        own.mean.T,
        variances.T,
        members,
        series.ordinary,
        track.days.homes,
        quantile=quantile,
        less_extreme=not quantile,
    ).item()
    if track.family.counts_events:
        return spread / series.visit_variance.item()
    return spread * float(track.model.residuals.units[track.channels[0].outcomes[0]])


def critical_contrasts(track: Track[Shape], contrast: Contrast, night: int, odds: float) -> Floats:
    """(subjects, channels): the contrast since the start at which its term alone would reach these `odds`."""
    priors = prior_of_always(track, np.maximum(track.days.stops(night), 1))[:, None] * [
        shape.prior for shape in track.channels
    ]
    squared, variance = np.maximum(track.series.size**2, BEYOND_ORDINARY**2 * contrast.extra), contrast.variance
    wider = variance + SIZE_SD**2 * squared
    needed = np.maximum(2 * np.log(2 * odds / priors) + np.log(wider / variance), 0)
    square, linear = 1 / variance - 1 / wider, np.sqrt(squared) / wider  # of m^2 and 2 m, in twice the log ratio
    return (np.sqrt(linear**2 + square * (squared / wider + needed)) - linear) / square


def detectable_shifts(track: Track[Shape], contrast: Contrast, critical: Floats) -> Floats:
    """(subjects, 1): the constant shift whose contrast passes `critical` four times in five, either way."""
    model, series, (shape,) = track.model, track.series, track.channels
    margin = POWER_DEVIATE * np.sqrt(np.maximum(contrast.variance - series.spread**2, 0))
    if track.family.counts_events:
        events = model.events[shape.outcomes[0]]
        usual = ratio(events.expected.sum(), events.trials.sum())
        higher, lower = (
            track.family.mean(track.family.link(usual) + sign * (critical + margin).clip(max=50)) for sign in (1, -1)
        )
        return np.maximum(higher - usual, usual - lower)
    at = np.flatnonzero(shape.applies(model.visits))
    at = at[:: -(-len(at) // _SAMPLE)]
    parts, shares, sd = deviates_of(track, at), offset_shares(track, at), np.sqrt(series.visit_variance.item())
    own = sum(0 if each.own is None else each.own * (each.gains > 0) for each, _ in parts)
    tried, shifts = sd * _TRIED, np.zeros(critical.shape)
    pressing = sd * np.maximum(PRESSING * np.sqrt(contrast.chance) / sd, PRESSING_SD)
    for sign in (1, -1):
        weighted = (weighted_scores_of(parts, own - sign * tried[:, None] * shares) * shares).sum(axis=1)
        means = np.maximum.accumulate(sign * ratio(weighted - weighted[0], (weights_of(parts) * shares**2).sum()))
        reached, pressed = (np.interp(each + margin, means, tried, right=np.inf) for each in (critical, pressing))
        shifts = np.maximum(shifts, np.minimum(reached, np.maximum(pressed, critical + margin)))
    return shifts * model.residuals.units[shape.outcomes[0]]
