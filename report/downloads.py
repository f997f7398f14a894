"""The tables as CSV files inside the page."""

from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import quote

import pandas as pd

from evalqc.report.spreadsheet import to_csv

_MOST_CELLS = 60_000  # over all files: about half a megabyte
_DIGITS = 7
_LAST = ("pattern_shares", "pattern_values", "agreement")  # so that they crowd out no table that was always there
_CONTENTS = {
    "flags": "Who is flagged",
    "watch": "Who is watched",
    "patterns": "The patterns found",
    "pattern_checks": "Everyone’s status, by pattern",
    "pattern_figures": "Each pattern over time",
    "pattern_shares": "Everyone’s figures, by pattern",
    "pattern_values": "How avoided values are spread",
    "standings": "Everyone’s shift and status, by outcome",
    "profile": "Shifts by outcome and side",
    "course": "Each shift over time",
    "signals": "Each detector’s evidence",
    "fits": "The model of each outcome",
    "outcomes": "The test of each outcome",
    "effects": "Effects and their standard errors",
    "coefficients": "Covariate coefficients",
    "steps": "Each step of each test",
    "alphas": "Flags by alpha",
    "agreement": "How well repeats agree",
    "control_findings": "The faults in the device log",
    "control_validation": "Each check’s result, for the device log",
    "validation": "Each check’s result",
    "accounting": "What became of the measurements",
    "quality": "Counts of irregular values",
}


class Download(NamedTuple):
    name: str
    about: str
    rows: int
    link: str | None  # None if the table is too large for the page


def downloads(tables: Mapping[str, pd.DataFrame]) -> list[Download]:
    """The smallest tables are taken first, until the page's allowance is spent."""
    names = [name for name in _CONTENTS if len(tables[name])]
    links, cells = {}, 0
    for name in sorted(names, key=lambda name: (name in _LAST, tables[name].size)):
        cells += tables[name].size
        if cells <= _MOST_CELLS:
            links[name] = "data:text/csv;charset=utf-8," + quote(to_csv(tables[name], digits=_DIGITS), safe=",:;")
    return [Download(name, _CONTENTS[name], len(tables[name]), links.get(name)) for name in names]
