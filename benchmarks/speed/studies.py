"""The paper's design at any size, and the two stages as the flow calls them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Floats
from evalqc.detect.options import Options
from evalqc.detect.paper.fitting import effects_of, fit_study
from evalqc.detect.paper.stepwise import stepwise
from evalqc.detect.simulation.paper_design import COVARIATES, OUTCOME, paper_study
from evalqc.study.store.artifacts import Tables

OPTIONS = Options(covariates=COVARIATES, method="paper")


class Steps(NamedTuple):
    candidates: list[str]
    statistics: Floats
    critical_values: Floats
    flagged: list[str]


def paper_rows(evaluators: int = 50, caseload: int = 120) -> pd.DataFrame:
    """Simulated: two ears, sigma 10, rho 0.5, and ten outlying evaluators."""
    return paper_study(np.random.default_rng(0), outliers=True, evaluators=evaluators, caseload=caseload).rows()


def stage_one(rows: pd.DataFrame) -> Tables:
    return fit_study(rows, OPTIONS)


def stage_two(tables: Tables) -> Steps:
    evaluators, effects, covariance = effects_of(tables, OUTCOME)
    result, names = stepwise(effects, covariance), np.array(evaluators)
    return Steps(
        names[result.candidates].tolist(),
        result.statistics,
        result.critical_values(OPTIONS.alpha),
        names[result.flagged(OPTIONS.alpha)].tolist(),
    )
