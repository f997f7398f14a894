"""The statistician's tables: the evidence behind the verdict, and what the analysis had to decide."""

from collections.abc import Mapping

import pandas as pd

from evalqc.report.links import link_to
from evalqc.report.tabular import NOTHING, HtmlColumn, HtmlTable, count, decimal, estimate, signed, some_or_all, table
from evalqc.report.wording import Wording
from evalqc.study.subject import Subject


def evidence_tables(tables: Mapping[str, pd.DataFrame], wording: Wording) -> list[HtmlTable]:
    """The paper's test has a section of its own."""
    signals = tables["signals"]
    return [
        _signals(signals[signals["detector"] != "paper"], wording),
        _patterns(tables["patterns"], wording),
        _spreads(tables["outcomes"], wording),
    ]


def decisions(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """What the fits and tests had to decide, each said once with the outcomes that it concerns."""
    concerned: dict[str, dict[str, None]] = {}
    for name in ("fits", "outcomes"):
        for outcome, reason, notes in tables[name][["outcome", "reason", "notes"]].itertuples(index=False):
            for note in [*([] if pd.isna(reason) else [reason]), *([] if notes is None else notes)]:
                concerned.setdefault(note, {})[outcome] = None
    total = len(tables["fits"])
    return [f"On {some_or_all(list(outcomes), total)}: {note}" for note, outcomes in concerned.items()]


def _spreads(outcomes: pd.DataFrame, wording: Wording) -> HtmlTable:
    note = f"The standard deviation between the unflagged {wording.evaluator}s, beyond chance, in the outcome’s units."
    columns = [
        HtmlColumn("Outcome", "outcome"),
        estimate("Spread", "spread"),
        estimate("95% interval, from", "spread_lower"),
        estimate("to", "spread_upper"),
    ]
    return table("Ordinary differences", outcomes.dropna(subset="spread"), columns, note)


def _signals(signals: pd.DataFrame, wording: Wording) -> HtmlTable:
    rows = signals.assign(
        subject=_subjects(signals),
        outcome=signals["outcome"].mask(signals["pooled"].eq(True), "pooled"),
        shift=[
            signed(shift, wording.on(name)) if pd.notna(shift) else None
            for name, shift in zip(signals["outcome"], signals["shift"], strict=True)
        ],
        strength=signals["statistic"] / signals["threshold"],
    ).sort_values(["status", "strength"], ascending=[True, False])
    columns = [
        _who(wording),
        HtmlColumn("Outcome", "outcome"),
        HtmlColumn("Detector", "detector"),
        HtmlColumn("Result", "status"),
        decimal("Statistic", "statistic"),
        decimal("Threshold", "threshold"),
        HtmlColumn("Shift", "shift", str, numeric=True),
        HtmlColumn("Side", "side", lambda side: side or NOTHING),
        HtmlColumn("Onset", "onset", "{:%Y-%m-%d}".format),
    ]
    return table(
        "Evidence by detector",
        rows,
        columns,
        "Strongest first. A statistic is twice the natural logarithm of the odds of a fault, or a stepwise test’s "
        "squared contrast. The detector names the likeliest fault: there all along (cumulative), with an onset or an "
        "end (recent), or on one side (asymmetry). A pooled row shows the shift on its strongest outcome.",
    )


def _patterns(patterns: pd.DataFrame, wording: Wording) -> HtmlTable:
    columns = [
        _who(wording),
        HtmlColumn("Pattern", "pattern"),
        HtmlColumn("Feature", "feature"),
        decimal("Statistic", "statistic"),
        decimal("Threshold", "threshold"),
        estimate("Theirs", "observed"),
        estimate("The others’", "expected"),
        count("Participants", "participants"),
    ]
    note = "A statistic is twice the natural logarithm of the odds of the pattern."
    return table("Evidence of patterns", patterns.assign(subject=_subjects(patterns)), columns, note)


def _subjects(rows: pd.DataFrame) -> pd.Series:
    names = rows[list(Subject._fields)].to_numpy(object, na_value=None)
    return pd.Series([Subject(*(name or None for name in each)) for each in names], rows.index, object)


def _who(wording: Wording) -> HtmlColumn:
    return HtmlColumn(
        "Who", "subject", lambda subject: link_to(subject, subject.evaluator or wording.subject(*subject))
    )
