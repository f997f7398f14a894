"""Undo one file's own conventions (labels, missing codes, decimal mark, date order), so that files can be combined."""

import re
from collections.abc import Iterable
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evalqc.detect.terms import parse_term
from evalqc.errors import InputError
from evalqc.extract.formats import Request, Table
from evalqc.extract.names import header_key, some_of
from evalqc.extract.rows.filters import BLANK, filter_key
from evalqc.extract.rows.layout import Field, Layout
from evalqc.extract.rows.records import Account, Records
from evalqc.extract.values import cells, durations, identifiers, notations, numerals
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.dates import ORDER_NAMES, in_zone, parse_dates, parse_partial_date
from evalqc.extract.values.days import CENTURY_UNKNOWN, compose_dates
from evalqc.extract.values.wild_values import is_code_like
from evalqc.study.settings import Study
from evalqc.study.settings.outcomes import OutcomeValues

_STRAY_SHARE = 0.05  # of a labelled column's rows may have no label, and it is still a set of choices


def is_declared_categorical(name: str, study: Study) -> bool:
    return header_key(name) in map(header_key, study.columns.categorical)


class FieldReader:
    def __init__(self, table: Table, request: Request, study: Study, layout: Layout, account: Account) -> None:
        self.table, self.request, self.study, self.layout, self.account = table, request, study, layout, account
        self.notes = account.notes

    def read(self, fields: Iterable[Field]) -> Records:
        rows = self.table.row_numbers
        records = Records(
            {field: self._read(field) for field in fields}, cells.repeated(self.request.name, len(rows)), rows
        )
        if self.table.misshapen:
            # The cells of such a row are in unknown columns: a participant's id may stand where the evaluator's should.
            for field, column in records.fields.items():
                column = column.add_categories([notations.UNREADABLE_CELL]) if field.role == "value" else column.copy()
                column[self.table.misshapen] = notations.UNREADABLE_CELL if field.role == "value" else np.nan
                records.fields[field] = cells.without_unused(column)
        return records

    def _read(self, field: Field) -> Cells:
        name = field.column
        if field.role == "value":
            return self._values(field)
        if field.role == "evaluator":
            return self._evaluators(name)
        column = self._without_missing_codes(name)
        if self.layout.month_and_day and field == self.layout.roles["date"]:
            return self._dates(self._year_month_and_day(name), field)
        if field.role in ("date", "birth_date"):
            return self._dates(column, field)
        if field.role == "where":
            return self._as_filter_keys(column, name)
        if field.role == "covariate":
            return self._covariate(column, name)
        if field.role == "since":
            return self._moments(column, name)
        if field.role in ("qualifier", "unit_column"):
            return self._labelled(column, name)
        if field.role == "exposure":
            return self._numbers(self._without_declared_codes(column, name), name, ())
        return identifiers.tidy(column if field.role in ("participant", "join") else self._labelled(column, name))

    def _values(self, field: Field) -> Cells:
        outcomes = dict.fromkeys(series.outcome for series in self.layout.series if series.value == field)
        settings = [self.study.values_of(outcome) for outcome in outcomes]
        units = tuple(dict.fromkeys(unit for values in settings for unit in notations.units_of(values)))
        column = self._mark_declared_cells(field.column, settings)
        if any(self.study.settings_of(outcome).since for outcome in outcomes):
            return self._moments(column, field.column)
        return self._numbers(self._durations(column, field.column, settings), field.column, units)

    def _durations(self, column: Cells, name: str, settings: list[OutcomeValues]) -> Cells:
        """Lengths of time as numbers, if the outcome's unit is one of time or most cells are written so."""
        unit, *others = {values.unit for values in settings}
        words = column.categories[np.isnan(numerals.to_floats(column.categories))].tolist()
        if others or (unit and not durations.seconds_in(unit)):
            return column
        read = {text: repr(length) for text in words if (length := durations.read_duration(text, unit)) is not None}
        if not read:
            return column
        if not unit:
            rows = cells.counts(column)
            if 2 * rows[column.categories.isin(read)].sum() <= rows.sum():
                return column
            self.notes.append(f"Column `{name}` holds lengths of time, which were read as minutes; `unit` sets this.")
        return cells.rewrite(column, lambda text: read.get(text, text))

    def _moments(self, column: Cells, name: str) -> Cells:
        """Times as seconds. A bare number is no time, and must not pass for one."""
        texts, place = cells.spellings(column), f"Column `{name}` of {self.request.name}"
        moments = durations.read_moments(texts, self.request.options.date_format, place)
        is_blank = notations.is_code(column, self.study.values.missing) | (column.categories == notations.MISSING_CELL)
        return cells.respell(
            column,
            [
                None if blank or notations.is_empty(text) else repr(moment) if moment else notations.UNREADABLE_CELL
                for text, moment, blank in zip(texts, moments, is_blank, strict=True)
            ],
        )

    def _mark_declared_cells(self, name: str, settings: list[OutcomeValues]) -> Cells:
        """Mark the values that the file itself declares missing, or labels with a known notation."""
        column = self.table.columns[name]
        meanings = dict.fromkeys(self.table.missing_codes.get(name, ()), notations.MISSING_CELL)
        marks = {notations.NO_RESPONSE: notations.NO_RESPONSE_CELL, notations.DECLARED_MISSING: notations.MISSING_CELL}
        is_yes_no = all(values.kind == "yes-no" for values in settings)
        for code, label in self.table.labels.get(name, {}).items():
            if (status := notations.status_of_word(label, settings[0])) in marks:
                meanings[code] = marks[status]
            elif notations.is_unknown(label):
                meanings[code] = notations.MISSING_CELL
            elif is_yes_no and notations.answer(label) is not None:
                meanings[code] = label
        if not meanings:
            return column
        declared = [
            code for values in settings for code in (*values.no_response, *values.missing, *values.yes, *values.no)
        ]
        for code in column.categories[notations.is_code(column, declared)]:
            meanings.pop(code, None)  # the study file has the last word
        return cells.rewrite(column, lambda text: meanings.get(text, text))

    def _evaluators(self, name: str) -> Cells:
        """A missing code says that nobody knows who measured, which a blank does not."""
        column, codes = self.table.columns[name], self.table.missing_codes.get(name, ())
        ids = identifiers.tidy(self._labelled(self._without_missing_codes(name), name))
        declared = cells.per_row(column, column.categories.isin(codes), False)
        if declared.any():
            ids = ids.add_categories([notations.MISSING_CELL])
            ids[declared] = notations.MISSING_CELL
        return ids

    def _without_missing_codes(self, name: str) -> Cells:
        column = self.table.columns[name]
        return cells.without(column, column.categories.isin(self.table.missing_codes.get(name, ())))

    def _labelled(self, column: Cells, name: str) -> Cells:
        labels = self.table.labels.get(name)
        if not labels:
            return column
        # Two codes with one label, such as two evaluators of the same name, must stay two.
        shared = pd.Series(labels).duplicated(keep=False)
        names = {code: f"{label} ({code})" if shared[code] else label for code, label in labels.items()}
        return cells.rewrite(column, lambda text: names.get(text, text))

    def _codes_of(self, name: str) -> list[float | str]:
        declared = self.study.values.covariate_missing
        return [code for key in declared if header_key(key) == header_key(name) for code in declared[key]]

    def _without_declared_codes(self, column: Cells, name: str) -> Cells:
        codes = self._codes_of(name)
        return cells.without(column, notations.is_code(column, codes)) if codes else column

    def _covariate(self, column: Cells, name: str) -> Cells:
        column = self._without_declared_codes(column, name)
        if is_declared_categorical(name, self.study):
            return identifiers.tidy(self._labelled(column, name))
        if labels := self.table.labels.get(name):
            column = self._choices_or_numbers(column, name, labels)
        return self._numbers(column, name, notations.units_of(self.study.values))

    def _choices_or_numbers(self, column: Cells, name: str, labels: dict[str, str]) -> Cells:
        """Labels on (nearly) every value make a set of choices. On a few, they mark a number's codes or its ends."""
        texts, rows = column.categories, cells.counts(column)
        numbers, unlabelled = numerals.to_floats(texts), ~texts.isin(labels)
        has_numbered_choices = not np.isnan(numerals.to_floats(list(labels))).any()
        is_code = unlabelled & np.array(
            [
                has_numbered_choices or notations.is_unknown(text) if np.isnan(number) else is_code_like(number)
                for text, number in zip(texts, numbers, strict=True)
            ],
            bool,
        )
        strays = rows[unlabelled & ~is_code].sum()
        is_choice_field = name in self.table.choice_columns and not self._has_power(name)
        labelled = rows[~unlabelled].sum()
        if not is_choice_field and (strays > _STRAY_SHARE * labelled or not labelled):
            return cells.without(column, np.array([notations.is_unknown(labels.get(text, "")) for text in texts], bool))
        if rows[is_code].sum():
            self.notes.append(
                f"Covariate `{name}`: {rows[is_code].sum():,} row(s) hold a code with no label, read as blank."
            )
        if strays:
            self.notes.append(f"Covariate `{name}`: {strays:,} row(s) hold a value with no label, kept as it is.")
        if is_choice_field or np.isnan(numerals.to_floats(list(labels.values()))).all():
            self.account.choice_columns.add(name)
        return self._labelled(cells.without(column, is_code), name)

    def _has_power(self, name: str) -> bool:
        factors = (factor for term in self.study.columns.terms for factor in parse_term(term, self.layout.covariates))
        return any(factor.name == name and factor.power > 1 for factor in factors)

    def _as_filter_keys(self, column: Cells, name: str) -> Cells:
        """Each cell as what `where` compares; a labelled value matches by its code or its label."""
        labels = self.table.labels.get(name, {})
        sought = {key for one in self.layout.filters if one.column == name for key in one.keys}

        def compared(text: str) -> str:
            keys = [filter_key(spelling, name, self.study) for spelling in (text, labels.get(text, text))]
            return next((key for key in keys if key in sought), BLANK if notations.is_empty(text) else keys[1])

        return cells.rewrite(column, compared)

    def _year_month_and_day(self, year: str) -> Cells:
        names = [year, *(part.column for part in self.layout.month_and_day)]
        if not self.table.columns.keys() >= set(names):
            raise InputError(f"{some_of(names)} make one date, so they must be in one table. Export them together.")
        return compose_dates(*(self._without_declared_codes(self._without_missing_codes(name), name) for name in names))

    def _dates(self, column: Cells, field: Field) -> Cells:
        texts, place = cells.spellings(column), f"Column `{field.column}` of {self.request.name}"
        zone = self.study.schedule.timezone
        if (
            zone != "UTC"
            and field.role == "date"
            and (local := [in_zone(text, ZoneInfo(zone)) for text in texts]) != texts
        ):
            texts = local
            self.notes.append(f"{place} has times in UTC, which were read as days in {zone}, the study's time zone.")
        codes, date_format = (
            [*self.study.values.missing, *self._codes_of(field.column)],
            self.request.options.date_format,
        )
        is_code = notations.is_code(column, codes)
        days, order = parse_dates(
            ["" if code else text for text, code in zip(texts, is_code, strict=True)], date_format, place
        )
        # A workbook or a database spells the code's day in its own way.
        coded_days, _ = parse_dates(
            [code for code in codes if isinstance(code, str)], date_format or order or "DMY", place
        )
        if order:
            self.notes.append(f"{place} was read {ORDER_NAMES[order]}; `date_format` sets the order.")
        spelled: list[str | None] = []
        for text, day, code in zip(texts, days, is_code, strict=True):
            if code or (day and day in coded_days):
                spelled.append(notations.MISSING_CELL)
            elif day:
                is_short = field.role == "birth_date" and not re.search(r"\d{4}", text)
                spelled.append(day.isoformat() + CENTURY_UNKNOWN * is_short)
            else:
                spelled.append(
                    None if notations.is_empty(text) else parse_partial_date(text) or notations.UNREADABLE_CELL
                )
        if spelled.count(notations.UNREADABLE_CELL) > len(spelled) / 2:
            self.notes.append(
                f"{place} is mostly not in a known date form. Set `date_format` under {self.request.section}: "
                '"sas" for SAS or Stata day counts, "excel" for Excel\'s, or a pattern such as "%d/%m/%Y".'
            )
        dates = cells.respell(column, spelled)
        if "" in self._codes_of(field.column):
            dates = dates.set_categories(dates.categories.union([notations.MISSING_CELL])).fillna(
                notations.MISSING_CELL
            )
        return dates

    def _numbers(self, column: Cells, name: str, units: tuple[str, ...]) -> Cells:
        if numerals.has_only_whole_numbers(column):
            return column
        declared = self.request.options.decimal
        # In a workbook 3.163 is a stored fraction, unless the column was typed as text, as 3.476,4 shows.
        is_typed = self.table.delimiter is None and not column.categories.str.contains(r"\d\.\d{3},\d").any()
        mark = declared or self._decimal_mark(column, name, units)
        if not declared and (fractions := numerals.fractions_by_size(column, mark, units, points_are_decimal=is_typed)):
            other = "." if mark == "," else ","
            rows = cells.counts(column)[column.categories.isin(fractions)].sum()
            self.notes.append(
                f"Column `{name}` of {self.request.name} has {rows:,} cell(s) like 1{other}234 among numbers like "
                f"1{mark}234. They were read as fractions, since as thousands they would be 1,000 times the rest; "
                "`decimal` sets the decimal mark."
            )
            column = cells.rewrite(column, lambda text: fractions.get(text, text))
        return numerals.respell_numbers(column, mark, units, points_are_decimal=is_typed)

    def _decimal_mark(self, column: Cells, name: str, units: tuple[str, ...]) -> str:
        """Whether 1,234 or 1.234 is a fraction, going by the column's other cells, then the file's other numbers."""
        marks = numerals.marks_in([column], units)
        ambiguous = set() if len(marks) == 1 else numerals.ambiguous_marks(column, units)
        if not ambiguous:
            return "," if marks == {","} else "."
        numeric = (field.column for field in self.layout.fields if field.role in ("value", "covariate"))
        others = [self.table.columns[other] for other in numeric if other in self.table.columns]
        marks = marks or numerals.marks_in(others, units)
        if len(marks) != 1:
            marks = ambiguous & {"," if self.table.delimiter == ";" else "."} if len(ambiguous) == 1 else set()
        if not marks:
            raise InputError(
                f"Column `{name}` of {self.request.name} has numbers like 1{min(ambiguous)}234, which could be "
                f'fractions or thousands. Set decimal = "." or decimal = "," under {self.request.section}.'
            )
        if marks != {"."} or ambiguous != {"."}:
            self.notes.append(
                f'Column `{name}` of {self.request.name} was read with "{min(marks)}" as the decimal mark; '
                "`decimal` sets it."
            )
        return min(marks)
