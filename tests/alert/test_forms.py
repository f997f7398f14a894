"""What each service is sent. Apprise's own plugins build the requests, which are then turned to a server here."""

import json
import re
from pathlib import Path
from urllib.parse import parse_qs

import pytest
import requests
from hypothesis import given
from hypothesis import strategies as st

from evalqc.followup.alerts.forms import form_for
from evalqc.followup.alerts.letters import Letter, Link
from evalqc.followup.alerts.targets import all_targets
from evalqc.followup.alerts.trial import try_targets
from evalqc.study.settings import parse_study

TWILIO = f"twilio://AC{'a' * 32}:{'b' * 32}@15550000001/15550000002"
DISCORD = f"discord://{'1' * 24}/{'t' * 64}"
TEAMS = "workflow://127.0.0.1/flow/signature"
SLACK = f"slack://T00000000/B00000000/{'x' * 24}?blocks=yes"
SMS = "clicksend://user:key@15550000002"

LINK = Link("Open case 1", f"https://qc.example.org/a-study/cases/1?key=0123456789.a_b-cd.{'k' * 43}")
SUBJECT = "Check audiometer D03 (audiologist A03): reads 17.6 dB high [Hearing study, case 1]"
LEAD = "Check audiometer D03: a device check is due.\nCase 1, as of 1 May."
STEPS = "What to check:\n1. Listen to it.\n2. Compare it with another."
FINDINGS = [f"Finding {n}: it reads 17.6 dB high & more (95% interval 15–20). {'More words. ' * 30}" for n in range(9)]
ALERT = Letter(SUBJECT, (LEAD, *FINDINGS, STEPS, "Report: https://qc.example.org/r"), LINK, ("Alert id: 1", "Head: 2"))


def study_with(url):
    return parse_study({"columns": {"evaluator": "e"}, "outcomes": {"o": "o"}, "alerts": {"to": url}}, Path("s.toml"))


@pytest.fixture
def posted(webhook, monkeypatch):
    """The documents and forms that were posted. No request leaves this machine."""
    send = requests.Session.request

    def request(session, method, url, data=None, **options):
        if isinstance(data, dict) or not data.startswith("{"):
            data = json.dumps(data if isinstance(data, dict) else {k: v[0] for k, v in parse_qs(data).items()})
        return send(session, method, f"http://{webhook.address}/", data=data)

    monkeypatch.setattr(requests.Session, "request", request)
    return lambda: webhook.posted("/")


@pytest.fixture
def send(posted):
    def send(url, letter):
        study = study_with(url)
        assert all_targets(study)[0].send(letter, study) is None
        return posted()

    return send


@pytest.mark.parametrize(
    ("url", "limit", "text_of"),
    [
        (TWILIO, 1600, lambda sent: sent["Body"]),
        (DISCORD, 2000, lambda sent: sent["content"]),
        (SLACK, 3000, lambda sent: sent["attachments"][0]["blocks"][1]["text"]["text"]),
    ],
)
def test_a_long_alert_fits_and_keeps_its_start_its_link_and_where_to_look(send, url, limit, text_of):
    (sent,) = send(url, ALERT)
    text = text_of(sent)
    assert limit - 500 < len(text) <= limit
    assert SUBJECT in str(sent)
    for part in ("a device check is due", LINK.url, "Finding 0", "Shortened to fit", "Report:", "Alert id: 1"):
        assert part in text


@pytest.mark.parametrize("url", [SMS, f"{TWILIO}?overflow=truncate"])
def test_one_text_message_holds_the_subjects_start_and_the_whole_link(send, url):
    (sent,) = send(url, ALERT)
    text = sent.get("Body") or sent["messages"][0]["body"]
    assert len(text) <= 160
    assert text.startswith("Check audiometer D03 (audiologist A03)")
    assert text.endswith(LINK.url)


def test_a_letter_is_sent_whole_if_it_fits_or_its_url_asks_for_parts(send):
    assert "Shortened" not in send(DISCORD, Letter(SUBJECT, (LEAD, STEPS), LINK))[0]["content"]
    parts = [sent["content"] for sent in send(f"{DISCORD}?overflow=split", ALERT)[1:]]
    assert max(map(len, parts)) <= 2000
    assert all(f"Finding {n}" in "".join(parts) for n in range(9))


def test_a_subject_is_cut_to_its_own_field(send):
    (sent,) = send(SLACK, Letter(SUBJECT * 2, (LEAD,)))
    assert len(sent["attachments"][0]["blocks"][0]["text"]["text"]) <= 150


@given(st.lists(st.text("aж😀 \n&<", min_size=1).map(lambda text: text * 40), min_size=1), st.integers(20, 200))
def test_any_letter_fits_and_its_link_is_never_cut(paragraphs, length_of_link):
    url = "https://".ljust(length_of_link, "k")
    form = form_for(all_targets(study_with(SMS))[0].service, Letter(SUBJECT, tuple(paragraphs), Link("Open it", url)))
    assert len(f"{form.subject}\r\n{form.body}".strip().encode()) <= 160
    assert url in form.body or (length_of_link > 120 and "https" not in form.body)


def test_the_test_alert_is_as_long_as_a_real_one(posted):
    trials = try_targets(study_with(["json://127.0.0.1/hook", TWILIO]))
    assert [(trial.delivered, trial.shortened) for trial in trials] == [(True, False), (True, True)]
    whole, short = posted()
    assert len(whole["message"]) >= 2600
    assert 1400 < len(short["Body"]) <= 1600


@pytest.mark.parametrize("link", [LINK, None])
def test_teams_is_sent_the_whole_letter_without_backslashes_and_with_its_lines_apart(send, link):
    (sent,) = send(TEAMS, Letter(SUBJECT, ALERT.paragraphs, link, ALERT.small_print))
    title, body = (block["text"] for block in sent["attachments"][0]["content"]["body"])
    assert title == SUBJECT
    assert "\\" not in body
    assert all(finding in body for finding in FINDINGS)
    assert "is due.\n\nCase 1" in body
    assert "\n\nWhat to check:\n\n1. Listen to it.\n2. Compare it with another.\n\nReport" in body
    assert (f"[Open case 1]({LINK.url})" in body) is bool(link)


def test_a_name_is_no_markup_in_teams(send):
    names = "<at>x</at> [x](y) *x* _x_ __x__ ~~x~~ {{DATE(x)}} &amp; rater_7"
    card = str(send(TEAMS, Letter(names, (names,), LINK))[0])
    assert not re.search(r"<at>|\[x\]\(y\)|\*|_x|~~|\{\{DATE|&amp;", card)
    assert card.count("rater_7") == 2


@pytest.mark.parametrize("first", ["Check A03.", "Review the past measurements. " * 8])
def test_a_mails_first_line_is_bold_however_long(first):
    html = Letter("Subject", (f"{first}\nCase 1.",)).as_html()
    assert [text.strip() for text in re.findall(r"font-weight:700[^>]*>([^<]*)", html)] == [first.strip()]
