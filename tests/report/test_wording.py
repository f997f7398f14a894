import datetime as dt
import math

import pandas as pd
import pytest

from evalqc.report.wording import Wording
from evalqc.study.cases.findings import Finding
from evalqc.study.settings.presets import AUDIOMETRY

HEARING = Wording("dB", preset=AUDIOMETRY)
JULY = dt.date(2025, 7, 3)
YEAR = {"first_date": dt.date(2025, 1, 2), "last_date": dt.date(2025, 12, 1)}
ROUNDING = {"pattern": "rounding", "headline": "records values on a coarser grid", "seen": "96% of values end in 0."}


def finding(**fields):
    usual = {"evaluator": "A3", "outcome": "8 kHz", "participants": 40, "shift": 95.0, "lower": 94.0, "upper": 96.0}
    return Finding.from_row({**usual, **fields})


def every_sentence(finding, words=HEARING):
    return " ".join([words.action(finding), words.headline(finding), words.gist(finding), *words.evidence(finding)])


@pytest.mark.parametrize("kind", [{}, ROUNDING], ids=["shift", "pattern"])
def test_no_sentence_gives_one_participants_value_away(kind):
    assert "96" in every_sentence(finding(participants=2, **kind))
    text = every_sentence(finding(participants=1, **kind))
    assert not any(part in text for part in ("94", "95", "96", "unknown", "nan"))


@pytest.mark.parametrize(
    ("fields", "sentences"),
    [
        ({"basis": "changed", "onset": JULY}, "higher than before at 8 kHz, beyond any change in the others"),
        ({"basis": "always", "beyond_spread": True, **YEAR}, "2025. It is more than audiologists ordinarily differ."),
        ({"basis": "always", **YEAR}, "It has always been there"),
        ({"beyond_spread": False}, "It is not clearly more than audiologists ordinarily differ."),
        ({"caveat": "The site has nobody else."}, "The site has nobody else."),
    ],
)
def test_the_evidence_says_what_the_flag_rests_on(fields, sentences):
    assert sentences in " ".join(HEARING.evidence(finding(**fields)))
    assert sentences not in " ".join(HEARING.evidence(finding(**YEAR)))


def test_a_site_is_compared_with_sites_and_blames_none_of_its_staff():
    site = finding(evaluator=None, site="North", evaluators=["A1", "A2"], devices=["D1"], follows="inseparable")
    assert HEARING.action(site) == "Check the equipment and procedures at site North"
    assert "Site North reads 95.0 dB higher than the other sites" in every_sentence(site)
    assert "not to any one of its audiologists." in every_sentence(site)
    assert "A1" not in every_sentence(site)
    assert "whole site" in HEARING.checklist(site)[0]


def test_a_pattern_has_no_size_and_no_direction():
    pattern = finding(**ROUNDING, shift=math.nan, lower=pd.NA, upper=None)
    assert HEARING.evidence(pattern) == ["Audiologist A3 records values on a coarser grid.", "96% of values end in 0."]


def test_each_outcome_is_given_in_its_own_unit():
    words = Wording(units={"weight": "kg", "height": "cm"})
    assert words.headline(finding(outcome="weight")) == "reads 95.0 kg high"
    assert "95.0 cm higher" in words.evidence(finding(outcome="height"))[0]


def test_a_finding_keeps_the_unit_that_it_was_made_in():
    glucose = finding(outcome="glucose", outcomes=["glucose"], shift=1.4, units=["mmol/L"])
    assert Wording("mg/dL").headline(glucose) == "reads 1.40 mmol/L high"


def test_the_whole_study_is_compared_with_its_own_past():
    study = finding(evaluator=None, basis="changed", onset=JULY, moved=["A1", "A2"], unmoved=["A4"])
    assert "The whole study reads 95.0 dB higher than before at 8 kHz (95%" in every_sentence(study)
    assert "Clearly moved: A1 and A2. Did not move: A4." in every_sentence(study)
    assert "for everyone" in HEARING.checklist(study)[0]


def test_the_checklist_of_a_shift_that_follows_the_person_starts_with_technique():
    assert "technique" in HEARING.checklist(finding(follows="person"))[0]
    assert "earphone" in HEARING.checklist(finding(follows="inseparable"))[0]
