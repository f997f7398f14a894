"""Read, screen, fit, judge: the one way from an extract to a verdict.

The flow takes these a step at a time, storing what each returns. The dry run, `detect`, `backtest`, `simulate`,
`replay` and the API take them in memory.
"""

import dataclasses
import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from evalqc.detect.dataset import Dataset, chosen_rows
from evalqc.detect.descriptions.tables import describe_dataset
from evalqc.detect.options import Options, Scale
from evalqc.detect.paper.fitting import fit_study
from evalqc.detect.results import Results
from evalqc.errors import ValidationStoppedError
from evalqc.expectations import screening
from evalqc.expectations.blanks import complete_covariates
from evalqc.expectations.demands import is_among
from evalqc.expectations.screening import AFTER_AS_OF, BEFORE_FIX, USABLE, Checker, Screening, check_plainly
from evalqc.extract.frames.source import FrameSource
from evalqc.extract.measurements import Ingested, fetched, load, read_measurements
from evalqc.extract.values import cells
from evalqc.extract.whole_table import WholeTable, read_whole_table
from evalqc.followup.repairs import made_before, repairs_in_force
from evalqc.study.settings import Study
from evalqc.study.store.artifacts import Tables, conform, empty_table, read_table
from evalqc.study.store.artifacts.controls import LOG_SCHEMAS
from evalqc.study.store.folder import ERASED_FILE, Store
from evalqc.study.store.manifest import Manifest
from evalqc.study.store.repairs import Repair
from evalqc.study.store.run import Run
from evalqc.tasks.left_out_columns import with_hints
from evalqc.tasks.store.kept_extracts import kept_sources, load_without_erased

_BOOKKEEPING = ["source_file", "source_row", "unreadable", "partial_date", "unknown"]
_WITHOUT_A_NIGHT = ["date_readable", "date_possible"]


@dataclass(frozen=True)
class Moment:
    """When an analysis is made, and the repairs that had been recorded by then."""

    as_of: dt.date
    today: dt.date
    repairs: Sequence[Repair] = ()

    @classmethod
    def of_run(cls, manifest: Manifest) -> "Moment":
        return cls(manifest.as_of, manifest.today, manifest.fixes)

    @classmethod
    def now(cls, study: Study, as_of: dt.date | None = None, *, with_repairs: bool = True) -> "Moment":
        today = study.schedule.today()
        as_of = as_of or today + dt.timedelta(days=1)  # it is already tomorrow somewhere
        known = with_repairs and Store.exists(study) and not Store.is_foreign(study)
        return cls(as_of, today, repairs_in_force(study, Store.open(study).ledger, as_of) if known else ())


_TIMELESS = Moment(dt.date(9999, 1, 1), dt.date(9999, 1, 1))  # a frame may hold any day


@dataclass(frozen=True)
class Analysis:
    """The pipeline in memory, as far as it was taken."""

    study: Study
    moment: Moment
    ingested: Ingested
    tables: Tables
    stop_reason: str | None

    @property
    def dataset(self) -> Dataset:
        if self.stop_reason:
            raise ValidationStoppedError(self.stop_reason)
        tables, runs = (
            (self.ingested.measurements, self.tables["dispositions"]["disposition"]),
            Store(self.study.store_path).runs,
        )
        return _dataset_of(*tables, list(self.study.outcomes), self.moment, runs)

    def table(self, name: str) -> pd.DataFrame:
        """As a run would have stored it."""
        read = {"measurements": self.ingested.measurements, "extract_columns": self.ingested.extract_columns}
        return (read | self.tables)[name]


def read(study: Study, extract: Path | None = None) -> Ingested:
    """The study's extract as it is now, or the file `extract`."""
    has_erasures = (study.store_path / ERASED_FILE).exists() and not Store.is_foreign(study)
    return (load_without_erased if has_erasures else load)(study, extract)


def read_whole(study: Study, extract: Path | None = None) -> WholeTable:
    """With the columns that the study does not use."""
    with fetched(study, extract) as sources:
        return read_whole_table(sources, study)


def read_whole_kept(study: Study, store: Store, manifest: Manifest) -> WholeTable:
    return read_whole_table(kept_sources(store, manifest), study)


def read_kept(study: Study, store: Store, manifest: Manifest) -> Ingested:
    """The extract that a run kept."""
    return read_measurements(kept_sources(store, manifest), study)


def screen(measurements: pd.DataFrame, study: Study, moment: Moment, check: Checker = check_plainly) -> Screening:
    before_fix = made_before(moment.repairs, measurements, Store(study.store_path).runs) if moment.repairs else None
    return screening.screen(
        measurements, study, as_of=moment.as_of, today=moment.today, before_fix=before_fix, check=check
    )


def fit(dataset: Dataset, options: Options) -> Tables:
    return fit_study(dataset.rows, options)


def judge(dataset: Dataset, options: Options, fits: Tables | None = None) -> Results:
    """Each result is computed when it is first asked for; so is the fit, unless it is given."""
    return Results(dataset, options, lambda: fit(dataset, options) if fits is None else fits)


def screened(study: Study, ingested: Ingested, moment: Moment, check: Checker = check_plainly) -> Analysis:
    result = screen(ingested.measurements, study, moment, check)
    return Analysis(study, moment, ingested, result.tables, result.stop_reason)


def judged(analysis: Analysis, *, nightly: bool) -> Analysis:
    """With the tables of fit and detect, as they would come back from their files."""
    dataset, options = analysis.dataset, options_for(analysis.study, nightly=nightly)
    fits = {name: conform(name, table) for name, table in fit(dataset, options).items()}
    without_log = {name: empty_table(name) for name in LOG_SCHEMAS}  # only a run reads the device log
    tables = without_log | analysis.tables | fits | describe_dataset(dataset, options)
    return dataclasses.replace(analysis, tables=tables | judge(dataset, options, fits).tables())


def explained(analysis: Analysis, read_whole: Callable[[], WholeTable]) -> Analysis:
    """With a hint on each flag that a left-out column explains."""
    flags = with_hints(analysis.tables["flags"], analysis.study, analysis.table, read_whole)
    return dataclasses.replace(analysis, tables=analysis.tables | {"flags": flags})


def current_dataset(study: Study, extract: Path | None = None) -> Dataset:
    """For going through past nights, in which recorded repairs play no part."""
    return screened(study, read(study, extract), Moment.now(study, with_repairs=False)).dataset


def frame_dataset(source: FrameSource) -> tuple[Dataset, dict[str, int]]:
    """Also returns the measurements that were left out, counted by the column that they lack."""
    measurements, study = source.ingested.measurements, source.study
    dispositions = screen(measurements, study, _TIMELESS).dispositions
    dropped = source.count_dropped(dispositions, ~is_among(dispositions, USABLE))
    return _dataset_of(measurements, dispositions, list(study.outcomes), _TIMELESS, Path()), dropped


def run_dataset(run: Run) -> Dataset:
    """Of the run under way, which holds it from then on in place of its measurements."""
    if "dataset" not in run.held:
        run.held = {"dataset": stored_dataset(run.folder, run.read("measurements"))}
    dataset: Dataset = run.held["dataset"]
    return dataset


def stored_dataset(run_dir: Path, measurements: pd.DataFrame | None = None) -> Dataset:
    manifest, dispositions = Manifest.read(run_dir), read_table(run_dir, "dispositions")["disposition"]
    measurements = read_table(run_dir, "measurements") if measurements is None else measurements
    outcomes = list(manifest.settings["outcomes"])
    return _dataset_of(measurements, dispositions, outcomes, Moment.of_run(manifest), run_dir.parent)


def _dataset_of(
    measurements: pd.DataFrame, disposition: pd.Series, outcomes: Sequence[str], moment: Moment, runs: Path
) -> Dataset:
    columns = {name: column.array for name, column in measurements.items() if name not in _BOOKKEEPING}
    if columns["outcome"].categories.tolist() != outcomes:
        columns["outcome"] = columns["outcome"].set_categories(outcomes)
    every = pd.DataFrame(columns | {"before_fix": is_among(disposition, [BEFORE_FIX])}, copy=False)
    usable, evaluators = is_among(disposition, USABLE), columns["evaluator"]
    due = ~is_among(disposition, [AFTER_AS_OF]) & (evaluators.codes >= 0)
    roster = tuple(sorted(evaluators.categories[cells.counts(evaluators[due]) > 0].tolist()))
    rows, is_gap = chosen_rows(every, usable), due & ~usable & ~is_among(disposition, _WITHOUT_A_NIGHT)
    if not is_gap.any():
        return Dataset(complete_covariates(rows), rows[:0], roster)
    gaps = chosen_rows(every, is_gap)
    gaps = gaps.assign(before_fix=made_before(moment.repairs, gaps, runs))
    if pd.notna(first := rows["date"].min()):  # a blank row's date is never checked
        gaps = gaps[gaps["date"].between(first, pd.Timestamp(moment.as_of))]
    return Dataset(complete_covariates(rows), gaps, roster)


def options_for(study: Study, *, nightly: bool) -> Options:
    settings = {**vars(study.detection), "min_shift": study.min_shift}
    scales = {outcome: _scale_of(study, outcome) for outcome in study.outcomes}
    compact = study.store.covariance == "compact"
    return Options(
        covariates=study.columns.terms,
        scales=scales,
        bands=study.bands,
        side_word=study.preset.side,
        nightly=nightly,
        entry_days=study.extract.entry_days,
        compact_covariance=compact,
        **settings,
    )


def _scale_of(study: Study, outcome: str) -> Scale:
    values = study.values_of(outcome)
    unit = values.conventions.shift_units.get(values.unit or "", values.unit)
    return Scale(
        study.min_shift_of(outcome),
        values.step,
        values.minimum,
        values.maximum,
        unit,
        values.kind,
        values.agreement_limit,
    )
