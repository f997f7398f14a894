"""Read a study file."""

import codecs
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from evalqc.errors import SettingsError
from evalqc.study.settings.mistakes import explain
from evalqc.study.settings.sections import Study

_SALVAGED = {"alerts": ("to", "failures_to", "recipients"), "store": ("path", "group"), "network": ("ca_file",)}


def load_study(path: Path | str) -> Study:
    file = Path(path).expanduser().absolute()
    return parse_study(read_document(file), file)


def salvage_study(path: Path) -> Study | None:
    """From a study file that does not load, just enough to reach its store and its staff."""
    file = path.expanduser().absolute()
    try:
        document = read_document(file)
    except SettingsError:
        return None
    placeholders = {"columns": {"evaluator": "unknown"}, "outcomes": {"unknown": "unknown"}}
    for left_out in ((), ("recipients", "ca_file")):  # the fault may be in these, and `to` can do without them
        usable = {
            name: {key: value for key, value in document[name].items() if key in keys and key not in left_out}
            for name, keys in _SALVAGED.items()
            if isinstance(document.get(name), dict)
        }
        with suppress(SettingsError):
            return parse_study({"name": document.get("name", file.stem), **usable, **placeholders}, file)
    return None


def parse_study(document: dict[str, Any], file: Path) -> Study:
    """Settings from a parsed study file; their paths are relative to `file`, which need not exist."""
    if "file" in document:
        raise SettingsError(f"{file.name}: unknown key `file`. The extract's place is `path` under [extract].")
    try:
        return Study.model_validate({"name": file.stem, **document, "file": file})
    except ValidationError as error:
        problems = explain(error, document)
    raise SettingsError("\n".join(f"{file.name}: {problem}" for problem in problems))


def read_text(file: Path) -> str:
    try:
        return re.sub(r"\r\n?", "\n", _decode(file.read_bytes(), file.name))
    except OSError as error:
        raise SettingsError(
            f"The study file {file} cannot be read: {error.strerror}. "
            "Check the path, or write one with `evalqc init EXTRACT`."
        ) from None


def read_document(file: Path) -> dict[str, Any]:
    """The file as it is written, which may still lack a setting."""
    try:
        return tomllib.loads(read_text(file))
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
