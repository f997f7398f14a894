"""What a suspect's shift is: its shape, beginning, end and size. A flag has to hold together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from evalqc.detect.calibrated.attribution import Follows, Suspect
from evalqc.detect.calibrated.days import subjects_needed
from evalqc.detect.calibrated.evidence import against_the_rest
from evalqc.detect.calibrated.scores.model import Model
from evalqc.detect.calibrated.scores.shapes import Shape, outcome_shapes
from evalqc.detect.calibrated.search import Signal, track_of
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.sizes import Shift, shifts_in
from evalqc.detect.calibrated.story import DECISIVE, LEAD, Story, all_along, likeliest_stretch, tell_story
from evalqc.detect.calibrated.visits import SubjectCode

# Normal deviates. They describe a finding, and never raise one.
_CLEAR = 3.3
_LIKELY = 2.0
_COMPATIBLE = 3.0
_NEGLIGIBLE = 0.25  # a side with less than this share of the other's shift is not affected
_ONE_SIZE_FROM = 4  # so many outcomes of one quantity, like an audiogram's, are told one size where it fits them

# Odds that have only just passed their threshold were helped by chance, so the interval reaches further towards zero:
_SELECTION = 1.0  # by this many standard errors at the threshold,
_SELECTION_FADES = 15.0  # and not at all once their logarithm is this far beyond it
_NEAREST_ZERO = 0.1  # share of the size that the interval keeps, the test having ruled out zero


@dataclass(frozen=True, kw_only=True)
class ShiftFlag:
    subject: SubjectCode
    story: Story | None = None  # None by the paper's method
    outcome: int  # the strongest
    shift: Shift  # on it
    sizes: dict[int, float]  # on each outcome that is affected, in the study's order
    side: int | None = None
    side_is_unsure: bool = False
    follows: Follows | None = None
    suspect: Suspect[Shape] | None = None
    tracks: Sequence[Track[Shape]] = ()  # on which it was measured


def measuring_shapes(model: Model, signals: Sequence[Signal[Shape]] = ()) -> list[Shape]:
    """Each outcome and each slot by itself, and what else it takes to describe these signals."""
    shapes = outcome_shapes(model.shapes)
    named = [each for signal in signals for each in (signal.likeliest, *signal.steps)]
    shapes += [each for shape in shapes for each in _each_side(model, shape)]
    named += [each for shape in named for each in _each_side(model, shape)]
    return list(dict.fromkeys([*shapes, *named, *(_widest(model, shape) for shape in named)]))


def describe_flag(suspect: Suspect[Shape], tracks: Sequence[Track[Shape]], night: int) -> ShiftFlag | None:
    """The first account of the suspect's shift that holds together, if any does."""
    for shape, story in _stories(suspect.signal):
        for fault in _describe(suspect, shape, story, tracks, night):
            agrees = fault.outcome not in shape.outcomes or fault.shift.size * story.direction > 0
            if agrees and _can_be_flagged(tracks[0].model, fault.outcome, fault.shift, night):
                return replace(fault, shift=_allow_for_selection(fault.shift, suspect))
    return None


def describe_watch(suspect: Suspect[Shape], tracks: Sequence[Track[Shape]], night: int) -> ShiftFlag | None:
    return next(_describe(suspect, *next(_stories(suspect.signal)), tracks, night), None)


def is_told_backwards(signal: Signal[Shape], without_baselines: Track[Shape]) -> bool:
    """Whether the later visits differ only because their baselines were wrong, as the values themselves show."""
    told = likeliest_stretch(track_of(signal.tracks, signal.likeliest), signal.end, one_sided=False)
    plain = likeliest_stretch(without_baselines, signal.end, one_sided=False)
    if told.is_always or plain.is_always or told.direction == plain.direction:
        return False
    contrasts = [against_the_rest(without_baselines, story.stretch) for story in (told, plain)]
    first, second = ((each.mean**2 / each.variance).item() for each in contrasts)
    return second - first > _CLEAR**2


def _stories(signal: Signal[Shape]) -> Iterator[tuple[Shape, Story]]:
    """The likeliest first; then what the signal itself rests on."""
    if not signal.steps or sum(signal.odds.values()) > 1:
        track = track_of(signal.tracks, signal.likeliest)
        rough = likeliest_stretch(track, signal.end, one_sided=False)
        story = tell_story(track, rough, one_sided=False)
        yield signal.likeliest, story
        if story.direction == rough.direction and not story.is_always and not rough.is_always:
            yield signal.likeliest, replace(rough, earliest_onset=story.earliest_onset, latest_until=rough.until)
    yield from ((shape, all_along(track_of(signal.tracks, shape), signal.end)) for shape in signal.steps)


def _describe(
    suspect: Suspect[Shape], shape: Shape, story: Story, tracks: Sequence[Track[Shape]], night: int
) -> Iterator[ShiftFlag]:
    """With each outcome's own size where one size for the shape does not fit them; and then with that one size."""
    model = tracks[0].model
    measured = (pair for track in tracks for pair in zip(track.channels, shifts_in(track, story, night), strict=True))
    shifts = {each: shift for each, shift in measured if shift.participants}
    if shape not in shifts:
        return
    shape = _narrowed_to_a_side(model, shape, shifts)
    is_unsure, is_on_both = _weigh_sides(model, shape, shifts, suspect.signal.odds)
    side = None if is_on_both else shape.side
    alone = {each.outcomes[0]: shift for each, shift in shifts.items() if each == Shape(each.outcomes[:1], side, True)}
    is_long = model.residuals.is_profile and len(alone) >= _ONE_SIZE_FROM
    if is_long and _is_shared(shifts[shape], [shift for each, shift in alone.items() if each not in shape.outcomes]):
        shape = _widest(model, shape)
    whole, inside = shifts[shape], {outcome: alone[outcome] for outcome in shape.outcomes if outcome in alone}
    fitting = {each for each, shift in inside.items() if abs(shift.size - whole.size) < _COMPATIBLE * shift.uncertainty}

    def is_affected(outcome: int, shift: Shift) -> bool:
        if abs(shift.deviate) > _CLEAR and _is_large(model, outcome, shift):
            return True
        return outcome in inside and (
            abs(shift.deviate) > _LIKELY or len(inside) == 1 or (is_long and outcome in fitting)
        )

    affected = {outcome: shift for outcome, shift in sorted(alone.items()) if is_affected(outcome, shift)}
    has_one_size = not is_on_both and affected.keys() == fitting and (is_long or len(inside) == 1)
    flag = partial(
        ShiftFlag, subject=suspect.subject, story=story, follows=suspect.follows, suspect=suspect, tracks=tracks
    )
    if affected and not has_one_size:
        lead = max(affected, key=lambda each: abs(affected[each].deviate))
        sizes = {each: shift.size for each, shift in affected.items()}
        yield flag(
            outcome=lead, shift=affected[lead], sizes=sizes, side=side, side_is_unsure=is_unsure and not is_on_both
        )
    if inside:
        lead = max(inside, key=lambda each: inside[each].deviate * story.direction)
        sizes = dict.fromkeys(inside, whole.size)
        yield flag(outcome=lead, shift=whole, sizes=sizes, side=shape.side, side_is_unsure=is_unsure)


def _narrowed_to_a_side(model: Model, shape: Shape, shifts: dict[Shape, Shift]) -> Shape:
    """A shape of all sides becomes that of one, if the others clearly lack its shift."""
    sides = [each for each in _each_side(model, shape) if each in shifts]
    if shape.side is not None or len(sides) < 2:
        return shape
    strongest = max(sides, key=lambda each: shifts[each].size * shifts[shape].size)
    own, others = shifts[strongest], [shifts[each] for each in sides if each != strongest]
    is_alone = all(
        other.size * own.size < _NEGLIGIBLE * own.size**2
        and abs(own.size - other.size) > _CLEAR * np.hypot(own.uncertainty, other.uncertainty)
        for other in others
    )
    return strongest if is_alone else shape


def _weigh_sides(model: Model, shape: Shape, shifts: dict[Shape, Shift], odds: dict[Shape, float]) -> tuple[bool, bool]:
    """Whether another side could as well be the one at fault; and whether it shares the shift."""
    whole, own = shifts[shape], shifts.get(replace(shape, is_plain=True), shifts[shape])
    is_unsure = is_on_both = False
    for rival in _each_side(model, shape):
        if shape.side not in (None, rival.side) and (other := shifts.get(rival)):
            is_rival = odds.get(replace(shape, side=rival.side), 0) > min(1, odds.get(shape, 0) / DECISIVE)
            is_unsure |= own.deviate**2 - other.deviate**2 < (LEAD if is_rival else 0)
            is_clear = other.size / whole.size > _NEGLIGIBLE and abs(other.deviate) > _COMPATIBLE
            is_on_both |= is_clear or _is_shared(whole, [other])
    return bool(is_unsure), is_on_both


def _is_shared(whole: Shift, outside: list[Shift]) -> bool:
    """Whether the values outside a shape are nearer its size than zero: all are then shifted, and not just these."""
    if not outside:
        return False
    size = np.average([shift.size for shift in outside], weights=[shift.uncertainty**-2 for shift in outside])
    return bool(size / whole.size > 1 / 2 and abs(size) > _LIKELY * min(shift.uncertainty for shift in outside))


def _can_be_flagged(model: Model, outcome: int, shift: Shift, night: int) -> bool:
    """Its interval leaves out zero, it reaches `min_shift`, and enough participants and evaluators stand behind it."""
    visits, least, (low, high) = model.visits, model.options.min_participants, shift.interval
    caseloads = visits.caseloads(Shape((outcome,)).applies(visits) & (visits.night <= night))
    is_comparable = (caseloads >= least).sum() >= subjects_needed("evaluator", model.options)
    return bool(low * high > 0 and _is_large(model, outcome, shift) and shift.participants >= least and is_comparable)


def _is_large(model: Model, outcome: int, shift: Shift) -> bool:
    return abs(shift.size) >= model.options.scale_of(model.visits.outcomes[outcome]).min_shift


def _widest(model: Model, shape: Shape) -> Shape:
    alike = (each for each in model.shapes if each.side == shape.side and set(each.outcomes) >= set(shape.outcomes))
    return max([shape, *alike], key=lambda each: len(each.outcomes))


def _each_side(model: Model, shape: Shape) -> list[Shape]:
    """The shape's outcomes by themselves, on each side in turn. Events are counted over all sides."""
    if shape.family.counts_events:
        return []
    slots = Shape(shape.outcomes).slots(model.visits) & model.usable
    return [
        Shape(shape.outcomes, side, is_plain=True) for side in sorted({*model.visits.slot_side[slots].tolist()} - {-1})
    ]


def _allow_for_selection(shift: Shift, suspect: Suspect[Shape]) -> Shift:
    by_steps = [(step.statistic - step.threshold) / 2 for step in suspect.signal.steps.values()]
    beyond = max([np.log(max(suspect.merit, 1)), *by_steps])
    widening = _SELECTION * float(np.clip(1 - beyond / _SELECTION_FADES, 0, 1)) * shift.error * (shift.events is None)
    near, far = sorted(map(abs, shift.interval))
    near = max(near - widening, min(near, _NEAREST_ZERO * abs(shift.size)))
    return shift._replace(interval=(near, far) if shift.size > 0 else (-far, -near))
