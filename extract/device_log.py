"""From the files of a device log to the `controls` table, by the readers of the extract."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Floats, Mask
from evalqc.errors import MissingColumnsError
from evalqc.extract import limits
from evalqc.extract.measurements import select_rows
from evalqc.extract.names import header_key, some_of
from evalqc.extract.rows.combining import combine, read_sources
from evalqc.extract.rows.layout import Field, Layout, OutcomeColumn
from evalqc.extract.rows.records import Account, Records
from evalqc.extract.sources import Source
from evalqc.extract.values import cells, durations, identifiers, notations
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.dates import parse_dates
from evalqc.extract.values.days import read_days
from evalqc.extract.values.numerals import to_floats
from evalqc.extract.values.sides import read_sides
from evalqc.study.settings import Study
from evalqc.study.settings.controls import Controls
from evalqc.study.settings.extract import Columns, Extract, id_columns
from evalqc.study.settings.outcomes import columns_of
from evalqc.study.store.artifacts.controls import LOG_SCHEMAS, ONLY_DEVICE, TARGET_PREFIX, VALUE_PREFIX

LOG_ROLE = "controls"  # how the role of each of its files begins, among a run's sources

_MARKS = re.compile(r"x|✓|✔|(re)?cal(ibrated|ibration)?", re.IGNORECASE)
_STATUSES = ("measured", "not_measured")
_REWORDED = {
    "[extract": "[controls",
    "extract.redcap": "controls.redcap",
    "extract.sql": "controls.sql",
    "under [columns]": "under [controls]",
    "The extract": "The device log",
    "the extract": "the device log",
    ", or give --extract": "",
    "names no extract": "names no device log",
}


@dataclass(frozen=True)
class IngestedLog:
    rows: pd.DataFrame
    rows_read: int
    notes: tuple[str, ...]  # never a control's name or a reading


class Extras(NamedTuple):
    """What a log has and an extract has not, for each record."""

    seconds: Floats
    calibrated: Cells | None
    targets: Mapping[str, Cells | Floats]  # by outcome


def as_extract(study: Study, present: Collection[str] | None = None) -> Study:
    """The study as the readers need it, in order to take its log for an extract whose participants are the controls.

    Of the columns that [controls] leaves to the extract's names, only those that are `present` are asked for.
    """
    controls = study.controls or Controls()

    def has(*names: str | None) -> bool:
        return all(name and (present is None or name in present) for name in names)

    outcomes = {}
    for name, own in study.log_outcomes.items():
        if controls.outcomes or has(*columns_of(own)):
            outcomes[name] = own
    if not outcomes:
        wanted = [column for own in study.log_outcomes.values() for column in columns_of(own)]
        raise MissingColumnsError(
            f"The device log has none of the columns {some_of(list(dict.fromkeys(wanted)))}. "
            "Name its own with `outcomes` under [controls]."
        )
    date, theirs = controls.date or study.columns.date, study.columns
    device = controls.device or theirs.device or (theirs.evaluator if has(theirs.evaluator) else None)
    first_of_date = id_columns(date)[0]
    columns = Columns(
        participant=controls.control,
        evaluator=device or first_of_date,  # the readers insist on one
        device=device,
        date=date,
        side=controls.side or (theirs.side if has(theirs.side) else None),
        batch=first_of_date,  # as it is written, with its time
        occasion=tuple(filter(None, [device, controls.calibrated])),  # so a later file replaces only the same check
        covariates=tuple(dict.fromkeys(filter(None, map(controls.target_column, outcomes)))),
        side_aliases=theirs.side_aliases,
    )
    source = Extract.model_construct(**{name: getattr(controls, name) for name in Extract.model_fields})
    return study.model_copy(update={"extract": source, "columns": columns, "outcomes": outcomes, "controls": None})


def role_in_log(role: str) -> str:
    """Of one of the log's files among a run's sources, given its role for the readers."""
    return LOG_ROLE if role == "extract" else f"{LOG_ROLE}-{role}"


def sources_of_log(sources: Sequence[Source]) -> list[Source]:
    """Those among a run's, each with its role for the readers."""
    return [
        replace(source, role=source.role.removeprefix(LOG_ROLE).removeprefix("-") or "extract")
        for source in sources
        if source.role.startswith(LOG_ROLE)
    ]


def in_words_of_the_log(message: str) -> str:
    """The readers speak of the extract and its settings."""
    for theirs, ours in _REWORDED.items():
        message = message.replace(theirs, ours)
    return message


def read_log(sources: Sequence[Source], study: Study, known_devices: Collection[str]) -> IngestedLog:
    """A device takes its spelling from `known_devices`, the extract's."""
    controls, account = study.controls or Controls(), Account()
    tables = read_sources(sources, as_extract(study))
    log = as_extract(study, {name for _, file in tables for name in file.table.columns})
    records, layout = combine(tables, log, account)
    records = account.skip(records, ~select_rows(layout.where, records, layout.values), "left out by `where`")
    if absent := [name for name in study.log_outcomes if name not in log.outcomes]:
        account.notes.append(f"The device log has no column for {some_of(absent)}.")
    if not any(one.device for one in layout.series):
        account.notes.append("The device log names no device, so all its checks were taken to be of one.")

    fields, date_format = records.fields, controls.date_format
    covariates = {header_key(name): field for name, field in layout.covariates.items() if field}
    extras = Extras(
        read_times(fields[layout.roles["batch"]], date_format),
        fields[Field("occasion", controls.calibrated)] if controls.calibrated else None,
        {name: fields[covariates[header_key(own)]] for name in log.outcomes if (own := controls.target_column(name))},
    )
    named = study.columns.device_aliases if study.has_devices else study.columns.evaluator_aliases
    aliases = {name: name for name in known_devices} | named
    rows = build_log(records, layout, log, extras, aliases, account.notes)
    return IngestedLog(rows, account.rows_read, tuple(dict.fromkeys(map(in_words_of_the_log, account.notes))))


def build_log(
    records: Records, layout: Layout, log: Study, extras: Extras, aliases: Mapping[str, str], notes: list[str]
) -> pd.DataFrame:
    """Outcomes that stand in one record, for one side and one device, share a row."""
    size, fields = len(records), records.fields
    shared: dict[str, Any] = {"log_file": records.files, "log_row": records.row_numbers, "time": extras.seconds}
    control = (
        identifiers.compose([fields[part] for part in layout.participant]) if layout.participant else cells.blank(size)
    )
    shared["participant"], shared["date"] = _known(control, {}), read_days(fields[layout.roles["date"]]).whole
    shared["calibrated"], shared["calibrated_on"], odd_marks = _read_calibrations(extras.calibrated, size, log)
    sides, odd_sides = cells.blank(size), np.zeros(size, bool)
    if (side := layout.roles.get("side")) and records.are_of_frame:  # a caller gets back the names that they gave
        sides = identifiers.merge_spellings(fields[side], {})[0]
    elif side:
        only_ears = log.preset.side is not None
        sides, odd_sides = read_sides(side.column, fields[side], log.columns.side_aliases, notes, only_ears=only_ears)

    groups: dict[tuple[str | None, Field | None], list[OutcomeColumn]] = {}
    for one in layout.series:
        groups.setdefault((one.side, one.device), []).append(one)
    parts = []
    for (own_side, device), series in groups.items():
        numbers, is_selected, odd_values, odd_targets = _read_numbers(records, series, log, extras.targets)
        has_value = np.logical_or.reduce([~np.isnan(numbers[VALUE_PREFIX + one.outcome]) for one in series])
        problems = {"value": odd_values, "side": odd_sides & (not own_side), "calibrated": odd_marks}
        problems["target"] = odd_targets
        columns = shared | numbers
        columns["device"] = fields[device] if device else cells.repeated(ONLY_DEVICE, size)
        columns["side"] = cells.repeated(own_side, size) if own_side else sides
        columns["status"] = cells.from_codes((~has_value & ~odd_values).astype(np.int8), _STATUSES)
        columns["unreadable"] = cells.from_codes(np.select(list(problems.values()), range(4), -1), list(problems))
        parts.append(columns if is_selected.all() else {name: each[is_selected] for name, each in columns.items()})

    names = [*LOG_SCHEMAS["controls"].names, *(VALUE_PREFIX + name for name in log.outcomes)]
    names += [TARGET_PREFIX + name for name in extras.targets]
    rows = {name: _stacked([part.get(name, len(part["log_row"])) for part in parts]) for name in names}
    remedy = "Check that `device` under [controls] names the right column."
    limits.check_count("The device log", len(rows["device"].categories), limits.EVALUATORS, "devices", remedy)
    return pd.DataFrame(rows | {"device": _known(rows["device"], aliases)}, copy=False)


def read_times(written: Cells, date_format: str | None) -> Floats:
    """Seconds since the midnight of the day that is written."""
    seconds, texts = np.full(len(written.categories), np.nan), written.categories
    timed = np.flatnonzero(texts.str.contains(":", regex=False))
    moments = durations.read_moments(texts[timed].tolist(), date_format, "The column of dates")
    days, _ = parse_dates(texts[timed].tolist(), date_format, "The column of dates")
    seconds[timed] = [
        moment - 86_400 * day.toordinal() if moment and day else np.nan
        for moment, day in zip(moments, days, strict=True)
    ]
    return cells.per_row(written, seconds, np.nan)


def _read_numbers(
    records: Records, series: Sequence[OutcomeColumn], log: Study, targets: Mapping[str, Cells | Floats]
) -> tuple[dict[str, Floats], Mask, Mask, Mask]:
    """The columns of values and targets; the records that have a place in them; and where each cannot be read."""
    numbers, (is_selected, odd_values, odd_targets) = {}, np.zeros((3, len(records)), bool)
    for one in series:
        chosen, values = select_rows(one.where, records, [one.value]), log.values_of(one.outcome)
        is_selected |= chosen
        wanted = [(VALUE_PREFIX, records.fields[one.value], odd_values)]
        wanted += [(TARGET_PREFIX, targets[one.outcome], odd_targets)] if one.outcome in targets else []
        for prefix, column, is_odd in wanted:
            read, status = notations.read_values(column, values)
            is_odd |= chosen & (status == notations.MEASURED) & np.isnan(read)
            numbers[prefix + one.outcome] = np.where(chosen, read, np.nan) if one.where else read
    return numbers, is_selected, odd_values, odd_targets


def _read_calibrations(column: Cells | None, size: int, log: Study) -> tuple[Mask, Any, Mask]:
    """A cell marks a new calibration or gives the day of the last. Also returns where it does neither."""
    column = cells.blank(size) if column is None else column
    texts = cells.spellings(column)
    answers = [
        0
        if notations.is_empty(text)
        else 1
        if _MARKS.fullmatch(text)
        else number
        if number in (0, 1)
        else notations.answer(text)
        for text, number in zip(texts, to_floats(column.categories), strict=True)
    ]
    others = [text if answer is None else "" for text, answer in zip(texts, answers, strict=True)]
    days, _ = parse_dates(others, log.extract.date_format, "The column of calibrations")
    return (
        cells.per_row(column, [answer == 1 for answer in answers], False),
        cells.per_row(column, np.array(days, "datetime64[ms]"), np.datetime64("NaT", "ms")),
        cells.per_row(
            column, [answer is None and day is None for answer, day in zip(answers, days, strict=True)], False
        ),
    )


def _known(names: Cells, aliases: Mapping[str, str]) -> Cells:
    declared = {*aliases, *aliases.values()}
    is_unknown = np.array(
        [notations.is_unknown(text) and text not in declared for text in cells.spellings(names)], bool
    )
    return identifiers.merge_spellings(cells.without(names, is_unknown), aliases)[0]


def _stacked(parts: list[Any]) -> Any:
    """A number stands for so many empty cells."""
    if isinstance(parts[0], pd.Categorical):
        return cells.concatenate(parts)
    filled = [np.full(part, np.nan) if isinstance(part, int) else part for part in parts]
    return filled[0] if len(filled) == 1 else np.concatenate(filled)
