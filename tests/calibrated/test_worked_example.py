"""The worked example of docs/methods/calibrated.md: it runs, and its table holds the rule's own numbers."""

import doctest
import re
from dataclasses import replace

import numpy as np

import evalqc
from evalqc.detect.calibrated import evidence
from evalqc.detect.calibrated.search import threshold_of
from evalqc.detect.calibrated.series import between
from evalqc.detect.results.ruling import Ruling
from support import ROOT

PAGE = (ROOT / "docs" / "methods/calibrated.md").read_text()


def test_the_example_runs_and_each_of_its_figures_is_the_rules():
    example = doctest.DocTestParser().get_doctest(re.findall(r"```pycon\n(.*?)```", PAGE, re.DOTALL)[0], {}, "", "", 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example, clear_globs=False).failed == 0
    data, columns = example.globs["data"], example.globs["columns"]
    known = evalqc.find_outliers(data[data["date"] <= example.globs["first"]["date"][0]], **columns)._evidence
    ruling = Ruling(known.visits, replace(known.options, nightly=True, spread="auto"))
    (track,), (flag,) = ruling.search.track()["evaluator"], ruling.judgement.shifts
    series, story, kg = track.series, flag.story, track.model.residuals.units[0]

    inside, rest = (
        between(series.sums, *np.array(days)) for days in ([[story.first], [story.end]], [[0], [story.first]])
    )
    contrast, ends = evidence.against_the_rest(track, story.stretch), np.array([story.end])
    stretches, priors, _ = evidence.list_stretches(track, ends)
    (prior,) = priors[(stretches.first == story.first) & (stretches.stop == story.end)]
    ratio = np.exp(evidence.log_likelihood_ratio(contrast, series.size, one_sided=False))
    figures = {
        "Mean score in the stretch": kg * inside.weighted / inside.weights,
        "Mean score before it": kg * rest.weighted / rest.weights,
        "Spread": kg * series.spread,
        "Expected offset": kg * contrast.offset,
        "Contrast": kg * contrast.mean,
        "Its variance": kg**2 * contrast.variance,
        "Typical fault": kg * series.size,
        "Likelihood ratio": ratio,
        "Prior of the stretch": prior,
        "Its term of the odds": prior * ratio,
        "The odds, with every other stretch": evidence.find_odds(track, ends, one_sided=False),
        "Threshold": threshold_of(ruling.search, [track]),
        "Size": flag.shift.size,
    }
    printed = dict(
        re.findall(
            r"^\| ([A-Z][\w, ]+?)(?: `.*?`)? \| (-?[\d.,]+)", PAGE.partition("## A worked example")[2], re.MULTILINE
        )
    )
    assert {name: float(printed.get(name, "nan").replace(",", "")) for name in figures} == {
        name: float(f"{np.asarray(value).item():.3g}") for name, value in figures.items()
    }
