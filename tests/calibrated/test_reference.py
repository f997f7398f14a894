"""The product against the slow reference, on generated studies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

from evalqc.detect.calibrated.arranging import visits_in
from evalqc.detect.calibrated.evidence import find_odds
from evalqc.detect.calibrated.rule import rule_under
from evalqc.detect.calibrated.scores.baselines import RETURN
from evalqc.detect.calibrated.scores.model import fit_model, score
from evalqc.detect.families import COUNT, YES_OR_NO
from evalqc.detect.options import Options
from support import reference_rule as reference
from support.calibrated import as_rows, at_sites, dataset_of, hearing_rows, shifted, with_offsets


@settings(max_examples=8, phases=[Phase.generate])
@given(
    seed=st.integers(0, 10**6),
    outcomes=st.sampled_from(["a", "ab", "abcd"]),
    sites=st.sampled_from([0, 2]),
    gaps=st.sampled_from([0, 0.1]),
    refit=st.sampled_from([6, 11]),
    size=st.sampled_from([0, 8, 25]),
    min_shift=st.sampled_from([0, 3]),
)
def test_scores_and_odds_are_those_of_the_manuals_formulas(seed, outcomes, sites, gaps, refit, size, min_shift):
    generator = np.random.default_rng(seed)
    rows = with_offsets(hearing_rows(seed, 6, 36, tuple(outcomes), days=12), "evaluator", 2, seed)
    rows = shifted(rows, "evaluator == 'E01' and side == 'left' and date > '2025-01-04'", size)
    is_kept = (generator.random(len(rows)) >= gaps) | (rows.index < 6 * 36)  # each visit keeps a value
    rows = rows.assign(value=(rows["value"] + generator.normal(size=len(rows))).where(is_kept))
    visits = visits_in(dataset_of(at_sites(rows, sites) if sites else rows), ("age",))
    model = fit_model(visits, refit, Options(covariates=("age",), nightly=True, min_shift=min_shift))
    (track,) = rule_under(model).shifts.track()["evaluator"]

    site, days = visits.codes["site"] if sites else None, visits.dates.astype(int)
    study = reference.Study(
        visits.values.T, visits.covariates[0], visits.evaluator, site, visits.night, days, refit, min_shift
    )
    chosen, unit = generator.permutation(len(model.shapes))[:4], model.residuals.units[0]
    expected = reference.scores_of(study, [(shape.slots(visits), shape.is_plain) for shape in model.shapes])
    scores, odds = score(model, model.shapes)[0], find_odds(track, track.days.opening[1:-1], one_sided=False)
    for row in chosen:
        np.testing.assert_allclose(scores.weights[row], expected[row].w * unit**2, rtol=1e-6)
        np.testing.assert_allclose(scores.weighted[row], expected[row].w * expected[row].z * unit, atol=1e-6)
        slow = reference.odds_of(study, expected[row], track.series.spread[0, row] * unit)
        np.testing.assert_allclose(
            np.log(odds[:, row] / model.shapes[row].prior), np.log(list(slow.values())), atol=1e-3
        )


def test_a_departure_is_what_earlier_visits_do_not_predict():
    first, generator = hearing_rows(0, 4, 15, days=10), np.random.default_rng(0)
    waves = [first.assign(date=first["date"] + pd.Timedelta(days=20 * wave)) for wave in range(4)]
    rows = as_rows(pd.concat(waves, ignore_index=True))
    visits = visits_in(dataset_of(rows.assign(value=rows["value"] + generator.normal(0, 4, len(rows)))), ())
    model = fit_model(visits, visits.last_night, Options())
    departures, values = model.measured.departures, model.residuals.values[0]
    correlation = departures.shares[0, model.history.number == 1][0]
    assert correlation == pytest.approx(first["value"].var() / (first["value"].var() + 16), abs=0.08)
    for visit in np.flatnonzero(departures.against[0] == RETURN):
        earlier = values[:visit][visits.participant[:visit] == visits.participant[visit]]
        left, variance = reference.departure(earlier, values[visit], correlation)
        assert departures.values[0, visit] == pytest.approx(left)
        assert departures.variances[0, visit] * (1 - correlation) == pytest.approx(variance)


@given(seen=st.integers(1, 39), expected=st.floats(0.5, 30))
def test_events_are_as_surprising_as_their_likelihood_says(seen, expected):
    laws = {YES_OR_NO: lambda mean: stats.binom(40, mean / 40), COUNT: stats.poisson}
    for family, law in laws.items():
        mean, variance = family.estimate(family.sums_of(seen, expected, 40), 0, 0)
        assert mean == pytest.approx(family.link(seen / 40) - family.link(expected / 40), abs=1e-9)
        assert mean**2 / variance == pytest.approx(2 * (law(seen).logpmf(seen) - law(expected).logpmf(seen)), abs=1e-5)
