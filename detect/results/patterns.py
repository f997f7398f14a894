"""The tables of patterns: what was found, who was checked for what, and the figures behind each finding."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from evalqc.detect.calibrated.patterns import pattern_named
from evalqc.detect.calibrated.patterns.finding import PatternFlag, figure_of
from evalqc.detect.calibrated.steps import compared_on
from evalqc.detect.results.evidence import Evidence
from evalqc.detect.results.frames import Record, subject_fields
from evalqc.detect.results.places import caveats_of, periods_of, place_fields
from evalqc.study.cases.findings import when
from evalqc.study.words import capitalised

_FEWEST_IN_A_FIGURE = 5  # participants
_TWO_DIGITS_FROM = 3  # so that 13.2 keeps its decimal beside 6.1, and 132 has none


def pattern_records(evidence: Evidence) -> Iterator[Record]:
    visits = evidence.visits
    for flag in evidence.pattern_flags:
        feature = flag.feature
        outcomes = _outcomes_of(evidence, flag)
        yield {
            **place_fields(visits, flag.subject, flag.concerned, flag.story, feature.side),
            "pattern": flag.feature.pattern,
            "feature": feature.name,
            "headline": feature.headline,
            "seen": _say_what_was_seen(evidence, flag),
            "observed": flag.observed,
            "expected": flag.expected,
            "statistic": 2 * math.log(flag.odds),
            "threshold": 2 * math.log(flag.threshold),
            "participants": visits.count_participants(flag.concerned),
            "outcome": outcomes[0],
            "outcomes": outcomes,
            "follows": flag.follows,
            "caveat": " ".join(
                filter(None, [*caveats_of(visits, flag.subject, flag.concerned, flag.story), feature.caveat])
            )
            or None,
        }


def check_records(evidence: Evidence, everyone: Iterable[str]) -> Iterator[Record]:
    visits = evidence.visits
    flagged = {
        (visits.name(flag.subject), flag.feature.pattern)
        for flag in evidence.pattern_flags
        if flag.subject.kind == "evaluator"
    }
    for pattern in evidence.options.patterns:
        tested, reason = _tested_for(evidence, pattern)
        for name in everyone:
            status = "flag" if (name, pattern) in flagged else "clear" if name in tested else "untestable"
            yield {
                "evaluator": name,
                "pattern": pattern,
                "status": status,
                "reason": reason if status == "untestable" else None,
            }


def figure_records(evidence: Evidence) -> Iterator[Record]:
    visits = evidence.visits
    for flag in evidence.pattern_flags:
        feature = flag.feature
        label = f"{feature.label} ({unit})" if (unit := _unit_of(evidence, flag)) else feature.label
        place = {**subject_fields(visits, flag.subject), "pattern": flag.feature.pattern, "label": label}
        for first, last in list(periods_of(visits, flag.own, flag.story)) or [(0, evidence.night)]:
            during = (visits.night >= first) & (visits.night <= last)
            own, others = flag.own[during[flag.own]], np.flatnonzero(flag.others & during)
            if (count := visits.count_participants(own)) >= _FEWEST_IN_A_FIGURE:
                enough = visits.count_participants(others) >= _FEWEST_IN_A_FIGURE
                yield {
                    **place,
                    "is_share": feature.is_share,
                    "start": visits.dates[first],
                    "end": visits.dates[last],
                    "participants": count,
                    "observed": figure_of(feature, own),
                    "expected": figure_of(feature, others) if enough else None,
                }


def _tested_for(evidence: Evidence, pattern: str) -> tuple[set[str], str]:
    """The evaluators who were, and why the rest were not."""
    if evidence.method == "paper":
        return set(), "The paper's method looks for shifts only."
    search = evidence.ruling.rule.patterns if evidence.ruling.rule else None
    if search is None or len(evidence.untestable) == len(evidence.outcomes):
        return set(), "No outcome can be tested yet."
    if not any(feature.pattern == pattern for feature in search.channels):
        return set(), pattern_named(pattern).needs
    tested = set()
    for track in search.track()["evaluator"]:
        compared = compared_on(track, evidence.night)[:, [feature.pattern == pattern for feature in track.channels]].T
        compared &= evidence.night > 0 or track.days.homes.total(compared) > 1
        tested |= {evidence.visits.evaluators[code] for code in np.flatnonzero(compared.any(axis=0))}
    return tested, "Too few of their visits, or too few colleagues, can be compared on it."


def _say_what_was_seen(evidence: Evidence, flag: PatternFlag) -> str:
    unit = f" {_unit_of(evidence, flag)}".rstrip()
    largest = max(flag.observed, flag.expected)
    decimals = max(0, 1 - math.floor(math.log10(largest / _TWO_DIGITS_FROM)))
    observed, expected = (
        _percent(figure) if flag.feature.is_share else f"{figure:,.{decimals}f}{unit}"
        for figure in (flag.observed, flag.expected)
    )
    sentence = flag.feature.sentence.replace("{observed}", observed).replace("{expected}", expected)
    onset, until = (
        None if night is None else evidence.visits.dates[night].item() for night in (flag.story.onset, flag.story.until)
    )
    return f"{capitalised(sentence)}{when(onset, until)}."


def _outcomes_of(evidence: Evidence, flag: PatternFlag) -> list[str]:
    return [evidence.outcomes[each] for each in flag.feature.outcomes] or evidence.outcomes


def _unit_of(evidence: Evidence, flag: PatternFlag) -> str:
    units = {evidence.options.scale_of(outcome).unit or "" for outcome in _outcomes_of(evidence, flag)}
    return units.pop() if len(units) == 1 and not flag.feature.is_share else ""


def _percent(share: float) -> str:
    """Only none is 0%, and only all is 100%."""
    if 0 < share < 0.01 or 0.99 < share < 1:
        return "under 1%" if share < 0.01 else "over 99%"
    return f"{share:.0%}"
