"""A stored run's covariance with a row for each pair of evaluators, in whichever form the run kept it."""

import numpy as np
import pandas as pd

from evalqc.detect.paper.fitting import effects_of
from evalqc.study.settings import parse_study
from evalqc.study.store.artifacts import Tables, conform
from evalqc.study.store.run import Run
from evalqc.tasks import pipeline


def needs_refit(run: Run) -> bool:
    """Where participants cross evaluators, a compact store has neither pairs nor factors. Nor has a pruned run."""
    fits = run.read("fits")
    stored = {*run.read("covariance")["outcome"].unique(), *run.read("covariance_factors")["outcome"].unique()}
    return not stored.issuperset(fits["outcome"][fits["testable"]])


def full_covariance(run: Run) -> pd.DataFrame:
    tables = {name: run.read(name) for name in ("effects", "covariance", "covariance_factors")}
    outcomes = list(tables["effects"]["outcome"].unique())
    if len(tables["covariance"]) or not outcomes:
        return tables["covariance"]
    if needs_refit(run):
        options = pipeline.options_for(parse_study(run.manifest.settings, run.study.file), nightly=True)
        tables = pipeline.fit(pipeline.stored_dataset(run.folder), options)
    return conform("covariance", pd.concat([_pairs_of(tables, outcome) for outcome in outcomes]))


def _pairs_of(tables: Tables, outcome: str) -> pd.DataFrame:
    evaluators, _, matrix = effects_of(tables, outcome)
    pairs = pd.MultiIndex.from_product([[outcome], evaluators, evaluators], names=["outcome", "evaluator", "other"])
    return pairs.to_frame(index=False).assign(covariance=np.ravel(matrix))
