"""The public functions, as a caller meets them."""

import datetime as dt
import doctest
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import evalqc
from evalqc import InputError, SettingsError
from support import ROOT
from support.calibrated import TERMS, as_frame, hearing_rows, judge, shifted

COLUMNS = {"evaluator": "evaluator", "outcome": "value", "participant": "participant", "covariates": TERMS}
ROWS = shifted(hearing_rows(caseload=30), "evaluator == 'E03'", 15)


@pytest.fixture
def frame():
    return as_frame(ROWS)


def find(frame, **arguments):
    return evalqc.find_outliers(frame, **{**COLUMNS, **arguments})


def test_the_manuals_examples_run():
    text = "\n".join(re.findall(r"```pycon\n(.*?)```", (ROOT / "docs" / "reference/api.md").read_text(), re.DOTALL))
    examples = doctest.DocTestParser().get_doctest(text, {}, "api.md", None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(examples)
    assert (failed, tried > 10) == (0, True)


@pytest.mark.parametrize("method", ["calibrated", "paper"])
def test_the_result_is_the_one_that_the_detect_step_gives(frame, method):
    result, tables = find(frame, method=method, date="date", side="side"), judge(ROWS, method=method, nightly=False)
    assert result.flagged == tables["flags"]["evaluator"].tolist() == ["E03"]
    steps = tables["steps"].query("method == @method")
    for column in ("statistic", "critical_value"):
        np.testing.assert_allclose(result.steps[column], steps[column])
    np.testing.assert_allclose(result.effects["shift"], tables["standings"]["shift"])


def test_the_frame_is_neither_changed_nor_relied_on_afterwards(frame):
    frame = frame.set_axis([7] * len(frame))
    copy, expected = frame.copy(deep=True), find(frame).effects
    result = find(frame)
    pd.testing.assert_frame_equal(frame, copy)
    frame.iloc[:, frame.columns.get_indexer(["value", "age"])] = 0.0
    pd.testing.assert_frame_equal(result.effects, expected)


def test_ids_are_text_and_7_is_7_point_0(frame):
    number = frame["evaluator"].str[1:].astype(int)
    mixed = [[each, float(each), f" {each}"][at % 3] for at, each in enumerate(number)]
    for ids in (number, number.astype(float), number.astype("Int64"), number.astype("category"), mixed):
        result = find(frame.assign(evaluator=ids))
        assert (result.flagged, len(result.effects)) == (["3"], 12)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_other_column_types_give_the_same_result(frame, backend):
    converted = frame.drop(columns="device").convert_dtypes(dtype_backend=backend)
    pd.testing.assert_frame_equal(find(converted, date="date").steps, find(frame, date="date").steps)


@pytest.mark.parametrize(
    "spell",
    [
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.strftime("%d/%m/%Y"),
        lambda dates: (dates + dt.timedelta(hours=23)).dt.tz_localize("America/Phoenix"),
    ],
)
def test_dates_come_in_several_forms(frame, spell):
    expected = find(frame, date="date").findings
    pd.testing.assert_frame_equal(find(frame.assign(date=spell(frame["date"])), date="date").findings, expected)


def test_rows_with_missing_values_are_counted(frame):
    frame.loc[:2, "value"], frame.loc[3, "value"], frame.loc[3:5, "age"] = np.nan, np.inf, np.nan
    frame.loc[6, "evaluator"], frame.loc[7, "participant"] = " ", None
    result = find(frame)
    assert result.dropped == {"value": 4, "evaluator": 1, "participant": 1, "age": 2}
    assert "4 without value" in repr(result)
    pd.testing.assert_frame_equal(result.steps, find(frame.iloc[8:]).steps)


def test_numbers_can_be_declared_categorical(frame):
    frame["clinic"] = np.arange(len(frame)) % 3
    terms = find(frame, covariates="clinic", categorical="clinic").coefficients["term"].tolist()
    assert terms == ["clinic[1]", "clinic[2]"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "Paper"}, "method should be one of 'calibrated', 'paper', not 'Paper'"),
        ({"alpha": 5}, "alpha should be a number between 0 and 1"),
        ({"alpha": float("nan")}, "alpha should be"),
        ({"trim": 0.5}, "trim should be"),
        ({"max_outliers": 2.5}, "max_outliers should be a whole number"),
        ({"trim_count": -1}, "trim_count should be"),
        ({"evaluator": "Evaluater"}, "Did you mean 'evaluator'"),
        ({"evaluator": None}, "evaluator should be the name of a column"),
        ({"outcome": []}, "outcome should be the name of a column"),
        ({"outcome": pd.Series([1.0])}, "not the data itself"),
        ({"covariates": ["__import__('os').getcwd()"]}, "has no column"),
        ({"covariates": ["sex^2"]}, "sex is categorical"),
        ({"covariates": ["value"]}, "both as outcome and as a covariate"),
        ({"participant": "evaluator"}, "both as evaluator and as participant"),
        ({"categorical": ["side"]}, "categorical names side"),
    ],
)
def test_a_bad_argument_is_named(frame, arguments, message):
    with pytest.raises(SettingsError, match=message):
        find(frame, **arguments)


@pytest.mark.parametrize("method", ["calibrated", "paper"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.to_dict(), "should be a pandas DataFrame"),
        (lambda frame: frame.iloc[:0], "Nobody could be tested"),
        (lambda frame: frame.assign(age=np.nan), "Nobody could be tested.*720 without age"),
        (lambda frame: frame.assign(value=1), "Nobody could be tested.*constant"),
        (lambda frame: frame.assign(evaluator=frame["participant"]), "too few evaluators"),
        (lambda frame: frame.assign(value=["SECRET", *frame["value"][1:]]), "1 of its cells"),
        (lambda frame: frame.assign(age=["SECRET", *frame["age"][1:]]), "numbers as text"),
        (lambda frame: frame.assign(date=["SECRET", *frame["date"][1:]]), "should hold dates"),
        (lambda frame: frame.assign(date="03/04/2025"), "day or month"),
        (lambda frame: frame.assign(sex=[f"SECRET{at}" for at in frame.index]), "Is it an id"),
        (lambda frame: pd.concat([frame, frame["value"]], axis=1), "several columns called 'value'"),
    ],
)
def test_an_unusable_frame_is_an_error_that_quotes_no_cell(frame, change, message, method):
    with pytest.raises(InputError, match=message) as caught:
        find(change(frame), date="date", method=method)
    assert "SECRET" not in str(caught.value)
    assert caught.value.__cause__ is None


def test_names_stay_text_in_print_notebook_and_plot(frame):
    result = find(frame.replace("E03", "<b>$x^$\x1b</b>"))
    assert "<b>" not in result._repr_html_()
    assert "&lt;b&gt;" in result._repr_html_()
    assert "Flagged: <b>$x^$?</b>" in repr(result)
    assert "\x1b" not in repr(result)
    figure = result.plot()
    figure.draw_without_rendering()
    assert any("<b>$x^$" in text.get_text() for text in figure.axes[0].texts)


def test_the_api_imports_no_heavy_library():
    script = (
        "import sys, evalqc; evalqc.find_outliers; "
        "print(*{'prefect', 'great_expectations', 'matplotlib', 'statsmodels'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


@pytest.fixture(scope="module")
def stage_one():
    result = find(as_frame(ROWS), method="paper")
    return result, result.effects["effect"], result.covariance()


def test_the_stepwise_test_alone_repeats_the_second_stage(stage_one):
    result, effects, covariance = stage_one
    for given in (covariance, covariance.iloc[::-1], covariance.to_numpy(), covariance.reset_index(drop=True)):
        alone = evalqc.stepwise_test(effects, given)
        assert alone.flagged == result.flagged
        pd.testing.assert_frame_equal(alone.steps, result.steps.drop(columns="outcome"))
    assert repr(alone).startswith("Flagged: E03 (12 evaluators tested")
    assert [text.get_text() for text in alone.plot().axes[0].texts] == ["E03"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b, v: (b.to_numpy(), v), "should be a pandas Series"),
        (lambda b, v: (b.iloc[:2], v), "too few evaluators"),
        (lambda b, v: (b.mask(b > b.median()), v), "missing or infinite"),
        (lambda b, v: (b.rename({"E01": "E02"}), v), "each evaluator once"),
        (lambda b, v: (b.rename({"E01": "other"}), v), "labels of covariance"),
        (lambda b, v: (b, np.eye(3)), "12 by 12"),
        (lambda b, v: (b, np.triu(v)), "not symmetric"),
        (lambda b, v: (b, 0 * v), "zero or negative"),
        (lambda b, v: (b, 2 * np.eye(12) - 1), "not positive semi-definite"),
    ],
)
def test_unusable_effects_are_refused(stage_one, change, message):
    with pytest.raises(InputError, match=message):
        evalqc.stepwise_test(*change(*stage_one[1:]))
