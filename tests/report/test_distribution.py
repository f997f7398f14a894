"""The picture of values that are avoided, from what the analysis really produces."""

import numpy as np
import pandas as pd
import pytest

from evalqc.report.closeup import charts_of
from evalqc.report.svg import draw
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import findings_in
from evalqc.study.settings import parse_study
from support.studies import analyse


def picture_of(folder, step, change):
    """Simulated: eight evaluators with 200 blood pressures each, of whom E3's are changed."""
    who, values = np.arange(1600) % 8, step * np.random.default_rng(0).normal(132 / step, 16 / step, 1600).round()
    frame = pd.DataFrame({"who": [f"E{each}" for each in who], "sbp": np.where(who == 3, change(values), values)})
    frame.to_csv(folder / "extract.csv", index=False)
    document = {
        "extract": {"path": "extract.csv", "settle_seconds": 0},
        "columns": {"evaluator": "who"},
        "outcomes": {"Systolic": "sbp"},
        "values": {"unit": "mmHg"},
    }
    study = parse_study(document, folder / "study.toml")
    tables = analyse(study).tables
    (finding,) = findings_in(tables["patterns"])
    return charts_of(finding, tables, [], Wording.of(study))[0]


@pytest.mark.parametrize(
    ("step", "change", "avoided", "tip"),
    [
        (1, lambda values: np.where((values >= 140) & (values < 150), 139, values), (140, 150), "135 to under 140: "),
        (5, lambda values: values.clip(min=125), (None, 122.5), "125: "),
    ],
)
def test_their_values_are_drawn_over_the_others_with_the_gap_marked(tmp_path, step, change, avoided, tip):
    chart = picture_of(tmp_path, step, change)
    (theirs,), (*bars, gap) = chart.points, chart.bands
    assert (chart.x.title, theirs.legend, gap.x[1]) == ("Systolic (mmHg)", "Evaluator E3", avoided[1])
    assert gap.x[0] == avoided[0] or gap.x[0] < bars[0].x[0]
    assert sum(bar.y[1] for bar in bars) == pytest.approx(1)
    assert set(theirs.y[(theirs.x > gap.x[0]) & (theirs.x < gap.x[1])]) == {0}
    assert theirs.tips[theirs.y.argmax()].startswith(tip)
    assert "nan" not in draw(chart)
