"""Who has moved? A subject differs from their colleagues if they have, and also if the colleagues have.

Nothing of the colleagues is taken off here. Subject i's move d, from what their own past predicts, is

    d = p + fault + error

The period's move p is seldom large. A subject is sound, or has a fault of their own, or was hit by one event that
moves everyone whom it hits by about the same. Given p and the event, the subjects are independent. So the likelihood
is a product over them, and is summed over a grid of p and of the level q of those who were hit.
"""

from typing import Any, NamedTuple

import numpy as np

from evalqc.detect.arrays import Floats, Grouping, Mask
from evalqc.detect.calibrated.evidence import SIZE_SD, since_start
from evalqc.detect.calibrated.series import Track, with_periods
from evalqc.detect.calibrated.spread import UNKNOWN, find_centres
from evalqc.detect.calibrated.story import DECISIVE, Story, left_out, site_levels
from evalqc.detect.families import EMPTY, Estimate, Sums

_OWN_FAULT = 0.05  # the prior chance that a subject has a fault of their own,
_EVENT = 0.3  # and that there was an event, which hit
_HIT = np.array([0.15, 0.4, 0.65, 0.85, 0.99])  # one of these shares of the subjects
_ALIKE = 0.1  # the standard deviation of what an event does to each, as a share of its size
_SEASONS = 1.2  # the standard deviation of p, in ordinary differences; but
_WIDE_CHANCE, _WIDE_SD = 0.02, 5.0  # with this chance it is so many times that
_BESIDE_A_STEP = 0.4  # the same, once the study's move has been told from its seasons
_SURELY_SPARED = 0.02  # whoever is called unmoved has no participant recalled
_END_OF_A_DRIFT = 0.3  # the share of its nights on which it is judged
_GRID = 33


class Moves(NamedTuple):
    """Posterior chances, by subject. They are 0 for whoever was not compared."""

    sound: Floats
    higher: Floats  # moved up, alone or in the event
    lower: Floats
    alone: Floats  # has a fault of their own

    @property
    def compared(self) -> Mask:
        return self.sound + self.higher + self.lower > 0

    def towards(self, direction: int) -> Floats:
        return self.higher if direction > 0 else self.lower

    def stayed(self, direction: int) -> Mask:
        """Surely not hit by the event, nor likely to have moved that way alone."""
        return self.compared & (1 - self.sound - self.alone < _SURELY_SPARED) & (self.towards(direction) < 1 / 2)

    def clearly(self, direction: int) -> Mask:
        return self.towards(direction) > DECISIVE / (1 + DECISIVE)


def weigh_moves(
    track: Track[Any], code: int, story: Story, night: int, among: Mask, *, is_a_step: bool = False
) -> Moves:
    """On the nights of one subject's story, in a track of one channel. `is_a_step` where that is known of the study."""
    days = track.days
    known = (days.night <= night) & ~left_out(days, story)
    during = story.covers(days.night)
    if story.is_drift:  # its first weeks show little, and are no past either
        known &= ~during | (days.night >= night - _END_OF_A_DRIFT * (night - story.began))
    now, past = _by_subject(track, known & during), _by_subject(track, known & ~during)
    among = among & (now.weights > EMPTY)
    if story.is_always and past.weights @ among < now.weights[code]:
        among &= days.homes.has_no_home[code] | (days.homes.sites.codes == days.homes.sites.codes[code])
        moves, variances = _from_the_middle(track, code, night, among)
    else:
        moves, variances = _from_their_past(track, now, past, night, among)
    among &= variances < UNKNOWN / 2
    chances = np.zeros((len(Moves._fields), days.count))
    if among.any():
        scale = (_BESIDE_A_STEP if is_a_step else _SEASONS) * track.series.ordinary.item()
        chances[:, among] = _posterior(
            moves[among], variances[among], scale, track.series.size.item(), _WIDE_CHANCE * (not is_a_step)
        )
    return Moves(*chances)


def _by_subject(track: Track[Any], chosen: Mask) -> Sums:
    """Over the chosen days, with their period put back."""
    daily, subjects = with_periods(track), Grouping(track.days.subject, track.days.count)
    return Sums._make(None if each is None else subjects.sum(each.T * chosen)[0] for each in daily)


def _from_their_past(track: Track[Any], now: Sums, past: Sums, night: int, among: Mask) -> Estimate:
    """As in `against_the_rest`: where their past is short, their colleagues' stands in."""
    series, days, spread = track.series, track.days, track.series.spread.item()
    (mean, chance), (level, variance) = track.family.estimate(now, 0, 0), track.family.estimate(past, 0, 0)
    known = (among & (past.weights > EMPTY) & (days.kind != "site"))[None]
    centres, unknown = find_centres(
        level[None], variance + spread**2, known, days.homes, track.model.options, track.family
    )
    learned = (unknown[0] + spread**2) / (unknown[0] + spread**2 + variance)
    allowed = learned * variance + series.service.item() + series.turnover[:, 0]
    return Estimate(
        mean - centres[0] - learned * (level - centres[0]), chance * series.noise[days.stops(night) - 1, 0] + allowed
    )


def _from_the_middle(track: Track[Any], code: int, night: int, among: Mask) -> Estimate:
    """Nobody has a past, so the median stands in. The study's level has half a vote, which settles a tie."""
    own = since_start(track, np.maximum(track.days.stops(night), 1), (np.zeros(1), np.zeros(1)))
    study = -site_levels(track, code)[0]
    return Estimate(own.mean[:, 0] - np.median([*own.mean[among, 0].repeat(2), study]), own.variance[:, 0])


def _posterior(moves: Floats, variances: Floats, scale: float, size: float, wide: float) -> Floats:
    """(4, subjects), as in `Moves`. Arrays are (shares hit, p, q, subjects)."""
    reach = 2 * np.sqrt(np.minimum(variances, scale**2))
    grid, step = np.linspace(min((moves - reach).min(), -scale), max((moves + reach).max(), scale), _GRID, retstep=True)
    variances, distances, events = variances + step**2 / 4, moves - grid[:, None], grid - grid[:, None]
    sound = (1 - _OWN_FAULT) * _normal(distances, variances)
    alone = _OWN_FAULT * _fault(distances, variances, size)
    hit = _normal(distances, variances + (_ALIKE * events[:, :, None]) ** 2)

    shares = np.append(0, _HIT)[:, None, None, None]
    spared = (1 - shares) * (sound + alone)[:, None]
    either = spared + shares * (hit + alone)
    sizes = _fault(events, 0, size) * step
    priors = np.array([(1 - _EVENT) / _GRID + 0 * sizes, *[_EVENT / len(_HIT) * sizes] * len(_HIT)])
    priors *= ((1 - wide) * _normal(grid, scale**2) + wide * _normal(grid, (_WIDE_SD * scale) ** 2))[:, None]
    logarithms = np.log(either).sum(axis=3) + np.log(np.maximum(priors, np.finfo(float).tiny))
    posterior = np.exp(logarithms - logarithms.max())
    each = (posterior / posterior.sum())[..., None] / either
    missed, struck = ((1 - shares) * each).sum(axis=(0, 2)), (shares * each).sum(axis=0)
    own, shared = missed * alone, struck * (hit + alone)

    def moved(sign: int) -> Floats:
        return (own * (sign * distances > 0)).sum(axis=0) + (shared * (sign * events > 0)[..., None]).sum(axis=(0, 1))

    return np.array(
        [(missed * sound).sum(axis=0), moved(1), moved(-1), own.sum(axis=0) + (struck * alone).sum(axis=(0, 1))]
    )


def _fault(sizes: Floats, variances: Floats | float, typical: float) -> Floats:
    """The density of a fault's size, either way. A gross one is its own typical size, so the tail is long."""
    usual = np.maximum(np.abs(sizes), typical)
    return _normal(usual - np.abs(sizes), variances + (SIZE_SD * usual) ** 2) / 2


def _normal(distances: Floats, variances: Floats | float) -> Floats:
    return np.exp(-(distances**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
