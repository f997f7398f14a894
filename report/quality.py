"""The data-quality section: what was read, what was checked, and who enters irregular values."""

import dataclasses
from collections.abc import Mapping

import pandas as pd

from evalqc.expectations.screening import AFTER_AS_OF, USED
from evalqc.report.context import ReportContext
from evalqc.report.links import link_to
from evalqc.report.tabular import HtmlColumn, HtmlTable, count, share, table
from evalqc.report.wording import Wording
from evalqc.study.subject import Subject
from evalqc.study.words import capitalised, counted

_CONSEQUENCES = {"stop": "Failed: run stopped", "quarantine": "Failed: set aside", "warning": "Warning"}
_TOO_FEW = "left out of the model, as their evaluator has too few participants"
_RARE = ("censored", "likely_code")  # shown only where there are any
_RATES = {
    "not_measured": "Blank",
    "declared_missing": "Coded missing",
    "no_response": "No response",
    "censored": "Beyond a limit",
    "likely_code": "Like a code",
    "off_grid": "Off grid",
    "quarantined": "Set aside",
}


def quality_tables(tables: Mapping[str, pd.DataFrame], context: ReportContext) -> list[HtmlTable]:
    return [
        _rows(context),
        _accounting(as_modelled(tables["accounting"], tables["fits"])),
        _checks(tables["validation"]),
        _rates(tables["quality"], context),
    ]


def as_modelled(accounting: pd.DataFrame, fits: pd.DataFrame) -> pd.DataFrame:
    """Validation calls a value used, but the model still leaves out an evaluator with too few participants."""
    is_used = accounting["disposition"] == USED
    left_out = int(accounting.loc[is_used, "measurements"].sum() - fits["measurements"].sum())
    if fits.empty or left_out <= 0:
        return accounting
    waiting = accounting[is_used].assign(disposition="too_few", description=_TOO_FEW, measurements=left_out)
    rest = accounting.assign(measurements=accounting["measurements"] - left_out * is_used)
    return pd.concat([rest[is_used], waiting, rest[~is_used]], ignore_index=True)


def describe_use(accounting: pd.DataFrame, fits: pd.DataFrame) -> str:
    """How many measurements the verdict rests on, and what became of the rest; empty if there is no verdict."""
    if fits.empty:
        return ""
    rows = as_modelled(accounting, fits)
    rows = rows[(rows["measurements"] > 0) & (rows["disposition"] != AFTER_AS_OF)]
    total, unused = int(rows["measurements"].sum()), rows[rows["disposition"] != USED]
    if unused.empty:
        return f"All {counted(total, 'measurement')} were used."
    reasons = unused["description"].mask(unused["quarantined"].astype(bool), "set aside")
    counts = unused["measurements"].groupby(reasons).sum().sort_values(ascending=False, kind="stable")
    rest = "; ".join(f"{count:,} {reason}" for reason, count in counts.items())
    return f"Used: {total - counts.sum():,} of {counted(total, 'measurement')}. The rest: {rest}."


def applicable_counts(quality: pd.DataFrame, context: ReportContext) -> pd.DataFrame:
    """The table without the counts that mean nothing in this study."""
    study = context.study
    values = list(map(study.values_of, study.outcomes))
    applies = {"no_response": any(each.no_response for each in values), "off_grid": any(each.step for each in values)}
    idle = [name for name, setting in applies.items() if not (setting or study.preset.values or quality[name].any())]
    return quality.drop(columns=[*idle, *(name for name in _RARE if not quality[name].any())])


def _rows(context: ReportContext) -> HtmlTable:
    counts = [("Read", context.rows_read)] if context.rows_read else []
    counts += [(f"Skipped: {reason}", rows) for reason, rows in context.rows_skipped.items() if rows]
    if changes := context.changes:
        since = (("Added", changes.added), ("Changed", changes.changed), ("Removed", changes.removed))
        counts += [(f"{what} since the last complete run", rows) for what, rows in since]
    frame = pd.DataFrame(counts, columns=["what", "rows"])
    return table("Rows of the extract", frame, [HtmlColumn("What", "what"), count("Rows", "rows")])


def _accounting(accounting: pd.DataFrame) -> HtmlTable:
    rows = accounting[accounting["measurements"] > 0]
    fates = [
        f"Set aside: {description}" if quarantined else capitalised(description)
        for description, quarantined in zip(rows["description"], rows["quarantined"], strict=True)
    ]
    total = int(rows["measurements"].sum())
    rows = rows.assign(fate=fates, share=rows["measurements"] / total)
    columns = [HtmlColumn("What became of them", "fate"), count("Count", "measurements"), share("Share", "share")]
    note = f"A row can hold several measurements. Each of the {total:,} is counted once."
    return table("Measurements", rows, columns, note, fold=False)


def _checks(validation: pd.DataFrame) -> HtmlTable:
    rows = validation.sort_values("success", kind="stable")
    results = [
        ("Passed" if checked else "Nothing to check") if success else _CONSEQUENCES.get(severity, "Failed")
        for success, severity, checked in zip(rows["success"], rows["severity"], rows["checked"], strict=True)
    ]
    columns = [
        HtmlColumn("Expectation", "description", capitalised),
        HtmlColumn("Result", "result"),
        count("Failed", "failed"),
        count("Checked", "checked"),
    ]
    checks, failed = table("Checks", rows.assign(result=results), columns), int((~rows["success"].astype(bool)).sum())
    note = "" if failed else "Every check passed."
    return dataclasses.replace(checks, note=note, shown=failed, folded="that passed")


def _rates(counts: pd.DataFrame, context: ReportContext) -> HtmlTable:
    kinds = [kind for kind in _RATES if kind in counts]
    irregular = counts[kinds].sum(axis=1) / counts["measurements"]
    counts = counts.loc[irregular.sort_values(ascending=False, kind="stable").index]
    if len(counts) > 1:
        everyone = counts.drop(columns="evaluator").sum().to_frame().T.assign(evaluator="")
        counts = pd.concat([everyone, counts], ignore_index=True)
    rates = counts.assign(**{kind: counts[kind] / counts["measurements"] for kind in kinds})
    evaluator = Wording.of(context.study).evaluator
    columns = [
        HtmlColumn(
            capitalised(evaluator), "evaluator", lambda name: link_to(Subject(name)) if name else "All together"
        ),
        count("Expected", "measurements"),
        *(share(_RATES[kind], kind) for kind in kinds),
    ]
    return table(
        f"Irregular values by {evaluator}", rates, columns, "Shares of the measurements expected, highest first."
    )
