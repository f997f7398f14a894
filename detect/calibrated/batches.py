"""The batches of the subjects of one kind, arranged once for all channels."""

from functools import cached_property

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Grouping, stable_order
from evalqc.detect.calibrated.baselines import Sequences
from evalqc.detect.calibrated.regression import Covariates
from evalqc.study.subject import Kind


class Batches:
    """`by_batch` groups the fitted visits, with each subject's batches side by side and in order of time."""

    def __init__(self, covariates: Covariates, kind: Kind) -> None:
        visits, fitted, size = covariates.visits, covariates.fitted, covariates.size
        codes, self._night = visits.batches(kind)[:size], visits.night[:size]
        self.by_subject = Grouping(np.maximum(visits.codes[kind][:fitted], 0), len(visits.names[kind]))
        owner = np.zeros(codes[:fitted].max() + 1, dtype=np.intp)
        owner[codes[:fitted]] = self.by_subject.codes
        self.are_single = len(owner) == fitted
        order = stable_order(owner)
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        self.by_batch = Grouping(place[codes[:fitted]], len(order))
        counts = np.bincount(owner)
        self.counts: Codes = counts[counts > 0]  # of each subject who has any
        self.firsts: Codes = np.cumsum(self.counts) - self.counts

        self.of_all = Grouping(codes, int(codes.max()) + 1)  # the later visits too
        opened = np.zeros(self.of_all.size, dtype=np.intp)
        opened[codes] = self._night
        self.span_nights = not (opened[codes] == self._night).all()

    @cached_property
    def sequences(self) -> Sequences:
        return Sequences(self.of_all.codes, self._night)

    def overall(self, by_batch: Floats) -> Floats:
        """(channels, subjects who have a batch)."""
        return np.add.reduceat(by_batch, self.firsts, axis=1)

    def split(self, by_batch: Floats) -> tuple[Floats, Floats]:
        """The sums over the subject's batches up to each batch, and over those after it."""
        running = np.cumsum(by_batch, axis=1)
        running -= (running[:, self.firsts] - by_batch[:, self.firsts]).repeat(self.counts, axis=1)
        later = self.overall(by_batch).repeat(self.counts, axis=1)
        return running, np.subtract(later, running, out=later)
