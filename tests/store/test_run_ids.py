"""A run's id names its folder, so no two may share one."""

import datetime as dt
from types import SimpleNamespace

from evalqc.study.store.folder import Store
from evalqc.tasks import lifecycle


def test_a_run_in_the_same_second_draws_again_until_its_id_is_new(study, monkeypatch):
    now, draws = dt.datetime.now(dt.UTC), iter(["aaaa", "aaaa", "aaaa", "bbbb"])
    stopped = SimpleNamespace(datetime=SimpleNamespace(now=lambda zone: now), UTC=dt.UTC, timedelta=dt.timedelta)
    monkeypatch.setattr(lifecycle, "dt", stopped)
    monkeypatch.setattr(lifecycle, "secrets", SimpleNamespace(token_hex=lambda size: next(draws)))
    store = Store.open_for_writing(study.settings)
    ids = [lifecycle.start_run(store, study.settings, None, None).id for _ in range(2)]
    assert ids == [f"{now:%Y%m%d-%H%M%S}-{end}" for end in ("aaaa", "bbbb")]
