"""What a column's cells, and its relation to the other columns, say about its role. `roles.py` weighs these."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from evalqc.extract import limits
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.proposal.relations import MOST, NEARLY_ALL, holds, is_balanced, share_explained, values_per_group
from evalqc.extract.reshaping.shared_ids import AGE_NAME, SEX_NAME, find_clashes
from evalqc.extract.values import cells
from evalqc.extract.values.sides import holds_ears

ENOUGH_TO_TEST = 5  # participants
STAFF_OR_PLACE = (words.PERSON, words.ANY_LAB, words.TEAM, words.SITE, words.DEVICE)

_ROWS_TO_JUDGE = 20
_RESULTS_TRIED = 10
_MANY_CLASHES = 0.2  # of the ids that repeat; fewer are slips
_NEITHER = (words.BATCH, words.LOT, words.OCCASION, words.TASK, words.GROUP, words.YEAR, words.MONTH, words.DAY)


# The name, beyond the role's own words


def is_named_as_an_id(column: Profile, _: Choices) -> bool:
    is_known = column.is_plainly(*STAFF_OR_PLACE, words.PARTICIPANT)  # then it may be one word, as `enumid` is
    return column.is_named(rf"\w\w+ ?({words.ID_ENDING}|name$)" if is_known else rf"\w+ {words.ID_ENDING}")


def is_named_as_no_evaluator(column: Profile, choices: Choices) -> bool:
    is_participant = column.is_plainly(words.PARTICIPANT, words.HOUSEHOLD) and not changes_sex_or_age(column, choices)
    return is_participant or column.is_plainly(words.SPECIMEN, words.SIDE, *words.TEST) or _is_neither(column)


def is_named_as_no_participant(column: Profile, _: Choices) -> bool:
    is_other = column.is_plainly(*STAFF_OR_PLACE, words.AREA) or column.is_named("|".join(words.WITHIN_VISIT))
    is_test = column.is_plainly(*words.TEST) or column.is_named(words.ROW_NUMBER)
    return not column.is_plainly(words.SPECIMEN) and (is_other or is_test or _is_neither(column))


def _is_neither(column: Profile) -> bool:
    return column.is_plainly(*_NEITHER) or column.is_named(f"{words.TRAIT}|{words.CALENDAR}")


def is_named_for_another_event(column: Profile, _: Choices) -> bool:
    return column.is_named(words.OTHER_EVENT)


# The cells


def recurs(column: Profile, _: Choices) -> bool:
    """Whether it could name staff or things, each of which meets many participants."""
    repeats = column.distinct < 0.8 * column.rows or (column.rows < _ROWS_TO_JUDGE and column.mentions(words.RATER))
    return repeats and column.distinct <= limits.EVALUATORS and column.can_be_ids and not column.is_named(words.REMARK)


def could_name_evaluators(column: Profile, choices: Choices) -> bool:
    """Codes such as 3.6 pass for them only under a fitting name."""
    return recurs(column, choices) or (
        not column.is_whole and not column.is_near_unique and column.is_plainly(*STAFF_OR_PLACE)
    )


def could_name_participants(column: Profile, _: Choices) -> bool:
    fewest = 2 if column.rows < _ROWS_TO_JUDGE else ENOUGH_TO_TEST
    return column.distinct >= fewest and column.can_be_ids and column.share_filled >= MOST


def could_name_rounds(column: Profile, _: Choices) -> bool:
    is_result = column.is_named(r"\d+") or (column.is_numeric and not column.is_whole)  # Week4 holds what was measured
    return (
        1 < column.distinct <= limits.CATEGORY_LEVELS
        and not column.holds_dates
        and (column.distinct == 2 or not is_result)
    )


def could_name_sides(column: Profile, choices: Choices) -> bool:
    return holds_left_and_right(column, choices) or (
        column.distinct == 2 and is_beside_thresholds(column, choices) and column.is_named(words.SIDE)
    )


def holds_left_and_right(column: Profile, _: Choices) -> bool:
    return column.distinct <= limits.CATEGORY_LEVELS and holds_ears(cells.respell(column.column, column.texts))


def holds_days(column: Profile, _: Choices) -> bool:
    return column.is_date and not column.is_named(words.BIRTH)


def is_written_as_ids(column: Profile, _: Choices) -> bool:
    return column.looks_like_ids


def could_be_a_score(column: Profile, choices: Choices) -> bool:
    return column.looks_measured and not is_named_as_an_id(column, choices)


def looks_measured(column: Profile, choices: Choices) -> bool:
    """Uneven caseloads make numbered staff look so too. But they are not numbered from 0, as counts are."""
    is_numbered = column.is_numeric and column.is_plainly(*STAFF_OR_PLACE) and column.numbers.min() > 0
    return (could_be_a_score(column, choices) and not is_numbered) or (column.is_numeric and not column.is_whole)


def has_one_or_two_values(column: Profile, _: Choices) -> bool:
    return column.distinct <= 2


def has_few_rows_each(column: Profile, _: Choices) -> bool:
    return bool(np.median(cells.counts(column.ids)) < 3)


def has_even_caseloads(column: Profile, _: Choices) -> bool:
    """The answers to a question seldom have."""
    rows = cells.counts(column.ids)
    return column.distinct > 2 and bool(rows.max() <= 4 * rows.min())


def is_often_blank(column: Profile, choices: Choices) -> bool:
    return column.share_filled < 0.75 and not choices.is_redcap  # where each form has rows of its own


def is_a_combination(column: Profile, _: Choices) -> bool:
    return bool(column.parts)


def spans_a_lifetime(column: Profile, _: Choices) -> bool:
    days = column.days[~np.isnat(column.days)].astype(np.int64)
    return len(days) > 0 and bool(np.subtract(*np.percentile(days, [75, 25])) > 12 * 365)


# Its relation to the other columns


def is_beside_thresholds(_: Profile, choices: Choices) -> bool:
    return bool(choices.preset.side)


def stands_in_for_a_named_person(column: Profile, choices: Choices) -> bool:
    is_stand_in = column.is_plainly(words.TEAM, words.SITE, words.DEVICE)
    return is_stand_in and any(recurs(each, choices) for each in _named(choices, words.PERSON, words.ANY_LAB))


def holds_other_staff(column: Profile, choices: Choices) -> bool:
    """As a team, a supervisor or a site does."""
    others = _named(choices, words.PERSON, words.ANY_LAB, words.TEAM, words.SITE)
    return any(
        each.distinct > column.distinct and recurs(each, choices) and holds(column.ids, each.ids) for each in others
    )


def is_the_only_kind_of_id(column: Profile, choices: Choices) -> bool:
    """An id for each row, where no column that is named for participants repeats."""
    repeated = (each for each in _named(choices, words.PARTICIPANT) if not each.is_near_unique)
    return (
        column.is_near_unique
        and column.looks_like_ids
        and not any(could_name_participants(each, choices) for each in repeated)
    )


def _named(choices: Choices, *patterns: str) -> Iterator[Profile]:
    return (each for each in choices.mentioning(*patterns) if each.name in choices.free and each.is_plainly(*patterns))


def trails_another_date(column: Profile, choices: Choices) -> bool:
    """By some days, as the day of entry does."""

    def trails(other: Profile) -> bool:
        lags = (column.days - other.days) / np.timedelta64(1, "D")
        lags = lags[~np.isnan(lags)]
        return len(lags) > 0 and bool((lags >= 0).mean() > 0.98 and (lags > 0).mean() > 0.05 and np.median(lags) <= 30)

    others = (each for each in choices.free.values() if holds_days(each, choices))
    return any(trails(each) for each in others if not each.is_named(words.OTHER_EVENT))


def has_several_evaluators(column: Profile, choices: Choices) -> bool:
    evaluator = choices.roles.get("evaluator")
    return not evaluator or bool(evaluator.varies_within(column).any())


def holds_the_evaluators(column: Profile, choices: Choices) -> bool:
    evaluator = None if column.is_plainly(words.RATER) else choices.roles.get("evaluator")
    if not evaluator or column.share_filled < NEARLY_ALL or evaluator.rows < ENOUGH_TO_TEST * evaluator.distinct:
        return False
    return 2 * column.distinct <= evaluator.distinct and holds(column.ids, evaluator.ids)


def shares_most_evaluators(column: Profile, choices: Choices) -> bool:
    """Then each site may number its own."""
    evaluator = choices.roles.get("evaluator")
    return evaluator is not None and bool(column.varies_within(evaluator).mean() > MOST)


def is_shared_by_evaluators(column: Profile, choices: Choices) -> bool:
    evaluator = choices.roles.get("evaluator")
    if not evaluator or not 1 < column.distinct < column.rows or column.share_filled < NEARLY_ALL:
        return False
    return values_per_group(evaluator.ids, column.ids) >= 2


def is_set_by_design(column: Profile, choices: Choices) -> bool:
    """Whether every evaluator has each of its values equally often."""
    evaluator = choices.roles.get("evaluator")
    return (
        evaluator is not None
        and evaluator.distinct > 2
        and column.distinct > 1
        and is_balanced(column.ids, evaluator.ids)
    )


def explains_the_results(column: Profile, choices: Choices) -> bool:
    return share_of_results(column, choices) >= MOST


def is_shared_but_explains_nothing(column: Profile, choices: Choices) -> bool:
    """As numbers do that start again with each evaluator."""
    return is_shared_by_evaluators(column, choices) and share_of_results(column, choices) < 0.03


def share_of_results(column: Profile, choices: Choices) -> float:
    """The largest share that it explains of an outcome or, before those are chosen, of a likely one; else NaN."""
    likely = (each for each in choices.free.values() if each.could_be_a_result)
    results = [own for own, *_ in choices.measured.values()] or likely
    shares = [share_explained(each.ranks, column.ids) for each in islice(results, _RESULTS_TRIED)]
    return max((share for share in shares if share < 1 - 1e-9), default=np.nan)  # what it fixes was not measured


def keeps_its_sex_and_age(column: Profile, choices: Choices) -> bool:
    return share_of_clashes(column, choices) <= _MANY_CLASHES


def changes_sex_or_age(column: Profile, choices: Choices) -> bool:
    return share_of_clashes(column, choices) > _MANY_CLASHES


def share_of_clashes(column: Profile, choices: Choices) -> float:
    """Of the ids that repeat, those that have two sexes or ages. NaN if nothing can tell."""
    if column.is_near_unique:
        return np.nan
    named = (each for each in choices.mentioning(AGE_NAME, SEX_NAME) if each.distinct > 1)
    traits = {
        each.name: each.measured if each.is_numeric else each.ids for each in named if not each.mentions(words.PERSON)
    }
    clashes = find_clashes(column.ids, choices.roles["date"].days if "date" in choices.roles else None, traits)
    repeated = np.count_nonzero(cells.counts(column.ids) > 1)
    return float(np.logical_or.reduce(list(clashes.values())).sum() / repeated) if clashes and repeated else np.nan
