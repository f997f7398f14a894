"""The simulated hearing study of Xu and Wang (2022), section 3."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Floats
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

OUTCOME = "threshold"
COVARIATES = ("age", "age^2", "hearing")
EVALUATORS = 50
NORMAL_EFFECT = 66.95
OUTLYING_EFFECTS = (75.10,) * 5 + (70.10,) * 5

_HEARING = ("excellent", "very good", "a little trouble")
_HEARING_SHARES = (0.31, 0.44, 0.25)
_COEFFICIENTS = np.array([-2.73, 0.03, 0.03, 3.32])  # age, age^2, very good, a little trouble
_AGE_MEAN, _AGE_SD = 56.56, 4.36


@dataclass(frozen=True)
class SimulatedStudy:
    """Arrays with an entry for each measurement, as `fit_gee` takes them."""

    values: Floats
    evaluator: Codes
    participant: Codes
    covariates: Floats  # (N, 4)

    def rows(self) -> pd.DataFrame:
        """The same study as the long frame that the statistics take, to be fitted with COVARIATES."""
        size, participants = len(self.values), int(self.participant.max()) + 1
        evaluators, blank = int(self.evaluator.max()) + 1, _labelled(np.full(size, -1), [])
        hearing = (self.covariates[:, 2] + 2 * self.covariates[:, 3]).astype(np.intp)
        return pd.DataFrame(
            {
                "participant": _labelled(self.participant, [f"P{number + 1}" for number in range(participants)]),
                "evaluator": _labelled(self.evaluator, evaluator_names(evaluators)),
                "device": blank,
                "date": np.full(size, np.datetime64("NaT", "ms")),
                "occasion": blank,
                "outcome": _labelled(np.zeros(size, dtype=np.intp), [OUTCOME]),
                "side": _labelled(np.arange(size) % 2, ["left", "right"]) if size > participants else blank,
                "value": self.values,
                "before_fix": False,
                COVARIATE_PREFIX + "age": self.covariates[:, 0],
                COVARIATE_PREFIX + "hearing": _labelled(hearing, list(_HEARING)),
            }
        )


def evaluator_names(count: int) -> list[str]:
    """Names that sort in the order of the codes."""
    return [f"E{number + 1:0{len(str(count))}}" for number in range(count)]


def paper_study(
    generator: np.random.Generator,
    *,
    sigma: float = 10.0,
    rho: float | None = 0.5,
    outliers: bool = False,
    evaluators: int = EVALUATORS,
    caseload: int | Codes = 120,
) -> SimulatedStudy:
    """Two ears with correlation `rho`, or one measurement if it is None. With `outliers`, the first ten read high."""
    owner = np.repeat(np.arange(evaluators), caseload)
    count, ears = len(owner), 1 if rho is None else 2
    age = generator.normal(_AGE_MEAN, _AGE_SD, count)
    rating = generator.random(count)
    trouble = rating >= 1 - _HEARING_SHARES[2]
    covariates = np.array([age, age**2, (rating >= _HEARING_SHARES[0]) & ~trouble, trouble])
    effects = np.full(evaluators, NORMAL_EFFECT)
    if outliers:
        effects[: len(OUTLYING_EFFECTS)] = OUTLYING_EFFECTS[:evaluators]
    noise = generator.standard_normal((ears, count))
    if rho is not None:
        noise[1] = rho * noise[0] + (1 - rho**2) ** 0.5 * noise[1]
    values = effects[owner] + _COEFFICIENTS @ covariates + sigma * noise
    participant = np.repeat(np.arange(count), ears)
    return SimulatedStudy(values.T.ravel(), owner[participant], participant, covariates.take(participant, axis=1).T)


def _labelled(codes: Codes, labels: list[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype="str"))
