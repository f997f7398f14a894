"""What a study file can say about its rows: filters, joins, sites, and settings for one outcome."""

import json
import tomllib

import pytest

from evalqc.errors import InputError, SettingsError
from evalqc.extract.measurements import load
from evalqc.extract.rows.combining import join_keys, participants_in, read_source
from evalqc.extract.sources import fetch
from evalqc.study.settings import parse_study
from support.extracts import MINIMAL, listed, read_text, study_in

KINDS = "id,by,kind,y\n1,AB,,1\n2,AB,LOCF,2\n3,AB,wocf,3\n4,AB,NA,4\n5,AB,7.0,5\n"


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("", [1, 4]),
        ("NA", [4]),
        (["locf", 7], [2, 5]),
        (["", "WOCF"], [1, 3, 4]),
        ({"not": "LOCF"}, [1, 3, 4, 5]),
        ({"not": ["", "LOCF"]}, [3, 5]),
    ],
)
def test_filters_for_the_study_and_for_an_outcome(condition, kept, tmp_path):
    where = {"where": {"kind": condition}}
    for sections in ({"extract": where}, {"outcomes": {"y": {"column": "y", **where}}}):
        ingested = read_text(tmp_path, KINDS, **sections)
        assert (listed(ingested, "value"), sum(ingested.rows_skipped.values())) == (kept, 5 - len(kept))


def test_an_outcomes_own_settings_replace_the_studys(tmp_path):
    document = tomllib.loads("""
        values = { missing = 99, maximum = 300, unit = "mmHg" }
        detection.min_shift = 4
        outcomes.sbp = { device = "a", manual = "b" }
        outcomes.grip = { right = "a", left = "b", unit = "kg", device = "meter" }
        outcomes.pain = { sides = { first = "a", second = "b" }, missing = [], maximum = 100, min_shift = 0 }
    """)
    study = study_in(tmp_path, MINIMAL, **document)
    assert parse_study(json.loads(study.model_dump_json()), study.file) == study
    pain = study.values_of("pain")
    assert (pain.missing, pain.maximum, pain.unit, study.values_of("grip").unit) == ((), 100, "mmHg", "kg")
    assert [study.min_shift_of(name) for name in study.outcomes] == [4, 4, 0]
    ingested = read_text(tmp_path, "id,by,meter,a,b\n1,AB,M1,99,5 kg\n", **document)
    assert listed(ingested, "side") == ["device", "manual", "right", "left", "first", "second"]
    assert listed(ingested, "device") == [None, None, "M1", "M1", None, None]
    assert listed(ingested, "value")[::2] == [None, None, 99]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('outcomes.y = { column = "y", mising = 9 }', "unknown key `outcomes.y.mising`. Did you mean `missing`?"),
        ('outcomes.y = { column = "y", maximum = "ten" }', "`outcomes.y.maximum`: should be a number."),
        ('outcomes.y = { column = "y", where = { a = [] } }', "`outcomes.y.where.a`: should be a value, "),
        ('outcomes.y = { column = "y", where = { a = { is = 1 } } }', "`outcomes.y.where.a`: should be a value, "),
        ("outcomes.y = { right = 5 }", "`outcomes.y.right`: should be text in quotes."),
        ("outcomes.y = { missing = 5 }", "`outcomes.y`: should have either column"),
        ("outcomes = {}", "[outcomes] names no measurement."),
        ('values.minimum = 5\noutcomes.y = { column = "y", maximum = 1 }', "`outcomes.y`, with what it takes from"),
        ("values.missing = [9, {}]", "`values.missing[2]`: should be a number or text in quotes."),
        ("columns.participant = 5", "`columns.participant`: should be text in quotes or a list."),
        ('columns.birth_date = "dob"', "`columns`: birth_date gives the age"),
        ('extract.join = [{ path = "a" }, { on = "b" }]', "`extract.join[2].path` is required."),
        ('extract.join = { path = "a", onn = "b" }', "unknown key `extract.join.onn`. Did you mean `on`?"),
        ("extract.sheet = 1.5", "`extract.sheet`: should be text in quotes or a whole number."),
    ],
)
def test_a_mistake_is_told_once_in_the_files_own_terms(text, message, tmp_path):
    with pytest.raises(SettingsError) as caught:
        study_in(tmp_path, MINIMAL, **tomllib.loads(text))
    (line,) = str(caught.value).splitlines()
    assert line.startswith(f"study.toml: {message}")


@pytest.fixture
def tables(tmp_path):
    files = {
        "x.csv": "centre,id,visit,y\nN,1,V1,5\nN,1,V2,6\nS,1,V1,7\nS,1,,8\n",
        "visits.csv": "centre,SUBJ,round,by\nN,1,v1,AB\nN,1,v2,CD\nS,1,v1,EF\n",
        "staff.csv": "by,clinic\nAB,East\nCD,East\nEF,West\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    visits = {"path": "visits.csv", "on": {"centre": "centre", "id": "SUBJ", "visit": "round"}}
    extract = {"path": "x.csv", "settle_seconds": 0, "join": [visits, {"path": "staff.csv", "on": "by"}]}
    return study_in(tmp_path, MINIMAL, extract=extract, columns={"participant": ["centre", "id"], "site": "clinic"})


def test_several_tables_are_joined_on_any_key(tables):
    ingested = load(tables)
    assert [listed(ingested, name) for name in ("participant", "evaluator", "site")] == [
        ["N/1", "N/1", "S/1", "S/1"],
        ["AB", "CD", "EF", None],
        ["East", "East", "West", None],
    ]


def test_each_table_tells_its_participants_and_keys_by_itself(tables, tmp_path):
    extract, visits, staff = ((s, read_source(s, tables).table, tables) for s in fetch(tables, tmp_path))
    assert (list(participants_in(*visits)), participants_in(*staff)) == (["N/1", "N/1", "S/1"], None)
    assert list(join_keys(*extract)["join"])[:3] == list(join_keys(*visits)["join"])


def test_a_key_that_is_too_short_is_refused_with_the_setting(tables, tmp_path):
    extract = {"path": "x.csv", "join": {"path": "visits.csv", "on": "centre"}}
    with pytest.raises(InputError, match=r"would multiply rows.* to `on`"):
        load(study_in(tmp_path, MINIMAL, extract=extract))


def test_the_parts_of_a_composite_id_cannot_run_together(tmp_path):
    text = "a,id,by,y\n1/2,3,AB,5\n1,2/3,AB,5\n,3,AB,5\n"
    ids = listed(read_text(tmp_path, text, columns={"participant": ["a", "id"]}), "participant")
    assert ids == ["1%2F2/3", "1/2%2F3", None]


def test_sites_take_aliases_and_a_blank_one_is_the_evaluators(tmp_path):
    text = "id,by,at,lot,y\na,AB,North,b1,5\nb,AB,,B1,5\nc,CD,N.,unknown,5\nd,CD,south,,5\ne,CD,UNK,b1,5\n"
    ingested = read_text(tmp_path, text, columns={"site": "at", "batch": "lot", "site_aliases": {"N.": "North"}})
    assert listed(ingested, "site") == ["North", "North", "North", "south", None]
    assert listed(ingested, "batch") == ["b1", "b1", None, None, "b1"]


def test_a_site_may_be_the_evaluator_and_part_of_the_id(tmp_path):
    ingested = read_text(tmp_path, "id,by,y\n1,N,5\n1,S,5\n", columns={"site": "by", "participant": ["by", "id"]})
    assert [listed(ingested, name) for name in ("participant", "site")] == [["N/1", "S/1"], [None, None]]
    assert "sites are compared with each other" in ingested.notes[0]
