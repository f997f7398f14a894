"""Read a study file, and say plainly what is wrong with it."""

import codecs
import difflib
import re
import tomllib
import typing
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from evalqc.errors import SettingsError
from evalqc.study.settings.sections import Study


def load_study(path: Path | str) -> Study:
    file = Path(path).expanduser().absolute()
    return parse_study(_read_document(file), file)


def salvage_study(path: Path) -> Study | None:
    """From a study file that does not load, just enough to reach its store and its staff."""
    file = path.expanduser().absolute()
    try:
        document = _read_document(file)
        usable = {
            name: {key: value for key, value in document[name].items() if key in keys}
            for name, keys in {"alerts": ("to", "failures_to"), "store": ("path", "group")}.items()
            if isinstance(document.get(name), dict)
        }
        placeholders = {"columns": {"evaluator": "unknown"}, "outcomes": {"unknown": "unknown"}}
        return parse_study({"name": document.get("name", file.stem), **usable, **placeholders}, file)
    except SettingsError:
        return None


def parse_study(document: dict[str, Any], file: Path) -> Study:
    """Settings from a parsed study file; their paths are relative to `file`, which need not exist."""
    if "file" in document:
        raise SettingsError(f"{file.name}: unknown key `file`. The extract's place is `path` under [extract].")
    try:
        return Study.model_validate({"name": file.stem, **document, "file": file})
    except ValidationError as error:
        problems = list(dict.fromkeys(_explain(detail) for detail in error.errors(include_input=False)))
    raise SettingsError("\n".join(f"{file.name}: {problem}" for problem in problems))


def _read_document(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", _decode(file.read_bytes(), file.name)))
    except OSError as error:
        raise SettingsError(
            f"The study file {file} cannot be read: {error.strerror}. "
            "Check the path, or write one with `evalqc init EXTRACT`."
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(
            f"{file.name} is not valid TOML: {error}. Use straight quotes and ordinary spaces, which pasted "
            "text may lack; a Windows path needs forward slashes or 'single quotes'."
        ) from None


def _decode(content: bytes, name: str) -> str:
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        pass
    # Notepad's "ANSI" in the West: accented letters here and there. Other scripts come as long runs of high bytes.
    if not re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", content):
        with suppress(UnicodeDecodeError):
            return content.decode("cp1252")
    raise SettingsError(f"The encoding of {name} cannot be told. Save it as UTF-8.")


def _explain(detail: Any) -> str:
    location = [str(part) for part in detail["loc"]]
    place = ".".join(location)
    if detail["type"] == "extra_forbidden":
        return f"unknown key `{place}`. {_suggest(location)}"
    if detail["type"] == "missing":
        return f"`{place}` is required. Add it."
    problem = re.sub(r"^(Value error, |Input )", "", detail["msg"]).rstrip(".")
    return f"`{place}`: {problem}." if place else f"{problem}."


def _suggest(location: list[str]) -> str:
    *parents, key = location
    section: type[BaseModel] = Study
    for name in parents:
        if name in section.model_fields:
            section = _section_in(section.model_fields[name].annotation) or section
    known = [name for name in section.model_fields if name != "file"]
    for name, field in Study.model_fields.items():
        home = _section_in(field.annotation)
        if home and name != "outcomes" and key in home.model_fields:
            return f"It belongs under [{name}]."
    if nearest := difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.5):
        return f"Did you mean `{nearest[0]}`?"
    return f"The keys here are: {', '.join(known)}."


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)
