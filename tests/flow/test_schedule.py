"""The watch over a schedule and Prefect's scheduler agree on when a run is due."""

import asyncio
import datetime as dt
import os
import secrets
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from prefect.server.schemas.schedules import CronSchedule
from pydantic import ValidationError

from evalqc.errors import SettingsError
from evalqc.flows.runtime import serving
from evalqc.flows.runtime.cron import schedule_for_prefect
from evalqc.study.settings.sections import Schedule
from evalqc.study.store.witness import witness_head
from evalqc.tasks.monitoring.punctuality import last_due

SECOND = dt.timedelta(seconds=1)


def field(low, high, *others):
    number = st.integers(low, high)
    term = st.one_of(
        number.map(str),
        st.tuples(number, number).map(lambda ends: f"{min(ends)}-{max(ends)}"),
        st.tuples(st.just("*") | number, st.integers(1, 9)).map(lambda parts: "{}/{}".format(*parts)),
        st.sampled_from(["*", *others]),
    )
    return st.just("*") | st.lists(term, min_size=1, max_size=2).map(",".join)


def assert_agreement(schedule, start):
    handed = schedule_for_prefect(schedule)
    prefects = CronSchedule(cron=handed.cron, timezone=handed.timezone, day_or=handed.day_or)
    dates = asyncio.run(prefects.get_dates(n=12, start=start))
    fired = [dt.datetime.fromtimestamp(time.timestamp(), dt.UTC) for time in dates]
    study = SimpleNamespace(schedule=schedule)
    assert len(fired) == 12
    assert [last_due(study, time + SECOND).astimezone(dt.UTC) for time in fired] == fired
    assert [last_due(study, time).astimezone(dt.UTC) for time in fired[1:]] == fired[:-1]


@settings(max_examples=150)
@given(st.tuples(field(0, 59), field(0, 23), field(1, 31, "L"), field(1, 12, "JAN"), field(0, 7, "SUN")).map(" ".join))
@example("30 2 * * 5L")
@example("30 2 * * 1#2,7#1")
@example("30 2 * * 1/2")
@example("30 2 */2 * 1")
@example("30 2 1-31 * 1")
@example("30 2 1,15 * MON")
def test_prefect_fires_exactly_when_a_run_is_due(cron):
    try:
        schedule = Schedule(cron=cron)
    except ValidationError:
        assume(False)
    assert_agreement(schedule, dt.datetime(2026, 1, 20, tzinfo=dt.UTC))


@pytest.mark.parametrize("cron", ["30 2 * * *", "*/30 1 * * *", "0 * * * *"])
@pytest.mark.parametrize("day", [dt.date(2026, 3, 8), dt.date(2026, 11, 1)])
def test_also_when_the_clocks_change(cron, day):
    assert_agreement(Schedule(cron=cron, timezone="America/New_York"), dt.datetime.combine(day, dt.time(), dt.UTC))


@pytest.mark.parametrize("cron", ["30 2 LW * *", "30 2 * * 5L,1", "30 2 1 * 1#2"])
def test_what_prefect_cannot_keep_is_refused_before_serving(study, cron):
    with pytest.raises(SettingsError, match="Prefect cannot keep"):
        schedule_for_prefect(Schedule(cron=cron))
    assert study.configure(schedule={"cron": cron}).command("serve").code == 2
    assert not (study.folder / "qc").exists()


def test_a_serve_that_cannot_open_its_store_tells_staff_once_a_day(study, mailbox):
    study.configure(alerts={"to": [mailbox.url()]})
    witness_head(study.settings, f"1-{'0' * 64}")
    for _ in range(2):
        with mock.patch("signal.signal"), mock.patch.dict(serving._told_on, clear=True):  # as after a restart
            assert study.command("serve").code == 2
    assert ["start-afresh" in body for body in mailbox.bodies] == [True]


def test_pages_that_cannot_be_served_are_a_recorded_failure(study, mailbox):
    web = {"url": "http://127.0.0.1", "secret": "env:QC_TEST_SECRET", "port": mailbox.port}
    study.configure(alerts={"to": [mailbox.url()]}, web=web)
    with mock.patch("signal.signal"), mock.patch.dict(os.environ, QC_TEST_SECRET=secrets.token_hex(32)):
        assert study.command("serve").code == 2
    assert str(mailbox.port) in mailbox.bodies[0]
