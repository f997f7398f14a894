"""Put a role in doubt as a question. It shows a few values of each candidate, and never a participant's."""

import re
from collections.abc import Sequence

import numpy as np

from evalqc.extract.proposal import evidence, roles
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices, Guess, Offer
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.values import identifiers
from evalqc.extract.values.wild_values import SHARED_BY
from evalqc.study.words import counted

_OFFERED = 8
_EXAMPLES = 3
_LONGEST_EXAMPLE = 30
_ROLES = {role.key: role for role in roles.SINGLE}


def guess_for(role: roles.Role, doubted: Sequence[Profile], choices: Choices, participant: Profile | None) -> Guess:
    """`participant` is the column that certainly names them, if any does."""
    offers = []
    for profile in doubted[:_OFFERED]:
        is_safe = role not in (roles.PARTICIPANT, roles.DATE) and _names_no_participant(profile, choices, participant)
        examples = _shared_values(profile, participant) if is_safe else ()
        form = None if examples else _form_of(profile)
        offers.append(Offer(tuple(part.name for part in profile.parts or [profile]), profile.distinct, examples, form))
    return Guess(role.key, role.key in choices.roles, offers)


def heading_of(role: str) -> str:
    return f"Which column is the {role} ({_ROLES[role].meaning})?"


def cells_of(offer: Offer) -> str:
    count = counted(offer.distinct, "value")
    if offer.examples:
        return f"{count}{', such as' if offer.distinct > len(offer.examples) else ':'} {', '.join(offer.examples)}"
    return f"{count}, {offer.form}" if offer.form else count


def as_question(guess: Guess) -> str:
    """On one line, for the study file and for JSON."""
    offers = [f"{_name_of(each)} ({cells_of(each)})" for each in guess.candidates]
    if not guess.is_taken:
        advice = _ROLES[guess.role].lacking or f"If there is one, set `{guess.role}` under [columns]."
        return f"{heading_of(guess.role)} It could be {'; '.join(offers)}. {advice}"
    best, others = guess.candidates[0], f" It could also be {'; '.join(offers[1:])}." * (len(offers) > 1)
    return f"Is {_name_of(best)} the {guess.role}? It has {cells_of(best)}.{others}"


def _name_of(offer: Offer) -> str:
    return " + ".join(f"`{name}`" for name in offer.columns)


def _names_no_participant(profile: Profile, choices: Choices, participant: Profile | None) -> bool:
    if profile.is_plainly(*evidence.STAFF_OR_PLACE, words.AREA, words.BATCH, words.OCCASION):
        return True
    if profile.mentions(words.PARTICIPANT, words.HOUSEHOLD, words.SPECIMEN, "name"):
        return False
    if profile.distinct < evidence.ENOUGH_TO_TEST or evidence.changes_sex_or_age(profile, choices):
        return True
    is_like_people = evidence.keeps_its_sex_and_age(profile, choices) or evidence.explains_the_results(profile, choices)
    return participant is not None and not is_like_people


def _shared_values(profile: Profile, participant: Profile | None) -> tuple[str, ...]:
    """The commonest of those that several participants have."""
    holders = identifiers.participants_per_category(profile.ids, participant.ids if participant else None)
    commonest = np.argsort(-holders, kind="stable")[:_EXAMPLES]
    texts = profile.ids.categories[commonest[holders[commonest] >= SHARED_BY]]
    return tuple(sorted(profile.labels.get(text, text)[:_LONGEST_EXAMPLE] for text in texts))


def _form_of(profile: Profile) -> str | None:
    if profile.is_date and len(days := profile.days[~np.isnat(profile.days)]):
        return "from {} to {}".format(*np.datetime_as_string([days.min(), days.max()], "M"))
    if profile.parts or profile.is_numeric:
        return None if profile.parts else "numbers"
    shape = re.sub(r"\d", "#", re.sub(r"[^\W\d_]", "A", profile.ids.categories[-1]))
    return f"written like {shape[:_LONGEST_EXAMPLE]}" if profile.looks_like_ids else "text"
