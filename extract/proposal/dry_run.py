"""Try a proposal as a run would, and learn from what it refuses."""

import copy
import datetime as dt
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from evalqc.errors import EvalqcError
from evalqc.expectations.remedies import remedies_for
from evalqc.expectations.screening import USABLE, Screening, account_for, counts_by_disposition, screen
from evalqc.extract.measurements import Ingested, load
from evalqc.extract.proposal.guessing import Settled
from evalqc.extract.proposal.relations import MOST
from evalqc.extract.rows import longitudinal
from evalqc.extract.rows.layout import AGE
from evalqc.study.settings import Study, parse_study
from evalqc.study.settings.base import listed
from evalqc.study.settings.extract import id_columns

_FEWEST_EVALUATORS = 3


@dataclass(frozen=True)
class DryRun:
    """A dry run that got as far as validation."""

    study: Study
    ingested: Ingested
    screening: Screening

    @property
    def used(self) -> pd.DataFrame:
        return self.ingested.measurements[self.screening.dispositions.isin(USABLE).to_numpy()]


def try_out(text: str, output: Path) -> DryRun | str:
    """The dry run of this study file, or why it could not be made."""
    try:
        study = parse_study(tomllib.loads(text), output)
        ingested, today = load(study), study.schedule.today()
        return DryRun(study, ingested, screen(ingested.measurements, study, as_of=today + dt.timedelta(1), today=today))
    except EvalqcError as error:
        return str(error)


def report_on(tried: DryRun | str) -> dict[str, Any]:
    """A proposal's `dry_run`."""
    if isinstance(tried, str):
        return {"status": "stopped", "failure": tried, "summary": None, "notes": [], "measurements": {}}
    failure, accounting = tried.screening.stop_reason, tried.screening.tables["accounting"]
    return {
        "status": "stopped" if failure else "valid",
        "failure": failure,
        "summary": account_for(accounting),
        "notes": list(tried.ingested.notes),
        "measurements": counts_by_disposition(accounting),
    }


def shortcomings_of(tried: DryRun) -> list[str]:
    """What makes a dry run that passes worth little."""
    used, needed, found = tried.used, tried.study.detection.min_participants, []
    read = tried.ingested.rows_read - tried.ingested.rows_skipped.get(longitudinal.OTHER_FORM, 0)
    if (rows := len(used[["source_file", "source_row"]].drop_duplicates())) < MOST * read:
        found.append(f"Only {rows:,} of the {read:,} rows are used. Check the outcomes and their `where`.")
    if (used.groupby("evaluator", observed=True)["participant"].nunique() >= needed).sum() < _FEWEST_EVALUATORS:
        found.append(
            f"Nobody can be tested until {_FEWEST_EVALUATORS} evaluators have {needed} participants each. "
            "If no more data is to come, lower `min_participants` under [detection]."
        )
    return found


def learn_from(tried: DryRun, settled: Settled) -> bool:
    """Settle what mends the commonest failure of a run that would stop. Returns whether anything was learned."""
    accounting, before = tried.screening.tables["accounting"], copy.deepcopy(settled)
    commonest = accounting[accounting["quarantined"]].nlargest(1, "measurements")
    for failure in commonest.itertuples() if tried.screening.stop_reason else ():
        failed = tried.ingested.measurements[(tried.screening.dispositions == failure.disposition).to_numpy()]
        remedy = " ".join(remedies_for(commonest, failed, tried.study))
        given = [name for names in settled.columns.values() for name in listed(names)]
        for name in _mend_or_blame(str(failure.disposition), failed, tried, settled):
            if name and name not in given:
                settled.refused[name] = f"{len(failed):,} measurement(s), {failure.description}. {remedy}"
    return settled != before


def _mend_or_blame(disposition: str, failed: pd.DataFrame, tried: DryRun, settled: Settled) -> Iterator[str | None]:
    """Settles what a setting can mend, and yields the columns and outcomes that have to go."""
    (rule, _, covariate), study = disposition.partition(":"), tried.study
    counts = failed["outcome"].value_counts()
    shares = counts / (counts + tried.used["outcome"].value_counts())
    outcomes = shares.index[shares >= min(study.validation.max_bad_share, shares.max())].tolist()
    if rule in ("no_conflicts", "no_duplicates"):
        settled.has_repeats = True
    elif rule == "evaluator_present":
        for name in outcomes:
            if (own := study.settings_of(name).evaluator) and shares[name] > MOST:
                yield own
            else:
                settled.often_blank.add(own or study.columns.evaluator)
    elif rule in ("date_readable", "date_possible"):
        dates = {study.settings_of(name).date or id_columns(study.columns.date)[0] for name in outcomes}
        are_blank = (failed["date"].isna() & (failed["unreadable"] != "date")).mean() > MOST
        if are_blank and dates - settled.often_blank:
            settled.often_blank |= dates
        else:
            yield from dates
    elif rule == "participant_present":
        yield id_columns(study.columns.participant)[-1]
    elif rule == "side_readable":
        yield study.columns.side
    elif covariate:
        yield study.columns.birth_date or covariate if covariate == AGE else covariate
    elif len(outcomes) < len(study.outcomes) and not settled.outcomes:
        yield from outcomes
