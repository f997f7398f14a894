"""Who answers for a signal: the evaluator, their device or their site; or nobody, if it is a colleague's echo."""

from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Generic, Literal, NamedTuple

import numpy as np

from evalqc.detect.arrays import Floats, Mask, ratio, sums
from evalqc.detect.calibrated.days import testable
from evalqc.detect.calibrated.evidence import against_the_rest
from evalqc.detect.calibrated.scores.shapes import Shape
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
from evalqc.detect.calibrated.steps import compared_on, from_the_others, most_outliers
from evalqc.detect.calibrated.story import LEAD, Story, all_along, contrast_in, likeliest_stretch, site_levels
from evalqc.detect.calibrated.visits import MAIN_SHARE, SubjectCode, Subjects, Visits
from evalqc.detect.calibrated.weights import arrange_periods, less_periods
from evalqc.study.subject import Kind

Follows = Literal["person", "device", "inseparable"]

_CLOSE = 100.0  # times the threshold: smaller odds could owe their flag to a stronger suspect's part in the reference
_INFLUENTIAL = 0.15  # a colleague with this share of a subject's reference or baselines could be the cause
_SURVIVES = {True: 8.0, False: 3.0}  # the squared deviate that a signal has to keep without them, nightly or not


class Suspect(NamedTuple, Generic[Each]):
    signal: Signal[Each]  # the subject's own evidence
    merit: float  # of the signal that they answer for, which may be another's
    follows: Follows | None

    @property
    def subject(self) -> SubjectCode:
        return self.signal.subject


class Inquiry(NamedTuple, Generic[Each]):
    suspects: list[Suspect[Each]]
    # Of its last round:
    tracked: Tracks[Each]
    signals: list[Signal[Each]]


@dataclass(frozen=True)
class Scene:
    """The visits made on the nights of a stretch, with their scores in its channel."""

    visits: Visits
    during: Mask
    past: Mask
    weighted: Floats  # less their period, and their site's level on the other nights
    weights: Floats
    raw_weighted: Floats


def find_suspects(search: Search[Each], night: int) -> Inquiry[Each]:
    """The strongest first. Each was still there once those before it, who could have caused it, were set apart."""
    suspects, tried, apart = list[Suspect[Each]](), set[SubjectCode](), Subjects()
    while True:
        tracked = search.track(apart) if search.channels else {}
        inquiry = Inquiry(suspects, tracked, weigh_everyone(search, tracked, night))
        for signal in (each for each in inquiry.signals if each.is_strong and each.subject not in tried):
            if _needs_another_round(search, suspects, apart, signal):
                break
            tried.add(signal.subject)
            if suspect := _suspect_for(search, inquiry, apart, signal, night):
                suspects.append(suspect)
                tried.add(suspect.subject)
        else:
            if not _needs_another_round(search, suspects, apart, None):
                return inquiry
        apart = Subjects(suspect.subject for suspect in suspects)


def _needs_another_round(
    search: Search[Each], suspects: list[Suspect[Each]], apart: Subjects, signal: Signal[Each] | None
) -> bool:
    """Whether the latest suspects could be the cause of this signal or, where none is left, could be hiding one."""
    latest = Subjects(suspect.subject for suspect in suspects) - apart
    if not latest or len(suspects) >= search.model.options.max_outliers:
        return False
    if signal is None:
        return is_entangled(search, latest | apart)
    return (signal.merit < _CLOSE and not signal.steps) or weighs_in(search, latest, signal.subject)


def _suspect_for(
    search: Search[Each], inquiry: Inquiry[Each], apart: Subjects, signal: Signal[Each], night: int
) -> Suspect[Each] | None:
    culprit, follows = _answer(search, inquiry.tracked, apart, signal, night)
    found = [suspect.subject for suspect in inquiry.suspects]
    if culprit is None or culprit in found:
        return None
    tracks = inquiry.tracked[culprit.kind]
    tested = testable(tracks[0].days, night, search.model.options).sum()
    if sum(subject.kind == culprit.kind for subject in found) >= most_outliers(tested):
        return None
    own = next((each for each in inquiry.signals if each.is_strong and each.subject == culprit), None)
    own = own or weigh_subjects(search, tracks, night, np.array([culprit.code]))[0]._replace(steps=signal.steps)
    return Suspect(own if search.one_sided else _with_its_shapes(search, apart, own), signal.merit, follows)


def _with_its_shapes(search: Search[Any], apart: Subjects, signal: Signal[Any]) -> Signal[Any]:
    """Copies of the few tracks that tell its story, so that each suspect does not keep a whole round's in memory."""
    signal = signal._replace(settled=_shape_or_mirror(search, apart, signal))
    tracks = (track_of(signal.tracks, shape) for shape in dict.fromkeys([signal.likeliest, *signal.steps]))
    return signal._replace(tracks=[replace(track, series=deepcopy(track.series)) for track in tracks])


def _shape_or_mirror(search: Search[Shape], apart: Subjects, signal: Signal[Shape]) -> Shape:
    """Given the other values, a left ear that reads high looks like a right ear that reads low.

    Their odds rest on two estimates of the spread, and cannot be compared. So the plain means of their values decide.
    """
    shape = signal.likeliest
    if shape.is_plain:
        return shape
    track = next(each for each in signal.tracks if shape in each.channels)
    story = likeliest_stretch(track_of([track], shape), signal.end, one_sided=False)
    is_opposite = contrast_in(track, story).mean[0] * story.direction < 0
    mirror = max(compress(track.channels, is_opposite), key=signal.odds.__getitem__, default=shape)
    if mirror == shape:
        return shape
    both = [replace(each, is_plain=True) for each in (shape, mirror)]
    (plain,) = track_some(search, apart | {signal.subject}, both)[track.days.kind]
    contrast = contrast_in(plain, story)
    own, opposite = np.maximum(contrast.mean[0] * [story.direction, -story.direction], 0) ** 2 / contrast.variance[0]
    return mirror if opposite - own > (0 if signal.odds[mirror] > 1 else LEAD) else shape


def person_or_device(search: Search[Each], signal: Signal[Each], night: int) -> Follows | None:
    if not search.model.visits.names["device"] or signal.subject.kind == "site":
        return None
    channel, story = _grounds(search, signal)
    scene = _set_scene(search, Subjects(), channel, signal, story, night)
    return _person_or_device(scene, signal.subject, story.direction)[1]


def _grounds(search: Search[Each], signal: Signal[Each]) -> tuple[Each, Story]:
    if signal.steps and signal.merit <= 1:
        channel = next(iter(signal.steps))
        return channel, all_along(track_of(signal.tracks, channel), signal.end)
    track = track_of(signal.tracks, signal.likeliest)
    return signal.likeliest, likeliest_stretch(track, signal.end, one_sided=search.one_sided)


def _answer(
    search: Search[Each], tracked: Tracks[Each], apart: Subjects, signal: Signal[Each], night: int
) -> tuple[SubjectCode | None, Follows | None]:
    """None while the data cannot yet say."""
    (channel, story), subject = _grounds(search, signal), signal.subject
    scene, direction = _set_scene(search, apart, channel, signal, story, night), story.direction

    def can_answer(rival: SubjectCode) -> bool:
        options, made = search.model.options, np.count_nonzero(scene.during & scene.visits.of(rival))
        if made < options.min_participants or rival.kind not in tracked:
            return False
        return bool(testable(tracked[rival.kind][0].days, night, options)[rival.code])

    def rival_of(kind: Kind) -> tuple[SubjectCode | None, float]:
        return _best_rival(scene, kind, subject, direction) if kind in tracked else (None, np.inf)

    follows = None
    if subject.kind == "site":
        if rival_of("evaluator")[1] < 0 or rival_of("device")[1] < -LEAD:
            return None, None
    else:
        culprit, follows = _person_or_device(scene, subject, direction)
        site, lead = (None, np.inf) if story.is_always else rival_of("site")
        if site and can_answer(site) and lead < LEAD:
            return (site if lead < 0 or subject.kind == "device" else None), None
        if culprit != subject and can_answer(culprit):
            return culprit, follows
    return _unless_an_echo(search, apart, channel, signal, story, scene, night), follows


def _set_scene(
    search: Search[Each], apart: Subjects, channel: Each, signal: Signal[Each], story: Story, night: int
) -> Scene:
    model, days = signal.tracks[0].model, signal.tracks[0].days
    visits, raw = model.visits, search.scorer(model, [channel])[0]
    usual = ~visits.of_any(apart) & (visits.night <= night)
    first = 0 if story.is_always else days.night[story.first]
    last = night if story.is_always or story.until is None else story.until
    during = usual & (visits.night >= first) & (visits.night <= last)
    past, weights = usual & ~during, raw.weights[0]
    weighted = less_periods(raw, visits, arrange_periods(visits, model.against, usual)).weighted[0]
    site = visits.codes["site"] + 1  # a site's level was taken from all its visits, the stretch's too
    levels = ratio(*sums(site, np.array([weighted, weights]) * past, len(visits.names["site"]) + 1))
    return Scene(visits, during, past, weighted - weights * levels[site], weights, raw.weighted[0])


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


def _best_rival(scene: Scene, kind: Kind, suspect: SubjectCode, direction: int) -> tuple[SubjectCode | None, float]:
    """Of the subjects who share visits with the suspect, the one who stands out most in the same direction.

    Also the suspect's lead: twice the log likelihood ratio of a shift in their visits to one in the rival's.
    """
    codes = scene.visits.codes[kind]
    rivals = np.unique(codes[scene.during & scene.visits.of(suspect) & (codes >= 0) & (scene.weights > 0)])
    if not len(rivals):
        return None, np.inf
    own, theirs = _deviates(scene, suspect.kind)[suspect.code] * direction, _deviates(scene, kind)[rivals] * direction
    return SubjectCode(kind, int(rivals[theirs.argmax()])), float(max(own, 0) ** 2 - max(theirs.max(), 0) ** 2)


def _totals(scene: Scene, kind: Kind, weighted: Floats, chosen: Mask) -> Floats:
    """(2, subjects): of the weighted and the weights."""
    rows = np.array([weighted, scene.weights]) * chosen
    return sums(scene.visits.codes[kind] + 1, rows, len(scene.visits.names[kind]) + 1)[:, 1:]


def _deviates(scene: Scene, kind: Kind) -> Floats:
    """How far each subject has moved from their own other nights, against all the others, as a normal deviate.

    A site has moved as far as its evaluators have, and not by which of them worked more.
    """
    by: Kind = "evaluator" if kind == "site" else kind
    past_weighted, past_weights = _totals(scene, by, scene.weighted, scene.past)
    levels = np.append(
        shrunk(ratio(past_weighted, past_weights), past_weights), 0
    )  # the last for visits that name none
    moved = scene.weighted - scene.weights * levels[scene.visits.codes[by]]
    (weighted, weights), total = _totals(scene, kind, moved, scene.during), scene.weights @ scene.during
    excess = weighted - weights * ratio(moved @ scene.during, total)
    return ratio(excess, np.sqrt(np.maximum(weights * (1 - ratio(weights, total)), 0)))


def _unless_an_echo(
    search: Search[Each], apart: Subjects, channel: Each, signal: Signal[Each], story: Story, scene: Scene, night: int
) -> SubjectCode | None:
    """The signal has to survive any one influential colleague's absence. Of only two, the one who moved answers."""
    (kind, code), track = signal.subject, track_of(signal.tracks, channel)
    weighted, weights = _totals(scene, kind, scene.weighted, scene.during)
    others = (weights > 0) & (np.arange(len(weights)) != code)
    if story.is_always:
        homes, unlike = track.days.homes, from_the_others(track, night, compared_on(track, night))
        others &= (homes.has_no_home[code] | (homes.sites.codes == homes.sites.codes[code]))[:-1] & track.members[:-1]
        weighted, weights = (unlike.mean / unlike.variance)[:-1, 0], 1 / unlike.variance[:-1, 0]
    if others.sum() == 1 and (story.is_always or kind != "evaluator"):
        rival = SubjectCode(kind, int(others.argmax()))
        return signal.subject if search.one_sided else _which_has_moved(scene, track, story, signal.subject, rival)

    weights = weights * others
    opposition = (weights * ratio(weighted @ others, weights.sum()) - weighted) * story.direction
    is_influential = weights > _INFLUENTIAL * weights.sum()
    colleagues = set()
    if is_influential.any() and kind == "evaluator":
        colleagues.add(int(np.where(is_influential, opposition, -np.inf).argmax()))
    for colleague in colleagues | _main_baseline(search, scene, signal.subject):
        (without,) = track_some(search, apart | {SubjectCode(kind, colleague)}, [channel])[kind]
        if not _survives(without, code, story, night):
            return None
    return signal.subject


def _which_has_moved(
    scene: Scene, track: Track[Any], story: Story, suspect: SubjectCode, rival: SubjectCode
) -> SubjectCode:
    """Further from their own past or, for a constant difference, from the study as a whole."""
    levels = site_levels(track)[scene.visits.codes["site"] + 1]
    now = _totals(scene, suspect.kind, scene.raw_weighted + scene.weights * levels * story.is_always, scene.during)
    moved = np.abs(ratio(*now) - ratio(*_totals(scene, suspect.kind, scene.raw_weighted, scene.past)))
    return suspect if moved[suspect.code] >= moved[rival.code] else rival


def _main_baseline(search: Search[Any], scene: Scene, subject: SubjectCode) -> set[int]:
    """The colleague who made most of the other visits of the subject's participants, if that is many of them."""
    if not search.model.is_crossed or subject.kind != "evaluator":
        return set()
    visits, own = scene.visits, scene.visits.of(subject)
    theirs = np.isin(visits.participant, visits.participant[own & scene.during]) & ~own & (scene.during | scene.past)
    counts = np.bincount(visits.evaluator, theirs)
    return {int(counts.argmax())} if counts.max() > _INFLUENTIAL * counts.sum() else set()


def _survives(track: Track[Any], code: int, story: Story, night: int) -> bool:
    if story.is_always:
        contrast, at = from_the_others(track, night, compared_on(track, night) & track.members[:, None]), code
    else:
        contrast, at = against_the_rest(track, story.stretch), 0
    # The spread is left out: with a colleague fewer, too little is known of it.
    variance = contrast.variance[at, 0] - story.is_always * track.series.spread.item() ** 2
    deviate = contrast.mean[at, 0] * story.direction / np.sqrt(variance)
    return bool(deviate > np.sqrt(_SURVIVES[track.model.options.nightly]))
