"""A caller's frame as one more source: its arguments become a study, and its columns become records."""

import datetime as dt
import difflib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from evalqc.detect.terms import columns_in, parse_term
from evalqc.errors import InputError, SettingsError
from evalqc.expectations.rules import EVENT_VALUES
from evalqc.extract import limits
from evalqc.extract.frames import columns
from evalqc.extract.measurements import Ingested
from evalqc.extract.reshaping.long_table import LongTable
from evalqc.extract.rows.layout import Field, Layout, OutcomeColumn
from evalqc.extract.rows.records import Account, Records
from evalqc.extract.values import cells
from evalqc.extract.values.audiograms import name_sides
from evalqc.study.settings import Study
from evalqc.study.settings.extract import Columns
from evalqc.study.settings.mistakes import explain
from evalqc.study.settings.outcomes import OutcomeSettings, Values, with_events
from evalqc.study.settings.sections import Validation
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

# Nobody has described these rows, so repeats are replicates, any day is possible, and nothing stops the analysis.
_LENIENT = Validation(allow_repeats=True, max_bad_share=1, earliest_date=dt.date.min)
_STUDY = Study(name="frame", columns=Columns(evaluator=""), outcomes={"": ""}, validation=_LENIENT, file=Path("frame"))


@dataclass(frozen=True)
class FrameSource:
    study: Study
    ingested: Ingested

    def count_dropped(self, dispositions: pd.Series, dropped: Any) -> dict[str, int]:
        """The measurements left out, by the first column in which they lack a value. Raises for an impossible value."""
        if not dropped.any():
            return {}
        rows, reasons, named = self.ingested.measurements[dropped], dispositions[dropped], self.study.columns
        impossible = [values.rule for values in EVENT_VALUES.values()]
        is_wrong = (rows["unreadable"] == "value") | (reasons.isin(impossible) & rows["value"].notna())
        for outcome, count in rows.loc[is_wrong, "outcome"].value_counts(sort=False).items():
            if count:
                kind = self.study.settings_of(outcome).kind
                wanted = EVENT_VALUES[kind].together if kind else "numbers"
                raise InputError(
                    f"The column {outcome} should hold {wanted}, but {count:,} of its cells do not. "
                    'Recode them, or make them missing with pandas.to_numeric(..., errors="coerce").'
                )
        lacking: list[tuple[str | None, pd.Series]]
        lacking = [(name, rows["value"].isna() & (rows["outcome"] == name)) for name in self.study.outcomes]
        is_out_of_range = reasons == "value_in_range"
        lacking += [(f"{name} in range", is_out_of_range & (rows["outcome"] == name)) for name in self.study.outcomes]
        is_misplaced = reasons == "ids_in_place"
        lacking += [(getattr(named, role), is_misplaced & rows[role].isna()) for role in ("evaluator", "device")]
        lacking += [(named.site, is_misplaced)]
        lacking += [(getattr(named, role), rows[role].isna()) for role in ("evaluator", "date", "participant")]
        lacking += [
            (name.removeprefix(COVARIATE_PREFIX), rows[name].isna())
            for name in rows
            if name.startswith(COVARIATE_PREFIX)
        ]
        lacking += [(self.study.settings_of(name).exposure, rows["outcome"] == name) for name in self.study.outcomes]
        counts, left = dict[str, int](), np.ones(len(rows), bool)
        for name, lacks in lacking:
            if name is not None and (own := left & lacks.to_numpy()).any():
                counts[name], left = counts.get(name, 0) + int(own.sum()), left & ~own
        return counts


def read_frame(
    frame: object,
    roles: Mapping[str, Any],
    outcome: object,
    covariates: object = (),
    categorical: object = (),
    kind: object = None,
    exposure: object = None,
    values: Mapping[str, Any] | None = None,
    *,
    needs_dates: bool = False,
) -> FrameSource:
    """`roles` gives the column, or None, for evaluator, participant, date, device, site, batch and side.

    `values` are settings of a study file's [values].
    """
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"frame should be a pandas DataFrame with a row for each measurement, not {type(frame).__name__}."
        )
    required = ("evaluator", "date") if needs_dates else ("evaluator",)
    given = {role: column_of(frame, role, name) for role, name in roles.items() if name is not None or role in required}
    measured, conventions = _outcome_columns(frame, outcome), _values(values or {})
    account, terms = Account(rows_read=len(frame)), tuple(map(str, names_in("covariates", covariates)))
    adjusters = _covariates(frame, terms, names_in("categorical", categorical), account.notes)
    _check_roles(given, [column for sides in measured.values() for column in sides.values()], adjusters)

    names = {role: str(column.name) for role, column in given.items()}
    of_role = {role: Field(role, name) for role, name in names.items()}
    fields: dict[Field, Any] = {Field("covariate", name): values for name, values in adjusters.items()}
    for role, column in given.items():
        fields[of_role[role]] = (
            columns.read_days(column, account.notes) if role == "date" else columns.read_labels(column)
        )
    if names.get("site") == names["evaluator"]:
        del of_role["site"]
    series, has_codes = [], bool(conventions.missing or conventions.no_response)
    outcomes = with_events({name: _as_written(sides) for name, sides in measured.items()}, kind, exposure)
    for name, own in outcomes.items():
        companions = {}
        if "exposure" in own:
            exposures, own["exposure"] = column_of(frame, "exposure", own["exposure"]), str(own["exposure"])
            companions["exposure"] = Field("exposure", own["exposure"])
            fields[companions["exposure"]] = columns.read_outcome(exposures)
        for side, column in measured[name].items():
            value = Field("value", str(column.name))
            fields[value] = columns.read_outcome(column, has_codes=has_codes)
            series.append(OutcomeColumn(name, side, value, (), of_role["evaluator"], of_role.get("device"), companions))
    # Without `date`, the rules ask for none.
    named = Columns.model_validate({**names, "date": names["date"] if needs_dates else None, "covariates": terms})
    settings = {name: OutcomeSettings(**own) for name, own in outcomes.items()}
    study = _STUDY.model_copy(update={"columns": named, "outcomes": settings, "values": conventions})
    layout = Layout(
        series=series,
        participant=[of_role["participant"]] if "participant" in of_role else [],
        roles={role: field for role, field in of_role.items() if role in ("site", "batch", "date", "side")},
        covariates={name: Field("covariate", name) for name in adjusters},
    )
    records = Records(fields, cells.blank(len(frame)), np.arange(len(frame)), are_of_frame=True)
    measurements = LongTable(records, np.ones((len(frame), len(series)), bool), layout, study, account).build()
    return FrameSource(study, Ingested(measurements, len(frame), {}, tuple(account.notes)))


def _outcome_columns(frame: pd.DataFrame, outcome: object) -> dict[str, dict[str | None, pd.Series]]:
    """Each outcome's column for each of its sides. An outcome with one column has the side None."""
    named: Iterable[tuple[Any, Any]]
    if isinstance(outcome, Mapping):
        named = outcome.items()
    elif isinstance(outcome, list | tuple):
        named = [(None, each) for each in outcome]
    else:
        named = [(None, name) for name in names_in("outcome", outcome)]
    found: dict[str, dict[str | None, pd.Series]] = {}
    for name, given in named:
        names = names_in("outcome", list(given.values()) if isinstance(given, Mapping) else given) or [None]
        own = [column_of(frame, "outcome", each) for each in names]
        labels = [str(column.name) for column in own]
        sides = list(map(str, given)) if isinstance(given, Mapping) else name_sides(labels) if own[1:] else [None]
        if len(set(sides)) != len(own):
            raise SettingsError("outcome names a side or a column twice. Give each side its own column.")
        found[", ".join(labels) if name is None else str(name)] = dict(zip(sides, own, strict=True))
    if not found:
        raise SettingsError("outcome should be the name of a column of the frame.")
    return found


def _as_written(sides: Mapping[str | None, pd.Series]) -> dict[str, Any]:
    """An outcome as a study file has it."""
    names = {side: str(column.name) for side, column in sides.items()}
    return {"column": names[None]} if None in names else {"sides": names}


def _values(given: Mapping[str, Any]) -> Values:
    document = {
        key: list(value) if isinstance(value, Iterable) and not isinstance(value, str) else value
        for key, value in given.items()
        if value is not None
    }
    try:
        return Values.model_validate(document)
    except ValidationError as error:
        raise SettingsError(" ".join(explain(error, document))) from None


def names_in(argument: str, given: object) -> tuple[Any, ...]:
    """One column's name, or several."""
    if given is None:
        return ()
    if isinstance(given, str | Integral):
        return (given,)
    listed = list(given) if isinstance(given, Iterable) and not hasattr(given, "iloc") else [given]
    if not all(isinstance(name, str | Integral) for name in listed):
        raise SettingsError(f"{argument} should be a column's name or a list of names, not the data itself.")
    return tuple(dict.fromkeys(sorted(listed, key=str) if isinstance(given, set | frozenset) else listed))


def column_of(frame: pd.DataFrame, role: str, name: object) -> pd.Series:
    if name is None or not isinstance(name, Hashable):
        raise SettingsError(f"{role} should be the name of a column of the frame.")
    if name not in frame.columns:
        known = {str(column).casefold(): column for column in frame.columns}
        nearest = difflib.get_close_matches(str(name).casefold(), known, n=1)
        hint = f"Did you mean {known[nearest[0]]!r}?" if nearest else "Check frame.columns."
        if name in frame.index.names:
            hint = "It is in the index: use frame.reset_index()."
        raise SettingsError(f"The frame has no column {name!r}, which is given as {role}. {hint}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The frame has several columns called {name!r}. Rename or drop all but one.")
    return column


def _covariates(
    frame: pd.DataFrame, terms: tuple[str, ...], categorical: tuple[Any, ...], notes: list[str]
) -> dict[str, Any]:
    headers = {str(name): name for name in frame.columns}
    used, declared = columns_in(terms, headers), set(map(str, categorical))
    found = {
        name: columns.read_covariate(column_of(frame, "a covariate", headers.get(name, name)), name in declared, notes)
        for name in used
    }
    if stray := sorted(declared - set(used)):
        raise SettingsError(f"categorical names {', '.join(stray)}, which covariates does not. Add it there too.")
    levels = {name: len(values.categories) for name, values in found.items() if isinstance(values, pd.Categorical)}
    for name, count in levels.items():
        limits.check_count(f"The covariate {name}", count, limits.CATEGORY_LEVELS, "levels", "Is it an id?")
    for name, power in (factor for term in terms for factor in parse_term(term, headers)):
        if power > 1 and name in levels:
            raise SettingsError(f"The covariate {name} is categorical, so it has no powers. Drop ^{power}.")
    return found


def _check_roles(given: Mapping[str, pd.Series], outcomes: list[pd.Series], covariates: Mapping[str, Any]) -> None:
    """A side, device or date may be adjusted for as well; the other columns have one job each."""
    jobs = [
        *((str(given[role].name), role) for role in ("evaluator", "participant") if role in given),
        *((str(column.name), "outcome") for column in outcomes),
        *((name, "a covariate") for name in covariates),
    ]
    seen: dict[str, str] = {}
    for name, role in jobs:
        if name in seen:
            raise SettingsError(f"The column {name} is given both as {seen[name]} and as {role}. It can be only one.")
        seen[name] = role
