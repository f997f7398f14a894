"""One family of channels over the nights from a checkpoint, with some subjects' visits already explained."""

from functools import cached_property

import numpy as np

from evalqc.detect.arrays import Codes
from evalqc.detect.calibrated import budget
from evalqc.detect.calibrated.channels import Scores
from evalqc.detect.calibrated.checkpoints import devices_shared_from
from evalqc.detect.calibrated.comparisons import Comparer
from evalqc.detect.calibrated.detectors import Detectors, Signal
from evalqc.detect.calibrated.periods import Periods, period_levels
from evalqc.detect.calibrated.tallies import Tallies
from evalqc.detect.calibrated.visits import SubjectCode
from evalqc.detect.options import Options
from evalqc.study.subject import Kind

Explained = frozenset[SubjectCode]

_REMEMBERED_SCORES = 2_000_000  # a footing takes about 40 bytes for each
_SMALL_PART = 0.1  # a subject with less than this share of the visits hardly moves the others' reference


class Footing:
    """A family's scores and sums when the subjects `explained` are nobody's reference, baseline or period."""

    def __init__(self, whole: Scores, explained: Explained = frozenset(), reused: "Footing | None" = None) -> None:
        """Those of `reused` serve where the explained subjects weigh little in them."""
        self.explained, self._reused = explained, reused
        self._visits, self._size = whole.covariates.visits, len(whole)
        self.is_explained = self._visits.of_any(explained)[: self._size]
        rescore = whole.rescored_without if explained and not reused else None
        self.scores = rescore(self.is_explained) if rescore else whole
        self.periods: Periods = reused.periods if reused else period_levels(self.scores, ~self.is_explained)
        self._tallies: dict[Kind, Tallies] = {}

    def tallies(self, kind: Kind) -> Tallies:
        if kind not in self._tallies:
            members = np.ones(len(self._visits.names[kind]), dtype=bool)
            members[[subject.code for subject in self.explained if subject.kind == kind]] = False
            if self._reused:
                self._tallies[kind] = self._reused.tallies(kind).among(members)
            else:
                counted = ~self._visits.of_any([each for each in self.explained if each.kind != kind])[: self._size]
                self._tallies[kind] = Tallies(self.scores, self.periods, kind, counted, members)
        return self._tallies[kind]


class Scan:
    """The tests on one footing."""

    def __init__(self, footing: Footing, nights: range, alpha: float, options: Options) -> None:
        self.footing, self.nights, self.alpha, self.options = footing, nights, alpha, options
        self.scores, self.periods, self.tallies = footing.scores, footing.periods, footing.tallies
        self.explained, self.is_explained = footing.explained, footing.is_explained
        self.visits = footing.scores.covariates.visits
        self._detectors: dict[Kind, Detectors] = {}
        self._signals: dict[int, list[Signal]] = {}

    @cached_property
    def kinds(self) -> list[Kind]:
        """Devices are tested once they are shared, and sites where there are dates to show a change."""
        visits, fitted = self.visits, self.scores.covariates.fitted
        checkpoint = int(visits.night[fitted - 1])
        tested = {"device": checkpoint >= devices_shared_from(visits), "site": checkpoint > 0}
        several = {
            kind: np.count_nonzero(np.bincount(visits.codes[kind][:fitted] + 1)[1:]) > 1 for kind in visits.codes
        }
        return ["evaluator", *(kind for kind in visits.codes if tested.get(kind) and several[kind])]

    def comparer(self, kind: Kind, nights: Codes, starts: Codes) -> Comparer:
        staff = None if kind == "evaluator" else self.tallies("evaluator")
        return Comparer(self.tallies(kind), nights, starts, self.options, staff)

    def detectors(self, kind: Kind) -> Detectors:
        if kind not in self._detectors:
            starts = np.concatenate([budget.window_starts(night) for night in self.nights])
            alpha = self.alpha * budget.subject_shares(self.kinds)[kind]
            self._detectors[kind] = Detectors(self.comparer(kind, np.array(self.nights), starts), alpha)
        return self._detectors[kind]

    def signals(self, night: int) -> list[Signal]:
        """The strongest first."""
        if night not in self._signals:
            found = [signal for kind in self.kinds for signal in self.detectors(kind).signals(night)]
            self._signals[night] = sorted(found, key=lambda signal: (-round(signal.statistic, 6), signal[:3]))
        return self._signals[night]


class Family:
    """The scans of one family of channels, each made when it is first needed."""

    def __init__(self, whole: Scores, nights: range, alpha: float, options: Options) -> None:
        self.whole, self.options = whole, options
        self.first = Scan(Footing(whole), nights, alpha, options)
        self._later: dict[Explained, Scan] = {}

    def without(self, explained: Explained) -> Scan:
        if not explained:
            return self.first
        first, scan = self.first, self._later.pop(explained, None)
        if scan is None:
            footing = Footing(self.whole, explained, None if self.is_entangled(explained) else first.footing)
            scan = Scan(footing, first.nights, first.alpha, self.options)
        self._later[explained] = scan
        if len(self._later) > max(_REMEMBERED_SCORES // self.whole.values.size, 1):
            del self._later[next(iter(self._later))]
        return scan

    def is_entangled(self, subjects: Explained) -> bool:
        """Whether the visits of these subjects weigh in what is found of others."""
        visits, fitted = self.first.visits, self.whole.covariates.fitted
        if len(self.first.kinds) > 1 or visits.uncrossed < fitted or visits.names["site"]:
            return True
        caseloads = np.bincount(visits.evaluator[:fitted], minlength=len(visits.evaluators))
        return bool(caseloads[[subject.code for subject in subjects]].max(initial=0) > _SMALL_PART * fitted)
