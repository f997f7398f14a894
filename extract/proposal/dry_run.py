"""Try a proposal as a run would, and learn from what it refuses."""

import datetime as dt
import tomllib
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
    used, read, needed = tried.used, tried.ingested.rows_read, tried.study.detection.min_participants
    found = []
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
    accounting, study = tried.screening.tables["accounting"], tried.study
    failures = accounting[accounting["quarantined"]].nlargest(1, "measurements")
    if not tried.screening.stop_reason or failures.empty:
        return False
    worst, before = failures.iloc[0], (len(settled.refused), len(settled.often_blank), settled.has_repeats)
    rule, _, covariate = worst["disposition"].partition(":")
    rows, has_failed = tried.ingested.measurements, (tried.screening.dispositions == worst["disposition"]).to_numpy()
    failed, used = rows["outcome"][has_failed].value_counts(), tried.used["outcome"].value_counts()
    shares = failed / (failed + used)
    outcomes = shares.index[shares >= min(study.validation.max_bad_share, shares.max())].tolist()

    blamed: list[str | None] = []
    if rule in ("no_conflicts", "no_duplicates"):
        settled.has_repeats = True
    elif rule == "evaluator_present":
        for name in outcomes:
            own = study.settings_of(name).evaluator
            if own and shares[name] > MOST:
                blamed.append(own)
            else:
                settled.often_blank.add(own or study.columns.evaluator)
    elif rule in ("date_readable", "date_possible"):
        dates = {study.settings_of(name).date or id_columns(study.columns.date)[0] for name in outcomes}
        if (
            rule == "date_readable"
            and (rows["unreadable"][has_failed] != "date").mean() > MOST
            and dates - settled.often_blank
        ):
            settled.often_blank |= dates
        else:
            blamed += dates
    elif rule == "participant_present":
        blamed += id_columns(study.columns.participant)[-1:]
    elif rule == "side_readable":
        blamed.append(study.columns.side)
    elif covariate:
        blamed.append(study.columns.birth_date if covariate == "age" and study.columns.birth_date else covariate)
    elif len(outcomes) < len(study.outcomes) and not settled.outcomes:
        blamed += outcomes

    remedy = " ".join(remedies_for(failures, rows[has_failed], study))
    given = [name for names in settled.columns.values() for name in listed(names)]
    for name in filter(None, blamed):
        if name not in given:
            settled.refused.setdefault(
                name, f"{worst['measurements']:,} measurement(s), {worst['description']}. {remedy}"
            )
    return before != (len(settled.refused), len(settled.often_blank), settled.has_repeats)
