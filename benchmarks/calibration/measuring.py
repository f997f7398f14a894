"""Seeds, rates with their Monte Carlo error, and the product's rule applied to a simulated study."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from evalqc.detect.dataset import Dataset
from evalqc.detect.options import Options
from evalqc.detect.paper.fitting import fit_study
from evalqc.detect.results import Results
from evalqc.detect.results.backtest import nights_of
from evalqc.detect.results.evidence import Evidence
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

LOOKS = 1000
YEARS = 200


class Row(NamedTuple):
    case: str
    measured: str
    replicates: int = 0
    target: str = ""
    met: bool | None = None


@dataclass(frozen=True)
class Plan:
    seed: int
    scale: float
    data: Path

    def generators(self, case: str, replicates: int) -> Iterator[np.random.Generator]:
        """A stream for each replicate of each case, so that no figure depends on which others are run."""
        for replicate in range(max(round(replicates * self.scale), 2)):
            yield np.random.default_rng([self.seed, zlib.crc32(case.encode()), replicate])


def not_measured(case: str, file: Path) -> Row:
    return Row(case, f"not measured: there is no {file.name} in the data folder")


def mean_and_error(values: Sequence[float], digits: int = 3) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.{digits}f}"


def rate(case: str, events: Sequence[float], *, at_most: float | None = None, at_least: float | None = None) -> Row:
    row = Row(case, mean_and_error(events), len(events))
    if at_most is not None:
        return row._replace(target=f"at most {at_most}", met=bool(np.mean(events) <= at_most))
    if at_least is not None:
        return row._replace(target=f"at least {at_least}", met=bool(np.mean(events) >= at_least))
    return row


def options_for(rows: pd.DataFrame, **choices: Any) -> Options:
    """Adjusts for every covariate of the rows, and for the square of age."""
    terms = [name.removeprefix(COVARIATE_PREFIX) for name in rows if name.startswith(COVARIATE_PREFIX)]
    return Options(covariates=(*terms, *["age^2"] * ("age" in terms)), **choices)


def judge(rows: pd.DataFrame, **choices: Any) -> Results:
    """A row without a value is a gap."""
    options, blank = options_for(rows, **choices), rows["value"].isna()
    dataset = Dataset(rows[~blank], rows[blank]) if blank.any() else Dataset(rows)
    return Results(dataset, options, partial(fit_study, dataset.rows, options))


def look(rows: pd.DataFrame, **choices: Any) -> Evidence:
    return judge(rows, **choices).evidence


def flags_anything(rows: pd.DataFrame, **choices: Any) -> bool:
    evidence = look(rows, **choices)
    if evidence.untestable:
        raise RuntimeError("A simulated study could not be tested, which would pass for a clean result.")
    return bool(evidence.flagged_subjects)


class Alert(NamedTuple):
    date: np.datetime64
    name: str
    detector: str


def first_alerts(rows: pd.DataFrame, since: np.datetime64 | None = None, **choices: Any) -> Iterator[Alert]:
    """Of each evaluator, device or site that is ever flagged, for a shift or a pattern."""
    evidence = look(rows, nightly=True, **choices)
    visits = evidence.visits
    for night in nights_of(evidence, 0 if since is None else int(np.searchsorted(visits.dates, since))):
        yield from (Alert(visits.dates[night.number], visits.name(f.subject), f.detector) for f in night.flags)


def median_row(case: str, waits: Sequence[float], at_most: float | None = None) -> Row:
    """With its distribution-free 95% interval. A fault that is never found waits for ever."""
    ranks = len(waits) / 2 + np.array([-1, 1]) * ndtri(0.975) * len(waits) ** 0.5 / 2
    low, high = np.sort(waits)[ranks.round().astype(int).clip(0, len(waits) - 1)]
    median = np.quantile(waits, 0.5, method="lower")
    row = Row(
        case,
        f"found in {np.isfinite(waits).mean():.3f}, after a median of {median:g} ({low:g} to {high:g})",
        len(waits),
    )
    return row if at_most is None else row._replace(target=f"at most {at_most}", met=bool(median <= at_most))
