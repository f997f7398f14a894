"""The analysis data set: every measurement as it was read, with what the cases say of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.shifts import estimate_shifts
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

_NO_CASE = -1


def build_analysis_data(exporter: Exporter) -> pd.DataFrame:
    """Where windows overlap, a measurement's `case` is a confirmed fault before any other, and then the latest."""
    measurements = exporter.measurements
    cases = [exporter.affected_by(case) for case in exporter.cases if case.merged_into is None]
    cases.sort(key=lambda each: (each.is_fault, each.is_corrected, each.case.number))
    leading, others = np.full(len(measurements), _NO_CASE), np.full(len(measurements), "", object)
    numbers = np.array([f"{each.case.number}; " for each in cases] + [""], object)
    shown, shown_in_fault, certain, surely_shown, intended = np.zeros((5, len(measurements)), bool)
    for place, each in enumerate(cases):
        rows = each.rows
        others[rows] += numbers[leading[rows]]
        leading[rows], shown[rows] = place, each.shown & (not each.is_corrected)
        intended[rows] |= each.shown & each.case.is_intended
        if each.is_fault:
            shown_in_fault[rows] |= each.shown
            certain[rows] |= ~each.uncertain
            surely_shown[rows] |= each.shown & ~each.uncertain

    def of_leading(values: Sequence[Any], dtype: str) -> Any:
        return pd.array([*values, False if dtype == "bool" else None], dtype=dtype)[leading]

    is_fault = np.asarray(of_leading([each.is_fault for each in cases], "bool"))
    shifts, errors = estimate_shifts(exporter, cases, leading)
    covariates = [name for name in measurements if name.startswith(COVARIATE_PREFIX)]
    other_cases = pd.Series(others, measurements.index, "string").str.removesuffix("; ")
    data = measurements.drop(columns=["unreadable", *covariates]).assign(
        disposition=exporter.dispositions,
        case=of_leading([each.case.number for each in cases], "Int64"),
        case_state=of_leading([each.case.state for each in cases], "string"),
        check_result=of_leading([each.case.check_result for each in cases], "string"),
        in_fault_window=is_fault,
        shift_seen=np.where(is_fault, shown_in_fault, shown),
        estimated_shift=shifts,
        shift_standard_error=errors,
        other_cases=other_cases.mask(other_cases == ""),
        window_uncertain=is_fault & ~np.where(shown_in_fault, surely_shown, certain),
        corrected=np.asarray(of_leading([each.is_corrected for each in cases], "bool")),
        intended=intended,
    )
    return data.join(measurements[covariates])
