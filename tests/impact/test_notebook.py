"""`open_study`, the plots, and the arguments that let `find_outliers` read a frame as a study does."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from matplotlib.figure import Figure

import evalqc
from evalqc import SettingsError
from support.cohort import cohort_extract
from support.studies import STUDY, StudyOnDisk, call_cli

pytestmark = pytest.mark.slow

COLUMNS = {"evaluator": "audiologist", "participant": "participant", "date": "test_date", "device": "audiometer"}
AS_THE_STUDY = {**COLUMNS, "covariates": ["age", "sex"], "preset": "audiometry", "no_response": [666], "missing": 888}


@pytest.fixture(scope="module")
def never_run(tmp_path_factory):
    extract = cohort_extract()
    extract.loc[5, "L1000"] = 125
    return StudyOnDisk(tmp_path_factory.mktemp("never-run"), extract)


@pytest.fixture(scope="module")
def look(never_run):
    return evalqc.open_study(never_run.file).look()


def test_a_look_is_what_detect_finds(never_run, look):
    document = json.loads(call_cli("detect", never_run.folder / "extract.csv", "--study", never_run.file, "--json").out)
    assert look.flagged == document["flagged"]
    assert sorted(look.flagged) == ["A03", "A07"]
    assert look.findings["shift"].tolist() == pytest.approx([each["shift"] for each in document["findings"]])
    assert "Audiologist A03" in repr(look)
    assert "1 out of range" in repr(look)
    assert evalqc.open_study(never_run.file).look(as_of="2025-04-30", nightly=True).flagged == []


@pytest.mark.parametrize(
    "outcome",
    [
        {"1 kHz": ("R1000", "L1000"), "8 kHz": {"right": "R8000", "left": "L8000"}},
        [("R1000", "L1000"), ["L8000", "R8000"]],
    ],
)
def test_a_frame_with_the_studys_settings_gets_the_studys_answer(never_run, look, outcome):
    result = evalqc.find_outliers(never_run.extract, outcome=outcome, **AS_THE_STUDY)
    figures = ["evaluator", "side", "onset", "shift", "lower", "upper"]
    pd.testing.assert_frame_equal(result.findings[figures], look.findings[figures])
    assert result.effects["detectable_shift"].equals(look.effects["detectable_shift"])
    assert [count for name, count in result.dropped.items() if name.endswith(" in range")] == [1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"preset": "hearing"}, "`preset`: should be 'audiometry'"),
        ({"no_response": 666}, "set no_response_value"),
        ({"no_response": 888, "missing": [888], "preset": "audiometry"}, "not both"),
        ({"outcome": [("R1000", "L100")]}, "Did you mean 'L1000'"),
        ({"outcome": {"a": {"right": "R1000", "left": "R1000"}}}, "a side or a column twice"),
        ({"outcome": {}}, "outcome should be"),
    ],
)
def test_bad_arguments(never_run, arguments, message):
    with pytest.raises(SettingsError, match=message):
        evalqc.find_outliers(never_run.extract, **{**COLUMNS, "outcome": "R1000", **arguments})


def test_measurements_count_no_response_as_the_study_does(never_run):
    opened = evalqc.open_study(str(never_run.file))
    measurements = opened.measurements()
    unheard = measurements[measurements["status"] == "no_response"]
    assert (set(unheard["value"]), set(unheard["disposition"])) == ({120}, {"used"})
    assert len(measurements) == 4 * len(never_run.extract)
    with pytest.raises(evalqc.EvalqcError, match="There is no store"):
        opened.cases()


def test_plots_go_on_the_callers_axes(confirmed, look):
    figure = Figure()
    axes = figure.subplots(2, 4).ravel()
    figure.suptitle("$x^2$")
    study = evalqc.open_study(confirmed.file)
    impact = study.impact("noise_job", outcome="8 kHz")
    drawn = [
        look.plot("8 kHz", ax=axes[0]),
        look.plot_course("A03", ax=axes[1]),
        look.plot_profile("A07", ax=axes[2]),
        look.plot_profile("A01", ax=axes[3]),
        impact.plot(ax=axes[4]),
        study.plot_course(1, ax=axes[5]),
        study.plot_profile(2, ax=axes[6]),
    ]
    assert drawn == [figure] * 7
    assert [ax.has_data() for ax in figure.axes] == [True] * 7 + [False]
    assert (figure.legends, figure.texts[0].get_parse_math()) == ([], True)
    shifts = {marks.get_label(): marks.get_offsets()[:, 1] for marks in axes[2].collections}
    assert shifts["Left ear"].tolist() == pytest.approx([0, 25], abs=5)
    assert axes[4].collections[-1].get_offsets()[:, 0].tolist() == impact.estimates["estimate"].tolist()
    with pytest.raises(SettingsError, match=r"A01 has none\. There is one for: A0[37] and A0[37]"):
        look.plot_course("A01")
    with pytest.raises(SettingsError, match="no profile of A99"):
        look.plot_profile("A99")
    with pytest.raises(SettingsError, match="a case's number"):
        study.plot_course("A03")
    with pytest.raises(SettingsError, match="one matplotlib Axes"):
        look.plot(ax=axes)


def test_the_notebook_and_the_commands_agree(confirmed, copy_of, tmp_path):
    study = copy_of(confirmed)
    opened, listed = evalqc.open_study(study.file), study.json("cases", "--all")["cases"]
    cases = opened.cases()
    assert cases[["id", "evaluator", "state", "finding"]].to_dict("records") == [
        {key: each[key] for key in ("id", "evaluator", "state", "finding")} for each in listed
    ]
    assert cases["window_first"].astype(str).tolist() == [each["window"]["first"] for each in listed]
    for layout in ("long", "extract"):
        study.command("analysis-data", "--layout", layout, "--output", tmp_path / f"{layout}.parquet")
        written = pd.read_parquet(tmp_path / f"{layout}.parquet")
        assert opened.analysis_data(layout=layout).to_csv() == written.to_csv()
    result, document = (
        opened.impact("noise_job", outcome="8 kHz"),
        study.json("impact", "--effect-of=noise_job", "--outcome=8kHz"),
    )
    assert result.estimates["lower"].tolist() == [row["lower"] for row in document["estimates"]]
    assert result.paragraph == document["paragraph"]


def test_a_columns_name_stays_text_in_a_notebook(confirmed):
    name = "<b>$x^$</b>"
    result = evalqc.open_study(confirmed.file).impact(
        name,
        outcome="1 kHz",
        join=confirmed.extract.set_index("participant")["shift_work"].map("<i>{}".format).to_frame(name),
    )
    page = result._repr_html_()
    assert ("<b>" in page, "<i>" in page, "&lt;i&gt;nights" in page) == (False, False, True)
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_another_studys_store_is_refused(confirmed, copy_of):
    other = copy_of(confirmed).folder / "other.toml"
    other.write_text(STUDY.replace("Test study", "Other study").replace("extract.csv", "other.csv"))
    with pytest.raises(evalqc.EvalqcError, match="belongs to study"):
        evalqc.open_study(other)


def test_it_stores_nothing_and_imports_no_prefect(confirmed, copy_of):
    study = copy_of(confirmed)

    def files():
        return {path: path.read_bytes() for path in study.folder.rglob("*") if path.is_file() and path.stat().st_size}

    before = files()
    script = (
        "import sys, evalqc; study = evalqc.open_study(sys.argv[1]); study.measurements(); study.cases(); "
        "study.look(); study.analysis_data(layout='extract'); study.impact('noise_job', outcome='1 kHz'); "
        "print(*{'prefect', 'great_expectations', 'apprise'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, study.file], capture_output=True, text=True, check=True).stdout
        == "\n"
    )
    assert files() == before
