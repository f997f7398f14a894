"""The subjects who are flagged or watched for a shift, each with what was seen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from evalqc.detect.calibrated.attribution import Suspect, as_suspect
from evalqc.detect.calibrated.backtest import detector_of
from evalqc.detect.calibrated.days import HAVE_COLLEAGUES
from evalqc.detect.calibrated.finding import ShiftFlag, describe_watch, measuring_shapes
from evalqc.detect.calibrated.rivals import person_or_device, set_scene
from evalqc.detect.calibrated.scores.shapes import Shape, stepwise_shares
from evalqc.detect.calibrated.search import Signal, Tracks, find_steps, strongest_first, track_of, weigh_subjects
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.steps import Step
from evalqc.detect.calibrated.visits import THE_STUDY, SubjectCode
from evalqc.detect.results.evidence import Evidence

_MOST_WATCHED = 5  # where evaluators ordinarily differ, many do so clearly, and a longer list would not be read
_WATCHED_ODDS = 1.0  # a fault is then as likely as none


@dataclass(frozen=True, kw_only=True)
class ShiftFinding:
    fault: ShiftFlag
    status: str  # flag or watch
    detectors: tuple[str, ...]
    number: int = 1  # among the subject's faults

    @property
    def subject(self) -> SubjectCode:
        return self.fault.subject


def shift_findings(evidence: Evidence) -> list[ShiftFinding]:
    """Flags, strongest first; then those to watch."""
    if evidence.method == "paper":
        return [_by_the_paper(evidence, name, "flag") for name in evidence.paper_flags]
    flags = list[ShiftFinding]()
    for fault in evidence.ruling.judgement.shifts:
        number = 1 + sum(each.subject == fault.subject for each in flags)
        flags.append(replace(_by_the_rule(evidence, fault, "flag"), number=number))
    return [*flags, *islice(_watched(evidence), None if evidence.options.spread_in_force == "none" else _MOST_WATCHED)]


def paper_outcomes(evidence: Evidence, subject: SubjectCode) -> list[int]:
    return evidence.paper_flags.get(evidence.visits.name(subject), []) if subject.kind == "evaluator" else []


def _watched(evidence: Evidence) -> Iterator[ShiftFinding]:
    """Who is likelier to have a fault than not, or would stand out if nobody ordinarily differed; or by the paper."""
    ruling, flagged = evidence.ruling, frozenset(evidence.flagged_subjects)
    if any(each.subject == THE_STUDY and not each.has_moved_everyone for each in ruling.judgement.shifts):
        return  # while the evaluators are split in two, a weak signal says only on which side someone is
    signals: dict[SubjectCode, Signal[Shape] | None] = {each.subject: each for each in _weaker_signals(evidence)}
    if not evidence.visits.names["site"]:  # the paper's model has no sites
        for subject in map(evidence.subject, evidence.paper_flags):
            if subject not in flagged and subject not in signals:
                signals[subject] = _by_the_papers_signal(evidence, subject)
    explained = {flag.subject for flag in evidence.pattern_flags if flag.feature.levelled}  # the pattern is the cause
    signals = {subject: signal for subject, signal in signals.items() if subject not in explained}
    most = None if evidence.options.spread_in_force == "none" else 2 * _MOST_WATCHED
    described = dict(
        islice(((each, _as_suspect(evidence, signal)) for each, signal in signals.items() if signal), most)
    )
    shapes = measuring_shapes(ruling.search.model, list(described.values())) if ruling.search else []
    for subject in signals:
        fault, outcomes = None, paper_outcomes(evidence, subject)
        if ruling.search and (suspect := described.get(subject)):
            apart = frozenset(each for each in flagged if each.kind == subject.kind)
            fault = describe_watch(suspect, ruling.search.measure(apart, shapes)[subject.kind], evidence.night)
        if fault and (outcomes or _could_matter(evidence, fault)):
            sizes = dict.fromkeys(outcomes, np.nan) | fault.sizes
            yield _by_the_rule(evidence, replace(fault, sizes=dict(sorted(sizes.items()))), "watch")
        elif outcomes:
            yield _by_the_paper(evidence, evidence.visits.name(subject), "watch")


def _as_suspect(evidence: Evidence, signal: Signal[Shape]) -> Suspect[Shape]:
    search = evidence.ruling.tested
    suspect = as_suspect(search, signal)
    if not evidence.visits.names["device"] or signal.subject.kind not in HAVE_COLLEAGUES:
        return suspect
    scene = set_scene(search, track_of(signal.tracks, suspect.channel), suspect.story, frozenset(), evidence.night)
    return suspect._replace(follows=person_or_device(scene, signal.subject, suspect.story.direction)[1])


def _weaker_signals(evidence: Evidence) -> list[Signal[Shape]]:
    """From the rule's last round, and of the suspects that it had set apart by then."""
    search, options = evidence.ruling.search, evidence.options
    if not search or not (options.nightly or options.spread_in_force != "none"):
        return []
    suspects, tracked, signals, _ = evidence.ruling.judgement.inquiry
    shares = stepwise_shares(search.channels)
    one_look = replace(search, stepwise={shape: share * options.alpha for shape, share in shares.items()})
    alike: Tracks[Shape] = {kind: [_without_spread(track) for track in tracks] for kind, tracks in tracked.items()}
    steps = find_steps(one_look, alike, evidence.night)
    weaker = {suspect.subject: suspect.signal for suspect in suspects}
    for signal in signals:
        if sum(signal.odds.values()) > _WATCHED_ODDS or signal.subject in steps:
            weaker[signal.subject] = signal._replace(steps=steps.get(signal.subject, {}))
    return strongest_first(
        each for each in weaker.values() if each.subject not in {THE_STUDY, *evidence.flagged_subjects}
    )


def _without_spread(track: Track[Shape]) -> Track[Shape]:
    return replace(track, series=track.series._replace(spread=0 * track.series.spread))


def _by_the_papers_signal(evidence: Evidence, subject: SubjectCode) -> Signal[Shape] | None:
    """So that the rule can describe on its own terms whom only the paper selects."""
    ruling, outcomes = evidence.ruling, paper_outcomes(evidence, subject)
    levels = [ruling.level(outcome) for outcome in outcomes]
    if not ruling.search or None in levels:
        return None
    (signal,) = weigh_subjects(
        ruling.search, ruling.search.track()["evaluator"], evidence.night, np.array([subject.code])
    )
    return signal._replace(steps={Shape((outcomes[0],), is_plain=True): Step(subject.code, np.nan, np.nan, 0)})


def _could_matter(evidence: Evidence, fault: ShiftFlag) -> bool:
    return max(map(abs, fault.shift.interval)) >= evidence.options.scale_of(evidence.outcomes[fault.outcome]).min_shift


def _by_the_rule(evidence: Evidence, fault: ShiftFlag, status: str) -> ShiftFinding:
    by_paper = ["paper"] * bool(paper_outcomes(evidence, fault.subject))
    return ShiftFinding(fault=fault, status=status, detectors=(detector_of(fault), *by_paper))


def _by_the_paper(evidence: Evidence, name: str, status: str) -> ShiftFinding:
    subject, outcomes = evidence.subject(name), evidence.paper_flags[name]
    signal = _by_the_papers_signal(evidence, subject) if evidence.visits.names["device"] else None
    fault = ShiftFlag(
        subject=subject,
        outcome=outcomes[0],
        shift=evidence.paper[outcomes[0]].shift(name),
        sizes={outcome: evidence.paper[outcome].shift(name).size for outcome in sorted(outcomes)},
        follows=_as_suspect(evidence, signal._replace(odds={})).follows if signal else None,
    )
    return ShiftFinding(fault=fault, status=status, detectors=("paper",))
