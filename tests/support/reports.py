"""Made-up tables for the report's tests, and ways to read the page."""

import datetime as dt
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd

from evalqc.report.context import ReportContext
from evalqc.study.settings import parse_study
from evalqc.study.store.artifacts import SCHEMAS, conform, empty_table

FREQUENCIES = ("500 Hz", "1 kHz", "2 kHz", "3 kHz", "4 kHz", "6 kHz", "8 kHz")
AWKWARD_NAMES = ("<b>x</b>", "=1+1", "@channel", "../x", "$x^$", '"><img src=x>', "李小龙", "W" * 300, "{{ 7*7 }}")
TODAY = dt.date(2025, 12, 31)
ONSET = dt.date(2025, 9, 1)


def context_for(outcomes=FREQUENCIES, *, audiometry=True, detection=None, **fields):
    """`outcomes` are names, or the study file's own table."""
    document = {
        "name": "Simulated study",
        "columns": {"participant": "id", "evaluator": "who", "date": "day", "covariates": ["age", "age^2"]},
        "outcomes": outcomes if isinstance(outcomes, dict) else dict.fromkeys(outcomes, "value"),
        "values": {"preset": "audiometry"} if audiometry else {},
        "detection": detection or {},
    }
    usual = {"run_id": "20251231T023000Z", "rows_read": 4000, "ledger_head": "cd" * 32, "as_of": TODAY}
    return ReportContext(
        study=parse_study(document, Path("study.toml")),
        created_at=dt.datetime(2025, 12, 31, 2, 30, tzinfo=dt.UTC),
        extract_hashes={"extract.csv": "ab" * 32},
        versions={"evaluator-qc": "0.1.0"},
        **{**usual, **fields},
    )


def no_tables():
    return {name: empty_table(name) for name in SCHEMAS}


def tables_for(evaluators=20, outcomes=FREQUENCIES, *, flagged=(), watched=(), untestable=(), sides=("left", "right")):
    """Ordinary evaluators E1, E2 and so on, and those named. The flagged read 12 high, the watched 4 low."""
    rng = np.random.default_rng(0)
    named = {**dict.fromkeys(flagged, "flag"), **dict.fromkeys(watched, "watch")}
    status = {f"E{n + 1}": "clear" for n in range(evaluators)} | named | dict.fromkeys(untestable, "untestable")
    people = pd.DataFrame({"evaluator": list(status), "status": list(status.values())})
    people["participants"] = np.where(people["status"] == "untestable", 1, rng.integers(20, 300, len(people)))
    standings = _shifted(people.merge(pd.DataFrame({"outcome": outcomes}), how="cross"), rng)
    standings["reason"] = np.where(standings["status"] == "untestable", "fewer than 5 participants", None)
    standings["detectable_shift"] = 60 / np.sqrt(standings["participants"])
    standings["paper_flag"] = standings["status"].isin(["flag", "watch"])
    profile = _shifted(standings.merge(pd.DataFrame({"side": sides or [None]}), how="cross"), rng)
    findings = standings[standings["paper_flag"] & (standings["outcome"] == outcomes[-1])]
    starts = pd.date_range("2025-01-01", periods=12, freq="MS")
    course = findings.merge(pd.DataFrame({"start": starts, "end": starts + pd.Timedelta(days=27)}), how="cross")
    frames = {
        "standings": standings,
        "effects": standings.assign(measurements=2, effect=standings["shift"] + 20, standard_error=1.0),
        "profile": profile.assign(device=None, since_onset=False),
        "course": _shifted(course, rng).assign(device=None, before_fix=False),
        **_findings(findings, outcomes),
        **_tests(people["evaluator"], outcomes, list(flagged)),
        **_quality(people),
    }
    return no_tables() | {name: conform(name, frame) for name, frame in frames.items()}


def with_pattern(tables, evaluator):
    """The tables with one evaluator who rounds. Nobody could be tested for copies."""
    who = {"evaluator": evaluator, "pattern": "rounding"}
    found = {
        "headline": "records values on a coarser grid",
        "seen": "96% of values end in 0, against 51% for the others, since about 1 September 2025.",
        "outcome": tables["outcomes"]["outcome"].iloc[-1],
        "onset": pd.Timestamp(ONSET),
        **{"observed": 0.96, "expected": 0.51, "statistic": 30.0, "threshold": 15.0, "participants": 40},
    }
    starts = pd.date_range("2025-01-01", periods=12, freq="MS")
    periods = {"start": starts, "end": starts + pd.Timedelta(days=27), "observed": [0.5] * 8 + [0.96] * 4}
    figures = {"label": "Values that end in 0", "is_share": True, "participants": 10, "expected": 0.51}
    everyone = tables["standings"][["evaluator"]].drop_duplicates()
    checks = [
        everyone.assign(pattern="rounding", status=np.where(everyone["evaluator"] == evaluator, "flag", "clear")),
        everyone.assign(pattern="copied", status="untestable", reason="The study has no sides and no return visits."),
    ]
    frames = {
        "patterns": pd.DataFrame([who | found]),
        "pattern_figures": pd.DataFrame(who | periods | figures),
        "pattern_checks": pd.concat(checks),
    }
    return tables | {name: conform(name, frame) for name, frame in frames.items()}


def _shifted(rows, rng):
    error = 15 / np.sqrt(rows["participants"])
    shift = 12 * rows["status"].eq("flag") - 4 * rows["status"].eq("watch") + rng.normal(0, error)
    return rows.assign(shift=shift, lower=shift - 1.96 * error, upper=shift + 1.96 * error)


def _findings(rows, outcomes):
    rows = rows.assign(device=None, side=None, onset=pd.Timestamp(ONSET), follows="inseparable")
    rows = rows.assign(first_date=pd.Timestamp(ONSET), last_date=pd.Timestamp(TODAY))
    for name, items in {"outcomes": outcomes, "detectors": ["recent"], "devices": ["D1"], "evaluators": []}.items():
        rows[name] = [list(items)] * len(rows)
    return {
        "flags": rows[rows["status"] == "flag"],
        "watch": rows[rows["status"] == "watch"],
        "signals": rows.assign(detector="recent", statistic=19.25, threshold=14.5, pooled=False),
    }


def _tests(names, outcomes, flagged):
    each = pd.DataFrame({"outcome": outcomes, "testable": True, "reason": None, "notes": [[]] * len(outcomes)})
    methods = each.merge(pd.DataFrame({"method": ["paper", "calibrated"]}), how="cross")
    steps = pd.DataFrame({"step": [1, 2], "evaluator": names[-2:], "statistic": [41.5, 3.25], "flagged": [True, False]})
    fit = {"correlation": "exchangeable", "working_correlation": 0.612, "variance": "sandwich", "engine": "structured"}
    return {
        "fits": each.assign(measurements=8000, participants=4000, evaluators=len(names), residual_sd=15.0, **fit),
        "outcomes": each.assign(centre=20.0, spread=0.37, max_outliers=2),
        "coefficients": each.assign(term="age", estimate=0.8125, standard_error=0.02),
        "steps": methods.merge(steps, how="cross").assign(critical_value=10.75),
        "alphas": methods.merge(pd.DataFrame({"alpha": [0.05, 0.4], "flagged": [flagged] * 2}), how="cross"),
    }


def _quality(people):
    check = {"check": "range", "description": "values lie in range", "expectation": "between", "severity": "quarantine"}
    counts = {"not_measured": 5, "declared_missing": 0, "no_response": 0, "off_grid": 0, "quarantined": 0}
    used = {"disposition": "used", "description": "used", "quarantined": False, "measurements": 8000}
    return {
        "validation": pd.DataFrame([{**check, "success": True, "checked": 8000, "failed": 0}]),
        "accounting": pd.DataFrame([used]),
        "quality": people.assign(measurements=200, **counts),
    }


class Page(HTMLParser):
    """A page's elements, and the text a reader can see."""

    def __init__(self, html):
        super().__init__()
        self.elements, self._pieces = [], []
        self.feed(html)
        self.text = " ".join("".join(self._pieces).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        self._pieces.append("" if "data-page" in dict(attrs) or "?name=" in str(attrs) else " ")

    def handle_endtag(self, tag):
        self._pieces.append("" if tag == "a" else " ")

    def handle_data(self, data):
        if self.lasttag != "style":
            self._pieces.append(data)

    def attributes(self, name):
        return [attributes[name] for _, attributes in self.elements if name in attributes]


def first_screen(html):
    return Page(html[html.index("<header>") : html.index("</header>")]).text
