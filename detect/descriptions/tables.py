"""Assemble the tables that describe a dataset."""

import numpy as np
import pandas as pd

from evalqc.detect.arrays import combined, count_in_columns, is_first, one_thread
from evalqc.detect.calibrated.arranging import visits_in
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.dataset import Dataset
from evalqc.detect.descriptions.agreement import agreement_frames
from evalqc.detect.descriptions.means import mean_frames
from evalqc.detect.descriptions.subjects import KINDS, months_of, names_of
from evalqc.detect.options import Options
from evalqc.study.store.artifacts import Tables, conform, empty_table
from evalqc.study.store.artifacts.descriptions import DESCRIPTION_SCHEMAS


def describe_dataset(dataset: Dataset, options: Options) -> Tables:
    if dataset.rows.empty:
        return {name: empty_table(name) for name in DESCRIPTION_SCHEMAS}
    with one_thread():
        visits = visits_in(dataset, options.covariates)
        frames = {
            "caseloads": [_count_caseloads(visits)],
            "means": list(mean_frames(visits, options)),
            "agreement": list(agreement_frames(visits, options)),
        }
    return {name: conform(name, pd.concat(parts)) if parts else empty_table(name) for name, parts in frames.items()}


def _count_caseloads(visits: Visits) -> pd.DataFrame:
    months = months_of(visits)
    group = combined(pd.factorize(months.view(np.int64))[0], *(visits.codes[kind] + 1 for kind in KINDS))
    first, usable = np.flatnonzero(is_first(group)), count_in_columns(visits.present)
    return pd.DataFrame(
        {
            **{str(kind): names_of(visits, kind, visits.codes[kind][first]) for kind in KINDS},
            "month": months[first].astype("datetime64[s]"),
            "visits": np.bincount(group),
            "due": np.bincount(group, usable + count_in_columns(visits.gaps)).astype(np.int64),
            "usable": np.bincount(group, usable).astype(np.int64),
        }
    )
