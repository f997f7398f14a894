"""Recompute a past run from the extract and settings that it stored, and compare."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from evalqc.detect.rule import RULE_VERSION
from evalqc.errors import SettingsError
from evalqc.study.settings import Study, parse_study
from evalqc.study.store.artifacts import SCHEMAS, Tables, read_table
from evalqc.study.store.artifacts.controls import LOG_RULE_TABLES, LOG_SCHEMAS
from evalqc.study.store.artifacts.statistics import DETECT_SCHEMAS
from evalqc.study.store.folder import Store
from evalqc.study.store.history import RunRecord
from evalqc.study.store.log_record import LogRecord
from evalqc.study.store.manifest import Manifest, software_versions
from evalqc.study.store.verification import verify_run
from evalqc.tasks import device_log, pipeline
from evalqc.tasks.store.kept_extracts import kept_sources

TOLERANCE = 1e-6

_BY_METHOD = ("steps", "alphas")  # these hold the paper's rows beside the calibrated rule's


@dataclass(frozen=True)
class TableComparison:
    """`largest_difference` is relative to the largest magnitude in its column."""

    table: str
    rows: int
    matches: bool
    largest_difference: float | None


@dataclass(frozen=True)
class Replay:
    run_id: str
    engine: str
    tables: list[TableComparison]
    changed_versions: dict[str, tuple[str, str]]
    left_out: dict[str, str]  # the tables that were not compared, and why

    @property
    def matches(self) -> bool:
        return all(table.matches for table in self.tables)

    @property
    def is_partial(self) -> bool:
        """Whether the verdict itself was left out."""
        return "flags" in self.left_out


def replay_run(store: Store, study: Study, record: RunRecord, engine: str | None = None) -> Replay:
    if record.status != "complete":
        raise SettingsError(
            f"Run {record.run_id} has status {record.status}, and no result to replay. Choose a complete run."
        )
    manifest = verify_run(store, record)
    detection = manifest.settings["detection"] | ({"engine": engine} if engine else {})
    settings = parse_study(manifest.settings | {"detection": detection}, study.file)
    left_out = _choose_left_out(manifest, settings)
    tables, folder, now = _recompute(store, manifest, settings), store.runs / record.run_id, software_versions()
    compared = []
    for name in SCHEMAS:
        if name not in left_out and (manifest.log or name not in LOG_SCHEMAS) and f"{name}.parquet" in manifest.files:
            stored, recomputed = _narrow(name, read_table(folder, name), tables[name], manifest, folder)
            compared.append(_compare(name, stored, recomputed))
    left_out = {
        name: reason for name, reason in left_out.items() if f"{name.partition(',')[0]}.parquet" in manifest.files
    }
    return Replay(
        record.run_id,
        settings.detection.engine,
        compared,
        {name: (then, now[name]) for name, then in manifest.versions.items() if now.get(name, then) != then},
        left_out,
    )


def _choose_left_out(manifest: Manifest, study: Study) -> dict[str, str]:
    left_out = {"alerts": "it records what was sent, and is not computed"}
    if manifest.rule_version != RULE_VERSION:
        reason = f"it was judged by version {manifest.rule_version} of the rule, and this is version {RULE_VERSION}"
        left_out |= {name: reason for name in (*DETECT_SCHEMAS, *LOG_RULE_TABLES) if name not in _BY_METHOD}
        left_out |= {f"{name}, its calibrated rows": reason for name in _BY_METHOD}
    if study.store.covariance == "compact":
        left_out["covariance"] = "it is stored in compact form"
        if study.detection.engine != manifest.settings["detection"]["engine"]:
            left_out["covariance_factors"] = "the other engine does not compute the covariance in this form"
    return left_out


def _narrow(
    name: str, stored: pd.DataFrame, recomputed: pd.DataFrame, manifest: Manifest, folder: Path
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """To the columns that the run had, and the rows that today's code would have written too."""
    stored = stored[pq.read_schema(folder / f"{name}.parquet").names]
    if name in _BY_METHOD and manifest.rule_version != RULE_VERSION:
        return stored[stored["method"] == "paper"], recomputed[recomputed["method"] == "paper"]
    if name == "validation":  # the flow also checks the header, and releases differ in their checks and words
        shared = stored["check"].isin(recomputed["check"]) & (stored["severity"] != "stop")
        stored = stored.loc[shared, ["check", "success", "checked", "failed"]]
        return stored, recomputed.set_index("check").loc[stored["check"]].reset_index()
    return stored.drop(columns="engine", errors="ignore"), recomputed


def _recompute(store: Store, manifest: Manifest, study: Study) -> Tables:
    ingested = pipeline.read_kept(study, store, manifest)
    analysis = pipeline.judged(pipeline.screened(study, ingested, pipeline.Moment.of_run(manifest)), nightly=True)
    analysis = pipeline.explained(analysis, lambda: pipeline.read_whole_kept(study, store, manifest))
    of_log = device_log.recompute(analysis, kept_sources(store, manifest), manifest.log or LogRecord())
    return (
        {"measurements": ingested.measurements, "extract_columns": ingested.extract_columns} | analysis.tables | of_log
    )


def _compare(name: str, stored: pd.DataFrame, recomputed: pd.DataFrame) -> TableComparison:
    if len(stored) != len(recomputed) or not set(stored) <= set(recomputed):
        return TableComparison(name, len(stored), matches=False, largest_difference=None)
    numbers = list(stored.select_dtypes("float"))
    largest = max((_difference(stored[column], recomputed[column]) for column in numbers), default=0.0)
    same_labels = all(
        _labels(stored[column]).equals(_labels(recomputed[column])) for column in stored if column not in numbers
    )
    return TableComparison(
        name, len(stored), same_labels and largest <= TOLERANCE, largest if np.isfinite(largest) else None
    )


def _difference(stored: pd.Series, recomputed: pd.Series) -> float:
    then, now = stored.to_numpy(float), recomputed.to_numpy(float)
    finite = np.isfinite(then)
    if not np.array_equal(then[~finite], now[~finite], equal_nan=True) or not np.isfinite(now[finite]).all():
        return np.inf
    return float(np.abs(then[finite] - now[finite]).max(initial=0) / (np.abs(then[finite]).max(initial=0) or 1))


def _labels(column: pd.Series) -> pd.Series:
    def joined(items: Any) -> str:
        return "\n".join(each if isinstance(each, str) else f"{each:.6g}" for each in items)

    lists = column.map(joined, na_action="ignore") if column.dtype == object else column
    return pd.util.hash_pandas_object(lists, index=False).reset_index(drop=True)
