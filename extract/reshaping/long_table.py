"""From records, with a column for each outcome or side, to one row for each measurement."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from evalqc.detect.arrays import Floats, Mask
from evalqc.extract.reshaping import companions, staff
from evalqc.extract.reshaping.covariates import Kind, read_covariate, remark_on_wild
from evalqc.extract.reshaping.outcome_values import remove_likely_codes, replace_censored
from evalqc.extract.reshaping.shared_ids import find_shared_ids
from evalqc.extract.reshaping.stray_dates import mend_stray_dates
from evalqc.extract.rows.fields import is_declared_categorical
from evalqc.extract.rows.layout import Field, Layout, is_own_site
from evalqc.extract.rows.records import Account, Records
from evalqc.extract.values import cells, identifiers, notations
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.days import Days, derive_ages, read_days
from evalqc.extract.values.sides import read_sides
from evalqc.study.parts import in_parallel
from evalqc.study.settings import Study
from evalqc.study.settings.sections import Validation
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX, DATA_SCHEMAS, MISPLACED_ID


class LongTable:
    """`selected` says, for each record and each of the layout's series, whether it gives a measurement."""

    def __init__(self, records: Records, selected: Mask, layout: Layout, study: Study, account: Account) -> None:
        self.records, self.selected, self.layout, self.study, self.account = records, selected, layout, study, account
        self.notes, self.has_settings = account.notes, not records.are_of_frame
        self.row = np.repeat(np.arange(len(records), dtype=np.int32), selected.sum(axis=1))
        self.series = np.broadcast_to(np.arange(selected.shape[1], dtype=np.int32), selected.shape)[selected]
        self.ids = (
            identifiers.compose([records.fields[part] for part in layout.participant]) if layout.participant else None
        )
        self.participants = _row_names(records) if self.ids is None else self.ids
        self.unreadable: dict[str, Mask] = {}  # by field, for each record

    def build(self) -> pd.DataFrame:
        """The `measurements` table, with the types that it has when read from its file."""
        columns, misplaced = self._staff()
        of_records = self._describe_records(columns)
        spread = in_parallel(lambda column: column[self.row], list(of_records.values()), cells_each=len(self.row))
        columns |= zip(of_records, spread, strict=True)
        columns["side"] = self._sides(of_records["side"])
        columns["value"], status, columns["exposure"] = self._values()
        columns["status"] = cells.from_codes(status, notations.STATUSES)
        outcomes = list(self.study.outcomes)
        of_series = np.array([outcomes.index(one.outcome) for one in self.layout.series], np.int32)
        columns["outcome"] = cells.from_codes(of_series[self.series], outcomes)
        problems = {MISPLACED_ID: misplaced, "value": (status == notations.MEASURED) & np.isnan(columns["value"])}
        problems |= {name: bad[self.row] for name, bad in self.unreadable.items() if bad.any()}
        columns["unreadable"] = _first_of(problems)
        covariates = {COVARIATE_PREFIX + name: field for name, field in self.layout.covariates.items()}
        columns |= {name: columns["side"] for name, field in covariates.items() if field is None}
        return pd.DataFrame(
            {name: columns[name] for name in (*DATA_SCHEMAS["measurements"].names, *covariates)}, copy=False
        )

    def _staff(self) -> tuple[dict[str, Any], Mask]:
        """Evaluator, device and site, which may differ between a record's outcomes; and where an id is misplaced."""
        series, columns = self.layout.series, dict[str, Any]()
        fields: dict[str, Sequence[Field | None]] = {
            "evaluator": [one.evaluator for one in series],
            "device": [one.device for one in series],
            "site": [self.layout.roles.get("site")] * len(series),
        }
        misplaced = np.zeros(len(self.row), bool)
        for role, of_series in fields.items():
            if not any(of_series):
                columns[role] = cells.blank(len(self.row))
                continue
            distinct, size = list(dict.fromkeys(of_series)), len(self.records)
            stacked = cells.concatenate(
                [self.records.fields[field] if field else cells.blank(size) for field in distinct]
            )
            ids = None if self.ids is None else self.ids[np.tile(np.arange(size), len(distinct))]
            place = "Column " + " or ".join(f"`{field.column}`" for field in distinct if field)
            aliases = getattr(self.study.columns, f"{role}_aliases") if self.has_settings else None
            read = staff.read_staff(role, place, stacked, ids, aliases, self.notes)
            at = self.row
            if len(distinct) > 1:
                at = np.array([distinct.index(field) * size for field in of_series])[self.series] + self.row
            columns[role] = read.ids[at]
            if read.misplaced.any():
                misplaced |= read.misplaced[at]
            if role == "evaluator":
                columns["unknown"] = _first_of({role: read.unknown})[at]
        if "site" in self.layout.roles:
            columns["site"] = staff.fill_sites(columns["site"], columns["evaluator"], self.notes)
        elif self.study.columns.site and is_own_site(self.study):
            self.notes.append(staff.OWN_SITE)
        return columns, misplaced

    def _describe_records(self, of_measurements: dict[str, Any]) -> dict[str, Any]:
        """What all the measurements of a record share. `of_measurements` has their staff."""
        records, roles = self.records, self.layout.roles
        given = {role: records.fields[field] for role, field in roles.items()}
        nothing = cells.blank(len(records))
        columns = {"source_file": records.files, "source_row": records.row_numbers, "participant": self.participants}
        columns["batch"] = staff.read_batches(given["batch"]) if "batch" in given else nothing
        days = self._days(given.get("date"), of_measurements["evaluator"])
        columns["date"], columns["partial_date"], self.unreadable["date"] = days.whole, days.partial, days.unreadable
        # A date that is not known could be any day since the earliest.
        columns["partial_date"][days.unknown] = np.datetime64(self.study.validation.earliest_date)
        columns["occasion"] = _occasions(records, self.layout.occasions)
        columns["side"] = nothing
        if "side" in given and not self.has_settings:  # a caller gets back the names that they gave
            columns["side"] = identifiers.merge_spellings(given["side"], {})[0]
        elif "side" in given:
            aliases, only_ears = self.study.columns.side_aliases, self.study.preset.side is not None
            columns["side"], self.unreadable["side"] = read_sides(
                roles["side"].column, given["side"], aliases, self.notes, only_ears=only_ears
            )
        covariates = {}
        for name, field in self.layout.covariates.items():
            if field is not None:
                column = records.fields[field]
                read = derive_ages(column, days) if field.role == "birth_date" else self._covariate(name, column)
                covariates[name], self.unreadable[COVARIATE_PREFIX + name] = read
        if self.study.columns.birth_date and not any(
            f and f.role == "birth_date" for f in self.layout.covariates.values()
        ):
            self.notes.append("`birth_date` is set, but is not used until `age` is among the covariates.")
        self._remark_on_shared_ids(days.first if "date" in given else None, of_measurements["site"], covariates)
        return columns | {COVARIATE_PREFIX + name: column for name, column in covariates.items()}

    def _days(self, column: Any, evaluators: Cells) -> Days:
        if column is None:
            return read_days(np.full(len(self.records), "NaT", "datetime64[ms]"))
        days = read_days(column)
        for rows, lack in (
            (days.length, "a date without its day or month"),
            (days.unknown, "a missing code for a date"),
        ):
            if count := np.count_nonzero(rows):
                self.notes.append(f"{count:,} row(s) have {lack}. They are used, except where the day matters.")
        earliest = self.study.validation.earliest_date
        if earliest != Validation().earliest_date:  # the study has said which dates are possible
            return days
        days, note = mend_stray_dates(days, self._of_records(evaluators), earliest)
        if note:
            setting = " If the dates are right, set `earliest_date` under [validation] to the study's first day."
            self.notes.append(note + setting * self.has_settings)
        return days

    def _of_records(self, column: Cells) -> Cells:
        """What each record's first measurement has."""
        return column[np.searchsorted(self.row, np.arange(len(self.records), dtype=np.int32))]

    def _covariate(self, name: str, column: Cells) -> tuple[Any, Mask]:
        kind: Kind = "choices" if name in self.account.choice_columns else "any"
        kind = "declared" if is_declared_categorical(name, self.study) else kind
        covariate, unreadable = (
            read_covariate(name, column, self.participants, self.notes, kind)
            if self.has_settings
            else (column, np.zeros(len(column), bool))
        )
        if isinstance(covariate, np.ndarray):
            self.notes += remark_on_wild(
                name, covariate, self.participants.codes, self.records.locate, has_settings=self.has_settings
            )
        return covariate, unreadable

    def _remark_on_shared_ids(self, days: Any, sites: Cells, covariates: dict[str, Any]) -> None:
        if self.ids is None:
            return
        of_records = self._of_records(sites) if "site" in self.layout.roles else None
        if seen := find_shared_ids(self.ids, days, of_records, covariates):
            parts = ", ".join(f'"{part.column}"' for part in self.layout.participant)
            site = self.study.columns.site or "SITE COLUMN"
            setting = f'set participant = ["{site}", {parts}] under [columns]'
            remedy = setting if self.has_settings else "give a column that joins site and id"
            self.notes.append(f"{seen} If each site numbers its own participants, {remedy}.")

    def _sides(self, of_records: Cells) -> Cells:
        """The side that the study file gives a column or, failing that, the side that the row names."""
        if not any(one.side for one in self.layout.series):
            return of_records[self.row]
        of_series = cells.from_texts([one.side for one in self.layout.series])
        if "side" not in self.layout.roles:
            return of_series[self.series]
        both = cells.concatenate([of_series, of_records])
        return both[np.where(of_series.codes[self.series] >= 0, self.series, len(of_series) + self.row)]

    def _values(self) -> tuple[Floats, NDArray[np.int8], Floats]:
        """Each measurement's number, status and exposure."""
        numbers, status = np.empty(len(self.row)), np.empty(len(self.row), np.int8)
        exposures, per_record = np.full(len(self.row), np.nan), self.selected.sum(axis=1)
        next_place = np.cumsum(per_record) - per_record
        for outcome in self.study.outcomes:
            values, places, read = self.study.values_of(outcome), [], []
            series = {at: one for at, one in enumerate(self.layout.series) if one.outcome == outcome}
            for position, one in series.items():
                rows = np.flatnonzero(self.selected[:, position])
                places.append(next_place[rows])
                next_place[rows] += 1
                read.append(notations.read_values(self.records.fields[one.value][rows], values))
            at = np.concatenate(places)
            own_numbers, own_status = (np.concatenate(parts) for parts in zip(*read, strict=True))
            rows = self.row[at]
            companion_cells = {role: self.records.fields[field][rows] for role, field in one.companions.items()}
            self._finish_values(outcome, own_numbers, own_status, rows, companion_cells)
            if "exposure" in companion_cells:
                own_exposures = companions.numbers_in(companion_cells["exposure"])
                self.notes += companions.blank_impossible_exposures(own_exposures, own_numbers, own_status)
                exposures[at] = own_exposures
            numbers[at], status[at] = own_numbers, own_status
        return numbers, status, exposures

    def _finish_values(
        self,
        outcome: str,
        numbers: Floats,
        status: NDArray[np.int8],
        rows: NDArray[np.int32],
        companion_cells: dict[str, Cells],
    ) -> None:
        """From one outcome's cells as they were read to its values."""
        place, values = f"Outcome `{outcome}`", self.study.values_of(outcome)
        if "since" in companion_cells:
            companions.subtract_starts(companion_cells["since"], numbers, status, values)
        if "qualifier" in companion_cells:
            self.notes += companions.mark_censored(place, companion_cells["qualifier"], numbers, status, values)
        factors = (
            companions.factors_of(companion_cells["unit_column"], values) if "unit_column" in companion_cells else None
        )
        settings = values if self.has_settings else None
        # A code such as 999 is known only before it is converted, and among the results in its own unit.
        for own in [slice(None)] if factors is None else [factors == factor for factor in np.unique(factors)]:
            own_numbers, own_status, holders = numbers[own], status[own], self.participants.codes[rows[own]]
            self.notes += remove_likely_codes(
                place, own_numbers, own_status, settings, holders, self._locator(rows[own])
            )
            numbers[own], status[own] = own_numbers, own_status
        if factors is not None:
            self.notes += companions.convert_units(place, factors, numbers, status)
        if censored := replace_censored(place, numbers, status, values):
            self.notes.append(f"{censored}; `censored` sets this." if settings else f"{censored}.")
        self.account.count_no_responses(status, values)

    def _locator(self, rows: NDArray[np.int32]) -> Callable[[int], str]:
        return lambda position: self.records.locate(int(rows[position]))


def _row_names(records: Records) -> Cells:
    if records.are_of_frame:  # they are never shown
        return pd.Categorical.from_codes(records.row_numbers, pd.RangeIndex(len(records)), validate=False)
    names = "row " + pd.Series(records.row_numbers).astype("str")
    if len(records.files.categories) > 1:
        names += " of " + pd.Series(records.files).astype("str")
    return cells.from_arrow(pa.array(names, pa.large_string()))


def _occasions(records: Records, fields: Sequence[Field]) -> Cells:
    if not fields:
        return cells.blank(len(records))
    groups = records.groups(fields)
    examples = np.unique(groups, return_index=True)[1]
    parts = [np.asarray(records.fields[field][examples], dtype=object) for field in fields]
    names = [
        " / ".join(part.lstrip("\0") if isinstance(part, str) else "" for part in group).rstrip(" /")
        for group in zip(*parts, strict=True)
    ]
    return cells.from_texts(names)[groups]


def _first_of(problems: dict[str, Mask]) -> Cells:
    codes = np.full(len(next(iter(problems.values()))), -1, np.int16)
    found = {name: bad for name, bad in problems.items() if bad.any()}
    for code, bad in reversed(list(enumerate(found.values()))):
        codes[bad] = code
    return cells.from_codes(codes, list(found))
