"""From screened measurements to the statistics, for a stored run and for a one-off analysis alike."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from evalqc.detect.fitting import fit_study
from evalqc.detect.options import Options
from evalqc.detect.verdict import judge_study
from evalqc.errors import ValidationStoppedError
from evalqc.study.artifacts import conform, read_table
from evalqc.study.manifest import Manifest
from evalqc.study.settings import Study
from evalqc.tasks.ingest.measurements import Ingested, load
from evalqc.tasks.validate.screening import BEFORE_FIX, USED, screen

Tables = dict[str, pd.DataFrame]

_BOOKKEEPING = ["source_file", "source_row", "status", "unreadable"]


@dataclass(frozen=True)
class Analysis:
    ingested: Ingested
    tables: Tables


def options_for(study: Study, *, nightly: bool) -> Options:
    settings: dict[str, Any] = study.detection.model_dump() | {"min_shift": study.min_shift}
    return Options(covariates=study.columns.terms, nightly=nightly, **settings)


def analyse(study: Study, extract: Path | None = None, *, nightly: bool = False) -> Analysis:
    """Every step in memory, storing nothing."""
    ingested, screened = _load_and_screen(study, extract)
    rows = usable_rows(ingested.measurements, screened["dispositions"], list(study.outcomes))
    return Analysis(ingested, screened | fit_and_judge(rows, options_for(study, nightly=nightly), screened["quality"]))


def load_rows(study: Study, extract: Path | None = None) -> pd.DataFrame:
    ingested, screened = _load_and_screen(study, extract)
    return usable_rows(ingested.measurements, screened["dispositions"], list(study.outcomes))


def stored_rows(run_dir: Path, outcome: str | None = None) -> pd.DataFrame:
    outcomes = list(Manifest.read(run_dir).settings["outcomes"])
    rows = usable_rows(read_table(run_dir, "measurements"), read_table(run_dir, "dispositions"), outcomes)
    return rows if outcome is None else rows[rows["outcome"] == outcome]


def usable_rows(measurements: pd.DataFrame, dispositions: pd.DataFrame, outcomes: Sequence[str]) -> pd.DataFrame:
    disposition = dispositions["disposition"]
    rows = measurements.drop(columns=_BOOKKEEPING).assign(before_fix=(disposition == BEFORE_FIX).to_numpy())
    rows = rows[disposition.isin([USED, BEFORE_FIX]).to_numpy()].reset_index(drop=True)
    rows["outcome"] = rows["outcome"].cat.set_categories(outcomes)
    return rows


def fit_and_judge(rows: pd.DataFrame, options: Options, quality: pd.DataFrame) -> Tables:
    fits = _conformed(fit_study(rows, options))
    return fits | judge(rows, fits, options, quality)


def judge(rows: pd.DataFrame, fits: Tables, options: Options, quality: pd.DataFrame) -> Tables:
    """`quality` lists every evaluator in the extract, so that one without a usable row is not passed over."""
    return _conformed(judge_study(rows, fits, options, roster=list(quality["evaluator"])))


def _load_and_screen(study: Study, extract: Path | None) -> tuple[Ingested, Tables]:
    ingested = load(study, extract)
    today = study.schedule.today()
    screening = screen(ingested.measurements, study, as_of=today + dt.timedelta(days=1), today=today)
    if screening.stop_reason:
        raise ValidationStoppedError(screening.stop_reason)
    return ingested, screening.tables


def _conformed(tables: Mapping[str, pd.DataFrame]) -> Tables:
    return {name: conform(name, table) for name, table in tables.items()}
