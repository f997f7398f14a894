"""Candidates that are made of several columns: a date in parts, and a participant whom no one column names."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from evalqc.extract.proposal import evidence as it
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.proposal.relations import MOST, NEARLY_ALL
from evalqc.extract.values import cells, identifiers
from evalqc.extract.values.days import compose_dates

_MOST_PARTS = 4
_CLEAR_GAIN = 0.1  # of the results' variance


def combined(role: str, parts: Sequence[Profile], called: str = "") -> Profile:
    """`called` are the words by which it is weighed."""
    if len(parts) == 1:
        return parts[0]
    ids = [part.ids for part in parts]
    return Profile(
        called or role, compose_dates(*ids) if role == "date" else identifiers.compose(ids), parts=tuple(parts)
    )


def dates_in_parts(choices: Choices) -> Iterator[Profile]:
    """`Year`, `Month` and `Day`; or `visit_yr`, `visit_mo` and `visit_day`."""
    families: dict[str, dict[str, Profile]] = {}
    for profile in choices.free.values():
        for part in (words.YEAR, words.MONTH, words.DAY):
            rest, found = re.subn(rf"\b(?:{part})\b", "date", profile.words)
            if found:
                families.setdefault(rest, {}).setdefault(part, profile)
    for called, family in families.items():
        if len(family) == 3:
            yield combined("date", [family[part] for part in (words.YEAR, words.MONTH, words.DAY)], called)


def participants_in_parts(choices: Choices) -> Iterator[Profile]:
    named = [each for each in choices.free.values() if each.is_plainly(words.PARTICIPANT, words.HOUSEHOLD)]
    for profile in named:
        if it.could_name_participants(profile, choices) and (completed := _with_whoever_numbers_them(profile, choices)):
            yield completed
    if not any(each.is_near_unique for each in named) and (shared := _measured_together(choices)):
        yield shared


def _with_whoever_numbers_them(ids: Profile, choices: Choices) -> Profile | None:
    """Where one id stands for several people: with the site that uses it again, or the line within the household."""
    groups = [each for each in choices.all.values() if each is not ids and each.can_be_ids]
    for site in (each for each in groups if each.is_plainly(words.SITE)):
        if site.varies_within(ids).mean() > MOST and it.share_of_clashes(ids, choices) != 0:
            return combined("participant", [site, ids], ids.words)
    if not it.changes_sex_or_age(ids, choices):
        return None
    in_roles = [choices.roles[role] for role in ("site", "evaluator", "batch") if role in choices.roles]
    numbered = [each for each in groups if it.is_named_as_an_id(each, choices) or each.is_named("line|member")]
    for other in (each for each in (*in_roles, *numbered) if not each.is_near_unique):
        parts = [other, ids] if other in in_roles else [ids, other]
        if not it.changes_sex_or_age(both := combined("participant", parts, ids.words), choices):
            return both
    return None


def _measured_together(choices: Choices) -> Profile | None:
    """The fewest columns that each evaluator meets once, if several do and agree: a round, a diver and a dive."""
    if not (evaluator := choices.roles.get("evaluator")):
        return None
    tests = "|".join((*words.TEST, *words.WITHIN_VISIT, words.TRAIT, words.SIDE))
    labels = [
        each
        for each in choices.free.values()
        if it.recurs(each, choices) and (not each.could_be_a_result or it.is_set_by_design(each, choices))
        if each.is_plainly(words.SPECIMEN) or not each.is_named(tests)
        if it.is_shared_by_evaluators(each, choices)
    ]

    def share_told_apart(parts: list[Profile]) -> float:
        visits = cells.groups([evaluator.ids, *(each.ids for each in parts)], len(evaluator.ids))
        return float(np.max(visits) + 1) / len(visits)

    parts: list[Profile] = []
    while labels and len(parts) < _MOST_PARTS and share_told_apart(parts) < 1:
        parts.append(max(labels, key=lambda each: share_told_apart([*parts, each])))
        labels.remove(parts[-1])
    for part in parts[::-1]:
        if share_told_apart(fewer := [each for each in parts if each is not part]) >= share_told_apart(parts):
            parts = fewer
    if len(parts) < 2 or share_told_apart(parts) < NEARLY_ALL:
        return None
    named = next((each.words for each in parts if each.is_plainly(words.PARTICIPANT, words.SPECIMEN)), "specimen")
    together = combined("participant", [each for each in choices.free.values() if each in parts], named)
    alone = max(np.nan_to_num(it.share_of_results(each, choices)) for each in parts)
    explains_more = it.share_of_results(together, choices) > alone + _CLEAR_GAIN
    return together if explains_more and it.is_shared_by_evaluators(together, choices) else None
