"""The approximations against exact or simulated answers, and quick seeded versions of benchmarks/calibration."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from evalqc.detect.calibrated.days import Homes
from evalqc.detect.calibrated.scores.model import score
from evalqc.detect.calibrated.spread import estimate_spread
from evalqc.detect.calibrated.steps import compared_on, from_the_others
from evalqc.detect.simulation.paper_design import COVARIATES, paper_study
from support.calibrated import as_rows, at_sites, first_flags, hearing_rows, results_of, suspects, with_offsets

pytestmark = pytest.mark.slow


def test_the_spread_is_estimated_despite_outliers():
    generator = np.random.default_rng(0)
    variances = generator.uniform(0.2, 2, (1, 4000))
    means = generator.normal(size=variances.shape) * np.sqrt(variances + 4)
    means[0, :40] = 1000
    assert estimate_spread(
        means, variances, variances > 0, np.array([[0.3]]), Homes.of_none(4000)
    ).item() == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize("subjects", [3, 8, 40])
def test_the_spread_is_a_quantile_of_its_posterior(subjects):
    means = stats.norm.ppf((np.arange(subjects) + 0.5) / subjects) * 1.5
    grid, ones = np.linspace(0, 60, 60_001), np.ones((1, subjects))
    whole = 1 + grid**2
    posterior = np.cumsum(
        stats.t.pdf(grid / 0.7, 2) * whole ** ((1 - subjects) / 2) * np.exp(-means @ means / whole / 2)
    )
    found = estimate_spread(
        means[None], ones, ones > 0, np.array([[0.7]]), Homes.of_none(subjects), quantile=0.8, less_extreme=False
    )
    assert found.item() == pytest.approx(grid[np.searchsorted(posterior, 0.8 * posterior[-1])], rel=0.05)


def villages(seed):
    rows = hearing_rows(seed, 6, 80, days=5)
    return with_offsets(
        rows.assign(village=rows.groupby(["evaluator", "date"], observed=True).ngroup()), "village", 3, seed
    )


def stable_people(seed):
    first, generator = hearing_rows(seed, 6, 10, days=100), np.random.default_rng(seed)
    later = (first.assign(date=first["date"] + pd.Timedelta(days=28 * month)) for month in range(5))
    rows = as_rows(pd.concat(later, ignore_index=True))
    return rows.assign(value=rows["value"] + generator.normal(0, 0.5, len(rows)))


@pytest.mark.parametrize("draw", [lambda seed: hearing_rows(seed, 30, 10, days=None), villages, stable_people])
def test_one_look_at_a_sound_study_seldom_flags(draw):
    """Forty verdicts show only a gross error. The squared deviates show a variance that is a little too low."""
    false_flags, squares = 0, []
    for seed in range(40):
        evidence = results_of(draw(seed), nightly=False, alpha=0.2, patterns=()).evidence
        false_flags += bool(evidence.flagged_subjects)
        track = evidence.level(0)
        contrast = from_the_others(track, evidence.night, compared_on(track, evidence.night))
        squares += (contrast.mean**2 / contrast.variance)[:-1, 0].tolist()
    assert 1 <= false_flags <= stats.binom.isf(0.02, 40, 0.2)
    assert 0.5 < np.mean(squares) < 1 + 2 * np.sqrt(2 / len(squares))


def differing(seed):
    return with_offsets(hearing_rows(seed, 10, 100, days=10), "evaluator", 2, seed)


def sites_apart(seed):
    return with_offsets(at_sites(hearing_rows(seed, 12, 60, days=10), 4), "site", 5, seed)


def drifting_with_turnover(seed):
    rows = hearing_rows(seed, 6, 200, days=20)
    day = (rows["date"] - rows["date"].min()).dt.days
    staff = rows["evaluator"].astype(str) + "." + ((day + 2 * rows["evaluator"].cat.codes) // 10).astype(str)
    return as_rows(rows.assign(evaluator=staff, value=rows["value"] + 0.6 * day))


@pytest.mark.parametrize(
    ("draw", "blind"),
    [
        (differing, lambda rows: rows),
        (sites_apart, lambda rows: rows.drop(columns="site")),
        (drifting_with_turnover, lambda rows: rows.assign(date=pd.NaT)),
    ],
)
def test_an_ordinary_study_seldom_alerts_where_a_rule_blind_to_its_structure_flags(draw, blind):
    studies = [draw(seed) for seed in range(8)]
    assert sum(len(first_flags(rows)) > 0 for rows in studies) <= 1
    assert sum(bool(suspects(blind(rows), nightly=False)) for rows in studies) >= 6


def test_the_first_few_return_visits_are_not_overtrusted():
    """Their scatter is known from a handful, most of whom saw different evaluators."""
    worst = []
    for seed in range(10):
        first, generator = hearing_rows(seed, 16, 20, ("1 kHz", "4 kHz", "8 kHz"), days=5), np.random.default_rng(seed)
        person = first["participant"].cat.codes
        again = first[person < 40].assign(date=pd.Timestamp("2025-02-01") + pd.to_timedelta(1 * (person >= 18), "D"))
        again["value"] += generator.normal(0, 4, len(again))
        model = results_of(as_rows(pd.concat([first, again], ignore_index=True))).evidence.ruling.search.model
        scores, later = score(model, model.shapes)[0], slice(model.covariates.fitted, None)
        worst.append(((scores.weighted[:, later] ** 2).sum(axis=1) / scores.weights[:, later].sum(axis=1)).max())
    assert 0.5 < np.median(worst) < 2


def test_power_on_the_papers_design_is_close_to_the_papers():
    found = []
    for seed in range(12):
        rows = paper_study(np.random.default_rng(seed), outliers=True).rows()
        evidence = results_of(rows, covariates=COVARIATES, nightly=False).evidence
        found.append([sum(name <= "E10" for name in names) for names in (evidence.flagged(), evidence.paper_flags)])
    ours, paper = np.mean(found, axis=0) / 10
    assert ours > max(0.78, paper - 0.05)
