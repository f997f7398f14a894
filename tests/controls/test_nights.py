"""A study with a device log, night by night."""

import datetime as dt

import pandas as pd

from evalqc.detect.simulation.hearing_study import Fault


def kinds(summary):
    return [alert["kind"] for alert in summary["alerts"]]


def retests(study):
    assert (result := study.command("retest-list", "--output", study.folder / "retests.csv")).code == 0, result.err
    return set(pd.read_csv(study.folder / "retests.csv")["participant"])


def measured(study, device, first, last):
    rows = study.extract
    return set(rows["participant"][(rows["audiometer"] == device) & rows["test_date"].between(first, last)])


def test_a_failed_check_opens_one_case_whose_list_is_those_between_the_good_check_and_the_repair(with_log):
    study = with_log(Fault("A02", 15, start=dt.date(2025, 6, 10), end=dt.date(2025, 7, 31), ears="L"))
    first = study.good_night("2025-06-10")
    assert (first["flagged_devices"], first["flagged"], kinds(first)) == (["D02"], [], ["flag"])
    assert "The last good check was on 9 June 2025" in first["alerts"][0]["body"]

    later = study.good_night("2025-08-04")
    assert later["flagged"] == ["A02"]  # by now the participants show it too
    (case,) = study.json("cases")["cases"]
    assert (case["device"], case["evaluator"]) == ("D02", None)
    checked = study.command(
        "case", 1, "check", "--finding", "device-fault", "--why", "Cord", "--fixed-on", "2025-07-31"
    )
    assert checked.code == 0, checked.err
    last = study.good_night("2025-09-01")
    assert (last["flagged"], last["flagged_devices"], len(study.json("cases", "--all")["cases"])) == ([], [], 1)
    assert retests(study) == measured(study, "D02", "2025-06-10", "2025-07-31")
    assert study.command("replay").code == study.command("verify").code == 0
