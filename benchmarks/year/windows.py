"""How many of those whom a fault touched lie in its estimated window: `python -m benchmarks.year.windows`.

Simulated studies are judged every two weeks. A fault is checked and repaired two weeks after its first flag, and the
check records no dates. The window is the wider of the two estimates; nightly runs could only add to it.
"""

import argparse
import datetime as dt
import random
import tempfile
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path

import pandas as pd

from evalqc.detect.simulation.hearing_study import STUDY_FILE, Fault, simulate_extract
from evalqc.study.cases.findings import Finding, findings_in
from evalqc.study.cases.windows import Window
from evalqc.study.settings import load_study
from evalqc.tasks import pipeline

_LOOKS = [dt.date(2025, 4, 1) + dt.timedelta(days=14 * number) for number in range(20)]
_FAULTS = (("A02", 5, None), ("A07", 10, None), ("A12", -15, None), ("A17", 10, 42))  # who, dB, and days if it ends


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=30)
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row for seed in range(parser.parse_args().studies) for row in _follow(Path(scratch), seed)]
    totals = pd.DataFrame(rows).groupby("fault", sort=False).sum()
    totals.loc["all"] = totals.sum()
    print(totals.assign(share_listed=(totals["listed"] / totals["affected"]).round(4)).to_string())


def _follow(folder: Path, seed: int) -> Iterator[dict[str, object]]:
    draws, faults = random.Random(seed), []
    for name, shift, days in _FAULTS:
        start = _LOOKS[0] + dt.timedelta(days=draws.randrange(150))
        faults.append(Fault(name, shift, start, start + dt.timedelta(days=days) if days else dt.date.max))
    extract = simulate_extract(seed=seed, faults=faults)
    extract.to_csv(folder / "extract.csv", index=False)
    (folder / "study.toml").write_text(STUDY_FILE)
    study = load_study(folder / "study.toml")
    ingested = pipeline.read(study, folder / "extract.csv")

    @cache
    def findings_on(day: dt.date) -> dict[str | None, Finding]:
        dataset = pipeline.screened(study, ingested, pipeline.Moment.now(study, day)).dataset
        flags = pipeline.judge(dataset, pipeline.options_for(study, nightly=True)).table("flags")
        return {finding.evaluator: finding for finding in findings_in(flags)}

    for fault in faults:
        for day, repair in pairwise(day for day in _LOOKS if day >= fault.start):
            if alert := findings_on(day).get(fault.audiologist):
                yield _count(extract, fault, alert, findings_on(repair).get(fault.audiologist, alert), repair)
                break


def _count(extract: pd.DataFrame, fault: Fault, alert: Finding, check: Finding, repair: dt.date) -> dict[str, object]:
    window = Window.estimated_by(alert).widened_by(Window.estimated_by(check), is_confirmed=False)
    days = extract.loc[extract["audiologist"] == fault.audiologist, "test_date"].dt.date
    days = days[days <= repair]
    affected = days.between(fault.start, fault.end)
    listed = days.between(window.first or dt.date.min, window.last or repair)
    likely = days.between(window.likely_first or dt.date.min, window.likely_last or repair)
    return {
        "fault": f"{fault.shift:+} dB{'' if fault.end == dt.date.max else ', ends by itself'}",
        "cases": 1,
        "affected": affected.sum(),
        "listed": (affected & listed).sum(),
        "unaffected, marked": (listed & ~affected & ~likely).sum(),
        "unaffected, unmarked": (likely & ~affected).sum(),
    }


if __name__ == "__main__":
    main()
