"""What a suspect's shift is: its slots, beginning, end and size. A flag has to hold together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from evalqc.detect.arrays import TINY, Codes, Grouping
from evalqc.detect.calibrated.attribution import Inquiry, Suspect, set_apart
from evalqc.detect.calibrated.days import subjects_needed
from evalqc.detect.calibrated.evidence import Contrast, against_the_rest, since_start
from evalqc.detect.calibrated.faults import echoing_days, separate_faults
from evalqc.detect.calibrated.rivals import Follows
from evalqc.detect.calibrated.scores.model import Model
from evalqc.detect.calibrated.scores.shapes import Shape, outcome_shapes
from evalqc.detect.calibrated.search import Search, track_of
from evalqc.detect.calibrated.series import Track, only
from evalqc.detect.calibrated.sizes import Shift, contrast_since_start, measure_shifts, unbounded
from evalqc.detect.calibrated.slots import place_fault, single_slots
from evalqc.detect.calibrated.story import Story, all_along, left_out, regress, seen_by, tell_story
from evalqc.detect.calibrated.visits import SubjectCode, SubjectKind, Subjects, Visits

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

    @property
    def has_moved_everyone(self) -> bool:
        return bool(self.suspect and self.suspect.crowd and not self.suspect.crowd.unmoved)


def flag_shifts(search: Search[Shape], inquiry: Inquiry[Shape], night: int, known: Subjects) -> list[ShiftFlag]:
    """One for each fault of each suspect who is not `known`, the strongest subject first."""
    new = [suspect for suspect in inquiry.suspects if suspect.subject not in known]
    faults = [each for suspect in new for each in separate_faults(search, inquiry, suspect, night)]
    shapes, flags = measuring_shapes(search.model, [*inquiry.suspects, *faults]), []
    for suspect in faults:
        kind = suspect.subject.kind
        tracks = search.measure(_apart_from(search.model.visits, inquiry.suspects, kind), shapes)[kind]
        described = (fault for story in _stories(suspect, tracks) for fault in _describe(suspect, story, tracks, night))
        if fault := next((each for each in described if _can_be_flagged(search.model, each, night)), None):
            flags.append(replace(fault, shift=_allow_for_selection(fault.shift, suspect)))
    return flags


def describe_watch(suspect: Suspect[Shape], tracks: Sequence[Track[Shape]], night: int) -> ShiftFlag | None:
    return next(_describe(suspect, next(_stories(suspect, tracks)), tracks, night), None)


def measuring_shapes(model: Model, suspects: Sequence[Suspect[Shape]] = ()) -> list[Shape]:
    """Each outcome and each slot by itself, and those that tell these suspects' stories."""
    named = [each for suspect in suspects for each in (suspect.channel, *suspect.signal.steps)]
    return list(dict.fromkeys([*outcome_shapes(model.shapes), *single_slots(model), *named]))


def _apart_from(visits: Visits, suspects: Sequence[Suspect[Shape]], kind: SubjectKind) -> Subjects:
    """Whom subjects of this kind are not measured against: their fellow suspects, and any stronger ones.

    The whole study is measured on those who clearly moved, but for any suspect.
    """
    first = next(place for place, suspect in enumerate(suspects) if suspect.subject.kind == kind)
    if crowd := suspects[first].crowd:
        return set_apart(suspects) | {
            SubjectCode("evaluator", code) for code in range(len(visits.evaluators)) if code not in crowd.moved
        }
    return set_apart(each for place, each in enumerate(suspects) if place < first or each.subject.kind == kind)


def _stories(suspect: Suspect[Shape], tracks: Sequence[Track[Shape]]) -> Iterator[Story]:
    """The likeliest first; then what the signal itself rests on."""
    rough, signal = suspect.story, suspect.signal
    if suspect.crowd:
        yield rough
    elif not signal.steps or sum(signal.odds.values()) > 1:
        yield (story := tell_story(track_of(tracks, suspect.channel), rough, one_sided=False))
        if story.direction == rough.direction and not story.is_always and not rough.is_always:
            yield replace(rough, earliest_onset=story.earliest_onset, latest_until=rough.until)
    if signal.steps:
        yield all_along(track_of(tracks, next(iter(signal.steps))), signal.end)


def _describe(suspect: Suspect[Shape], story: Story, tracks: Sequence[Track[Shape]], night: int) -> Iterator[ShiftFlag]:
    if story.until is not None and (echoes := echoing_days(tracks[0], story)).any():
        story = replace(story, kept=~echoes if story.kept is None else story.kept & ~echoes)
    measured = (pair for track in tracks for pair in zip(track.channels, shifts_in(track, story, night), strict=True))
    shifts = {each: shift for each, shift in measured if shift.participants}
    for placing in place_fault(tracks[0].model, shifts, _visits_of(tracks[0], story)):
        outcome, shift = next(iter(placing.shifts.items()))
        yield ShiftFlag(
            subject=suspect.subject,
            story=story,
            outcome=outcome,
            shift=shift,
            sizes={each: placing.shifts[each].size for each in sorted(placing.shifts)},
            side=placing.side,
            side_is_unsure=placing.side_is_unsure,
            follows=suspect.follows,
            suspect=suspect,
            tracks=tracks,
        )


def shifts_in(track: Track[Shape], story: Story, night: int) -> list[Shift]:
    """For each channel: against the others, or against the subject's own other days if the story has any."""
    if not story.is_always and track.days.kind != "study":
        track = unbounded(track, story.end, but=range(story.first, story.stop))
    track, at = seen_by(track, story), _visits_of(track, story)
    if story.is_always and story.kept is None:
        contrast = Contrast._make(
            field[[track.days.subject[story.first]]] for field in contrast_since_start(track, night)
        )
    elif story.is_always:
        contrast = since_start(track, np.array([story.end]))
    elif track.days.kind == "study" and not story.is_drift and not track.family.counts_events:
        contrast = _beside_the_seasons(track, story)
    else:
        contrast = against_the_rest(track, story.stretch, is_decision=False)
    return measure_shifts(track, contrast, at, Grouping(0 * at, 1), is_always=story.is_always)[0]


def _beside_the_seasons(track: Track[Shape], story: Story) -> Contrast:
    cuts = np.union1d(np.arange(0, story.end, story.end // 200 + 1), [story.first, story.stop, story.end])
    design = np.array([(cuts >= story.first) & (cuts < story.stop)], dtype=np.float64)[:, :-1]
    fits = [regress(only(track, row), cuts, design) for row in range(len(track.channels))]
    scores, information = np.array([(score.item(), max(each.item(), TINY)) for score, each in fits]).T[:, None]
    return Contrast(scores / information, 1 / information, 0 * scores, 0 * scores)


def _visits_of(track: Track[Shape], story: Story) -> Codes:
    day = track.days.of_visit.codes
    at = np.flatnonzero((day >= story.first) & (day < story.stop) & (track.counted is None or track.counted))
    return at[~left_out(track.days, story)[day[at]]]


def _can_be_flagged(model: Model, fault: ShiftFlag, night: int) -> bool:
    """Its interval leaves out zero, it reaches `min_shift`, and enough participants and evaluators stand behind it."""
    visits, options, shift = model.visits, model.options, fault.shift
    caseloads = visits.caseloads(Shape((fault.outcome,)).applies(visits) & (visits.night <= night))
    return bool(
        shift.interval[0] * shift.interval[1] > 0
        and abs(shift.size) >= options.scale_of(visits.outcomes[fault.outcome]).min_shift
        and shift.participants >= options.min_participants
        and (caseloads >= options.min_participants).sum() >= subjects_needed("evaluator", options)
    )


def _allow_for_selection(shift: Shift, suspect: Suspect[Shape]) -> Shift:
    by_steps = [(step.statistic - step.threshold) / 2 for step in suspect.signal.steps.values()]
    beyond = max([np.log(max(suspect.merit, 1)), *by_steps])
    widening = _SELECTION * float(np.clip(1 - beyond / _SELECTION_FADES, 0, 1)) * shift.error * (shift.events is None)
    near, far = sorted(map(abs, shift.interval))
    near = max(near - widening, min(near, _NEAREST_ZERO * abs(shift.size)))
    return shift._replace(interval=(near, far) if shift.size > 0 else (-far, -near))
