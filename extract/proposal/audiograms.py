"""Guess outcomes that are frequencies: a column for each, or a long file with a frequency column."""

import re

import numpy as np

from evalqc.extract import limits
from evalqc.extract.names import some_of, words_of
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.evidence import could_name_sides
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.values import audiograms, cells
from evalqc.study.settings.frequencies import frequency_name, hertz, is_frequency_column
from evalqc.study.settings.presets import Preset

_THRESHOLD = (r"threshold|thresh|thr|htl|dbhl|db", r"level|value|result")
_FEW_KINDS = 6


def guess_wide(choices: Choices) -> bool:
    free = choices.free
    numeric = [name for name, profile in free.items() if not profile.distinct or profile.is_numeric]
    has_ear_column = any(profile.is_named("ear") and profile.distinct == 2 for profile in free.values())
    families = {
        name: family
        for name, family in audiograms.families(numeric).items()
        if len(family) > 2 or has_ear_column or all(len(sides) > 1 for sides in family.values())
    }
    is_abbreviated = _abbreviates(choices, abbreviated := audiograms.families(numeric, in_kilohertz=True).get("", {}))
    if is_abbreviated and len(abbreviated) > len(families.get("", {})):
        families[""] = abbreviated
        example = next(iter(abbreviated[max(abbreviated)].values()))
        choices.ask(f"Is `{example}` the threshold at {frequency_name(max(abbreviated))}, and so on? It is read so.")
    if not families:
        return False

    def merit(name: str) -> tuple[bool, int, int]:
        filled = sum(int(free[column].filled.sum()) for sides in families[name].values() for column in sides.values())
        return filled > 0, _preference_for(name, audiograms.PRESET_BY_FREQUENCY[min(families[name])]), filled

    family = families[max(families, key=merit)]
    choices.preset = audiograms.PRESET_BY_FREQUENCY[min(family)]
    for frequency, sides in sorted(family.items()):
        name, by_ear = frequency_name(frequency), {s: sides[s] for s in ("right", "left") if s in sides}
        choices.add_outcome(name, by_ear or sides[None], *(free[column] for column in by_ear.values() or [sides[None]]))
    others = {name: column for name in numeric if name in free and (column := audiograms.parse_column(name))}
    for reason in (choices.preset.other_kind, "retests or other thresholds"):
        is_other_kind = reason == choices.preset.other_kind
        if names := [
            name
            for name, column in others.items()
            if (_preference_for(column.family, choices.preset) < 0) == is_other_kind
        ]:
            choices.ask(f"Should {some_of(names)} be outcomes too? They look like {reason}.")
            for name in names:
                choices.leave_out(free[name], reason)
    return True


def _abbreviates(choices: Choices, family: dict[float, dict[str | None, str]]) -> bool:
    """Whether `left2` and `right2` are thresholds in steps of 5 dB, and not the second try of a hand's grip."""
    if len(family) < 2 or not all(sides.keys() >= {"left", "right"} for sides in family.values()):
        return False
    numbers = np.concatenate([choices.free[name].numbers for sides in family.values() for name in sides.values()])
    return len(numbers) > 0 and bool(np.mean(numbers % 5 == 0) > 0.8)


def guess_preset(choices: Choices) -> None:
    """For outcomes that the user has named."""
    columns = [audiograms.parse_column(profile.name) for profile in choices.value_columns]
    if all(column and column.side for column in columns) and columns[0]:
        choices.preset = audiograms.PRESET_BY_FREQUENCY[columns[0].hertz]


def guess_long(choices: Choices, value: Profile | None = None) -> bool:
    for profile in choices.free.values():
        if is_frequency_column(profile.name) and profile.distinct <= limits.CATEGORY_LEVELS:
            found = [hertz(text, small_is_kilohertz=True) for text in profile.texts]
            frequencies = [frequency for frequency in audiograms.PRESET_BY_FREQUENCY if frequency in found]
            if len(frequencies) > len(set(found)) / 2:
                return _by_frequency(choices, profile, found, frequencies, value)
    return False


def _by_frequency(
    choices: Choices, column: Profile, found: list[float | None], frequencies: list[float], value: Profile | None
) -> bool:
    if value is None:
        named = (choices.find([each], lambda one: one is not column and one.is_numeric) for each in _THRESHOLD)
        if not (candidates := next(filter(None, named), None)):
            return False
        value, *others = candidates
        if others:
            choices.ask(f"Is `{value.name}` the threshold? It could also be {some_of([each.name for each in others])}.")
    choices.preset = audiograms.PRESET_BY_FREQUENCY[frequencies[0]]
    for frequency in frequencies:
        written = {"column": value.name, "where": {choices.take(column): int(frequency)}}
        own = value.only(cells.per_row(column.column, [each == frequency for each in found], False))
        choices.add_outcome(frequency_name(frequency), written, own)
    if "side" not in choices.settled and not any(could_name_sides(each, choices) for each in choices.free.values()):
        choices.ask("Which column says left or right? Set `side` under [columns].")
    _keep_usual_kind(choices)
    return True


def _keep_usual_kind(choices: Choices) -> None:
    for profile in [profile for profile in choices.free.values() if 1 < profile.distinct <= _FEW_KINDS]:
        ranks = np.array([_preference_for(words_of(text), choices.preset) for text in profile.texts])
        if ranks.min() < 0 <= ranks.max():
            kept = [text for text, rank in zip(profile.texts, ranks, strict=True) if rank >= 0]
            choices.keep_rows(profile, kept if len(kept) > 1 else kept[0])
            return choices.ask(
                f"Should the other rows of `{profile.name}` be checked too? They look like "
                f"{choices.preset.other_kind}, "
                f"so `where` keeps only {some_of(kept)}."
            )
    return None


def _preference_for(words: str, preset: Preset) -> int:
    """1 for the kind of threshold that is usually checked, -1 for the other, 0 if the words do not say."""
    usual, other = (
        bool(re.search(rf"\b(?:{pattern})\b", words)) for pattern in (preset.usual_words, preset.other_words)
    )
    return -1 if other else int(usual)
