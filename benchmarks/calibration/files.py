"""The verdicts on real measurements."""

from collections.abc import Iterator

import pandas as pd

import evalqc
from benchmarks.calibration import studies
from benchmarks.calibration.measuring import Plan, Row, judge, look, not_measured, options_for
from evalqc.detect.results.backtest import backtest_study
from evalqc.study.settings.presets import AUDIOMETRY


def verdicts(plan: Plan) -> Iterator[Row]:
    for name, check in (
        ("nhanes/faults.csv", _faults),
        ("nhanes/clean.csv", _clean),
        ("evaluators/rmstudy_interlab.csv", _arsenic),
    ):
        file = plan.data / name
        if not file.exists():
            yield not_measured(name, file)
        else:
            yield from check(pd.read_csv(file) if check is _arsenic else studies.read_nhanes(file, with_gaps=True))


def _faults(rows: pd.DataFrame) -> Iterator[Row]:
    flags = judge(rows, nightly=True, min_shift=AUDIOMETRY.min_shift).table("flags").set_index("evaluator")
    right = (
        sorted(flags.index) == ["A17", "A22", "A33"]
        and pd.Timestamp("2025-08-11") <= flags.at["A22", "onset"] <= pd.Timestamp("2025-09-22")
        and (flags.at["A17", "side"], flags.at["A17", "outcomes"]) == ("left", ["6000 Hz", "8000 Hz"])
    )
    seen = "; ".join(
        f"{flag.Index} {flag.shift:+.1f} dB"
        + ("" if pd.isna(flag.side) else f", {flag.side} ear")
        + (
            ", all frequencies"
            if len(flag.outcomes) == len(studies.FREQUENCIES)
            else f", {' and '.join(flag.outcomes)}"
        )
        + ("" if pd.isna(flag.onset) else f", from {flag.onset:%Y-%m-%d}")
        for flag in flags.itertuples()
    )
    yield Row("faults.csv, last night", seen, 0, "A33; A22 from about 1 September; A17 left, high", bool(right))
    patterns = judge(rows, nightly=True, min_shift=AUDIOMETRY.min_shift).table("patterns")
    yield Row(
        "faults.csv, patterns on the last night", "; ".join(patterns["evaluator"] + " " + patterns["pattern"]) or "none"
    )
    yield _every_night("faults.csv", rows, {"A17", "A22", "A33"})


def _clean(rows: pd.DataFrame) -> Iterator[Row]:
    yield _every_night("clean.csv", rows, set())


def _every_night(name: str, rows: pd.DataFrame, faulty: set[str]) -> Row:
    first = backtest_study(look(rows).dataset, options_for(rows, min_shift=AUDIOMETRY.min_shift)).first_flags
    seen = "; ".join(f"{flag.evaluator} on {flag.date:%Y-%m-%d} ({flag.detector})" for flag in first.itertuples())
    target = ", ".join(sorted(faulty)) or "nobody"
    return Row(f"{name}, every night", seen or "nobody", 0, target, set(first["evaluator"]) == faulty)


def _arsenic(frame: pd.DataFrame) -> Iterator[Row]:
    flagged = evalqc.find_outliers(frame, evaluator="Lab", outcome="Arsenic", spread="random").flagged
    met = {"Lab9", "Lab28"} <= set(flagged) and len(flagged) <= 4
    yield Row('Arsenic, spread = "random"', ", ".join(flagged), 0, "Lab9, Lab28 and at most two more", met)
