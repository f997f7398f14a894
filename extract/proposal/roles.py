"""The table of roles and their evidence, and how it picks a column.

A column gets 4 points for one of the role's `names`, or 3 for one of its `hints`, halved for each of up to two other
words in the name. The `evidence` of its cells and of its relation to other columns adds points or takes them away.

Only a name makes `init` sure. It does not ask if the best column has one of the `names` and no other word, and nothing
counts against it, and every rival both trails by 2 points and either lacks a name or has something against it.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from evalqc.extract.proposal import combinations
from evalqc.extract.proposal import evidence as it
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.proposal.relations import are_alike

Evidence = Callable[[Profile, Choices], object]

_NAME, _HINT, _LEAD = 4, 3, 2


@dataclass(frozen=True, kw_only=True)
class Role:
    key: str  # under [columns]
    meaning: str
    names: tuple[str, ...] = ()
    hints: tuple[str, ...] = ()  # words that have other meanings too, or that make do where nothing better is there
    needs: tuple[Evidence, ...]
    evidence: Mapping[Evidence, int] = field(default_factory=dict)  # 0 counts against a column, but costs nothing
    taken_from: int = 3  # points
    offered_from: int = 3
    lacking: str = ""  # what to say if no column has the role; nothing if a study is as good without
    combine: Callable[[Choices], Iterable[Profile]] = lambda _: ()  # candidates that are made of several columns


EVALUATOR = Role(
    key="evaluator",
    meaning="who measured",
    names=(words.RATER, words.LABORATORY),
    hints=(words.PERSON, words.ANY_LAB, words.TEAM, words.SITE, words.DEVICE),
    needs=(it.could_name_evaluators,),
    evidence={
        it.is_written_as_ids: 1,
        it.is_named_as_an_id: 1,
        it.has_even_caseloads: 1,
        it.could_be_a_score: 0,
        it.has_few_rows_each: -1,
        it.has_one_or_two_values: -1,
        it.is_often_blank: -1,
        it.holds_other_staff: -1,
        it.stands_in_for_a_named_person: -2,
        it.looks_measured: -3,
        it.is_named_as_no_evaluator: -3,
    },
    offered_from=-3,
    lacking="Set `evaluator` under [columns]; it is required. If another table has it, name that under [extract.join].",
)
DEVICE = Role(
    key="device",
    meaning="what it was measured with",
    names=(words.DEVICE,),
    needs=(it.recurs,),
    evidence={it.is_written_as_ids: 1, it.looks_measured: -2},
)
SITE = Role(
    key="site",
    meaning="where; evaluators are compared within it",
    names=(words.SITE,),
    needs=(it.recurs, it.has_several_evaluators),
    evidence={it.holds_the_evaluators: 2, it.shares_most_evaluators: -1},
    offered_from=2,
)
BATCH = Role(
    key="batch",
    meaning="who was measured together",
    names=(words.BATCH,),
    needs=(it.recurs,),
    evidence={it.is_written_as_ids: 1},
)
DATE = Role(
    key="date",
    meaning="the day of the measurement",
    names=(words.DATE,),
    hints=(words.START,),
    needs=(it.holds_days,),
    evidence={
        it.trails_another_date: -1,
        it.has_one_or_two_values: -1,
        it.is_named_for_another_event: -2,
        it.is_often_blank: -2,
        it.spans_a_lifetime: -3,
    },
    taken_from=-2,
    offered_from=-9,
    lacking="Without `date`, a fault that began recently is found later.",
    combine=combinations.dates_in_parts,
)
PARTICIPANT = Role(
    key="participant",
    meaning="who or what was measured",
    names=(words.PARTICIPANT,),
    hints=(words.HOUSEHOLD, words.SPECIMEN),
    needs=(it.could_name_participants,),
    evidence={
        it.is_written_as_ids: 1,
        it.is_named_as_an_id: 1,
        it.is_set_by_design: 1,
        it.is_the_only_kind_of_id: 2,
        it.keeps_its_sex_and_age: 2,
        it.explains_the_results: 2,
        it.is_a_combination: -1,
        it.is_shared_but_explains_nothing: -1,
        it.is_often_blank: -2,
        it.looks_measured: -3,
        it.is_named_as_no_participant: -3,
        it.changes_sex_or_age: -4,
    },
    offered_from=1,
    lacking="Until `participant` is set, each row counts as another one. It may be a list of columns.",
    combine=combinations.participants_in_parts,
)
OCCASION = Role(
    key="occasion",
    meaning="the study's round",
    names=(words.OCCASION,),
    needs=(it.could_name_rounds,),
)
SIDE = Role(
    key="side",
    meaning="left or right",
    names=(words.SIDE,),
    needs=(it.could_name_sides,),
    evidence={it.holds_left_and_right: 2, it.is_beside_thresholds: 1},
    offered_from=2,
)
# In the order in which they are chosen. What a later one needs to know of an earlier one is then known.
SINGLE = (EVALUATOR, DEVICE, SITE, BATCH, DATE, PARTICIPANT, OCCASION, SIDE)

# Any number of columns may have one of these two.
MATERIAL = Role(
    key="measurement_covariates",
    meaning="a material or a task",
    hints=(words.SPECIMEN, words.TASK),
    needs=(it.is_shared_by_evaluators, it.explains_the_results),
    evidence={it.is_set_by_design: 3},
    offered_from=0,
)
LOT = Role(
    key="measurement_covariates",
    meaning="a lot or a part that evaluators change",
    names=(words.LOT,),
    needs=(it.is_shared_by_evaluators,),
    evidence={it.is_written_as_ids: 1, it.looks_measured: -2},
)


class Candidate(NamedTuple):
    profile: Profile
    points: int
    has_a_claim: bool  # its name speaks for it, and nothing against it
    is_plain: bool  # and the name says so plainly


def rank(role: Role, choices: Choices) -> list[Candidate]:
    """The free columns that could have the role, best first. A combination takes the place of its parts."""
    combined = list(role.combine(choices))
    parts = {part for profile in combined for part in profile.parts}
    profiles = [*combined, *(profile for profile in choices.free.values() if profile not in parts)]
    weighed = (_weigh(role, each, choices) for each in profiles if all(need(each, choices) for need in role.needs))
    return sorted(
        (each for each in weighed if each.points >= role.offered_from),
        key=lambda each: (-each.points, each.profile.distinct < it.ENOUGH_TO_TEST),
    )


def choose(role: Role, choices: Choices) -> list[Candidate] | None:
    """Give the role to the best column, if it is good enough. Returns the ranking; None if the role is settled."""
    if role.key in choices.settled:
        return None
    ranked = rank(role, choices)
    if ranked and ranked[0].points >= role.taken_from:
        choices.give(role.key, ranked[0].profile)
    return ranked


def in_doubt(role: Role, ranked: list[Candidate], choices: Choices) -> list[Profile]:
    """The columns to ask about, best first; none if one is clearly ahead."""
    if not ranked:
        return []
    best, *others = ranked
    in_use = {*choices.value_columns, *(part for each in choices.roles.values() for part in each.parts)}
    likely = (
        each for each in others if each.points >= 0 or best.points < role.taken_from or each.profile not in in_use
    )
    rivals = (each for each in likely if not _serve_alike(role, each.profile, best.profile))
    if best.is_plain:
        rivals = (each for each in rivals if each.has_a_claim or each.points > best.points - _LEAD)
    listed = [each.profile for each in rivals]
    return [best.profile, *listed] if listed or not best.is_plain else []


def _weigh(role: Role, profile: Profile, choices: Choices) -> Candidate:
    by_name = [
        math.ceil(points / 2 ** min(len(others), 2))
        for points, patterns in ((_NAME, role.names), (_HINT, role.hints))
        for pattern in patterns
        if (others := words.other_words(profile.words, pattern)) is not None
    ]
    by_cells = [points for holds, points in role.evidence.items() if holds(profile, choices)]
    has_a_claim = bool(by_name) and all(points > 0 for points in by_cells)
    return Candidate(profile, max(by_name, default=0) + sum(by_cells), has_a_claim, has_a_claim and _NAME in by_name)


def _serve_alike(role: Role, one: Profile, other: Profile) -> bool:
    if role is DATE:
        return bool((one.days == other.days).sum() >= 0.95 * max(one.rows, other.rows))
    return are_alike(one.ids, other.ids)
