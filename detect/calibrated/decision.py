"""Who is flagged on a given night. The flow, a one-off analysis and the backtest all decide here."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from evalqc.detect.arrays import Mask
from evalqc.detect.calibrated import budget
from evalqc.detect.calibrated.blame import blame
from evalqc.detect.calibrated.detectors import Cumulative, Eligibility, Signal, eligibility, examine
from evalqc.detect.calibrated.scores import Scores, score
from evalqc.detect.calibrated.shifts import rough_shift
from evalqc.detect.calibrated.tallies import Tallies
from evalqc.detect.calibrated.visits import Kind, Subject, Visits
from evalqc.detect.options import Options

Flags = dict[Subject, list[Signal]]  # the strongest signal first, and the strongest subject


@dataclass(frozen=True)
class Decision:
    flags: Flags = field(default_factory=dict)
    eligible: Eligibility | None = None  # of the evaluators; None if no outcome has scores
    tests: dict[Kind, Cumulative] = field(default_factory=dict)

    @property
    def tested(self) -> bool:
        return self.eligible is not None and bool(self.eligible.testable.any())


class Monitor:
    """The rule for the nights from one checkpoint up to `night`."""

    def __init__(self, visits: Visits, night: int, options: Options) -> None:
        checkpoint = visits.checkpoint_before(night) if options.nightly else night
        self.scores = score(visits, checkpoint, night, options)
        self._tallies: dict[Kind, Tallies] = {}

    def decide(self, night: int, options: Options) -> Decision:
        if not self.scores.series:
            return Decision()
        eligible: dict[Kind, Eligibility] = {"evaluator": self._eligibility("evaluator", night, options)}
        alphas: dict[Kind, float] = {"evaluator": options.alpha}
        if night >= self.scores.visits.devices_shared_from:
            eligible["device"] = self._eligibility("device", night, options)
            if eligible["device"].testable.any():
                alphas["device"] = options.alpha * budget.DEVICE_SHARE
                alphas["evaluator"] -= alphas["device"]
        signals, tests = [], {}
        for kind, alpha in alphas.items():
            found, tests[kind] = examine(self.scores, self._tallies[kind], eligible[kind], night, alpha, options)
            signals += found
        flags = self._large_enough(signals, night, options)
        if "device" in alphas and flags:
            flags = self._explained(flags, night, alphas, options)
        return Decision(flags, eligible["evaluator"], tests)

    def _eligibility(self, kind: Kind, night: int, options: Options) -> Eligibility:
        if kind not in self._tallies:
            self._tallies[kind] = Tallies(self.scores, kind)
        return eligibility(self.scores, self._tallies[kind], night, options)

    def _large_enough(self, signals: list[Signal], night: int, options: Options, without: Mask | None = None) -> Flags:
        """By subject, for those with a signal whose shift reaches `min_shift`."""
        flags: Flags = {}
        for signal in sorted(signals, key=lambda signal: (-round(signal.statistic, 6), signal[:3])):
            if (
                signal.subject in flags
                or not options.min_shift
                or abs(_shift(self.scores, signal, night, without)) >= options.min_shift
            ):
                flags.setdefault(signal.subject, []).append(signal)
        return flags

    def _explained(self, suspects: Flags, night: int, alphas: dict[Kind, float], options: Options) -> Flags:
        """Blame the strongest signal on a person or a device, set their visits aside, and test the rest again."""
        scores, visits = self.scores, self.scores.visits
        without = visits.night[: len(scores)] > night
        flags: Flags = {}
        while suspects and len(flags) < options.max_outliers:
            signals = next(iter(suspects.values()))
            culprit = blame(scores, signals[0].subject, signals[0].channel, signals[0].start, without).subject
            flags[culprit] = suspects.get(culprit, signals)
            without = without | visits.of(culprit)[: len(scores)]
            found = []
            for kind, alpha in alphas.items():
                tallies = Tallies(scores, kind, without)
                eligible = eligibility(scores, tallies, night, options)
                found += examine(scores, tallies, eligible, night, alpha, options)[0]
            suspects = self._large_enough(found, night, options, without)
        return flags


def replay(visits: Visits, options: Options, start: int = 0) -> Iterator[tuple[int, Scores, Decision]]:
    """The nightly decision after each night in turn."""
    bounds = [start, *visits.checkpoints[visits.checkpoints > start].tolist(), len(visits.dates)]
    for first, after in pairwise(bounds):
        monitor = Monitor(visits, after - 1, options)
        for night in range(first, after):
            yield night, monitor.scores, monitor.decide(night, options)


def detector_of(scores: Scores, signal: Signal) -> str:
    if scores.channels[signal.channel].asymmetry:
        return "asymmetry"
    return "recent" if signal.start else "cumulative"


def _shift(scores: Scores, signal: Signal, night: int, without: Mask | None) -> float:
    visits, series = scores.visits, scores.series[signal.channel]
    window = slice(visits.count_by(signal.start - 1), visits.count_by(night))
    own = (visits.codes(signal.subject.kind)[window] == signal.subject.code) & (series.weights[window] > 0)
    at = np.flatnonzero(own if without is None else own & ~without[window]) + window.start
    return rough_shift(series, at, signal.centre, scores.fitted)
