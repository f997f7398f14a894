"""Outcomes with an evaluator, a device or a date of their own: `obs_waist` for `waist`, `Nurse_E2` for `SBP_E2`."""

import re

from evalqc.extract.names import some_of, words_of
from evalqc.extract.proposal import roles
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile

_OWN = {"evaluator": words.PERSON, "device": words.DEVICE, "date": f"{words.DATE}|{words.START}"}
_NUMBERED = re.compile(r"(?<![^\W_])[^\W\d_]{1,2}\d+|\d+")  # E2, or the 2 of `nurse2`


def guess_own_columns(role: roles.Role, choices: Choices) -> set[Profile]:
    """Returns the columns that were matched with an outcome, the study's own among them."""
    main, pattern = choices.roles.get(role.key), _OWN[role.key]
    if not main or main.parts:
        return set()
    others = choices.find([rf"(?:{pattern})\w*"], lambda each: all(need(each, choices) for need in role.needs))
    family = [main, *(each for each in others if each.mentions(pattern) and not each.is_named(words.TRAIT))]
    matched: dict[Profile | None, list[str]] = {}
    for outcome, (own, *_) in choices.measured.items():
        name = outcome if "where" in choices.settings_of(outcome) else own.name
        best = max(family, key=lambda each: _agreement(each, name, pattern))
        matched.setdefault(best if _agreement(best, name, pattern) else None, []).append(outcome)
    for profile, outcomes in matched.items():
        if profile and profile is not main:
            for outcome in outcomes:
                choices.set_for_outcome(outcome, **{role.key: choices.take(profile)})
            choices.ask(f"Is `{profile.name}` the {role.key} of {some_of(outcomes)}? It is set as their `{role.key}`.")
    if _numbers_in(main.name) and len(matched) > 1 and None in matched:
        choices.ask(
            f"Is `{main.name}` the {role.key} of {some_of(matched[None])} too? No column's name matches theirs. "
            f"If not, give them a `{role.key}` of their own, or delete them."
        )
    return {profile for profile in matched if profile}


def _agreement(profile: Profile, outcome: str, pattern: str) -> int:
    """How many of the column's numbers and other words the outcome's name has; 0 if it lacks one of the numbers."""
    numbers = _numbers_in(profile.name)
    if not numbers <= _numbers_in(outcome):
        return 0
    rest = (word for word in words.other_words(profile.words, pattern) or () if len(word) > 2)
    return len(numbers) + sum(word in words_of(outcome) for word in rest)


def _numbers_in(name: str) -> set[str]:
    return set(_NUMBERED.findall(re.sub(r"#\d+$", "", name).lower()))
