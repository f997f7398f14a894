"""A run as of an earlier day is a record of that day, and leaves the present alone."""

from evalqc.study.store.history import last_complete_run


def test_an_earlier_run_does_not_become_the_latest_or_touch_a_case(flagged):
    latest, page = last_complete_run(flagged.store.ledger), (flagged.store.path / "latest.html").read_bytes()
    entries = len(flagged.store.ledger.entries())

    earlier = flagged.good_night("2025-01-20")
    assert (earlier["flagged"], earlier["looks_back"], earlier["news"], earlier["alerts"]) == ([], True, [], [])
    assert [entry.kind for entry in flagged.store.ledger.entries()[entries:]] == ["run_started", "run_finished"]
    assert (flagged.store.path / "latest.html").read_bytes() == page
    assert flagged.json("show", "latest")["run_id"] == latest.run_id
    assert "It looks back" in flagged.command("show", earlier["run_id"]).out

    flagged.write(flagged.extract.drop(columns="audiologist"))
    failed = flagged.night("2025-01-21").summary
    assert (failed["status"], failed["alerts"]) == ("stopped", [])
    assert flagged.json("show", "latest")["run_id"] == latest.run_id
    assert flagged.command("verify").code == 0
