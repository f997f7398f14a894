"""Guess which column is which. Whatever is in doubt becomes a question, never a silent choice."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from evalqc.errors import InputError
from evalqc.extract.formats import Table
from evalqc.extract.names import words_of
from evalqc.extract.proposal import design, frequencies, identities, markers, outcomes, platforms
from evalqc.extract.proposal.adjusters import guess_covariates
from evalqc.extract.proposal.choices import Choices, Prompt, Proposal
from evalqc.extract.proposal.codes import guess_codes, guess_date_codes
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.rows import longitudinal
from evalqc.study.settings.base import listed
from evalqc.study.words import listing

_ROLES = ("participant", "evaluator", "date", "birth_date", "device", "site", "batch", "side", "occasion")
_NO_NAME = re.compile(
    r"(?i)export(ed|s)?|extracts?|data(set|base)?|results?|raw|clean(ed)?|final|latest|copy|all|versions?|labels?|wide"
    r"|long|file|table|sheet|book|output|report|new|of|v?\d+|\w"
)


def propose(
    table: Table,
    file: str,
    columns: Mapping[str, Any],
    given_outcomes: Mapping[str, Any],
    prompt: Prompt | None,
    inherited: Collection[str] = (),
) -> Proposal:
    """`columns` and `given_outcomes` are what the user has settled. `inherited` columns come from a parent form."""
    if not table.header:
        raise InputError(f"{file} seems to have no row of column names. Export it with one.")
    structure = set(map(str.lower, longitudinal.STRUCTURE_COLUMNS))
    is_redcap = any(name.lower() in structure for name in table.columns)
    is_survey, group_mark = platforms.recognise(table.columns)
    profiles = (
        Profile(name, column, table.labels.get(name, {}), table.missing_codes.get(name, set()), group_mark)
        for name, column in table.columns.items()
        if name.lower() not in structure
    )
    proposal = Proposal(extract=dict(table.picked))
    choices = Choices(profiles, proposal, columns, prompt)
    choices.inherited = inherited
    _take_roles(choices, columns)
    for profile in list(choices.free.values()):
        if is_redcap and profile.is_named("complete$"):
            choices.leave_out(profile, "the status of a REDCap form")
        elif is_survey and platforms.is_bookkeeping(profile.name):
            choices.leave_out(profile, "added by the survey platform")

    markers.guess_rows_to_leave_out(choices)
    reserved = _reserve(choices, given_outcomes)
    identities.guess_identities(choices, is_redcap=is_redcap)
    choices.free |= reserved
    by_design = design.find_design_columns(choices)
    _guess_outcomes(choices, given_outcomes, by_design)
    outcomes.guess_kinds(choices)
    markers.guess_companions(choices)
    identities.match_evaluators_to_outcomes(choices)
    guess_codes(choices)
    guess_date_codes(choices)
    guess_covariates(choices, is_redcap=is_redcap)
    design.guess_materials(choices, by_design)
    if not is_redcap:
        design.guess_repeats(choices)
        markers.ask_about_marks(choices)
    design.ask_about_places(choices)
    if not (proposal.columns["covariates"] or "measurement_covariates" in proposal.columns or "covariates" in columns):
        choices.ask("Do evaluators see different kinds of participants? If so, list what differs under `covariates`.")

    reasons = {name: _describe(profile) for name, profile in choices.free.items()} | proposal.left_out
    proposal.left_out = {name: reasons[name] for name in table.columns if name in reasons}
    proposal.name = _name_study(choices, file)
    return proposal


def _take_roles(choices: Choices, columns: Mapping[str, Any]) -> None:
    for role in _ROLES:
        names = [str(name) for name in listed(columns.get(role, [])) if name != ""]
        for name in names:
            choices.give(role, choices.called(name, f"the {role}"))
        if len(names) > 1:
            choices.proposal.columns[role] = [choices.called(name, role).name for name in names]


def _reserve(choices: Choices, given: Mapping[str, Any]) -> dict[str, Profile]:
    """The columns of these outcomes, which can have no other role."""
    names = (name for each in given.values() for name in ([each] if isinstance(each, str) else each.values()))
    return {choices.take(profile): profile for profile in (choices.called(name, "an outcome") for name in names)}


def _guess_outcomes(choices: Choices, given: Mapping[str, Any], by_design: list[Profile]) -> None:
    if not given:
        if not (frequencies.guess_wide(choices) or frequencies.guess_long(choices) or outcomes.guess_tests(choices)):
            outcomes.guess_columns(choices, by_design)
    else:
        first, *others = given.values()
        result = choices.called(first, "an outcome") if isinstance(first, str) and not others else None
        if not (result and (frequencies.guess_long(choices, result) or outcomes.guess_tests(choices, result))):
            outcomes.take_given(choices, given)
            frequencies.guess_preset(choices)
    if choices.preset.name:
        choices.proposal.values["preset"] = choices.preset.name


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
