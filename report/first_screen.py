"""The first screen: the verdict, and what a coordinator must know beside it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import pandas as pd
from markupsafe import Markup

from evalqc.expectations.screening import USABLE
from evalqc.report.cards import Card
from evalqc.report.context import ReportContext
from evalqc.report.coverage import Coverage, coverage_of
from evalqc.report.links import link_to, link_to_case, links_to, listed, with_cases_linked
from evalqc.report.overview import unsought_patterns
from evalqc.report.quality import describe_use
from evalqc.report.tabular import some_or_all
from evalqc.report.wording import Wording
from evalqc.study.cases.status import describe_status
from evalqc.study.store.history import LOOKS_BACK
from evalqc.study.subject import WHOLE_STUDY, Kind
from evalqc.study.words import capitalised, counted, listing

_MOST_REASONS = 3
_FEW = 0.005  # a share set aside that every real study has; warning of it each night would teach staff to look away


class Fact(NamedTuple):
    label: str
    lines: Sequence[str]
    tone: str = ""
    link: str | None = None


@dataclass(frozen=True)
class FirstScreen:
    tone: str  # flag, watch, clear, untested or failed
    verdict: str
    explanation: str
    facts: list[Fact]


def first_screen(tables: Mapping[str, pd.DataFrame], context: ReportContext, cards: Sequence[Card]) -> FirstScreen:
    coverage = coverage_of(tables)
    facts = [
        _news(context),
        _open_cases(context),
        *_excused(cards),
        _patterns(cards),
        _named("Watched", cards, "watch", "unusual, but not enough to call for a check."),
        _not_tested(coverage, context),
        _not_sought(tables["pattern_checks"], coverage),
        _soundness(tables, context)._replace(label="All sites’ data" if context.sites else "Data"),
    ]
    return FirstScreen(*_verdict(coverage, context, cards), facts=[fact for fact in facts if fact])


def _verdict(coverage: Coverage, context: ReportContext, cards: Sequence[Card]) -> tuple[str, str, str]:
    wording = Wording.of(context.study)
    tested, everyone = len(coverage.tested), len(coverage.tested) + len(coverage.untested)
    reach = f"{f'{tested:,} of ' if coverage.untested else ''}{counted(everyone, wording.evaluator)} tested"
    if coverage.untested_outcomes:
        reach += ", but not on every outcome"
    if due := [card for card in cards if card.standing == "flag"]:
        return "flag", _checks_due(due, wording), f"{reach}."
    if context.failure:
        return "failed", "This run did not finish", "It gives no verdict on anyone. Mend the cause below and run again."
    if patterned := sum(len(card.findings) for card in cards if card.standing == "pattern"):
        return "watch", f"No shift is flagged, but {counted(patterned, 'pattern')} seen", f"{reach}."
    if not tested:
        return "untested", "Nobody could be tested yet", "This is not a pass: a fault would not have been seen."
    if still_open := sum(case.state != "closed" for case in context.cases):
        return "watch", f"No new check, but {counted(still_open, 'case')} still open", f"{reach}."
    if context.warnings:
        return "watch", "No check is due, but the data needs attention", f"{reach}."
    if 2 * len(coverage.powerless) > tested:
        return "untested", "No check is due, but it is too early to tell", f"{reach}, most on too little data."
    if coverage.untested or coverage.untested_outcomes:
        tone = "untested" if coverage.untested_outcomes or 2 * tested <= everyone else "clear"
        return tone, "No check is due among those tested", f"{reach}."
    return "clear", "No check is due", f"{reach}."


def _checks_due(due: Sequence[Card], wording: Wording) -> str:
    counts = Counter(card.subject.kind for card in due)
    some = [counted(counts[kind], wording.noun(kind)) for kind in get_args(Kind) if counts[kind]]
    who = listing([*([WHOLE_STUDY.name] if counts[WHOLE_STUDY.kind] else []), *some])
    return f"{capitalised(who)} {'needs' if len(due) == 1 else 'need'} a check"


def _news(context: ReportContext) -> Fact | None:
    if context.run_id is None or context.sites or (context.failure and not context.news):
        return None
    if context.looks_back:
        return Fact("This run", [LOOKS_BACK])
    lines: list[str] = list(map(with_cases_linked, context.news))
    if context.unchanged:
        lines.append("The extract and the settings are the same as in the last run.")
    elif changes := context.changes:
        lines = lines or ["No new flag."]
        lines.append(
            f"{counted(changes.added, 'row')} added, {changes.changed:,} changed, {changes.removed:,} removed."
        )
    return Fact("New", lines or ["This is the first complete run."])


def _open_cases(context: ReportContext) -> Fact | None:
    if context.run_id is None or context.looks_back:
        return None
    wording = Wording.of(context.study)
    lines = [
        Markup("{}, {}: {}.").format(
            link_to_case(case.number),
            link_to(case.subject, wording.subject(*case.subject)),
            describe_status(case),
        )
        for case in sorted(context.cases, key=lambda case: (case.opened_on, case.number))
        if case.state != "closed"
    ]
    return Fact("Open cases", lines or ["None."])


def _named(label: str, cards: Sequence[Card], standing: str, remark: str) -> Fact | None:
    chosen = [card for card in cards if card.standing == standing]
    if not chosen:
        return None
    names = listed([link_to(card.subject, card.short_name) for card in chosen])
    return Fact(label, [names + f": {remark}"], link=chosen[0].anchor)


def _excused(cards: Sequence[Card]) -> list[Fact | None]:
    excuses = dict.fromkeys(card.excuse for card in cards if card.excuse)
    return [
        _named(capitalised(excuse.label), [card for card in cards if card.excuse == excuse], "checked", excuse.remark)
        for excuse in excuses
    ]


def _patterns(cards: Sequence[Card]) -> Fact | None:
    chosen = [card for card in cards if card.standing == "pattern"]
    lines = [f"{card.short_name}: {card.why}" for card in chosen]
    return Fact("Patterns", lines, link=chosen[0].anchor) if chosen else None


def _not_sought(checks: pd.DataFrame, coverage: Coverage) -> Fact | None:
    titles = unsought_patterns(checks) if coverage.tested else []
    line = f"Nobody could be tested for {listing([f'“{title}”' for title in titles])}."
    return Fact("Not sought", [line], "untested", "overview") if titles else None


def _not_tested(coverage: Coverage, context: ReportContext) -> Fact | None:
    reasons, total = list(coverage.untested_outcomes.items()), len(context.study.outcomes)
    lines = [f"On {some_or_all(outcomes, total)}: {_sentence(reason)}" for reason, outcomes in reasons[:_MOST_REASONS]]
    if others := [outcome for _, outcomes in reasons[_MOST_REASONS:] for outcome in outcomes]:
        lines.append(f"Nor could {listing(others)} be tested.")
    if coverage.untested:
        who = counted(len(coverage.untested), Wording.of(context.study).evaluator)
        lines.append(f"{who} could not be tested yet: " + links_to("evaluator", coverage.untested) + ".")
    if coverage.partly_tested:
        lines.append("Tested on only some outcomes: " + links_to("evaluator", coverage.partly_tested) + ".")
    if coverage.powerless:
        names = links_to("evaluator", coverage.powerless)
        lines.append("Too little data yet for even a large shift to show: " + names + ".")
    return (
        Fact("Not tested", lines, "untested", "coverage" if coverage.tested or coverage.untested else None)
        if lines
        else None
    )


def _soundness(tables: Mapping[str, pd.DataFrame], context: ReportContext) -> Fact:
    accounting, validation = tables["accounting"], tables["validation"]
    failed = validation.loc[~validation["success"].astype(bool), "severity"]
    if accounting.empty and failed.empty:
        return Fact("Data", ["Not checked."], "untested")
    bad = int(accounting.loc[accounting["quarantined"].astype(bool), "measurements"].sum())
    made = bad + int(accounting.loc[accounting["disposition"].isin(USABLE), "measurements"].sum())
    set_aside = f"{bad:,} of {counted(made, 'measurement')} set aside" if bad else "nothing set aside"
    if failed.eq("stop").any() or (context.failure and bad > context.study.validation.max_bad_share * made):
        return Fact("Data", [f"Not sound: {set_aside}." if bad else "Not sound."], "failed", "quality")
    if not made:
        return Fact("Data", ["The extract holds no measurement to test."], "untested", "quality")
    doubts = int(failed.eq("warning").sum())
    remarks = f"{set_aside}; {counted(doubts, 'warning')}" if doubts else set_aside
    if context.warnings:
        soundness, tone = f"See the warning above. Of what was read, {remarks}.", "watch"
    elif doubts or bad > _FEW * made:
        soundness, tone = f"Usable: {remarks}.", "watch"
    else:
        soundness, tone = f"Sound, but for {remarks}." if bad else f"Sound: {remarks}.", "clear"
    return Fact("Data", [f"{soundness} {describe_use(accounting, tables['fits'])}".strip()], tone, "quality")


def _sentence(text: str) -> str:
    return f"{text.rstrip('.') or 'could not be tested'}."
