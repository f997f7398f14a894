"""Running sums of the scores for each subject of one kind: any stretch of nights costs one subtraction."""

import copy
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, ratio
from evalqc.detect.calibrated.baselines import Sequences
from evalqc.detect.calibrated.channels import Scores
from evalqc.detect.calibrated.clustering import Weighed, independent_weights, weigh
from evalqc.detect.calibrated.periods import Periods
from evalqc.detect.calibrated.spread import PRIOR_SCALE, UPPER, estimate_spread
from evalqc.detect.calibrated.tails import Tails
from evalqc.detect.parts import by_rows, in_row_parts
from evalqc.detect.remembering import Remembering
from evalqc.study.subject import Kind

_BATCH_DOUBT = 2.0  # the prior's variance for a batch, over that for a subject


class Sums(NamedTuple):
    """Each has the shape (..., channels, subjects). With u a score, w its weight and h its steady part:"""

    weights: Floats  # w
    scores: Floats  # w u
    squares: Floats  # w u^2
    visits: Floats  # what they count for
    participants: Floats
    expected: Floats  # w times what was taken off the score
    showing: Floats  # w h
    steady_weights: Floats  # w h^2
    steady_scores: Floats  # w h u

    def take(self, *at: Codes | slice | int) -> "Sums":
        taken = {id(field): field[at] for field in {id(field): field for field in self}.values()}
        return Sums(*(taken[id(field)] for field in self))


class Tallies(Remembering):
    def __init__(self, scores: Scores, periods: Periods, kind: Kind, counted: Mask, members: Mask) -> None:
        """Only the visits that are `counted` add up, and only the subjects that are `members` are a reference."""
        visits = scores.covariates.visits
        self.scores, self.kind, self.members, self.periods = scores, kind, members, periods
        self.codes = np.maximum(visits.codes[kind][: len(scores)], 0)
        self.counted = counted & (visits.codes[kind][: len(scores)] >= 0)
        self.usual = self.counted & members[self.codes]
        self.weighed = weigh(scores, periods, kind, self.counted, self.usual)
        self._summed: list[tuple[Codes, Sums]] = []  # the first answer of `before`, which copies share

    def __len__(self) -> int:
        return len(self.members)

    def values(self, channels: slice | int = slice(None), at: Codes | slice = slice(None)) -> Floats:
        """The scores as they are summed: less the period's level, and what is known of the batch."""
        values = self.scores.values[channels, at] - self.periods[channels].of(at)
        return values if self.weighed.learned is None else values - self.weighed.learned[channels, at]

    def before(self, nights: Codes) -> Sums:
        """Over all that came before each of these nights, which must rise: (nights, channels, subjects)."""
        for known, sums in self._summed:
            if np.isin(nights, known).all():
                first = int(np.searchsorted(known, nights[0]))
                is_all_the_rest = len(nights) == len(known) - first  # which needs no copy
                return sums.take(slice(first, None) if is_all_the_rest else np.searchsorted(known, nights))
        cuts = np.union1d(nights, [0])
        add_up = partial(self._add_up, self._by_stretch(cuts), self._returns)
        fields = by_rows(add_up, self.scores.values.shape, self.scores, self.periods, self.weighed)
        fields = tuple(np.ascontiguousarray(field.swapaxes(0, 1)) for field in fields)
        for field in fields:
            _accumulate(field)
        sums = Sums._make((*fields, fields[0], *fields[:2]) if self.weighed.steady is None else fields)
        if not self._summed:
            self._summed.append((cuts, sums))
        return sums if nights[0] == 0 else sums.take(slice(1, None))

    def among(self, members: Mask) -> "Tallies":
        """The same sums, with fewer subjects as the reference."""
        other = copy.copy(self)
        other.members, other.usual = members, self.counted & members[self.codes]
        return other

    def leverage(self, nights: Codes) -> Floats:
        """(nights, subjects): what adjusting for the covariates adds to a contrast, in variances of one visit."""
        covariates = self.scores.covariates

        def add_up() -> Floats:
            case_mix = covariates.case_mix * self.counted
            return _accumulate(self._in_stretches(self._by_stretch(nights), case_mix).swapaxes(0, 1).copy())

        # The same for every family of channels, and for every scan of it.
        key = "case mix", self.kind, nights.tobytes(), np.packbits(self.counted).tobytes()
        totals = covariates.remember(key, add_up)
        means, weights = totals[:, 1:] / np.maximum(totals[:, :1], 1), totals[:, :1]
        for _ in range(2):  # the second time, a subject with a case mix all their own is no part of the usual one
            leverage = ((means - ratio(self.sum_at_site(means * weights), self.sum_at_site(weights))) ** 2).sum(axis=1)
            weights = weights / (1 + leverage[:, None]) ** 2
        return leverage

    @cached_property
    def sites(self) -> Grouping | None:
        """Where each subject had worked most by the checkpoint, or else first worked."""
        visits, fitted = self.scores.covariates.visits, self.scores.covariates.fitted
        if self.kind == "site" or not visits.names["site"]:
            return None
        width, site = len(visits.names["site"]) + 1, visits.codes["site"][: len(self.codes)] + 1
        known = np.flatnonzero(visits.codes[self.kind][: len(self.codes)] >= 0)[::-1]
        first, seen = np.zeros(len(self), dtype=np.intp), known[known < fitted]
        first[self.codes[known]] = site[known]
        counts = np.bincount(self.codes[seen] * width + site[seen], minlength=len(self) * width).reshape(-1, width)
        return Grouping(np.where(counts.any(axis=1), counts.argmax(axis=1), first), width)

    def sum_at_site(self, by_subject: Floats | Mask) -> Floats:
        """Over each subject's site, along the last axis; over the study if it has none."""
        return sum_within(self.sites, by_subject)

    @cached_property
    def spread(self) -> Floats:
        """(channels,): the standard deviation between subjects that the rule allows for, as of the checkpoint."""
        return self._estimate_spread(UPPER, less_extreme=True)

    @cached_property
    def median_spread(self) -> Floats:
        """(channels,): the best guess at it."""
        return self._estimate_spread(1 / 2, less_extreme=False)

    def _estimate_spread(self, quantile: float, *, less_extreme: bool) -> Floats:
        scores, seen = self.scores, slice(self.scores.covariates.fitted)
        precisions, totals = (each * self.members for each in self._fitted_sums())
        means = ratio(totals, precisions)
        scale = PRIOR_SCALE * np.where(scores.is_share, scores.share_variances, np.sqrt(self.weighed.visit_variance))
        batches = scores.covariates.visits.batches(self.kind)[seen].max() + 1
        # Among subjects with a batch or two each, what a batch shares cannot be told from what they do.
        scale = scale * np.sqrt(1 + _BATCH_DOUBT * np.count_nonzero(precisions, axis=1) / batches)
        return estimate_spread(
            means, ratio(1, precisions), precisions > 0, scale, self.sites, quantile=quantile, less_extreme=less_extreme
        )

    def _fitted_sums(self) -> tuple[Floats, Floats]:
        """(channels, subjects): `steady_weights` and `steady_scores` as of the checkpoint."""
        seen = slice(self.scores.covariates.fitted)
        by_subject = Grouping(self.codes[seen], len(self))

        def add_up(channels: slice) -> tuple[Floats, Floats]:
            weights, steady = self.weighed.weights[channels, seen], self.weighed.steady
            pulls = weights if steady is None else weights * steady[channels, seen]
            precisions = by_subject.sum(pulls if steady is None else pulls * steady[channels, seen])
            return precisions, by_subject.sum(pulls * self.values(channels, seen))

        return self.remember("fitted sums", lambda: in_row_parts(add_up, self.scores.values.shape))

    @cached_property
    def tails(self) -> Tails:
        return Tails(len(self.scores.channels), self._chance_part, sample_size=self.scores.covariates.fitted)

    def _chance_part(self, channel: int) -> Floats:
        """The fitted scores about their subject's mean, each of variance 1."""
        seen = slice(self.scores.covariates.fitted)
        codes, values = self.codes[seen], self.values(channel, seen)
        weights = self.scores.weights[channel, seen] * self.usual[seen]
        means = ratio(np.bincount(codes, weights * values), np.bincount(codes, weights))
        return ((values - means[codes]) * np.sqrt(weights))[weights > 0]

    @property
    def _returns(self) -> Sequences | None:
        """Each participant's visits with each subject; None if there is never more than one."""
        visits, size = self.scores.covariates.visits, len(self.scores)
        pairs = visits.pairs(self.kind)[:size]
        if pairs.max() + 1 == size:
            return None
        return self.remember("returns", lambda: Sequences(pairs, visits.night[:size]))

    def _add_up(
        self, by_stretch: Grouping, returns: Sequences | None, scores: Scores, periods: Periods, weighed: Weighed
    ) -> tuple[Floats, ...]:
        """The fields of `Sums`, each (channels, stretches, subjects). The last three are left out if they repeat."""
        learned, weights, steady, variances, *_ = weighed
        expected = periods.of()
        values = scores.values - expected if learned is None else scores.values - expected - learned
        counts = ratio(weights, independent_weights(scores, variances))
        add_up, pulls, is_fresh = partial(self._in_stretches, by_stretch), weights * values, weights > 0
        if returns:
            is_fresh &= returns.earlier(is_fresh) == 0
        expected = expected if scores.expected is None else expected + scores.expected
        fields = [weights, pulls, pulls * values, counts, is_fresh, weights * expected]
        if steady is not None:
            fields += [weights * steady, weights * steady**2, pulls * steady]
        return tuple(map(add_up, fields))

    def _by_stretch(self, nights: Codes) -> Grouping:
        visits = self.scores.covariates.visits
        stretch = np.searchsorted(nights, np.arange(len(visits.dates)), side="right")[visits.night[: len(self.codes)]]
        return Grouping(stretch * len(self) + self.codes, (len(nights) + 1) * len(self))

    def _in_stretches(self, by_stretch: Grouping, entries: Floats | Mask) -> Floats:
        return by_stretch.sum(entries).reshape(len(entries), -1, len(self))[:, :-1]


def _accumulate(sums: Floats) -> Floats:
    """In place, and far quicker than cumsum along a first axis."""
    for earlier, later in pairwise(sums):
        later += earlier
    return sums


def sum_within(groups: Grouping | None, by_subject: Floats | Mask) -> Floats:
    """Along the last axis, the sum over each one's group; over all without groups."""
    if groups is None:
        return by_subject.sum(axis=-1, keepdims=True)
    return groups.broadcast(groups.sum(by_subject.reshape(-1, by_subject.shape[-1]))).reshape(by_subject.shape)
