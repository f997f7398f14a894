import shlex

import pytest

from evalqc.study.words import quote_argument
from support.receivers import Mailbox
from support.staged import StagedStudy, shift
from support.studies import call_cli

pytestmark = pytest.mark.slow


@pytest.fixture
def down():
    """A mail server that is not running yet."""
    return Mailbox()


@pytest.fixture
def staged(tmp_path, down):
    (tmp_path / "a study's folder").mkdir()
    return StagedStudy(tmp_path / "a study's folder").configure(alerts={"to": down.url(), "attempts": 1})


def lose_extract(staged, date):
    (staged.folder / "extract.csv").unlink(missing_ok=True)
    assert staged.night(date).error.exit_code == 2


@pytest.mark.parametrize("action", [{"action": "close"}, {"action": "check", "finding": "room"}])
def test_an_alert_whose_case_was_dealt_with_meanwhile_is_withdrawn(staged, down, action):
    assert staged.stage("2025-04-01", shift())["undelivered"] == 1
    staged.act("2025-04-01", **action)
    with down.running():
        summary = staged.stage("2025-04-02", shift())
    assert (summary["undelivered"], summary["alerts"], down.messages) == (0, [], [])
    assert "meanwhile" in staged.store.ledger.of_kind("alert_withdrawn")[0].data["why"]


def test_a_late_alert_is_dated_and_says_what_has_happened_since(staged, down):
    staged.stage("2025-04-01", shift())
    staged.act("2025-04-02", "acknowledge", by="the coordinator")
    with down.running():
        staged.stage("2025-04-03")
    (body,) = down.bodies
    assert "This message of 1 April 2025 could not be delivered earlier" in body
    assert "has since been acknowledged by the coordinator" in body
    assert "The latest run did not flag it" in body
    assert "To stop reminders" not in body


def test_a_failure_is_followed_by_one_all_clear(staged, down):
    with down.running():
        staged.stage("2025-04-01")
        lose_extract(staged, "2025-04-02")
        assert [staged.kinds(f"2025-04-0{day}") for day in (3, 4)] == [["all_clear"], []]
    assert "As of 2 April 2025" in down.bodies[0]
    assert down.subjects[1] == "All clear: the quality check of 3 April 2025 ran [Test study]"


def test_a_failure_that_could_not_be_sent_is_told_as_over(staged, down):
    lose_extract(staged, "2025-04-02")
    with down.running():
        assert staged.kinds("2025-04-03") == ["all_clear"]
    (body,) = down.bodies
    assert '"The extract is missing", first on 2 April 2025' in body
    assert "nobody's measurements are being checked" not in body


def test_an_all_clear_that_waited_is_not_sent_once_the_check_fails_again(staged, down):
    lose_extract(staged, "2025-04-02")
    staged.stage("2025-04-03")
    with down.running():
        lose_extract(staged, "2025-04-04")
    assert down.subjects == ["The extract is missing [Test study]"]


def test_a_target_that_stays_down_does_not_silence_the_others_reminders(staged, down, mailbox):
    staged.configure(alerts={"to": [down.url(), mailbox.url()], "attempts": 1})
    for day in ("01", "08", "15"):
        staged.stage(f"2025-04-{day}", shift())
    with down.running():
        staged.stage("2025-04-16", shift())
    assert [len(box.messages) for box in (mailbox, down)] == [3, 2]


def test_the_commands_in_an_alert_work_from_any_folder(staged, mailbox, monkeypatch, tmp_path):
    staged.configure(alerts={"to": mailbox.url(), "meanwhile": "Use the spare audiometer."}).stage(
        "2025-04-01", shift()
    )
    monkeypatch.chdir(tmp_path)
    acknowledge, check = (line for line in mailbox.bodies[0].splitlines() if line.startswith("evalqc "))
    for command in (acknowledge, check.replace("YYYY-MM-DD", "2025-04-01")):
        assert call_cli(*shlex.split(command)[1:]).code == 0
    assert staged.cases[0].repaired_on
    assert "Use the spare audiometer." in mailbox.bodies[0]
    assert str(tmp_path) not in (staged.store.path / "ledger.jsonl").read_text()


@pytest.mark.parametrize(
    ("path", "quoted"),
    [(r"C:\qc\study.toml", r"C:\qc\study.toml"), (r"C:\R&D\it's.toml", '"C:\\R&D\\it\'s.toml"'), ("a b", '"a b"')],
)
def test_a_windows_path_is_quoted_for_its_shells(path, quoted):
    assert quote_argument(path, windows=True) == quoted
