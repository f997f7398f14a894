"""The rule: who is flagged on a given night. The flow, one look and the backtest all decide in `judge`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

from evalqc.detect.calibrated.attribution import Inquiry, Suspect, find_suspects
from evalqc.detect.calibrated.days import arrange_days
from evalqc.detect.calibrated.finding import ShiftFlag, describe_flag, is_told_backwards, measuring_shapes
from evalqc.detect.calibrated.patterns.causes import keep_causes
from evalqc.detect.calibrated.patterns.finding import PatternFlag, describe_patterns, watch_patterns
from evalqc.detect.calibrated.patterns.search import PatternSearch, search_for_patterns
from evalqc.detect.calibrated.scores.model import Model, fit_model, score, without_baselines
from evalqc.detect.calibrated.scores.shapes import Shape, stepwise_shares
from evalqc.detect.calibrated.search import Search, track_some
from evalqc.detect.calibrated.thresholds import share_alpha
from evalqc.detect.calibrated.visits import Subjects, Visits, devices_shared_from, refit_nights
from evalqc.detect.options import Options
from evalqc.study.subject import Kind


@dataclass(frozen=True)
class Rule:
    """What holds from one refit to the next."""

    shifts: Search[Shape]

    @cached_property
    def patterns(self) -> PatternSearch:
        return search_for_patterns(self.shifts)


@dataclass(frozen=True)
class Judgement:
    shifts: list[ShiftFlag]  # the strongest first
    patterns: list[PatternFlag]
    inquiry: Inquiry[Shape]  # behind the shifts
    watched_patterns: Callable[[], list[PatternFlag]] = list  # no part of the verdict, so found only on demand


def judge(rule: Rule, night: int, known: Subjects = frozenset()) -> Judgement:
    """The flags of subjects who are `known` may be left out, which spares the work of describing them."""
    inquiry, odd = find_suspects(rule.shifts, night), find_suspects(rule.patterns, night)
    has_new_pattern = any(suspect.subject not in known for suspect in odd.suspects)
    shifts = _flag_shifts(rule.shifts, inquiry.suspects, night, frozenset() if has_new_pattern else known)
    patterns = list(describe_patterns(rule.patterns, odd, shifts, night)) if shifts or has_new_pattern else []
    shifts, patterns = keep_causes(rule.patterns.model, shifts, patterns)
    watched = cache(partial(watch_patterns, rule.patterns, odd, shifts, patterns, night))
    return Judgement(shifts, patterns, inquiry, watched)


def model_on(visits: Visits, night: int, options: Options) -> Model:
    """As of the last refit; in one look, of that night."""
    visits = visits.up_to(night)
    return fit_model(visits, refit_nights(visits)[-1] if options.nightly else night, options)


def rule_under(model: Model, remembered: int = 0) -> Rule:
    days = [arrange_days(model.visits, model.covariates, kind) for kind in _kinds_tested(model)]
    shares = stepwise_shares(model.shapes)
    budget = share_alpha(model.options, is_stepwise_enough=not model.refit and len(shares) == len(model.shapes))
    stepwise = {shape: share * budget.stepwise for shape, share in shares.items() if budget.stepwise}
    return Rule(
        Search(
            model=model,
            days=days,
            channels=model.shapes,
            scorer=score,
            alpha=budget.shifts,
            stepwise=stepwise,
            remembered=remembered,
        )
    )


def _flag_shifts(
    search: Search[Shape], suspects: Sequence[Suspect[Shape]], night: int, known: Subjects
) -> list[ShiftFlag]:
    shapes, faults = tuple(measuring_shapes(search.model, [suspect.signal for suspect in suspects])), []
    new = [suspect for suspect in suspects if suspect.subject not in known]
    plain = replace(search, model=without_baselines(search.model)) if new and search.model.against.any() else None
    for suspect in new:
        (kind, _), signal, source = suspect.subject, suspect.signal, search
        apart = _apart_from(suspects, kind)
        if plain:
            (levels,) = track_some(plain, apart, [signal.likeliest])[kind]
            if is_told_backwards(signal, levels):
                source, suspect = plain, suspect._replace(signal=signal._replace(tracks=[levels], steps={}))
        faults.append(describe_flag(suspect, source.measure(apart, shapes)[kind], night))
    return list(filter(None, faults))


def _kinds_tested(model: Model) -> list[Kind]:
    """Devices are tested once they are shared, and sites where there are dates to show a change."""
    visits = model.visits
    tested = {"device": model.refit >= devices_shared_from(visits), "site": model.refit > 0}
    several = (
        kind
        for kind, codes in visits.codes.items()
        if tested.get(kind) and len({*codes[: model.covariates.fitted].tolist()} - {-1}) > 1
    )
    return ["evaluator", *several]


def _apart_from(suspects: Sequence[Suspect[Shape]], kind: Kind) -> Subjects:
    """Whom subjects of this kind are not measured against: their fellow suspects, and any stronger ones."""
    first = next(place for place, suspect in enumerate(suspects) if suspect.subject.kind == kind)
    return frozenset(each.subject for place, each in enumerate(suspects) if place < first or each.subject.kind == kind)
