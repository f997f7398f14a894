"""The analysis data set: every measurement as it was read, with what the cases say of it."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from evalqc.followup.actions import current_rows, flagged_in
from evalqc.followup.exports.affected import Affected, Exporter
from evalqc.study.cases.case import Case
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.windows import Window
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX
from evalqc.study.store.history import read_runs

_INTERVAL_WIDTH = 2 * NormalDist().inv_cdf(0.975)  # of a 95% interval, in standard errors
_KEYS = ["outcome", "side"]


def build_analysis_data(exporter: Exporter) -> pd.DataFrame:
    """Where windows overlap, the columns describe a fault that stands before any other case, and then the latest."""
    measurements = exporter.measurements
    covariates = [name for name in measurements if name.startswith(COVARIATE_PREFIX)]
    data = measurements.drop(columns=["unreadable", *covariates]).assign(
        disposition=exporter.read(exporter.run.run_id, "dispositions")["disposition"],
        case=pd.Series(dtype="Int64"),
        case_state=pd.Series(dtype="string"),
        check_result=pd.Series(dtype="string"),
        in_fault_window=False,
        shift_seen=False,
        estimated_shift=np.nan,
        shift_standard_error=np.nan,
        other_cases=pd.Series(dtype="string"),
        window_uncertain=False,
        corrected=False,
    )
    cases = [exporter.affected_by(case) for case in exporter.cases if case.merged_into is None]
    for affected in sorted(cases, key=lambda each: (each.is_fault, each.is_corrected, each.case.number)):
        _mark(data, affected, _estimates(exporter, affected))
    return data.join(measurements[covariates])


def _mark(data: pd.DataFrame, affected: Affected, estimates: pd.DataFrame) -> None:
    case, within = affected.case, affected.within
    taken = data[within & data["case"].notna().to_numpy()]
    data.loc[taken.index, "other_cases"] = (taken["other_cases"] + "; ").fillna("") + taken["case"].astype("string")
    found = _as_text(data.loc[within, _KEYS]).merge(estimates, on=_KEYS, how="left")
    # The size of a worsening says nothing of what came before it.
    start = None if case.began else Window.estimated_by(case.findings[0]).first
    is_earlier = (data.loc[within, "date"] < pd.Timestamp(start)).to_numpy() & ~affected.uncertain[within]
    found.loc[is_earlier, ["shift", "lower", "upper"]] = np.nan
    marks = {
        "case": case.number,
        "case_state": case.state,
        "check_result": case.check_result,
        "in_fault_window": affected.is_fault,
        "window_uncertain": affected.uncertain[within],
        "corrected": affected.is_corrected,
        "shift_seen": affected.shown[within] & (not affected.is_corrected),
        "estimated_shift": found["shift"].to_numpy(float),
        "shift_standard_error": ((found["upper"] - found["lower"]) / _INTERVAL_WIDTH).to_numpy(float),
    }
    for column, values in marks.items():
        data.loc[within, column] = values


def _estimates(exporter: Exporter, affected: Affected) -> pd.DataFrame:
    """The subject's shift on each outcome and side, from the onset on. Patterns and corrected values have none."""
    case, columns = affected.case, [*_KEYS, "shift", "lower", "upper"]
    row = current_rows(exporter.store, case)[0]
    run_id = _last_run_before_repair(exporter, case) or row["run_id"]
    if affected.is_corrected or not Finding.from_row(row).is_shift or not exporter.has(run_id, "profile"):
        return _as_text(pd.DataFrame(columns=columns))
    profile = exporter.read(run_id, "profile")
    profile = profile[~profile["outcome"].isin(exporter.event_outcomes)]  # no amount can be taken off a yes or a count
    profile = profile[(profile[case.subject.kind] == case.subject.name).fillna(False)]
    if profile["since_onset"].any():
        profile = profile[profile["since_onset"]]
    return _as_text(profile[columns]).drop_duplicates(_KEYS)


def _last_run_before_repair(exporter: Exporter, case: Case) -> str | None:
    """When a repair was recorded late, the runs in between mixed sound measurements into their estimate."""
    if case.repair is None:
        return None
    runs = [run for run in read_runs(exporter.store.ledger) if run.status == "complete"]
    recorded_after = next((run for run in runs if run.run_id == case.repair.last_run), None)
    if recorded_after is None or recorded_after.as_of <= case.repair.fixed_on:
        return None
    for run in reversed(runs):
        if case.opened_on <= run.as_of <= case.repair.fixed_on and exporter.has(run.run_id, "profile"):
            rows = flagged_in(exporter.store, run.run_id).get(case.subject, [])
            if any(Finding.from_row(row).is_shift for row in rows):
                return run.run_id
    return None


def _as_text(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(**{key: rows[key].astype("string").fillna("") for key in _KEYS})
