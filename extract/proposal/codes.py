"""Values that look like codes rather than measurements."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from evalqc.detect.arrays import Floats
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.values import cells, notations
from evalqc.extract.values.numerals import to_floats
from evalqc.extract.values.wild_values import SHARED_BY, find_wild, is_code_like
from evalqc.study.settings.outcomes import OutcomeValues

_ABBREVIATION = re.compile(r"[A-Za-z/.]{1,4}|[<>≤≥]=? ?([\d.]{1,6}|[A-Za-z]{2,4})")
_CODES_OFF_THE_GRID = (99, -9, -1)


def guess_codes(choices: Choices) -> None:
    """A code is the study's if it is a real value in no outcome, and otherwise belongs to the outcomes that have it."""
    values = OutcomeValues(preset=choices.preset.name)
    measured = {name: own for name, own in choices.measured.items() if not choices.is_yes_no(name)}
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
    for word, count in _unknown_words([each for own in measured.values() for each in own], values).items():
        choices.ask(f"What does `{word}` ({count:,} cells) mean? Add it to `no_response` or `missing` under [values].")


def guess_date_codes(choices: Choices) -> None:
    """A day such as 1 January 2999 or 1900, in several rows, says that the day is not known."""
    if not (date := choices.roles.get("date")):
        return
    is_impossible = (date.days > np.datetime64("2090")) | (date.days < np.datetime64("1910"))
    codes = date.only(is_impossible).column
    for text, count in zip(cells.spellings(codes), cells.counts(codes).tolist(), strict=True):
        if count > 1 or "999" in text:
            choices.proposal.values.setdefault("covariate_missing", {}).setdefault(date.name, []).append(text)
            choices.ask(f"Does `{text}` ({count:,} rows) mean that the date is unknown? `covariate_missing` says so.")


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


def _unknown_words(outcomes: Sequence[Profile], values: OutcomeValues) -> Counter[str]:
    """Recurring abbreviations that are no known notation. Longer or rarer text could identify someone."""
    found: Counter[str] = Counter()
    for outcome in outcomes:
        column = outcome.spelled
        words = np.isnan(to_floats(column.categories))
        numbers, status = notations.read_values(cells.from_texts(column.categories[words]), values)
        unread = (status == notations.MEASURED) & np.isnan(numbers)
        for text, count in zip(column.categories[words][unread], cells.counts(column)[words][unread], strict=True):
            if _ABBREVIATION.fullmatch(text):
                found[text] += int(count)
    return Counter({word: count for word, count in found.most_common(10) if count > 2})
