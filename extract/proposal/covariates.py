"""Guess the covariates: what differs between participants, and between the things that are measured."""

import numpy as np

from evalqc.extract import limits
from evalqc.extract.proposal import evidence, roles
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.codes import shared_codes
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.proposal.relations import NEARLY_ALL, holds, share_explained
from evalqc.extract.reshaping.shared_ids import AGE_NAME
from evalqc.extract.rows.layout import AGE

_FEW_LEVELS = 12
_TOLERABLE_GAPS = 1 / 3


def is_named_like_covariate(profile: Profile) -> bool:
    """`treatment` is one, and the answer `treat_water` is not."""
    return profile.is_named(words.TRAIT) or (profile.is_plainly(words.GROUP) and profile.distinct <= _FEW_LEVELS)


def guess_covariates(choices: Choices) -> None:
    choices.proposal.columns["covariates"] = []
    if "covariates" not in choices.settled:
        _guess_traits(choices)
    if "measurement_covariates" not in choices.settled:
        _guess_materials_and_lots(choices)
    if not any(
        choices.proposal.columns.get(key) or key in choices.settled for key in ("covariates", "measurement_covariates")
    ):
        choices.ask("Do evaluators see different kinds of participants? If so, list what differs under `covariates`.")


def _guess_materials_and_lots(choices: Choices) -> None:
    participant, materials, lots = choices.roles.get("participant"), list[Profile](), list[Profile]()
    known = [participant] if participant and evidence.is_shared_by_evaluators(participant, choices) else []
    for role, taken in ((roles.LOT, lots), (roles.MATERIAL, materials)):
        for profile, points, *_ in roles.rank(role, choices):
            if profile.distinct > limits.CATEGORY_LEVELS or any(map(profile.is_fixed_by, known)):
                continue
            known.append(profile)
            if points >= role.taken_from:
                taken.append(profile)
                choices.add(role.key, choices.take(profile))
                choices.add("categorical", profile.name)
                choices.ask(f"Is `{profile.name}` {role.meaning}? It is allowed for under `{role.key}`.")
            elif not profile.is_numeric:  # a grade explains an outcome too, and to allow for it would hide a fault
                share = evidence.share_of_results(profile, choices)
                choices.ask(
                    f"Should `{profile.name}` be a covariate? It explains {share:.0%} of an outcome. "
                    "Add it, unless it is worked out from that."
                )
    for material in materials[:1]:  # a new lot moves a high control further than a low one
        for lot in (each for each in lots if material.distinct * each.distinct <= limits.CATEGORY_LEVELS):
            choices.add("measurement_covariates", f"{material.name}:{lot.name}")


def _guess_traits(choices: Choices) -> None:
    proposal, terms, categorical = choices.proposal, [], []
    measured = (
        np.logical_or.reduce([profile.filled for profile in choices.value_columns]) if choices.value_columns else None
    )
    has_age, taken = False, list[Profile]()
    for profile in [each for each in choices.free.values() if each.distinct > 1 and is_named_like_covariate(each)]:
        is_age = profile.is_named(AGE_NAME) and profile.is_numeric and not profile.holds_judgements
        if profile.distinct > _FEW_LEVELS and not is_age:
            continue
        if profile.mentions(words.PERSON) or any(_repeats(profile, other) for other in taken):
            choices.leave_out(profile, "describes the evaluator, or repeats a covariate")
            continue
        codes = shared_codes(profile) if is_age else {}
        lacking = ~profile.filled | np.isin(profile.measured, list(codes))
        if (
            measured is not None
            and not choices.is_redcap
            and (gaps := int((measured & lacking).sum())) > _TOLERABLE_GAPS * measured.sum()
        ):
            held = f" or hold {' or '.join(f'{code:.10g}' for code in codes)}, which looks like a code" if codes else ""
            choices.ask(f"Should `{profile.name}` be a covariate? {gaps:,} measured rows lack it{held}.")
            choices.leave_out(profile, "mostly blank or codes")
            continue
        terms.append(choices.take(profile))
        taken.append(profile)
        _ask_if_nested(choices, profile, is_number=is_age)
        if is_age and not has_age and choices.preset.curved_in_age and profile.distinct > 2:
            terms.append(f"{profile.name}^2")
        if profile.is_numeric and not is_age:
            categorical.append(profile.name)
        has_age |= is_age
        for code, count in codes.items():
            choices.declare_unknown(profile, code)
            choices.ask(
                f"Does {code:.10g} ({count:,} cells) mean that `{profile.name}` is unknown? "
                "`covariate_missing` says so."
            )
    if not has_age and (
        born := choices.roles.get("birth_date") or next(iter(choices.find([words.BIRTH], _holds_births)), None)
    ):
        if "date" in choices.roles:
            choices.give("birth_date", born)
            terms = [AGE, *([f"{AGE}^2"] if choices.preset.curved_in_age else []), *terms]
        else:
            choices.ask(f'Should age be a covariate? With a `date`, birth_date = "{born.name}" would give it.')
    proposal.columns |= {"covariates": terms} | ({"categorical": categorical} if categorical else {})


def _holds_births(profile: Profile) -> bool:
    return profile.is_date or (
        profile.is_numeric and profile.is_whole and 1880 < float(np.median(profile.numbers)) < 2100
    )


def _repeats(profile: Profile, other: Profile) -> bool:
    """As an age group repeats the age, and a label its code."""
    return 2 * other.distinct < other.rows and profile.is_fixed_by(other)


def _ask_if_nested(choices: Choices, covariate: Profile, *, is_number: bool) -> None:
    evaluator = choices.roles.get("evaluator")
    if not evaluator or evaluator.rows < 3 * evaluator.distinct:
        return
    if (
        share_explained(covariate.ranks, evaluator.ids) > NEARLY_ALL
        if is_number
        else holds(covariate.ids, evaluator.ids)
    ):
        choices.ask(
            f"Should `{covariate.name}` be a covariate? Nearly every evaluator sees one kind, so its effect cannot "
            "be told from theirs. Keep it if it really matters to the outcome; otherwise take it out of `covariates`."
        )
