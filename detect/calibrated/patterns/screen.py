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
        values = feature.values[self._order]
        values = values.compress(~np.isnan(values))
        return bool(_cusum(steps[0] + (steps[1] - steps[0]) * values).max() > np.log(self._fitted))

    def dated(self, features: Sequence[Feature]) -> Iterator[Feature]:
        """With their first night; less those that have none."""
        best = dict[tuple[int, ...], Floats]()
        for feature in (each for each in features if each.has_rivals):
            best[feature.outcomes] = np.maximum(best.get(feature.outcomes, 0), self._by_subject(feature))
        for feature in features:
            if self._steps_of(feature) is None:
                yield feature
                continue
            least = np.maximum(np.log(self._fitted), _NEARLY_BEST * best[feature.outcomes] if feature.has_rivals else 0)
            if len(at := self._order[self._by_subject(feature) > least]):
                yield replace(feature, first_night=int(self._visits.night[at.min()]))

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

    def _by_subject(self, feature: Feature) -> Floats:
        """The CUSUM at each visit. A step down of more than all that could be gained starts each subject afresh."""
        if_no, if_yes = self._steps_of(feature) or (0, 0)
        values = feature.values[self._order]
        return _cusum(
            np.where(np.isnan(values), 0, if_no + (if_yes - if_no) * values), -if_yes * len(values) * self._subject
        )


def _cusum(steps: Floats, levels: Floats | Codes | float = 0) -> Floats:
    """The largest sum of a stretch of steps that ends at each."""
    running = steps.cumsum() + levels
    return running - np.minimum.accumulate(running - steps)
