"""Who is flagged on a given night. The flow, a one-off analysis and the backtest all decide here."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from evalqc.detect.calibrated import budget
from evalqc.detect.calibrated.baselines import history_of
from evalqc.detect.calibrated.channels import Channel
from evalqc.detect.calibrated.checkpoints import checkpoint_before
from evalqc.detect.calibrated.description import Describer, Description
from evalqc.detect.calibrated.detectors import Signal
from evalqc.detect.calibrated.patterns.description import PatternFlag, describe_patterns
from evalqc.detect.calibrated.patterns.model import PatternModel
from evalqc.detect.calibrated.regression import Covariates
from evalqc.detect.calibrated.scan import Explained, Family
from evalqc.detect.calibrated.shift_model import ShiftModel, ShiftScores
from evalqc.detect.calibrated.shifts import ShiftMeter
from evalqc.detect.calibrated.suspects import Suspect, explained, find_suspects
from evalqc.detect.calibrated.visits import SubjectCode, Visits
from evalqc.detect.options import Options
from evalqc.detect.untestable import UntestableError


class Flag(NamedTuple):
    suspect: Suspect
    description: Description


class Monitor:
    """The rule for some nights that follow one checkpoint."""

    def __init__(self, visits: Visits, nights: range, options: Options) -> None:
        self.visits, self.nights, self.options = visits, nights, options
        self.model: ShiftModel | None = None
        self.reasons = dict.fromkeys(range(len(visits.outcomes)), "There is no usable measurement of this outcome yet.")
        if not len(visits):
            return
        checkpoint = checkpoint_before(visits, nights[0]) if options.nightly else nights[-1]
        try:
            self._covariates = Covariates(visits, visits.count_by(checkpoint), visits.count_by(nights[-1]))
        except UntestableError as error:
            self.reasons = dict.fromkeys(self.reasons, str(error))
            return
        self._history = history_of(visits, self._covariates.size)
        model = ShiftModel(self._covariates, self._history, options)
        self.model, self.reasons = model if model.usable.any() else None, model.reasons

    @classmethod
    def of_last_night(cls, visits: Visits, options: Options) -> "Monitor":
        return cls(visits, range(visits.last_night, visits.last_night + 1), options)

    @property
    def shifts(self) -> Family | None:
        """None while no outcome has scores."""
        return self.shift_family if self.model else None

    @cached_property
    def shift_family(self) -> Family:
        shares_alpha = self.options.nightly and bool(self.options.patterns)
        alpha = self.options.alpha * (1 - budget.PATTERN_SHARE * shares_alpha)
        return Family(self._fitted_model.scores.whole, self.nights, alpha, self.options)

    @cached_property
    def pattern_model(self) -> PatternModel | None:
        return PatternModel(self.model, self._history, self.options) if self.model and self.options.patterns else None

    @cached_property
    def patterns(self) -> Family | None:
        """Evaluators always differ a little in their habits, whatever `spread` says of their level."""
        if not self.pattern_model or not self.pattern_model.features:
            return None
        alpha = self.options.alpha * (budget.PATTERN_SHARE if self.options.nightly else 1)
        return Family(self.pattern_model.scores, self.nights, alpha, replace(self.options, spread="auto"))

    def is_tested(self, night: int) -> bool:
        return bool(
            self.shifts and self.shifts.first.detectors("evaluator").comparer.eligibility_on(night).testable.any()
        )

    def flags(self, night: int, known: Collection[SubjectCode] = ()) -> list[Flag]:
        """The shifts, strongest first. Those of the subjects `known` are left out, which spares describing them."""
        if self.shifts is None:
            return []
        suspects, flags = find_suspects(self.shifts, night), []
        for place, suspect in enumerate(suspects):
            if suspect.subject not in known:
                alike = [each for each in suspects[place:] if each.subject.kind == suspect.subject.kind]
                if description := self.describer(suspect, explained([*suspects[:place], *alike]), night).for_a_flag():
                    flags.append(Flag(suspect, description))
        return flags

    def pattern_flags(
        self, night: int, known: Collection[SubjectCode] = (), shifts: list[Flag] | None = None
    ) -> list[PatternFlag]:
        """The patterns, strongest first, less those of the subjects `known`. `shifts` are the night's, if at hand."""
        if not self.pattern_model or not self.patterns:
            return []
        suspects = find_suspects(self.patterns, night)
        if all(suspect.subject in known for suspect in suspects):
            return []
        shifted = [flag.suspect for flag in (self.flags(night) if shifts is None else shifts)]
        flags = describe_patterns(self.pattern_model, self.patterns.first, suspects, shifted, night)
        return [flag for flag in flags if flag.subject not in known]

    def describer(self, suspect: Suspect, apart: Explained, night: int) -> Describer:
        return Describer(suspect, self.meter(apart, night), lambda: self.meter(apart, night, by_side=True))

    def meter(self, apart: Explained, night: int, *, by_side: bool = False) -> ShiftMeter:
        """Against everyone but the subjects `apart`."""
        source, family = self._by_side if by_side else (self._fitted_model.scores, self.shift_family)
        return ShiftMeter(source, family.without(apart), night)

    def forget_sides(self) -> None:
        """Free the scores of single slots, which are as large as all the others. They are made again if needed."""
        vars(self).pop("_by_side", None)

    def channel_of(self, signal: Signal) -> Channel:
        return self.shift_family.whole.channels[signal.channel]

    def detector_of(self, signal: Signal) -> str:
        return self.channel_of(signal).kind.detector or ("recent" if signal.start else "cumulative")

    @cached_property
    def _by_side(self) -> tuple[ShiftScores, Family]:
        source = self._fitted_model.score_by_side()
        return source, Family(source.whole, self.nights, self.options.alpha, self.options)

    @property
    def _fitted_model(self) -> ShiftModel:
        if self.model is None:
            raise UntestableError("No outcome could be tested.")
        return self.model
