"""The channels of patterns: each feature, less what the covariates, the site and earlier visits lead one to expect."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, ratio
from evalqc.detect.calibrated import robust
from evalqc.detect.calibrated.baselines import History
from evalqc.detect.calibrated.channels import Channel, ChannelKind, Scores
from evalqc.detect.calibrated.patterns import pattern_named
from evalqc.detect.calibrated.patterns.feature import Feature
from evalqc.detect.calibrated.patterns.view import PatternView
from evalqc.detect.calibrated.regression import Regression, group_levels
from evalqc.detect.calibrated.scoring import Scorer, take_out_covariates
from evalqc.detect.calibrated.shift_model import ShiftModel
from evalqc.detect.options import Options
from evalqc.detect.parts import in_parallel, parts_of

_LEAST_FITTED = 20  # visits with a feature, before what is usual can be told
_LEAST_EXPECTED = 0.25  # of a share's mean, whatever the covariates predict
_LOG_OFFSET = 0.25  # of a size's mean, added before its logarithm is taken, since a size can be 0


class PatternModel:
    def __init__(self, shifts: ShiftModel, history: History | None, options: Options) -> None:
        self._covariates, self._history = shifts.covariates, history
        view = PatternView(shifts, history, options)
        self.features: list[tuple[str, Feature]] = []  # of each channel, with its pattern's name; shares first
        for name in options.patterns:
            found = (self._count_once(feature) for feature in pattern_named(name).features(view))
            self.features += [(name, feature) for feature in found if self._is_informative(feature)]
        self.features.sort(key=lambda entry: not entry[1].is_share)
        self._against = shifts.scorer.against

    @cached_property
    def scores(self) -> Scores:
        features = [feature for _, feature in self.features]
        is_share = np.array([feature.is_share for feature in features])
        values, weights, expected = np.zeros((3, len(features), self._covariates.size))
        rates = np.zeros(len(features))

        def fill(rows: slice) -> None:
            values[rows], weights[rows], expected[rows], rates[rows] = self._score_shares(features[rows])

        if is_share.any():
            in_parallel(fill, parts_of(int(is_share.sum()), self._covariates.size))
        if sizes := [feature for feature in features if not feature.is_share]:
            values[~is_share], weights[~is_share] = self._score_sizes(sizes)
        return Scores(
            channels=tuple(
                Channel(_kind_of(name), side=each.side, portion=each.portion) for name, each in self.features
            ),
            covariates=self._covariates,
            values=values,
            weights=weights,
            against=self._against,
            expected=expected,
            is_share=is_share,
            rates=rates,
            overlaps=np.array([feature.overlap for feature in features]),
            one_sided=True,
            units=np.ones(len(features)),
        )

    def _count_once(self, feature: Feature) -> Feature:
        if not feature.is_personal or self._history is None:
            return feature
        shown_before = self._history.of_participant.earlier(feature.values > 0) > 0
        return replace(feature, values=np.where(shown_before, np.nan, feature.values))

    def _is_informative(self, feature: Feature) -> bool:
        """A share that was always 0 is; one that was always 1 cannot rise, and a constant size has no scale."""
        seen = feature.values[: self._covariates.fitted]
        seen = seen[~np.isnan(seen)]
        return len(seen) >= _LEAST_FITTED and bool(seen.min() < (1 if feature.is_share else seen.max()))

    def _score_shares(self, features: list[Feature]) -> tuple[Floats, Floats, Floats, Floats]:
        covariates, fitted = self._covariates, self._covariates.fitted
        shares = np.array([feature.values for feature in features])
        present = ~np.isnan(shares) & covariates.usable
        shares = np.where(present, shares, 0)
        regression = Regression(covariates, present[:, :fitted])
        # Half an event more, so that what has never been seen is rare and not impossible.
        rates = (shares[:, :fitted].sum(axis=1, keepdims=True) + 1 / 2) / (regression.totals + 1)
        expected = regression.predict(shares[:, :fitted]).of(covariates)
        for groups in self._groupings():
            grouping = Grouping(groups[:fitted], int(groups.max()) + 1)
            levels = group_levels((shares - expected)[:, :fitted], present[:, :fitted], grouping).take(groups, axis=1)
            present &= ~np.isnan(levels)
            expected += np.nan_to_num(levels)
        expected = expected.clip(_LEAST_EXPECTED * rates, 1 - _LEAST_EXPECTED * (1 - rates))
        return (shares - expected) * present, present / (rates * (1 - rates)), expected, rates[:, 0]

    def _score_sizes(self, features: list[Feature]) -> tuple[Floats, Floats]:
        """On a log scale. `uniform` and `noisy` look at the same sizes, which are scored once."""
        distinct = {id(feature.values): feature.values for feature in features}
        sizes, fitted = np.array(list(distinct.values())), self._covariates.fitted
        present: Mask = ~np.isnan(sizes)
        logs = np.full(sizes.shape, np.nan)
        # A departure from a baseline is smaller than one from none.
        for against in np.flatnonzero(np.bincount(self._against[:fitted])):
            alike = present & (self._against == against)
            high = robust.quantiles(sizes[:, :fitted], alike[:, :fitted], (0.9,))[0]
            bounded = np.where(alike, sizes, 0)[:, :fitted].clip(max=np.where(high > 0, high, np.inf))
            typical = robust.mean_of(bounded, alike[:, :fitted])
            logs = np.where(alike & (typical > 0), np.log(ratio(sizes, typical) + _LOG_OFFSET), logs)
        scorer = Scorer(take_out_covariates(logs, self._covariates), self._covariates, None)
        pooled = scorer.score(scorer.pooling(list(np.arange(len(logs))[:, None])), scorer.departures)
        rows = [list(distinct).index(id(feature.values)) for feature in features]
        signs = np.array([[-1 if feature.low_is_the_sign else 1] for feature in features])
        return pooled.scores[rows] * signs, pooled.weights[rows]

    def _groupings(self) -> list[Codes]:
        """Sites and visit numbers, each of which has a usual share of its own."""
        visits, size = self._covariates.visits, self._covariates.size
        groupings = [visits.codes["site"][:size] + 1] if visits.names["site"] else []
        return groupings + ([np.minimum(self._history.number, 1)] if self._history else [])


def _kind_of(name: str) -> ChannelKind:
    share = pattern_named(name).share
    return ChannelKind(name, detector=name, nightly_share=share, look_share=share)
