"""Which repairs are in force, and which measurements were made before one."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Mask
from evalqc.extract.names import loose
from evalqc.study.cases.case import Case
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.judgement import read_repairs
from evalqc.study.hashing import hash_rows
from evalqc.study.settings import Study
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.ledger import Ledger
from evalqc.study.store.names import Renames, rename_table
from evalqc.study.store.repairs import Repair
from evalqc.study.subject import WHOLE_STUDY, Subject

_VISIT = ["participant", "evaluator", "occasion"]


def repairs_in_force(study: Study, ledger: Ledger, day: dt.date) -> list[Repair]:
    """Under the study file's aliases, even those that no run has seen yet."""
    return read_repairs(ledger, day, declared_renames(study, read_cases(ledger)))


def declared_renames(study: Study, cases: Sequence[Case]) -> Renames:
    """What the aliases make of the names in these cases."""
    renames: Renames = {}
    for column in ("evaluator", "device", "site"):
        aliases: dict[str, str] = getattr(study.columns, f"{column}_aliases", {})
        meant = {name.strip() for name in aliases.values()} - {""}
        chosen = {loose(name): name for name in meant} | {loose(old): new.strip() for old, new in aliases.items()}
        names = {subject.name for case in cases for subject in case.concerns if subject.kind == column}
        names |= {name for case in cases for finding in case.findings for name in getattr(finding, f"{column}s")}
        # A name that an alias leads to stays: with A = "B" and B = "A", it would change every night.
        if changed := {name: chosen[loose(name)] for name in sorted(names - meant) if chosen.get(loose(name))}:
            renames[column] = changed
    return renames


def made_by(measurements: pd.DataFrame, subject: Subject) -> Mask:
    if subject == WHOLE_STUDY:
        return np.ones(len(measurements), dtype=bool)
    return (measurements[subject.kind] == subject.name).to_numpy()


def made_before(repairs: Sequence[Repair], measurements: pd.DataFrame, runs: Path) -> Mask:
    """The day of a repair counts as before it, since nobody knows which of that day's measurements came first."""
    before = np.zeros(len(measurements), dtype=bool)
    days = measurements["date"]
    if "partial_date" in measurements:  # one that may lie before the repair counts as before it
        days = days.fillna(measurements["partial_date"])
    dated = days.notna().any()
    for repair in repairs:
        theirs = made_by(measurements, repair.subject)
        if dated:
            is_within = (days <= pd.Timestamp(repair.fixed_on)) & ~(days < pd.Timestamp(repair.since))
            before |= theirs & is_within.to_numpy()
        elif repair.last_run:
            earlier = rename_table(read_table(runs / repair.last_run, "measurements"), repair.renamed)
            earlier = earlier[made_by(earlier, repair.subject) & earlier["value"].notna()]
            before[theirs] |= np.isin(hash_rows(measurements.loc[theirs, _VISIT]), hash_rows(earlier[_VISIT]))
    return before
