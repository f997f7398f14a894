"""A caller's frame as a device log."""

import datetime as dt
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evalqc.errors import InputError, SettingsError
from evalqc.extract.device_log import Extras, IngestedLog, build_log, read_times
from evalqc.extract.frames import columns
from evalqc.extract.frames.source import column_of, names_in
from evalqc.extract.rows.layout import Field, Layout, OutcomeColumn
from evalqc.extract.rows.records import Records
from evalqc.extract.values import cells
from evalqc.study.settings import Study, parse_study


def read_log_frame(
    frame: object, roles: Mapping[str, Any], outcome: object, rules: dict[str, Any], min_shift: object
) -> tuple[Study, IngestedLog]:
    """`roles` gives the column, or None, for device, date, side, control and calibrated; `rules` are of [controls]."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame should be a pandas DataFrame with a row for each check, not {type(frame).__name__}.")
    given = {role: column_of(frame, role, name) for role, name in roles.items() if name is not None or role == "date"}
    measured = {str(name): column_of(frame, "outcome", name) for name in names_in("outcome", outcome) or [None]}
    study, notes = _study_of(list(measured), rules, min_shift), list[str]()

    of_role = {role: Field(role, str(column.name)) for role, column in given.items()}
    fields: dict[Field, Any] = {of_role[role]: columns.read_labels(given[role]) for role in given.keys() - {"date"}}
    fields[of_role["date"]] = columns.read_days(given["date"], notes)
    fields |= {Field("value", name): columns.read_outcome(column) for name, column in measured.items()}
    layout = Layout(
        series=[
            OutcomeColumn(name, None, Field("value", name), (), of_role["date"], of_role.get("device"), {})
            for name in measured
        ],
        participant=[of_role["control"]] if "control" in given else [],
        roles={role: of_role[role] for role in ("date", "side") if role in given},
        covariates={},
    )
    targets = {name: study.controls and study.controls.target_column(name) for name in measured}
    extras = Extras(
        _seconds(given["date"]),
        fields[of_role["calibrated"]] if "calibrated" in given else None,
        {name: columns.read_outcome(column_of(frame, "target", own)) for name, own in targets.items() if own},
    )
    records = Records(fields, cells.blank(len(frame)), np.arange(len(frame)), are_of_frame=True)
    return study, IngestedLog(build_log(records, layout, study, extras, {}, notes), len(frame), tuple(notes))


def _study_of(outcomes: list[str], rules: dict[str, Any], min_shift: object) -> Study:
    """The arguments are checked as the settings of a study file are."""
    tables = {
        key: {str(name): each for name, each in value.items()}
        for key, value in rules.items()
        if isinstance(value, Mapping)
    }
    document = {
        "columns": {"evaluator": "", "date": "date"},
        "outcomes": {name: name for name in outcomes},
        "validation": {"earliest_date": dt.date.min},
        "detection": {"min_shift": min_shift},
        "controls": {"path": "frame", **rules, **tables},
    }
    try:
        return parse_study(document, Path("frame"))
    except SettingsError as error:
        message = str(error).replace("frame: ", "").replace("`controls.", "`").replace("`detection.", "`")
        raise SettingsError(message.replace("[controls] ", "")) from None


def _seconds(dates: pd.Series) -> Any:
    if dates.dtype.kind == "M" and isinstance(dates.dtype, np.dtype | pd.DatetimeTZDtype):
        local = dates.dt.tz_localize(None)
        return (local - local.dt.normalize()).dt.total_seconds().to_numpy()
    return read_times(columns.read_labels(dates), None)
