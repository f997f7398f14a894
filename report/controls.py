"""The device log on a page: a device's control charts, and the checks that were made and missed."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from evalqc.report.axes import date_axis, shift_axis
from evalqc.report.chart import Chart, Curve, Numbers, Points, shortened, zero_line
from evalqc.report.context import ReportContext
from evalqc.report.descriptions import Mark, place_marks
from evalqc.report.links import link_to
from evalqc.report.log_wording import name_device
from evalqc.report.svg import draw
from evalqc.report.tabular import HtmlColumn, HtmlTable, count, signed, table
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import Finding
from evalqc.study.store.artifacts.controls import ONLY_DEVICE
from evalqc.study.subject import WHOLE_STUDY, Subject
from evalqc.study.words import capitalised, day

CONTROL_TABLES = ("control_checks", "control_findings", "device_days")

Tables = Mapping[str, pd.DataFrame]

_SIDE_STYLES = {"right": "first", "left": "second"}
_MOST_CHARTS = 6  # of one device
_MOST_DEVICES = 12  # whose charts are in the report
_AROUND = dt.timedelta(days=60)  # a finding
_LATELY, _A_YEAR = dt.timedelta(days=90), dt.timedelta(days=366)
_MOST_TIPS = 40
_LONG_GAP = 6  # times the usual wait between checks
_EPOCH = dt.date(1970, 1, 1).toordinal()


class LogSection(NamedTuple):
    checks: HtmlTable
    untested: list[str]
    charts: list[Markup]
    not_pictured: int


def control_charts(
    tables: Tables,
    device: str,
    wording: Wording,
    marks: Sequence[Mark] = (),
    *,
    since: dt.date | None = None,
    until: dt.date | None = None,
    outcomes: Sequence[str] = (),
) -> list[Chart]:
    """One for each set of outcomes with the same unit and tolerance; by default of the device's last year.

    `device` is its name in the log. Without `marks`, the faults that the log shows are shaded.
    """
    checks = tables["control_checks"][tables["control_checks"]["device"] == device]
    if checks.empty:
        return []
    last = until or checks["date"].max().date()
    checks = checks[checks["date"].between(pd.Timestamp(since or last - _A_YEAR), pd.Timestamp(last))]
    days = tables["device_days"]
    calibrations = days["date"][(days["device"] == device) & days["calibrated"]].dt.date
    faults = tables["control_findings"][tables["control_findings"]["checked_device"] == device]
    marks = [
        *(marks or [_shaded(row, last) for row in faults.itertuples()]),
        *(Mark("outer", "Calibration", each) for each in calibrations),
    ]
    panels = {
        "" if pd.isna(name) else name: rows for name, rows in checks.groupby("outcomes", dropna=False, observed=True)
    }
    chosen = [name for name in panels if not name or not outcomes or any(each in name for each in outcomes)]
    return [_chart(device, name, panels[name], marks, wording) for name in (chosen or list(panels))[:_MOST_CHARTS]]


def charts_of_finding(finding: Finding, tables: Tables, repairs: Sequence[dt.date], wording: Wording) -> list[Chart]:
    """Those of the finding's devices, around its days."""
    first, last = finding.earliest_onset or finding.start, finding.latest_until or finding.until
    marks = [Mark("repair", f"Repaired {day(each)}", each) for each in repairs]
    marks += [Mark("case", "This finding", first, last or dt.date.max)] if first else []
    since, until = first and first - _AROUND, last and last + _AROUND
    return [
        chart
        for device in finding.devices[:2] or devices_of(finding.subject, tables)
        for chart in control_charts(tables, device, wording, marks, since=since, until=until, outcomes=finding.outcomes)
    ]


def devices_of(subject: Subject, tables: Tables) -> list[str]:
    """The log's names for a subject: a device, an evaluator with one of their own, or a study with only one."""
    known = list(tables["control_checks"]["device"].unique())
    if subject == WHOLE_STUDY:
        return known if len(known) == 1 else []
    return [subject.name] if subject.name in known and subject.kind != "site" else []


def checks_table(tables: Tables, since: dt.date | None, until: dt.date | None, wording: Wording) -> HtmlTable:
    """The devices that most need attention come first."""
    days = tables["device_days"]
    days = days[days["date"] <= pd.Timestamp(until)] if until else days
    latest = pd.DataFrame({name: days["date"].where(days[name]) for name in ("checked", "calibrated")})
    latest = latest.groupby(days["device"], observed=True).max().add_prefix("last_")
    days = days[days["date"] >= pd.Timestamp(since)] if since else days
    counts = days.groupby("device", observed=True)[["used", "checked", "missed", "failed"]].sum()
    rows = counts.join(latest).sort_values(["failed", "missed"], ascending=False, kind="stable").reset_index()
    columns = [
        HtmlColumn(
            capitalised(wording.device),
            "device",
            lambda name: "The only one" if name == ONLY_DEVICE else link_to(Subject(device=name)),
        ),
        count("Days in use", "used"),
        count("Checks made", "checked"),
        count("Missed", "missed"),
        count("Out of tolerance", "failed"),
        HtmlColumn("Last check", "last_checked", day),
        HtmlColumn("Last calibration", "last_calibrated", day),
    ]
    note = "Counted in days. One is missed if participants were measured on it with no recent check."
    return table("Device checks made and missed", rows, columns, note)


def log_section(tables: Tables, context: ReportContext, wording: Wording) -> LogSection | None:
    """For a run's report."""
    if tables["device_days"].empty:
        return None
    checks = checks_table(tables, context.as_of - _A_YEAR, None, wording)
    lately = tables["control_checks"][tables["control_checks"]["date"] >= pd.Timestamp(context.as_of - _LATELY)]
    failures = lately.groupby("device", observed=True)["failed"].sum()
    devices = sorted(failures.index, key=lambda device: (-failures[device], device))
    charts = [
        draw(chart)
        for device in devices[:_MOST_DEVICES]
        for chart in control_charts({**tables, "control_checks": lately}, device, wording)[
            : 1 + _MOST_CHARTS // len(devices)
        ]
    ]
    shown = set(tables["device_days"]["device"].unique())
    untested = [
        f"{capitalised(name_device(device, wording))} could not be tested: {why}."
        for device, why in context.untested_devices.items()
        if device in shown
    ]
    return LogSection(checks, untested, charts, len(devices[_MOST_DEVICES:]))


def _shaded(fault: pd.Series, today: dt.date) -> Mark:
    first = fault.first_date if pd.isna(fault.earliest_onset) else fault.earliest_onset
    return Mark("case", "Fault", first.date(), today if pd.isna(fault.latest_until) else fault.latest_until.date())


def _chart(device: str, outcomes: str, checks: pd.DataFrame, marks: Sequence[Mark], wording: Wording) -> Chart:
    """It shows differences from the baseline, since a listener's readings are a person's thresholds."""
    words, failed = wording.on(outcomes), checks[checks["failed"]]
    x = date_axis([checks["date"].min().date(), checks["date"].max().date()])
    reach = float(np.nan_to_num(checks["tolerance"].max()))
    y = shift_axis(
        f"From the baseline{f' ({words.unit})' if words.unit else ''}", checks["furthest"], reach=1.3 * reach
    )
    calibrations = {mark.first for mark in marks if mark.legend == "Calibration"}
    renewed = sorted(set(checks["date"][checks["new_baseline"]].dt.date) - calibrations)
    days, bands = place_marks([*marks, *(Mark("usual", "New baseline", each) for each in renewed)], x, y)
    is_mean = not outcomes or (checks["mean"] != checks["furthest"]).any()
    points = [_readings("clear", "Furthest reading" if is_mean else "Reading", checks)]
    if len(failed):
        tips = [f"{day(row.date)}: {signed(row.furthest, words)}" for row in failed.itertuples()]
        points.append(_readings("flag", "Out of tolerance", failed, tips if len(tips) <= _MOST_TIPS else ()))
    gap = _LONG_GAP * np.median(np.diff(np.unique(_ordinals(checks)), prepend=x.start))
    means = [
        Curve(_SIDE_STYLES.get(side, "judged"), capitalised(wording.side(side)), *_by_control(rows, "mean", gap))
        for side, rows in checks.groupby(checks["side"].astype(object).fillna(""))
    ]
    name = capitalised(shortened(name_device(device, wording), 40))
    return Chart(
        title=f"{name}: checks{f', {shortened(outcomes, 40)}' if outcomes else ''}",
        caption=f"Lines are each check’s mean over its {wording.preset.outcomes}." if is_mean else "",
        x=x,
        y=y,
        points=points,
        curves=[zero_line(x, "Baseline"), *([_tolerance(checks)] if reach else []), *days, *means],
        bands=bands,
    )


def _readings(style: str, legend: str, checks: pd.DataFrame, tips: Sequence[str] = ()) -> Points:
    return Points(style=style, legend=legend, x=_ordinals(checks), y=checks["furthest"].to_numpy(), tips=tips)


def _tolerance(checks: pd.DataFrame) -> Curve:
    """Both limits, as they were on each day. Only their corners are needed."""
    rows = checks.drop_duplicates(["control", "date"]).sort_values(["control", "date"])
    own = rows.groupby("control")["tolerance"]
    x, y = _by_control(rows[(own.diff() != 0) | (own.diff(-1) != 0)], "tolerance")
    return Curve("inner", "Tolerance", np.concatenate([x, [np.nan], x]), np.concatenate([y, [np.nan], -y]))


def _by_control(checks: pd.DataFrame, column: str, gap: float = np.inf) -> tuple[Numbers, Numbers]:
    """A line that is broken between controls, and where more than `gap` days passed with no check."""
    rows = checks.sort_values(["control", "date"], kind="stable")
    breaks = np.flatnonzero((np.diff(rows["control"]) != 0) | (np.diff(_ordinals(rows)) > gap)) + 1
    return np.insert(_ordinals(rows), breaks, np.nan), np.insert(rows[column].to_numpy(), breaks, np.nan)


def _ordinals(checks: pd.DataFrame) -> Numbers:
    return checks["date"].to_numpy("datetime64[D]").view(np.int64) + float(_EPOCH)
