"""The subjects that are described, and the months of their visits."""

from collections.abc import Iterator
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes
from evalqc.detect.calibrated.visits import Visits
from evalqc.study.subject import Kind

KINDS: tuple[Kind, ...] = get_args(Kind)
FEWEST_PARTICIPANTS = 5  # a figure that rests on fewer could give one away


def subjects_by_kind(visits: Visits) -> Iterator[tuple[Kind | None, Codes, int]]:
    """Each visit's subject, -1 for none, and how many subjects there are. The whole study has no kind."""
    yield None, np.zeros(len(visits), dtype=np.intp), 1
    yield from ((kind, visits.codes[kind], len(visits.names[kind])) for kind in KINDS if visits.names[kind])


def subject_column(visits: Visits, kind: Kind | None, codes: Codes) -> dict[str, Any]:
    return {kind: names_of(visits, kind, codes)} if kind else {}


def names_of(visits: Visits, kind: Kind, codes: Codes) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(visits.names[kind], dtype="str"))


def months_of(visits: Visits) -> NDArray[np.datetime64]:
    """NaT for a visit without a date."""
    return visits.dates.astype("datetime64[M]")[visits.night]
