"""The verdict's tables, the options, and what cannot be tested."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evalqc.detect.dataset import Dataset
from evalqc.detect.options import Options
from evalqc.study.store.artifacts.statistics import DETECT_SCHEMAS
from evalqc.tasks import pipeline
from support.calibrated import TERMS, as_rows, at_sites, flagged, hearing_rows, judge, only_flag, shifted

METHODS = pytest.mark.parametrize("method", ["calibrated", "paper"])


@pytest.fixture(scope="module")
def clean():
    return hearing_rows(devices="own")


@pytest.fixture(scope="module")
def faulty(clean):
    return shifted(clean, "evaluator == 'E03'", 10)


@METHODS
def test_the_tables_are_those_of_the_schemas(faulty, method):
    options = Options(covariates=TERMS, method=method)
    tables = pipeline.judge(Dataset(faulty), options).tables()
    assert {name: list(table) for name, table in tables.items()} == {
        name: schema.names for name, schema in DETECT_SCHEMAS.items()
    }
    assert set(tables["steps"]["method"]) == set(tables["alphas"]["method"]) == {method, "paper"}
    assert flagged(tables) == ["E03"]


def test_as_a_shift_grows_it_is_clear_then_watched_then_flagged(clean):
    statuses = []
    for size in (0, 2, 3, 4, 5, 6, 8):
        tables = judge(shifted(clean, "evaluator == 'E03'", size))
        statuses.append(tables["standings"].set_index("evaluator").at["E03", "status"])
        assert ("E03" in flagged(tables, "watch")) == (statuses[-1] == "watch")
        own = tables["signals"].query("evaluator == 'E03' and detector != 'paper'")
        assert ((own["statistic"] > own["threshold"]) == (own["status"] == "flag")).all()
    assert list(dict.fromkeys(statuses)) == ["clear", "watch", "flag"]


def test_under_the_papers_method_its_rule_alone_decides(clean):
    rows = shifted(clean, "evaluator == 'E03'", 6)
    rows = shifted(shifted(rows, "evaluator == 'E05'", -3), "evaluator == 'E05' and date > '2025-10-01'", 18)
    paper, calibrated = (judge(rows, method=method, min_shift=9) for method in ("paper", "calibrated"))
    assert flagged(paper) == sorted(paper["steps"].query("flagged")["evaluator"]) == ["E03"]
    assert paper["watch"].empty
    assert (flagged(calibrated), flagged(calibrated, "watch")) == (["E05"], ["E03"])
    assert calibrated["standings"].query("paper_flag")["evaluator"].tolist() == ["E03"]


@pytest.mark.parametrize(("min_shift", "expected"), [(30, ["E03"]), (50, [])])
def test_min_shift_is_in_the_outcomes_units_far_beyond_the_clipping(clean, min_shift, expected):
    assert flagged(judge(shifted(clean, "evaluator == 'E03'", 40), min_shift=min_shift)) == expected


def test_random_spread_flags_only_the_unusual():
    rows = hearing_rows(evaluators=20, caseload=80, days=None)
    ordinary = np.random.default_rng(0).normal(0, 3, 20)
    rows = shifted(rows.assign(value=rows["value"] + ordinary[rows["evaluator"].cat.codes]), "evaluator == 'E03'", 20)
    assert len(flagged(judge(rows, nightly=False))) > 2
    tables = judge(rows, nightly=False, spread="random")
    assert flagged(tables) == ["E03"]
    assert tables["outcomes"]["spread"][0] == pytest.approx(ordinary.std(), rel=0.3)


@pytest.mark.parametrize("evaluators", [5, 8])
def test_random_spread_sees_a_gross_fault_among_few(evaluators):
    rows = shifted(hearing_rows(evaluators=evaluators, caseload=10, days=None), "evaluator == 'E03'", 100)
    assert flagged(judge(rows, nightly=False, spread="random")) == ["E03"]


def test_one_typing_error_flags_nobody_and_hides_nobody(faulty):
    rows = faulty.copy()
    rows.loc[rows.index[rows["evaluator"] == "E05"][0], "value"] = 1e6
    flag = only_flag(judge(rows))
    assert flag.evaluator == "E03"
    assert flag.lower < 10 < flag.upper


def test_the_detectable_shift_separates_what_is_found_from_what_is_not(clean, faulty):
    standings = judge(faulty)["standings"].set_index("evaluator")
    assert standings["detectable_shift"].isna().tolist() == (standings["status"] == "flag").tolist()
    size = standings.at["E08", "detectable_shift"]
    assert flagged(judge(shifted(clean, "evaluator == 'E08'", 1.5 * size))) == ["E08"]
    assert not flagged(judge(shifted(clean, "evaluator == 'E08'", 0.4 * size)))
    early = judge(clean[clean["date"] < "2025-04-01"])["standings"].set_index("evaluator")
    assert early.at["E08", "detectable_shift"] > 1.5 * size


def test_after_a_repair_the_evaluator_starts_afresh(clean):
    old = "evaluator == 'E03' and date < '2025-05-01'"
    repaired = shifted(clean, old, 20).assign(before_fix=clean.eval(old, engine="python"))
    assert not flagged(judge(repaired))

    broken_again = shifted(repaired, "evaluator == 'E03' and date >= '2025-09-01'", -15)
    tables = judge(broken_again)
    assert only_flag(tables).shift < -10
    assert (tables["course"].query("before_fix")["shift"] > 12).tolist() == [True] * tables["course"][
        "before_fix"
    ].sum()
    assert tables["course"]["before_fix"].any()
    for name, table in judge(broken_again[~broken_again["before_fix"]]).items():
        kept = tables[name].query("not before_fix").reset_index(drop=True) if name == "course" else tables[name]
        pd.testing.assert_frame_equal(kept, table)


@METHODS
def test_whoever_cannot_be_tested_is_listed_with_the_reason(clean, method):
    few = (clean["evaluator"] == "E01") & ~clean["participant"].isin(
        clean.query("evaluator == 'E01'")["participant"][:3]
    )
    rows = clean[~few].assign(before_fix=clean["evaluator"] == "E02")
    rows["outcome"] = rows["outcome"].cat.add_categories("2 kHz")
    tables = judge(rows, roster=["newcomer"], method=method)
    untestable = tables["standings"].query("status == 'untestable'")
    assert untestable.query("outcome == '8 kHz'").set_index("evaluator")["reason"].to_dict() == {
        "E01": "Too few participants: 3, where 5 are needed.",
        "E02": "No usable measurement since the repair.",
        "newcomer": "No usable measurement.",
    }
    assert len(untestable.query("outcome == '2 kHz'")) == 13
    assert untestable["shift"].isna().all()
    assert tables["outcomes"]["testable"].tolist() == [True, False]


@METHODS
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: rows.iloc[:0], "no usable measurement"),
        (lambda rows: rows.iloc[:5], "too few evaluators"),
        (lambda rows: rows.query("evaluator in ['E00', 'E01']"), "too few evaluators"),
        (lambda rows: rows.assign(value=20.0), "constant"),
        (lambda rows: rows.assign(value=2 * rows["covariate:age"]), "exactly"),
        (lambda rows: rows.assign(**{"covariate:sex": (rows["evaluator"].cat.codes % 2).astype("category")}), "sex"),
    ],
)
def test_an_outcome_that_cannot_be_tested_says_why(clean, method, change, cause):
    tables = judge(change(clean), roster=["E00"], method=method)
    assert not tables["outcomes"]["testable"][0]
    assert cause in tables["outcomes"]["reason"][0]
    assert set(tables["standings"]["status"]) == {"untestable"}
    assert tables["flags"].empty


def test_a_covariate_level_of_ones_own_makes_only_that_evaluator_untestable(faulty):
    site = (faulty["evaluator"] == "E09").astype("category")
    rows = shifted(faulty, "evaluator == 'E09'", 20).assign(**{"covariate:site": site})
    tables = judge(rows, covariates=(*TERMS, "site"))
    assert flagged(tables) == ["E03"]
    assert tables["standings"].query("status == 'untestable'")["evaluator"].tolist() == ["E09"]


def test_participants_seen_by_everyone_are_their_own_reference():
    generator = np.random.default_rng(0)
    child, measurer = np.divmod(np.arange(12 * 10), 10)
    value = generator.normal(90, 8, 12)[child] + generator.normal(0, 0.3, 120) + 0.8 * (measurer == 4)
    blank = dict.fromkeys(["device", "occasion", "side"]) | {"date": pd.NaT, "before_fix": False, "outcome": "height"}
    rows = as_rows(pd.DataFrame({"participant": child, "evaluator": measurer, "value": value, **blank}))
    flag = only_flag(judge(rows, covariates=(), nightly=False))
    assert flag.evaluator == "4"
    assert flag.lower < 0.8 < flag.upper


def test_a_fault_is_not_shrunk_by_its_own_vote_among_three():
    generator = np.random.default_rng(0)
    participant, evaluator = np.repeat(np.arange(600), 3), generator.random((600, 12)).argsort()[:, :3].ravel()
    value = generator.normal(0, 10, 600)[participant] + generator.normal(0, 3, 1800) + 4 * (evaluator == 4)
    blank = dict.fromkeys(["device", "occasion", "side"]) | {"date": pd.NaT, "before_fix": False, "outcome": "score"}
    rows = as_rows(pd.DataFrame({"participant": participant, "evaluator": evaluator, "value": value, **blank}))
    flag = only_flag(judge(rows, covariates=(), nightly=False))
    assert flag.shift == pytest.approx(4, abs=0.7)


@settings(max_examples=4)
@given(seed=st.integers(0, 999), scale=st.sampled_from([1e-6, 1, 1e5]), offset=st.floats(-1e3, 1e3))
def test_row_order_and_units_change_nothing(seed, scale, offset):
    rows = shifted(hearing_rows(seed, 8, 30, devices=3), "evaluator == 'E03' and date > '2025-06-01'", 20)
    changed = rows.sample(frac=1, random_state=seed).assign(value=lambda rows: scale * (rows["value"] + offset))
    plain, other = judge(rows), judge(changed)
    assert flagged(plain) == flagged(other)
    assert plain["flags"]["onset"].equals(other["flags"]["onset"])
    np.testing.assert_allclose(other["steps"]["statistic"], plain["steps"]["statistic"], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(other["standings"]["shift"] / scale, plain["standings"]["shift"], atol=1e-2)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    share=st.sampled_from([0.05, 0.3, 0.7, 1]),
    step=st.sampled_from([5, 40, 80]),
    gaps=st.sets(st.sampled_from(["date", "device", "side", "site", "value"])),
    people=st.sampled_from([3, 15, 1000]),
    choices=st.fixed_dictionaries(
        {
            "nightly": st.booleans(),
            "method": st.sampled_from(["calibrated", "calibrated", "paper"]),
            "spread": st.sampled_from(["auto", "none", "random", 2.0]),
            "min_participants": st.sampled_from([1, 2, 5]),
            "min_shift": st.sampled_from([0, 3]),
            "trim_count": st.sampled_from([None, 0, 9]),
            "alpha": st.sampled_from([1e-6, 0.05, 0.9]),
        }
    ),
)
def test_ragged_studies_get_a_whole_verdict(seed, share, step, gaps, people, choices):
    generator = np.random.default_rng(seed)
    rows = shifted(
        hearing_rows(seed, 6, 15, ("a", "b"), days=20, devices=3), "evaluator == 'E03' or device == 'D1'", 30
    )
    rows = rows.assign(
        value=step * (rows["value"] // step), participant=(rows["participant"].cat.codes.astype(int) % people)
    )
    rows = at_sites(rows, 2) if "site" in gaps else rows
    for column in sorted(gaps):
        rows[column] = rows[column].mask(generator.random(len(rows)) < 0.4)
    tables = judge(as_rows(rows[generator.random(len(rows)) < share], ("a", "b")), **choices)
    standings, findings = tables["standings"], pd.concat([tables["flags"], tables["watch"]])
    assert standings["reason"].notna().tolist() == (standings["status"] == "untestable").tolist()
    assert standings.query("status == 'clear'")[["shift", "lower", "detectable_shift"]].notna().all(axis=None)
    assert set(standings.query("status == 'flag'")["evaluator"]) == set(tables["flags"]["evaluator"].dropna())
    assert ((findings["lower"] <= findings["shift"]) & (findings["shift"] <= findings["upper"])).all()
    if choices["method"] == "calibrated":
        flags = tables["flags"]
        assert ((flags["lower"] * flags["upper"] > 0) & (flags["shift"].abs() >= choices["min_shift"])).all()
    assert tables["pattern_checks"]["reason"].notna().equals(tables["pattern_checks"]["status"] == "untestable")
    assert all(row.outcome in row.outcomes for row in findings.itertuples())
