"""Guess the outcomes of any study: a long file's tests, or the columns that hold measurements or events."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from evalqc.errors import InputError
from evalqc.extract import limits
from evalqc.extract.names import some_of
from evalqc.extract.proposal import companions, evidence
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.covariates import is_named_like_covariate
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.reshaping.covariates import ID_LIKE_NAME
from evalqc.extract.values import cells, durations, identifiers, notations
from evalqc.extract.values.wild_values import find_wild, is_code_like
from evalqc.study.settings.outcomes import written_in_full

_RESULT = (
    rf"^{words.DOMAIN}stresn$|^aval$",
    rf"^{words.DOMAIN}stresc$",
    rf"^{words.DOMAIN}orres$",
    r"^(value|result|score|reading|val|concentration|rating|mark)( measure)?( (num|numeric|value))?$",
)
_COUNTER = (
    rf"(seq|sequence|index|row|line|order|{words.DOMAIN}(seq|spid)|\w*tptnum|a?visitn(um)?|hh|hhid|household"
    r"|stratum|strata|village|ward|zip|postcode|version)$|^unnamed|^rownames$|sdmv\w+|sddsrvyr"
)
_POSITION = (
    r"\w*(latitude|longitude|altitude)|gps\w*|lat|lon|lng|geo\w*|coord\w*|easting|northing|(location|point) \w+$"
)
_PHONE = r"\w*phone\w*|mobile|tel|sim\w{0,6}|imei|msisdn"
_COUNT = r"events?|count|falls|episodes|aes?|saes?|queries|deviations|^(n|num|nb|number|no) \w+"
_EXPOSURE = r"exposure|follow ?up|at risk|on (study|treatment|trial)|(person|patient) (time|years?|months?|days?)"
_LENGTH_OF_TIME = r"days|weeks|months|years|time|duration|visits"
_DURATION = r"duration|dur|elapsed|length|minutes|taken|spent"
_MOST_OUTCOMES = 20
_FEWEST_EVENTS = 5
_LONG_RUN = 20  # values; so many in a row, each one more than the last, are a count


def take_given(choices: Choices, outcomes: Mapping[str, Any]) -> None:
    for name, written in outcomes.items():
        full = written_in_full(written)
        columns = [full["column"]] if "column" in full else full["sides"].values()
        choices.add_outcome(name, written, *(choices.called(column, "an outcome") for column in columns))


def guess_tests(choices: Choices, result: Profile | None = None) -> bool:
    """A long file, such as an SDTM findings domain or ADaM's basic data structure."""
    tests = choices.find(words.TEST, lambda each: 0 < each.distinct <= limits.CATEGORY_LEVELS and each.can_be_ids)
    tests = [each for each in tests if not each.looks_measured and each is not result]
    results = (
        [result] if result else choices.find(_RESULT, lambda each: len(each.numbers) > 0 and each not in tests[:1])
    )
    if not tests or not results:
        return False
    # CDISC leaves the numeric result blank where the text says `<2`.
    result = next((each for each in results if each.is_censored and each.is_named(_RESULT[1])), results[0])
    test = tests[0]
    cells_of = {code: result.only(test.column.codes == at) for at, code in enumerate(test.texts)}
    numeric = [code for code, own in cells_of.items() if own.is_numeric and own.distinct > 2]
    if not numeric:
        return False
    chosen = set(sorted(numeric, key=lambda code: -len(cells_of[code].numbers))[:_MOST_OUTCOMES])
    for code in filter(chosen.__contains__, numeric):
        choices.add_outcome(code, {"column": result.name, "where": {choices.take(test): code}}, cells_of[code])
    others = [code for code in cells_of if code not in chosen]
    choices.ask(
        f"Which tests of `{test.name}` do the evaluators measure? Each is listed under [outcomes]; delete the rest."
        + (f" Not listed, being many or not numbers: {some_of(others, 20)}." if others else "")
    )
    return True


def guess_columns(choices: Choices, inherited: Collection[str]) -> None:
    """`inherited` columns are a parent form's. A household's answer would count once for each of its children."""
    found = []
    for profile in choices.free.values():
        is_event = _yes_or_no(profile) is not None
        is_filled_in = (profile.is_numeric or is_event) and profile.distinct > 1
        if not is_filled_in or is_named_like_covariate(profile) or companions.is_qualifier(profile):
            continue
        if profile.name in inherited:
            choices.proposal.left_out[profile.name] = "belongs to the form, not to the repeat"
        elif reason := _why_no_event(profile, choices) if is_event else _why_no_measurement(profile, choices):
            choices.proposal.left_out[profile.name] = reason
        else:
            found.append(profile)
    exposures = {_exposure_of(each, found, choices) for each in found if _could_be_count(each)}
    found = [each for each in found if each not in exposures and not (exposures and each.is_named(_EXPOSURE))]
    # Of a survey's hundreds of questions, numbers that most respondents give say most.
    ranked = sorted(found, key=lambda each: (each.share_filled < 0.25, _yes_or_no(each) is not None, each.distinct < 8))
    for profile in found:
        if profile in ranked[:_MOST_OUTCOMES]:
            choices.add_outcome(profile.name, profile.name, profile)
        else:
            choices.proposal.left_out[profile.name] = f"could be an outcome, but {_MOST_OUTCOMES} are proposed already"
    if not any(each.is_named(_DURATION) and not each.is_named(_EXPOSURE) for each in choices.value_columns):
        _guess_duration(choices, inherited)
    choices.ask(
        "Which columns do the evaluators measure? Those that could be are listed under [outcomes]; delete the rest."
        if choices.proposal.outcomes
        else "Which column holds the measurement? Add it under [outcomes]; one is required. If each evaluator has a "
        "column of results, first reshape the export to a row for each result."
    )


def guess_kinds(choices: Choices) -> None:
    """Say which outcomes are yes-no, counts or lengths of time."""
    counts = []
    for outcome, (own, *_) in choices.measured.items():
        if choices.preset.name:
            break
        if (settings := _yes_or_no(own)) is not None:
            choices.set_for_outcome(outcome, kind="yes-no", **settings)
        elif own.holds_durations:
            choices.set_for_outcome(outcome, unit="min")
        elif _could_be_count(own) and (exposure := _exposure_of(own, list(choices.all.values()), choices)):
            choices.set_for_outcome(outcome, kind="count", exposure=choices.take(exposure))
            choices.ask(f"Is `{outcome}` a count of events per `{exposure.name}`? `kind` and `exposure` say so.")
        elif _could_be_count(own) and own.is_named(_COUNT) and (own.numbers == 0).any():
            choices.set_for_outcome(outcome, kind="count")
            counts.append(outcome)
    if counts:
        choices.ask(f"Does {some_of(counts)} count events? `kind` says so. If follow-up differs, add an `exposure`.")


def _yes_or_no(profile: Profile) -> dict[str, Any] | None:
    """The settings that it needs to be a yes-no outcome; None if it is none."""
    if not 1 < profile.distinct <= 8:
        return None
    rows = dict(zip(profile.texts, cells.counts(profile.column).tolist(), strict=True))
    for text, code in zip(profile.texts, cells.spellings(profile.column), strict=True):
        if code in profile.missing_codes or notations.is_empty(text):
            rows.pop(text, None)
    meant = {text: {"0": 0, "1": 1}.get(text.removesuffix(".0"), notations.answer(text)) for text in rows}
    codes = [text for text in rows if meant[text] is None]
    if set(meant.values()) - {None} != {0, 1} or not all(map(_is_no_answer, codes)):
        return None
    return {"missing": codes} if codes and not profile.labels else {}


def _is_no_answer(text: str) -> bool:
    is_code = text.lstrip("-").isdecimal() and (is_code_like(float(text)) or text in ("8", "9", "98"))
    return is_code or notations.is_unknown(text.replace("_", " ")) or text.lower() in ("dk", "dont_know")


def _could_be_count(profile: Profile) -> bool:
    numbers = profile.numbers[~np.isin(profile.numbers, find_wild(profile.numbers).codes)]
    is_counted = len(numbers) > 0 and profile.is_whole and profile.distinct > 2 and numbers.min() >= 0
    return is_counted and not profile.is_named(_EXPOSURE) and (profile.is_named(_COUNT) or (numbers == 0).mean() > 0.05)


def _exposure_of(count: Profile, candidates: list[Profile], choices: Choices) -> Profile | None:
    """A length of time that is always there, and with which the count grows."""
    for profile in sorted(candidates, key=lambda each: not each.is_named(_EXPOSURE)):
        if (
            not profile.is_named(f"{_EXPOSURE}|{_LENGTH_OF_TIME}")
            or profile is count
            or profile in choices.roles.values()
        ):
            continue
        if not profile.is_numeric or is_named_like_covariate(profile) or profile.distinct < 3:
            continue
        both = pd.DataFrame({"count": count.measured, "time": profile.measured})[count.filled]
        growth = both.corr("spearman").iloc[0, 1]
        is_sure = profile.is_named(_EXPOSURE) or count.is_named(_COUNT)
        if (both["time"] > 0).mean() > 0.97 and growth > max(0.1 if is_sure else 0.3, 2 / len(both) ** 0.5):
            return profile
    return None


def _guess_duration(choices: Choices, inherited: Collection[str]) -> None:
    """A rushed interview shows in the time from its start to its end."""
    own = (each for each in choices.all.values() if each.name not in inherited)
    stamps = [each for each in own if each.holds_dates or each.holds_durations]
    start, end = (
        next((each for each in stamps if each.is_named(rf"{word}(ed)?( ?time)?")), None) for word in ("start", "end")
    )
    if not start or not end or "duration" in choices.refused:
        return
    try:
        began, ended = (
            cells.per_row(each.column, np.array(durations.read_moments(each.texts, None, ""), float), np.nan)
            for each in (start, end)
        )
    except InputError:
        return
    seconds = (ended - began)[(start.ids.codes >= 0) & (end.ids.codes >= 0)]
    if len(seconds) and (seconds > 0).mean() > 0.97 and np.nanmedian(seconds) < 8 * 3600:
        choices.proposal.outcomes["duration"] = {
            "column": choices.take(end),
            "since": choices.take(start),
            "unit": "min",
        }


def _why_no_event(profile: Profile, choices: Choices) -> str | None:
    if np.sort(cells.counts(profile.ids))[:-1].sum() < _FEWEST_EVENTS:
        return "nearly the same in every row"
    if (profile.group_mark and profile.name.rpartition("/")[0] in choices.all) or re.search(r"__\d+$", profile.name):
        return "one option of a question"
    if not (role := _fixed_by(profile, choices)):
        return None
    # One site that answers yes in every row, while all others never do, is the worst fault that there can be.
    holders = identifiers.participants_per_category(profile.ids, choices.roles[role].ids)
    is_odd_one_out = 3 * (holders.sum() - holders.max()) <= holders.sum()
    choices.ask(
        f"Is `{profile.name}` an outcome? It never varies within one {role}, so it describes them or shows a fault. "
        + ("It is listed under [outcomes]." if is_odd_one_out else "It is left out.")
    )
    return None if is_odd_one_out else f"the same throughout each {role}"


def _fixed_by(profile: Profile, choices: Choices) -> str | None:
    groups = {role: choices.roles[role] for role in ("evaluator", "site", "batch") if role in choices.roles}
    return next(
        (role for role, each in groups.items() if 3 * each.distinct <= profile.rows and profile.is_fixed_by(each)), None
    )


def _why_no_measurement(profile: Profile, choices: Choices) -> str | None:
    numbers = profile.numbers
    is_time_of_day = profile.holds_durations and not profile.is_named(_DURATION) and np.median(numbers) > 5 * 60
    is_sequence = (
        profile.is_whole
        and not profile.holds_durations
        and (
            profile.is_named("|".join((words.ID_ENDING, _COUNTER, *words.WITHIN_VISIT)))
            or profile.is_plainly(words.PARTICIPANT, words.AREA)
            or _counts_rows(profile, choices.roles.get("participant"))
        )
    )
    is_of_a_position = profile.name.endswith(("-Accuracy", "__Accuracy", "_precision"))  # as the platforms name it
    staff = (*evidence.STAFF_OR_PLACE, words.BATCH, words.LOT)  # `observer_height` is none, if it holds heights
    is_staff = profile.can_be_ids and (
        profile.is_plainly(*staff) or (profile.mentions(*staff) and not profile.looks_measured)
    )
    role = _fixed_by(profile, choices)
    reasons = {
        "set by the study's design": evidence.is_set_by_design(profile, choices),
        "two values at most": profile.distinct <= 2 and not profile.is_censored,
        "labelled choices": profile.column.categories.isin(profile.labels).all(),
        "names an evaluator, site, device or batch": is_staff,
        "a position": profile.is_named(_POSITION) or is_of_a_position,
        "a phone, SIM or other long number": profile.is_whole
        and np.median(numbers) >= (10**6 if profile.is_named(_PHONE) else 10**8),
        "a date or time": is_time_of_day
        or profile.is_date
        or (profile.is_named(words.BIRTH + "$") and np.median(numbers) > 1880 and not profile.is_named("w(eigh)?t"))
        or (profile.is_named(words.CALENDAR) and not profile.holds_durations),
        "an id or a sequence number": is_sequence or ID_LIKE_NAME.search(profile.name),
        f"the same throughout each {role}": role,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _counts_rows(profile: Profile, participant: Profile | None) -> bool:
    """Whether whole numbers count rows, groups of rows or a participant's rows, or have an id's many digits."""
    numbers = profile.numbers
    distinct, steps = np.unique(numbers), np.diff(numbers)
    if len(numbers) < _LONG_RUN:
        return False
    is_dense = distinct[-1] - distinct[0] < 1.1 * len(distinct)
    each_once = len(distinct) == len(numbers) or (
        participant is not None
        and len(distinct) >= _LONG_RUN
        and participant.is_fixed_by(profile)
        and profile.is_fixed_by(participant)
    )
    in_order = (
        np.mean((steps == 0) | (steps == 1) | (numbers[1:] == distinct[0])) > 0.97
        and np.mean(numbers == distinct[0]) < 0.5
    )
    has_leading_zeros = profile.column.categories.str.fullmatch(r"0[0-9]+").any()
    is_long = (
        distinct[0] >= 10**5
        and len(f"{distinct[0]:.0f}") == len(f"{distinct[-1]:.0f}")
        and distinct[-1] < 1.2 * distinct[0]
    )
    in_runs = np.count_nonzero(steps) == len(distinct) - 1 and cells.counts(profile.column).mean() >= 3 and is_dense
    return bool((each_once and (is_dense or is_long)) or (in_order and is_dense) or in_runs or has_leading_zeros)
