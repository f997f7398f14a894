"""Write a proposal as a commented study file."""

import textwrap
from typing import Any

import tomlkit
from tomlkit.items import Item, Table

from evalqc.extract.names import some_of
from evalqc.extract.proposal.choices import Proposal
from evalqc.study.settings.presets import PRESETS

_WIDTH = 110
_COMMENT_COLUMN = 34

# For each section: its keys, with the example shown where nothing was proposed, and what each means.
_EXTRACT = {
    "path": (None, 'or "extracts/*.csv" for the newest match'),
    "sheet": (None, "the workbook's sheet"),
    "member": (None, "the file inside the archive"),
    "date_format": ("DMY", 'or "MDY"; needed only if every date could be either'),
    "join": (None, "the table that says who measured, and when"),
    "where": (None, 'the rows to use; "" is a blank cell'),
}
_COLUMNS = {
    "participant": ("COLUMN", "who was measured"),
    "evaluator": ("COLUMN", "who measured (required)"),
    "date": ("COLUMN", "when"),
    "device": ("COLUMN", "with what"),
    "site": ("COLUMN", "where; evaluators are compared within their site"),
    "batch": (None, "who was measured together"),
    "side": (None, "left or right"),
    "occasion": ("COLUMN", "the round, if participants are measured more than once"),
    "birth_date": (None, "gives the covariate `age`, on the day of each measurement"),
    "covariates": (None, "why participants really differ"),
    "measurement_covariates": (None, "why one participant's measurements really differ"),
    "categorical": (None, "covariates whose numbers are codes"),
    "evaluator_aliases": ({"OLD ID": "NEW ID"}, 'ids that are one person; "" for unknown'),
}
_MISSING = "codes for a measurement that could not be made"
_COVARIATE_MISSING = {"covariate_missing": (None, "codes for a covariate that is not known")}
_VALUES = {
    "unit": ("UNIT", "shown in alerts and the report; an outcome may set its own, and the next three"),
    "minimum": (0, "values outside the range are set aside"),
    "maximum": (100, ""),
    "missing": ([999], _MISSING),
    **_COVARIATE_MISSING,
}
_VALIDATION = {
    "keep_blank_covariates": (None, "use a measurement whose covariate is blank"),
    "allow_repeats": (None, "take repeated rows as replicates"),
}
_STORE = {
    "path": ("qc", "where runs and the audit trail are kept; it holds participant data"),
    "covariance": (None, "grows with the evaluators, not with their square"),
    "keep_days": (90, "then each run drops the bulky files of runs older than this"),
    "columns": ("used", "keep only the columns named above from each extract, not names or addresses"),
}
_CONTROLS = {
    "path": (None, "the device log; a column that is not named here has the extract's name"),
    "date": (None, "when the check was made"),
    "device": (None, "what was checked"),
    "side": (None, "left or right"),
    "control": ("COLUMN", "the simulator, listener, phantom or lot; each has its own baseline"),
    "listeners": (None, "the controls are people, whose names are guarded like ids"),
    "calibrated": ("COLUMN", "marks a new calibration, or gives the day of the last"),
    "target": (None, "the baseline; without it, the first checks give one"),
    "tolerance": (5, 'a check further from its baseline fails; or "2%". A preset has its own'),
    "check_every_days": (7, "staff are told of a device in use that has gone longer without"),
    "calibrate_every_days": (365, "and of a calibration that is overdue"),
}
_OPERATIONS = {
    "alerts": """\
To be told of a flag, remove the # signs and put an Apprise URL (mailtos://, slack://, ...) in the variable.
[alerts]
to = ["env:QC_ALERT_URL"]
remind_after_days = 7
""",
    "schedule": """\
When `evalqc serve` runs the study: minute, hour, day, month, weekday.
[schedule]
cron = "30 2 * * *"
timezone = "UTC"
""",
}


def render(proposal: Proposal, settings: dict[str, Any]) -> str:
    """`settings` are the whole study file, of which the proposal has the questions."""
    document = tomlkit.document()
    document.add(
        tomlkit.comment(
            "Proposed by `evalqc init`. Try it with `evalqc run --dry-run`, which stores and sends nothing."
        )
    )
    _add_list(document, "To confirm:", proposal.questions)
    left_out = [f"{some_of(names, len(names))}: {reason}" for reason, names in proposal.left_out_by_reason().items()]
    _add_list(document, "Columns left out:", left_out)
    document.add(tomlkit.nl()).add("name", settings["name"])
    described: dict[str, dict[str, Any]] = {
        "extract": _EXTRACT,
        "columns": _COLUMNS,
        "outcomes": {} if settings["outcomes"] else {"NAME": ("COLUMN", "")},
        "values": _values_keys(settings["values"].get("preset")),
        "validation": _VALIDATION,
        "store": _STORE,
    }
    for title, section in settings.items():
        if title != "name":
            document.add(title, _section(described.get(title, {}), section))
    for title, example in _OPERATIONS.items():
        for line in [] if title in settings else ["", *example.splitlines()]:
            document.add(tomlkit.comment(line) if line else tomlkit.nl())
    return tomlkit.dumps(document)


def with_controls(text: str, controls: dict[str, Any], questions: list[str]) -> str:
    """A study file's text with this [controls] section at its end, in place of any that it had."""
    document, added = tomlkit.parse(text), tomlkit.document()
    document.pop("controls", None)
    section = _section(_CONTROLS, {key: value for key, value in controls.items() if key != "outcomes"})
    if isinstance(outcomes := controls.get("outcomes"), dict):
        section.add("outcomes", _section({}, outcomes))
    elif outcomes:
        section.add("outcomes", outcomes)
    _add_list(added, "To confirm, for the device log:", questions)
    return f"{tomlkit.dumps(document).rstrip()}\n{tomlkit.dumps(added.add('controls', section))}"


def _values_keys(name: str | None) -> dict[str, Any]:
    if name is None or name not in PRESETS:
        return _VALUES
    preset = PRESETS[name]
    return {
        "preset": (None, preset.summary),
        "no_response": (list(preset.no_response_codes), "codes for no response, which counts as the maximum"),
        "missing": ([888], _MISSING),
        **_COVARIATE_MISSING,
    }


def _section(keys: dict[str, Any], proposed: dict[str, Any]) -> Table:
    table = tomlkit.table()
    for key, (example, meaning) in (keys | {key: (None, "") for key in proposed if key not in keys}).items():
        if key in proposed:
            item = _inline(proposed[key])
            table.add(key, item)
            if meaning:
                item.comment(meaning)
                item.trivia.comment_ws = " " * max(2, _COMMENT_COLUMN + 2 - len(f"{key} = {item.as_string()}"))
        elif example is not None:
            setting = f"{key} = {_inline(example).as_string()}"
            table.add(tomlkit.comment(f"{setting:<{_COMMENT_COLUMN - 2}}  # {meaning}" if meaning else setting))
    return table


def _inline(value: Any) -> Item:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    if not isinstance(value, dict):
        return tomlkit.item(value)
    table = tomlkit.inline_table()
    table.update({key: _inline(item) for key, item in value.items()})
    return table


def _add_list(document: tomlkit.TOMLDocument, title: str, items: list[str]) -> None:
    lines = ["", title] if items else []
    for item in items:
        one_line = "".join(character if character.isprintable() else " " for character in item)
        lines += textwrap.wrap(one_line, _WIDTH - 2, initial_indent="- ", subsequent_indent="  ")
    for line in lines:
        document.add(tomlkit.comment(line) if line else tomlkit.nl())
