"""The statistician's tables: the models, the steps, and the two methods' verdicts side by side."""

from collections.abc import Mapping, Sequence

import pandas as pd

from evalqc.tasks.report.context import ReportContext
from evalqc.tasks.report.subjects import about_devices
from evalqc.tasks.report.tabular import NOTHING, Column, Table, count, decimal, estimate, natural, signed, table
from evalqc.tasks.wording import Wording, capitalised, listing

_METHODS = {"calibrated": "Calibrated", "paper": "Paper"}


def overview_tables(tables: Mapping[str, pd.DataFrame], context: ReportContext) -> list[Table]:
    wording = Wording.of(context.study)
    return [
        _models(tables["fits"], tables["outcomes"], wording),
        _verdicts(tables["standings"], context),
        _signals(tables["signals"], wording),
    ]


def outcome_tables(tables: Mapping[str, pd.DataFrame], outcome: str, wording: Wording) -> list[Table]:
    coefficients, steps, alphas = (
        tables[name][tables[name]["outcome"] == outcome] for name in ("coefficients", "steps", "alphas")
    )
    terms = [Column("Term", "term"), estimate("Estimate", "estimate"), estimate("Standard error", "standard_error")]
    return [
        *(_steps(steps[steps["method"] == method], title, wording) for method, title in _METHODS.items()),
        _alphas(alphas),
        table("Covariate coefficients", coefficients, terms),
    ]


def decisions(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """What the fits and tests had to decide, each said once with the outcomes that it concerns."""
    concerned: dict[str, dict[str, None]] = {}
    for name in ("fits", "outcomes"):
        for outcome, reason, notes in tables[name][["outcome", "reason", "notes"]].itertuples(index=False):
            reasons = [f"Could not be tested: {reason}"] if isinstance(reason, str) and reason else []
            for note in [*reasons, *(() if notes is None else notes)]:
                concerned.setdefault(note, {})[outcome] = None
    return [f"{listing(list(outcomes))}. {capitalised(note)}" for note, outcomes in concerned.items()]


def _models(fits: pd.DataFrame, outcomes: pd.DataFrame, wording: Wording) -> Table:
    rows = fits.merge(outcomes[["outcome", "centre", "spread"]], on="outcome", how="left")
    columns = [
        Column("Outcome", "outcome"),
        count("Measurements", "measurements"),
        count("Participants", "participants"),
        count(f"{capitalised(wording.evaluator)}s", "evaluators"),
        Column("Variance", "variance"),
        estimate("Residual SD", "residual_sd"),
        decimal("Working correlation", "working_correlation", 3),
        estimate("Trimmed mean", "centre"),
        estimate("Spread", "spread"),
    ]
    note = f"Spread is the standard deviation between {wording.evaluator}s, beyond chance."
    return table("Models", rows, columns, note)


def _verdicts(standings: pd.DataFrame, context: ReportContext) -> Table:
    by_paper = standings["paper_flag"].eq(True)
    marked = standings[standings["status"].isin(["flag", "watch"]) | by_paper]
    found: dict[str, dict[str, list[str]]] = {}
    for name, outcome, status, paper in marked[["evaluator", "outcome", "status", "paper_flag"]].itertuples(
        index=False
    ):
        verdicts = found.setdefault(name, {"flag": [], "watch": [], "paper": []})
        verdicts.setdefault(status, []).append(outcome)
        if paper is True:
            verdicts["paper"].append(outcome)
    everything = standings["outcome"].nunique()

    def said(**outcomes: Sequence[str]) -> str:
        places = {
            word: "all outcomes" if len(names) == everything else listing(names)
            for word, names in outcomes.items()
            if names
        }
        parts = [word if everything == 1 else f"{word} on {place}" for word, place in places.items()]
        return capitalised("; ".join(parts) or "no flag")

    names = sorted(found, key=lambda name: (not found[name]["flag"], natural(name)))
    rows = pd.DataFrame(
        [
            (name, said(flag=found[name]["flag"], watch=found[name]["watch"]), said(flag=found[name]["paper"]))
            for name in names
        ],
        columns=["evaluator", "calibrated", "paper"],
    )
    name = Column(capitalised(Wording.of(context.study).evaluator), "evaluator")
    if context.study.detection.method == "paper":
        return table("Verdicts", rows, [name, Column("Paper’s method (decides)", "paper")])
    columns = [name, Column("Calibrated (decides)", "calibrated"), Column("Paper’s method", "paper")]
    return table("The two methods’ verdicts", rows, columns, "Everyone whom either method marks.")


def _signals(signals: pd.DataFrame, wording: Wording) -> Table:
    rows = signals.assign(
        subject=signals["evaluator"].mask(about_devices(signals), f"{wording.device} " + signals["device"]),
        strength=signals["statistic"] / signals["threshold"],
    ).sort_values(["status", "strength"], ascending=[True, False])
    columns = [
        Column("Who", "subject"),
        Column("Outcome", "outcome"),
        Column("Detector", "detector"),
        Column("Result", "status"),
        decimal("Statistic", "statistic"),
        decimal("Threshold", "threshold"),
        Column("Shift", "shift", lambda shift: signed(shift, wording), numeric=True),
        Column("Side", "side", lambda side: side or NOTHING),
        Column("Onset", "onset", "{:%Y-%m-%d}".format),
    ]
    return table("Evidence by detector", rows, columns, "Strongest first.")


def _steps(steps: pd.DataFrame, method: str, wording: Wording) -> Table:
    columns = [
        Column("Step", "step"),
        Column(capitalised(wording.evaluator), "evaluator"),
        decimal("Statistic", "statistic"),
        decimal("Critical value", "critical_value"),
        Column("Selected", "flagged", lambda flagged: "Yes" if flagged else "no"),
    ]
    return table(f"Steps: {method.lower()} method", steps.sort_values("step"), columns)


def _alphas(alphas: pd.DataFrame) -> Table:
    """The paper's Table 5, for both methods."""
    names = alphas.assign(
        names=[", ".join(() if flagged is None else flagged) or "nobody" for flagged in alphas["flagged"]]
    )
    rows = names.pivot(index="alpha", columns="method", values="names").reset_index()
    methods = [Column(title, method) for method, title in _METHODS.items() if method in rows]
    note = "Whom one look at this outcome alone would flag."
    return table("Flags by alpha", rows, [Column("Alpha", "alpha", "{:g}".format), *methods], note)
