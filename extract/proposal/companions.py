"""Guess the columns that say how to read a result: that it is censored, or in which unit."""

import re

import numpy as np

from evalqc.extract import limits
from evalqc.extract.names import loose, some_of
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.reshaping.companions import read_qualifier
from evalqc.extract.values import cells, identifiers, notations

_QUALIFIER = r"qual\w*|flag|cens\w*|detect\w*|remark|sign|operator|modifier|lod|loq|bdl|blq|nd"
_UNIT = rf"units?|uom|{words.DOMAIN}(stres|orres)u|avalu"
_SIGN = re.compile(r"[<>≤≥].{0,5}")
_FEW_VALUES = 12
# Of each quantity, the size of its units. A concentration needs the substance's molar mass, which only the user knows.
_SIZES = (
    {"kg": 1000, "g": 1, "lb": 453.59237, "lbs": 453.59237},
    {"m": 1000, "cm": 10, "mm": 1, "in": 25.4, "inch": 25.4, "inches": 25.4},
    {"g/l": 1000, "g/dl": 10000, "mg/dl": 10, "mg/l": 1, "ug/l": 0.001, "μg/l": 0.001, "ng/ml": 0.001},
)


def is_qualifier(profile: Profile) -> bool:
    if not 0 < profile.distinct <= _FEW_VALUES:
        return False
    meanings = {text: read_qualifier(text) for text in profile.texts}
    marks = [text for text, meaning in meanings.items() if meaning]
    if any(map(_SIGN.fullmatch, marks)) and not any(re.search(r"\d", text) for text in marks):
        return True
    # `flag` = 1 could mean anything, and `censored` = 1 is as often about follow-up.
    is_worded = any(notations.answer(text) is None and text != "1" for text in marks)
    return bool(marks) and profile.is_named(_QUALIFIER if is_worded else r"lod|loq|bdl|blq|non ?detect")


def is_unit(profile: Profile) -> bool:
    if not 0 < profile.distinct <= limits.CATEGORY_LEVELS or profile.is_numeric:
        return False
    spelled = [loose(text) for text in profile.texts]
    are_known = all(any(text in sizes for sizes in _SIZES) or re.fullmatch(r"\w{1,4}/[dm]?l", text) for text in spelled)
    return are_known or profile.is_named(_UNIT)


def guess_companions(choices: Choices) -> None:
    """Give each outcome the qualifier and the unit that stand beside it."""
    qualifiers, units = ([each for each in choices.free.values() if fits(each)] for fits in (is_qualifier, is_unit))
    for outcome, (own, *_) in choices.measured.items():
        if choices.preset.name or own.holds_durations or "kind" in choices.settings_of(outcome):
            continue
        if (qualifier := _find_companion(own, qualifiers, choices)) and any(
            map(read_qualifier, qualifier.only(own.filled).texts)
        ):
            choices.set_for_outcome(outcome, qualifier=choices.take(qualifier))
            choices.ask(
                f"Does `{qualifier.name}` mark results of `{outcome}` that are limits? It is set as the `qualifier`."
            )
        if unit := _find_companion(own, units, choices):
            _guess_unit(choices, outcome, own, unit)
    for profile in (*qualifiers, *(each for each in units if each.distinct > 1 and each.is_named(_UNIT))):
        if profile.name in choices.free and choices.measured and not choices.preset.name:
            setting = "qualifier" if profile in qualifiers else "unit_column"
            if setting == "qualifier" or not any(each.name not in choices.free for each in units):
                choices.ask(f"Does `{profile.name}` belong to an outcome? If so, set it as that outcome's `{setting}`.")


def _find_companion(own: Profile, candidates: list[Profile], choices: Choices) -> Profile | None:
    """The one that shares a word with the outcome's column, or else the first, if it can only be this one's."""
    own_words = set(own.words.split()) - {"result", "value"}
    if named := [each for each in candidates if own_words & set(each.words.split())]:
        return named[0]
    if not candidates:
        return None
    order, columns = list(choices.all), {each.name for each in choices.value_columns}
    if len(columns) == 1:
        return min(
            candidates,
            key=lambda each: (
                not each.is_named(rf"{words.DOMAIN}stresu|avalu"),
                abs(order.index(each.name) - order.index(own.name)),
            ),
        )
    is_unowned = (
        each
        for each in candidates
        if not any(set(each.words.split()) & set(c.words.split()) for c in choices.value_columns)
    )
    return next((each for each in is_unowned if order.index(each.name) == order.index(own.name) + 1), None)


def _guess_unit(choices: Choices, outcome: str, own: Profile, column: Profile) -> None:
    spelled = cells.respell(column.column, column.texts)
    spelled = identifiers.merge_spellings(
        cells.without(spelled, np.array([notations.is_empty(each) for each in cells.spellings(spelled)], bool)), {}
    )[0]
    rows = dict(zip(cells.spellings(spelled), cells.counts(spelled[own.filled]).tolist(), strict=True))
    if not (found := sorted((unit for unit in rows if rows[unit]), key=lambda unit: -rows[unit])):
        return
    main, *others = found
    choices.take(column)
    choices.set_for_outcome(outcome, unit=main)
    if not others:
        return
    seen = f"`{column.name}` names {some_of(found)}."
    if sizes := next((each for each in _SIZES if all(loose(unit) in each for unit in found)), None):
        factors = {unit: float(f"{sizes[loose(unit)] / sizes[loose(main)]:.6g}") for unit in others}
        choices.set_for_outcome(outcome, unit_column=column.name, unit_factors=factors)
        choices.ask(f"Is `{outcome}` in several units? {seen} `unit_factors` converts them to `{main}`.")
        return
    where = choices.proposal.outcomes[outcome].get("where", {})
    choices.set_for_outcome(outcome, where=where | {column.name: main})
    factors_wanted = ", ".join(f'"{unit}" = FACTOR' for unit in others)
    choices.ask(
        f"Is `{outcome}` in several units? {seen} `where` keeps only `{main}`, which leaves "
        f"{sum(rows[unit] for unit in others):,} results unchecked. To use them, replace that condition with "
        f'unit_column = "{column.name}", unit_factors = {{ {factors_wanted} }}.'
    )
