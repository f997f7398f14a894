"""Who answers for a signal: the evaluator, their device, their site or the whole study; or nobody yet."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, NamedTuple

import numpy as np

from evalqc.detect.arrays import Floats, Mask, ratio, sums
from evalqc.detect.calibrated.days import HAVE_COLLEAGUES, testable
from evalqc.detect.calibrated.moves import Moves, weigh_moves
from evalqc.detect.calibrated.search import (
    Search,
    Signal,
    Tracks,
    is_entangled,
    track_of,
    track_some,
    weigh_everyone,
    weigh_subjects,
    weighs_in,
)
from evalqc.detect.calibrated.series import Each, Track
from evalqc.detect.calibrated.spread import shrunk
from evalqc.detect.calibrated.steps import most_outliers
from evalqc.detect.calibrated.story import (
    LEAD,
    Story,
    all_along,
    left_out,
    likeliest_stretch,
    tell_story,
)
from evalqc.detect.calibrated.visits import MAIN_SHARE, THE_STUDY, SubjectCode, SubjectKind, Subjects, Visits
from evalqc.detect.calibrated.weights import arrange_periods, less_periods

Follows = Literal["person", "device", "inseparable"]

_CLOSE = 100.0  # times the threshold: smaller odds could owe their flag to a stronger suspect's part in the reference
_INFLUENTIAL = 0.15  # a colleague who made this share of a subject's baselines could be the cause
# The odds that a subject has moved, and not their colleagues, have to reach this. Odds that the paper's stepwise test,
# or a pattern, asks of them are lower.
_SURE, _PLAUSIBLE = 20.0, 0.1
_AT_WORK = np.timedelta64(30, "D")  # whoever worked so long before a stretch counts towards "most"


class Crowd(NamedTuple):
    """The evaluators' part in a fault of the whole study. Of the rest, the data cannot say."""

    moved: list[int]
    unmoved: list[int]
    absorbed: Subjects  # suspects whose own signals were a part of it


class Suspect(NamedTuple, Generic[Each]):
    signal: Signal[Each]  # the subject's own evidence
    merit: float  # of the signal that they answer for, which may be another's
    follows: Follows | None
    channel: Each
    story: Story
    companions: Subjects = frozenset()  # who clearly moved in the same way, on the same nights
    crowd: Crowd | None = None

    @property
    def subject(self) -> SubjectCode:
        return self.signal.subject


class Inquiry(NamedTuple, Generic[Each]):
    suspects: list[Suspect[Each]]
    # Of its last round:
    tracked: Tracks[Each]
    signals: list[Signal[Each]]

    @property
    def companions(self) -> Subjects:
        """Who moved with a suspect, and is not one yet."""
        return Subjects().union(*(each.companions for each in self.suspects)) - set_apart(self.suspects)


@dataclass(frozen=True)
class Scene:
    """The visits made on the nights of a stretch, with their scores in its channel."""

    visits: Visits
    during: Mask
    past: Mask
    weighted: Floats  # less their period, and their site's level on the other nights
    weights: Floats


def find_suspects(search: Search[Each], night: int) -> Inquiry[Each]:
    """The strongest first. Each was still there once those before it, who could have caused it, were set apart.

    Last, whoever moved with a suspect leaves the reference too, and is tested against those who did not.
    """
    suspects, tried, apart, companions = list[Suspect[Each]](), set[SubjectCode](), Subjects(), Subjects()
    while True:
        tracked = search.track(apart | companions) if search.channels else {}
        inquiry = Inquiry(suspects, tracked, weigh_everyone(search, tracked, night, companions - apart))
        strong = (each for each in inquiry.signals if each.is_strong and each.subject not in tried)
        for signal in sorted(strong, key=lambda each: each.subject == THE_STUDY):  # one subject can move its mean
            if not companions and _needs_another_round(search, suspects, apart, signal):
                break
            tried.add(signal.subject)
            if suspect := suspect_for(search, inquiry, apart, signal, *grounds(search, signal), night):
                suspects.append(suspect)
                tried.add(suspect.subject)
        else:
            if companions or not _needs_another_round(search, suspects, apart, None):
                if companions or THE_STUDY in {each.subject for each in suspects} or not inquiry.companions:
                    return inquiry._replace(suspects=_less_the_crowd(suspects))
                companions = inquiry.companions
        apart = set_apart(suspects)


def set_apart(suspects: Iterable[Suspect[Any]]) -> Subjects:
    return Subjects(suspect.subject for suspect in suspects) - {THE_STUDY}


def _needs_another_round(
    search: Search[Each], suspects: list[Suspect[Each]], apart: Subjects, signal: Signal[Each] | None
) -> bool:
    """Whether the latest suspects could be the cause of this signal or, where none is left, could be hiding one."""
    latest = set_apart(suspects) - apart
    if not latest or len(suspects) >= search.model.options.max_outliers:
        return False
    if signal is None:
        return is_entangled(search, latest | apart)
    return (signal.merit < _CLOSE and not signal.steps) or weighs_in(search, latest, signal.subject)


def _less_the_crowd(suspects: list[Suspect[Each]]) -> list[Suspect[Each]]:
    """Nobody is blamed for the whole study's fault, nor for having stayed where they were."""
    study = next((each for each in suspects if each.crowd), None)
    if not study or not study.crowd:
        return suspects
    unmoved = {SubjectCode("evaluator", code) for code in study.crowd.unmoved}
    stayed = {
        each.subject for each in suspects if each.subject in unmoved and each.story.direction != study.story.direction
    }
    return [each for each in suspects if each.subject not in stayed | study.crowd.absorbed]


def grounds(search: Search[Each], signal: Signal[Each]) -> tuple[Each, Story]:
    """The channel and the stretch that a signal rests on."""
    if signal.steps and sum(signal.odds.values()) <= 1:
        channel = next(iter(signal.steps))
        return channel, all_along(track_of(signal.tracks, channel), signal.end)
    track = track_of(signal.tracks, signal.likeliest)
    return signal.likeliest, likeliest_stretch(track, signal.end, one_sided=search.one_sided)


def as_suspect(search: Search[Each], signal: Signal[Each], follows: Follows | None = None) -> Suspect[Each]:
    """On their own signal, unexamined."""
    return Suspect(signal, signal.merit, follows, *grounds(search, signal))


def suspect_for(
    search: Search[Each],
    inquiry: Inquiry[Each],
    apart: Subjects,
    signal: Signal[Each],
    channel: Each,
    story: Story,
    night: int,
) -> Suspect[Each] | None:
    """None while the data cannot say who answers, or if it is someone who is a suspect already."""
    found = {suspect.subject for suspect in inquiry.suspects}
    if signal.subject == THE_STUDY:
        return (
            None if THE_STUDY in found else _the_study(search, inquiry.tracked, apart, [], signal.merit, channel, night)
        )
    if search.study and story.is_always and story.kept is None:  # any change in it gives their past a say
        story = tell_story(track_of(signal.tracks, channel), story, one_sided=False)
    culprit, follows = _person_device_or_site(search, inquiry.tracked, apart, signal.subject, channel, story, night)
    if culprit is None or culprit in found:
        return None
    kind, track = culprit.kind, track_of(inquiry.tracked[culprit.kind], channel)
    tested = testable(track.days, night, search.model.options)
    fellows = [subject.code for subject in found if subject.kind == kind]
    if (story.is_always or search.one_sided) and len(fellows) >= most_outliers(tested.sum()):
        return None  # with no past to speak, the majority is the reference
    if baseline := _main_baseline(search, culprit, story, night):
        track = track_of(track_some(search, apart | {baseline}, [channel])[kind], channel)
        fellows.append(baseline.code)
    among = ~np.isin(np.arange(track.days.count), [*fellows, track.days.count - 1])
    moves = weigh_moves(
        track, culprit.code, story if culprit == signal.subject else replace(story, kept=None), night, among
    )

    if search.study and not story.is_always and moves.alone[culprit.code] < 1 / 2:
        for direction in (1, -1):
            alike = [
                each for each in inquiry.suspects if each.subject.kind == kind and _is_alike(each, channel, direction)
            ]
            if _is_most(track, moves, direction, story, night, len(alike)):
                if THE_STUDY in found:
                    return None
                if study := _the_study(search, inquiry.tracked, apart, alike, signal.merit, channel, night):
                    return study
    if moves.compared.sum() == 2 and not search.one_sided and (story.is_always or kind != "evaluator"):
        culprit = SubjectCode(kind, int(np.where(moves.compared, moves.sound, np.inf).argmin()))  # one of them it is
        if not tested[culprit.code]:
            return None
    else:
        by_steps = signal.steps and (story.is_always or signal.merit <= 1)
        needed = _PLAUSIBLE if search.one_sided or by_steps else 1 if story.is_always else _SURE
        if moves.towards(story.direction)[culprit.code] < needed * moves.sound[culprit.code]:
            return None
    moved = np.flatnonzero(moves.clearly(story.direction) & bool(search.study) & (not story.is_always))
    companions = Subjects(SubjectCode(kind, code) for code in moved.tolist())
    if culprit == signal.subject:
        return Suspect(_trimmed(search, signal, channel), signal.merit, follows, channel, story, companions)
    own = next((each for each in inquiry.signals if each.is_strong and each.subject == culprit), None)
    own = own or weigh_subjects(search, inquiry.tracked[kind], night, np.array([culprit.code]))[0]._replace(
        steps=signal.steps
    )
    channel, story = grounds(search, own)
    return Suspect(_trimmed(search, own, channel), signal.merit, follows, channel, story, companions)


def _trimmed(search: Search[Each], signal: Signal[Each], channel: Each) -> Signal[Each]:
    """With copies of the few tracks that tell its story, so that each suspect does not keep a round's in memory."""
    tracks = (track_of(signal.tracks, each) for each in dict.fromkeys([channel, *signal.steps]))
    return (
        signal
        if search.one_sided
        else signal._replace(tracks=[replace(each, series=deepcopy(each.series)) for each in tracks])
    )


def _is_alike(suspect: Suspect[Any], channel: Any, direction: int) -> bool:
    story, shape = suspect.story, suspect.channel
    return story.onset is not None and story.direction == direction and bool({*shape.outcomes} & {*channel.outcomes})


def _is_most(track: Track[Any], moves: Moves, direction: int, story: Story, night: int, others: int = 0) -> bool:
    """Whether those who clearly moved that way, with so many `others`, are over half of those at work."""
    days, dates, (first, last) = track.days, track.model.visits.dates, story.nights(night)
    at_work = np.unique(days.subject[(dates[days.night] >= dates[first] - _AT_WORK) & (days.night <= last)])
    moved = np.count_nonzero(moves.clearly(direction)) + others
    return bool(2 * moved > np.count_nonzero(at_work < days.count - 1))


def _the_study(
    search: Search[Each],
    tracked: Tracks[Each],
    apart: Subjects,
    alike: list[Suspect[Each]],
    merit: float,
    channel: Each,
    night: int,
) -> Suspect[Each] | None:
    """If most evaluators have moved, and they are not just the users of one device, or the staff of one site."""
    absorbed = set_apart(alike)
    tracked = search.track(apart - absorbed) if apart & absorbed else tracked
    (signal,) = weigh_subjects(search, tracked["study"], night, np.array([THE_STUDY.code]))
    track = track_of(tracked["study"], channel)
    story = tell_story(track, likeliest_stretch(track, signal.end, one_sided=False), one_sided=False)
    tracks = {each.kind: track_of(tracked[each.kind], channel) for each in search.days}
    moves = {kind: weigh_moves(each, 0, story, night, each.members, is_a_step=True) for kind, each in tracks.items()}
    stayed = {kind: each.stayed(story.direction) for kind, each in moves.items()}
    if any(2 * stayed[kind].sum() >= max(each.compared.sum(), 1) for kind, each in moves.items()):
        return None
    if not _is_most(tracks["evaluator"], moves["evaluator"], story.direction, story, night):
        return None
    moved = moves["evaluator"].clearly(story.direction)
    moved[[code for kind, code in absorbed if kind == "evaluator"]] = True
    crowd = Crowd(np.flatnonzero(moved).tolist(), np.flatnonzero(stayed["evaluator"] & ~moved).tolist(), absorbed)
    story = replace(story, earliest_onset=min([story.earliest_onset or 0, *(each.story.began for each in alike)]))
    return Suspect(_trimmed(search, signal, channel), merit, None, channel, story, crowd=crowd)


def _main_baseline(search: Search[Any], subject: SubjectCode, story: Story, night: int) -> SubjectCode | None:
    """The colleague who made most of the other visits of the subject's participants, if that is many of them."""
    if not search.model.is_crossed or subject.kind != "evaluator":
        return None
    visits, own = search.model.visits, search.model.visits.of(subject)
    theirs = np.isin(visits.participant, visits.participant[own & _during(visits, story, night)]) & ~own
    counts = np.bincount(visits.evaluator, theirs & (visits.night <= night))
    return SubjectCode("evaluator", int(counts.argmax())) if counts.max() > _INFLUENTIAL * counts.sum() else None


def _during(visits: Visits, story: Story, night: int) -> Mask:
    first, last = story.nights(night)
    return (visits.night >= first) & (visits.night <= last)


def person_or_device(search: Search[Each], suspect: Suspect[Each], night: int) -> Follows | None:
    if not search.model.visits.names["device"] or suspect.subject.kind not in HAVE_COLLEAGUES:
        return None
    scene = _set_scene(search, suspect.signal.tracks[0], Subjects(), suspect.channel, suspect.story, night)
    return _person_or_device(scene, suspect.subject, suspect.story.direction)[1]


def _person_device_or_site(
    search: Search[Each],
    tracked: Tracks[Each],
    apart: Subjects,
    subject: SubjectCode,
    channel: Each,
    story: Story,
    night: int,
) -> tuple[SubjectCode | None, Follows | None]:
    """None while the data cannot yet say."""
    if not search.model.visits.names["device"] and "site" not in tracked:
        return subject, None
    scene, direction = _set_scene(search, tracked[subject.kind][0], apart, channel, story, night), story.direction

    def can_answer(rival: SubjectCode) -> bool:
        options, made = search.model.options, np.count_nonzero(scene.during & scene.visits.of(rival))
        if made < options.min_participants or rival.kind not in tracked:
            return False
        return bool(testable(tracked[rival.kind][0].days, night, options)[rival.code])

    def rival_of(kind: SubjectKind) -> tuple[SubjectCode | None, float]:
        return _best_rival(scene, kind, subject, direction) if kind in tracked else (None, np.inf)

    if subject.kind == "site":
        return (None if rival_of("evaluator")[1] < 0 or rival_of("device")[1] < -LEAD else subject), None
    culprit, follows = _person_or_device(scene, subject, direction)
    site, lead = (None, np.inf) if story.is_always else rival_of("site")
    if site and can_answer(site) and lead < LEAD:
        return (site if lead < 0 or subject.kind == "device" else None), None
    return (culprit if can_answer(culprit) else subject), follows


def _set_scene(
    search: Search[Each], track: Track[Each], apart: Subjects, channel: Each, story: Story, night: int
) -> Scene:
    model, days = track.model, track.days
    visits, raw = model.visits, search.scorer(model, [channel])[0]
    usual = ~visits.of_any(apart) & (visits.night <= night) & ~left_out(days, story)[days.of_visit.codes]
    during = usual & (story.is_always | _during(visits, story, night))
    past, weights = usual & ~during, raw.weights[0]
    weighted = less_periods(raw, visits, arrange_periods(visits, model.against, usual))[0].weighted[0]
    site = visits.codes["site"] + 1  # a site's level was taken from all its visits, the stretch's too
    levels = ratio(*sums(site, np.array([weighted, weights]) * past, len(visits.names["site"]) + 1))
    return Scene(visits, during, past, weighted - weights * levels[site], weights)


def _person_or_device(scene: Scene, suspect: SubjectCode, direction: int) -> tuple[SubjectCode, Follows | None]:
    rival, lead = _best_rival(scene, "device" if suspect.kind == "evaluator" else "evaluator", suspect, direction)
    if rival is None:
        return suspect, None
    person, device, for_device = (suspect, rival, -lead) if rival.kind == "device" else (rival, suspect, lead)
    if abs(for_device) > LEAD:
        return (device, "device") if for_device > 0 else (person, "person")
    on_device = scene.weights * scene.during * scene.visits.of(device)
    is_widely_used = on_device @ scene.visits.of(person) < MAIN_SHARE * on_device.sum()
    return (device if is_widely_used and for_device > 0 else person), "inseparable"


def _best_rival(
    scene: Scene, kind: SubjectKind, suspect: SubjectCode, direction: int
) -> tuple[SubjectCode | None, float]:
    """Of the subjects who share visits with the suspect, the one who stands out most in the same direction.

    Also the suspect's lead: twice the log likelihood ratio of a shift in their visits to one in the rival's.
    """
    codes = scene.visits.codes_of(kind)
    rivals = np.unique(codes[scene.during & scene.visits.of(suspect) & (codes >= 0) & (scene.weights > 0)])
    if not len(rivals):
        return None, np.inf
    own, theirs = _deviates(scene, suspect.kind)[suspect.code] * direction, _deviates(scene, kind)[rivals] * direction
    return SubjectCode(kind, int(rivals[theirs.argmax()])), float(max(own, 0) ** 2 - max(theirs.max(), 0) ** 2)


def _totals(scene: Scene, kind: SubjectKind, weighted: Floats, chosen: Mask) -> Floats:
    """(2, subjects): of the weighted and the weights."""
    rows = np.array([weighted, scene.weights]) * chosen
    return sums(scene.visits.codes_of(kind) + 1, rows, len(scene.visits.names_of(kind)) + 1)[:, 1:]


def _deviates(scene: Scene, kind: SubjectKind) -> Floats:
    """How far each subject has moved from their own other nights, against all the others, as a normal deviate.

    A site has moved as far as its evaluators have, and not by which of them worked more.
    """
    by: SubjectKind = "evaluator" if kind == "site" else kind
    past_weighted, past_weights = _totals(scene, by, scene.weighted, scene.past)
    levels = np.append(
        shrunk(ratio(past_weighted, past_weights), past_weights), 0
    )  # the last for visits that name none
    moved = scene.weighted - scene.weights * levels[scene.visits.codes_of(by)]
    (weighted, weights), total = _totals(scene, kind, moved, scene.during), scene.weights @ scene.during
    excess = weighted - weights * ratio(moved @ scene.during, total)
    return ratio(excess, np.sqrt(np.maximum(weights * (1 - ratio(weights, total)), 0)))
