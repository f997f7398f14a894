"""False alerts and power on a study's own measurements.

The study's real faults are taken out, the batches are dealt out afresh, and each evaluator is given an ordinary offset
of the study's estimated spread. A fault planted on one evaluator is then the only one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import distinct_members, one_thread
from evalqc.detect.dataset import Dataset
from evalqc.detect.design import compact_codes, sorted_codes
from evalqc.detect.families import YES_OR_NO
from evalqc.detect.options import Options
from evalqc.detect.results import Results
from evalqc.detect.results.backtest import evidence_in, nights_of
from evalqc.detect.results.evidence import Evidence
from evalqc.detect.simulation.dealing import deal_batches
from evalqc.detect.simulation.faults import PlantedFault, Planter
from evalqc.study.cases.findings import Finding, findings_in
from evalqc.study.cases.windows import Window
from evalqc.study.subject import WHOLE_STUDY


class SimulatedRun(NamedTuple):
    rule: str  # one_look or nightly
    shift: float  # 0 for a study without one
    alerted: bool  # on anyone if there is no fault, and otherwise on the evaluator at fault
    delay: float = np.nan  # their participants from the fault's first day to the alert
    pattern: str | None = None


def without_faults(dataset: Dataset, tonight: Results) -> Dataset:
    """Less the visits in tonight's findings. Dealt out to sound evaluators, they would pass for false alerts.

    An evaluator's constant shift on both sides stays, since `level_evaluators` takes it off.
    """
    findings = [*findings_in(tonight.table("flags")), *findings_in(tonight.table("patterns"))]
    for finding in findings:
        if not (finding.kind.has_size and finding.evaluator and not (finding.side or finding.onset or finding.until)):
            dataset = dataset.where(partial(_is_outside, finding))
    return dataset


def _is_outside(finding: Finding, rows: pd.DataFrame) -> pd.Series:
    window, subject = Window.estimated_by(finding), finding.subject
    before, after = rows["date"] < pd.Timestamp(window.first), rows["date"] > pd.Timestamp(window.last)
    return before | after | (subject != WHOLE_STUDY and (rows[subject.kind] != subject.name).fillna(True))


def level_evaluators(rows: pd.DataFrame, results: Results) -> tuple[pd.DataFrame, tuple[float, ...]]:
    """The rows less what is each evaluator's own, and each outcome's spread.

    A flagged evaluator loses their whole shift, and any other the share of it that is not chance.
    """
    spreads, standings = results.table("outcomes").set_index("outcome")["spread"].fillna(0), results.table("standings")
    ordinary = standings["outcome"].map(spreads) ** 2
    chance = ((standings["upper"] - standings["lower"]) / 4) ** 2
    own = standings["shift"] * (ordinary / (ordinary + chance)).mask(standings["status"] == "flag", 1)
    places = pd.MultiIndex.from_frame(standings[["outcome", "evaluator"]])
    amounts = (
        own.set_axis(places).reindex(pd.MultiIndex.from_frame(rows[["outcome", "evaluator"]].astype(str))).fillna(0)
    )
    planter = Planter(rows, results.evidence.options)
    return planter.shift(rows, -amounts.to_numpy(), np.random.default_rng(0), to_usual=True), tuple(spreads.tolist())


def run_trials(
    rows: pd.DataFrame,
    options: Options,
    faults: Sequence[PlantedFault],
    spreads: Sequence[float],
    seed: int,
    replicates: range,
) -> list[SimulatedRun]:
    """Each replicate has a random stream of its own, so the trials do not depend on how replicates are shared out."""
    planter = Planter(rows, options)
    with one_thread():
        return [
            trial
            for replicate in replicates
            for trial in _Replicate(rows, planter, options, spreads, np.random.default_rng([seed, replicate])).run(
                faults
            )
        ]


def summarise(trials: Sequence[SimulatedRun]) -> pd.DataFrame:
    """A row for each rule and fault: the share of replicates with an alert, and its exact 95% interval."""
    records = []
    groups = pd.DataFrame(trials).fillna({"pattern": ""}).groupby(["rule", "shift", "pattern"], sort=False)
    for (rule, shift, pattern), group in groups:
        count, rate = len(group), float(group["alerted"].mean())
        lower, upper = YES_OR_NO.limits(int(group["alerted"].sum()), count)
        records.append(
            {
                "rule": rule,
                "measure": "power" if shift or pattern else "false_alerts",
                "shift": shift,
                "estimate": rate,
                "standard_error": (rate * (1 - rate) / count) ** 0.5,
                "lower": lower,
                "upper": upper,
                "median_participants": group["delay"].dropna().median(),
                "pattern": pattern or None,
            }
        )
    return pd.DataFrame(records)


class _Replicate:
    def __init__(
        self,
        rows: pd.DataFrame,
        planter: Planter,
        options: Options,
        spreads: Sequence[float],
        generator: np.random.Generator,
    ) -> None:
        self._planter, self._options, self._generator = planter, options, generator
        self._alike = deal_batches(rows, generator)
        evaluator = compact_codes(self._alike["evaluator"])
        offsets = generator.normal(size=evaluator.max() + 1)[evaluator] * np.array(spreads)[rows["outcome"].cat.codes]
        self._ordinary = planter.shift(self._alike, offsets, generator)
        self._faulty = _pick_evaluator(self._alike.dropna(subset="value"), options.min_participants, generator)
        self._theirs = (self._alike["evaluator"] == self._faulty).to_numpy()

    def run(self, faults: Sequence[PlantedFault]) -> Iterator[SimulatedRun]:
        # A look that asks who differs is right to flag an ordinary offset, so it is given none.
        asks_who_differs = self._options.spread in (None, "none") or self._options.method == "paper"
        sound = self._alike if asks_who_differs else self._ordinary
        yield SimulatedRun("one_look", 0.0, bool(self._evidence(sound, nightly=False).flagged_subjects))
        for fault in faults:
            evidence = self._evidence(self._planter.plant(sound, fault, self._theirs, self._generator), nightly=False)
            subjects = [flag.subject for flag in evidence.pattern_flags] if fault.pattern else evidence.flagged_subjects
            yield SimulatedRun(
                "one_look", fault.size, evidence.subject(self._faulty) in subjects, pattern=fault.pattern
            )
        if sound["date"][self._theirs].notna().any():
            nights = nights_of(self._evidence(self._ordinary, nightly=True))
            yield SimulatedRun("nightly", 0.0, any(night.flags for night in nights))
            yield from map(self._break_midway, faults)

    def _break_midway(self, fault: PlantedFault) -> SimulatedRun:
        """The fault begins halfway through the evaluator's measurements."""
        rows = self._ordinary
        onset = rows["date"][self._theirs].dropna().quantile(0.5, interpolation="lower")
        affected = self._theirs & (rows["date"] >= onset).to_numpy()
        evidence = self._evidence(self._planter.plant(rows, fault, affected, self._generator), nightly=True)
        dates, subject = evidence.visits.dates, evidence.subject(self._faulty)
        for night in nights_of(evidence, int(np.searchsorted(dates, onset.to_datetime64()))):
            if any(flag.subject == subject for flag in night.flags):
                seen = rows["participant"][affected & (rows["date"] <= dates[night.number])].nunique()
                return SimulatedRun("nightly", fault.size, True, seen, fault.pattern)
        return SimulatedRun("nightly", fault.size, False, pattern=fault.pattern)

    def _evidence(self, rows: pd.DataFrame, *, nightly: bool) -> Evidence:
        rows = rows.dropna(subset="date") if nightly else rows
        blank = rows["value"].isna()
        return evidence_in(Dataset(rows[~blank], rows[blank]), replace(self._options, nightly=nightly))


def _pick_evaluator(rows: pd.DataFrame, min_participants: int, generator: np.random.Generator) -> str:
    """One of those with enough participants to be tested."""
    codes, names = sorted_codes(rows["evaluator"])
    caseloads = distinct_members(codes, compact_codes(rows["participant"]), len(names))
    return names[generator.choice(np.flatnonzero(caseloads >= min(min_participants, caseloads.max())))]
