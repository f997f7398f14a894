"""The rule: who is flagged on a given night. The flow, one look and the backtest all decide in `judge`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

from evalqc.detect.calibrated.attribution import Inquiry, find_suspects
from evalqc.detect.calibrated.days import arrange_days
from evalqc.detect.calibrated.finding import ShiftFlag, flag_shifts
from evalqc.detect.calibrated.patterns.causes import keep_causes
from evalqc.detect.calibrated.patterns.finding import PatternFlag, describe_patterns, watch_patterns
from evalqc.detect.calibrated.patterns.search import PatternSearch, search_for_patterns
from evalqc.detect.calibrated.scores.model import Model, fit_model, score
from evalqc.detect.calibrated.scores.shapes import Shape, stepwise_shares
from evalqc.detect.calibrated.search import Search
from evalqc.detect.calibrated.thresholds import share_alpha
from evalqc.detect.calibrated.visits import Subjects, Visits, devices_shared_from, refit_nights
from evalqc.detect.options import Options
from evalqc.study.subject import Kind


@dataclass(frozen=True)
class RuleInForce:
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


def judge(rule: RuleInForce, night: int, known: Subjects = frozenset()) -> Judgement:
    """The flags of subjects who are `known` may be left out, which spares the work of describing them."""
    inquiry, odd = find_suspects(rule.shifts, night), find_suspects(rule.patterns, night)
    has_new_pattern = any(suspect.subject not in known for suspect in odd.suspects)
    shifts = flag_shifts(rule.shifts, inquiry, night, frozenset() if has_new_pattern else known)
    uneven = [each for each in shifts if not each.has_moved_everyone]  # only these could show as somebody's pattern
    patterns = list(describe_patterns(rule.patterns, odd, uneven, night)) if shifts or has_new_pattern else []
    shifts, patterns = keep_causes(rule.patterns.model, shifts, patterns)
    watched = cache(partial(watch_patterns, rule.patterns, odd, shifts, patterns, night))
    return Judgement(shifts, patterns, inquiry, watched)


def model_on(visits: Visits, night: int, options: Options) -> Model:
    """As of the last refit; in one look, of that night."""
    visits = visits.up_to(night)
    return fit_model(visits, refit_nights(visits)[-1] if options.nightly else night, options)


def rule_under(model: Model, remembered: int = 0) -> RuleInForce:
    days = [arrange_days(model.visits, model.covariates, kind) for kind in _kinds_tested(model)]
    shares = stepwise_shares(model.shapes)
    budget = share_alpha(model.options, is_stepwise_enough=not model.refit and len(shares) == len(model.shapes))
    stepwise = {shape: share * budget.stepwise for shape, share in shares.items() if budget.stepwise}
    return RuleInForce(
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
