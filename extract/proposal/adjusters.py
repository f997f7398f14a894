"""Guess the covariates."""

import numpy as np

from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.codes import shared_codes
from evalqc.extract.proposal.identities import find_birth_date
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.proposal.relations import holds, share_explained
from evalqc.extract.reshaping.shared_ids import AGE_NAME
from evalqc.extract.rows.layout import AGE

_FEW_LEVELS = 12
_TOLERABLE_GAPS = 1 / 3


def is_named_like_covariate(profile: Profile) -> bool:
    """`treatment` is one, and the answer `treat_water` is not."""
    return profile.is_named(words.TRAIT) or (profile.is_plainly(words.GROUP) and profile.distinct <= _FEW_LEVELS)


def guess_covariates(choices: Choices, *, is_redcap: bool) -> None:
    if "covariates" in choices.settled:
        choices.proposal.columns["covariates"] = []
        return
    proposal, terms, categorical = choices.proposal, [], []
    measured = (
        np.logical_or.reduce([profile.filled for profile in choices.value_columns]) if choices.value_columns else None
    )
    has_age, taken = False, list[Profile]()
    for profile in [each for each in choices.free.values() if each.distinct > 1 and is_named_like_covariate(each)]:
        is_age = profile.is_named(AGE_NAME) and profile.is_numeric and not profile.holds_judgements
        if profile.distinct > _FEW_LEVELS and not is_age:
            continue
        if profile.points(words.PERSON) or any(_repeats(profile, other) for other in taken):
            choices.leave_out(profile, "describes the evaluator, or repeats a covariate")
            continue
        codes = shared_codes(profile) if is_age else {}
        lacking = ~profile.filled | np.isin(profile.measured, list(codes))
        if (
            measured is not None
            and not is_redcap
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
            proposal.values.setdefault("covariate_missing", {}).setdefault(profile.name, []).append(code)
            choices.ask(
                f"Does {code:.10g} ({count:,} cells) mean that `{profile.name}` is unknown? "
                "`covariate_missing` says so."
            )
    if not has_age and (born := choices.roles.get("birth_date") or find_birth_date(choices)):
        if "date" in choices.roles:
            choices.give("birth_date", born)
            terms = [AGE, *([f"{AGE}^2"] if choices.preset.curved_in_age else []), *terms]
        else:
            choices.ask(f'Should age be a covariate? With a `date`, birth_date = "{born.name}" would give it.')
    proposal.columns |= {"covariates": terms} | ({"categorical": categorical} if categorical else {})


def _repeats(profile: Profile, other: Profile) -> bool:
    """As an age group repeats the age, and a label its code."""
    return 2 * other.distinct < other.rows and profile.is_fixed_by(other)


def _ask_if_nested(choices: Choices, covariate: Profile, *, is_number: bool) -> None:
    evaluator = choices.roles.get("evaluator")
    if not evaluator or evaluator.rows < 3 * evaluator.distinct:
        return
    if share_explained(covariate.measured, evaluator.ids) > 0.85 if is_number else holds(covariate.ids, evaluator.ids):
        choices.ask(
            f"Should `{covariate.name}` be a covariate? Nearly every evaluator sees one kind, so its effect cannot "
            "be told from theirs. Keep it if it really matters to the outcome; otherwise take it out of `covariates`."
        )
