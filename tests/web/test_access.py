"""Who gets in, and who does not."""

import re
import time
from unittest import mock
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from evalqc.errors import SettingsError
from evalqc.followup.access.gate import PROXY_SECRET_HEADER
from evalqc.followup.access.links import holders_of, link_for
from evalqc.study.privacy.redaction import public_settings
from evalqc.study.store.history import read_runs
from evalqc.web.routes import READERS, WRITERS
from support.pages import NORTH, SECRET, SITES, SOUTH, SOUTHERN_NAMES, ServedStudy, hidden_fields, submit
from support.reports import Page

pytestmark = pytest.mark.slow

PROXY_SECRET = "what only the proxy knows"
SIGN_ON = {
    "web.sign_on": {"header": "X-Remote-User", "secret": PROXY_SECRET, "all_sites": ["manager"]},
    "web.sign_on.recipients": {f'"{NORTH}"': ["coordinator"]},
}
COOKIE = "evalqc-test-study"


def paths(study, routes, evaluator="A03"):
    """Every route of the table, filled in for this evaluator."""
    run = read_runs(study.store.ledger)[-1].run_id
    filled = [path.replace(":int", "").format(number=study.case_of(evaluator).number, run=run) for path in routes]
    names = {
        "/evaluator": evaluator,
        "/device": f"D{evaluator[1:]}",
        "/site": SITES[NORTH if evaluator <= "A05" else SOUTH],
    }
    return [f"{path}?name={names[path]}" if path in names else path for path in filled]


def key_in(link):
    return link.partition("key=")[2]


def aged(study, days):
    with mock.patch("itsdangerous.TimestampSigner.get_timestamp", return_value=int(time.time()) - days * 86_400):
        return key_in(study.link(NORTH))


def tampered(study):
    """The marks of the recipient who sees everything, under a site's signature."""
    return ".".join([key_in(study.link()).split(".")[0], *key_in(study.link(NORTH)).split(".")[1:]])


def of_another_study(study):
    return key_in(link_for(study.settings.model_copy(update={"name": "Another study"}), NORTH, None))


def whole_store(study):
    return {path: path.read_bytes() for path in study.store.path.rglob("*") if path.is_file()}


BAD_KEYS = {
    "none": lambda study: "",
    "tampered": tampered,
    "expired": lambda study: aged(study, 31),
    "another study's": of_another_study,
}


@pytest.mark.parametrize("kind", BAD_KEYS)
def test_a_bad_link_is_refused_on_every_route(served, kind):
    key, before = BAD_KEYS[kind](served), whole_store(served)
    form = {**hidden_fields(served.signed_in(NORTH).get(paths(served, WRITERS)[0])), "action": "acknowledge"}
    for cookies, params in (({COOKIE: key}, {}), ({}, {"key": key})):
        client = served.client(cookies=cookies)
        pages = [*paths(served, READERS), served.root, served.pages.address]
        answers = [client.get(path, params=params or None) for path in pages]
        answers += [client.post(path, params=params, data=form) for path in paths(served, WRITERS)]
        assert {answer.status_code for answer in answers} == {403}
        assert not any("A03" in answer.text or "set-cookie" in answer.headers for answer in answers)
    assert whole_store(served) == before


def test_a_good_link_opens_every_route_and_reading_changes_nothing(served):
    before, link = whole_store(served), served.link(NORTH, served.case_of("A03").number)
    assert served.client().head(link).status_code == 200, "as a mail scanner would"
    client = served.client()
    assert "key" not in str(client.get(link).url)
    for path in paths(served, READERS):
        answer = client.get(path)
        assert (answer.status_code, "A03" in answer.text or path == "/sites") == (200, True), path
        assert key_in(link) not in answer.text
        assert answer.headers["content-security-policy"].startswith("default-src 'none'; style-src 'sha256-")
        assert (answer.headers["referrer-policy"], answer.headers["cache-control"]) == ("same-origin", "no-store")
    client.get(link.partition("?")[0], params={**hidden_fields(client.get(link)), "action": "acknowledge"})
    assert whole_store(served) == before


def test_no_page_holds_a_participant(served):
    client = served.signed_in()
    text = unquote("".join(client.get(path).text for path in paths(served, READERS)))
    assert [name for name in served.extract["participant"] if name in text] == []


def test_a_site_sees_nothing_of_another_on_any_page(served):
    north, everyone = served.signed_in(NORTH), served.signed_in()
    for path in paths(served, READERS):
        text = unquote(north.get(path).text.partition("</style>")[2]).replace(
            hidden_fields(north.get("/"))["token"], ""
        )
        assert [name for name in SOUTHERN_NAMES if name in text] == [], path
    assert all("A08" in everyone.get(path).text for path in paths(served, READERS, "A08") if path != "/sites")
    assert "1 audiologist needs a check" in north.get("/report").text
    own, whole = (Page(each.get("/site?name=North").text).text for each in (north, everyone))
    assert re.search(r"Values that end in 0 \d+% –", own)
    assert re.search(r"Values that end in 0 \d+% \d+%", whole)


def test_another_sites_link_neither_opens_nor_changes_a_case(served):
    south, number = served.signed_in(SOUTH), served.case_of("A03").number
    form = {**hidden_fields(south.get("/")), "version": served.case_of("A03").version, "action": "acknowledge"}
    answers = [south.get(f"/cases/{number}"), south.get("/evaluator?name=A03"), south.get("/evaluator?name=A01")]
    answers += [south.post(f"/cases/{number}", data=form), south.get("/cases/99")]
    assert {(answer.status_code, answer.text) for answer in answers} == {(404, answers[-1].text)}
    assert served.case_of("A03").state == "open"


@pytest.mark.parametrize(
    ("headers", "token"),
    [
        ({"Origin": "https://elsewhere.example"}, "theirs"),
        ({"Origin": "http://127.0.0.1:1"}, "theirs"),
        ({"Origin": "null"}, "theirs"),
        ({"Origin": "null", "Sec-Fetch-Site": "cross-site"}, "theirs"),
        ({"Origin": "null", "Sec-Fetch-Site": "same-origin"}, "none"),
        ({"Sec-Fetch-Site": "same-site"}, "theirs"),
        ({}, "none"),
        ({}, "another viewer's"),
    ],
)
def test_a_form_from_elsewhere_is_refused_on_every_route(served, headers, token):
    north, case = served.signed_in(NORTH), served.case_of("A03")
    source = {"theirs": north, "another viewer's": served.signed_in(SOUTH)}.get(token)
    form = {**(hidden_fields(source.get("/")) if source else {}), "version": case.version, "action": "acknowledge"}
    assert {north.post(path, data=form, headers=headers).status_code for path in paths(served, WRITERS)} == {403}
    assert served.case_of("A03").state == "open"


def test_a_form_is_taken_when_a_proxy_makes_the_browser_withhold_its_origin(served):
    north, case = served.signed_in(NORTH), served.case_of("A03")
    form = {**hidden_fields(north.get("/")), "version": case.version, "action": "acknowledge"}
    north.post(f"/cases/{case.number}", data=form, headers={"Origin": "null", "Sec-Fetch-Site": "same-origin"})
    assert served.case_of("A03").state == "acknowledged"


def test_the_cookie_is_kept_from_scripts_and_from_other_sites_forms(served):
    answer = served.client().get("/", params={"key": aged(served, 0)}, follow_redirects=False)
    assert {"httponly", "samesite=lax"} <= set(answer.headers["set-cookie"].lower().split("; "))


def test_an_expired_link_says_how_to_get_another_and_serves_whoever_has_one(served):
    assert served.client().get("/", params={"key": aged(served, 29)}).status_code == 200
    assert "Every alert, reminder and digest brings a new one" in served.client().get(f"/?key={aged(served, 31)}").text
    assert served.signed_in(NORTH).get("/", params={"key": aged(served, 31)}).status_code == 200


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"recipients": {NORTH: ["env:A", "env:B", "env:C"]}}, 200),
        ({"recipients": {NORTH: ["env:A"]}}, 403),
        ({"recipients": {SOUTH: ["env:A", "env:B"]}}, 403),
        ({"recipients": {NORTH: ["env:A", "env:B"]}, "secret": SECRET[::-1]}, 403),
        ({"recipients": {}, "typo": 1}, 503),
    ],
    ids=["address added", "address removed", "recipient removed", "secret changed", "file broken"],
)
def test_a_change_of_settings_takes_effect_at_once(served, change, status):
    north = served.with_pages(recipients={NORTH: ["env:A", "env:B"]}).signed_in(NORTH)
    served.with_pages(**change)
    assert north.get("/").status_code == status


def test_signing_out_drops_the_cookie(served):
    north = served.signed_in(NORTH)
    assert north.post("/sign-out", data=hidden_fields(north.get("/"))).status_code == 200
    assert north.get("/").status_code == 403


def test_a_proxys_header_counts_only_if_trusted_and_with_its_secret(served):
    def client(user, secret=PROXY_SECRET):
        return served.client(headers={"X-Remote-User": user, PROXY_SECRET_HEADER: secret})

    assert client("manager").get("/").status_code == 403
    served.with_pages(sign_on=SIGN_ON)
    assert {each.get("/").status_code for each in (client("manager", "a guess"), client("visitor"), client(""))} == {
        403
    }
    assert "A08" in client("Manager").get("/").text
    assert "A08" not in client("coordinator").get("/").text
    submit(client("coordinator"), served.case_of("A03").number, "acknowledge")
    assert served.case_of("A03").owner == "coordinator"
    assert not {SECRET, PROXY_SECRET} & set(str(public_settings(served.settings)).split("'"))


def test_host_size_and_rate_are_limited(served):
    north, number = served.signed_in(NORTH), served.case_of("A03").number
    assert north.get("/", headers={"Host": "elsewhere.example"}).status_code == 400
    assert submit(north, number, "note", why="x" * 40_000).status_code == 413
    assert "2,000 characters" in Page(submit(north, number, "note", why="x" * 2001).text).text
    assert north.put("/").status_code == 405
    with mock.patch("evalqc.web.guards._SECONDS_A_MINUTE", 3600):
        stranger = served.client()
        assert [stranger.get("/nowhere").status_code for _ in range(125)][-1] == 429
        assert north.get("/").status_code == 200, "strangers at the same address must not shut staff out"
    assert len(served.case_of("A03").entries) == len(served.case_of("A08").entries)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    return ServedStudy(tmp_path_factory.mktemp("links")).with_pages().settings


@given(st.integers(0, 60), st.characters())
def test_no_change_of_one_character_leaves_a_key_valid(settings, place, character):
    key = key_in(link_for(settings, NORTH, 1))
    changed = key[:place] + character + key[place + 1 :]
    assert holders_of(settings, changed) == ([NORTH] if changed == key else [])


@pytest.mark.parametrize(
    ("web", "complaint"),
    [
        ({"secret": "short"}, "too short"),
        ({"secret": "env:UNSET_WEB_SECRET"}, "UNSET_WEB_SECRET"),
        ({"url": "qc.example.org"}, "such as https://"),
        ({"url": "https://user:password@qc.example.org"}, "no password"),
        ({"sign_on": SIGN_ON, "recipients": {}}, "no .*recipients.* has that name"),
    ],
)
def test_settings_that_would_shut_everyone_out_are_refused_at_the_start(tmp_path, web, complaint):
    with pytest.raises(SettingsError, match=complaint), ServedStudy(tmp_path).with_pages(**web).serving():
        pass
