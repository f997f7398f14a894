"""The rows to which `impact` fits its model: one for each visit and side, with the columns that were asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Mask, combined
from evalqc.detect.association import line_up
from evalqc.detect.design import RARE, compact_codes
from evalqc.detect.terms import columns_in
from evalqc.errors import InputError, MissingColumnsError, SettingsError
from evalqc.expectations.blanks import complete_covariates
from evalqc.extract.measurements import Ingested, read_measurements
from evalqc.extract.names import header_key
from evalqc.extract.rows.layout import lay_out
from evalqc.extract.sources import Source
from evalqc.followup.exports.affected import Exporter
from evalqc.study.settings import Study
from evalqc.study.settings.extract import Join, id_columns
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX
from evalqc.study.words import counted
from evalqc.tasks.analysis.run_extract import RunExtract

_VISIT = ["participant", "date", "partial_date", "occasion", "side"]
_MOST_CATEGORIES = 20
_LIKE_CODES = 10  # different whole numbers
_FEW = 20  # participants in a group, below which a sandwich's interval is too narrow


@dataclass(frozen=True, kw_only=True)
class ModelRequest:
    effect_of: str
    outcomes: Sequence[str] = ()
    covariates: Sequence[str] = ()  # beyond the study's
    categorical: Sequence[str] = ()
    join: Path | None = None
    join_id: str | None = None  # the joined file's column of participants, if it has another name


@dataclass(frozen=True)
class ModelRows:
    rows: pd.DataFrame  # like measurements; `value` is the outcomes' mean, and `evaluator` a code for who measured them
    row_of: Codes  # for each of the run's measurements; -1 if it is in no row
    effect: str
    covariates: list[str]
    notes: list[str]


def read_model_rows(
    study: Study, run: RunExtract, exporter: Exporter, request: ModelRequest, outcomes: Sequence[str]
) -> ModelRows:
    effect, notes = request.effect_of, list[str]()
    terms = _choose_covariates(study, request, notes)
    _check_effect_is_free(effect, run.settings, outcomes, notes)
    ingested, stored = _read_with(study, run, request, [*terms, effect]), exporter.measurements
    if not np.array_equal(ingested.measurements["source_row"], stored["source_row"]):
        raise run.read_differently()
    notes += [note for note in ingested.notes if note not in run.manifest.notes]
    covariates = ingested.measurements.filter(regex=f"^{COVARIATE_PREFIX}")
    if COVARIATE_PREFIX + effect not in covariates:
        raise SettingsError(f"The effect should be that of one column, and `{effect}` is a power or a product.")
    measurements = pd.concat([stored.drop(columns=stored.filter(regex=f"^{COVARIATE_PREFIX}")), covariates], axis=1)

    is_wanted = exporter.is_usable & measurements["outcome"].isin(outcomes).to_numpy()
    places = _line_up(measurements, is_wanted, run.settings, outcomes, notes)
    rows = measurements.take(places[:, 0]).reset_index(drop=True)
    evaluators = compact_codes(measurements["evaluator"])[places]
    rows = rows.assign(value=measurements["value"].to_numpy()[places].mean(axis=1), evaluator=combined(*evaluators.T))

    is_kept = np.ones(len(rows), bool)
    for name in [COVARIATE_PREFIX + effect, *([] if study.validation.keep_blank_covariates else covariates)]:
        if lacking := int((is_kept & rows[name].isna()).sum()):
            notes.append(f"Not used: {counted(lacking, 'measurement')} without {name.removeprefix(COVARIATE_PREFIX)}.")
            is_kept &= rows[name].notna().to_numpy()
    is_kept[is_kept] = _check_effect_varies(rows[is_kept], effect, notes)
    row_of = np.full(len(measurements), -1, dtype=np.intp)
    row_of[places[is_kept]] = np.arange(is_kept.sum())[:, None]
    return ModelRows(complete_covariates(rows[is_kept].reset_index(drop=True)), row_of, effect, terms, notes)


def _choose_covariates(study: Study, request: ModelRequest, notes: list[str]) -> list[str]:
    """Each once, and none that holds the effect's column."""
    asked: dict[str, str] = {}
    for term in (*study.columns.terms, *request.covariates):
        asked.setdefault(header_key(term), term)
    effect = header_key(request.effect_of)
    asked.pop(effect, None)
    with_effect = [term for term in asked.values() if effect in map(header_key, columns_in([term], ()))]
    notes += [f"The covariate {term} is not in the model, so that the effect is one number." for term in with_effect]
    return [term for term in asked.values() if term not in with_effect]


def _check_effect_is_free(effect: str, settings: Study, outcomes: Sequence[str], notes: list[str]) -> None:
    layout, key = lay_out(settings, ()), header_key(effect)
    if not key:
        raise SettingsError("Name the column whose effect is wanted.")
    if [header_key(field.column) for field in layout.participant] == [key]:
        raise SettingsError(f"`{effect}` is the participant's id, which has no effect. Name another column.")
    for series in layout.series:
        if header_key(series.evaluator.column) == key:
            raise _same_as_evaluator(effect)
        if header_key(series.value.column) == key:
            if series.outcome in outcomes:
                raise SettingsError(f"`{effect}` is part of the outcome. Name another column, or another outcome.")
            notes.append(f"`{effect}` is itself an outcome of the study. Faults in it are not allowed for.")


def _same_as_evaluator(effect: str) -> SettingsError:
    return SettingsError(
        f"`{effect}` is the same as the evaluator, so its effect cannot be told from theirs. Name another column."
    )


def _read_with(study: Study, run: RunExtract, request: ModelRequest, terms: Sequence[str]) -> Ingested:
    """The run's extract, read as if the study file had these covariates."""
    then = run.settings
    used = set(map(header_key, columns_in(terms, terms))) | set(map(header_key, columns_in(terms, ())))
    if stray := [name for name in request.categorical if header_key(name) not in used]:
        raise SettingsError(f"`{stray[0]}` is called categorical, but is not in the model. Add it to the covariates.")
    categorical = (*study.columns.categorical, *request.categorical)
    codes = {  # an outcome's codes are no numbers, also where it explains another outcome
        series.value.column: (*(values := then.values_of(series.outcome)).missing, *values.no_response)
        for series in lay_out(then, ()).series
    }
    joins = [*then.extract.joins.values(), *([_join_of(request, then)] if request.join else [])]
    sections = {
        "columns": {"covariates": tuple(terms), "measurement_covariates": (), "categorical": categorical},
        "values": {"covariate_missing": codes | study.values.covariate_missing},
        "extract": {"join": tuple(joins)},
    }
    settings = then.model_copy(
        update={name: getattr(then, name).model_copy(update=own) for name, own in sections.items()}
    )
    joined = [Source(list(settings.extract.joins)[-1], request.join.name, request.join, None)] if request.join else []
    try:
        try:
            return read_measurements([*run.kept, *joined], settings)
        except MissingColumnsError:
            with run.with_every_column() as sources:
                return read_measurements([*sources, *joined], settings)
    except MissingColumnsError as error:
        remedy = "Correct the name, or join a file that has it. If it is new in the extract, run the check first."
        if request.join and set(error.columns) & set(id_columns(request.join_id or then.columns.participant)):
            remedy = "Say which of its columns holds the participant's id, with --join-id."
        raise SettingsError(f"{error.lack} {remedy}") from None


def _join_of(request: ModelRequest, settings: Study) -> Join:
    if not settings.columns.participant:
        raise SettingsError(
            "A file is joined on the participant. Set `participant` under [columns], and run the check."
        )
    if not (request.join and request.join.is_file()):
        raise SettingsError(f"There is no file {request.join} to join. Check the path.")
    return Join(path=str(request.join), participant=request.join_id)


def _line_up(
    measurements: pd.DataFrame, is_wanted: Mask, settings: Study, outcomes: Sequence[str], notes: list[str]
) -> Codes:
    """(rows, outcomes): the measurements that each row averages. A mean of fewer outcomes would be another quantity."""
    wanted, positions = measurements[is_wanted], np.flatnonzero(is_wanted)
    if wanted.empty:
        raise InputError("The run has no usable measurement of that outcome. Name another.")
    is_long = any(settings.settings_of(name).where for name in outcomes)
    keys = [*_VISIT, *wanted.filter(regex=f"^{COVARIATE_PREFIX}")] if is_long else ["source_file", "source_row", "side"]
    visit = wanted.groupby(keys, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    places = line_up(visit, wanted["outcome"].cat.set_categories(outcomes).cat.codes.to_numpy(np.intp), len(outcomes))
    if not len(places):
        raise InputError("No visit has all these outcomes on one side, so none can be averaged. Name fewer outcomes.")
    if incomplete := visit.max() + 1 - len(np.unique(visit[places[:, 0]])):
        notes.append(f"Not used: {counted(int(incomplete), 'measurement')} with only some of the outcomes to average.")
    return positions[places]


def _check_effect_varies(rows: pd.DataFrame, effect: str, notes: list[str]) -> Mask:
    """Returns the rows to keep: the estimate for a category of one or two participants would give their values away."""
    column = rows[COVARIATE_PREFIX + effect]
    distinct = column.nunique()
    if distinct < 2:
        state = "has the same value in" if distinct else "is blank in"
        raise InputError(f"`{effect}` {state} every row that could be used, so it has no effect. Name another column.")
    if distinct == rows["evaluator"].nunique() == len(rows[["evaluator", column.name]].drop_duplicates()):
        raise _same_as_evaluator(effect)
    is_grouped = distinct == 2 or not pd.api.types.is_numeric_dtype(column)
    if is_grouped and distinct > _MOST_CATEGORIES:
        raise InputError(f"`{effect}` has {distinct:,} categories. Group them into {_MOST_CATEGORIES} or fewer.")
    if not is_grouped and distinct <= _LIKE_CODES and (column % 1 == 0).all():
        notes.append(f"`{effect}` was taken as a number. If its {distinct} values are codes, call it categorical.")
    groups = column if is_grouped else np.zeros(len(rows))
    sizes = rows["participant"].groupby(groups, observed=True).transform("nunique")
    is_kept: Mask = (sizes >= RARE).to_numpy()
    if column[is_kept].nunique() < 2:
        raise InputError(f"`{effect}` differs in fewer than {RARE} participants, which is too few for an estimate.")
    if rare := int((~is_kept).sum()):
        notes.append(f"Not used: {counted(rare, 'measurement')} in categories of fewer than {RARE} participants.")
    if (fewest := sizes[is_kept].min()) < _FEW:
        notes.append(f"An estimate rests on only {fewest} participants, so its interval is likely to be too narrow.")
    return is_kept
