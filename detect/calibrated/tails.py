"""How far the mean of a few scores strays, by a saddlepoint approximation to their own distribution.

For n scores with mean x and rate function I, the squared normal deviate is about 2 n I(x) + 2 c(x). That is written
here as n x^2 / v(x) + 2 c(x): v is the variance that normal scores would need to reach x as often, and the variance
of the reference can then be added to it. Neither v nor c depends on n, so each is tabulated once.
"""

from collections.abc import Callable

import numpy as np

from evalqc.detect.arrays import TINY, Codes, Floats
from evalqc.detect.parts import in_parallel

_BINS = 48  # of the histogram that stands for the scores
_HALF = 64  # entries of the table on either side of zero
_GRID = np.sign(np.arange(-_HALF, _HALF + 1)) * (np.arange(-_HALF, _HALF + 1) / _HALF) ** 2  # finest near zero
_TILTS = np.sinh(np.linspace(-1, 1, 60) * 6) / 10  # from 0.01 to 20 either way, evenly on a log scale
_LEAST_VARIANCE = 0.8  # a tail that looks lighter than this in a sample is not trusted to be
_LEAST_CORRECTION = -2.5  # c falls without limit at the largest score; this is its true value there, for z near 5


class Tails:
    """`sample_of` gives a channel's scores, and is asked only for those that are needed."""

    def __init__(self, channels: int, sample_of: Callable[[int], Floats], *, sample_size: int = 0) -> None:
        self._sample_of, self._sample_size, self._tabulated = sample_of, sample_size, set[int]()
        self.reach = np.ones(channels)  # the largest standardised score of each channel
        self.variances, self.corrections = np.ones((2, channels, len(_GRID)))

    def at(self, channel: Codes, means: Floats) -> tuple[Floats, Floats]:
        """v and c for (K, M) means in standard deviations of one score, each row in its channel."""
        new = list(set(channel.tolist()) - self._tabulated)
        in_parallel(self._add, new, cells_each=self._sample_size)
        steps = np.sqrt(np.minimum(np.abs(means) / self.reach[channel, None], 1)) * _HALF
        places = (np.copysign(steps, means) + (_HALF + 0.5)).astype(np.intp) + len(_GRID) * channel[:, None]
        return self.variances.take(places), self.corrections.take(places)

    def _add(self, channel: int) -> None:
        self.reach[channel], self.variances[channel], self.corrections[channel] = _tabulate(self._sample_of(channel))
        self._tabulated.add(channel)


def _tabulate(sample: Floats) -> tuple[float, Floats, Floats]:
    if len(sample) < 2 or (width := np.ptp(sample)) < np.sqrt(TINY):
        return 1.0, np.ones(len(_GRID)), np.zeros(len(_GRID))
    bins = ((sample - sample.min()) * ((_BINS - 0.5) / width)).astype(np.intp)
    counts = np.bincount(bins)
    points, shares = np.bincount(bins, sample)[counts > 0] / counts[counts > 0], counts[counts > 0] / len(sample)
    points -= shares @ points
    points /= np.sqrt(shares @ points**2)
    exponents = np.outer(_TILTS, points)
    largest = exponents.max(axis=1)
    tilted = shares * np.exp(exponents - largest[:, None])
    totals = tilted.sum(axis=1)
    means = tilted @ points / totals
    variances = np.maximum(tilted @ points**2 / totals - means**2, TINY)
    deviances = 2 * (_TILTS * means - np.log(totals) - largest)
    corrections = np.log(_TILTS**2 * variances / deviances) / 2
    reach = float(np.abs(points).max())
    return (
        reach,
        np.maximum(np.interp(_GRID * reach, means, means**2 / deviances), _LEAST_VARIANCE),
        np.interp(_GRID * reach, means, corrections).clip(_LEAST_CORRECTION, 0),
    )
