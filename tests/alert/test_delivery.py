import datetime as dt
import re
from pathlib import Path
from unittest import mock

import pytest

from evalqc.errors import SettingsError
from evalqc.followup.alerts.letters import Letter, Link
from evalqc.followup.alerts.targets import all_targets
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.store.folder import Store
from evalqc.study.store.life import CLOSED_OUT
from evalqc.tasks.lifecycle import start_run
from evalqc.tasks.monitoring.punctuality import keep_watch, missed_run
from support.receivers import Mailbox
from support.studies import StudyOnDisk, small_extract

pytestmark = pytest.mark.slow

LINK = Link("Open case 1", "https://qc.example.org/a-study/cases/1?key=a_b-c.d")


def test_an_alert_says_who_what_how_much_and_what_to_do(study, mailbox, webhook):
    study.configure(alerts={"to": [mailbox.url(), f"json://{webhook.address}/hook"]}).good_night()
    (subject,), (body,), (posted,) = mailbox.subjects, mailbox.bodies, webhook.posted("/hook")
    assert re.fullmatch(
        r"Check audiometer D03 \(audiologist A03\): reads 1\d\.\d dB high \[Test study, case 1\]", subject
    )
    assert posted["title"] == subject
    assert "a device check is due" in body.splitlines()[0]
    assert re.search(r"dB higher than the others at \d kHz \(95% interval .* \d+ participants\)", body)
    assert "bioacoustic simulator" in body
    assert study.command("verify", "--head", re.search(r"Ledger head: (\S+)", body)[1]).code == 0


def test_with_no_target_the_message_is_kept_and_goes_out_once_there_is_one(study, mailbox):
    summary = study.good_night()
    assert summary["undelivered"] == 0
    assert "Check audiometer D03" in (Path(summary["run_dir"]) / "alerts.txt").read_text()
    assert "a device check is due" in study.command("show").out
    study.configure(alerts={"to": [mailbox.url()]})
    study.good_night()
    study.good_night()
    assert len(mailbox.messages) == 1


@pytest.mark.parametrize(("trouble", "problem"), [("down", "refused"), ("hanging", "in time")])
def test_an_alert_waits_for_its_target_and_reaches_the_others_once(study, webhook, trouble, problem):
    mailbox = Mailbox()
    targets = [mailbox.url(), f"json://{webhook.address}/hook"]
    alerts = {"to": targets, "attempts": 1, "heartbeat": f"http://{webhook.address}/beat"}
    if trouble == "down":
        summary = study.configure(alerts=alerts).good_night()
    else:
        with mailbox.hanging():
            summary = study.configure(alerts={**alerts, "timeout_seconds": 2}).good_night()
    assert (summary["undelivered"], len(webhook.posted("/hook")), webhook.posted("/beat")) == (1, 1, [])
    assert problem in study.store.ledger.of_kind("alert_failed")[0].data["problem"]

    with mailbox.running():
        summary_after = study.configure(alerts=alerts).good_night()
        study.good_night()
    assert (summary_after["undelivered"], len(webhook.posted("/hook")), len(mailbox.messages)) == (0, 1, 1)
    assert summary["alerts"][0]["alert_id"] in mailbox.bodies[0]
    assert webhook.posted("/beat")[0]["ledger_head"] == summary_after["ledger_head"]


def test_a_passing_fault_is_retried_within_the_run(study, webhook):
    webhook.statuses = [503]
    assert study.configure(alerts={"to": [f"json://{webhook.address}/hook"]}).good_night()["undelivered"] == 0
    assert len(webhook.posted("/hook")) == 1


def test_failures_go_to_their_own_people_once_a_day(study, mailbox):
    study.configure(alerts={"to": [mailbox.url("site@example.org")], "failures_to": [mailbox.url("data@example.org")]})
    study.good_night("2026-01-01")
    (study.folder / "extract.csv").unlink()
    assert [study.night(date).error.exit_code for date in ("2026-01-02", "2026-01-02", "2026-01-03")] == [2, 2, 2]
    assert [message["To"] for message in mailbox.messages] == ["site@example.org", *["data@example.org"] * 2]
    assert mailbox.subjects[1] == "The extract is missing [Test study]"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda extract: extract.rename(columns={"audiologist": "audiologst"}), "audiologst"),
        (lambda extract: extract.assign(R8000=999), "600 out of range"),
        (lambda extract: extract.head(0), "no measurement"),
    ],
)
def test_an_unsound_extract_stops_the_run_and_staff_are_told(study, mailbox, damage, message):
    study.configure(alerts={"to": [mailbox.url()]}).write(damage(study.extract))
    night = study.night()
    assert (night.error.exit_code, night.summary["status"], night.summary["flagged"]) == (3, "stopped", [])
    assert message in mailbox.bodies[0]
    assert message in (study.folder / "qc" / "latest.html").read_text()


def test_a_stale_or_shrunken_extract_is_told(tmp_path):
    study = StudyOnDisk(tmp_path, small_extract(faults=()))

    def alerts_on(date):
        return [alert["kind"] for alert in study.good_night(date)["alerts"]]

    assert [alerts_on(f"2026-01-{day:02}") for day in (1, 7, 8, 9, 15)] == [
        [],
        [],
        ["extract_stale"],
        [],
        ["extract_stale"],
    ]
    study.write(study.extract.head(570))
    assert alerts_on("2026-01-16") == ["extract_shrunk"]


def test_an_outcome_that_can_no_longer_be_tested_is_told(tmp_path):
    study = StudyOnDisk(tmp_path, small_extract(faults=()))
    study.good_night()
    study.write(study.extract.assign(R1000=20, L1000=20))
    summary = study.good_night()
    assert list(summary["untested_outcomes"]) == ["1 kHz"]
    assert [alert["kind"] for alert in summary["alerts"]] == ["outcome_untestable"]


def test_a_study_file_that_stops_loading_is_told(study, mailbox):
    study.configure(alerts={"to": [mailbox.url()]}).good_night()
    study.configure(alerts={"to": [mailbox.url()]}, detection={"alhpa": 0.1})
    with pytest.raises(SettingsError):
        study.night()
    assert "Did you mean `alpha`" in mailbox.bodies[-1]


def test_a_run_that_never_starts_is_told(study, mailbox):
    study.configure(alerts={"to": [mailbox.url()]}).good_night()
    now = dt.datetime.now(dt.UTC)
    keep_watch(study.store, study.settings, since=now - dt.timedelta(days=3), now=now)
    assert (len(mailbox.messages), missed_run(study.store, study.settings, now)) == (1, None)
    for _ in range(2):
        keep_watch(study.store, study.settings, since=now, now=now + dt.timedelta(days=2))
    assert mailbox.subjects[1:] == ["The quality check is overdue [Test study]"]


@pytest.mark.parametrize(
    ("alerts", "message"),
    [
        ({"to": ["nosuch://hunter2@127.0.0.1"]}, "alerts.to entry 1 is not an address"),
        ({"to": ["hunter2@example.org"]}, "mailtos://"),
        ({"failures_to": ["env:EVALQC_UNSET"]}, "EVALQC_UNSET, which is not set"),
        ({"heartbeat": "hunter2"}, "not a web address"),
    ],
)
@pytest.mark.parametrize("command", [("run", "--dry-run"), ("test-alert",)])
def test_a_bad_target_is_reported_at_once_without_its_text(study, alerts, message, command):
    result = study.configure(alerts=alerts).command(*command)
    assert result.code == 2
    assert message in result.err
    assert "hunter2" not in result.err
    assert not (study.folder / "qc").exists()


def test_a_mail_url_without_a_recipient_delivers_to_its_sender_with_a_warning(study, mailbox):
    summary = study.configure(alerts={"to": [mailbox.url().partition("&to=")[0]]}).good_night()
    assert (summary["undelivered"], [message["To"] for message in mailbox.messages]) == (0, ["qc@example.org"])
    assert ["names no recipient" in warning for warning in summary["warnings"]] == [True]
    assert (study.command("run", "--dry-run").code, study.command("test-alert").code) == (0, 2)


def test_a_target_that_cannot_be_used_stops_no_check_and_is_told_to_the_others(study, mailbox):
    alerts = {"to": ["nosuch://hunter2@127.0.0.1", "env:EVALQC_UNSET"], "failures_to": [mailbox.url()]}
    summary = study.configure(alerts={**alerts, "heartbeat": "hunter2"}).good_night()
    assert (summary["status"], summary["flagged"], summary["undelivered"]) == ("complete", ["A03"], 1)
    (body,) = mailbox.bodies
    assert all(part in body for part in ("entry 1 is not an address", "EVALQC_UNSET", "not a web address"))
    assert "hunter2" not in body + str(summary)


def test_a_heartbeat_that_cannot_be_used_is_a_warning(study):
    summary = study.configure(alerts={"heartbeat": "env:EVALQC_UNSET"}).good_night()
    assert "EVALQC_UNSET" in summary["warnings"][0]


def test_catch_ups_that_are_cut_off_end_after_three_tries(study):
    store, now = Store.open_for_writing(study.settings), dt.datetime.now(dt.UTC)
    with mock.patch("evalqc.tasks.monitoring.punctuality.last_due") as due:
        store.ledger.append("serving_started", cron="0 2 * * *", timezone="UTC")
        due.return_value, owed = dt.datetime.now(dt.UTC), []
        for _ in range(3):
            start_run(store, study.settings, None, None)
            owed.append(bool(missed_run(store, study.settings, now)))
    assert owed == [True, True, False]


def test_a_study_that_is_closed_out_runs_and_sends_nothing(study, mailbox):
    ledger = ScreenedStore.open_for_writing(study.configure(alerts={"to": [mailbox.url()]}).settings).ledger
    ledger.append(CLOSED_OUT, why="The study has ended")
    assert "closed out" in study.night().skipped_because
    assert study.json("run")["status"] == "closed_out"
    assert study.configure(alerts={"to": [mailbox.url()]}, detection={"alhpa": 0.1}).command("run").code == 2
    assert (mailbox.messages, ledger.entries()[-1].kind) == ([], CLOSED_OUT)


def test_the_test_alert_reports_each_target(study, mailbox, webhook):
    webhook.statuses = [403]
    result = study.configure(alerts={"to": [mailbox.url(), f"json://{webhook.address}/hook"]}).command("test-alert")
    assert (result.code, mailbox.subjects) == (4, ["Test alert: nothing to do [Test study]"])
    assert "answered 403" in result.out


@pytest.mark.parametrize("name", ["<b>x</b>", "=1+1", "@channel", "../x", "<!here>", "[x](y)", "x\nBcc: y@example.org"])
def test_an_evaluators_name_stays_text_in_mail_and_chat(tmp_path, mailbox, webhook, name):
    study = StudyOnDisk(tmp_path, small_extract().replace({"A03": name}))
    targets = [mailbox.url() + "&format=text", mailbox.url(), f"mmost://{webhook.address}/token"]
    study.configure(alerts={"to": targets}).good_night()
    plain, html = mailbox.messages
    assert " ".join(name.split()) in plain["Subject"]
    assert (plain.get_content_type(), plain["Bcc"]) == ("text/plain", None)
    assert "<b>x" not in html.get_body(["html"]).get_content()
    assert not re.search(r"@channel|<b>|<!here|(?<!\\)\[x\]\(y\)", webhook.posted("/hooks")[0]["text"])


@pytest.mark.parametrize("options", ["", "?blocks=yes"])
def test_slack_is_sent_no_markup(study, webhook, options):
    (target,) = all_targets(
        study.configure(alerts={"to": [f"slack://T00000000/B00000000/{'x' * 24}{options}"]}).settings
    )
    target.service.webhook_url = f"http://{webhook.address}/slack"
    names = "<!channel> @channel <b>x</b> <http://127.0.0.1|y>"
    assert target.send(Letter(names, (names,)), study.settings) is None
    assert not re.search(r"<!channel|@channel|<b>|<http|https?://(?!127)", str(webhook.posted("/slack")[0]))
    assert target.send(Letter(names, (names,), LINK), study.settings) is None
    with_link = str(webhook.posted("/slack")[1])
    assert LINK.url in with_link
    assert not re.search(r"<!channel|@channel|<b>|<http:", with_link)


def test_a_report_that_cannot_be_drawn_holds_back_neither_alerts_nor_later_runs(study, mailbox, monkeypatch):
    from evalqc.report import run_pages

    render = run_pages.render_report
    monkeypatch.setattr(
        run_pages, "render_report", lambda t, context: render(t, context) if t["flags"].empty else 1 / 0
    )
    assert study.configure(alerts={"to": [mailbox.url()]}).night().summary["status"] == "failed"
    assert ["A03" in subject for subject in mailbox.subjects] == [False, True]
    assert study.json("verify")["notes"] == []
