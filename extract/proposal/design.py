"""How the rows hang together: what all evaluators measure alike, and what tells a visit's repeated rows apart."""

import numpy as np

from evalqc.extract import limits
from evalqc.extract.names import some_of
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.proposal.relations import holds, is_balanced, share_explained, values_per_group
from evalqc.extract.values import cells
from evalqc.extract.values.cells import Cells
from evalqc.study.settings.extract import id_columns

WITHIN_VISIT = (
    r"^\w\wtpt$|^atpt$|^\w\wrepnum$"
    r"|^(rep|repl|repeat|replicate|trial|attempt|reading|time ?point)( ?(no|nr|num|number))?$",
    r"^\w\w(tptnum|pos|loc|spec)$|^(position|location|specimen)$",
)
_MOST = 0.5  # of an outcome's variance
_ENOUGH_TO_TEST = 5  # participants
_FEW_REPEATS = 0.02  # of the rows; so few are slips, which validation sets aside
_MOST_OCCASIONS = 50


def find_design_columns(choices: Choices) -> list[Profile]:
    """Those whose values every evaluator has equally often. They are no outcomes, even if they hold numbers."""
    evaluator = choices.roles.get("evaluator")
    return [
        profile
        for profile in choices.free.values()
        if evaluator
        and 1 < profile.distinct <= limits.CATEGORY_LEVELS
        and evaluator.distinct > 2
        and is_balanced(profile.ids, evaluator.ids)
    ]


def guess_materials(choices: Choices, by_design: list[Profile]) -> None:
    """A column that evaluators share and that explains most of an outcome is a participant or a covariate."""
    if not (evaluator := choices.roles.get("evaluator")):
        return
    explained = {
        profile: _explained_by(profile, choices)
        for profile in choices.free.values()
        if 1 < profile.distinct < profile.rows
        and profile.share_filled > 0.9
        and (profile.can_be_ids or profile in by_design)
        and (
            not profile.is_numeric
            or profile in by_design
            or profile.looks_like_ids
            or profile.is_plainly(words.MATERIAL)
        )
        and values_per_group(evaluator.ids, profile.ids) >= 2
    }
    taken: list[Profile] = []
    for profile, (share, outcome) in sorted(explained.items(), key=lambda each: -each[1][0]):
        participant = choices.roles.get("participant")
        is_told = any(
            map(
                profile.is_fixed_by,
                [*taken, *([participant] if participant and _is_shared(participant, evaluator) else [])],
            )
        )
        if share < _MOST or is_told:
            continue
        seen = f"Several evaluators measure each `{profile.name}`, and it explains {share:.0%} of `{outcome}`."
        # A grade that is worked out from the outcome explains it too, and adjusting for it would hide a fault.
        if not (profile in by_design or profile.looks_like_ids or profile.is_plainly(words.MATERIAL)):
            choices.ask(f"Should `{profile.name}` be a covariate? {seen} Add it, unless it is derived from that.")
        elif (
            "participant" not in choices.settled
            and (participant is None or participant.is_near_unique)
            and values_per_group(profile.ids, evaluator.ids) >= _ENOUGH_TO_TEST
        ):
            if participant:
                choices.release("participant")
            choices.give("participant", profile)
            choices.proposal.questions[:] = [
                each for each in choices.proposal.questions if "the participant?" not in each
            ]
            choices.ask(f"Is `{profile.name}` what was measured? {seen} It is set as the `participant`.")
        elif profile.distinct <= limits.CATEGORY_LEVELS:
            choices.add("measurement_covariates", choices.take(profile))
            choices.add("categorical", profile.name)
            choices.ask(f"Is `{profile.name}` a material or a task? {seen} It is set as a covariate.")
        taken.append(profile)
    _doubt_shared_ids(choices, evaluator)


def _doubt_shared_ids(choices: Choices, evaluator: Profile) -> None:
    participant = choices.roles.get("participant")
    if (
        not participant
        or "participant" in choices.settled
        or choices.proposal.columns["participant"] != participant.name
    ):
        return
    if _is_shared(participant, evaluator) and 0 <= _explained_by(participant, choices)[0] < 0.03:
        choices.ask(
            f"Is one `{participant.name}` the same participant for every evaluator? Rows that share it are no more "
            "alike than others. If numbers start again in each team or place, list both columns as `participant`."
        )


def _is_shared(participant: Profile, evaluator: Profile) -> bool:
    return values_per_group(evaluator.ids, participant.ids) >= 2


def _explained_by(profile: Profile, choices: Choices) -> tuple[float, str]:
    """The largest share that it explains of an outcome, and which; -1 if that cannot be told."""
    shares = [(-1.0, "")]
    for name, (own, *_) in choices.measured.items():
        is_measured = not choices.is_yes_no(name) and not own.is_fixed_by(profile)  # as a cluster's weight is not
        if is_measured and not np.isnan(share := share_explained(own.measured, profile.ids)):
            shares.append((max(share, 0.0), name))
    return max(shares)


def guess_repeats(choices: Choices) -> None:
    """Find what tells a visit's rows apart. Otherwise validation would set them aside as conflicts."""
    if not (participant := choices.roles.get("participant")) or not choices.measured:
        return
    columns = choices.proposal.columns
    occasions = [choices.roles["occasion"]] if "occasion" in choices.roles else []
    for profile in choices.find(WITHIN_VISIT, lambda each: 1 < each.distinct <= limits.CATEGORY_LEVELS):
        if "occasion" not in choices.settled and not any(map(profile.is_fixed_by, [participant, *occasions])):
            occasions.append(profile)
            choices.add("occasion", choices.take(profile))
    settings = ("participant", "evaluator", "occasion", "side", "measurement_covariates")
    key = [
        choices.all[name].ids
        for setting in settings
        for name in id_columns(columns.get(setting))
        if name in choices.all
    ]
    if "date" in choices.roles:
        days, numbers = np.unique(choices.roles["date"].days, return_inverse=True)
        key.append(Cells.from_codes(numbers, range(len(days))))
    measured = [own.filled & (participant.ids.codes >= 0) for own, *_ in choices.measured.values()]

    def share_repeated(*more: Profile) -> float:
        visits = cells.groups([*key, *(each.ids for each in more)], len(participant.column))
        repeated = sum(int((np.bincount(visits[rows])[visits[rows]] > 1).sum()) for rows in measured)
        return repeated / max(sum(int(rows.sum()) for rows in measured), 1)

    if (share := share_repeated()) <= _FEW_REPEATS:
        return
    seen = f"{share:.0%} of the measurements share their `{participant.name}`, evaluator and day with another."
    tellers = [
        profile
        for profile in choices.free.values()
        if 1 < profile.distinct <= _MOST_OCCASIONS
        and profile.share_filled > 0.9
        and share_repeated(profile) <= min(_FEW_REPEATS, share / 50)
    ]
    if tellers and "occasion" not in choices.settled:
        teller = min(tellers, key=lambda profile: profile.distinct)
        choices.add("occasion", choices.take(teller))
        choices.ask(f"Does `{teller.name}` tell repeated measurements apart? {seen} It is set as an `occasion`.")
    else:
        choices.proposal.validation["allow_repeats"] = True
        choices.ask(
            f"Are repeated rows replicates? {seen} `allow_repeats` keeps them all. If they are different people or "
            "rounds, name the column that says so under `participant` or `occasion`."
        )


def ask_about_places(choices: Choices) -> None:
    """Evaluators who each keep to one place differ as its people do, whatever its column is called."""
    evaluator = choices.roles.get("evaluator")
    if not evaluator or "site" in choices.settled or "site" in choices.proposal.columns:
        return
    places = [
        profile.name
        for profile in choices.free.values()
        if 1 < profile.distinct <= evaluator.distinct / 2
        and profile.can_be_ids
        and not profile.is_plainly(words.RATER)
        and profile.share_filled > 0.9
        and evaluator.rows >= _ENOUGH_TO_TEST * evaluator.distinct
        and holds(profile.ids, evaluator.ids)
    ]
    if places:
        choices.ask(
            f"Do participants differ by {some_of(places)}? Each evaluator keeps to one. If so, set it as the `site`, "
            "and evaluators are compared within it."
        )
