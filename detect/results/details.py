"""The tables that say what was seen of shifts: flags and watch, signals, profile and course."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from evalqc.detect.arrays import Codes
from evalqc.detect.calibrated.arranging import visits_in
from evalqc.detect.calibrated.channels import LEVEL
from evalqc.detect.calibrated.decision import Monitor
from evalqc.detect.calibrated.detectors import Signal
from evalqc.detect.calibrated.shifts import Shift, ShiftMeter
from evalqc.detect.calibrated.statistics import stand
from evalqc.detect.calibrated.visits import SubjectCode, Visits
from evalqc.detect.dataset import Dataset
from evalqc.detect.results.evidence import Evidence
from evalqc.detect.results.findings import ShiftFinding, paper_outcomes
from evalqc.detect.results.frames import Record, shift_fields, subject_fields
from evalqc.detect.results.places import periods_of, place_fields, site_caveat
from evalqc.detect.sidak import sidak

_SIDE_IS_UNSURE = "The two sides clearly differ, but either could be the one at fault: check both."


def finding_record(evidence: Evidence, finding: ShiftFinding) -> Record:
    visits, seen = evidence.visits, finding.seen
    concerned = _visits_with(visits, finding.subject, seen.outcomes)
    concerned = concerned[visits.night[concerned] >= (seen.onset or 0)]
    if evidence.calibrated:
        caveats = [site_caveat(visits, finding.subject, concerned, seen.onset), _SIDE_IS_UNSURE * seen.side_is_unsure]
    else:
        caveats = [evidence.paper_caution(seen.outcome)]
    return {
        **place_fields(visits, finding.subject, concerned, seen.onset, seen.side),
        **({} if finding.signals else {"basis": None}),
        "outcome": evidence.outcomes[seen.outcome],
        "outcomes": [evidence.outcomes[outcome] for outcome in seen.outcomes],
        "detectors": list(finding.detectors),
        **shift_fields(seen.shift, seen.interval),
        "follows": finding.follows,
        "beyond_spread": _is_beyond_spread(evidence, finding),
        "caveat": " ".join(filter(None, caveats)) or None,
    }


def signal_records(evidence: Evidence, finding: ShiftFinding) -> Iterator[Record]:
    visits, seen = evidence.visits, finding.seen
    place = place_fields(visits, finding.subject, np.empty(0, dtype=np.intp), seen.onset, seen.side)
    shifts = _shifts_by_outcome(evidence, finding) if finding.signals else {}
    for signal in finding.signals:
        outcome = evidence.monitor.channel_of(signal).outcome
        shown = outcome if outcome in shifts else seen.outcome
        judged = signal if finding.status == "flag" else _by_the_rule_in_force(evidence, signal)
        yield {
            **place,
            "outcome": evidence.outcomes[shown],
            "detector": evidence.monitor.detector_of(signal),
            "status": finding.status,
            "statistic": judged.statistic,
            "threshold": judged.threshold,
            **(shift_fields(seen.shift, seen.interval) if shown == seen.outcome else shift_fields(shifts[shown])),
            "pooled": outcome is None,
        }
    name = visits.name(finding.subject)
    for outcome in sorted(paper_outcomes(evidence, finding.subject)):
        test = evidence.paper[outcome]
        yield {
            "evaluator": name,
            "outcome": evidence.outcomes[outcome],
            "detector": "paper",
            "status": "watch" if evidence.calibrated else "flag",
            **dict(zip(("statistic", "threshold"), test.evidence(name), strict=True)),
            **shift_fields(test.shift(name)),
            "pooled": False,
        }


def profile_records(evidence: Evidence, findings: list[ShiftFinding]) -> Iterator[Record]:
    if evidence.monitor.shifts is None:
        return
    visits, meter = evidence.visits, evidence.meter("evaluator", by_side=True)
    everyone = meter.of_everyone("evaluator")
    extra = [
        (
            finding.subject,
            onset is not None,
            evidence.meter(finding.subject.kind, by_side=True).of_subject(finding.subject, onset),
        )
        for finding in findings
        for onset in dict.fromkeys([None, finding.seen.onset])
        if onset is not None or finding.subject.kind == "device"
    ]
    for channel, (_, outcome, side, _) in enumerate(meter.source.channels):
        if outcome is None or evidence.outcomes[outcome] in evidence.untestable:
            continue
        place = {"outcome": evidence.outcomes[outcome], "side": None if side is None else visits.sides[side]}
        shifts = [(SubjectCode("evaluator", code), False, shift) for code, shift in enumerate(everyone.of(channel))]
        shifts += [(subject, since_onset, each[channel]) for subject, since_onset, each in extra]
        for subject, since_onset, shift in shifts:
            if shift.participants >= evidence.options.min_participants:
                yield {**subject_fields(visits, subject), **place, "since_onset": since_onset, **shift_fields(shift)}


def course_records(evidence: Evidence, findings: list[ShiftFinding]) -> Iterator[Record]:
    for finding in findings:
        subject, seen = finding.subject, finding.seen
        if evidence.level(seen.outcome) is None:
            continue
        place = {**subject_fields(evidence.visits, subject), "outcome": evidence.outcomes[seen.outcome]}
        for period in _periods_before_repair(evidence, finding):
            yield {**place, "before_fix": True, **period}
        meter = evidence.meter(subject.kind, by_side=seen.side is not None)
        for period in _measure_periods(meter, subject, seen.outcome, seen.side, seen.onset):
            yield {**place, "before_fix": False, **period}


def _visits_with(visits: Visits, subject: SubjectCode, outcomes: tuple[int, ...], side: int | None = None) -> Codes:
    own = np.flatnonzero(visits.of(subject))
    slots = np.isin(visits.slot_outcome, outcomes) & (side is None or visits.slot_side == side)
    return own[visits.present[:, own][slots].any(axis=0)]


def _is_beyond_spread(evidence: Evidence, finding: ShiftFinding) -> bool | None:
    seen, kind, channel = finding.seen, finding.subject.kind, evidence.level(finding.seen.outcome)
    if channel is None or kind == "site":
        return None
    if (
        evidence.calibrated
        and finding.status == "flag"
        and seen.onset is None
        and evidence.options.spread_in_force != "none"
    ):
        return True
    tallies, spread = evidence.scan.tallies(kind), evidence.options.spread_in_force
    ordinary = spread if isinstance(spread, float) else tallies.spread[channel] * evidence.scan.scores.units[channel]
    limit = sidak(len(tallies), evidence.options.alpha) * (seen.shift.error**2 + ordinary**2)
    return bool(seen.shift.size**2 > limit)


def _shifts_by_outcome(evidence: Evidence, finding: ShiftFinding) -> dict[int, Shift]:
    side = finding.seen.side
    meter = evidence.meter(finding.subject.kind, by_side=side is not None)
    pairs = zip(meter.source.channels, meter.of_subject(finding.subject, finding.seen.onset), strict=True)
    return {
        channel.outcome: shift
        for channel, shift in pairs
        if channel.kind is LEVEL and channel.outcome is not None and channel.side == side and shift.participants
    }


def _by_the_rule_in_force(evidence: Evidence, signal: Signal) -> Signal:
    """A watched subject's signal comes from a laxer test."""
    detectors = evidence.scan.detectors(signal.subject.kind)
    data = detectors.comparer.compare(evidence.night, signal.start, np.array([signal.channel]))
    statistic = stand(data, np.zeros(1, dtype=np.intp), data.members, evidence.options).statistics[
        0, signal.subject.code
    ]
    return signal._replace(statistic=float(statistic), threshold=detectors.threshold_for(signal, evidence.night))


def _measure_periods(
    meter: ShiftMeter, subject: SubjectCode, outcome: int, side: int | None, onset: int | None
) -> Iterator[Record]:
    visits, channel = meter.scan.visits, meter.scan.scores.find(LEVEL, outcome, side)
    if channel is None:
        return
    own = _visits_with(visits, subject, (outcome,), side)
    for first, last in periods_of(visits, own[meter.scan.scores.weights[channel, own] > 0], onset):
        shift = meter.of_period(subject, first, last, onset)[channel]
        yield {"start": visits.dates[first], "end": visits.dates[last], **shift_fields(shift)}


def _periods_before_repair(evidence: Evidence, finding: ShiftFinding) -> Iterator[Record]:
    """Drawn from a model of their own, so that they leave no trace in the one that judges."""
    rows, seen = evidence.dataset.rows, finding.seen
    kind, name = finding.subject.kind, evidence.visits.name(finding.subject)
    if kind == "site" or not rows["before_fix"].any():
        return
    theirs, old = (rows[kind] == name).to_numpy(), rows["before_fix"].to_numpy(dtype=bool)
    wanted = (rows["outcome"] == evidence.outcomes[seen.outcome]).to_numpy()
    if not (wanted & theirs & old).any():
        return
    visits = visits_in(Dataset(rows[wanted & (theirs == old)]), evidence.options.covariates)
    monitor = Monitor.of_last_night(visits, replace(evidence.options, nightly=False))
    if monitor.shifts:
        subject, side = SubjectCode(kind, visits.names[kind].index(name)), None
        if seen.side is not None and evidence.visits.sides[seen.side] in visits.sides:
            side = visits.sides.index(evidence.visits.sides[seen.side])
        meter = monitor.meter(frozenset([subject]), visits.last_night, by_side=side is not None)
        yield from _measure_periods(meter, subject, seen.outcome, side, None)
