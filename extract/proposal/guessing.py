"""Guess which column is which. Whatever is in doubt becomes a question, never a silent choice."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from evalqc.errors import InputError, SettingsError
from evalqc.extract.formats import Table
from evalqc.extract.names import words_of
from evalqc.extract.proposal import (
    audiograms,
    codes,
    companions,
    covariates,
    marked_rows,
    outcomes,
    platforms,
    questions,
    repeats,
    roles,
)
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices, Proposal
from evalqc.extract.proposal.combinations import combined
from evalqc.extract.proposal.joined import Joined
from evalqc.extract.proposal.own_columns import guess_own_columns
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.rows import longitudinal
from evalqc.study.settings.base import listed
from evalqc.study.words import listing

Rankings = dict[str, list[roles.Candidate] | None]

_STRUCTURE = set(map(str.lower, longitudinal.STRUCTURE_COLUMNS))
_NO_NAME = re.compile(
    r"(?i)export(ed|s)?|extracts?|data(set|base)?|results?|raw|clean(ed)?|final|latest|copy|all|versions?|labels?|wide"
    r"|long|file|table|sheet|book|output|report|new|of|v?\d+|\w"
)


@dataclass
class Settled:
    """What need not be guessed: the user has said it, or a dry run has shown it."""

    columns: dict[str, Any]
    outcomes: Mapping[str, Any]
    refused: dict[str, str] = field(default_factory=dict)  # columns and outcomes, with what the dry run said
    often_blank: set[str] = field(default_factory=set)  # columns of evaluators or dates
    has_repeats: bool = False


class Guesser:
    """Looks at each column once, and can then propose again and again as more is settled."""

    def __init__(self, table: Table, file: str, joined: Joined) -> None:
        if not table.header:
            raise InputError(f"{file} seems to have no row of column names. Export it with one.")
        self.file, self.joined, self.platform = file, joined, platforms.recognise(table.columns)
        self.is_redcap = any(name.lower() in _STRUCTURE for name in table.columns)
        mark = self.platform.group_mark if self.platform else None
        self.profiles = [
            Profile(name, column, table.labels.get(name, {}), table.missing_codes.get(name, set()), mark)
            for name, column in table.columns.items()
            if name.lower() not in _STRUCTURE
        ]

    def propose(self, settled: Settled) -> Proposal:
        choices = Choices(self.profiles, settled.columns, settled.refused, is_redcap=self.is_redcap)
        self._take_given_roles(choices, settled.columns)
        self._set_aside(choices)
        reserved = _reserve(choices, settled.outcomes)
        rankings = self._guess_roles(choices)
        choices.free |= reserved
        _guess_outcomes(choices, settled.outcomes, self.joined)
        if any("column" in choices.settings_of(name) for name in choices.measured):
            rankings["side"] = roles.choose(roles.SIDE, choices)
        outcomes.guess_kinds(choices)
        companions.guess_companions(choices)
        _match_own_columns(choices, rankings)
        codes.guess_codes(choices, settled.often_blank)
        covariates.guess_covariates(choices)
        if not self.is_redcap:
            repeats.guess_repeats(choices)
            marked_rows.ask_about_marks(choices)
        if settled.has_repeats and "allow_repeats" not in choices.proposal.validation:
            repeats.allow_repeats(choices, "The dry run set them aside.")
        if self.platform:
            platforms.warn(self.platform, choices)
        _ask_about_roles(choices, rankings)

        proposal = choices.proposal
        reasons = {name: _describe(profile) for name, profile in choices.free.items()} | proposal.left_out
        proposal.left_out = {name: reasons[name] for name in choices.all if name in reasons}
        proposal.name = _name_study(choices, self.file)
        return proposal

    def _take_given_roles(self, choices: Choices, columns: Mapping[str, Any]) -> None:
        for role in ("birth_date", *(role.key for role in roles.SINGLE)):
            names = [str(name) for name in listed(columns.get(role, [])) if name != ""]
            if len(names) == 1 and role in ("participant", "date") and not choices.lookup(names[0]):
                names = [name.strip() for name in names[0].split(",")]
            if role == "date" and len(names) not in (0, 1, 3):
                raise SettingsError("The date should be one column, or three: YEAR,MONTH,DAY.")
            if names and not self.joined.is_whole and not all(map(choices.lookup, names)):
                choices.proposal.columns[role] = names if len(names) > 1 else names[0]  # a joined table may have it
            elif names:
                choices.give(role, combined(role, [choices.called(name, f"the {role}") for name in names]))

    def _set_aside(self, choices: Choices) -> None:
        for profile in list(choices.free.values()):
            if profile.name in choices.refused:
                choices.leave_out(profile, "the dry run refused it")
            elif self.is_redcap and profile.is_named("complete$"):
                choices.leave_out(profile, "the status of a REDCap form")
        for name, reason in choices.refused.items():
            choices.ask(f"Should `{name}` be used? It was left out, since a run would stop on it: {reason}")
        if self.platform:
            platforms.set_aside_bookkeeping(self.platform, choices)
        marked_rows.guess_rows_to_leave_out(choices)

    def _guess_roles(self, choices: Choices) -> Rankings:
        if "participant" not in choices.settled and (record_id := self._record_id(choices)):
            choices.give("participant", record_id)
            choices.settled.add("participant")
        return {role.key: roles.choose(role, choices) for role in roles.SINGLE if role is not roles.SIDE}

    def _record_id(self, choices: Choices) -> Profile | None:
        """REDCap's is the participant. A survey platform's is, unless the form has an id of its own."""
        if self.is_redcap:
            return choices.free.get(next(iter(choices.all), ""))
        own = (each for each in choices.free.values() if each.name not in self.joined.inherited and each.looks_like_ids)
        if not self.platform or any(each.is_plainly(words.PARTICIPANT, words.HOUSEHOLD) for each in own):
            return None
        return platforms.record_id(self.platform, choices)


def _reserve(choices: Choices, given: Mapping[str, Any]) -> dict[str, Profile]:
    """The columns of these outcomes, which can have no other role."""
    names = (name for each in given.values() for name in ([each] if isinstance(each, str) else each.values()))
    return {choices.take(profile): profile for profile in (choices.called(name, "an outcome") for name in names)}


def _guess_outcomes(choices: Choices, given: Mapping[str, Any], joined: Joined) -> None:
    if not given:
        if not (audiograms.guess_wide(choices) or audiograms.guess_long(choices) or outcomes.guess_tests(choices)):
            outcomes.guess_columns(choices, joined.inherited)
    else:
        first, *others = given.values()
        result = choices.called(first, "an outcome") if isinstance(first, str) and not others else None
        if not (result and (audiograms.guess_long(choices, result) or outcomes.guess_tests(choices, result))):
            outcomes.take_given(choices, given)
            audiograms.guess_preset(choices)
    if choices.preset.name:
        choices.proposal.values["preset"] = choices.preset.name


def _match_own_columns(choices: Choices, rankings: Rankings) -> None:
    """A column that an outcome has for itself is no rival to the study's."""
    for role in (roles.EVALUATOR, roles.DEVICE, roles.DATE):
        matched = guess_own_columns(role, choices)
        if ranked := rankings[role.key]:
            rankings[role.key] = [ranked[0], *(each for each in ranked[1:] if each.profile not in matched)]


def _ask_about_roles(choices: Choices, rankings: Rankings) -> None:
    doubts = {
        role.key: roles.in_doubt(role, ranked, choices)
        for role in roles.SINGLE
        if (ranked := rankings.get(role.key)) is not None
    }
    participant = None if doubts.get("participant") else choices.roles.get("participant")
    proposal, lacking = choices.proposal, []
    for role in roles.SINGLE:
        if doubts.get(role.key):
            proposal.guesses.append(questions.guess_for(role, doubts[role.key], choices, participant))
        elif role.lacking and role.key in doubts and role.key not in choices.roles:
            lacking.append(f"{questions.heading_of(role.key)} {role.lacking}")
    proposal.questions[:0] = [*map(questions.as_question, proposal.guesses), *lacking]


def _describe(profile: Profile) -> str:
    if profile.distinct == 1:
        return "the same in every row" if profile.share_filled == 1 else "one value, or blank"
    if not profile.distinct:
        return "empty"
    return "a date or time" if profile.holds_dates else "other numbers" if profile.is_numeric else "text"


def _name_study(choices: Choices, file: str) -> str:
    """What the data or the file calls the study, or else what it checks. Alerts carry this name."""
    stated = choices.find([r"^(study|trial|protocol|project) ?(id|name)?$"], lambda each: each.distinct == 1)
    stem = re.sub(r"(\.\w{1,8}){1,2}$", "", file)
    name = " ".join(word for word in re.findall(r"[^\W_]+", stem) if not _NO_NAME.fullmatch(word))
    if stated:
        name = stated[0].texts[0]
    elif len(name) < 3:
        measured = [words_of(outcome.rpartition("/")[2]) for outcome in choices.proposal.outcomes]
        name = choices.preset.name or (listing(measured) if 0 < len(measured) <= 2 else "measurements")
        if evaluator := choices.roles.get("evaluator"):
            name += " by " + re.sub(r" (id|name|code|no)$", "", evaluator.words)
    name = "".join(filter(str.isprintable, name))[:60].strip() or "Study"
    return name[0].upper() + name[1:]
