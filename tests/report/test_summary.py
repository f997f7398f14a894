"""The committee's summary."""

import datetime as dt
from types import SimpleNamespace

import pandas as pd
import pytest

from evalqc.followup.summary.nights import count_nights
from evalqc.followup.summary.page import _device_checks
from evalqc.followup.summary.period import SummaryPeriod, usual_periods
from evalqc.report.sites import SiteLimit
from evalqc.report.wording import Wording
from evalqc.study.store.history import RunRecord
from support.reports import Page


def march(day):
    return dt.date(2025, 3, day)


def nights(runs, cron="30 2 * * *", first=1, last=12, today=20, ends=()):
    records = [RunRecord(run_id="", started_at=None, actor="", as_of=march(day), status=how) for day, how in runs]
    entries = [SimpleNamespace(kind=kind, at=dt.datetime(2025, 3, day, tzinfo=dt.UTC)) for day, kind in ends]
    return count_nights(records, SimpleNamespace(of_kind=lambda *_: entries), cron, *map(march, (first, last, today)))


def test_nights_count_from_the_first_run_and_a_second_try_makes_one_good():
    runs = [(3, "complete"), (4, "failed"), (4, "complete"), (5, "crashed"), (9, "complete"), (10, "complete")]
    counted = nights(runs)
    assert (counted.complete, counted.failed, counted.missed) == (4, 1, 5)
    assert counted.describe_gaps() == ["5 March 2025 to 8 March 2025", "11 March 2025 to 12 March 2025"]
    assert nights(runs, today=12).missed == 4, "tonight's may still come"
    assert nights(runs, ends=[(6, "study_closed_out"), (8, "study_resumed")]).missed == 2
    assert nights(runs, last=2).due == 0


def test_a_weekly_run_may_come_late():
    counted = nights([(3, "complete"), (12, "complete")], cron="0 6 * * MON", last=19)
    assert (counted.complete, counted.missed) == (2, 1)


@pytest.mark.parametrize(
    ("latest", "names"), [("2025-03-30", "February 2025,Q4 2024,2024"), ("2025-12-31", "December 2025,Q4 2025,2025")]
)
def test_the_periods_offered_are_whole(latest, names):
    periods = usual_periods(dt.date.fromisoformat(latest))
    assert ",".join(periods) == names
    assert list(periods.values())[1] == SummaryPeriod(dt.date(int(names[-4:]), 10, 1), dt.date(int(names[-4:]), 12, 31))


def test_a_mistyped_site_does_not_make_someone_that_sites():
    rows = [("A", "North", 200), ("A", "South", 1), ("B", "North", 90), ("B", "South", 6), ("New", "South", 1)]
    caseloads = pd.DataFrame(rows, columns=["evaluator", "site", "visits"]).assign(device=None)
    assert SiteLimit.of(lambda sites: "South" in sites, caseloads).evaluators == {"B", "New"}


def test_the_summary_follows_a_case_to_its_retests_and_holds_no_participant(flagged, tmp_path):
    today, output = flagged.settings.schedule.today(), tmp_path / "summary.html"
    flagged.json("case", 1, "acknowledge")
    flagged.json("case", 1, "check", "--finding", "technique", "--why", "Seen", "--ended", "2025-06-30")
    retests = flagged.json("retest-list", "--output", tmp_path / "retests.csv")["rows"]
    head, summary = flagged.store.ledger.head(), flagged.json("summary", "--output", output)
    (case,) = summary["cases"]
    assert (case["days_to_acknowledge"], case["days_to_repair"], case["affected"]) == (0, None, retests)
    assert (summary["visits"], summary["until"], flagged.store.ledger.head()) == (600, str(today), head)
    assert "A difference in technique" in Page(output.read_text()).text
    assert not any(name in output.read_text() for name in flagged.extract["participant"])

    days = flagged.extract["test_date"].astype(str).between("2025-03-10", "2025-04-20").sum()
    part = flagged.json("summary", "--since", "2025-03-10", "--until", "2025-04-20", "--output", output)
    assert (part["visits"], part["cases"]) == (days, [])
    assert flagged.json("summary", "--until", "2001-01-01", "--output", output)["visits"] == 0
    assert (
        flagged.json("summary", "--since", "0001-01-01", "--until", "9999-12-31", "--output", output)["visits"] == 600
    )
    assert len(output.read_text()) < 100_000
    for refused in (["--output", flagged.file], ["--output", output, "--since", "2025-05-01", "--until", "2025-04-01"]):
        assert flagged.command("summary", *refused).code == 2


def test_device_checks_are_counted_in_the_period_and_only_trouble_gets_a_row():
    days = pd.DataFrame({"device": ["D1"] * 4 + ["D2"] * 4, "date": [*pd.date_range("2025-03-01", periods=4)] * 2})
    checked = [False, True, False, True, False, True, True, True]
    days = days.assign(
        used=True, checked=checked, missed=[not each for each in checked], failed=False, calibrated=False
    )
    table = _device_checks(SimpleNamespace(wording=Wording()), days, SummaryPeriod(march(2), march(3)))
    assert table.note.startswith("On 2 devices, 3 checks made, 0 of them out of tolerance, and 1 missed.")
    assert [[Page(row[0]).text, *row[1:4]] for row in table.rows] == [["D1", "2", "1", "1"]]
