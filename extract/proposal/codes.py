"""Cells that are codes or words, and not what their column usually holds."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from evalqc.detect.arrays import Floats, Mask
from evalqc.extract.names import loose, some_of
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.values import cells, identifiers, notations
from evalqc.extract.values.dates import parse_partial_date
from evalqc.extract.values.numerals import to_floats
from evalqc.extract.values.wild_values import SHARED_BY, find_wild, is_code_like
from evalqc.study.settings.outcomes import OutcomeValues

_CODES_OFF_THE_GRID = (99, -9, -1)
_REDCAP_CODES = ("NI", "INV", "NAV", "MSK", "NP", "QS", "QI", "TRC", "UNC", "DER", "OTH")
_BELOW_THE_LIMIT = re.compile(r".*[<≤].*|(not|non-?|un)detect\w*|n\.?d\.?|below\w+|b[dlq]{2}|b?l?lo[dq]|trace")
_SHARING_A_WORD = 3  # participants; a rarer one could be somebody's name
_MOST_WORDS = 10


def guess_codes(choices: Choices, often_blank: Collection[str]) -> None:
    """`often_blank` are the columns of evaluators and dates whose blanks would stop a run."""
    measured = {
        name: own for name, own in choices.measured.items() if choices.settings_of(name).get("kind") != "yes-no"
    }
    _guess_outcome_codes(choices, measured)
    _guess_outcome_words(choices, measured)
    for date in _columns_for("date", choices):
        _guess_date_codes(choices, date)
        if (first := (date.parts or [date])[0]).name in often_blank:
            choices.declare_unknown(first, "")
            choices.ask(
                f'Should rows with a blank `{first.name}` be used without a date? "" under `covariate_missing` says so.'
            )
    for evaluators in _columns_for("evaluator", choices):
        _guess_unknown_evaluators(choices, evaluators)
        if evaluators.name in often_blank:
            _keep_rows_with_an_evaluator(choices, evaluators)


def _columns_for(role: str, choices: Choices) -> list[Profile]:
    own = (choices.all.get(choices.settings_of(name).get(role, "")) for name in choices.measured)
    return list(dict.fromkeys(filter(None, [choices.roles.get(role), *own])))


def _guess_outcome_codes(choices: Choices, measured: dict[str, list[Profile]]) -> None:
    """A code is the study's if it is a real value in no outcome, and otherwise belongs to the outcomes that have it."""
    values = OutcomeValues(preset=choices.preset.name)
    numbers = {name: np.concatenate([each.numbers for each in own]) for name, own in measured.items()}
    found = {name: _likely_codes(own, values) for name, own in numbers.items()}
    totals = sum(found.values(), Counter[float]())
    everywhere = [
        code
        for code in sorted(totals)
        if all(code in found[name] or not _could_hold(own, code, values) for name, own in numbers.items())
    ]
    for code, count in sorted(totals.items()):
        key = "no_response" if code in choices.preset.no_response_codes else "missing"
        meaning = "no response" if key == "no_response" else "that no measurement was made"
        place = "" if code in everywhere else f" of {', '.join(name for name in found if code in found[name])}"
        choices.ask(
            f"Does {code:.10g} ({count:,} cells) mean {meaning}? It is listed under `{key}`{place}; confirm or move it."
        )
        if code in everywhere:
            choices.proposal.values.setdefault(key, []).append(code)
    for name, codes in found.items():
        if own := [code for code in sorted(codes) if code not in everywhere]:
            choices.set_for_outcome(name, missing=[*choices.proposal.values.get("missing", ()), *own])


def _guess_outcome_words(choices: Choices, measured: dict[str, list[Profile]]) -> None:
    """`Not detected` is a low result, and to drop it would hide whoever reads low. Any other word is no result."""
    values, no_results = OutcomeValues(preset=choices.preset.name), Counter[str]()
    for name, own in measured.items():
        words = sum((_shared_words(each, _is_unread(each, values), choices) for each in own), Counter[str]())
        low = [word for word in words if _BELOW_THE_LIMIT.fullmatch(loose(word))]
        numbers = np.concatenate([each.numbers for each in own])
        if low and not choices.preset.name and "kind" not in choices.settings_of(name) and (numbers > 0).any():
            half = float(f"{numbers[numbers > 0].min() / 2:.1g}")
            choices.set_for_outcome(name, no_response=low, no_response_value=half)
            count = sum(words.pop(word) for word in low)
            choices.ask(
                f"Is `{name}` below the limit where it says {some_of(low)} ({count:,} cells)? `no_response` says so. "
                "Set `no_response_value`, now about half the lowest result, to half the limit."
            )
        no_results += words
    for word, count in no_results.items():
        choices.proposal.values.setdefault("missing", []).append(word)
        for name in (name for name in measured if "missing" in choices.settings_of(name)):
            choices.set_for_outcome(name, missing=[*choices.settings_of(name)["missing"], word])
        choices.ask(
            f"What does `{word}` ({count:,} cells) mean? It is listed under `missing`. "
            "If it is a result beyond the method's limit, move it to `no_response`."
        )


def _is_unread(profile: Profile, values: OutcomeValues) -> Mask:
    numbers, status = notations.read_values(profile.spelled, values)
    is_error = cells.per_row(profile.spelled, profile.spelled.categories.isin(notations.ERROR_CELLS), False)
    return (status == notations.MEASURED) & np.isnan(numbers) & ~is_error


def _shared_words(profile: Profile, rows: Mask, choices: Choices) -> Counter[str]:
    """The cells of these rows that several participants have, with how often each occurs."""
    column, participant = profile.only(rows).column, choices.roles.get("participant")
    is_shared = (
        identifiers.participants_per_category(column, participant.ids if participant else None) >= _SHARING_A_WORD
    )
    found = Counter(dict(zip(column.categories[is_shared], cells.counts(column)[is_shared].tolist(), strict=True)))
    return Counter(dict(found.most_common(_MOST_WORDS)))


def _guess_date_codes(choices: Choices, date: Profile) -> None:
    """A day such as 1 January 2999 or 1900, or a word such as `[not completed]`, says that the day is not known."""
    impossible = date.only((date.days > np.datetime64("2090")) | (date.days < np.datetime64("1910"))).column
    counts = zip(cells.spellings(impossible), cells.counts(impossible).tolist(), strict=True)
    found = {text: count for text, count in counts if count > 1 or "999" in text}
    for text, count in _shared_words(date, np.isnat(date.days), choices).items():
        if not (re.search(r"\d", text) or notations.is_empty(text) or parse_partial_date(text)):
            found[text] = count
    for text, count in found.items():
        choices.declare_unknown((date.parts or [date])[0], text)
        choices.ask(f"Does `{text}` ({count:,} rows) mean that the date is unknown? `covariate_missing` says so.")


def _guess_unknown_evaluators(choices: Choices, evaluators: Profile) -> None:
    rows = dict(zip(evaluators.texts, cells.counts(evaluators.column).tolist(), strict=True))
    numbers = to_floats(list(rows))
    codes = find_wild(evaluators.measured).codes
    unknown = [text for text, n in zip(rows, numbers, strict=True) if notations.is_unknown(text) or n in codes or n < 0]
    unknown = [text for text in unknown if text not in notations.EMPTY and text not in evaluators.missing_codes]
    if unknown:
        choices.proposal.columns.setdefault("evaluator_aliases", {}).update(dict.fromkeys(unknown, ""))
    for text in unknown:
        choices.ask(
            f"Does `{text}` ({rows[text]:,} rows) mean that the evaluator is unknown? `evaluator_aliases` says so."
        )
    for text in (code for code in _REDCAP_CODES if code in rows):
        choices.ask(
            f'Is `{text}` an evaluator? If it is REDCap\'s missing-data code, add {text} = "" to `evaluator_aliases`.'
        )


def _keep_rows_with_an_evaluator(choices: Choices, evaluators: Profile) -> None:
    main, is_filled = choices.proposal.columns["evaluator"], {"not": [""]}
    theirs = [name for name in choices.measured if choices.settings_of(name).get("evaluator", main) == evaluators.name]
    if len(theirs) == len(choices.measured):
        choices.keep_rows(evaluators, is_filled)
    else:
        for name in theirs:
            choices.set_for_outcome(
                name, where=choices.settings_of(name).get("where", {}) | {evaluators.name: is_filled}
            )
    choices.ask(
        f"Should the rows with a blank `{evaluators.name}` be left out? `where` does so, and nobody checks them."
    )


def shared_codes(profile: Profile) -> Counter[float]:
    return _likely_codes(profile.numbers, OutcomeValues())


def _likely_codes(numbers: Floats, values: OutcomeValues) -> Counter[float]:
    """With how often each occurs. One that is not written as codes are must be too common to give anyone away."""
    distinct, counts = np.unique(numbers, return_counts=True)
    if values.minimum is None or values.maximum is None:
        wild = find_wild(numbers)
        is_code = np.isin(distinct, wild.codes) | (
            np.isin(distinct, wild.others) & (counts >= SHARED_BY) & (len(wild.others) <= 3)
        )
    else:
        is_code = np.array([is_code_like(value) for value in distinct.tolist()], bool)
        on_grid = values.step and (numbers % values.step == 0).sum() > 0.9 * counts[~is_code].sum()
        is_code &= (
            (distinct < values.minimum)
            | (distinct > values.maximum)
            | np.isin(distinct, _CODES_OFF_THE_GRID if on_grid else ())
        )
    codes = (int(code) if code.is_integer() else code for code in distinct[is_code].tolist())
    return Counter(dict(zip(codes, counts[is_code].tolist(), strict=True)))


def _could_hold(numbers: Floats, code: float, values: OutcomeValues) -> bool:
    """Whether an outcome has the value, or may well have it one day."""
    if values.minimum is not None and values.maximum is not None:
        return False  # all the outcomes are then on one scale
    return code not in np.concatenate(find_wild(np.append(numbers, [code, code])))
