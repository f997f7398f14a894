"""Small simulated hearing studies for the calibrated method, and their verdicts."""

import numpy as np
import pandas as pd

from evalqc.detect.dataset import Dataset
from evalqc.detect.options import Options
from evalqc.detect.results.backtest import backtest_study
from evalqc.study.store.artifacts import conform
from evalqc.tasks import pipeline

FIRST_DAY = pd.Timestamp("2025-01-01")
TERMS = ("age", "sex")


def hearing_rows(seed=0, evaluators=12, caseload=60, outcomes=("8 kHz",), days=360, devices=None):
    """Two ears with skewed noise that grows with age. `devices` is None, "own", or how many are shared."""
    generator = np.random.default_rng(seed)
    count = evaluators * caseload
    who = generator.permutation(np.repeat(np.arange(evaluators), caseload))
    age, person = generator.uniform(20, 70, count), generator.normal(size=count)
    borrowed = generator.integers(4, size=count) * (generator.random(count) < 0.3)
    device = None if devices is None else who if devices == "own" else (who + borrowed) % devices
    shared = {
        "participant": [f"P{number}" for number in range(count)],
        "evaluator": [f"E{code:02}" for code in who],
        "device": None if device is None else [f"D{code}" for code in device],
        "date": FIRST_DAY + pd.to_timedelta(generator.integers(days, size=count), "D") if days else pd.NaT,
        "occasion": None,
        "before_fix": False,
        "covariate:age": age,
        "covariate:sex": generator.choice(["female", "male"], count),
    }
    parts = []
    for outcome in outcomes:
        for side in ("left", "right"):
            noise = np.exp(0.4 * (0.8 * person + 0.6 * generator.normal(size=count)))
            value = 5 * np.round((0.4 * age + (8 + 0.2 * age) * noise) / 5)
            parts.append(pd.DataFrame(shared | {"outcome": outcome, "side": side, "value": value}))
    return as_rows(pd.concat(parts, ignore_index=True), outcomes)


def as_rows(frame, outcomes=None):
    labels = ["participant", "evaluator", "device", "occasion", "side", "site", "batch", "covariate:sex"]
    rows = frame.astype(dict.fromkeys(frame.columns.intersection(labels), "category"))
    return rows.assign(outcome=pd.Categorical(frame["outcome"], outcomes))


def shifted(rows, where, size):
    return rows.assign(value=rows["value"] + size * rows.eval(where, engine="python"))


def as_frame(rows):
    """As a user would hold them: plain columns."""
    frame = rows.rename(columns=lambda name: name.removeprefix("covariate:")).drop(columns=["occasion", "before_fix"])
    return frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))


def dataset_of(rows, roster=()):
    """A row without a value is a gap."""
    blank = rows["value"].isna()
    return Dataset(rows[~blank], rows[blank], tuple(roster))


def results_of(rows, roster=(), **choices):
    return pipeline.judge(dataset_of(rows, roster), Options(**{"covariates": TERMS, "nightly": True, **choices}))


def suspects(rows, **choices):
    """Whoever is flagged for a shift, without the cost of the tables."""
    evidence = results_of(rows, **choices).evidence
    return sorted(map(evidence.visits.name, evidence.flagged_subjects))


def first_flags(rows, **choices):
    return backtest_study(dataset_of(rows), Options(**{"covariates": TERMS, **choices})).first_flags


def with_offsets(rows, by, sd, seed=0):
    codes = rows[by].astype("category").cat.codes.to_numpy()
    return rows.assign(value=rows["value"] + np.random.default_rng(seed).normal(0, sd, codes.max() + 1)[codes])


def at_sites(rows, sites):
    return as_rows(
        rows.assign(site="S" + (rows["evaluator"].cat.codes % sites).astype(str)), rows["outcome"].cat.categories
    )


def judge(rows, roster=(), **choices):
    tables = results_of(rows, roster, **choices).tables()
    return {name: conform(name, table) for name, table in tables.items()}


def flagged(tables, name="flags"):
    return sorted(tables[name]["evaluator"].fillna(tables[name]["device"]).fillna(tables[name]["site"]))


def only_flag(tables):
    assert len(tables["flags"]) == 1, flagged(tables)
    return next(tables["flags"].itertuples())
