"""The pictures of one finding, from the tables of a look or of a stored run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evalqc.errors import SettingsError
from evalqc.report.chart import shortened
from evalqc.report.closeup import CLOSEUP_TABLES, charts_of
from evalqc.report.figures import chart_figure
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import Finding
from evalqc.study.store.artifacts.files import empty_table
from evalqc.study.words import capitalised


@dataclass(frozen=True)
class FindingPlots:
    finding: Finding
    read: Callable[[str], pd.DataFrame | None]  # None for a table that there is not
    wording: Wording
    repairs: Sequence[date] = ()

    def course(self, ax: Axes | None) -> Figure:
        lack = "course of {}. That needs a finding with dates, over two periods or more."
        return self._draw(set(CLOSEUP_TABLES) - {"profile", "pattern_values"}, lack, ax)

    def profile(self, ax: Axes | None) -> Figure:
        lack = "profile of {}. That needs a tested evaluator or a shift, and several outcomes or sides."
        return self._draw({"profile", "fits"}, lack, ax)

    def _draw(self, wanted: set[str], lack: str, ax: Axes | None) -> Figure:
        """The first chart that can be made of the `wanted` tables alone."""
        found = {name: table for name in wanted if (table := self.read(name)) is not None}
        tables = {name: empty_table(name) for name in CLOSEUP_TABLES} | found
        if not (charts := charts_of(self.finding, tables, self.repairs, self.wording)):
            raise SettingsError(f"There is no {lack.format(self.finding.subject.name)}")
        about = capitalised(shortened(self.wording.subject(*self.finding.subject), 30))
        return chart_figure(replace(charts[0], title=f"{about}. {charts[0].title}"), ax)
