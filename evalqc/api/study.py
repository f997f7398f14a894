"""A study in a notebook, as the command line sees it. Nothing is stored or sent."""

import datetime as dt
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pandas as pd

from evalqc.api.printing import Printable, Printout
from evalqc.api.results import Outliers
from evalqc.errors import SettingsError
from evalqc.expectations.screening import USED, account_for
from evalqc.extract.frames.source import names_in
from evalqc.study.cases.fold import read_cases
from evalqc.study.settings import Study, load_study
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.folder import Store
from evalqc.study.store.names import rename_table, renames_since
from evalqc.study.words import listing
from evalqc.tasks import pipeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from evalqc.api.plots import FindingPlots
    from evalqc.followup.exports.affected import Exporter
    from evalqc.report.impact import Impact

_CASE_TYPES = {
    "id": "int64",
    **dict.fromkeys(("evaluator", "device", "site", "evidence", "state", "finding"), "str"),
    **dict.fromkeys(("opened_on", "window_first", "window_last", "fixed_on", "corrected_on", "closed_on"), "M8[ms]"),
    "merged_into": "Int64",
}


def open_study(path: str | os.PathLike[str]) -> "OpenedStudy":
    """Open a study file. Each method then reads the extract or the store as it is at that moment.

    Raises:
        SettingsError: the study file cannot be used, or points at another study's store.
    """
    if not isinstance(path, str | os.PathLike):
        raise SettingsError(f"path should be the study file's path, not {type(path).__name__}.")
    study = load_study(Path(path))
    Store.refuse_foreign(study)
    return OpenedStudy(study)


class OpenedStudy(Printable):
    """The result of `open_study`."""

    def __init__(self, study: Study) -> None:
        self._study, self.name = study, study.name

    def measurements(self) -> pd.DataFrame:
        """A row for each measurement in the extract as it is now, with what a run would make of it: `disposition`."""
        analysis = self._screened(None)
        measurements = analysis.ingested.measurements.drop(columns="unreadable")
        return measurements.assign(disposition=analysis.tables["dispositions"]["disposition"])

    def look(self, *, as_of: dt.date | str | None = None, nightly: bool = False) -> Outliers:
        """Who stands out in the extract as it is now, as `evalqc detect --study` finds.

        Args:
            as_of: leave out what was measured after this day.
            nightly: apply the stricter rule of a nightly run, as `evalqc run --dry-run` does.
        """
        analysis = self._screened(_read_day(as_of))
        results = pipeline.judge(analysis.dataset, pipeline.options_for(self._study, nightly=nightly))
        accounting = analysis.tables["accounting"]
        account = [account_for(accounting)] if (accounting["disposition"] != USED).any() else []
        look = Outliers(results, self._study, {}, [*account, *analysis.ingested.notes])
        flagged = replace(analysis, tables=analysis.tables | {"flags": look.findings})
        look.findings = pipeline.explained(flagged, lambda: pipeline.read_whole(self._study)).tables["flags"]
        return look

    def cases(self) -> pd.DataFrame:
        """A row for each case, closed ones too."""
        from evalqc.followup.latest import current_findings
        from evalqc.report.wording import Wording

        store, words, rows = Store.open(self._study), Wording.of(self._study), []
        for case in read_cases(store.ledger):
            findings, window = current_findings(store, case), case.window
            rows.append(
                {
                    "id": case.number,
                    **case.subject._asdict(),
                    "evidence": "; ".join(map(words.headline, findings)),
                    "state": case.state,
                    "finding": case.check_result,
                    "opened_on": case.opened_on,
                    "window_first": window.first,
                    "window_last": window.last,
                    "fixed_on": case.repaired_on,
                    "corrected_on": case.corrected_on,
                    "closed_on": case.closed_on,
                    "merged_into": case.merged_into,
                }
            )
        return pd.DataFrame(rows, columns=list(_CASE_TYPES)).astype(_CASE_TYPES)

    def plot_course(self, case: int, *, ax: "Axes | None" = None) -> "Figure":
        """How a case's finding went over time, as its page shows. A look no longer sees a fault that has ended."""
        return self._plots_of(case).course(ax)

    def plot_profile(self, case: int, *, ax: "Axes | None" = None) -> "Figure":
        """A case's shift by frequency, or other outcome, and side."""
        return self._plots_of(case).profile(ax)

    def analysis_data(self, *, layout: Literal["long", "extract"] = "long", run: str | None = None) -> pd.DataFrame:
        """What `evalqc analysis-data` writes: a row for each measurement, or the extract's own rows and columns."""
        from evalqc.followup.exports.analysis_data import build_analysis_data
        from evalqc.tasks.analysis.extract_layout import mark_extract

        if layout == "long":
            return build_analysis_data(self._exporter(run))
        if layout != "extract":
            raise SettingsError('layout should be "long" or "extract".')
        marked = mark_extract(self._study, self._exporter(run))
        if marked.notes:
            warnings.warn(" ".join(marked.notes), stacklevel=2)
        return marked.rows()

    def impact(
        self,
        effect_of: str,
        *,
        outcome: str | Sequence[str] = (),
        covariates: str | Sequence[str] = (),
        categorical: str | Sequence[str] = (),
        join: str | os.PathLike[str] | pd.DataFrame | None = None,
        join_id: str | None = None,
        run: str | None = None,
    ) -> "ImpactResult":
        """The effect of a column on an outcome, with and without the confirmed faults, as `evalqc impact` gives it.

        Args:
            effect_of: any column of the extract, or of `join`.
            outcome: one outcome, or several to average. Without it, all of them.
            covariates: terms beyond the study's own.
            categorical: numeric columns that are codes.
            join: a file or a frame with more columns, which is joined on the participant.
            join_id: its column of ids, if that has another name.
            run: use what this run read, even if that is incomplete.
        """
        from evalqc.tasks.analysis.impact import estimate_impact
        from evalqc.tasks.analysis.model_rows import ModelRequest

        if not isinstance(effect_of, str):
            raise SettingsError("effect_of should be a column's name. A frame that holds the column goes in `join`.")
        with _as_file(join) as joined:
            request = ModelRequest(
                effect_of=effect_of,
                outcomes=_names("outcome", outcome),
                covariates=_names("covariates", covariates),
                categorical=_names("categorical", categorical),
                join=joined,
                join_id=join_id,
            )
            return ImpactResult(estimate_impact(self._study, self._exporter(run), request))

    def _plots_of(self, number: int) -> "FindingPlots":
        from evalqc.api.plots import FindingPlots
        from evalqc.followup.actions import find_case
        from evalqc.followup.latest import current_findings
        from evalqc.report.wording import Wording

        if not isinstance(number, Integral):
            raise SettingsError("Give a case's number, from cases(). To plot by name, use the result of look().")
        store = Store.open(self._study)
        case = find_case(store, number)
        finding = current_findings(store, case)[0]
        run_id = finding.run_id or ""

        def read(name: str) -> pd.DataFrame | None:
            if not (store.runs / run_id / f"{name}.parquet").exists():
                return None
            return rename_table(read_table(store.runs / run_id, name), renames_since(store.ledger, run_id))

        repairs = [case.repaired_on] if case.repaired_on else []
        return FindingPlots(finding, read, Wording.of(self._study).as_of(finding), repairs)

    def _screened(self, as_of: dt.date | None) -> pipeline.Analysis:
        return pipeline.screened(self._study, pipeline.read(self._study), pipeline.Moment.now(self._study, as_of))

    def _exporter(self, run: str | None) -> "Exporter":
        from evalqc.followup.exports.affected import Exporter

        return Exporter(Store.open(self._study), run)

    def _printout(self) -> Printout:
        return Printout(self.name, [f"Outcomes: {listing(list(self._study.outcomes))}."])


class ImpactResult(Printable):
    """The result of `impact`."""

    def __init__(self, impact: "Impact") -> None:
        self._impact = impact
        self.estimates: pd.DataFrame = impact.estimates.copy()
        self.cases: dict[str, list[int]] = impact.cases
        self.notes: list[str] = impact.notes
        self.paragraph: str = impact.paragraph

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """A forest plot of the four analyses."""
        from evalqc.report.figures import forest_figure

        return forest_figure(self._impact, ax)

    def _printout(self) -> Printout:
        impact = self._impact
        return Printout(
            impact.heading, [impact.model], impact.table, (*impact.remarks, f"For the paper: {self.paragraph}")
        )


def _names(argument: str, given: object) -> list[str]:
    return list(map(str, names_in(argument, given)))


def _read_day(given: object) -> dt.date | None:
    if given is None or type(given) is dt.date:
        return given
    try:
        return given.date() if isinstance(given, dt.datetime) else dt.date.fromisoformat(str(given))
    except ValueError:
        raise SettingsError("as_of should be a date, such as 2025-09-01.") from None


@contextmanager
def _as_file(join: object) -> Iterator[Path | None]:
    """A frame is joined as the same rows in a file would be."""
    if join is None or isinstance(join, str | os.PathLike):
        yield None if join is None else Path(join).expanduser()
        return
    if not isinstance(join, pd.DataFrame):
        raise SettingsError(f"join should be a file's path or a DataFrame, not {type(join).__name__}.")
    with tempfile.TemporaryDirectory(prefix="evalqc-") as folder:
        path = Path(folder) / "the joined frame"
        join.to_csv(path, index=any(name is not None and name not in join for name in join.index.names))
        yield path
