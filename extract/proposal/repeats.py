"""Find what tells a visit's rows apart. Otherwise validation would set them aside as conflicts."""

import numpy as np

from evalqc.extract import limits
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.proposal.relations import NEARLY_ALL
from evalqc.extract.values import cells
from evalqc.extract.values.cells import Cells
from evalqc.study.settings.extract import id_columns

_FEW_REPEATS = 0.02  # of the rows; so few are slips, which validation sets aside
_MOST_OCCASIONS = 50


def guess_repeats(choices: Choices) -> None:
    if not (participant := choices.roles.get("participant")) or not choices.measured:
        return
    may_add = "occasion" not in choices.settled
    occasions = [choices.roles["occasion"]] if "occasion" in choices.roles else []
    for profile in choices.find(words.WITHIN_VISIT, lambda each: 1 < each.distinct <= limits.CATEGORY_LEVELS):
        if may_add and not any(map(profile.is_fixed_by, [participant, *occasions])):
            occasions.append(profile)
            choices.add("occasion", choices.take(profile))
    settings = ("participant", "evaluator", "occasion", "side", "measurement_covariates")
    names = (name for setting in settings for name in id_columns(choices.proposal.columns.get(setting)))
    key = [choices.all[name].ids for name in names if name in choices.all]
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
    seen = f"{share:.0%} of the measurements share their participant, evaluator and day with another."
    labels = (
        each
        for each in choices.free.values()
        if 1 < each.distinct <= _MOST_OCCASIONS and each.share_filled > NEARLY_ALL
    )
    if may_add and (tellers := [each for each in labels if share_repeated(each) <= _FEW_REPEATS * share]):
        teller = min(tellers, key=lambda profile: profile.distinct)
        choices.add("occasion", choices.take(teller))
        choices.ask(f"Does `{teller.name}` tell repeated measurements apart? {seen} It is set as an `occasion`.")
    else:
        allow_repeats(choices, seen)


def allow_repeats(choices: Choices, seen: str) -> None:
    choices.proposal.validation["allow_repeats"] = True
    choices.ask(
        f"Are repeated rows replicates? {seen} `allow_repeats` keeps them all. If they are different people or "
        "rounds, name the column that says so under `participant` or `occasion`."
    )
