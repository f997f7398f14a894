"""Whether the records behind a case have been changed since it was found."""

import numpy as np
import pandas as pd

from evalqc.followup.repairs import made_by
from evalqc.study.cases.case import Case
from evalqc.study.hashing import hash_rows
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

# Every study corrects a stray value now and then. A change to this share of the visits is aimed at them.
_LEAST_SHARE_CHANGED = 0.1


def were_changed(case: Case, then: pd.DataFrame, now: pd.DataFrame, *, has_participants: bool) -> bool:
    """Whether many of the case's visits have other values `now`. A value that has only gone does not count."""
    last_seen = max(filter(None, (finding.last_date for finding in case.findings)), default=None)
    is_outside = (then["date"] < pd.Timestamp(case.window.likely_first)) | (then["date"] > pd.Timestamp(last_seen))
    then, now = then[made_by(then, case.subject) & ~is_outside], now[made_by(now, case.subject)]
    if all(finding.outcomes for finding in case.findings):
        now = now[now["outcome"].isin([outcome for finding in case.findings for outcome in finding.outcomes])]
    visit = ["participant", "date", "occasion"] if has_participants else ["date"]
    covariates = [name for name in now if name.startswith(COVARIATE_PREFIX) and name in then]
    cell = [*visit, "outcome", "side", "value", *covariates]
    known = np.unique(hash_rows(then[visit]))
    now = now[now["value"].notna() & np.isin(hash_rows(now[visit]), known)]
    changed = now[~np.isin(hash_rows(now[cell]), hash_rows(then[cell]))]
    return len(changed) > 0 and len(np.unique(hash_rows(changed[visit]))) >= _LEAST_SHARE_CHANGED * len(known)
