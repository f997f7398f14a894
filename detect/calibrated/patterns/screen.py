"""Which features are worth testing, and from which night on.

Testing a feature takes many passes over the visits, and most are yes or no and never come near a flag. Such a feature
is tested only once a stretch of some subject's visits has had a likelihood ratio above the number of visits fitted, in
a plain CUSUM. A flag takes a hundred times as much, or more. Leaving out a term can only lower the odds, so the error
rates hold.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from evalqc.detect.arrays import Codes, Floats, stable_order
from evalqc.detect.calibrated.patterns.feature import LEAST_ODDS_RATIO, LEAST_SHARE_EXCESS, Feature
from evalqc.detect.calibrated.scores.model import Model
from evalqc.study.subject import Kind

_SOUGHT, _SOUGHT_SHARE = 2.3, 0.1  # the CUSUM looks for a rise of so much in the log odds, to at least this share
_NEARLY_BEST = 0.8  # of the largest CUSUM among rival features


class Screen:
    def __init__(self, model: Model, kinds: Sequence[Kind]) -> None:
        self._visits, self._fitted = model.visits, model.covariates.fitted
        orders = [stable_order(self._visits.codes[kind] + 1) for kind in kinds]
        self._order = np.concatenate(orders)  # the visits of each subject in turn
        codes = np.concatenate([self._visits.codes[kind][order] for kind, order in zip(kinds, orders, strict=True)])
        self._subject = np.cumsum(np.diff(codes, prepend=0) != 0)

    def passes(self, feature: Feature) -> bool:
        """A first, quick look, in which a stretch may run on from one subject to the next."""
        if (steps := self._steps_of(feature)) is None:
            return True
        return bool(self._cusum(feature, *steps, afresh=False)[1].max(initial=0) > np.log(self._fitted))

    def dated(self, features: Sequence[Feature]) -> Iterator[Feature]:
        """With their first night; less those that have none."""
        passed, best = dict[Feature, tuple[Codes, Floats]](), dict[tuple[int, ...], Floats]()
        for feature in features:
            if steps := self._steps_of(feature):
                at, sums = self._cusum(feature, *steps, afresh=True)
                is_high = sums > np.log(self._fitted)
                passed[feature] = at[is_high], sums[is_high]
                if feature.has_rivals:
                    np.maximum.at(best.setdefault(feature.outcomes, np.zeros(len(self._order))), *passed[feature])
        best = {outcomes: self._largest_lately(each) for outcomes, each in best.items()}
        for feature in features:
            if feature not in passed:
                yield feature
                continue
            at, sums = passed[feature]
            at = at[sums >= _NEARLY_BEST * best[feature.outcomes][at]] if feature.has_rivals else at
            if len(at):
                yield replace(feature, first_night=int(self._visits.night[self._order[at].min()]))

    def _largest_lately(self, sums: Floats) -> Floats:
        """Over each subject's last 16 visits, since a feature does not apply to all."""
        apart = (sums.max() + 1) * self._subject
        largest = sums + apart
        for back in (1, 2, 4, 8):
            largest[back:] = np.maximum(largest[back:], largest[:-back])
        return largest - apart

    def _steps_of(self, feature: Feature) -> tuple[float, float] | None:
        """The log likelihood ratios of a no and a yes. None unless they add up for every share that can be flagged."""
        seen = feature.values[: self._fitted]
        yes, no = np.count_nonzero(seen == 1), np.count_nonzero(seen == 0)
        if not feature.is_share or yes + no + np.count_nonzero(np.isnan(seen)) < len(seen):
            return None
        usual = (yes + 1 / 2) / (yes + no + 1)
        sought = max(expit(logit(usual) + _SOUGHT), _SOUGHT_SHARE)
        if_no, if_yes = np.log((1 - sought) / (1 - usual)), np.log(sought / usual)
        least = max(usual + LEAST_SHARE_EXCESS, expit(logit(usual) + np.log(LEAST_ODDS_RATIO)), feature.share_range[0])
        return (if_no, if_yes) if least * if_yes + (1 - least) * if_no > 0 else None

    def _cusum(self, feature: Feature, if_no: float, if_yes: float, *, afresh: bool) -> tuple[Codes, Floats]:
        """The place of each yes, and the largest sum of a stretch that ends there."""
        values = feature.values[self._order]
        at = np.flatnonzero(values >= 0)
        is_yes = np.flatnonzero(values[at] > 0)
        at, running = at[is_yes], if_no * is_yes + (if_yes - if_no) * np.arange(len(is_yes))
        if afresh:  # a step down of more than all that could be gained
            running -= if_yes * len(values) * self._subject[at]
        return at, running - np.minimum.accumulate(running) + if_yes
