"""The person, the device or the site? They share visits, so each is scored on the nights of one's signal."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from evalqc.detect.arrays import Floats, Mask, ratio, sums
from evalqc.detect.calibrated.days import testable
from evalqc.detect.calibrated.search import Search, Tracks
from evalqc.detect.calibrated.series import Each, Track
from evalqc.detect.calibrated.spread import shrunk
from evalqc.detect.calibrated.story import LEAD, Story, left_out
from evalqc.detect.calibrated.visits import MAIN_SHARE, SubjectCode, SubjectKind, Subjects, Visits
from evalqc.detect.calibrated.weights import arrange_periods, less_periods

Follows = Literal["person", "device", "inseparable"]

_WORTH_NAMING = 20.0  # a run waits until one subject is so many times as likely as their rival


@dataclass(frozen=True)
class Scene:
    """The visits made on the nights of a stretch, with their scores in its channel."""

    visits: Visits
    during: Mask
    past: Mask
    lately: Mask  # during, or shortly before
    weighted: Floats  # less their period, and their site's level on the other nights
    weights: Floats


def set_scene(search: Search[Each], track: Track[Each], story: Story, apart: Subjects, night: int) -> Scene:
    """In a track of one channel."""
    model, days, visits = track.model, track.days, track.model.visits
    usual = ~visits.of_any(apart) & (visits.night <= night) & ~left_out(days, story)[days.of_visit.codes]
    during, raw = usual & (story.is_always | story.covers(visits.night)), search.scorer(model, track.channels)[0]
    past, weights = usual & ~during, raw.weights[0]
    weighted = less_periods(raw, visits, arrange_periods(visits, model.against, usual))[0].weighted[0]
    site = visits.codes["site"] + 1  # a site's level was taken from all its visits, the stretch's too
    levels = ratio(*sums(site, np.array([weighted, weights]) * past, len(visits.names["site"]) + 1))
    return Scene(
        visits,
        during,
        past,
        during | (usual & story.covers_lately(visits, visits.night)),
        weighted - weights * levels[site],
        weights,
    )


def find_culprit(
    scene: Scene, tracked: Tracks[Any], subject: SubjectCode, story: Story, night: int
) -> tuple[SubjectCode | None, Follows | None]:
    """None while the data cannot yet say."""

    def can_answer(rival: SubjectCode) -> bool:
        if rival.kind not in tracked:
            return False
        days, options = tracked[rival.kind][0].days, tracked[rival.kind][0].model.options
        made = np.count_nonzero(scene.during & scene.visits.of(rival))
        return bool(made >= options.min_participants and testable(days, night, options)[rival.code])

    def rival_of(kind: SubjectKind) -> tuple[SubjectCode | None, float]:
        return _best_rival(scene, kind, subject, story.direction) if kind in tracked else (None, np.inf)

    # A night's run can wait for more visits, and one look has to choose.
    margin = 2 * np.log(_WORTH_NAMING) if tracked["evaluator"][0].model.options.nightly else 0
    if subject.kind == "site":
        (device, lead), over_people = rival_of("device"), rival_of("evaluator")[1]
        is_clear = lead >= (-LEAD if device and _makes_most(scene, device, subject) else margin)
        return (subject if is_clear and over_people >= margin else None), None
    site, lead = (None, np.inf) if story.is_always else rival_of("site")
    if site and can_answer(site) and lead < LEAD:
        return (
            site if lead < -margin or (subject.kind == "device" and _makes_most(scene, subject, site)) else None
        ), None
    culprit, follows = person_or_device(scene, subject, story.direction, margin * ("device" in tracked))
    return (culprit if culprit is None or can_answer(culprit) else subject), follows


def person_or_device(
    scene: Scene, suspect: SubjectCode, direction: int, margin: float = 0
) -> tuple[SubjectCode | None, Follows | None]:
    """Nobody while the lead is under the `margin`, if others use the device, whose visits will soon tell."""
    rival, lead = _best_rival(scene, "device" if suspect.kind == "evaluator" else "evaluator", suspect, direction)
    if rival is None:
        return suspect, None
    person, device, for_device = (suspect, rival, -lead) if rival.kind == "device" else (rival, suspect, lead)
    is_shared = not _makes_most(scene, person, device)
    if is_shared and abs(for_device) < margin:
        return None, None
    if abs(for_device) > LEAD:
        return (device, "device") if for_device > 0 else (person, "person")
    return (device if is_shared and for_device > 0 else person), "inseparable"


def _makes_most(scene: Scene, subject: SubjectCode, of: SubjectCode) -> bool:
    theirs = scene.weights * scene.lately * scene.visits.of(of)
    return bool(theirs @ scene.visits.of(subject) >= MAIN_SHARE * theirs.sum())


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
    """(2, subjects): of the weighted scores and the weights."""
    rows = np.array([weighted, scene.weights]) * chosen
    return sums(scene.visits.codes_of(kind) + 1, rows, len(scene.visits.names_of(kind)) + 1)[:, 1:]


def _deviates(scene: Scene, kind: SubjectKind) -> Floats:
    """How far each subject has moved from their own other nights, against all the others, as a normal deviate.

    A site has moved as far as its evaluators have, and not by which of them worked more.
    """
    by: SubjectKind = "evaluator" if kind == "site" else kind
    past = _totals(scene, by, scene.weighted, scene.past)
    levels = np.append(shrunk(ratio(*past), past[1]), 0)  # the last for visits that name none
    moved = scene.weighted - scene.weights * levels[scene.visits.codes_of(by)]
    (weighted, weights), total = _totals(scene, kind, moved, scene.during), scene.weights @ scene.during
    excess = weighted - weights * ratio(moved @ scene.during, total)
    return ratio(excess, np.sqrt(np.maximum(weights * (1 - ratio(weights, total)), 0)))
