"""The tables of patterns: what was found, who was checked for what, and the figures behind each finding."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from evalqc.detect.arrays import Grouping
from evalqc.detect.calibrated.patterns import pattern_named
from evalqc.detect.calibrated.patterns.feature import Feature
from evalqc.detect.calibrated.patterns.figures import compare_values, figure_of, figures_by
from evalqc.detect.calibrated.patterns.finding import PatternFlag, lasting
from evalqc.detect.calibrated.patterns.search import PatternSearch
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
        outcomes = _outcomes_of(evidence, feature)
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
    found = {
        (evidence.visits.name(flag.subject), flag.feature.pattern): record
        for flag, record in (
            *((flag, {"status": "flag"}) for flag in evidence.pattern_flags),
            *((flag, {"status": "watch", "reason": _say_what_was_seen(evidence, flag)}) for flag in _watched(evidence)),
        )
        if flag.subject.kind == "evaluator"
    }
    for pattern in evidence.options.patterns:
        tested, reason = _tested_for(evidence, pattern)
        for name in everyone:
            otherwise = {"status": "clear"} if name in tested else {"status": "untestable", "reason": reason}
            yield {"evaluator": name, "pattern": pattern, **found.get((name, pattern), otherwise)}


def share_records(evidence: Evidence) -> Iterator[Record]:
    if (search := _search_of(evidence)) is None:
        return
    visits, told = evidence.visits, (flag.feature for flag in (*evidence.pattern_flags, *_watched(evidence)))
    features = {(feature.pattern, _label_of(evidence, feature)): feature for feature in (*search.shown, *told)}
    for (pattern, label), feature in features.items():
        fields, applies = {"pattern": pattern, "label": label, "is_share": feature.is_share}, feature.applies(visits)
        for kind in search.kinds:
            names = visits.names[kind]
            subjects = Grouping(visits.codes[kind] + 1, len(names) + 1)
            counts = visits.participants_by(subjects, applies)
            observed, expected = figures_by(feature, subjects)
            is_shown = np.minimum(counts, counts.sum() - counts) >= _FEWEST_IN_A_FIGURE
            for code in np.flatnonzero(is_shown[1:]) + 1:
                figures = {"participants": counts[code], "observed": observed[code], "expected": expected[code]}
                yield {kind: names[code - 1], **fields, **figures}


def value_records(evidence: Evidence) -> Iterator[Record]:
    visits = evidence.visits
    for flag in evidence.pattern_flags:
        if span := flag.feature.span:
            others = np.flatnonzero(flag.others & lasting(visits, flag.story))
            place = {**subject_fields(visits, flag.subject), "pattern": flag.feature.pattern}
            for row in compare_values(visits, span, flag.concerned, others):
                yield {**place, "unit": _unit_of_outcomes(evidence, flag.feature) or None, **row._asdict()}


def figure_records(evidence: Evidence) -> Iterator[Record]:
    visits = evidence.visits
    for flag in evidence.pattern_flags:
        feature = flag.feature
        label = _label_of(evidence, feature)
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


def _search_of(evidence: Evidence) -> PatternSearch | None:
    rule = None if evidence.method == "paper" else evidence.ruling.rule
    return rule.patterns if rule and len(evidence.untestable) < len(evidence.outcomes) else None


def _watched(evidence: Evidence) -> list[PatternFlag]:
    return evidence.ruling.judgement.watched_patterns() if _search_of(evidence) else []


def _tested_for(evidence: Evidence, pattern: str) -> tuple[set[str], str]:
    """The evaluators who were, and why the rest were not."""
    if evidence.method == "paper":
        return set(), "The paper's method looks for shifts only."
    if (search := _search_of(evidence)) is None:
        return set(), "No outcome can be tested yet."
    if pattern not in search.applies:
        return set(), pattern_named(pattern).needs
    tested = {evidence.visits.evaluators[code] for code in np.flatnonzero(search.can_test(pattern, evidence.night))}
    return tested, "Too few of their visits, or too few colleagues, can be compared on it."


def _say_what_was_seen(evidence: Evidence, flag: PatternFlag) -> str:
    unit = f" {_unit_of(evidence, flag.feature)}".rstrip().replace(" %", "%")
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


def _outcomes_of(evidence: Evidence, feature: Feature) -> list[str]:
    return [evidence.outcomes[each] for each in feature.outcomes] or evidence.outcomes


def _label_of(evidence: Evidence, feature: Feature) -> str:
    return f"{feature.label} ({unit})" if (unit := _unit_of(evidence, feature)) else feature.label


def _unit_of(evidence: Evidence, feature: Feature) -> str:
    return "" if feature.is_share else feature.unit or _unit_of_outcomes(evidence, feature)


def _unit_of_outcomes(evidence: Evidence, feature: Feature) -> str:
    units = {evidence.options.scale_of(outcome).unit or "" for outcome in _outcomes_of(evidence, feature)}
    return units.pop() if len(units) == 1 else ""


def _percent(share: float) -> str:
    """Only none is 0%, and only all is 100%."""
    if 0 < share < 0.01 or 0.99 < share < 1:
        return "under 1%" if share < 0.01 else "over 99%"
    return f"{share:.0%}"
