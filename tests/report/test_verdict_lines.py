import pandas as pd
import pytest

from evalqc.report.verdict import Verdict
from evalqc.study.cases.findings import findings_in
from evalqc.study.store.artifacts import conform
from support.reports import context_for, tables_for, with_pattern

ONE = ("8 kHz",)


def lines(tables, *, nightly):
    findings = [*findings_in(tables["flags"]), *findings_in(tables["patterns"])]
    return Verdict.of(tables, nightly=nightly).describe(findings, context_for(ONE).study)


@pytest.fixture(scope="module")
def rounding():
    return with_pattern(tables_for(8, ONE, watched=["A5"]), "A5")


def test_nightly_a_pattern_flags_its_subject_who_is_then_not_watched(rounding):
    verdict = Verdict.of(rounding, nightly=True)
    assert (verdict.flagged, verdict.watch) == (["A5"], [])
    (line,) = lines(rounding, nightly=True)
    assert line.startswith("Flagged: Audiologist A5 records values on a coarser grid. 96% of values")


def test_in_one_look_a_pattern_is_only_listed(rounding):
    verdict = Verdict.of(rounding)
    assert (verdict.flagged, verdict.watch) == ([], ["A5"])
    assert verdict.patterns == [{"evaluator": "A5", "device": None, "site": None, "pattern": "rounding"}]
    assert [line.split(":")[0] for line in lines(rounding, nightly=False)[:2]] == [
        "Nobody is flagged for a shift.",
        "Pattern",
    ]


def test_devices_and_sites_have_lists_and_words_of_their_own():
    tables = tables_for(8, ONE, flagged=["A1"])
    device, site = (tables["flags"].assign(evaluator=None, **name) for name in ({"device": "D7"}, {"site": "North"}))
    tables["flags"] = conform("flags", site)
    tables["watch"] = conform("watch", pd.concat([device, site.assign(site="South")]))
    verdict = Verdict.of(tables)
    assert (verdict.flagged, verdict.flagged_devices, verdict.flagged_sites) == ([], [], ["North"])
    assert lines(tables, nightly=False)[-1] == "On watch, without an alert: audiometer D7 and site South."
