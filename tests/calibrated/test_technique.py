"""Faults of technique: values avoided or filled in, a fault that comes and goes, and what they are not taken for."""

import numpy as np
import pandas as pd
import pytest

import evalqc
from evalqc.detect.calibrated.patterns.screen import Screen
from evalqc.detect.options import Scale
from evalqc.detect.simulation.hearing_study import FREQUENCIES, simulate_extract
from evalqc.detect.wrapping import period_of
from support.calibrated import as_rows, results_of

NAMES = [f"{hertz} Hz" for hertz in FREQUENCIES]
ONSET = pd.Timestamp("2025-06-01")


@pytest.fixture(scope="module")
def ears():
    wide = simulate_extract(seed=4, participants=1500, audiologists=8, faults=[]).replace({666: 120, 888: np.nan})
    sides = ({f"{ear}{hertz}": name for hertz, name in zip(FREQUENCIES, NAMES, strict=True)} for ear in "LR")
    return pd.concat(
        [wide.rename(columns=names).assign(ear=ear) for names, ear in zip(sides, ("left", "right"), strict=True)]
    )


def hearing(ears, change, **more):
    """With A01's thresholds changed since the onset."""
    frame = ears.reset_index(drop=True).astype(dict.fromkeys(NAMES, float))
    theirs = (frame["audiologist"] == "A01") & (frame["test_date"] >= ONSET)
    frame.loc[theirs, NAMES] = change(frame.loc[theirs, NAMES], frame[theirs])
    columns = {"participant": "participant", "date": "test_date", "side": "ear", "covariates": ["age", "age^2", "sex"]}
    return evalqc.find_outliers(frame, evaluator="audiologist", outcome=NAMES, **columns | more)


def told(result):
    return result.flagged, list(zip(result.patterns["evaluator"], result.patterns["headline"], strict=True))


def loose_cord(values, rows, size=25):
    is_loose = (rows["ear"] == "left") & (rows["participant"].str[1:].astype(int) % 10 < 3)
    return values.add(size * is_loose, axis=0)


def filled_in(values, rows):
    return values.assign(**{"4000 Hz": 5 * ((values["2000 Hz"] + values["8000 Hz"]) / 10).round()})


@pytest.mark.parametrize(
    ("change", "headline"),
    [
        (lambda values, rows: values.clip(lower=15), "records no value below 15"),
        (lambda values, rows: values.clip(upper=30), "records no value above 30"),
        (lambda values, rows: values.replace({30: 25, 35: 25}), "records no value from 30 to 35"),
        (filled_in, "records 4000 Hz halfway between its neighbours unusually often"),
        (loose_cord, "now and then reads far too high on the left side"),
        (lambda values, rows: loose_cord(values, rows, -25), "now and then reads far too low on the left side"),
    ],
)
def test_a_fault_of_technique_is_told_as_itself_and_as_nothing_else(ears, change, headline):
    result = hearing(ears, change)
    assert told(result) == ([], [("A01", headline)])
    assert abs(result.patterns["onset"][0] - ONSET) < pd.Timedelta(days=30)


def test_the_shift_that_a_floor_makes_is_flagged_only_where_the_floor_is_not_looked_for(ears):
    assert told(hearing(ears, lambda values, rows: values.clip(lower=15), patterns=[])) == (["A01"], [])


@pytest.mark.parametrize("size", [-20, 10, 30])
@pytest.mark.parametrize("sides", [["left"], ["left", "right"]])
def test_a_shift_empties_one_end_of_the_scale_and_is_still_a_shift(ears, size, sides):
    assert told(hearing(ears, lambda values, rows: values.add(size * rows["ear"].isin(sides), axis=0))) == (["A01"], [])


def test_a_shift_that_the_pattern_does_not_explain_is_told_beside_it(ears):
    result = hearing(ears, lambda values, rows: filled_in(values + 15, rows))
    assert (result.flagged, result.patterns["pattern"].tolist()) == (["A01"], ["interpolated"])


def test_a_shift_on_one_of_their_two_devices_does_not_come_and_go(ears):
    borrows = (ears["audiologist"] <= "A03") & (ears["participant"].str[1:].astype(int) % 10 < 3)
    frame = ears.assign(audiometer=ears["audiometer"].mask(borrows, "spare"))
    frame[NAMES] = frame[NAMES].add(25 * (borrows & (frame["ear"] == "left")).to_numpy(), axis=0)
    result = hearing(frame, lambda values, rows: values, device="audiometer")
    assert (result.findings["device"].tolist(), len(result.patterns)) == (["spare"], 0)


def clinic(draw, people=2000, visits=1, observers=8):
    """`draw` is given a generator, each row's person, and whether it is observer 3's."""
    generator, (person, visit) = np.random.default_rng(0), np.divmod(np.arange(people * visits), visits)
    day = generator.integers(100, size=people)[person] + 28 * visit
    return pd.DataFrame(
        {
            "participant": person,
            "evaluator": person % observers,
            "date": pd.Timestamp("2025-01-01") + pd.to_timedelta(day, "D"),
            "value": draw(generator, person, person % observers == 3),
        }
    )


def look(frame, **more):
    return evalqc.find_outliers(
        frame, evaluator="evaluator", participant="participant", date="date", outcome="value", **more
    )


def changed(values, change):
    def draw(generator, person, is_theirs):
        drawn = values(generator, len(person))
        return np.where(is_theirs, change(drawn), drawn)

    return draw


def pressure(generator, size):
    return generator.normal(132, 16, size).round()


def enzyme(generator, size):
    return generator.lognormal(3, 0.8, size).round(1)


@pytest.mark.parametrize(
    ("values", "change", "words"),
    [
        (pressure, lambda each: np.where((each >= 140) & (each < 150), 139 - each % 3, each), "from 140 to 149"),
        (pressure, lambda each: each.clip(max=144), "above 144"),
        (enzyme, lambda each: each.clip(min=12.5), "below 12.5"),
        (lambda generator, size: generator.normal(0, 1e-3, size), lambda each: each.clip(min=-6e-4), "below -0.0006"),
        (lambda generator, size: generator.integers(1, 8, size), lambda each: np.where(each == 4, 5, each), "of 4"),
    ],
)
def test_values_are_avoided_on_any_scale(values, change, words):
    assert told(look(clinic(changed(values, change)))) == ([], [("3", f"records no value {words}")])


@pytest.mark.parametrize(
    ("values", "change", "flagged", "patterns"),
    [
        (pressure, lambda each: each + 30, ["3"], []),
        (enzyme, lambda each: (each / 4).round(1), ["3"], []),
        (lambda generator, size: generator.normal(0, 5, size).clip(min=0), lambda each: each + 8, ["3"], []),
        (pressure, lambda each: each.round(-1), [], ["rounding"]),
        (pressure, lambda each: (132 + (each - 132) / 4).round(), [], ["uniform"]),
        (lambda generator, size: 5 * generator.normal(4, 2, size).round(), lambda each: each + 0.7, [], []),
    ],
    ids=["shift", "factor", "moved zeros", "rounding", "narrow", "correction"],
)
def test_a_simpler_fault_is_not_told_as_values_avoided(values, change, flagged, patterns):
    result = look(clinic(changed(values, change)))
    assert (result.flagged, result.patterns["pattern"].tolist()) == (flagged, patterns)


def results_in(frame):
    rows = as_rows(
        frame.assign(
            outcome="value", side=None, device=None, before_fix=False, evaluator=frame["evaluator"].astype(str)
        )
    )
    return results_of(rows, nightly=False, covariates=(), scales={"value": Scale(unit="mmHg")})


def test_no_share_in_the_picture_of_values_rests_on_one_or_two_participants():
    frame = clinic(changed(pressure, lambda each: each.clip(min=130)), people=480)
    bins = results_in(frame).tables()["pattern_values"].fillna({"low": -np.inf, "high": np.inf})
    theirs = frame.query("evaluator == 3")["value"]
    counts = np.array([theirs.between(each.low, each.high, inclusive="left").sum() for each in bins.itertuples()])
    assert bins["observed"].isna().tolist() == [0 < count < 3 for count in counts] != [False] * len(bins)
    assert bins["observed"].dropna().tolist() == pytest.approx(counts[bins["observed"].notna()] / 60)
    assert bins["is_avoided"].tolist() == (bins["high"] <= 130).tolist()
    assert bins["expected"].sum() == pytest.approx(1)


def test_moderate_spikes_come_and_go():
    def pulse(generator, person, is_theirs):
        spiked = is_theirs & (np.arange(len(person)) % 10 == person % 7)
        return (generator.normal(72, 8, 160)[person] + generator.normal(0, 7, len(person)) + 30 * spiked).round()

    assert told(look(clinic(pulse, 160, 10), spread="auto")) == ([], [("3", "now and then reads far too high")])


def test_the_scatter_of_a_skewed_result_is_a_share_of_its_level():
    def results(generator, person, is_theirs):
        errors = generator.normal(0, 0.15, len(person)) + 0.5 * is_theirs * generator.choice([-1, 1], len(person))
        return (generator.lognormal(3, 0.7, 80)[person] * (1 + errors)).round(1)

    (found,) = look(clinic(results, 80, 8), spread="auto").patterns.itertuples()
    assert (found.evaluator, found.pattern) == ("3", "noisy")
    assert f" is {found.observed:.0f}%, against {found.expected:.0f}% for" in found.seen


def test_a_large_habit_short_of_a_flag_is_watched_and_everyones_share_is_given():
    generator, site = np.random.default_rng(0), np.repeat(np.arange(12), [11, *[100] * 11])
    tens = generator.random(len(site)) < np.array([1, *np.linspace(0, 0.55, 11)])[site]
    values = np.where(tens, 10, 2) * np.round(generator.normal(135, 18, len(site)) / np.where(tens, 10, 2))
    frame = pd.DataFrame({"participant": range(len(site)), "evaluator": site, "date": pd.NaT, "value": values})
    tables = results_in(frame).tables()
    (watched,) = tables["pattern_checks"].query("status in ('flag', 'watch')").itertuples()
    assert (watched.evaluator, watched.pattern, watched.status) == ("0", "rounding", "watch")
    assert watched.reason.startswith("100% of values end in 0, against")
    shares = (
        tables["pattern_shares"]
        .query("label == 'Values that end in 0'")
        .astype({"evaluator": int})
        .sort_values("evaluator")
    )
    is_round = pd.Series(values % 10 == 0)
    assert shares["observed"].tolist() == pytest.approx(is_round.groupby(site).mean().tolist())
    assert shares["expected"].tolist() == pytest.approx([is_round[site != each].mean() for each in range(12)])


def test_the_screen_spares_most_features_and_changes_no_finding(ears, monkeypatch):
    screened = hearing(ears, loose_cord).patterns
    spared = []
    passes = Screen.passes
    monkeypatch.setattr(Screen, "passes", lambda screen, feature: spared.append(not passes(screen, feature)) or True)
    monkeypatch.setattr(Screen, "dated", lambda screen, features: features)
    unscreened = hearing(ears, loose_cord).patterns
    assert np.mean(spared) > 0.7
    assert screened["seen"].tolist() == unscreened["seen"].tolist()
    assert screened["statistic"].tolist() == pytest.approx(unscreened["statistic"].tolist(), abs=0.01)


@pytest.mark.parametrize(("period", "start"), [(360, 0), (360, -180), (180, 0), (24, 0), (2 * np.pi, -np.pi)])
def test_values_that_wrap_are_said_to_and_are_not_told_as_a_shift(period, start):
    def angles(generator, person, is_theirs):
        return start + period * ((generator.normal(0, 0.02, len(person)) + 0.02 * is_theirs) % 1)

    frame = clinic(angles, 320)
    result = evalqc.find_outliers(
        frame.assign(other=frame["participant"] % 11), evaluator="evaluator", outcome=["value", "other"]
    )
    assert (result.flagged, len(result.watch)) == ([], 0)
    assert f"seem to wrap around every {period:.4g}," in result.outcomes["reason"][0]


def test_values_that_only_fill_a_period_or_both_its_limits_do_not_wrap():
    generator = np.random.default_rng(0)
    hours = np.where(generator.random(500) < 0.2, 24, generator.poisson(1.5, 500))
    for values in (generator.uniform(0, 360, 500), generator.normal(180, 60, 500).clip(0, 360), 1.0 * hours):
        assert period_of(values) is None


def counts(seed=0):
    generator, size = np.random.default_rng(seed), 960
    frame = pd.DataFrame({"participant": range(size), "evaluator": np.arange(size) % 12})
    frame["date"] = pd.Timestamp("2025-01-06") + pd.to_timedelta(generator.integers(26, size=size), "W")
    frame["months"] = generator.uniform(2, 10, size)
    return frame.assign(value=generator.poisson(0.4 * frame["months"]).astype(float))


@pytest.mark.filterwarnings("ignore:Outcome")
@pytest.mark.parametrize(("column", "slip"), [("value", 111), ("value", 1e18), ("months", 4000), ("months", 1e-3)])
def test_one_mistyped_count_or_exposure_flags_nobody_and_hides_nobody(column, slip):
    frame = counts()
    frame.loc[frame.query("evaluator == 3 and value > 2").index[0], column] = slip
    assert look(frame, kind="count", exposure="months").flagged == []
    frame["value"] *= np.where(frame["evaluator"] == 5, 3, 1)
    (found,) = look(frame, kind="count", exposure="months").findings.itertuples()
    assert (found.evaluator, found.ratio_lower < 3 < found.ratio_upper) == ("5", True)


def test_a_rare_event_at_every_visit_of_one_participant_counts_as_a_few():
    frame = clinic(lambda generator, person, _: (generator.random(len(person)) < 0.01) | (person == 3), 160, 20)
    model = results_in(frame.astype({"value": float})).evidence.ruling.search.model
    events, is_theirs = model.events[0], np.bincount(model.visits.participant, model.events[0].seen) == 20
    is_theirs = is_theirs[model.visits.participant]
    assert 2 < (events.influence * events.seen)[is_theirs].sum() < 6
    assert events.influence[~is_theirs].mean() > 0.99
