"""Find the columns that say who was measured, by whom, where and when. Each is judged by what its role demands."""

import math
from functools import partial

import numpy as np

from evalqc.extract import limits
from evalqc.extract.names import some_of
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Candidate, Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.proposal.relations import holds, values_per_group
from evalqc.extract.reshaping.shared_ids import AGE_NAME, SEX_NAME, find_clashes
from evalqc.extract.values import cells, identifiers, notations
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.numerals import to_floats
from evalqc.extract.values.sides import holds_ears
from evalqc.extract.values.wild_values import find_wild

_EVALUATOR = (words.PERSON, words.LABORATORY, words.TEAM, words.ACCOUNT, words.SITE)
_NO_PARTICIPANT = (*_EVALUATOR, words.DEVICE, words.BATCH, words.OCCASION, words.AREA)
_NO_EVALUATOR = (words.PARTICIPANT, words.DEVICE, words.BATCH, words.OCCASION, words.MATERIAL, words.GROUP)
_ROW_NUMBER = r"^(row|line|index|unnamed|rownames?|x|obs|seq|n)( ?(no|nr|num|number|\d+))?$"
_REDCAP_CODES = ("NI", "INV", "NAV", "MSK", "NP", "QS", "QI", "TRC", "UNC", "DER", "OTH")
_ROWS_TO_JUDGE = 20
_FEWEST_PARTICIPANTS = 5


def guess_identities(choices: Choices, *, is_redcap: bool) -> None:
    if is_redcap and choices.free and "participant" not in choices.settled:
        choices.give("participant", next(iter(choices.free.values())))
        choices.settled.add("participant")
    _guess_evaluator(choices, is_sparse=is_redcap)
    choices.choose("device", partial(_as_named, names=words.DEVICE))
    _guess_site(choices)
    choices.choose("batch", partial(_as_named, names=words.BATCH))
    dates = [profile for profile in choices.free.values() if is_date(profile) and not profile.is_named(words.BIRTH)]
    choices.choose(
        "date",
        lambda profile: _as_date(profile, dates, is_sparse=is_redcap) if profile in dates else None,
        "Is there a date of measurement? Without `date`, a fault that began recently is found later.",
    )
    _guess_participant(choices)
    choices.choose("occasion", partial(_as_occasion, choices=choices))


def guess_side(choices: Choices, *, must_be_ears: bool = True) -> bool:
    def judge(profile: Profile) -> Candidate | None:
        if not 0 < profile.distinct <= limits.CATEGORY_LEVELS:
            return None
        is_named = profile.is_named(r"ear|side|eye|laterality|^\w\wlat$")
        has_ears = holds_ears(cells.respell(profile.column, profile.texts))
        fits = (is_named and has_ears) or (not must_be_ears and (has_ears or (is_named and profile.distinct == 2)))
        return Candidate(profile, 2 * is_named + 2 * has_ears, is_sure=True) if fits else None

    return bool(choices.choose("side", judge))


def find_birth_date(choices: Choices) -> Profile | None:
    return next(iter(choices.find([words.BIRTH], lambda profile: is_date(profile) or _holds_years(profile))), None)


def match_evaluators_to_outcomes(choices: Choices) -> None:
    """`obs_waist` says who measured `waist`."""
    if not (main := choices.roles.get("evaluator")):
        return
    for profile in [each for each in choices.free.values() if each.points(words.PERSON) and _recurs(each)]:
        own_words = [word for word in profile.words.split() if len(word) > 2 and word not in main.words.split()]
        theirs = [name for name in choices.proposal.outcomes if any(word in name.lower() for word in own_words)]
        if theirs and not profile.is_named(words.TRAIT):
            for outcome in theirs:
                choices.set_for_outcome(outcome, evaluator=choices.take(profile))
            choices.ask(f"Does `{profile.name}` say who measured {some_of(theirs)}? It is set as their `evaluator`.")


def is_named_like_staff(profile: Profile) -> bool:
    """A column such as `observer_height` that holds measurements is one, whatever its name."""
    roles = (*_EVALUATOR, words.DEVICE, words.BATCH)
    return profile.can_be_ids and (
        profile.is_plainly(*roles) or (profile.points(*roles) > 0 and not profile.looks_measured)
    )


def _recurs(profile: Profile) -> bool:
    """Whether it could name staff or things, each of which meets many participants."""
    is_few = profile.distinct <= limits.EVALUATORS and (
        profile.rows < _ROWS_TO_JUDGE or profile.distinct < 0.8 * profile.rows
    )
    return is_few and profile.can_be_ids and not profile.is_named("comments?|notes?|remarks?")


def _as_named(profile: Profile, names: words.Names) -> Candidate | None:
    """For a role that a study need not have, and that only a name can suggest."""
    is_plain = profile.is_plainly(names)
    if not profile.points(names) or not _recurs(profile) or not (is_plain or profile.looks_like_ids):
        return None
    return Candidate(profile, profile.points(names), is_sure=is_plain)


def _guess_evaluator(choices: Choices, *, is_sparse: bool) -> None:
    named = [each for each in choices.free.values() if each.points(*_EVALUATOR) and _recurs(each)]
    ids = [each for each in choices.free.values() if _recurs(each) and each.looks_like_ids]
    chosen = choices.choose(
        "evaluator",
        partial(_as_evaluator, named=named, ids=ids, is_sparse=is_sparse),
        "Which column says who made the measurement? Set `evaluator` under [columns]; it is required. "
        "If another table has it, as CDISC's DM has the site, name that table under [extract.join].",
    )
    if chosen:
        _guess_unknown_evaluators(choices, chosen)
    for profile in named:
        if profile is not chosen and profile.is_plainly(*_EVALUATOR):
            choices.proposal.left_out[profile.name] = "could also name the evaluator"


def _as_evaluator(profile: Profile, named: list[Profile], ids: list[Profile], *, is_sparse: bool) -> Candidate | None:
    """An evaluator is filled in nearly every row, has several values, and each has many rows."""
    if not _recurs(profile):
        return None
    by_name, rows = profile.points(*_EVALUATOR), cells.counts(profile.ids)
    rows_each = float(np.median(rows))
    is_unmistakable = profile.is_plainly(words.RATER) or (
        profile.is_plainly(*_EVALUATOR) and profile.words.endswith("id")
    )
    # A column that holds another's values is a team of them. Two values that hold any ids are no better.
    members = named if profile.distinct > 2 else [*named, *ids]
    doubts = (
        4 * (1 - profile.share_filled) * (not is_sparse)
        + {1: 3, 2: 1.5}.get(profile.distinct, 0)
        + (rows_each < 3 and profile.rows >= _ROWS_TO_JUDGE)
        + 2 * (profile.looks_measured and not is_unmistakable)
        + any(other.distinct > profile.distinct and holds(profile.ids, other.ids) for other in members)
    )
    points = by_name + profile.looks_like_ids + 0.1 * min(math.log2(rows_each), 5) - doubts
    if by_name:
        is_clear = is_unmistakable or (profile.looks_like_ids and profile.is_plainly(words.PERSON))
        is_sure = (
            doubts < 1
            and not profile.points(words.SITE, words.TEAM)
            and (is_clear or profile.is_plainly(words.LABORATORY))
        )
        return Candidate(profile, points, is_sure, is_enough=points > 1 or profile.is_plainly(*_EVALUATOR))
    # With no help from its name, it has to differ from the answers to a question.
    is_answer = profile.distinct < 5 or (
        profile.is_numeric and (profile.numbers.min() < 1 or rows.max() > 4 * rows.min())
    )
    is_other = profile.is_plainly(*_NO_EVALUATOR) or profile.is_named(f"{words.TRAIT}|years?|months?|days?|ady")
    if doubts >= 1 or rows_each < 3 or is_other or (is_answer and not profile.looks_like_ids):
        return None
    is_coded = profile.looks_like_ids and not (profile.is_numeric and str(profile.ids.categories.min()) in ("0", "1"))
    return Candidate(profile, points, is_sure=False, is_enough=is_coded and not profile.points(words.AREA))


def _guess_unknown_evaluators(choices: Choices, evaluators: Profile) -> None:
    rows = dict(zip(evaluators.texts, cells.counts(evaluators.column).tolist(), strict=True))
    numbers = to_floats(list(rows))
    codes = find_wild(evaluators.measured).codes
    unknown = [text for text, n in zip(rows, numbers, strict=True) if notations.is_unknown(text) or n in codes or n < 0]
    unknown = [text for text in unknown if text not in notations.EMPTY and text not in evaluators.missing_codes]
    if unknown:
        choices.proposal.columns["evaluator_aliases"] = dict.fromkeys(unknown, "")
    for text in unknown:
        choices.ask(
            f"Does `{text}` ({rows[text]:,} rows) mean that the evaluator is unknown? `evaluator_aliases` says so."
        )
    for text in (code for code in _REDCAP_CODES if code in rows):
        choices.ask(
            f'Is `{text}` an evaluator? If it is REDCap\'s missing-data code, add {text} = "" to `evaluator_aliases`.'
        )


def _guess_site(choices: Choices) -> None:
    evaluator = choices.roles.get("evaluator")
    site = choices.choose("site", partial(_as_site, evaluator=evaluator))
    if not site or not evaluator or "site" in choices.settled:
        return
    if not evaluator.varies_within(site).any():
        del choices.proposal.columns["site"]
        choices.proposal.left_out[site.name] = "a site with only one evaluator each"
    elif site.varies_within(evaluator).mean() > 0.5:
        choices.ask(
            f"Is one `{evaluator.name}` the same person at every `{site.name}`? If each site numbers its own, give "
            "them ids that differ between sites in the export."
        )


def _as_site(profile: Profile, evaluator: Profile | None) -> Candidate | None:
    """A site holds evaluators. An answer such as `why_not_clinic` does not."""
    if not _recurs(profile):
        return None
    is_plain, by_name = profile.is_plainly(words.SITE), profile.points(words.SITE, words.AREA)
    holds_evaluators = (
        evaluator is not None
        and 1 < profile.distinct < evaluator.distinct
        and profile.share_filled > 0.9
        and holds(profile.ids, evaluator.ids)
    )
    if is_plain:
        return Candidate(profile, by_name + 2 * holds_evaluators, is_sure=True)
    if by_name and evaluator and holds_evaluators and values_per_group(evaluator.ids, profile.ids) >= 3:
        return Candidate(profile, by_name + 1, is_sure=False)
    return None


def _as_date(profile: Profile, dates: list[Profile], *, is_sparse: bool) -> Candidate:
    """The date of a measurement is filled in, does not trail another by a few days, and does not span a lifetime."""
    days = profile.days[~np.isnat(profile.days)].astype(np.int64)
    is_lifelong = len(days) > 0 and np.subtract(*np.percentile(days, [75, 25])) > 12 * 365
    doubts = (
        3 * profile.is_named(words.UPLOAD)
        + 2 * profile.is_named(words.OTHER_EVENT)
        + 4 * (1 - profile.share_filled) * (not is_sparse)
        + 2 * is_lifelong
        + any(_trails(profile, other) for other in dates if not other.is_named(words.OTHER_EVENT))
        + 2 * (profile.distinct == 1 and len(dates) > 1)
    )
    by_name = profile.points(words.DATE)
    is_sure = profile.is_plainly(words.DATE) and by_name > 2 and doubts < 1
    return Candidate(profile, by_name - doubts, is_sure, is_enough=bool(by_name) or not is_lifelong)


def _trails(profile: Profile, other: Profile) -> bool:
    lags = (profile.days - other.days) / np.timedelta64(1, "D")
    lags = lags[~np.isnan(lags)]
    return len(lags) > 0 and bool((lags >= 0).mean() > 0.98 and (lags > 0).mean() > 0.05 and np.median(lags) <= 30)


def _guess_participant(choices: Choices) -> None:
    traits = {
        profile.name: profile.measured if profile.is_numeric else profile.ids
        for profile in choices.find(
            [AGE_NAME, SEX_NAME], lambda each: each.distinct > 1 and not each.points(*_EVALUATOR)
        )
    }
    days = choices.roles["date"].days if "date" in choices.roles else None

    def share_of_strangers(ids: Cells) -> float | None:
        """Of the ids that repeat, those with two sexes or ages. None if nothing can tell."""
        clashes, repeated = find_clashes(ids, days, traits), np.count_nonzero(cells.counts(ids) > 1)
        return np.logical_or.reduce(list(clashes.values())).sum() / repeated if clashes and repeated else None

    def numbered_by(profile: Profile) -> Profile | None:
        """The site, cluster or evaluator that numbers its own participants, if one seems to."""
        strangers = share_of_strangers(profile.ids)
        for role in ("site", "evaluator", "batch"):
            if not (group := choices.roles.get(role)) or not group.varies_within(profile).any():
                continue
            is_site = role == "site" or group.is_plainly(words.SITE)
            if is_site and group.varies_within(profile).mean() > 0.5 and strangers != 0:
                return group
            if (strangers or 0) > 0.2 and (
                share_of_strangers(identifiers.compose([group.ids, profile.ids])) or 0
            ) < 0.05:
                return group
        return None

    def judge(profile: Profile) -> Candidate | None:
        """A participant's id is near unique, or repeats with the same sex and a fitting age."""
        by_name = profile.points(words.PARTICIPANT) or 1.5 * profile.is_named(words.ID_ENDING)
        is_plain = profile.is_plainly(words.PARTICIPANT)
        is_other = profile.is_plainly(*_NO_PARTICIPANT) or profile.is_named(f"{words.TRAIT}|{_ROW_NUMBER}")
        is_few = profile.distinct < (2 if profile.rows < _ROWS_TO_JUDGE else _FEWEST_PARTICIPANTS)
        if is_few or not profile.can_be_ids or profile.share_filled < 0.5:
            return None
        if not is_plain and (is_other or not (profile.looks_like_ids or profile.is_named("ids?$"))):
            return None
        points = by_name + 1.5 * profile.looks_like_ids - 4 * (1 - profile.share_filled)
        if profile.is_near_unique:
            return Candidate(profile, points + 1, is_plain, is_enough=points >= 1.4)
        strangers = share_of_strangers(profile.ids)
        if strangers is None or (is_plain and numbered_by(profile)):
            return Candidate(profile, points + is_plain, is_plain, is_enough=points >= 3 and by_name > 1.5)
        if strangers > 0.2:
            return Candidate(profile, points - 4, is_sure=False, is_enough=False) if is_plain else None
        return Candidate(profile, points + 3.5, is_plain)

    lacking = "Which column is the participant? Until `participant` is set, each row counts as another one."
    chosen = choices.choose("participant", judge, lacking)
    if chosen and "participant" not in choices.settled and (group := numbered_by(chosen)):
        choices.proposal.left_out.pop(group.name, None)
        choices.proposal.columns["participant"] = [group.name, chosen.name]
        choices.ask(
            f"Does each `{group.name}` number its own participants? The same ids occur at several, so `participant` "
            f"names both columns. If the same people are measured at each, name `{chosen.name}` alone."
        )


def _as_occasion(profile: Profile, choices: Choices) -> Candidate | None:
    if not profile.is_plainly(words.OCCASION) or not 1 < profile.distinct <= limits.CATEGORY_LEVELS:
        return None
    is_result = profile.is_named(r"\d+|visits|rounds|weeks|sessions") or (not profile.can_be_ids and profile.is_numeric)
    if (is_result and profile.distinct > 2) or profile.holds_dates:  # Week4 holds what was measured then
        return None
    finer = (each for each in choices.free.values() if each.is_plainly(words.OCCASION) and not each.holds_dates)
    is_coarser = any(each.distinct > profile.distinct and profile.is_fixed_by(each) for each in finer)
    return None if is_coarser else Candidate(profile, 0, is_sure=True)


def is_date(profile: Profile) -> bool:
    return profile.holds_dates or bool(
        profile.is_named("date") and profile.is_numeric and np.median(profile.numbers) > 3000
    )


def _holds_years(profile: Profile) -> bool:
    return profile.is_numeric and profile.is_whole and 1880 < float(np.median(profile.numbers)) < 2100
