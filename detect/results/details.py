"""The tables that say what was seen of shifts: flags and watch, signals, profile and course."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from evalqc.detect.arrays import Codes
from evalqc.detect.calibrated.arranging import visits_in
from evalqc.detect.calibrated.backtest import detector_of
from evalqc.detect.calibrated.days import HAVE_COLLEAGUES
from evalqc.detect.calibrated.finding import ShiftFlag, shifts_in
from evalqc.detect.calibrated.scores.shapes import Shape
from evalqc.detect.calibrated.search import track_of
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.sizes import Counted, Shift
from evalqc.detect.calibrated.story import Story, all_along
from evalqc.detect.calibrated.visits import SubjectCode, Visits
from evalqc.detect.dataset import Dataset
from evalqc.detect.results.evidence import Evidence
from evalqc.detect.results.findings import ShiftFinding, paper_outcomes
from evalqc.detect.results.frames import Record, shift_fields, subject_fields
from evalqc.detect.results.measures import shifts_of_everyone, shifts_over_time, spread_in_units
from evalqc.detect.results.places import caveats_of, during, periods_of, place_fields
from evalqc.detect.results.ruling import Ruling
from evalqc.detect.sidak import sidak
from evalqc.study.words import counted

_SIDE_IS_UNSURE = "The two sides clearly differ, but either could be the one at fault: check both."


def finding_record(evidence: Evidence, finding: ShiftFinding) -> Record:
    visits, fault = evidence.visits, finding.fault
    concerned = during(visits, _visits_with(visits, fault.subject, tuple(fault.sizes)), fault.story)
    caveats = _caveats(evidence, fault, concerned)
    return {
        **place_fields(visits, fault.subject, concerned, fault.story, fault.side),
        "outcome": evidence.outcomes[fault.outcome],
        "outcomes": [evidence.outcomes[outcome] for outcome in fault.sizes],
        "shifts": list(fault.sizes.values()),
        "all_outcomes": _is_everywhere(evidence, fault),
        "detectors": list(finding.detectors),
        **shift_fields(fault.shift),
        "seen": _say_what_was_counted(fault, fault.shift.events) if fault.shift.events else None,
        "outcome_kind": fault.shift.events.family.name if fault.shift.events else None,
        "follows": fault.follows,
        "fault": finding.number,
        **_crowd_fields(visits, fault),
        "beyond_spread": _is_beyond_spread(evidence, finding),
        "caveat": " ".join(filter(None, caveats)) or None,
    }


def _crowd_fields(visits: Visits, fault: ShiftFlag) -> Record:
    crowd = fault.suspect.crowd if fault.suspect else None
    lists = {"moved": crowd.moved, "unmoved": crowd.unmoved} if crowd else {"moved": [], "unmoved": []}
    return {name: [visits.evaluators[code] for code in codes] for name, codes in lists.items()}


def _caveats(evidence: Evidence, fault: ShiftFlag, concerned: Codes) -> list[str]:
    if evidence.method == "paper":
        return [evidence.paper_caution(fault.outcome) or ""]
    return [*caveats_of(evidence.visits, fault.subject, concerned, fault.story), _SIDE_IS_UNSURE * fault.side_is_unsure]


def signal_records(evidence: Evidence, finding: ShiftFinding) -> Iterator[Record]:
    visits, fault = evidence.visits, finding.fault
    if fault.suspect:
        signal = fault.suspect.signal
        place = place_fields(visits, fault.subject, np.empty(0, dtype=np.intp), fault.story, fault.side)
        place |= {
            "outcome": evidence.outcomes[fault.outcome],
            "status": finding.status,
            "fault": finding.number,
            **shift_fields(fault.shift),
        }
        passes = fault.suspect.merit > 1
        if passes == (finding.status == "flag") and math.isfinite(signal.threshold):
            threshold = 2 * math.log(signal.threshold)
            statistic = threshold + 2 * math.log(max(fault.suspect.merit, math.ulp(0)))
            yield place | {
                "detector": detector_of(fault),
                "statistic": statistic,
                "threshold": threshold,
                "pooled": len(fault.suspect.channel.outcomes) > 1,
            }
        for shape, step in signal.steps.items() if finding.status == "flag" and finding.number == 1 else ():
            pooled = len(shape.outcomes) > 1
            if pooled or shape.outcomes == (fault.outcome,) or not (tracks := evidence.measuring(fault.subject.kind)):
                own = place
            else:
                track = track_of(tracks, shape)
                own = place | {"outcome": evidence.outcomes[shape.outcomes[0]], "side": None, "onset": None}
                own |= shift_fields(shifts_in(track, all_along(track, signal.end), evidence.night)[0])
            yield own | {
                "detector": "cumulative",
                "statistic": step.statistic,
                "threshold": step.threshold,
                "pooled": pooled,
            }
    name = visits.name(fault.subject)
    for outcome in sorted(paper_outcomes(evidence, fault.subject)) if finding.number == 1 else ():
        test = evidence.paper[outcome]
        yield {
            "evaluator": name,
            "outcome": evidence.outcomes[outcome],
            "detector": "paper",
            "status": "flag" if evidence.method == "paper" else "watch",
            **dict(zip(("statistic", "threshold"), test.evidence(name), strict=True)),
            **shift_fields(test.shift(name)),
            "pooled": False,
            "fault": 1,
        }


def profile_records(evidence: Evidence, findings: list[ShiftFinding]) -> Iterator[Record]:
    visits, night, records = evidence.visits, evidence.night, []
    rows: list[tuple[Track[Shape], SubjectCode, int | None, list[Shift]]] = [
        (track, SubjectCode("evaluator", code), None, shifts)
        for track in evidence.measuring("evaluator")
        for code, shifts in enumerate(shifts_of_everyone(track, night)[:-1])
    ]
    for fault, number in ((finding.fault, finding.number) for finding in findings):
        if story := fault.story:
            for track in fault.tracks:
                if fault.subject.kind == "device" and number == 1:
                    rows.append((track, fault.subject, None, shifts_in(track, all_along(track, story.end), night)))
                if not story.is_always:
                    rows.append((track, fault.subject, number, shifts_in(track, story, night)))
    for track, subject, of_fault, shifts in rows:
        sided = {shape.outcomes for shape in track.channels if shape.side is not None and shape.is_plain}
        for shape, shift in zip(track.channels, shifts, strict=True):
            is_slot = (
                shape.is_plain and len(shape.outcomes) == 1 and (shape.side is not None or shape.outcomes not in sided)
            )
            name = evidence.outcomes[shape.outcomes[0]]
            if is_slot and shift.participants >= evidence.options.min_participants and name not in evidence.untestable:
                place = {
                    "outcome": name,
                    "side": None if shape.side is None else visits.sides[shape.side],
                    "since_onset": of_fault is not None,
                    "fault": of_fault,
                }
                records.append(
                    ((shape.outcomes, shape.side or 0), subject_fields(visits, subject) | place | shift_fields(shift))
                )
    yield from (record for _, record in sorted(records, key=lambda each: each[0]))


def course_records(evidence: Evidence, findings: list[ShiftFinding]) -> Iterator[Record]:
    for fault, number in ((finding.fault, finding.number) for finding in findings):
        if evidence.ruling.level(fault.outcome) is None:
            continue
        place = {
            **subject_fields(evidence.visits, fault.subject),
            "outcome": evidence.outcomes[fault.outcome],
            "fault": number,
        }
        for period in _periods_before_repair(evidence, fault):
            yield {**place, "before_fix": True, **period}
        tracks = fault.tracks or evidence.measuring(fault.subject.kind)
        for period in _measure_periods(tracks, fault.subject, fault.outcome, fault.side, fault.story):
            yield {**place, "before_fix": False, **period}


def _is_everywhere(evidence: Evidence, fault: ShiftFlag) -> bool:
    """A fault at every frequency is called so, also where the study records events besides."""
    events = {*fault.tracks[0].model.events} - {*fault.sizes} if fault.tracks else set()
    return len(fault.sizes) == len(evidence.outcomes) - len(events) > 1


def _say_what_was_counted(fault: ShiftFlag, events: Counted) -> str:
    def figure(number: float) -> str:
        return f"{number:,.0f}" if number >= 10 else f"{number:.1f}" if number >= 1 else f"{number:.2g}"

    low, high = events.interval
    ratio = f"{events.family.ratio} {figure(events.ratio)}, 95% interval {figure(low)} to {figure(high)}"
    if math.isinf(events.ratio):  # everyone had the event, which sets the odds no upper limit
        ratio = f"{events.family.ratio} at least {figure(low)}, with 97.5% confidence"
    people = "1 person" if fault.shift.participants == 1 else f"{fault.shift.participants:,} people"
    return (
        f"{counted(round(events.seen), 'event')} in {people}, where {figure(events.expected)} were expected ({ratio})"
    )


def _visits_with(visits: Visits, subject: SubjectCode, outcomes: tuple[int, ...], side: int | None = None) -> Codes:
    own = np.flatnonzero(visits.of(subject))
    return own[visits.present[:, own][Shape(outcomes, side).slots(visits)].any(axis=0)]


def _is_beyond_spread(evidence: Evidence, finding: ShiftFinding) -> bool | None:
    fault, options = finding.fault, evidence.options
    track = (
        None if fault.subject.kind not in HAVE_COLLEAGUES else evidence.ruling.level(fault.outcome, fault.subject.kind)
    )
    if track is None:
        return None
    if fault.story and fault.story.is_always and finding.status == "flag" and options.spread_in_force != "none":
        return True
    spread = options.spread_in_force
    ordinary = spread if isinstance(spread, float) else spread_in_units(track, evidence.night)
    return bool(fault.shift.size**2 > sidak(track.days.count - 1, options.alpha) * (fault.shift.error**2 + ordinary**2))


def _measure_periods(
    tracks: Sequence[Track[Shape]], subject: SubjectCode, outcome: int, side: int | None, story: Story | None
) -> Iterator[Record]:
    shape = Shape((outcome,), side, is_plain=True)
    if not any(shape in track.channels for track in tracks):
        return
    track = track_of(tracks, shape)
    visits, day = track.model.visits, track.days.of_visit.codes
    own = _visits_with(visits, subject, (outcome,), side)
    if periods := list(periods_of(visits, own, story)):
        first, last = day[own[np.searchsorted(visits.night[own], np.array(periods).T)]]
        story = story or all_along(track, int(track.days.opening[subject.code + 1]))
        for nights, shift in zip(periods, shifts_over_time(track, story, first, last + 1), strict=True):
            yield {"start": visits.dates[nights[0]], "end": visits.dates[nights[1]], **shift_fields(shift)}


def _periods_before_repair(evidence: Evidence, fault: ShiftFlag) -> Iterator[Record]:
    """Drawn from a model of their own, so that they leave no trace in the one that judges."""
    rows, kind, name = evidence.dataset.rows, fault.subject.kind, evidence.visits.name(fault.subject)
    if kind not in HAVE_COLLEAGUES or not rows["before_fix"].any():
        return
    theirs, old = (rows[kind] == name).to_numpy(), rows["before_fix"].to_numpy(dtype=bool)
    wanted = (rows["outcome"] == evidence.outcomes[fault.outcome]).to_numpy()
    if not (wanted & theirs & old).any():
        return
    visits = visits_in(Dataset(rows[wanted & (theirs == old)]), evidence.options.covariates)
    ruling = Ruling(visits, replace(evidence.options, nightly=False))
    subject = SubjectCode(kind, visits.names_of(kind).index(name))
    if ruling.search and kind in ruling.search.kinds:
        side = None if fault.side is None else evidence.visits.sides[fault.side]
        code = visits.sides.index(side) if side in visits.sides else None
        yield from _measure_periods(ruling.measuring(kind, frozenset([subject])), subject, fault.outcome, code, None)
