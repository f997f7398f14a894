"""Say what is wrong with a study file, in the file's own terms and without quoting a value."""

import difflib
import re
import typing
from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, ValidationError

from evalqc.study.settings.sections import Study
from evalqc.study.words import counted

_KINDS = {
    **dict.fromkeys(("dict_type", "model_type", "model_attributes_type"), "a table"),
    **dict.fromkeys(("list_type", "tuple_type"), "a list"),
    **dict.fromkeys(("float_type", "float_parsing", "finite_number"), "a number"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    **dict.fromkeys(("date_type", "date_parsing", "date_from_datetime_parsing"), "a date such as 2025-01-31"),
    "string_type": "text in quotes",
}
_NO_OUTCOME = '[outcomes] names no measurement. Add a line there such as weight = "weight_kg".'


def explain(error: ValidationError, document: dict[str, Any]) -> list[str]:
    """One sentence for each place. A key that may take several forms fails once for each of them."""
    by_place: dict[tuple[str | int, ...], list[Any]] = {}
    for detail in error.errors(include_input=False):
        by_place.setdefault(_written_place(detail, document), []).append(detail)
    # What is wrong with an item says more than what is wrong with the list around it.
    deepest = [place for place in by_place if not any(o != place and o[: len(place)] == place for o in by_place)]
    return list(dict.fromkeys(_sentence(place, by_place[place]) for place in deepest))


def _written_place(detail: Any, document: Any) -> tuple[str | int, ...]:
    """Pydantic's location without the steps that are not in the file, such as the names of a union's members."""
    place = []
    for part in detail["loc"]:
        in_list = isinstance(document, list | tuple) and isinstance(part, int) and part < len(document)
        if in_list or (isinstance(document, dict) and part in document):
            place.append(part)
            document = document[part]
    return (*place, *detail["loc"][-1:]) if detail["type"] == "missing" else tuple(place)


def _sentence(place: Sequence[str | int], details: list[Any]) -> str:
    name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    kinds = [detail["type"] for detail in details]
    if name == "outcomes" and kinds[0] in ("missing", "too_short"):
        return _NO_OUTCOME
    if "extra_forbidden" in kinds:
        return f"unknown key `{name}`. {_suggest(place)}"
    if "missing" in kinds:
        return f"`{name}` is required. Add it."
    specific = next((detail for detail in details if detail["type"] not in _KINDS), None)
    problem = (
        _problem(specific) if specific else "should be " + " or ".join(dict.fromkeys(map(_KINDS.__getitem__, kinds)))
    )
    return f"`{name}`: {problem}." if name else f"{problem}."


def _problem(detail: Any) -> str:
    if detail["type"] in ("too_short", "string_too_short"):
        least = detail["ctx"]["min_length"]
        noun = "item" if detail["type"] == "too_short" else "character"
        return "should not be empty" if least == 1 else f"should have at least {counted(least, noun)}"
    return re.sub(r"^(Value error, |Input )", "", detail["msg"]).rstrip(".")


def _suggest(place: Sequence[str | int]) -> str:
    *parents, key = map(str, place)
    section: type[BaseModel] = Study
    for name in parents[:1] if parents[:1] == ["outcomes"] else parents:
        if name in section.model_fields:
            section = _section_in(section.model_fields[name].annotation) or section
    known = [name for name in section.model_fields if name != "file"]
    homes = [
        f"[{name}]"
        for name, field in Study.model_fields.items()
        if name != "outcomes" and key in getattr(_section_in(field.annotation), "model_fields", ())
    ]
    if homes:
        homes.sort(key=lambda home: home == "[controls]")  # it repeats other sections' keys, and few studies have it
        return f"It belongs under {' or '.join(homes)}."
    if parents[:1] == ["outcomes"] and not difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.7):
        return f"If it names a side, write sides = {{ {key} = ... }}. The keys here are: {', '.join(known)}."
    if nearest := difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.5):
        return f"Did you mean `{nearest[0]}`?"
    return f"The keys here are: {', '.join(known)}."


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)
